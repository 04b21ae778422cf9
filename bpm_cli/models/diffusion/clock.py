"""When each row was observed, in the unit of time that beta and sigma refer to.

`delta` is always the length of the series' usual step. Without it, dates count in years and numbers as they
are.
"""

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError

_DAYS_A_YEAR = 365.25
_MONTH_SLACK = 4  # Days by which a monthly date may wander, as the last business day does.
_LEAST_USUAL_SHARE = 0.25


def model_times(rows: int, stamps: Floats | None, dated: bool, delta: float | None) -> tuple[Floats, str]:
    """The times, and a sentence that says what their unit is if that is not plain.

    `stamps` is the time column in increasing order, as days if it is `dated`.
    """
    if stamps is None:
        note = "With neither model.delta nor model.time, the unit of time is one row." if delta is None else ""
        return np.arange(rows, dtype=np.float64) * (delta or 1.0), note
    ticks, tick, per_year = stamps, "", 1.0
    if dated:
        months = _whole_months(stamps)
        ticks, tick, per_year = (stamps, "day", _DAYS_A_YEAR) if months is None else (months, "month", 12.0)
    ticks = ticks - ticks[0]
    if delta is None:
        basis = "equal months" if tick == "month" else f"{_DAYS_A_YEAR} days"
        return ticks / per_year, f"Time is in years of {basis}, so beta is a rate per year." if dated else ""
    usual = _usual_step(np.diff(ticks))
    if not dated:
        return (ticks * delta / usual, f"The usual step of the time column, {usual:.6g}, has length {delta:.6g}.")
    return ticks * delta / usual, (
        f"The usual step, {usual:.6g} {tick}{'s' * (usual != 1)}, has length delta = {delta:.6g}, so a "
        f"calendar year has length {per_year * delta / usual:.4g}."
    )


def _whole_months(days: Floats) -> Floats | None:
    """Each date's month number, if all fall at about the same place in their months."""
    dates = np.floor(days).astype(np.int64).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    if (np.diff(months.astype(np.int64)) < 1).any():
        return None
    since_first, until_next = (dates - months).astype(np.int64), (months + 1 - dates).astype(np.int64)
    if min(np.ptp(since_first), np.ptp(until_next)) > _MONTH_SLACK:
        return None
    return months.astype(np.int64).astype(float)


def _usual_step(steps: Floats) -> float:
    """The commonest step. Steps within 15% count as one, since times such as 1954.58 are rounded."""
    steps = np.sort(steps)
    ends = np.searchsorted(steps, steps * 1.15, side="right")
    first = int(np.argmax(ends - np.arange(len(steps))))
    usual = steps[first : ends[first]]
    if len(usual) < _LEAST_USUAL_SHARE * len(steps):
        raise InputError(
            "model.delta is the length of the usual step, but the time column is too irregular to have one. "
            "Remove model.delta: dates then count in years, and numbers as they stand."
        )
    return float(usual.mean())
