"""A series' own calendar: how far apart its rows are, once months are equal and closed days are left out."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bpm_cli.arrays import Flags, Floats, Ints

DAYS_A_YEAR = 365.25
_MONTH_SLACK = 4  # Days by which a monthly date may wander, as the last business day does.
_LONGEST_HOLIDAY = 15  # Days. Markets close for up to two weeks at a new year; a longer break is a gap.
_LEAST_USUAL_SHARE = 0.25
_STEP_SLACK = 0.3  # Of a step, which lets a weekly date move by two days for a holiday.
_MOST_STEPS_A_ROW = 50  # Beyond this the times are irregular, or one of them is mistyped.
_THURSDAY = 3  # The weekday of 1970-01-01, with Monday as 0.


@dataclass(frozen=True)
class Calendar:
    ticks: Floats
    """Each row's time since the first row."""
    tick: str = ""
    """What the ticks count: `month`, `day` or `trading day`. Nothing, for plain numbers."""
    per_year: float = 1.0

    @classmethod
    def of(cls, times: Floats, dated: bool, closures: bool = True) -> "Calendar":
        """From increasing times, which are days if `dated`. Without `closures`, weekends and nights count."""
        if not dated:
            return cls(times - times[0])
        if (months := _whole_months(times)) is not None:
            return cls(months - months[0], "month", 12.0)
        lengths = np.diff(times)
        if closures and (usual := usual_step(lengths)) is not None and usual < 1.15:
            opened = _trading_days(times) if usual > 0.85 else np.where(_closed(times, usual), usual, lengths)
            if opened is not None and (opened != lengths).any():
                ticks = np.append(0.0, np.cumsum(opened))
                return cls(ticks, "trading day", DAYS_A_YEAR * ticks[-1] / (times[-1] - times[0]))
        return cls(times - times[0], "day", DAYS_A_YEAR)

    def steps(self) -> tuple[Ints, float] | None:
        """Each row's number of equal steps since the first, and the longest step that fits. None if none does."""
        lengths = np.diff(self.ticks)
        if not len(lengths):
            return np.zeros(1, np.int64), 1.0
        whole = np.abs(lengths - np.round(lengths)).max() < 1e-6 and lengths.max() < 2**53
        divisor = float(np.gcd.reduce(np.round(lengths).astype(np.int64))) if whole else None
        for step in filter(None, (usual_step(lengths), float(lengths.min()), divisor)):
            counts = np.maximum(np.round(lengths / step), 1)
            if counts.sum() > _MOST_STEPS_A_ROW * len(self.ticks):
                continue
            step = float(lengths.sum() / counts.sum())
            if np.abs(lengths / step - counts).max() < _STEP_SLACK:
                return np.append(0, np.cumsum(counts.astype(np.int64))), step
        return None

    def spell(self, length: float) -> str:
        """A length in ticks as people say it, such as `1 week`."""
        named: dict[str, dict[str, float]] = {"month": {"year": 12, "quarter": 3, "month": 1}, "": {"": 1}}
        units = named.get(self.tick) or {
            "week": 7,
            self.tick: 1,
            "hour": 1 / 24,
            "minute": 1 / 1440,
            "second": 1 / 86400,
        }
        fitting = (name for name, size in units.items() if length / size > 0.5 and _is_whole(length / size))
        unit = next(fitting, self.tick)
        count = f"{length / units[unit]:.3g}"
        return f"{count} {unit}{'s' * (count != '1')}" if unit else f"{length:.6g}"


@dataclass(frozen=True)
class Grid:
    """A series' equal steps, which go on through its gaps and beyond its end."""

    name: str
    """For a column of its `labels`."""
    times: Floats
    dated: bool
    calendar: Calendar
    steps: Ints
    """Each row's, from 0."""

    def times_at(self, steps: Ints) -> Floats:
        before = np.searchsorted(self.steps, steps, side="right") - 1
        moves = (steps - self.steps[before]) * (self.calendar.ticks[-1] / self.steps[-1] if self.steps[-1] else 1.0)
        if (self.times != np.floor(self.times)).any():
            return self.times[before] + moves
        dates, moves = as_dates(self.times[before]), np.round(moves).astype(np.int64)
        if self.calendar.tick == "trading day":
            return np.busday_offset(dates, moves, weekmask=open_weekdays(self.times).tolist()).astype(float)
        if self.calendar.tick != "month":
            return self.times[before] + moves
        months = dates.astype("datetime64[M]")
        from_the_start, from_the_end = months + moves + (dates - months), months + moves + 1 - (months + 1 - dates)
        return np.where((dates - months).astype(np.int64) > 25, from_the_end, from_the_start).astype(float)

    def labels(self, steps: Ints) -> Any:
        """The times as dates or numbers."""
        times, whole = self.times_at(steps), (self.times == np.floor(self.times)).all()
        if not self.dated:
            return times.astype(np.int64) if whole else times
        return as_dates(times) if whole else np.round(times * 86400).astype(np.int64).astype("datetime64[s]")

    def steps_at(self, times: Floats, most_ahead: int) -> Ints:
        """The nearest step to each time, or -1 for one before the first or too far ahead."""
        known = self.times_at(np.arange(self.steps[-1] + most_ahead + 2))
        steps = np.round(np.interp(times, np.append(2 * known[0] - known[1], known), np.arange(-1, len(known))))
        return np.where(steps < len(known) - 1, steps, -1).astype(np.int64)


def _is_whole(value: float) -> bool:
    return abs(value - round(value)) < 0.01


def usual_step(lengths: Floats) -> float | None:
    """The commonest length, if one is common. Those within 15% count as one, since times get rounded."""
    if not len(lengths):
        return None
    lengths = np.sort(lengths)
    ends = np.searchsorted(lengths, lengths * 1.15, side="right")
    first = int(np.argmax(ends - np.arange(len(lengths))))
    usual = lengths[first : ends[first]]
    return float(usual.mean()) if len(usual) >= _LEAST_USUAL_SHARE * len(lengths) else None


def as_dates(days: Floats) -> Any:
    return np.floor(days).astype(np.int64).astype("datetime64[D]")


def _whole_months(days: Floats) -> Floats | None:
    """Each date's month number, if all fall at about the same place in their months."""
    dates = as_dates(days)
    months = dates.astype("datetime64[M]")
    if (np.diff(months.astype(np.int64)) < 1).any():
        return None
    since_first, until_next = (dates - months).astype(np.int64), (months + 1 - dates).astype(np.int64)
    if min(np.ptp(since_first), np.ptp(until_next)) > _MONTH_SLACK:
        return None
    return months.astype(np.int64).astype(float)


def open_weekdays(days: Floats) -> Flags:
    """From Monday to Sunday, all but the series' weekend: any of Friday to Sunday on which it has no row."""
    seen = np.bincount((np.floor(days).astype(np.int64) + _THURSDAY) % 7, minlength=7) > 0
    # In under four weeks a lone absent weekday is as likely to be chance.
    if days[-1] - days[0] < 28:
        return np.arange(7) < (7 if seen[5:].any() else 5)
    return seen | (np.arange(7) < 4)


def _trading_days(days: Floats) -> Floats | None:
    """The lengths between daily rows that keep a weekend: one each, unless a break is too long for a holiday."""
    if (week := open_weekdays(days)).all():
        return None
    dates = as_dates(days)
    weekdays = np.busday_count(dates[:-1], dates[1:], weekmask=week.tolist())
    return np.where(np.diff(days) > _LONGEST_HOLIDAY, weekdays, 1.0)


def _closed(days: Floats, usual: float) -> Flags:
    """For several rows a day, which intervals span a night, if every night is a break, or else a weekend."""
    lengths, overnight = np.diff(days), np.diff(np.floor(days)) > 0
    closed = overnight & (lengths > 1.5 * usual) & (lengths <= _LONGEST_HOLIDAY)
    if overnight.sum() > 1 and (lengths[overnight] > 1.5 * usual).all():
        return closed
    saturday_noons = np.floor((days + _THURSDAY - 5.5) / 7)
    weekends = np.diff(saturday_noons) > 0
    return closed & weekends & bool(weekends.sum() > 1 and (lengths[weekends] > 1).all())
