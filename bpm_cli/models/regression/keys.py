"""The config keys of every model with a formula and a family, and how they read a table."""

from dataclasses import replace
from typing import Annotated, Any

from pydantic import BeforeValidator, model_validator

from bpm_cli.errors import InputError
from bpm_cli.families.base import Family
from bpm_cli.families.registry import parse_family
from bpm_cli.files.cells import number_label
from bpm_cli.files.table import Table
from bpm_cli.formulas.brms import translated
from bpm_cli.formulas.design import Design, build_design
from bpm_cli.models.base import ModelSpec
from bpm_cli.models.regression.residuals import check_combination, correlations_of
from bpm_cli.terms.calls import TermCalls

MOST_COEFFICIENTS = 2000


def _to_labels(value: Any) -> Any:
    items = value.split(",") if isinstance(value, str) else value
    if not isinstance(items, list | tuple):
        return value
    return [number_label(float(item)) if type(item) in (int, float) else str(item).strip() for item in items]


class RegressionKeys(ModelSpec):
    """The keys that extend a formula."""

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

    @model_validator(mode="before")
    @classmethod
    def _from_brms(cls, section: Any) -> Any:
        if not isinstance(section, dict):
            return section
        values, dispersion = translated(section)
        if dispersion and (family := parse_family(values.get("family", "gaussian"))).dispersion != dispersion:
            raise ValueError(f"bf() has terms for {dispersion}, which family {family.name} does not have. Check both")
        return values

    @property
    def options(self) -> dict[str, str | None]:
        """Those that `parse_formula` takes."""
        return {key: getattr(self, key) for key in ("trials", "weights", "offset", "zi", "dispersion")}

    def read(
        self, formula: str, family: Family, table: Table, grouped: bool = False, keep_missing: bool = False
    ) -> tuple[Design, TermCalls]:
        """The design, and the terms that the formula calls. Only a model that is `grouped` takes any."""
        if self.levels and not family.thresholds:
            raise InputError(f"model.levels is for family cumulative, not {family.name}. Remove it.")
        calls = TermCalls.of(formula, correlations_of(family)) if grouped else TermCalls(formula)
        keywords: dict[str, Any] = family.design_options | self.options
        design = build_design(
            calls.rest,
            table,
            grouped=grouped,
            keep_missing=keep_missing,
            extra=calls.reads("numbers"),
            labels=calls.reads("labels"),
            specials=calls.specials,
            levels=self.levels,
            **keywords,
        )
        if len(design.fixed_names) > MOST_COEFFICIENTS:
            raise InputError(
                f"model.formula has {len(design.fixed_names):,} coefficients, and the limit is {MOST_COEFFICIENTS:,}. "
                "Drop terms, or write a factor f of many levels as (1 | f)."
            )
        if calls.correlation is not None:
            check_combination(calls.correlation, family, design)
        # A row can be predicted without its time in a series of residuals.
        needed = replace(calls, correlation=None).reads("numbers")
        called = {(name, "numbers"): design.extra[name] for name in needed}
        return replace(design, covariates=called | design.covariates), calls
