"""A series: the whole path of its state is one integral."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.averages import log_column_means
from bpm_cli.integrate import defensive
from bpm_cli.integrate.chain.density import LARGEST_SIGMA, Chain, ChainDensity, Sampler
from bpm_cli.integrate.chain.lattice import Lattice, point_count
from bpm_cli.integrate.estimator import Estimator
from bpm_cli.integrate.integrator import Integrator
from bpm_cli.randomness.layout import Layout
from bpm_cli.randomness.seeds import generator_for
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
_LINK_WORK = 1.3
"""The nanoseconds of one transition between two points of a lattice."""
_POINT_WORK = 8.0
"""And of placing and weighing one point, beside its log density."""
_LEAST_SIGMA = 1e-4
"""In the predictor's units. Below it whole paths are exact, and the predictors of a lattice would round its states."""
_LOOP_WORK = 2e4
"""What an iteration takes beside its estimate."""
_NOISE_COST = 3.0
"""Each unit of a log estimate's variance adds about this multiple to the autocorrelation time, at the best G."""
_TRIAL_ESTIMATES = 16
"""The two estimators' variances differ a hundredfold where the choice matters, so a few show it."""
_TRIAL_SAMPLES = 1, 8
"""The N at which whole paths are tried."""


class ChainIntegrator(Integrator):
    def __init__(
        self, chain_at: Callable[[Floats], Chain], density: ChainDensity, start: ChainDensity, cost: float
    ) -> None:
        """`start` is a rough density for the approximation, and `cost` the nanoseconds of one log density."""
        self._chain_at, self.density, self._start, self._cost = chain_at, density, start, cost
        self.is_defended = False
        self.has_lattice = False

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
        self.has_lattice = False
        # A lattice reaches into a long tail, but it is the prior's paths that find a second peak.
        if self.density.fitted and (self.density.concave or not self.is_defended):
            # A step says less of the sd than a level of a factor does, so the sd's posterior reaches further.
            wide = chain._replace(sigma=chain.sigma * defensive.widening(length) ** 2)
            self.has_lattice = any(map(self._lattice_pays, [wide, *probes[2:]]))

    @np.errstate(all="ignore")
    def _lattice_pays(self, chain: Chain) -> bool:
        """Whether it would give more effective draws for the work than whole paths, at this theta."""
        generator = generator_for(0, "lattice")

        def cost(estimator: PathEstimator | LatticeEstimator, work: float) -> float:
            numbers = generator.standard_normal((_TRIAL_ESTIMATES, *estimator.layout.shape))
            variance = np.var([estimator.at(chain, u) for u in numbers])
            return (_LOOP_WORK + work) * (1 + _NOISE_COST * float(np.nan_to_num(variance, nan=math.inf)))

        by_paths = min(cost(self._paths(each), self._path_work(each)) for each in map(self.layout, _TRIAL_SAMPLES))
        work = self._lattice_work(self.layout(1))
        return _LOOP_WORK + work < by_paths and cost(LatticeEstimator(self._paths(self.layout(1))), work) < by_paths

    def missed_mass(self, chain: Chain) -> float:
        sampler = Sampler(self.density)
        return defensive.missed_mass(lambda u: sampler.points(chain, u.reshape(1, -1))[0], len(chain.level), 1)

    def layout(self, samples: int) -> Layout:
        return Layout.even(len(self.density.shares), samples, averaging="across_units")

    def estimator(self, layout: Layout) -> Estimator:
        return LatticeEstimator(self._paths(layout)) if self.has_lattice else self._paths(layout)

    def _paths(self, layout: Layout) -> "PathEstimator":
        kind = DefendedEstimator if self.is_defended else PathEstimator
        return kind(layout, self._chain_at, self.density)

    def work(self, layout: Layout) -> float:
        return self._lattice_work(layout) if self.has_lattice else self._path_work(layout)

    def _lattice_work(self, layout: Layout) -> float:
        points = point_count(int(layout.samples))
        each_point = _POINT_WORK + self._cost / 2 + _LINK_WORK * points
        return _CALL_WORK + layout.unit_count * (_STEP_WORK + 2 * self._cost + points * each_point)

    def _path_work(self, layout: Layout) -> float:
        per_cell = _FITTED_SAMPLE_WORK if self.density.fitted else _LAPLACE_SAMPLE_WORK
        fitting = layout.unit_count * (_STEP_WORK + 2 * self._cost)
        work = _CALL_WORK + fitting + layout.cell_count * (per_cell + self._cost / 2)
        return _DEFENDED_FACTOR * work if self.is_defended else work

    def scratch_bytes(self, layout: Layout) -> float:
        lattice = 40.0 * point_count(int(layout.samples)) if self.has_lattice else 0.0
        return (300.0 + lattice) * layout.unit_count + (48.0 * layout.cell_count if self.is_defended else 0.0)


class PathEstimator(Estimator):
    def __init__(self, layout: Layout, chain_at: Callable[[Floats], Chain], density: ChainDensity) -> None:
        super().__init__(layout)
        self.chain_at = chain_at
        self.sampler = Sampler(density, int(layout.samples))

    def __call__(self, theta: Floats, u: Floats) -> float:
        return self.at(self.chain_at(theta), u)

    def at(self, chain: Chain, u: Floats) -> float:
        return self.sampler.log_likelihood(chain, u)

    def latent(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        return self.sampler.path(self.chain_at(theta), u, generator)


class DefendedEstimator(PathEstimator):
    """Each sample also has a path from the prior (see defensive.py)."""

    @np.errstate(all="ignore")
    def _weigh(self, chain: Chain, u: Floats) -> tuple[Floats, Floats]:
        """The paths' log weights, in one column, and their states."""
        points, states, shared = self.sampler.points(chain, u)
        defensive.mix(points)
        return np.fmax(points.log_weights[:-1] + shared, -np.inf), states

    def at(self, chain: Chain, u: Floats) -> float:
        estimate = log_column_means(self._weigh(chain, u)[0]).item() if chain.sigma < LARGEST_SIGMA else -math.inf
        return estimate if estimate < math.inf else -math.inf

    def latent(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        log_weights, states = self._weigh(self.chain_at(theta), u)
        return states[np.argmax(log_weights + generator.gumbel(size=log_weights.shape))]


class LatticeEstimator(Estimator):
    """Sums over a lattice (see lattice.py). At a theta whose steps are too short for that, it weighs whole paths."""

    def __init__(self, paths: PathEstimator) -> None:
        super().__init__(paths.layout)
        self._paths = paths
        self._lattice = Lattice(point_count(int(paths.layout.samples)), paths.layout.unit_count)

    def __call__(self, theta: Floats, u: Floats) -> float:
        return self.at(self._paths.chain_at(theta), u)

    def at(self, chain: Chain, u: Floats) -> float:
        fit = self._resolved_fit(chain)
        return self._paths.at(chain, u) if fit is None else self._lattice.log_likelihood(chain, fit, u)

    def latent(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        chain = self._paths.chain_at(theta)
        fit = self._resolved_fit(chain)
        if fit is None:
            return self._paths.latent(theta, u, generator)
        self._lattice.log_likelihood(chain, fit, u)
        return self._lattice.latest_path(chain, generator)

    def _resolved_fit(self, chain: Chain) -> Floats | None:
        if not _LEAST_SIGMA * chain.given.likelihood.unit < chain.sigma < LARGEST_SIGMA:
            return None
        fit = self._paths.sampler.fitted(chain)
        return fit if self._lattice.resolves(fit) else None
