"""A family and a design to a `Likelihood`, once the response has been checked."""

import math
from dataclasses import replace

import numpy as np

from bpm_cli.arrays import Flags, Floats
from bpm_cli.errors import InputError
from bpm_cli.families.base import Family
from bpm_cli.families.likelihood import Likelihood
from bpm_cli.families.offsets import check_offset
from bpm_cli.families.response import Response
from bpm_cli.families.weights import as_cases, default_weights, note_survey_weights
from bpm_cli.files.cells import number_label
from bpm_cli.files.numerals import is_number
from bpm_cli.files.table import Table
from bpm_cli.formulas.design import Design
from bpm_cli.formulas.matrix import Matrix
from bpm_cli.spec.coefficients import centre_columns, coefficient_parameters
from bpm_cli.spec.parameter import Parameter

_ZERO_ODDS_UNIT = 0.5
"""The `unit` of a zero's log odds. The intercept's prior sd is then 2.5, which leaves little mass on the plateau of
chances too small for any data to tell apart."""


def bind(family: Family, design: Design, table: Table) -> Likelihood:
    """The design must have been built with `**family.design_options`. A row whose response is NaN gets no weight."""
    _check_modifiers(family, design, table)
    y, known = design.response, ~np.isnan(design.response)
    if design.response_levels is not None:
        family = replace(family, levels=level_values(design.response_levels))
        y = np.array(family.levels)[np.nan_to_num(y).astype(np.int64)]
    models_zeros = design.zi is not None
    scored = known & (y != 0) if models_zeros and not family.support.has_zero else known
    trials = 1.0 if design.trials is None else design.trials
    _check_response(family, design, y, scored, table)
    check_offset(family, design, y, scored, table)

    weights = 1.0 if design.weights is None else design.weights
    if not known.all():
        y, weights = np.where(known, y, y[scored].min()), known * weights
    row_weights = default_weights(design, table)
    cases = as_cases(scored, row_weights)
    level, unit = family.scale(y[cases], 1.0 if design.trials is None else design.trials[cases], design.offset[cases])
    if design.se is not None and family.link == "identity":  # A few studies may agree by chance.
        unit = max(unit, float(np.median(design.se)))
    parameters = family.parameters(y[cases], unit)
    estimates_dispersion = design.se is None or design.formula.se_with_sigma
    if not estimates_dispersion:
        del parameters[0]
    dispersion, zi = (
        None if each is None or each.names == ["Intercept"] else each for each in (design.dispersion, design.zi)
    )
    if dispersion is not None:
        parameters[:1] = _terms(parameters[0].name, dispersion, math.log(parameters[0].start or 1.0), 1.0, row_weights)
    if zi is not None:
        parameters += _terms("zi", zi, 0.0, _ZERO_ODDS_UNIT, row_weights)
    elif models_zeros:
        share = float((y[known] == 0).mean()) / (2 if family.support.has_zero else 1)
        parameters.append(Parameter("zi", "beta(1, 1)", 0, 1, start=min(max(share, 0.01), 0.99)))
    censoring = design.censoring if design.censoring is not None and design.censoring.any() else None
    response = Response(
        y, trials, weights, censoring, zi.values if zi else None, dispersion.values if dispersion else None, design.se
    )
    return Likelihood(family, response, parameters, models_zeros, level, unit, estimates_dispersion)


def level_values(labels: list[str]) -> tuple[float, ...]:
    """What an ordinal response's levels count as in a mean: their own numbers if those rise, or else 1, 2, ..."""
    numbers = [float(label) for label in labels if is_number(label) and "," not in label]
    rises = len(numbers) == len(labels) and bool((np.diff(numbers) > 0).all())
    return tuple(numbers if rises else map(float, range(1, len(labels) + 1)))


def _terms(prefix: str, matrix: Matrix, level: float, unit: float, weights: Floats | None) -> list[Parameter]:
    names = [f"{prefix}_{name}" for name in matrix.names]
    centring = centre_columns(matrix.values, matrix.columns, weights=weights)
    return coefficient_parameters(names, centring, level, unit, group=None)


def _check_modifiers(family: Family, design: Design, table: Table) -> None:
    if design.trials is not None and not family.takes_trials:
        raise InputError(
            f"model has trials, which family {family.name} does not use. Remove them, or use binomial or betabinomial."
        )
    if design.se is not None and not family.takes_se:
        raise InputError(f"model.formula has se(), which is for family gaussian or student, not {family.name}.")
    if design.se is not None and design.dispersion is not None and not design.formula.se_with_sigma:
        raise InputError(
            "model.dispersion: with se(s) there is no sigma to describe. Write se(s, sigma = TRUE), or remove it."
        )
    if design.dispersion is not None and family.dispersion is None:
        raise InputError(
            f"model.dispersion: family {family.name} has no sigma, shape or phi. Remove it, or choose a family that "
            "has one, such as nbinom2 for counts or betabinomial for successes."
        )
    if design.zi is not None and (family.thresholds or family.series_only):
        raise InputError(f"model.zi: family {family.name} has no structural zeros. Remove it.")
    if any(each is not None and not each.names for each in (design.zi, design.dispersion)):
        raise InputError('model.zi and model.dispersion need at least one term, as in "~ 1". For none, leave it out.')
    if family.bare and family.default_in_r:
        table.note(
            f"Family {family.name} has the {family.link} link here. R's default is the {family.default_in_r} link, "
            f'which is not supported: write {family.name}(link = "{family.link}") in R to compare.'
        )
    if design.weights is not None:
        note_survey_weights(design.weights[~np.isnan(design.response)], "row", table)
    if design.weights is not None and family.name == "gaussian":
        table.note(
            "The weights multiply each row's log density, as in brms. That is not their meaning in lmer, where "
            "they divide its variance."
        )


def _check_response(family: Family, design: Design, y: Floats, scored: Flags, table: Table) -> None:
    name = design.response_name

    def refuse(bad: Flags, rule: str) -> None:
        if len(rows := np.flatnonzero(bad & scored)):
            row = rows[design.rows[rows].argmin()]
            raise InputError(f"{table.where(int(design.rows[row]))}: {name} is {number_label(y[row])}, but {rule}.")

    with np.errstate(invalid="ignore"):
        refuse(~family.support.holds(y), f"{family.name} needs {family.support.needs}")
    if family.takes_trials and design.trials is None:
        refuse(y > 1, "no trials are given. Write cbind(successes, failures) ~ ..., or name their column with --trials")
    elif design.trials is not None:
        refuse(y > design.trials, "that is more than its trials. Mend the row")
    counted = scored if design.weights is None else scored & (design.weights > 0)
    if not counted.any():
        raise InputError(f"{table.source}: every row has a weight of 0 or a structural zero in {name}. Check them.")
    if design.censoring is not None and abs(design.censoring[counted].mean()) == 1:
        raise InputError(
            f"{table.source}: every row of {name} is censored on the same side, so nothing locates it. In cens(), "
            "0 is an observed row, 1 is right-censored and -1 is left-censored."
        )
    values = y[counted]
    if design.trials is not None:
        is_constant = not values.any() or (values == design.trials[counted]).all()
    else:
        is_constant = np.ptp(values) == 0 and design.censoring is None and design.se is None
    if is_constant:
        value = number_label(values[0]) if np.ptp(values) == 0 else "equal to its trials"
        rows = "every row" if (counted | np.isnan(design.response)).all() else "every row that counts"
        raise InputError(
            f"{table.source}: the response {name} has no variation: it is {value} in {rows}, so there is "
            "nothing to explain. Check that it is the right column."
        )
