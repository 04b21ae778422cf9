"""Dates in their many spellings, as days since 1970-01-01.

A column is read under one pattern, the one that fits all of it. When two patterns fit and disagree, as
day-first and month-first do for 01/02/2024, both readings are returned and the caller must not choose.
"""

import math
import re
from datetime import UTC, datetime
from functools import lru_cache

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.files.cells import Text

_ISO = "ISO"
_PATTERNS = (
    _ISO,
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y"),
    *("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y", "%y %m %d"),
    *("%Y %m", "%m %Y", "%b %Y", "%Y %b", "%b %y"),
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH_NAME = r"jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
_MONTH_NAME += r"|oct(ober)?|nov(ember)?|dec(ember)?"
_CLOCK = re.compile(r"(?:,? +|t)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?(?: ?(?:z|utc|gmt))?$")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_SECONDS_A_DAY = 86400
_YEARS = 1600, 2200  # Beyond these, six digits are likelier a plain number than a year and a month.


def _days(moment: datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp() / _SECONDS_A_DAY


@lru_cache(maxsize=1)  # One text is tried under many patterns in turn.
def _fields(text: str) -> tuple[list[str], float]:
    """The numbers and words of a date, and the seconds of any time of day after it."""
    text, seconds = _WEEKDAY.sub("", text.lower()), 0.0
    if clock := _CLOCK.search(text):
        hour = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
        text, seconds = text[: clock.start()], 3600 * hour + 60 * int(clock[2]) + float(clock[3] or 0)
    if period := re.fullmatch(r"(\d{4})[- :]?([qm])(\d\d?)", re.sub(r"^(q\d)[- /](\d{4})$", r"\2\1", text)):
        return [period[1], str(3 * int(period[3]) - 2) if period[2] == "q" else period[3]], seconds
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text)
    return re.findall(r"[0-9]+|[a-z]+|[^-/., 年月日]", text), seconds


def _parse(text: str, pattern: str) -> float:
    """The days that `text` spells under one of the built-in patterns. Raises ValueError if it does not."""
    if pattern == _ISO:
        return _days(datetime.fromisoformat(text))
    fields, seconds = _fields(text)
    parts = dict(zip(pattern.split(), fields, strict=True))
    year = parts.get("%Y") or parts["%y"]
    if len(year) != (4 if "%Y" in parts else 2) or not re.fullmatch(_MONTH_NAME, parts.get("%b", "may")):
        raise ValueError
    month = _MONTHS.index(parts["%b"][:3]) + 1 if "%b" in parts else int(parts["%m"])
    # Data are about the past, and 1954 is likelier than 2054.
    century = 0 if "%Y" in parts else 2000 if int(year) < 45 else 1900
    midnight = datetime(century + int(year), month, int(parts.get("%d", 1)), tzinfo=UTC)
    return (midnight.timestamp() + seconds) / _SECONDS_A_DAY


def _parse_or_nan(text: str, pattern: str, stated: bool = False) -> float:
    try:
        return _days(datetime.strptime(text, pattern)) if stated else _parse(text, pattern)
    except (ValueError, OverflowError, re.error):
        return math.nan


def is_date(text: str) -> bool:
    if not (5 < len(text) < 50 and re.search(r"\d\d", text)):
        return False
    return any(not math.isnan(_parse_or_nan(text, pattern)) for pattern in _PATTERNS)


def date_readings(texts: list[str], stated: str | None) -> list[Floats]:
    """The different ways to read all of `texts` as dates.

    If there is none, the one way that reads the most of them, with NaN for the rest.
    """
    if stated is not None:
        return [np.array([_parse_or_nan(text, stated, stated=True) for text in texts])]
    sample = texts[:: len(texts) // 20 + 1]
    fits = {each: sum(not math.isnan(_parse_or_nan(text, each)) for text in sample) for each in _PATTERNS}
    if not any(fits.values()):
        return [np.full(len(texts), np.nan)]
    readings: list[Floats] = []
    for pattern in (each for each in _PATTERNS if fits[each] == max(fits.values())):
        days = np.array([_parse_or_nan(text, pattern) for text in texts])
        if pattern == _ISO and not np.isnan(days).any():
            return [days]
        if not any(np.array_equal(days, other) for other in readings):
            readings.append(days)
    whole = [days for days in readings if not np.isnan(days).any()]
    return whole or [min(readings, key=lambda days: np.isnan(days).sum())]


def column_dates(text: Text, stated: str | None) -> Floats | None:
    """The days of a column of text, if there is exactly one way to read every filled cell as a date."""
    if not text.levels or np.isnan(date_readings(text.levels[:1], stated)[0][0]):
        return None
    readings = [days for days in date_readings(text.levels, stated) if not np.isnan(days).any()]
    return text.spread(readings[0]) if len(readings) == 1 else None


def month_number(text: str) -> float:
    """3 for `March`, and the number in such as `3`, `Q3` or `W03`. Otherwise NaN."""
    if re.fullmatch(_MONTH_NAME, word := text.lower().rstrip(".")):
        return _MONTHS.index(word[:3]) + 1.0
    return float(found[1]) if (found := re.fullmatch(r"[a-z]? ?([0-9]{1,3})(\.0)?", word)) else math.nan


def clock_time(text: str) -> float:
    """The hours of `9`, `09:30` or `9:30 pm`. Otherwise NaN."""
    return _fields(f" {text}")[1] / 3600 if _CLOCK.fullmatch(f" {text.lower()}") else month_number(text)


def period_days(years: Floats, numbers: Floats, part: str) -> Floats:
    """The first days of the quarters, months, weeks or days that have these numbers, from 1, in these years."""
    since_1970 = years.astype(np.int64) - 1970
    months = {"quarter": 3 * (numbers - 1), "month": numbers - 1}.get(part, np.zeros(1)).astype(np.int64)
    days = (12 * since_1970 + months).astype("datetime64[M]").astype("datetime64[D]").astype(np.float64)
    if part != "week":
        return days + numbers - 1 if part == "day" else days
    # Conventions differ on which years have a week 53, or a week 0, so the data say.
    since_first = since_1970 - since_1970.min()
    last, first = np.full(since_first.max() + 1, 52.0), np.ones(since_first.max() + 1)
    np.maximum.at(last, since_first, numbers)
    np.minimum.at(first, since_first, numbers)
    weeks = (np.cumsum(last - first + 1) - last)[since_first] + numbers - 1
    return 7 * ((days.min() + 6) // 7 + weeks) - 3  # From the Monday of the week of January 4th.


def numbered_periods(values: Floats, weekly: bool) -> tuple[Floats, str] | None:
    """The days of numbers such as 202401, 2024.01 or 20241, and whether they end in a month, week or quarter."""
    if not len(values) or not 1000 < values.min() <= values.max() < 10**6:
        return None
    for factor, base in (1, 100), (100, 100), (1, 10), (10, 10):
        codes = np.round(values * factor)
        years, numbers = np.divmod(codes, base)
        if np.abs(values * factor - codes).max() > 1e-6 or not _YEARS[0] < years.min() <= years.max() < _YEARS[1]:
            continue
        # Only a turn of the year tells decimals or weeks from plain numbers.
        turns = np.ptp(years) > 0 and numbers.min() == 1
        if base == 10 and turns and numbers.max() == 4:
            return period_days(years, numbers, "quarter"), "quarter"
        if base == 100 and factor == 1 and numbers.max() <= 53 and (weekly or (turns and numbers.max() > 51)):
            return period_days(years, numbers, "week"), "week"
        if base == 100 and 1 <= numbers.min() <= numbers.max() <= 12 and (factor == 1 or turns):
            return period_days(years, numbers, "month"), "month"
    return None
