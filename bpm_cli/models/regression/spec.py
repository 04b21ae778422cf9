"""A mixed model as a config states it."""

from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field, field_validator

from bpm_cli.families.base import Family
from bpm_cli.families.registry import FamilyField
from bpm_cli.files.table import Table
from bpm_cli.formulas.design import Design
from bpm_cli.formulas.formula import parse_formula
from bpm_cli.models.base import Inputs, Model, Simulated, Simulation
from bpm_cli.models.regression.keys import RegressionKeys
from bpm_cli.models.regression.mixed import build_mixed
from bpm_cli.models.regression.residuals import correlations_of
from bpm_cli.models.regression.simulation import PanelSimulation, simulate_panel
from bpm_cli.spec.fields import Word
from bpm_cli.terms.calls import TermCalls


class PanelSpec(RegressionKeys):
    """A mixed model."""

    simulation: ClassVar[type[Simulation]] = PanelSimulation

    formula: str
    """As in lme4, such as `y ~ x + (1 + x | group)`."""
    family: FamilyField = Field(default="gaussian", validate_default=True)  # type: ignore[assignment]
    """As in R, such as `poisson` or `binomial(link = "probit")`."""
    importance: Annotated[Literal["fitted", "prior"], Word] = "fitted"
    """Draw the effects from a density fitted to each panel, or from their prior as the paper does."""
    coefficients: Annotated[Literal["theta", "u"], Word] | None = None
    """Whether the chain proposes the coefficients, which needs one grouping factor, or draws them with the effects.
    The posterior is the same. Default: whichever is faster, which `config.yaml` records."""

    @field_validator("family")
    @classmethod
    def _check_family(cls, family: Family) -> Family:
        if family.series_only:
            raise ValueError(f"names {family.name}, which is for series only. Use kind state_space")
        return family

    def design(self, table: Table) -> Design:
        return self.read(self.formula, self.family, table, grouped=True)[0]

    def build(self, inputs: Inputs) -> Model:
        design, calls = self.read(self.formula, self.family, inputs.table, grouped=True)
        mixed = build_mixed(design, calls, self.family, inputs)
        from bpm_cli.models.regression.model import RegressionModel, choose_integrator

        may_integrate = inputs.tunes_freely and inputs.conventions.integrates_coefficients
        return RegressionModel(mixed, choose_integrator(mixed, self.importance, self.coefficients, may_integrate))

    def simulate(self, settings: Simulation, generator: np.random.Generator) -> Simulated:
        assert isinstance(settings, PanelSimulation)
        calls = TermCalls.of(self.formula, correlations_of(self.family))
        formula = parse_formula(calls.rest, True, self.options, specials=calls.specials)
        return simulate_panel(formula, calls, self.family, self.levels, self.design, settings, generator)
