"""The panel model: the likelihood is a product over groups of an integral over that group's effects."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.formulas.design import Design
from bpm_cli.models.base import Estimator, Model, Request
from bpm_cli.models.capabilities import Guide, Separable
from bpm_cli.models.exhibits import Exhibit, Posterior
from bpm_cli.models.panel.covariance import correlations, pairs
from bpm_cli.models.panel.estimators import FittedEstimator, PriorEstimator
from bpm_cli.models.panel.exhibits import effects_exhibit, predictive_exhibit
from bpm_cli.models.panel.families import LOGIT
from bpm_cli.models.panel.laplace import Laplace
from bpm_cli.models.panel.rows import Rows
from bpm_cli.models.panel.sites import Sites, fit_sites
from bpm_cli.models.parameters import ParameterSpace
from bpm_cli.randomness.layout import Layout


@dataclass(eq=False)
class PanelModel(Model):
    space: ParameterSpace
    design: Design
    trials: Floats
    rows: Rows
    fitted: bool
    cautions: list[str]
    central_theta: Floats
    start_covariance: Floats | None = None

    unit = "panel"
    separable = Separable(ragged=True)
    reports_evidence = True

    def __post_init__(self) -> None:
        family, rows = self.rows.family.replace("_", " ").capitalize(), len(self.design.response)
        self.description = (
            f"{family} mixed model: {rows:,} rows in {self.rows.panel_count:,} panels by {self.design.group_name}"
        )
        self.latent_size = self.rows.panel_count * len(self.rows.random)

    @cached_property
    def sites(self) -> Sites:
        return fit_sites(self.rows, self.central_theta)

    def layout(self, request: Request) -> Layout:
        return Layout.even(
            self.rows.panel_count, request.samples, width=len(self.rows.random), averaging="within_units"
        )

    def estimator(self, layout: Layout) -> Estimator:
        return FittedEstimator(self.rows, layout, self.sites) if self.fitted else PriorEstimator(self.rows, layout)

    def work(self, layout: Layout) -> float:
        rows, size, cells = self.rows, layout.width, layout.cell_count
        one_each, per_row = cells == layout.unit_count, (3.5 if rows.form == LOGIT else 2.0) + 0.7 * size
        per_point = 0.8 if rows.collapses else per_row * len(rows.y) / rows.panel_count
        work = 2000 + len(rows.y) * (0.6 + 0.1 * len(rows.fixed))
        if not self.fitted:
            return work + cells * (per_point + 1.0)
        if rows.collapses and one_each:
            return work + 5.0 * cells
        work += 3000 + layout.unit_count * (0.1 * size * len(rows.fixed) + 2 * size**2 + 0.05 * size**4)
        spreading = 0.0 if one_each else 3 + 0.7 * size * (size + 4)
        return work + cells * (2 * per_point + 2 + 4 * size + spreading)

    def scratch_bytes(self, layout: Layout) -> float:
        pair_bytes = 0 if self.rows.collapses else 32 * len(self.rows.y) / self.rows.panel_count
        size = layout.width
        return layout.cell_count * (pair_bytes + 8.0 * (size * size + 7 * size + 8 if self.fitted else size + 3))

    def unit_name(self, index: int) -> str:
        return f"{self.design.group_name} {self.design.group_labels[index]}"

    def guide(self) -> Guide:
        return Guide(Laplace(self.rows), self.start_covariance)

    def centred_at(self, theta: Floats) -> "PanelModel":
        return replace(self, central_theta=theta)

    def reported(self, thetas: Floats) -> Floats:
        size = len(self.rows.random)
        if size < 3:
            return thetas
        first = len(self.rows.fixed) + size
        partials, reported = slice(first, first + len(pairs(size))), thetas.copy()
        reported[:, partials] = correlations(thetas[:, partials], size)
        return reported

    def warnings(self, posterior: Posterior) -> list[str]:
        return self.cautions

    def exhibits(self, posterior: Posterior, generator: np.random.Generator) -> list[Exhibit]:
        return [
            effects_exhibit(self.design, posterior),
            predictive_exhibit(self.rows.family, self.design, self.trials, posterior, generator),
        ]
