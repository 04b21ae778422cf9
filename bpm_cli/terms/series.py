"""Which series each row is in, and when: the arguments `time` and `gr` of `ar()` and `unstr()`.

The times of `ar()` are whole numbers, and a gap between two counts as that many steps. Those of `unstr()` are the
labels of visits. A series has each time once.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple, NoReturn

import numpy as np

from bpm_cli.arrays import Ints
from bpm_cli.errors import InputError
from bpm_cli.files.cells import Text, number_label
from bpm_cli.files.table import Table
from bpm_cli.formulas.factors import in_level_order
from bpm_cli.formulas.formula import split_outside
from bpm_cli.formulas.groups import Grouping, GroupKey
from bpm_cli.formulas.new_rows import as_fitted, grouping_of, has_column
from bpm_cli.terms.base import TermCall

_LATEST = 2.0**53
"""Past this a double cannot tell one step from the next."""


@dataclass(frozen=True)
class SeriesCall:
    function: str
    time: str | None
    """A column. Without one, the rows of a series are its steps, in the table's order."""
    group: tuple[str, ...]
    """The columns whose combinations are the series. Without any, all rows are one series."""

    @classmethod
    def of(cls, call: TermCall) -> "SeriesCall":
        function = call.function

        def refuse(problem: str) -> NoReturn:
            raise InputError(f"model.formula: {function}() {problem}. Write {function}(time = t, gr = g).")

        options = dict(call.options)
        unnamed = [name for name in ("time", "gr") if name not in options]
        if len(call.arguments) > len(unnamed):
            refuse("has too many arguments")
        options |= dict(zip(unnamed, call.arguments, strict=False))
        if function == "ar":
            options.pop("cov", None)  # It chooses between brms's two ways to compute.
            if options.pop("p", "1") not in ("1", "1L"):
                refuse("supports only the order p = 1")
        if unknown := sorted(options.keys() - {"time", "gr"}):
            refuse(f"has no argument `{unknown[0]}`")
        given = {name: text for name, text in options.items() if text != "NA"}
        if function == "unstr" and len(given) < 2:
            refuse("needs a column of visits and a column of groups")
        if any("(" in text and "`" not in text for text in given.values()):
            refuse("takes the names of columns, so compute any other as a column of the file")
        group = [name.strip("`") for name in split_outside(given["gr"], ":")] if "gr" in given else []
        return cls(function, given.get("time"), tuple(group))

    @property
    def has_visits(self) -> bool:
        return self.function == "unstr"

    @property
    def group_name(self) -> str:
        return ":".join(self.group)

    @property
    def reads(self) -> dict[str, Literal["numbers", "labels"]]:
        reads: dict[str, Literal["numbers", "labels"]] = dict.fromkeys(self.group, "labels")
        if self.time in reads:
            raise InputError(f"model.formula: {self.function}() has {self.time} as both time and gr. Check both.")
        if self.time is not None:
            reads[self.time] = "labels" if self.has_visits else "numbers"
        return reads


class Places(NamedTuple):
    """Of some rows."""

    series: Ints
    """Each row's index among the fitted series. A later one is new."""
    times: Ints
    """Its step, or the index of its visit."""


@dataclass(frozen=True, eq=False)
class Series:
    """Those of the fitted rows."""

    call: SeriesCall
    keys: list[GroupKey]
    visits: list[str]
    places: Places

    @classmethod
    def read(cls, call: SeriesCall, table: Table, rows: Ints) -> "Series":
        """`rows` are places in the table that have a time and a group."""
        if call.group:
            grouping = Grouping.of([table.coded(name)[rows] for name in call.group])
        else:
            grouping = Grouping(np.zeros(len(rows), np.int64), [()])
        visits: list[str] = []
        if call.time is None:
            times = _row_steps(call, table)[rows]
        elif call.has_visits:
            text = in_level_order(table.coded(call.time)[rows])
            times, visits = text.codes, text.levels
        else:
            times = _whole_steps(call.time, table, rows, table.numbers(call.time)[rows])
        series = cls(call, grouping.keys, visits, Places(grouping.codes, times))
        series._check_distinct(table, rows)
        return series

    @property
    def labels(self) -> list[str]:
        return Grouping(self.places.series, self.keys).labels

    def locate(self, table: Table, rows: Ints, is_own: bool = False) -> Places:
        """For these rows of any table, which `is_own` if it is the fit's.

        A row that lacks its group or its time is a new series of its own.
        """
        call, whole, table = self.call, table, table.take(rows)
        alone = len(self.keys) + len(rows) + np.arange(len(rows))
        if not (is_own or (call.time is not None and has_column(table, call.time))):
            lack = f"{table.source} has no column '{call.time}'" if call.time else f"{call.function}() names no time"
            table.note(f"{lack}, so every row is taken to be of a new series.")
            return Places(alone, np.zeros(len(rows), np.int64))
        if call.time is None:
            times = _row_steps(call, whole)[rows]
            is_placed = np.ones(len(rows), bool)
        elif call.has_visits:
            times = as_fitted(table, call.time, Text(np.empty(0, np.int64), self.visits)).codes
            is_placed = times >= 0
        else:
            numbers = table.numbers(call.time)
            times = _whole_steps(call.time, table, np.arange(len(rows)), np.nan_to_num(numbers))
            is_placed = ~np.isnan(numbers)
        series = np.zeros(len(rows), np.int64)
        if call.group:
            grouping = grouping_of(table, call.group, self.keys).after(self.keys)
            series = grouping.codes
            is_placed &= np.array([bool(key) for key in grouping.keys])[series]
        return Places(np.where(is_placed, series, alone), np.where(is_placed, times, 0))

    def _check_distinct(self, table: Table, rows: Ints) -> None:
        call, (series, times) = self.call, self.places
        order = np.lexsort([rows, times, series])
        repeats = np.flatnonzero((np.diff(series[order]) == 0) & (np.diff(times[order]) == 0))
        if not len(repeats):
            return
        first, second = order[repeats[0] : repeats[0] + 2]
        time = self.visits[times[first]][:60] if call.has_visits else times[first]
        if call.group:
            owner = f"{call.group_name} {self.labels[series[first]][:60]}"
            fix = f"Remove or correct one, or if they are separate series write gr = {call.group_name}:another_column."
        else:
            owner = "the series"
            fix = "If the rows are several series, name their column with gr = ."
        raise InputError(
            f"{table.where(int(rows[second]))}: {owner} has {call.time} {time} twice "
            f"({table.places(rows[[first, second]])}), and {call.function}() takes one row for each. {fix}"
        )


def _whole_steps(name: str, table: Table, rows: Ints, numbers: np.ndarray) -> Ints:
    if (wrong := (numbers != np.round(numbers)) | (np.abs(numbers) > _LATEST)).any():
        row = int(wrong.argmax())
        raise InputError(
            f"{table.where(int(rows[row]))}: '{name}' is {number_label(numbers[row])}, but the time of ar() counts "
            "whole steps. Number the steps in a column of their own, and leave gaps for those that are missing."
        )
    return numbers.astype(np.int64)


def _row_steps(call: SeriesCall, table: Table) -> Ints:
    """How many rows of its series come before each of the table's. A row that the fit drops leaves a gap."""
    series = np.zeros(len(table), np.int64)
    if call.group:
        series = Grouping.of([table.coded(name) for name in call.group]).codes
    order = np.argsort(series, kind="stable")
    steps = np.empty(len(table), np.int64)
    steps[order] = np.arange(len(table)) - np.searchsorted(series[order], series[order])
    return steps
