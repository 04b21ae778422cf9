"""NONMEM's records: which rows are doses and which are observations, and the columns that the model reads of them.

The columns EVID, MDV, CMT, RATE, II and ADDL are found by name in any letter case, and only under `model.doses`.
"""

from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Flags, Floats
from bpm_cli.errors import InputError, suggestion
from bpm_cli.files.table import Table, folded
from bpm_cli.models.dynamics.strata import split_name
from bpm_cli.models.dynamics.system import IS_LABEL, System

_UNSUPPORTED_EVENTS = {3: "a reset", 4: "a reset and a dose"}
_UNSUPPORTED_COLUMNS = {
    "SS": "a dose at steady state. Write out enough earlier doses with II and ADDL",
    "DUR": "an infusion's duration. Give its RATE, which is the amount over the duration",
}
_QUANTITY_COLUMNS = ("DVID", "CMT")
"""Those that may say which quantity a row observes, in order of precedence."""

DOSE_AMOUNT = "(dose amount)"
DOSE_STATE = "(dose state)"
"""Its position in `System.states`."""
DOSE_RATE = "(dose rate)"
DOSE_INTERVAL = "(dose interval)"
DOSE_REPEATS = "(dose repeats)"
DOSE_COLUMNS = (DOSE_AMOUNT, DOSE_STATE, DOSE_RATE, DOSE_INTERVAL, DOSE_REPEATS)
"""All are 0 in a row that is no dose."""


class Selection(NamedTuple):
    """The rows of a column in which another, the picker, has a label."""

    column: str
    picker: str
    label: str


def has_column(table: Table, name: str) -> bool:
    return folded(name) in map(folded, table.columns)


def _field(table: Table, name: str) -> Floats:
    """As in NONMEM, what is missing is 0."""
    return np.nan_to_num(table.numbers(name)) if has_column(table, name) else np.zeros(len(table))


def _refuse(table: Table, wrong: Flags, name: str, reason: str) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(
            f"{table.where(row)}: {table.resolve(name)} is {table.labels(name)[row] or 'empty'}, {reason}."
        )


def refuse_unsupported(table: Table) -> None:
    events = _field(table, "EVID")
    for code, meaning in _UNSUPPORTED_EVENTS.items():
        fix = "Give each occasion a group of its own, or let its times run on from the last"
        _refuse(table, events == code, "EVID", f"{meaning}, which is not supported. {fix}")
    _refuse(table, ~np.isin(events, (0, 1, 2)), "EVID", "but only 0 (an observation), 1 (a dose) and 2 are supported")
    for name, meaning in _UNSUPPORTED_COLUMNS.items():
        _refuse(table, _field(table, name) != 0, name, f"which is not supported: it means {meaning}")
    _refuse(table, _field(table, "RATE") < 0, "RATE", "but a modelled rate or duration is not supported. Give the rate")


def is_observation(table: Table, system: System) -> Flags:
    if system.doses is None:
        return np.full(len(table), True)
    return (_field(table, system.doses.amount) == 0) & (_field(table, "EVID") == 0) & (_field(table, "MDV") == 0)


def read_doses(table: Table, system: System) -> dict[str, Floats]:
    """The `DOSE_COLUMNS`, if the model has doses."""
    if (doses := system.doses) is None:
        return {}
    amounts = np.nan_to_num(table.numbers(doses.amount))
    rates, intervals, repeats = (_field(table, name) for name in ("RATE", "II", "ADDL"))
    is_dose = amounts != 0
    _refuse(table, amounts < 0, doses.amount, "but a dose cannot be negative. Correct it")
    if has_column(table, "EVID"):
        events = _field(table, "EVID")
        _refuse(table, is_dose & (events != 1), "EVID", f"but the row has a dose in {doses.amount}. Make EVID 1")
        is_blank = (events == 1) & np.isnan(table.numbers(doses.amount))
        _refuse(table, is_blank, doses.amount, "but EVID says that the row is a dose. Give its amount")
    _refuse(table, is_dose & ((repeats < 0) | (repeats % 1 != 0)), "ADDL", "but it must count the further doses")
    _refuse(table, is_dose & (repeats > 0) & ~(intervals > 0), "ADDL", "but II is not positive. Give the interval")
    states = _dosed_states(table, system, is_dose)
    for name, fraction in doses.fractions.items():
        is_infusion = is_dose & (rates > 0) & (states == system.states.index(name))
        if name in doses.lags or fraction != system.graph.number(1):
            reason = "but an infusion cannot have a model.doses.fraction or lag. Give those only to other states"
            _refuse(table, is_infusion, "RATE", reason)
    values = amounts, states, rates, intervals, repeats
    return {name: np.where(is_dose, value, 0.0) for name, value in zip(DOSE_COLUMNS, values, strict=True)}


def _dosed_states(table: Table, system: System, is_dose: Flags) -> Floats:
    """A CMT that is empty or 0 means the state that `into` names, or the first that it lists."""
    assert system.doses is not None
    into = system.doses.into
    codes = np.array([None] * len(table), object)
    if has_column(table, "CMT"):
        codes = table.labels("CMT")
    numbered = {str(number): name for number, name in enumerate(system.lasting, 1) if name in system.doses.fractions}
    meanings: dict[str | None, str] = {name: name for name in system.doses.fractions}
    meanings.update(into if isinstance(into, dict) else numbered)
    if into:
        meanings |= dict.fromkeys([None, "0"], into if isinstance(into, str) else next(iter(into.values())))
    elif not has_column(table, "CMT"):
        raise InputError(f"model.doses.into is required, since {table.source} has no column CMT. Name the state.")
    known = ", ".join(f"{code} for {name}" for code, name in meanings.items() if code not in (None, "0", name))
    reason = f"which is no state that takes doses (they are {known}). Map it under model.doses.into, as {{2: central}}"
    _refuse(table, is_dose & np.array([code not in meanings for code in codes]), "CMT", reason)
    names = np.array([meanings.get(code, "") for code in codes])
    positions = {name: float(position) for position, name in enumerate(system.states)}
    return np.array([positions.get(name, 0.0) for name in names])


def check_destination(table: Table, system: System, doses: dict[str, Floats]) -> None:
    """If CMT sends every dose away from the state that `into` names, the two must number the states differently."""
    if system.doses is None or not isinstance(into := system.doses.into, str):
        return
    is_dose = doses[DOSE_AMOUNT] > 0
    states = doses[DOSE_STATE][is_dose]
    if len(states) and system.states.index(into) not in states:
        example = f"into: {{{table.labels('CMT')[is_dose][0]}: {into}}}"
        reason = f"the number of the state {system.states[int(states[0])]}, but model.doses.into is {into}"
        _refuse(table, is_dose, "CMT", f"{reason}. Say what it means, as {example}")


def input_values(table: Table, name: str) -> Floats:
    """A column that expressions read, which may be a test of a column of labels."""
    column, is_test, label = name.partition(IS_LABEL)
    if not is_test:
        return table.numbers(name)
    labels = table.labels(column)
    return np.array([np.nan if each is None else float(each == label) for each in labels])


def refuse_unknown_labels(table: Table, names: list[str]) -> None:
    for column, is_test, label in (name.partition(IS_LABEL) for name in names):
        if is_test and label not in (levels := table.coded(column).levels):
            raise InputError(f"model: no row of '{column}' is '{label:.60}'. {suggestion(label, levels)}")


def selection(table: Table, name: str) -> Selection | None:
    """What an observed name such as `DV[cp]`, or just `cp`, means if it is no column."""
    column, labels = split_name(name)
    if has_column(table, name):
        return None
    picker = next((each for each in _QUANTITY_COLUMNS if has_column(table, each)), None)
    if picker and len(labels) == 1:
        return Selection(column, picker, labels[0].strip("'\""))
    if picker and has_column(table, "DV") and name in table.coded(picker).levels:
        return Selection("DV", picker, name)
    return None


def is_observed_in(table: Table, name: str) -> bool:
    picked = selection(table, name)
    return has_column(table, picked.column if picked else name)


def observing_rows(table: Table, system: System, name: str) -> Flags:
    rows = is_observation(table, system)
    if picked := selection(table, name):
        rows &= table.labels(picked.picker) == picked.label
    return rows


def observed_values(table: Table, system: System, name: str) -> Floats:
    """NaN in the rows that do not observe it."""
    picked = selection(table, name)
    return np.where(observing_rows(table, system, name), table.numbers(picked.column if picked else name), np.nan)


def check_quantities(table: Table, system: System) -> None:
    """Refuse to take several quantities for one, and name any that the model leaves out."""
    picker = next((each for each in _QUANTITY_COLUMNS if has_column(table, each)), None)
    picks = [selection(table, each.column) for each in system.observations]
    if picker is None or not (system.doses or any(picks)):
        return
    labels = table.labels(picker)
    for observation, picked in zip(system.observations, picks, strict=True):
        column = picked.column if picked else observation.column
        is_seen = is_observation(table, system) & ~np.isnan(table.numbers(column))
        present = sorted({label for label in labels[is_seen] if label is not None})
        read = system.graph.names(observation.arguments.values(), "column")
        if picked and picked.label not in present:
            raise InputError(
                f"model.observe.{observation.column}: no observed row has '{picked.label:.60}' in {picker}. "
                f"{suggestion(picked.label, present)}"
            )
        if picked and (left := [label for label in present if (column, picker, label) not in picks]):
            table.note(
                f"The rows whose {picker} is {' or '.join(left[:5])} are not under model.observe, so not fitted."
            )
        is_told_apart = picked or folded(picker) in [folded(name.partition(IS_LABEL)[0]) for name in read]
        if len(present) > 1 and not is_told_apart:
            keys = " and ".join(f"{column}[{label}]" for label in present[:3])
            raise InputError(
                f"model.observe.{column}: by {picker}, the column holds {len(present)} quantities. "
                f"Give each that you model its own line, as {keys}."
            )
