"""A mixed model as a config states it."""

from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from bpm_cli.errors import InputError
from bpm_cli.families.base import Family
from bpm_cli.families.registry import FamilyField, parse_family
from bpm_cli.files.cells import number_label
from bpm_cli.files.table import Table
from bpm_cli.formulas.brms import translated
from bpm_cli.formulas.design import Design, build_design
from bpm_cli.formulas.formula import parse_formula
from bpm_cli.models.base import Inputs, Model, ModelSpec, Simulated, Simulation
from bpm_cli.models.regression.mixed import build_mixed
from bpm_cli.models.regression.simulation import PanelSimulation, simulate_panel
from bpm_cli.spec.fields import Word

MOST_COEFFICIENTS = 2000


def _to_labels(value: Any) -> Any:
    items = value.split(",") if isinstance(value, str) else value
    if not isinstance(items, list | tuple):
        return value
    return [number_label(float(item)) if type(item) in (int, float) else str(item).strip() for item in items]


class PanelSpec(ModelSpec):
    """A mixed model."""

    simulation: ClassVar[type[Simulation]] = PanelSimulation

    formula: str
    """As in lme4, such as `y ~ x + (1 + x | group)`."""
    family: FamilyField = Field(default="gaussian", validate_default=True)  # type: ignore[assignment]
    """As in R, such as `poisson` or `binomial(link = "probit")`."""
    trials: str | None = None
    """The column that holds the number of trials."""
    weights: str | None = None
    """A column that multiplies each row's log density. For a proportion with `binomial`, its trials."""
    offset: str | None = None
    """An expression that is added to the predictor, such as `log(expected)`."""
    zi: str | None = None
    """Terms for the logit of the chance of a structural zero, such as `~ 1`."""
    dispersion: str | None = None
    """Terms for the log of the family's `sigma`, `shape` or `phi`."""
    levels: Annotated[list[str] | None, BeforeValidator(_to_labels)] = None
    """For `cumulative`: the response's labels, from the lowest to the highest."""
    importance: Annotated[Literal["fitted", "prior"], Word] = "fitted"
    """Draw the effects from a density fitted to each panel, or from their prior as the paper does."""
    coefficients: Annotated[Literal["theta", "u"], Word] | None = None
    """With one grouping factor: whether the chain proposes the coefficients, or draws them with the effects.
    The posterior is the same. Default: whichever is faster."""

    @model_validator(mode="before")
    @classmethod
    def _from_brms(cls, section: Any) -> Any:
        if not isinstance(section, dict):
            return section
        values, dispersion = translated(section)
        if dispersion and (family := parse_family(values.get("family", "gaussian"))).dispersion != dispersion:
            raise ValueError(f"bf() has terms for {dispersion}, which family {family.name} does not have. Check both")
        return values

    @field_validator("family")
    @classmethod
    def _check_family(cls, family: Family) -> Family:
        if family.series_only:
            raise ValueError(f"names {family.name}, which is for series only. Use kind state_space")
        return family

    @property
    def options(self) -> dict[str, str | None]:
        """The keys that extend the formula."""
        return {key: getattr(self, key) for key in ("trials", "weights", "offset", "zi", "dispersion")}

    def design(self, table: Table) -> Design:
        if self.levels and not self.family.thresholds:
            raise InputError(f"model.levels is for family cumulative, not {self.family.name}. Remove it.")
        keywords: dict[str, Any] = self.family.design_options | self.options
        return build_design(self.formula, table, grouped=True, levels=self.levels, **keywords)

    def build(self, inputs: Inputs) -> Model:
        design = self.design(inputs.table)
        if len(design.fixed_names) > MOST_COEFFICIENTS:
            raise InputError(
                f"model.formula has {len(design.fixed_names):,} coefficients, and the limit is {MOST_COEFFICIENTS:,}. "
                "Drop terms, or write a factor f of many levels as (1 | f)."
            )
        mixed = build_mixed(design, self.family, inputs)
        from bpm_cli.models.regression.model import RegressionModel, choose_integrator

        may_integrate = inputs.tunes_freely and inputs.conventions.integrates_coefficients
        return RegressionModel(mixed, choose_integrator(mixed, self.importance, self.coefficients, may_integrate))

    def simulate(self, settings: Simulation, generator: np.random.Generator) -> Simulated:
        assert isinstance(settings, PanelSimulation)
        formula = parse_formula(self.formula, True, self.options)
        return simulate_panel(formula, self.family, self.levels, self.design, settings, generator)
