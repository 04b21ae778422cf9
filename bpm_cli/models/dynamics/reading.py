"""From a table to the series of a compartment model, with every cell checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.files.series import TimeKey, Timeline, timeline
from bpm_cli.files.table import Table, counted
from bpm_cli.files.times import read_times
from bpm_cli.models.dynamics import records
from bpm_cli.models.dynamics.dosing import expanded
from bpm_cli.models.dynamics.observations import DISTRIBUTIONS
from bpm_cli.models.dynamics.series import SteppedSeries
from bpm_cli.models.dynamics.spans import time_notes
from bpm_cli.models.dynamics.starts import Start, is_date
from bpm_cli.models.dynamics.system import IS_LABEL, Observation, System, bolus_column, infusion_column

_STEPS_IN_A_GAP = 10
"""The fewest that the default step makes."""
_NO_STEP = 1e300
"""For a model that takes each gap between rows whole."""
_MOST_STEPS = 2_000_000
"""One estimate would take seconds, so more than this is a mistake in the times."""


@dataclass(frozen=True, eq=False)
class Data:
    """A series, and how its rows are called in the file."""

    series: SteppedSeries
    source: str
    places: list[str]
    time: TimeKey
    origin: float | None
    """If the times are dates, the day since 1970-01-01 on which t is 0."""
    group: str | None
    group_names: list[str]
    time_notes: list[str]
    """Where the times may not mean what the user intends, which would explain a refusal."""
    file_rows: Ints
    """For each row of the series, its place in the table, or -1 if a dosing record implies it."""
    start: Start

    @property
    def row_labels(self) -> dict[str, Any]:
        return self.labels(self.series.groups, self.series.times)

    def labels(self, groups: Ints, times: Floats) -> dict[str, Any]:
        """The columns that say which group and time a row of the outputs is for. The time is the last."""
        shown: Any = times.astype(np.int64) if (times % 1 == 0).all() else times
        if self.origin is not None:
            shown = np.round((times + self.origin) * 86400).astype(np.int64).astype("datetime64[s]")
        named = {self.group: np.array(self.group_names, object)[groups]} if self.group else {}
        return named | {self.time if isinstance(self.time, str) else "time": shown}


def read_data(table: Table, system: System, time: TimeKey, group: str | None, start: Start, step: float | None) -> Data:
    codes, names = read_groups(table, group)
    observed = [observation.column for observation in system.observations]
    if system.doses:
        records.refuse_unsupported(table)
    records.check_quantities(table, system)
    records.refuse_unknown_labels(table, input_names(system))
    ties = system.doses is not None or records.has_column(table, "DVID")
    line = timeline(
        table, time, besides=[*observed, *filter(None, [group])], groups=codes if group else None, ties=ties
    )
    if line.column is False and (group or system.doses):
        raise InputError(
            f"model.time is required with model.{'group' if group else 'doses'}. Name the column of times."
        )
    table, times = line.table, line.times
    edges = np.append(0, np.cumsum(np.bincount(codes)))
    gaps = np.delete(np.diff(times), edges[1:-1] - 1)
    gap = float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0
    starts = read_starts(line, start, 0.0 if system.doses else gap)[edges[:-1]]
    if len(early := edges[:-1][times[edges[:-1]] < starts]):
        raise InputError(
            f"{table.where(early[0])}: this row comes before model.start, when the initial values hold. "
            "Make the start earlier, or leave such rows out with data.rows."
        )
    origin = float(starts.min()) if line.dated else None
    columns = read_inputs(table, system) | records.read_doses(table, system)
    records.check_destination(table, system, columns)
    columns |= {observation.column: _observed(table, system, observation) for observation in system.observations}
    step = step if step and system.takes_steps else default_step(system, gap)
    series = SteppedSeries(
        times - (origin or 0), columns, edges, starts - (origin or 0), step, tuple(system.interpolated)
    )
    places = [table.where(row) for row in range(len(table))]
    notes = time_notes(system, series, places, line)
    for note in notes:
        table.note(note)
    series, own_rows = expanded(system, series)
    file_rows = np.full(len(series), -1)
    file_rows[own_rows] = line.order
    places = [places[row] for row in np.maximum(np.searchsorted(own_rows, np.arange(len(series)), "right") - 1, 0)]
    data = Data(
        checked_length(series), table.source, places, line.column, origin, group, names, notes, file_rows, start
    )
    if start is None and not system.doses:
        first = pd.Series([*data.labels(codes[:1] * 0, series.starts[:1]).values()][-1]).astype(str)[0]
        when = (
            "one usual gap before each series' first row"
            if group
            else f"at {first}, one usual gap before the first row"
        )
        table.note(f"The initial values hold {when}. Set model.start to change that.")
    return data


def default_step(system: System, usual_gap: float) -> float:
    """A state's `next` is its value one usual gap later."""
    if not system.takes_steps:
        return _NO_STEP
    return usual_gap if any(state.next for state in system.reals) else usual_gap / _STEPS_IN_A_GAP


def checked_length(series: SteppedSeries) -> SteppedSeries:
    if (count := series.gaps.sum() / series.step) > _MOST_STEPS:
        raise InputError(
            f"From model.start to the last row there are {count:,.0f} steps of {series.step:g}, and the limit is "
            f"{_MOST_STEPS:,}. Check model.start and the times, or lengthen model.step."
        )
    return series


def read_groups(table: Table, group: str | None) -> tuple[Ints, list[str]]:
    """Each row's group, and their names."""
    if group is None:
        return np.zeros(len(table), np.int64), [""]
    text = table.coded(group)
    if len(blank := np.flatnonzero(text.codes < 0)):
        raise InputError(f"{table.where(blank[0])}: '{group}' is missing. Give every row its group.")
    used, codes = np.unique(text.codes, return_inverse=True)
    return codes, [text.levels[code] for code in used]


def input_names(system: System) -> list[str]:
    """The columns of the table that expressions read."""
    names = system.graph.names([*system.dynamics, *system.observed, *system.derived.values()], "column")
    dosed = system.doses.boluses if system.doses else {}
    return [name for name in names if name not in (*map(bolus_column, dosed), *map(infusion_column, dosed))]


def read_inputs(table: Table, system: System) -> dict[str, Floats]:
    """The columns that expressions read."""
    graph, columns = system.graph, {}
    moving = graph.names(system.dynamics, "column")
    for name in input_names(system):
        columns[name] = records.input_values(table, name)
        needed = np.full(len(table), name in moving)
        for observation in system.observations:
            is_present = records.is_observed_in(table, observation.column)
            if is_present and name in graph.names(observation.arguments.values(), "column"):
                needed |= ~np.isnan(records.observed_values(table, system, observation.column))
        if len(blank := np.flatnonzero(np.isnan(columns[name]) & needed)):
            column = name.partition(IS_LABEL)[0]
            raise InputError(
                f"{table.where(blank[0])}: '{column}' is missing, but the model's expressions need it there "
                f"({counted(len(blank), 'row')} in all). Fill it in: only observed columns may have gaps."
            )
    return columns


def read_starts(line: Timeline, start: Start, lead: float) -> Floats:
    """What each row would make its group's start, which by default is `lead` before it."""
    table, dated = line.table, line.dated
    if start is None:
        return line.times - lead
    if isinstance(start, str) and not is_date(start):
        times = read_times(table, [start], periods=dated)
        values, is_dated = times.values, times.dated
    else:
        days = pd.Timestamp(start).timestamp() / 86400 if isinstance(start, str) else start
        values, is_dated = np.full(len(table), days), isinstance(start, str)
    if is_dated != dated:
        kind = "dates, so it must be a date such as 2024-01-31" if dated else "numbers, so it must be a number"
        raise InputError(f"model.start: the times are {kind}. Left out, it is one usual gap before the first row.")
    return values


def _observed(table: Table, system: System, observation: Observation) -> Floats:
    name, values = observation.column, records.observed_values(table, system, observation.column)
    missing = np.isnan(values)
    if missing.all():
        raise InputError(f"{table.source} has no value in '{name}'. Remove it from model.observe.")
    wrong = np.flatnonzero(~missing & ((values < 0) | (values % 1 != 0)))
    if DISTRIBUTIONS[observation.distribution].counts and len(wrong):
        raise InputError(
            f"{table.where(wrong[0])}: '{name}' is {values[wrong[0]]:g}, but {observation.distribution} gives whole "
            "numbers from 0. Correct it, leave it empty, or observe the column with normal(mean, sd)."
        )
    if DISTRIBUTIONS[observation.distribution].positive and len(wrong := np.flatnonzero(values <= 0)):
        raise InputError(
            f"{table.where(wrong[0])}: '{name}' is {values[wrong[0]]:g}, but {observation.distribution} gives only "
            "positive values. Correct it, leave it empty, or observe the column with normal(mean, sd)."
        )
    missing &= records.is_observation(table, system)
    if missing.any() and not records.selection(table, name):
        places = table.places(np.flatnonzero(missing))
        table.note(f"'{name}' has {counted(int(missing.sum()), 'missing value')}, which count as unobserved: {places}.")
    return values
