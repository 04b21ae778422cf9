"""Whether rows hold a statistic of other rows, and how easily ordinary rows would do so by chance."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bpm_cli.arrays import Flags, Floats

_MOST_DECIMALS = 12
_SAMPLE_ROWS = 2000
"""Enough to know a column's distribution and its number of decimals."""


def last_digit(values: Floats) -> Floats:
    """The size of each number's last digit: 0.01 for 4.25, and 1 for a whole number."""
    unit = np.full(values.shape, 10.0**-_MOST_DECIMALS)
    for decimals in reversed(range(_MOST_DECIMALS)):
        unit[np.abs(np.round(values, decimals) - values) <= 1e-14 * np.abs(values)] = 10.0**-decimals
    return unit


@dataclass(frozen=True)
class Blocks:
    """What is known of the block of rows that each candidate may summarise. Arrays are candidates by columns."""

    count: Floats
    low: Floats
    high: Floats
    statistics: Mapping[str, Floats]


@dataclass(frozen=True)
class Agreement:
    """Of each cell of the candidates."""

    telling: Flags
    """Whether it holds a number that is more than a copy of a constant above it."""
    statistic: np.ndarray
    """The name of the statistic that it equals, or an empty name."""
    chance: Floats
    """The probability that an ordinary value would equal that statistic, or 1 if it equals none."""


class Columns:
    """The distributions of some columns of numbers, in which NaN is any other cell."""

    def __init__(self, numbers: Floats) -> None:
        sample = numbers[:: len(numbers) // _SAMPLE_ROWS + 1]
        self._sorted = [np.sort(column[~np.isnan(column)]) for column in sample.T]
        self._sorted = [column if len(column) else np.zeros(1) for column in self._sorted]
        quartiles = np.array([np.quantile(column, [0.25, 0.5, 0.75]) for column in self._sorted]).reshape(-1, 3)
        self.unit = np.array([np.quantile(last_digit(column), 0.4, method="lower") for column in self._sorted])
        """The last digit of each column's usual number."""
        self._centre = quartiles[:, 1]
        self._scale = np.maximum((quartiles[:, 2] - quartiles[:, 0]) / 2, self.unit)

    def agreement(self, values: Floats, blocks: Blocks) -> Agreement:
        """A value equals a statistic if rounding explains the difference: its own, or also that of the block."""
        telling = ~np.isnan(values) & (blocks.count > 0) & ~((blocks.low == blocks.high) & (values == blocks.low))
        names, best = np.full(values.shape, "", dtype=object), np.ones(values.shape)
        own = last_digit(values) / 2 + 1e-9 * np.abs(values)
        # Three standard deviations of the sum of the errors of numbers that were shown rounded.
        shown = np.where(self.unit < 1, 3 * self.unit * np.sqrt(blocks.count / 12), 0)
        for name, statistic in blocks.statistics.items():
            distance = np.abs(values - statistic)
            tolerance = np.where(distance <= own, own, own + (shown if name == "sum" else shown / blocks.count))
            equal = telling & (distance <= tolerance)
            if equal.any():
                tried = 1 if name in ("sum", "mean") else len(blocks.statistics)
                chance = np.minimum(tried * self._chance(statistic, tolerance, blocks), 1)
                better = equal & ((chance < best) | (names == ""))
                names[better], best[better] = name, chance[better]
        return Agreement(telling, names, best)

    def _chance(self, target: Floats, tolerance: Floats, blocks: Blocks) -> Floats:
        """The largest of three guesses: from the column's values, from a Cauchy curve, and from the block's range."""
        seen = np.empty(target.shape)
        for index, column in enumerate(self._sorted):
            near = np.searchsorted(column, target[:, index] + tolerance[:, index], side="right")
            near -= np.searchsorted(column, target[:, index] - tolerance[:, index])
            seen[:, index] = (near - 1) / len(column)
        curve = 2 * tolerance / (np.pi * self._scale * (1 + ((target - self._centre) / self._scale) ** 2))
        within = (blocks.low <= target) & (target <= blocks.high)
        local = within * 2 * tolerance / (blocks.high - blocks.low + 2 * tolerance)
        return np.clip(np.fmax(np.fmax(seen, curve), local), 1e-300, 1)
