"""One grouping factor: the likelihood is a product over panels of an integral over that panel's effects."""

from collections.abc import Sequence
from functools import cached_property, partial

from bpm_cli.arrays import Floats
from bpm_cli.integrate import defensive
from bpm_cli.integrate.estimator import Estimator
from bpm_cli.integrate.groups.defended import DefendedEstimator
from bpm_cli.integrate.groups.estimators import (
    FittedEstimator,
    FusedTotalsEstimator,
    FusedTrialsEstimator,
    Panels,
    PriorEstimator,
    Totals,
)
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
        self.panels = Panels(rows, covariance, Totals.of(rows), Trials.of(rows) if fitted else None)
        self.theta = theta
        self.probes: list[Floats] = []
        """The thetas at which the need for a defensive mixture is measured."""

    @classmethod
    def supports(cls, dependence: Dependence) -> bool:
        is_small = dependence.effect_count <= MOST_EFFECTS
        return dependence.factor_count == 1 and dependence.independent_levels and is_small

    def approximation(self) -> Approximation:
        return Approximation(self.laplace())

    def laplace(self) -> Laplace:
        return Laplace(self.rows, self.covariance.factor)

    def _fit(self, theta: Floats, outlying: Sequence[Floats]) -> None:
        self.theta = theta
        self.probes = [defensive.widened(theta, self.covariance.sds, self.rows.panel_count), theta, *outlying]
        for name in ("sites", "is_defended"):
            vars(self).pop(name, None)

    @cached_property
    def sites(self) -> Sites:
        return fit_sites(self.rows, self.theta, self.covariance.factor, self.covariance.sds)

    @cached_property
    def is_defended(self) -> bool:
        """A likelihood that levels off can draw theta along a plateau, where no probe looks."""
        likelihood = self.rows.likelihood
        if not self.fitted or not self.probes or likelihood.quadratic:
            return False
        return likelihood.family.levels_off or defensive.is_needed(map(self.missed_mass, self.probes))

    def missed_mass(self, theta: Floats) -> float:
        layout = self.layout(1)
        estimator = DefendedEstimator(self.panels, layout, self.sites)
        return defensive.missed_mass(partial(estimator.points, theta), *layout.shape)

    def layout(self, samples: int) -> Layout:
        return Layout.even(self.rows.panel_count, samples, width=len(self.rows.random), averaging="within_units")

    def estimator(self, layout: Layout) -> Estimator:
        panels = self.panels
        one_each = layout.cell_count == layout.unit_count
        if not self.fitted:
            return PriorEstimator(panels, layout)
        if self.is_defended:
            return DefendedEstimator(panels, layout, self.sites)
        if one_each and panels.totals:
            return FusedTotalsEstimator(panels, panels.totals, layout, self.sites)
        if one_each and panels.trials and panels.trials.by_position is not None:
            return FusedTrialsEstimator(panels, panels.trials, panels.trials.by_position, layout, self.sites)
        return FittedEstimator(panels, layout, self.sites)

    def work(self, layout: Layout) -> float:
        """The numbers are nanoseconds, from timings of each estimator at several sizes."""
        rows, totals, trials = self.rows, self.panels.totals, self.panels.trials
        size, cells = layout.shape
        one_each = cells == layout.unit_count
        all_rows = trials.cost if trials else (rows.likelihood.cost + 0.7 * size) * len(rows)
        per_point = 0.8 if totals else all_rows / rows.panel_count
        work = 2000 + len(rows) * (0.6 + 0.1 * len(rows.fixed)) + rows.likelihood.fixed_cost
        if not self.fitted:
            return work + cells * (per_point + 1.0)
        if self.is_defended:
            return 15_000 + work + cells * (6 * per_point + 40 + size * (27 + size))
        if one_each and totals:
            return work + 5.0 * cells
        if one_each and trials and trials.by_position is not None:
            return 3000 + 7.0 * cells + len(trials.by_position)
        work += 3000 + layout.unit_count * (0.1 * size * len(rows.fixed) + 2 * size**2 + 0.05 * size**4)
        spreading = 0.0 if one_each else 3 + 0.7 * size * (size + 4)
        return work + cells * (2 * per_point + 2 + 4 * size + spreading)

    def scratch_bytes(self, layout: Layout) -> float:
        pair_bytes = 0 if self.panels.totals else 32 * len(self.rows) / self.rows.panel_count
        size = layout.width
        numbers = size * size + 7 * size + 8 if self.fitted else size + 3
        if self.is_defended:
            numbers += 11 * size + 22
        return layout.cell_count * (pair_bytes + 8.0 * numbers)
