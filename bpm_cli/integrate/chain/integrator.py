"""A series: the whole path of its state is one integral."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.averages import log_column_means
from bpm_cli.integrate import defensive
from bpm_cli.integrate.chain.density import LARGEST_SIGMA, Chain, ChainDensity, Sampler
from bpm_cli.integrate.estimator import Estimator
from bpm_cli.integrate.integrator import Integrator
from bpm_cli.randomness.layout import Layout
from bpm_cli.search.surface import Approximation

_CALL_WORK = 6000.0
"""The nanoseconds of Python in one estimate."""
_STEP_WORK = 16
"""Those of fitting one step, beside its log density."""
_FITTED_SAMPLE_WORK = 4
"""Those of one step of one path."""
_LAPLACE_SAMPLE_WORK = 1
"""The same without the skew."""
_DEFENDED_FACTOR = 4
"""How much longer a defensive mixture makes an estimate."""
_LONGEST_DEFENDED = 100
"""Steps. No path of the prior comes near the posterior of a longer series, so none is tried."""


class ChainIntegrator(Integrator):
    def __init__(
        self, chain_at: Callable[[Floats], Chain], density: ChainDensity, start: ChainDensity, cost: float
    ) -> None:
        """`start` is a rough density for the approximation, and `cost` the nanoseconds of one log density."""
        self._chain_at, self.density, self._start, self._cost = chain_at, density, start, cost
        self.is_defended = False

    def approximation(self) -> Approximation:
        sampler = Sampler(self._start)
        return Approximation(lambda theta: sampler.approximate_log_likelihood(self._chain_at(theta)))

    def _fit(self, theta: Floats, outlying: Sequence[Floats]) -> None:
        chain = self._chain_at(theta)
        length = len(self.density.shares)
        self.density = self.density.centred_at(chain)
        probes = [chain._replace(sigma=chain.sigma * defensive.widening(length)), chain, *map(self._chain_at, outlying)]
        may_need = self.density.fitted and length <= _LONGEST_DEFENDED
        self.is_defended = may_need and defensive.is_needed(map(self.missed_mass, probes))

    def missed_mass(self, chain: Chain) -> float:
        sampler = Sampler(self.density)
        return defensive.missed_mass(lambda u: sampler.points(chain, u.reshape(1, -1))[0], len(chain.level), 1)

    def layout(self, samples: int) -> Layout:
        return Layout.even(len(self.density.shares), samples, averaging="across_units")

    def estimator(self, layout: Layout) -> Estimator:
        kind = DefendedEstimator if self.is_defended else PathEstimator
        return kind(layout, self._chain_at, self.density)

    def work(self, layout: Layout) -> float:
        per_cell = _FITTED_SAMPLE_WORK if self.density.fitted else _LAPLACE_SAMPLE_WORK
        fitting = layout.unit_count * (_STEP_WORK + 2 * self._cost)
        work = _CALL_WORK + fitting + layout.cell_count * (per_cell + self._cost / 2)
        return _DEFENDED_FACTOR * work if self.is_defended else work

    def scratch_bytes(self, layout: Layout) -> float:
        return 300.0 * layout.unit_count + (48.0 * layout.cell_count if self.is_defended else 0.0)


class PathEstimator(Estimator):
    def __init__(self, layout: Layout, chain_at: Callable[[Floats], Chain], density: ChainDensity) -> None:
        super().__init__(layout)
        self._chain_at = chain_at
        self._sampler = Sampler(density, int(layout.samples))

    def __call__(self, theta: Floats, u: Floats) -> float:
        return self._sampler.log_likelihood(self._chain_at(theta), u)

    def latent(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        return self._sampler.path(self._chain_at(theta), u, generator)


class DefendedEstimator(PathEstimator):
    """Each sample also has a path from the prior (see defensive.py)."""

    @np.errstate(all="ignore")
    def _weigh(self, chain: Chain, u: Floats) -> tuple[Floats, Floats]:
        """The paths' log weights, in one column, and their states."""
        points, states, shared = self._sampler.points(chain, u)
        defensive.mix(points)
        return np.fmax(points.log_weights[:-1] + shared, -np.inf), states

    def __call__(self, theta: Floats, u: Floats) -> float:
        chain = self._chain_at(theta)
        estimate = log_column_means(self._weigh(chain, u)[0]).item() if chain.sigma < LARGEST_SIGMA else -math.inf
        return estimate if estimate < math.inf else -math.inf

    def latent(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        log_weights, states = self._weigh(self._chain_at(theta), u)
        return states[np.argmax(log_weights + generator.gumbel(size=log_weights.shape))]
