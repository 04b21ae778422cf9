"""A series: the whole path of its state is one integral."""

from collections.abc import Callable, Sequence

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.integrate.chain.density import Chain, Density, Sampler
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


class ChainIntegrator(Integrator):
    def __init__(self, chain_at: Callable[[Floats], Chain], density: Density, start: Density, cost: float) -> None:
        """`start` is a rough density for the approximation, and `cost` the nanoseconds of one log density."""
        self._chain_at, self.density, self._start, self._cost = chain_at, density, start, cost

    def approximation(self) -> Approximation:
        sampler = Sampler(self._start)
        return Approximation(lambda theta: sampler.approximate_log_likelihood(self._chain_at(theta)))

    def _fit(self, theta: Floats, outlying: Sequence[Floats]) -> None:
        self.density = self.density.centred_at(self._chain_at(theta))

    def layout(self, samples: int) -> Layout:
        return Layout.even(len(self.density.shares), samples, averaging="across_units")

    def estimator(self, layout: Layout) -> Estimator:
        return PathEstimator(layout, self._chain_at, self.density)

    def work(self, layout: Layout) -> float:
        per_cell = _FITTED_SAMPLE_WORK if self.density.fitted else _LAPLACE_SAMPLE_WORK
        fitting = layout.unit_count * (_STEP_WORK + 2 * self._cost)
        return _CALL_WORK + fitting + layout.cell_count * (per_cell + self._cost / 2)

    def scratch_bytes(self, layout: Layout) -> float:
        return 300.0 * layout.unit_count


class PathEstimator(Estimator):
    def __init__(self, layout: Layout, chain_at: Callable[[Floats], Chain], density: Density) -> None:
        super().__init__(layout)
        self._chain_at, self._sampler = chain_at, Sampler(density, int(layout.samples))

    def __call__(self, theta: Floats, u: Floats) -> float:
        return self._sampler.log_likelihood(self._chain_at(theta), u)

    def latent(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        return self._sampler.path(self._chain_at(theta), u, generator)
