"""What every series model needs from a table: its rows oldest first, and how far apart they are."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.files.calendars import Calendar, Grid, as_dates, open_weekdays
from bpm_cli.files.table import Table, counted
from bpm_cli.files.time_columns import evident_time, runs_backwards, separator
from bpm_cli.files.times import AmbiguousDates, read_times

_ROWS_AS_STEPS = "Setting time to false takes one step a row."
_MOST_HOLIDAYS = 0.1  # Of all weekdays. No market closes as often.


def check_time_key(value: Any) -> Any:
    names = value if isinstance(value, list | tuple) else [value]
    if value is None or value is False or (names and all(type(name) in (str, int) for name in names)):
        return value
    raise ValueError(f"must be a column's name, a list such as [year, month], or false, not {value!r:.60}")


TimeKey = Annotated[str | list[str] | Literal[False] | None, BeforeValidator(check_time_key)]
"""A config's `time`: a column, the columns of its parts, false for one step a row, or None to look for one."""


@dataclass(frozen=True)
class Timeline:
    table: Table
    """The rows oldest first."""
    column: str | list[str] | Literal[False]
    """The `time` that reads the table in this way again."""
    times: Floats
    """Days since 1970-01-01 if `dated`. With no column, the rows' numbers from 1."""
    dated: bool
    order: Ints
    """Where each row stood in the table that was given."""

    @property
    def name(self) -> str:
        return " and ".join(f"'{name}'" for name in time_columns(self.column))

    @property
    def chosen(self) -> dict[str, Any]:
        """For the config that a run records."""
        return {"time": self.column} if self.table.conventions.reads_calendars else {}

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar.of(self.times, self.dated, closures=self.table.conventions.reads_calendars)

    @cached_property
    def steps(self) -> Ints:
        """Each row's step from 0, for a model in discrete time. Steps that have no row are skipped."""
        if self.column is False or not self.table.conventions.reads_calendars:
            return np.arange(len(self.table))
        table, spell = self.table, self.calendar.spell
        found, lengths = self.calendar.steps(), np.diff(self.calendar.ticks)
        if found is None:
            shortest, longest = (int(row) + 1 for row in (lengths.argmin(), lengths.argmax()))
            raise InputError(
                f"The times in {self.name} do not fall on equal steps: {table.where(shortest)} comes "
                f"{spell(lengths.min())} after the row before it, and {table.places(np.array([longest]))} "
                f"{spell(lengths.max())}. Correct a mistyped time, or round the times. {_ROWS_AS_STEPS}"
            )
        steps, length = found
        if absent := int(steps[-1]) + 1 - len(steps):
            row = int(np.diff(steps).argmax()) + 1
            table.note(
                f"By {self.name}, a step is {spell(length)}, and {absent:,} of the {steps[-1] + 1:,} "
                f"steps have no row. They count as unobserved. The longest gap, of "
                f"{counted(int(steps[row] - steps[row - 1]) - 1, 'step')}, ends at {table.where(row)}. {_ROWS_AS_STEPS}"
            )
        return steps

    def grid(self) -> Grid:
        """The steps and their times, without the table. Times too irregular for steps take one a row."""
        regular = self.calendar.steps() is not None
        name = self.column if isinstance(self.column, str) else "date" if self.column else "step"
        return Grid(name, self.times, self.dated, self.calendar, self.steps if regular else np.arange(len(self.times)))


def timeline(
    table: Table,
    time: TimeKey,
    *,
    besides: Collection[str] = (),
    groups: Ints | None = None,
    discrete: bool = False,
    ties: bool = False,
) -> Timeline:
    """The table in order of `time`, within each of any `groups`.

    If `time` is None, a column that is plainly the time is used, but none of `besides`, and for a `discrete`
    model none that is too irregular to count in steps. With `ties`, rows may share a time and keep their order.
    """
    if time is None and table.conventions.reads_calendars and (names := evident_time(table, besides)):
        try:
            line = _ordered(table, names[0] if len(names) == 1 else names, groups, ties)
        except AmbiguousDates as error:
            table.note(f"{error} Until then each row is one step.")
        except InputError as error:
            raise InputError(f"{error} {_ROWS_AS_STEPS}") from None
        else:
            if not discrete or line.calendar.steps() is not None or (np.diff(line.order) < 0).any():
                return line
            table.note(f"The times in {line.name} do not fall on equal steps, so each row is taken as one step.")
    elif time:
        return _ordered(table, time, groups, ties)
    order = np.arange(len(table))
    ordered, order = (table.take(order[::-1]), order[::-1]) if runs_backwards(table) else (table, order)
    return Timeline(ordered, False, np.arange(1.0, len(table) + 1), False, order)


def time_columns(time: TimeKey) -> list[str]:
    return [time] if isinstance(time, str) else list(time or [])


def _ordered(table: Table, time: str | list[str], groups: Ints | None, may_tie: bool) -> Timeline:
    times = read_times(table, time_columns(time), periods=table.conventions.reads_calendars)
    order = np.argsort(times.values, kind="stable") if groups is None else np.lexsort([times.values, groups])
    line = Timeline(table.take(order), time, times.values[order], times.dated, order)
    together = np.full(len(order) - 1, True) if groups is None else np.diff(groups[order]) == 0
    if not may_tie and len(ties := np.flatnonzero(together & (np.diff(line.times) == 0))):
        first, second = order[ties[0]], order[ties[0] + 1]
        spelt = " ".join(table.coded(name).at(second) for name in time_columns(time))
        apart = separator(table, time_columns(time)) if groups is None else None
        raise InputError(
            f"{table.where(second)}: the time {spelt} in {line.name} repeats that of "
            f"{table.places(np.array([first]))}. A series has one row for each time. "
            + (f"If '{apart}' tells several series apart, fit each alone." if apart else "Remove or merge one.")
        )
    if times.note:
        table.note(times.note)
    if (backwards := np.diff(order)[together] < 0).any():
        listed = "newest first" if backwards.all() else "out of order"
        table.note(f"{table.source} is listed {listed} by {line.name}, and was put oldest first.")
    if groups is None and line.calendar.tick == "trading day":
        _note_holidays(line)
    return line


def _note_holidays(line: Timeline) -> None:
    dates = np.unique(as_dates(line.times))
    weekdays = np.busday_count(dates[0], dates[-1], weekmask=open_weekdays(line.times).tolist())
    if len(dates) == len(line.times) and (closed := weekdays - line.calendar.ticks[-1]) > _MOST_HOLIDAYS * weekdays:
        line.table.note(
            f"The dates in {line.name} keep a weekend, so they are trading days, and the {closed:,.0f} other days "
            "without a row are holidays, which take no time. If those are gaps, give each a row with an empty value."
        )
