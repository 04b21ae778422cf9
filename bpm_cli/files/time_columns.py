"""Which of a table's columns plainly hold the time, and which one holds a series' values."""

from collections.abc import Collection

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.files.cells import Cells, Text, is_missing
from bpm_cli.files.dates import date_readings, numbered_periods
from bpm_cli.files.numerals import is_number
from bpm_cli.files.table import Table, folded
from bpm_cli.files.times import PARTS, date_text, read_times, role

_ROW_NAMES = {"rownames", "row", "index", "unnamed:0"}
_MOST_MISSING = 0.1  # A column of dates with more gaps than this marks events, not rows.
_LEAST_DISTINCT = 0.9  # A column with fewer distinct values than this is not a time with a few slips.
_PARTS_OF_A_YEAR = ["quarter"], ["month"], ["week"], ["day"], ["month", "day"], ["month", "day", "hour"]


def evident_time(table: Table, besides: Collection[str] = ()) -> list[str]:
    """The column that is plainly the time, or its parts; `besides` holds the series itself. It may have faults."""
    taken = {folded(name) for name in besides}
    columns = {
        name: cells
        for name, cells in _glimpse(table).items()
        if folded(name) not in taken and is_missing(cells).mean() <= _MOST_MISSING
    }
    named = {role(name): name for name in reversed(columns)}
    dated = [name for name, cells in columns.items() if _mostly_dates(table, name, cells)]
    numeric = {name: cells for name, cells in columns.items() if name not in dated and not table.is_factor(cells)}
    dated += [name for name in numeric if _holds_periods(table, name, numeric[name])]
    dated = [name for name in dated if _distinct_share(columns, [name]) * len(table) > 1.5]
    choices = [[name] for name in dated or filter(role, numeric)]
    if dated:
        choices += [[dated[0], named[part]] for part in ("time", "hour") if named.get(part, dated[0]) not in dated]
    elif "year" in named:
        choices += [
            [named[part] for part in ["year", *parts]] for parts in _PARTS_OF_A_YEAR if set(parts) <= set(named)
        ]
    choices = [names for names in choices if dated or _counts_time(table, columns, names)]
    best = max(choices, key=lambda names: _distinct_share(columns, names), default=[])
    if dated or not best or _distinct_share(columns, best) >= _LEAST_DISTINCT or separator(table, best):
        return best
    if not _is_coarse_or_cyclic(table, best):
        table.note(
            f"'{best[-1]}' repeats too often to be the time, so the rows of {table.source} are used as they "
            "stand, one step each."
        )
    return []


def separator(table: Table, names: list[str]) -> str | None:
    """A column of a few labels that tells apart the rows of each time, as that of several series does."""
    columns = _glimpse(table)
    names = [table.resolve(name) for name in names]
    most = np.bincount(_codes(columns, names)).max()
    for name in columns:
        if name in names or role(name) or "season" in folded(name) or _codes(columns, [name]).max() >= most:
            continue
        if _distinct_share(columns, [*names, name]) == 1:
            return name
    return None


def _glimpse(table: Table) -> dict[str, Cells]:
    """Every column that has a name of its own."""
    names = [name for name in table.columns if table.columns.count(name) == 1]
    return dict(zip(names, table.cells(names), strict=True))


def _codes(columns: dict[str, Cells], names: list[str]) -> np.ndarray:
    """A number from 0 for each distinct combination of these columns."""
    codes: np.ndarray | int = 0
    for cells in (columns[name] for name in names):
        own = np.unique(cells.codes if isinstance(cells, Text) else cells, return_inverse=True)[1]
        codes = own if isinstance(codes, int) else np.unique(codes * len(own) + own, return_inverse=True)[1]
    return np.asarray(codes)


def _distinct_share(columns: dict[str, Cells], names: list[str]) -> float:
    codes = _codes(columns, names)
    return float(codes.max() + 1) / len(codes)


def _mostly_dates(table: Table, name: str, cells: Cells) -> bool:
    text = date_text(table, name, cells)
    if text is None or not text.levels:
        return False
    sample = text.levels[:: len(text.levels) // 20 + 1]
    return bool(np.isnan(date_readings(sample, table.options.date_format)[0]).mean() < 0.5)


def _numbers(table: Table, name: str, cells: Cells) -> Floats | None:
    """The filled cells of a column, unless one is a word."""
    try:
        values = table.as_numbers(name, cells)
    except InputError:
        return None
    return values[~np.isnan(values)]


def _holds_periods(table: Table, name: str, cells: Cells) -> bool:
    """Whether its numbers are such as 202401. Without a time's name, it takes a year's worth to show that."""
    values = _numbers(table, name, cells)
    if values is None or not (role(name) or len(values) > 12):
        return False
    found = numbered_periods(values, weekly=role(name) == "week")
    return found is not None and bool(role(name) or found[1] == "month")


def _counts_time(table: Table, columns: dict[str, Cells], names: list[str]) -> bool:
    """Whether numbers under a time's name run one way or fill a grid, which a temperature `T` does not."""
    values = _numbers(table, names[0], columns[names[0]])
    if values is None or len(names) > 1 or _direction([values]) or role(names[0]) != "time":
        return True
    lengths = np.diff(np.unique(values))
    return bool(np.median(lengths) < 1.01 * lengths.min())


def _is_coarse_or_cyclic(table: Table, names: list[str]) -> bool:
    """Whether a repeating time is in order all the same: the year of monthly rows, or the month without it."""
    try:
        values = read_times(table, names).values
    except InputError:
        return False
    moves, part = np.diff(values), role(names[0]) or ""
    wraps = (values[:-1] >= values.max() - 3) & (values[1:] == values.min())
    return bool((moves >= 0).all() or (part in PARTS and ((moves == 1) | wraps).all()))


def runs_backwards(table: Table) -> bool:
    """Whether the table's dates plainly do, for a series that takes one step a row."""
    columns = _glimpse(table)
    dated = [name for name, cells in columns.items() if _mostly_dates(table, name, cells)]
    directions = {name: _direction(_loose_dates(table, name, columns[name])) for name in dated}
    if not dated:  # years, or a spreadsheet's day numbers
        for name in (name for name in columns if role(name) in ("date", "year")):
            cells = columns[name]
            if not isinstance(cells, Text) or all(map(is_number, cells.levels)):
                directions[name] = _direction([table.as_numbers(name, cells)])
    if not directions or 1 in directions.values():
        return False
    name = min(directions, key=directions.__getitem__)
    if directions[name] == 0:
        table.note(f"The rows of {table.source} are not in order of '{name}'. They are used as they stand.")
        return False
    table.note(f"{table.source} is listed newest first by '{name}', and was put oldest first.")
    return True


def _loose_dates(table: Table, name: str, cells: Cells) -> list[Floats]:
    text = cells if isinstance(cells, Text) else table.coded(name)
    return [text.spread(days) for days in date_readings(text.levels, table.options.date_format)]


def _direction(readings: list[Floats]) -> int:
    """1 if the times never fall under some reading, else -1 if they never rise under one, else 0."""
    steps = [np.diff(times[~np.isnan(times)]) for times in readings]
    return 1 if any((step >= 0).all() for step in steps) else -any((step <= 0).all() for step in steps)


def only_numeric_column(table: Table) -> str:
    """The one column that can be a series' values, leaving aside times and row numbers."""
    columns = _glimpse(table)
    candidates = [
        name
        for name, cells in columns.items()
        if not (table.is_factor(cells) or is_missing(cells).all() or _mostly_dates(table, name, cells))
    ]
    if len(candidates) > 1:
        candidates = [name for name in candidates if not _counts_rows(table, name, columns[name])] or candidates
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        raise InputError(f"{table.source} has no column of numbers among: {', '.join(table.columns[:20])}.")
    raise InputError(
        f"{table.source} has several columns of numbers: {', '.join(candidates[:20])}. "
        "Set model.column to the one that holds the series."
    )


def _counts_rows(table: Table, name: str, cells: Cells) -> bool:
    if role(name) or folded(name) in _ROW_NAMES or _holds_periods(table, name, cells):
        return True
    values = _numbers(table, name, cells)
    return values is not None and bool((np.diff(values) == 1).all() or (np.diff(values) == -1).all())
