"""A column that puts repeated measures in order, for a model that was not told of one."""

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


def possible_times(table: Table, rows: Ints, besides: set[str]) -> list[RowTimes]:
    """The columns whose names promise a time, and which give one for each of these rows."""
    taken = {folded(name) for name in besides}
    names = [name for name in table.columns if folded(name) not in taken and _promises_time(name)]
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
