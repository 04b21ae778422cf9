"""One grouping factor: the likelihood is a product over panels of an integral over that panel's effects."""

from collections.abc import Sequence
from functools import cached_property

from bpm_cli.arrays import Floats
from bpm_cli.integrate.estimator import Estimator
from bpm_cli.integrate.groups.estimators import FittedEstimator, PriorEstimator, Totals
from bpm_cli.integrate.groups.guarded import GuardedEstimator, needs_guard
from bpm_cli.integrate.groups.laplace import Laplace
from bpm_cli.integrate.groups.logits import Trials
from bpm_cli.integrate.groups.maps import Sites
from bpm_cli.integrate.groups.rows import Covariance, Rows
from bpm_cli.integrate.groups.sites import fit_sites
from bpm_cli.integrate.integrator import Dependence, Integrator
from bpm_cli.randomness.layout import Layout
from bpm_cli.search.surface import Approximation

MOST_EFFECTS = 12
"""Of one panel. A map takes time as the fourth power of their number."""


class GroupsIntegrator(Integrator):
    def __init__(self, rows: Rows, covariance: Covariance, theta: Floats, fitted: bool) -> None:
        """Unless `fitted`, the effects are drawn from their prior. The density is fitted at theta when first needed."""
        self.rows, self.covariance, self.fitted = rows, covariance, fitted
        self.totals = Totals.of(rows)
        self.trials = Trials.of(rows) if fitted else None
        self._fit(theta, ())

    @classmethod
    def supports(cls, dependence: Dependence) -> bool:
        is_small = dependence.effect_count <= MOST_EFFECTS
        return dependence.factor_count == 1 and dependence.independent_levels and is_small

    def approximation(self) -> Approximation:
        return Approximation(self.laplace())

    def laplace(self) -> Laplace:
        return Laplace(self.rows, self.covariance.factor)

    def _fit(self, theta: Floats, outlying: Sequence[Floats]) -> None:
        self.theta, self._outlying = theta, outlying
        for name in ("sites", "is_guarded"):
            vars(self).pop(name, None)

    @cached_property
    def sites(self) -> Sites:
        return fit_sites(self.rows, self.theta, self.covariance.factor, self.covariance.sds)

    @cached_property
    def is_guarded(self) -> bool:
        return self.fitted and needs_guard(self.rows, self.theta, self.covariance.factor(self.theta))

    def layout(self, samples: int) -> Layout:
        return Layout.even(self.rows.panel_count, samples, width=len(self.rows.random), averaging="within_units")

    def estimator(self, layout: Layout) -> Estimator:
        if self.is_guarded:
            return GuardedEstimator(self.rows, self.covariance, layout, self.sites, self.trials)
        common = self.rows, self.covariance, self.totals, layout
        return FittedEstimator(*common, self.sites, self.trials) if self.fitted else PriorEstimator(*common)

    def work(self, layout: Layout) -> float:
        rows, size, cells = self.rows, layout.width, layout.cell_count
        one_each, per_row = cells == layout.unit_count, rows.likelihood.cost + 0.7 * size
        all_rows = self.trials.cost if self.trials else per_row * len(rows)
        per_point = 0.8 if self.totals else all_rows / rows.panel_count
        work = 2000 + len(rows) * (0.6 + 0.1 * len(rows.fixed)) + rows.likelihood.fixed_cost
        if self.is_guarded:
            return 15_000 + 2 * work + cells * (4 * all_rows / rows.panel_count + 40 + size * (27 + size))
        if not self.fitted:
            return work + cells * (per_point + 1.0)
        if self.totals and one_each:
            return work + 5.0 * cells
        if self.trials and self.trials.by_position is not None and one_each:
            return 3000 + 7.0 * cells + len(self.trials.by_position)
        work += 3000 + layout.unit_count * (0.1 * size * len(rows.fixed) + 2 * size**2 + 0.05 * size**4)
        spreading = 0.0 if one_each else 3 + 0.7 * size * (size + 4)
        return work + cells * (2 * per_point + 2 + 4 * size + spreading)

    def scratch_bytes(self, layout: Layout) -> float:
        pair_bytes = 0 if self.totals else 32 * len(self.rows) / self.rows.panel_count
        size = layout.width
        numbers = (size * size + 7 * size + 8 if self.fitted else size + 3) + 8 * (size + 1) * self.is_guarded
        return layout.cell_count * (pair_bytes + 8.0 * numbers)
