"""What a time series needs from a table: its rows oldest first, and the column that holds its values."""

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.files.cells import Cells, Text, is_missing
from bpm_cli.files.dates import date_readings, is_date
from bpm_cli.files.numerals import is_number
from bpm_cli.files.table import Table, folded

_DATE_NAMES = {"date", "dates", "datum", "fecha", "observationdate", "datetime", "timestamp"}
_TIME_NAMES = _DATE_NAMES | {"time", "t", "year", "quarter", "month", "week", "day", "period"}
_SPREADSHEET_DAY_OF_1970 = 25569
_ROW_NAMES = {"rownames", "row", "index", "unnamed:0"}


def by_time(table: Table, name: str) -> tuple[Table, Floats]:
    """The table sorted by a column of dates or numbers, and that column."""
    cells = table.cells([name])[0]
    if (missing := is_missing(cells)).any():
        raise InputError(
            f"{table.where(int(missing.argmax()))}: the time in column '{name}' is missing. "
            "Fill it in or remove the row."
        )
    text = _date_text(table, name, cells)
    times = table.as_numbers(name, cells) if text is None else _dates(table, name, text)
    # Spreadsheets save a date that has lost its format as days since 1899-12-30.
    serial = text is None and folded(name) in _DATE_NAMES and 10_000 < times.min() <= times.max() < 80_000
    if serial:
        times = times - _SPREADSHEET_DAY_OF_1970
        table.note(f"The numbers in '{name}' were read as a spreadsheet's dates, which count days.")
    order = np.argsort(times, kind="stable")
    if len(ties := np.flatnonzero(np.diff(times[order]) == 0)):
        first, second = order[ties[0]], order[ties[0] + 1]
        raise InputError(
            f"{table.where(second)}: the time in column '{name}' repeats that of "
            f"{table.places(np.array([first]))}. A series has one row for each time."
        )
    if (np.diff(order) < 0).any():
        listed = "newest first" if (np.diff(order) < 0).all() else "out of order"
        table.note(f"{table.source} is listed {listed} by '{name}', and was put oldest first.")
    ordered = table.take(order)
    ordered.dated = text is not None or bool(serial)
    return ordered, times[order]


def _dates(table: Table, name: str, text: Text) -> Floats:
    readings = [text.spread(days) for days in date_readings(text.levels, table.options.date_format)]
    if len(readings) > 1:
        row = int(np.argmax(readings[0] != readings[1]))
        first, second = (np.datetime64(int(days[row]), "D") for days in readings[:2])
        mark = next((sign for sign in "/.-" if sign in text.at(row)), " ")
        year = "%Y" if str(first)[:4] in text.at(row) else "%y"
        raise InputError(
            f"{table.where(row)}: '{text.at(row)}' in column '{name}' could be {first} or {second}. Set "
            f"data.date_format, for example to '%d{mark}%m{mark}{year}' or '%m{mark}%d{mark}{year}'."
        )
    if (unread := np.isnan(readings[0])).any():
        row = int(unread.argmax())
        raise InputError(
            f"{table.where(row)}: '{text.at(row)[:60]}' in column '{name}' cannot be read as a date. "
            "Correct it, or set data.date_format to the pattern of the dates, such as '%d/%m/%Y'."
        )
    return readings[0]


def _date_text(table: Table, name: str, cells: Cells) -> Text | None:
    """A time column's spellings, unless it holds plain numbers. 19540701 is a date, not a number."""
    if isinstance(cells, Text):
        sample = cells.levels[:: len(cells.levels) // 50 + 1]
        if not sample or sum(map(is_number, sample)) <= len(sample) / 2:
            return cells
    elif table.options.date_format is None and not 10**7 < np.fmin.reduce(cells) < 3 * 10**7:
        return None
    text = table.coded(name)
    if table.options.date_format is not None:
        return text
    compact = all(len(level) == 8 and level[:2] in ("17", "18", "19", "20") for level in text.levels)
    return text if compact and all(map(is_date, text.levels)) else None


def evident_dates(table: Table, name: str, cells: Cells) -> list[Floats]:
    """The ways to read every filled cell of a column as a date. Most columns have none."""
    stated = table.options.date_format
    text = _date_text(table, name, cells) if table.columns.count(name) == 1 else None
    if text is None or not text.levels or np.isnan(date_readings(text.levels[:1], stated)[0][0]):
        return []
    return [text.spread(days) for days in date_readings(text.levels, stated) if not np.isnan(days).any()]


def _glimpse(table: Table) -> dict[str, Cells]:
    """Every column that has a name of its own."""
    names = [name for name in table.columns if table.columns.count(name) == 1]
    return dict(zip(names, table.cells(names), strict=True))


def _mostly_dates(table: Table, name: str, cells: Cells) -> bool:
    text = _date_text(table, name, cells)
    if text is None or not text.levels:
        return False
    sample = text.levels[:: len(text.levels) // 20 + 1]
    return bool(np.isnan(date_readings(sample, table.options.date_format)[0]).mean() < 0.5)


def by_evident_dates(table: Table) -> Table:
    """With no time column named: the table reversed if its dates plainly run backwards, else as it is."""
    columns = _glimpse(table)
    dated = [name for name, cells in columns.items() if _mostly_dates(table, name, cells)]
    directions = {name: _direction(_loose_dates(table, name, columns[name])) for name in dated}
    if not dated:  # years, or a spreadsheet's day numbers
        for name in (name for name in columns if folded(name) in _DATE_NAMES | {"year"}):
            cells = columns[name]
            if not isinstance(cells, Text) or all(map(is_number, cells.levels)):
                directions[name] = _direction([table.as_numbers(name, cells)])
    if not directions or 1 in directions.values():
        return table
    name = min(directions, key=directions.__getitem__)
    if directions[name] == 0:
        table.note(f"The rows of {table.source} are not in order of '{name}'. They are used as they stand.")
        return table
    table.note(f"{table.source} is listed newest first by '{name}', and was put oldest first.")
    return table.take(np.arange(len(table))[::-1])


def _loose_dates(table: Table, name: str, cells: Cells) -> list[Floats]:
    text = cells if isinstance(cells, Text) else table.coded(name)
    return [text.spread(days) for days in date_readings(text.levels, table.options.date_format)]


def _direction(readings: list[Floats]) -> int:
    """1 if the times never fall under some reading, else -1 if they never rise under one, else 0."""
    steps = [np.diff(times[~np.isnan(times)]) for times in readings]
    return 1 if any((step >= 0).all() for step in steps) else -any((step <= 0).all() for step in steps)


def only_numeric_column(table: Table) -> str:
    candidates = [
        name
        for name, cells in _glimpse(table).items()
        if not (table.is_factor(cells) or is_missing(cells).all() or _mostly_dates(table, name, cells))
    ]
    if len(candidates) > 1:
        candidates = [name for name in candidates if not _counts_rows(table, name)] or candidates
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        raise InputError(f"{table.source} has no column of numbers among: {', '.join(table.columns[:20])}.")
    raise InputError(
        f"{table.source} has several columns of numbers: {', '.join(candidates[:20])}. "
        "Set model.column to the one that holds the series."
    )


def _counts_rows(table: Table, name: str) -> bool:
    if folded(name) in _TIME_NAMES | _ROW_NAMES:
        return True
    try:
        steps = np.diff(table.numbers(name))
    except InputError:
        return False
    return bool((steps == 1).all() or (steps == -1).all())
