"""The left side of a formula as numbers: the response, and its trials, weights, censoring and standard errors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bpm_cli.arrays import Flags, Floats, Ints
from bpm_cli.errors import InputError, suggestion
from bpm_cli.files.cells import Text, natural_key, number_label
from bpm_cli.files.numerals import is_number
from bpm_cli.files.table import Table
from bpm_cli.formulas.evaluation import Value
from bpm_cli.formulas.formula import Formula

Reading = Literal["numbers", "successes", "ordinal"]
"""What a family takes its response for."""

MOST_ORDINAL_LEVELS = 50
_CENSORING = {"left": -1.0, "none": 0.0, "right": 1.0}
_ROUNDING = 1e-12
"""Arithmetic on doubles errs by about 1e-16, and a share that was saved with 15 digits by 1e-15."""
_TYPED_SHARE = 0.00501
"""The error of a share that was typed with two decimals."""


@dataclass(frozen=True)
class Outcome:
    """The left side on the rows used. `Design` describes the fields."""

    response: Floats
    levels: list[str] | None = None
    trials: Floats | None = None
    weights: Floats | None = None
    censoring: Floats | None = None
    se: Floats | None = None


def read_outcome(
    formula: Formula, values: Mapping[str, Value], table: Table, rows: Ints, reading: Reading, levels: Sequence[str]
) -> Outcome:
    """`rows` are the places in the table of the rows that `values` holds."""
    name, value = formula.spelt([formula.response]), values[formula.response]

    def modifier(role: str, wanted: str, allowed: Callable[[Floats], Flags]) -> Floats | None:
        if (key := formula.modifiers.get(role)) is None:
            return None
        given = values[key]
        if not isinstance(given, np.ndarray | Text):
            formula.refuse(f"`{formula.spelt([key])}` must be one column.")
        words = _CENSORING if role == "censoring" else {}
        if isinstance(given, Text):
            numbers = given.spread(
                [float(each) if is_number(each) else words.get(each, np.nan) for each in given.levels]
            )
        else:
            numbers = _snapped(np.asarray(given, np.float64))
        if not (fine := allowed(numbers)).all():
            row = int(fine.argmin())
            shown = given.at(row)[:60] if isinstance(given, Text) else number_label(numbers[row])
            raise InputError(f"{table.where(rows[row])}: '{formula.spelt([key])}' is {shown}, but {wanted}.")
        return numbers

    def whole(numbers: Floats) -> Flags:
        return (numbers >= 0) & (numbers == np.round(numbers))

    trials = modifier("trials", "the trials must be whole numbers, 0 or more", whole)
    failures = modifier("failures", "the failures must be whole numbers, 0 or more", whole)
    weights = modifier("weights", "a weight must be a number, 0 or more", lambda numbers: numbers >= 0)
    codes = "censoring is 0 or none for an observed row, 1 or right, and -1 or left"
    censoring = modifier("censoring", codes, lambda numbers: np.isin(numbers, (-1, 0, 1)))
    se = modifier("se", "a standard error must be a number above 0", lambda numbers: numbers > 0)
    if not isinstance(value, np.ndarray | Text):
        formula.refuse("the response must be one column.")
    if isinstance(value, np.ndarray):
        value = value.astype(np.float64, copy=False)
    if reading == "ordinal":
        ranked = _ranked(name, value, levels, table, rows)
        return Outcome(ranked.codes.astype(np.float64), ranked.levels, trials, weights, censoring, se)
    if isinstance(value, Text):
        response = _two_labels(name, value, table, rows)
    else:
        computed = formula.variables[formula.response].column is None or trials is not None
        response = _snapped(value) if computed else value
    if failures is not None:
        trials = response + failures
    if reading == "successes" and trials is None and weights is not None and ((response > 0) & (response < 1)).any():
        trials, weights = modifier("weights", "the weights of a proportion are its trials: whole numbers", whole), None
        assert trials is not None
        response = _successes(name, response, trials, table, rows)
    return Outcome(response, None, trials, weights, censoring, se)


def _snapped(numbers: Floats) -> Floats:
    """Whole numbers, if all are whole but for rounding, as 0.57 * 100 is."""
    nearest = np.round(numbers)
    return nearest if (np.abs(numbers - nearest) <= _ROUNDING * np.abs(nearest)).all() else numbers


def _successes(name: str, shares: Floats, trials: Floats, table: Table, rows: Ints) -> Floats:
    successes = np.round(shares * trials)
    error = np.abs(shares * trials - successes)
    if (wrong := (error > _TYPED_SHARE * trials) | (shares < 0) | (shares > 1)).any():
        row = int(wrong.argmax())
        raise InputError(
            f"{table.where(rows[row])}: '{name}' is {shares[row]:g}, which is no share of {trials[row]:g} trials. "
            "Correct the row, or for shares that are not counts use family beta."
        )
    if error.max() > 1e-6:
        table.note(f"'{name}' times its weights was rounded to whole successes, by at most {error.max():.2g}.")
    return successes


def _two_labels(name: str, value: Text, table: Table, rows: Ints) -> Floats:
    levels = value.own_order("binary") or sorted(value.levels, key=natural_key)
    if len(levels) > 2 and value.stores_numbers:
        table.note(f"The response '{name}' is read as the codes behind its labels ({_listed(levels)}).")
        return value.spread([value.stored[level] for level in value.levels])
    if len(levels) == 2:
        table.note(f"In the response '{name}', '{levels[1]}' counts as 1 and '{levels[0]}' as 0.")
        return value.ordered(levels).codes.astype(np.float64)
    if len(levels) == 1:
        raise InputError(f"The response '{name}' has no variation in {table.source}: it is always '{levels[0]}'.")
    rarest = int(np.bincount(value.codes).argmin())
    raise InputError(
        f"{table.where(rows[np.argmax(value.codes == rarest)])}: the response '{name}' is "
        f"'{value.levels[rarest][:60]}', the rarest of its {len(levels)} labels ({_listed(levels)}). It must hold "
        f"numbers or two labels: correct the file, choose one label with I({name} == '{levels[-1][:60]}'), or if "
        "the labels have an order use family cumulative."
    )


def _listed(levels: list[str]) -> str:
    shown = ", ".join(levels[:6])[:200]
    return f"{shown}, ..." if len(levels) > 6 else shown


def _ranked(name: str, value: Floats | Text, levels: Sequence[str], table: Table, rows: Ints) -> Text:
    """An ordinal response, lowest level first."""
    text = value if isinstance(value, Text) else Text.of_numbers(value)
    if levels:
        if len(set(levels)) < len(levels):
            raise InputError("model.levels names a level twice. List each once, from the lowest to the highest.")
        for code, level in enumerate(text.levels):
            if level not in levels:
                raise InputError(
                    f"{table.where(rows[np.argmax(text.codes == code)])}: '{name}' is '{level[:60]}', which "
                    f"model.levels does not list. {suggestion(level, levels)}"
                )
        if unseen := [level for level in levels if level not in text.levels]:
            table.note(f"No row has '{name}' at {_listed(unseen)}, so the fit leaves that out of the levels.")
        text = text.ordered([level for level in levels if level in text.levels])
    elif all(map(is_number, text.levels)):
        text = text.ordered(sorted(text.levels, key=natural_key))
    elif own := text.own_order("ordinal"):
        text = text.ordered(own)
    else:
        raise InputError(
            f"The response '{name}' holds words ({_listed(text.levels)}), whose order {table.source} does not say. "
            "List them from the lowest to the highest in model.levels, or with --levels low,middle,high."
        )
    if not 2 <= len(text.levels) <= MOST_ORDINAL_LEVELS:
        raise InputError(
            f"An ordinal response needs from 2 to {MOST_ORDINAL_LEVELS} levels, and '{name}' has "
            f"{len(text.levels):,} in {table.source}. Check the column, or choose another family."
        )
    table.note(f"The levels of '{name}' are {' < '.join(text.levels)}.")
    return text
