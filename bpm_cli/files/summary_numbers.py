"""Whether all the numbers of some rows are statistics of the other rows, and how easily that happens by chance."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import SupportsFloat

import numpy as np

from bpm_cli.arrays import Flags, Floats, Ints

_MOST_DECIMALS = 12
_SAMPLED_ROWS = 2000
"""Enough to know a column's spread and its number of decimals."""
_MOST_DESIGN_LEVELS = 5
"""As in a central composite design. The middle one of so few values is their mean by design, and not by chance."""

Statistics = dict[str, Callable[[Floats], SupportsFloat]]
_USUAL: Statistics = {"sum": np.sum, "mean": np.mean}
_ALL: Statistics = {
    **_USUAL,
    "median": np.median,
    "standard deviation": lambda values: np.std(values, ddof=1),
    "variance": lambda values: np.var(values, ddof=1),
    "standard error": lambda values: np.std(values, ddof=1) / np.sqrt(len(values)),
    "least value": np.min,
    "greatest value": np.max,
    "count": len,
}


@dataclass(frozen=True)
class Agreement:
    statistics: frozenset[str]
    chance: float
    """Roughly the probability that observations would agree as closely."""

    def __and__(self, other: "Agreement") -> "Agreement":
        return Agreement(self.statistics | other.statistics, self.chance * other.chance)


_NO_EVIDENCE = Agreement(frozenset(), 1.0)


def _last_digit(value: float) -> float:
    """The size of a number's last digit: 0.01 for 4.25, and 1 for a whole number."""
    exact = (each for each in range(_MOST_DECIMALS) if abs(round(value, each) - value) <= 1e-14 * abs(value))
    return 10.0 ** -next(exact, _MOST_DECIMALS)


class Column:
    """A column of numbers, in which NaN is any other cell."""

    def __init__(self, numbers: Floats) -> None:
        self.numbers = numbers

    @cached_property
    def _sample(self) -> Floats:
        known = self.numbers[~np.isnan(self.numbers)]
        return known[:: len(known) // _SAMPLED_ROWS + 1]

    @cached_property
    def _usual_digit(self) -> float:
        return float(np.median([_last_digit(value) for value in self._sample.tolist()]))

    @cached_property
    def _is_designed(self) -> bool:
        return len(np.unique(self._sample)) <= _MOST_DESIGN_LEVELS

    @cached_property
    def _spread(self) -> float:
        return float(np.ptp(np.quantile(self._sample, [0.25, 0.75])))

    def agreement(self, row: int, others: Ints, statistics: Statistics) -> Agreement | None:
        """None if the row's number is no statistic of the others' numbers, even allowing for rounding."""
        value, block = float(self.numbers[row]), self.numbers[others]
        block = block[~np.isnan(block)]
        if np.isnan(value) or (len(block) and (block == value).all()):  # A subtotal repeats its group's key.
            return _NO_EVIDENCE
        if not len(block):
            return _NO_EVIDENCE if value == 0 else None
        for name, statistic in (statistics if len(block) > 1 else _USUAL).items():
            target = float(statistic(block))
            tolerance = _last_digit(value) / 2 + 1e-9 * abs(value)
            if abs(value - target) > tolerance and self._usual_digit < 1:
                # Three standard deviations of the errors of numbers that were summed whole and saved rounded.
                rounding = 3 * self._usual_digit * np.sqrt(len(block) / 12)
                tolerance += rounding if name == "sum" else rounding / len(block)
            if abs(value - target) <= tolerance:
                if self._is_designed and block.min() <= value <= block.max():
                    return Agreement(frozenset([name]), 1.0)
                distance = max(min(self._spread, np.ptp(block)), abs(target - block.mean()), 2 * tolerance)
                return Agreement(frozenset([name]), 2 * tolerance / distance)
        return None


def agreement(columns: list[Column], chosen: Flags, other_statistic: Flags) -> Agreement | None:
    """None unless every number of every chosen row is a statistic of its block, or of all rows not chosen."""
    rows, body = np.flatnonzero(chosen), np.flatnonzero(~chosen)
    if not len(rows) or len(body) < 2:
        return None
    places = np.searchsorted(body, rows)
    starts = _block_starts(places)
    ends = len(body) - _block_starts(len(body) - places[::-1])[::-1]
    found = _NO_EVIDENCE
    for row, start, place, end in zip(rows.tolist(), starts, places, ends, strict=True):
        statistics = _ALL if other_statistic[row] else _USUAL
        # A summary stands below its rows or above them.
        blocks = (block for block in (body[start:place], body[place:end], body) if len(block))
        agreeing = next(filter(None, (_row_agreement(columns, row, block, statistics) for block in blocks)), None)
        if agreeing is None:
            return None
        found &= agreeing
    return found if found.statistics else None


def _row_agreement(columns: list[Column], row: int, block: Ints, statistics: Statistics) -> Agreement | None:
    found = _NO_EVIDENCE
    for column in columns:
        if (cell := column.agreement(row, block, statistics)) is None:
            return None
        found &= cell
    return found


def _block_starts(places: Ints) -> Ints:
    """Where the block above each summary row begins, given the number of observations above each.

    The first of a run of summary rows covers the rows since the last run. The second, such as a region's total under
    that of its last town, covers those since the last run that had a second, and so on.
    """
    starts, last_at_depth, depth = np.zeros_like(places), dict[int, int](), 0
    for index, place in enumerate(places.tolist()):
        depth = depth + 1 if index and place == places[index - 1] else 0
        starts[index] = last_at_depth.get(depth, 0)
        last_at_depth[depth] = place
    return starts
