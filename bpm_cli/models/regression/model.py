"""The panel model: the likelihood is a product over groups of an integral over that group's effects."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.integrate.groups.laplace import Laplace
from bpm_cli.integrate.groups.logits import Trials
from bpm_cli.integrate.groups.rows import Rows
from bpm_cli.integrate.groups.sites import fit_sites
from bpm_cli.integrate.maps import Sites
from bpm_cli.models.base import Estimator, Model, Request
from bpm_cli.models.capabilities import Guide, Preferences, Separable
from bpm_cli.models.regression.after_fit import AfterFit
from bpm_cli.models.regression.estimators import FittedEstimator, PriorEstimator, Totals
from bpm_cli.models.regression.guarded import GuardedEstimator, needs_guard
from bpm_cli.models.regression.mixed import Mixed
from bpm_cli.models.regression.plateau import plateaus
from bpm_cli.models.regression.sections import mixed_sections
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.sections import ReportSection
from bpm_cli.randomness.layout import Layout
from bpm_cli.terms.covariance import Blocks

_MANY_PANELS = 2500
"""The cost of a precise weight grows faster than the panels, and from about here a pilot chain is the quicker."""


@dataclass(eq=False)
class PanelModel(Model, AfterFit):
    """A mixed model whose parts all have the same grouping factor."""

    mixed: Mixed
    rows: Rows
    totals: Totals | None
    trials: Trials | None
    """Either is a quicker form of the rows, where the family has it."""
    fitted: bool
    central_theta: Floats

    unit = "panel"
    separable = Separable(ragged=True)
    reports_evidence = True

    @classmethod
    def of(cls, mixed: Mixed, fitted: bool) -> "PanelModel":
        design = mixed.design
        random = np.hstack([mixed.loadings(part) for part in range(len(design.parts))])
        rows = Rows.of(mixed.likelihood, design.fixed, random, design.offset, design.parts[0].group)
        return cls(mixed, rows, Totals.of(rows), Trials.of(rows) if fitted else None, fitted, mixed.space.start())

    def __post_init__(self) -> None:
        mixed = self.mixed
        self.space, self.description, self.latent_size = mixed.space, mixed.description, mixed.latent_size
        self.design, self.blocks = mixed.design, Blocks(mixed.blocks)
        self.preferences = Preferences(skewed=self.fitted and self.rows.panel_count < _MANY_PANELS)

    @cached_property
    def sites(self) -> Sites:
        return fit_sites(self.rows, self.central_theta, self.blocks.factor, self.blocks.sds)

    @cached_property
    def is_guarded(self) -> bool:
        return self.fitted and needs_guard(self.rows, self.central_theta, self.blocks.factor(self.central_theta))

    def layout(self, request: Request) -> Layout:
        return Layout.even(
            self.rows.panel_count, request.samples, width=len(self.rows.random), averaging="within_units"
        )

    def estimator(self, layout: Layout) -> Estimator:
        if self.is_guarded:
            return GuardedEstimator(self.rows, self.blocks, layout, self.sites, self.trials)
        common = self.rows, self.blocks, self.totals, layout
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

    def unit_name(self, index: int) -> str:
        part = self.design.parts[0]
        return f"{part.group_name} {part.group_labels[index]}"

    def guide(self) -> Guide:
        return Guide(Laplace(self.rows, self.blocks.factor), self.mixed.start_covariance())

    def centred_at(self, theta: Floats) -> "PanelModel":
        return replace(self, central_theta=theta)

    def reported(self, thetas: Floats) -> Floats:
        return self.mixed.reported(thetas)

    def warnings(self, posterior: Posterior) -> list[str]:
        if not self.rows.likelihood.family.levels_off:
            return self.mixed.cautions
        laplace = Laplace(self.rows, self.blocks.factor)
        return self.mixed.cautions + plateaus(self.design, laplace, np.median(posterior.theta, axis=0))

    def report_sections(self, posterior: Posterior, generator: np.random.Generator) -> list[ReportSection]:
        return mixed_sections(self.mixed, posterior, generator)
