"""A column that puts repeated measures in order, for a model that was not told of one."""

from collections.abc import Collection
from typing import NamedTuple

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.files.table import Table, folded
from bpm_cli.files.times import read_times, role

_OCCASIONS = ("visit", "wave", "occasion", "session", "trial", "order", "sequence", "minute", "second")
"""Names for an order of measurement that are not a calendar's."""
_MOST_COLUMNS = 4
"""Each one that is tried has to be read."""


class RowTimes(NamedTuple):
    column: str
    values: Floats
    dated: bool


def possible_times(table: Table, rows: Ints, besides: Collection[str], dates: Collection[str]) -> list[RowTimes]:
    """The `dates` and the columns whose names promise a time, if they give one for each of these rows."""
    taken = {folded(name) for name in besides}
    promising = dict.fromkeys([*filter(_promises_time, table.columns), *dates])
    names = [name for name in promising if folded(name) not in taken]
    found = []
    for name in names[:_MOST_COLUMNS]:
        try:
            times = read_times(table.take(rows), [name], periods=False)
        except InputError:  # The model does not need the column, so its faults are no reason to stop.
            continue
        found.append(RowTimes(name, times.values, times.dated))
    return found


def _promises_time(name: str) -> bool:
    singular = name.removesuffix("s")
    return bool(role(name) or role(singular)) or folded(singular) in _OCCASIONS
