"""Which call of a formula is the correlation of its residuals, and what that cannot be combined with."""

from collections.abc import Callable, Mapping

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.families.base import Family
from bpm_cli.formulas.design import Design
from bpm_cli.models.base import Inputs
from bpm_cli.spec.priors import Prior
from bpm_cli.terms.residuals.autoregressive import Autoregressive
from bpm_cli.terms.residuals.base import ResidualCorrelation
from bpm_cli.terms.residuals.unstructured import Unstructured
from bpm_cli.terms.series import Series, SeriesCall

CORRELATIONS: dict[str, Callable[[Series, Floats, Mapping[str, Prior]], ResidualCorrelation]] = {
    "ar": Autoregressive,
    "unstr": Unstructured,
}
MOST_WITH_SE = 50
"""Rows of one series, where known standard errors link every pair of them."""


def correlations_of(family: Family) -> list[str]:
    """The functions that describe its residuals. In the other families `ar()` is a term of the predictor."""
    return list(CORRELATIONS) if family.name == "gaussian" else ["unstr"]


def declare_correlation(call: SeriesCall, design: Design, residuals: Floats, inputs: Inputs) -> ResidualCorrelation:
    """`residuals` are those of a rough fit to the design's rows."""
    series = Series.read(call, inputs.table, design.rows)
    longest = int(np.bincount(series.places.series).max())
    if longest < 2:
        raise InputError(
            f"{inputs.table.source}: every {call.group_name or 'series'} has one row, so {call.function}() has no two "
            "residuals to correlate. Check that gr is the right column."
        )
    correlation = CORRELATIONS[call.function](series, residuals, inputs.priors)
    if design.se is not None and longest > MOST_WITH_SE:
        raise InputError(
            f"model.formula: with se(), {call.function}() takes at most {MOST_WITH_SE} rows in a series, and "
            f"{inputs.table.source} has one of {longest:,}. For one long series use kind: state_space."
        )
    if isinstance(correlation, Unstructured):
        correlation.cautions += _absorbed_effects(series, design)
    return correlation


def check_combination(call: SeriesCall, family: Family, design: Design) -> None:
    """The residuals must be jointly normal, with one for each row."""
    name = f"{call.function}()"
    if family.name != "gaussian":
        raise InputError(
            f"model.formula: {name} correlates normal residuals, so it needs family gaussian, not {family.name}. "
            f"The nearest is a different model: (0 + factor({call.time}) | {call.group_name}), effects with any "
            "correlation between the visits."
        )
    unsupported = [
        (family.link != "identity", f"the {family.link} link", "Use the identity link, if need be with log(y) ~"),
        (design.censoring is not None, "cens()", "Use (1 + time | group) in its place"),
        (design.weights is not None, "weights", "For unequal variances use --dispersion or se(s, sigma = TRUE)"),
        (design.zi is not None, "zi", "Use (1 + time | group) in its place"),
        (
            design.se is not None and not design.formula.se_with_sigma,
            "se(s), which leaves no residual to correlate",
            "Write se(s, sigma = TRUE) for correlated true values with independent sampling errors",
        ),
    ]
    for is_present, other, fix in unsupported:
        if is_present:
            raise InputError(f"model.formula: {name} with family gaussian cannot be combined with {other}. {fix}.")


def _absorbed_effects(series: Series, design: Design) -> list[str]:
    """Effects of the series themselves, on columns that depend on the visit alone, only add to its covariance."""
    groups, visits = series.places
    first_of_series = np.unique(groups, return_index=True)[1][groups]
    first_of_visit = np.unique(visits, return_index=True)[1][visits]
    for part in design.parts:
        is_same = len(part.group_labels) == len(series.keys) and (part.group == part.group[first_of_series]).all()
        if is_same and (part.random == part.random[first_of_visit]).all():
            return [
                f"unstr() already allows any correlation within each {part.group_name}, so the data cannot tell its "
                f"effects from the residuals, and the priors decide. Drop the part for {part.group_name}."
            ]
    return []
