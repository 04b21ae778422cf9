"""Independent groups, each with a vector of normal effects and any log density of them."""

from collections.abc import Sequence

from bpm_cli.arrays import Floats
from bpm_cli.integrate.estimator import Estimator
from bpm_cli.integrate.integrator import Integrator
from bpm_cli.integrate.vector.approximation import local
from bpm_cli.integrate.vector.density import Density
from bpm_cli.integrate.vector.estimator import VectorEstimator
from bpm_cli.integrate.vector.fit import basis_for, fit_density
from bpm_cli.integrate.vector.target import Groups, Prior
from bpm_cli.randomness.layout import Layout
from bpm_cli.search.surface import Approximation

_CALL_WORK = 12_000.0
"""The nanoseconds of the Python between the kernels of one estimate."""


class VectorIntegrator(Integrator):
    def __init__(self, groups: Groups, prior: Prior, fitted: bool) -> None:
        """The effects are drawn from their prior until `fitted_at` has fitted a density, and always unless `fitted`."""
        self.groups, self.prior, self.fitted = groups, prior, fitted
        self.density: Density | None = None

    def approximation(self) -> Approximation:
        return local(self.groups, self.prior)

    def _fit(self, theta: Floats, outlying: Sequence[Floats]) -> None:
        if self.fitted:
            self.density = fit_density(self.groups, self.prior.at(theta))

    def layout(self, samples: int) -> Layout:
        return Layout.even(self.groups.count, samples, width=len(self.prior.sds), averaging="within_units")

    def estimator(self, layout: Layout) -> Estimator:
        return VectorEstimator(layout, self.groups, self.prior, self.density)

    def _points(self, layout: Layout) -> int:
        """How many vectors of effects one estimate evaluates for each group."""
        return layout.most_samples * (2 * len(self.density.sites) if self.density else 1 + self.fitted)

    def work(self, layout: Layout) -> float:
        size, count, points = layout.width, layout.unit_count, self._points(layout)
        components = len(self.density.sites) if self.density else 1
        each = 4 + 0.3 * size * (size + 2) * (1 + components * (components > 1))
        shared = len(self.prior.shared)
        frames = components * count * (0.06 * size**2 * (size + 12) + 0.3 * size * shared)
        frames += components * count * 0.1 * size * (size + 1) * (1.5 * size + shared)
        return _CALL_WORK + self.groups.work(points) + points * count * each + frames * self.fitted

    def renewal_work(self, layout: Layout) -> float:
        size = layout.width
        mapping = 0.3 * len(basis_for(size, layout.unit_count).terms) + 7 * size
        return self.fitted * self._points(layout) / 2 * layout.unit_count * mapping

    def scratch_bytes(self, layout: Layout) -> float:
        return 8.0 * self._points(layout) * layout.unit_count * (3 * layout.width + 5)
