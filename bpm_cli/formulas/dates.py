"""Dates in a formula, which are numbers as in R: days since 1970, or seconds for R's POSIXct."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.files.cells import Text
from bpm_cli.files.dates import date_readings
from bpm_cli.files.table import Table

SECONDS_A_DAY = 86_400


@dataclass(frozen=True)
class Dates:
    numbers: Any
    """One for each row, or one in all."""
    zone: str | None = None
    """If they count seconds, the time zone in which a file spells them."""

    @property
    def unit(self) -> str:
        return "second" if self.zone else "day"


def read_dates(table: Table, name: str, text: Text, zone: str | None) -> Floats:
    """A column's dates, NaN where missing. A cell that is no date is refused by row."""
    if not text.levels:
        return text.spread([])
    readings = date_readings(text.levels, None if text.declared.holds_dates else table.options.date_format)
    if len(readings) > 1:
        raise InputError(
            f"The dates in column '{name}' of {table.source} could have the day or the month first. "
            "Set data.date_format, such as `%d/%m/%Y`."
        )
    days = readings[0]
    if np.isnan(days).any():
        code = int(np.isnan(days).argmax())
        raise InputError(
            f"{table.where(int(np.argmax(text.codes == code)))}: '{text.levels[code][:60]}' in column '{name}' is "
            "not a date. Correct it, or set data.date_format."
        )
    return text.spread(_counted(days, zone))


def date_constant(text: str, zone: str | None = None) -> Dates:
    days = date_readings([text], None)[0]
    if not text[:4].isdigit() or np.isnan(days[0]):
        raise ValueError(f"'{text[:40]}' is not a date such as '2024-03-01'")
    return Dates(_counted(days, zone)[0], zone)


def _counted(days: Floats, zone: str | None) -> Floats:
    """Days by the local clock, in the unit that goes with `zone`."""
    if zone is None:
        return days
    import pandas as pd

    local = pd.DatetimeIndex(np.round(days * SECONDS_A_DAY * 1000).astype("datetime64[ms]"))
    universal = local.tz_localize(zone, ambiguous=np.ones(len(days), bool), nonexistent="shift_forward")
    return universal.tz_convert(None).to_numpy("datetime64[ms]").astype(np.int64) / 1000


def as_date(_: object, x: Any) -> Dates:
    """R's `as.Date`, which drops the time of day. A number is days since 1970."""
    if isinstance(x, str):
        x = date_constant(x)
    if not isinstance(x, Dates):
        return Dates(np.floor(x))
    return Dates(np.floor(x.numbers / SECONDS_A_DAY if x.zone else x.numbers))
