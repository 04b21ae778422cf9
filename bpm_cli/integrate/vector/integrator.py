"""Independent groups, each with a vector of normal effects and any log density of them."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.integrate import defensive
from bpm_cli.integrate.estimator import Estimator
from bpm_cli.integrate.integrator import Integrator
from bpm_cli.integrate.vector.approximation import local
from bpm_cli.integrate.vector.density import VectorDensity
from bpm_cli.integrate.vector.estimator import DefendedEstimator, TailDefendedEstimator, VectorEstimator
from bpm_cli.integrate.vector.fit import basis_for, fit_density
from bpm_cli.integrate.vector.target import Groups, Prior
from bpm_cli.randomness.layout import Layout
from bpm_cli.search.surface import Approximation

_CALL_WORK = 12_000.0
"""The nanoseconds of the Python between the kernels of one estimate."""
_DEFENDED_CALLS = 3
"""A defensive mixture takes about so many times that Python, and the frames."""


class VectorIntegrator(Integrator):
    def __init__(self, groups: Groups, prior: Prior, fitted: bool) -> None:
        """The effects are drawn from their prior until `fitted_at` has fitted a density, and always unless `fitted`."""
        self.groups, self.prior, self.fitted = groups, prior, fitted
        self.density: VectorDensity | None = None
        self.is_defended = False
        self._widest = np.full(len(prior.sds), np.inf)
        """The sds up to which the density was found to miss nothing. Beyond them it is always defended."""

    def approximation(self) -> Approximation:
        return local(self.groups, self.prior)

    def _fit(self, theta: Floats, outlying: Sequence[Floats]) -> None:
        """Where some group needs several components, it may have yet more modes at other thetas."""
        if not self.fitted:
            return
        self.density = fit_density(self.groups, self.prior.at(theta))
        probes = [defensive.widened(theta, self.prior.sds, self.groups.count), theta, *outlying]
        self._widest = probes[0][self.prior.sds]
        self.is_defended = len(self.density.sites) > 1 or defensive.is_needed(map(self.missed_mass, probes))

    def missed_mass(self, theta: Floats) -> float:
        assert self.density is not None
        layout = self.layout(1)
        estimator = DefendedEstimator(layout, self.groups, self.prior, self.density)
        return defensive.missed_mass(partial(estimator.points, theta, mend=False), *layout.shape)

    def layout(self, samples: int) -> Layout:
        return Layout.even(self.groups.count, samples, width=len(self.prior.sds), averaging="within_units")

    def estimator(self, layout: Layout) -> Estimator:
        if self.density is None:
            return VectorEstimator(layout, self.groups, self.prior, None)
        if self.is_defended:
            return DefendedEstimator(layout, self.groups, self.prior, self.density)
        return TailDefendedEstimator(layout, self.groups, self.prior, self.density, self._widest)

    def _points(self, layout: Layout) -> int:
        """How many vectors of effects one estimate evaluates for each group."""
        if self.density is None:
            return layout.most_samples * (2 if self.fitted else 1)
        components = len(self.density.sites)
        if self.is_defended:
            return 2 * layout.most_samples * (components + 1) + components
        return 2 * layout.most_samples * components

    def work(self, layout: Layout) -> float:
        size = layout.width
        count = layout.unit_count
        points = self._points(layout)
        components = len(self.density.sites) if self.density else 1
        each = 4 + 0.3 * size * (size + 2) * (1 + components * (components > 1))
        shared = len(self.prior.shared)
        frames = components * count * (0.06 * size**2 * (size + 12) + 0.3 * size * shared)
        frames += components * count * 0.1 * size * (size + 1) * (1.5 * size + shared)
        fitting = (_CALL_WORK + frames * self.fitted) * (_DEFENDED_CALLS if self.is_defended else 1)
        return fitting + self.groups.work(points) + points * count * each

    def renewal_work(self, layout: Layout) -> float:
        size = layout.width
        mapping = 0.3 * len(basis_for(size, layout.unit_count).terms) + 7 * size
        return self.fitted * self._points(layout) / 2 * layout.unit_count * mapping

    def scratch_bytes(self, layout: Layout) -> float:
        return 8.0 * self._points(layout) * layout.unit_count * (3 * layout.width + 5)
