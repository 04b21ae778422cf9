"""Simulated panels. Left to its defaults, one has the shape of the skin cancer trial in the paper."""

from collections.abc import Callable
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from bpm_cli.arrays import Ints
from bpm_cli.errors import InputError
from bpm_cli.families.base import Family
from bpm_cli.families.binding import bind
from bpm_cli.files.attachments import Attachment, Attachments
from bpm_cli.files.table import Table
from bpm_cli.formulas.design import Design
from bpm_cli.formulas.formula import Formula
from bpm_cli.models.base import Simulated, Simulation
from bpm_cli.posterior.replicates import MOST_SIMULATED_ROWS
from bpm_cli.spec.fields import Count
from bpm_cli.spec.parameter import check_simulated
from bpm_cli.terms.base import TermContext
from bpm_cli.terms.calls import TermCalls
from bpm_cli.terms.covariance import factor_of, pairs
from bpm_cli.terms.groups import effect_names
from bpm_cli.terms.predictor import declare_terms, term_values

_TRIAL_PANELS = (53, 60, 183, 576, 811)
"""How many of the trial's patients had 1, 2, 3, 4 and 5 yearly visits."""
_TRIAL_COEFFICIENTS = {"Age": 0.02, "Skin": 0.35, "Gender": 0.65, "Exposure": 0.18}
_AUXILIARY_VALUES = {"sigma": 1.0, "shape": 2.0, "phi": 4.0, "nu": 5.0, "zi": 0.2}
_STANDARD_ERRORS = (0.2, 1.0)
"""Their range: some studies are far more precise than the spread between them, and others about as precise."""
_CROSSED_LEVELS = 20
"""Enough to estimate their sd."""
_NESTED_LEVELS = 3
"""Within each level of the outer factor."""
_NEEDS_ROWS = (
    "data.simulate cannot make up the rows of a formula that names a file or correlates its residuals. Give data.path, "
    "whose rows bpm simulate then gives new responses."
)


class _NoFiles(Attachments):
    def open(self, name: str) -> Attachment:
        raise InputError(_NEEDS_ROWS)


class PanelSimulation(Simulation):
    """Age, Skin, Gender, Exposure, Treatment and Year resemble the trial's; any other column is standard normal."""

    panels: Annotated[Count, Field(ge=2)] = sum(_TRIAL_PANELS)
    """The number of groups."""
    rows: Count | None = None
    """The rows in each group. Default: from one to five, in the trial's proportions."""
    levels: Annotated[Count, Field(ge=2)] | None = None
    """The levels of each grouping column after the first, which rows take at random. Default: 20, or 3 for the
    `b` of `a/b`."""


def simulate_panel(
    parsed: Formula,
    calls: TermCalls,
    family: Family,
    levels: list[str] | None,
    design_of: Callable[[Table], Design],
    settings: PanelSimulation,
    generator: np.random.Generator,
) -> Simulated:
    if calls.by_group or calls.correlation:
        raise InputError(_NEEDS_ROWS)
    if settings.panels * (settings.rows or 5) > MOST_SIMULATED_ROWS:
        raise InputError(f"data.simulate: the limit is {MOST_SIMULATED_ROWS:,} rows. Lower panels or rows.")
    ranks = (generator.permutation(settings.panels) + 0.5) / settings.panels * sum(_TRIAL_PANELS)
    lengths = np.searchsorted(np.cumsum(_TRIAL_PANELS), ranks) + 1
    lengths = np.full(settings.panels, settings.rows) if settings.rows else lengths
    owner = np.repeat(np.arange(settings.panels), lengths)
    response = _column(parsed, parsed.response)
    modifiers = {role: _column(parsed, key) for role, key in parsed.modifiers.items() if role != "failures"}
    if "failures" in parsed.modifiers:
        raise InputError("data.simulate: write the response as y | trials(n), not with cbind().")
    right = [variable for key, variable in parsed.variables.items() if key in (*parsed.terms, *parsed.offsets)]
    names = dict.fromkeys(name for variable in right for name in variable.reads)
    columns = dict.fromkeys(parsed.group[:1], owner + 1)
    for name in parsed.group[1:]:
        is_crossed = any(part.group == (name,) for part in parsed.random)
        count = settings.levels or (_CROSSED_LEVELS if is_crossed else _NESTED_LEVELS)
        columns[name] = generator.integers(1, count + 1, len(owner))
    columns |= {name: owner + 1 for name in calls.reads("labels") if name not in columns}
    columns |= dict.fromkeys(calls.reads("numbers"), _covariate("Year", owner, generator))
    columns |= {name: _covariate(name, owner, generator) for name in names if name not in (response, *columns)}
    frame = pd.DataFrame({**columns, response: np.resize(_stand_ins(family, levels), len(owner))})
    for role, name in modifiers.items():
        if role == "trials":
            frame[name] = generator.integers(1, 21, len(frame))
        elif role == "se":
            frame[name] = generator.uniform(*_STANDARD_ERRORS, len(frame))
        else:
            frame[name] = int(role == "weights")

    table = Table.from_frame(frame, "the simulated data")
    design = design_of(table)
    likelihood = bind(family, design, table)
    values = {name: _TRIAL_COEFFICIENTS.get(name, 0.3) for name in design.fixed_names}
    values |= {"Intercept": -4.6} if "Intercept" in values and "Age" in values else {}
    for part in design.parts:
        size = len(part.random_names)
        values |= dict(zip(effect_names(part), [1.1] + [0.5] * (size - 1) + [0.2] * len(pairs(size)), strict=True))
    context = TermContext(table, design.rows, {}, 1.0, 1.0, first=0, attachments=_NoFiles(), design=design)
    called = declare_terms(calls.makers(design)[len(design.parts) :], context)
    own = [each for term in called for each in term.parameters]
    values |= {each.name: round(each.start or 0.0, 2) for each in own}
    for each in likelihood.parameters:
        values[each.name] = (each.start or 0.0) if each.group else _AUXILIARY_VALUES.get(each.name, 0.3)
    truth = settings.truth(values)
    eta = design.offset + design.fixed @ np.array([truth[name] for name in design.fixed_names])
    for part in design.parts:
        factor = factor_of(np.array([truth[name] for name in effect_names(part)]), len(part.random_names))
        effects = generator.standard_normal((len(part.group_labels), len(factor))) @ factor.T
        eta = eta + (part.random * effects[part.group]).sum(axis=1)
    check_simulated([*own, *likelihood.parameters], truth)
    for term in called:
        part = term.design(table, design)
        effects = term.simulate(np.array([truth[each.name] for each in own]), generator)
        eta = eta + term_values(part, effects, part.group)
    y = likelihood.at(np.array([truth[each.name] for each in likelihood.parameters])).draw(eta, generator)
    if levels:
        frame[response] = np.array(design.response_levels)[np.searchsorted(likelihood.family.levels, y)]
    else:
        frame[response] = y.astype(np.int64) if family.support.whole else y
    return Simulated(frame, truth)


def _column(formula: Formula, key: str) -> str:
    name = formula.spelt([key])
    if list(formula.variables[key].reads) != [name]:
        raise InputError(f"data.simulate: the response must be a plain column, not {name}.")
    return name


def _stand_ins(family: Family, levels: list[str] | None) -> np.ndarray:
    """Responses that the family can give, from which to make a design before there is a response."""
    if family.thresholds:
        return np.array(levels) if levels else np.arange(1, 5)
    return next(pair for pair in np.array([[0, 1], [1, 2], [0.25, 0.75]]) if family.support.holds(pair).all())


def _covariate(name: str, owner: Ints, generator: np.random.Generator) -> np.ndarray:
    panels = owner[-1] + 1
    match name:
        case "Age":
            return generator.normal(63, 10, panels).clip(28, 84).round().astype(int)[owner]
        case "Skin" | "Gender" | "Treatment":
            return generator.binomial(1, 0.69 if name == "Gender" else 0.5, panels)[owner]
        case "Exposure":
            return np.minimum(1 + generator.negative_binomial(0.4, 0.17, panels), 21)[owner]
        case "Year":
            return np.arange(len(owner)) - np.searchsorted(owner, owner) + 1
    return generator.standard_normal(len(owner))
