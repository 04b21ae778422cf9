"""The times in a table's columns: dates, periods such as 202401, a year beside a month, or plain numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.files.calendars import Calendar
from bpm_cli.files.cells import Cells, Text, is_missing
from bpm_cli.files.dates import clock_time, date_readings, is_date, month_number, numbered_periods, period_days
from bpm_cli.files.numerals import is_number
from bpm_cli.files.table import Table

_ROLES = {
    "date": "date dates datum fecha datetime timestamp yearmonth yyyymm yyyymmdd ym",
    "year": "year yr jahr año ano annee année anno jaar",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month mon monat mes mois mese maand",
    "week": "week wk epiweek isoweek yearweek woche kw semana semaine settimana",
    "day": "day tag dia día jour giorno",
    "hour": "hour hr stunde hora heure",
    "time": "time t step timestep tick period zeit tiempo temps tempo",
}
_FILLERS = {"no", "nr", "num", "number", "id", "index", "of", "obs", "observation", "epi", "iso", "calendar", "s", "h"}
PARTS = {"quarter": 4, "month": 12, "week": 53, "day": 366, "hour": 24}
"""The parts of a longer period, and the most of each that it holds."""
_SPREADSHEET_DAY_OF_1970 = 25569


class AmbiguousDates(InputError):
    """Day and month could stand either way round."""


@dataclass(frozen=True)
class Times:
    values: Floats
    dated: bool
    """Whether the values are days since 1970-01-01."""
    note: str = ""
    """What was assumed in reading them."""


def role(name: str) -> str | None:
    """What kind of time a column's name promises: `week` for `Week no.`, and none for `cases_per_week`."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    roles = [next((role for role, names in _ROLES.items() if word in names.split()), word) for word in words]
    roles = [each for each in roles if each not in _FILLERS]
    if not roles or not set(roles) <= set(_ROLES):
        return None
    return roles[0] if len(roles) == 1 or "of" in words else "week" if "week" in roles else "date"


def read_times(table: Table, names: Sequence[str], periods: bool = True) -> Times:
    """The time of each row, from one column or from its parts, largest first. `periods` reads 202401 as a month."""
    columns = table.cells(names)
    for name, cells in zip(names, columns, strict=True):
        if (missing := is_missing(cells)).any():
            raise InputError(
                f"{table.where(int(missing.argmax()))}: the time in column '{name}' is missing. "
                "Fill it in or remove the row."
            )
    times = _one_column(table, names[0], columns[0], periods)
    for name, cells in zip(names[1:], columns[1:], strict=True):
        times = Times(_with_part(table, times, name, cells), True, times.note)
    return times


def _one_column(table: Table, name: str, cells: Cells, periods: bool) -> Times:
    if (text := date_text(table, name, cells)) is not None:
        return _dates(table, name, text)
    values = table.as_numbers(name, cells)
    if periods and (found := numbered_periods(values, weekly=role(name) == "week")):
        days, part = found
        return Times(
            days, True, f"The numbers in '{name}', such as {values[0]:.10g}, were read as a year and a {part}."
        )
    # Spreadsheets save a date that has lost its format as days since 1899-12-30.
    if role(name) == "date" and 10_000 < values.min() <= values.max() < 80_000:
        note = f"The numbers in '{name}' were read as a spreadsheet's dates, which count days."
        return Times(values - _SPREADSHEET_DAY_OF_1970, True, note)
    return Times(values, False)


def _with_part(table: Table, whole: Times, name: str, cells: Cells) -> Floats:
    """The days of a year and its quarter, month, week or day, or of a date and its day or its time of day."""
    part = role(name) or ""
    if part not in (("day", "hour", "time") if whole.dated else ("quarter", "month", "week", "day")):
        raise InputError(
            f"time: '{name}' cannot follow the column before it. List a year and then its quarter, month, week "
            "or day, or a date and then its hour or time, under those names."
        )
    if isinstance(cells, Text):
        read = clock_time if part in ("hour", "time") else month_number
        numbers = cells.spread([read(level) for level in cells.levels])
    else:
        numbers = cells
    wrong = ~((numbers >= 0) & (numbers <= PARTS.get(part, 24)))
    if not whole.dated:
        wrong |= (whole.values != np.round(whole.values)) | (np.abs(whole.values) > 9999)
    if wrong.any():
        raise InputError(f"{table.where(int(wrong.argmax()))}: column '{name}' names no {part} there. Correct it.")
    if whole.dated:
        return whole.values + (numbers - 1 if part == "day" else numbers / 24)
    return period_days(whole.values, numbers, part)


def _dates(table: Table, name: str, text: Text) -> Times:
    readings = [text.spread(days) for days in date_readings(text.levels, table.options.date_format)]
    if (unread := np.isnan(readings[0])).any():
        row = int(unread.argmax())
        raise InputError(
            f"{table.where(row)}: '{text.at(row)[:60]}' in column '{name}' cannot be read as a date. "
            "Correct it, or set data.date_format to the pattern of the dates, such as '%d/%m/%Y'."
        )
    if len(readings) == 1:
        return Times(readings[0], True)
    readings.sort(key=_step_count)
    row = int(np.argmax(readings[0] != readings[1]))
    first, second = (np.datetime64(int(days[row]), "D") for days in readings[:2])
    # Read the wrong way round, the firsts of the months are twelve days of each January.
    if 2 * _step_count(readings[0]) < _step_count(readings[1]):
        reason = f"which spaces the rows evenly, and not as {second}. data.date_format changes that."
        return Times(readings[0], True, f"'{text.at(row)}' in column '{name}' was read as {first}, {reason}")
    mark = next((sign for sign in "/.-" if sign in text.at(row)), " ")
    year = "%Y" if str(first)[:4] in text.at(row) else "%y"
    raise AmbiguousDates(
        f"{table.where(row)}: '{text.at(row)}' in column '{name}' could be {first} or {second}. Set "
        f"data.date_format, for example to '%d{mark}%m{mark}{year}' or '%m{mark}%d{mark}{year}'."
    )


def _step_count(days: Floats) -> float:
    steps = Calendar.of(np.unique(days), dated=True).steps()
    return np.inf if steps is None else float(steps[0][-1])


def date_text(table: Table, name: str, cells: Cells) -> Text | None:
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
