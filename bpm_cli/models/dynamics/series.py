"""The data of a compartment model, and the steps between its rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bpm_cli.arrays import Floats, Ints

_ROUNDING = 1e-6
"""A gap that exceeds a whole number of steps by this share, as times written to a few decimals do, gets no more."""


def slope_column(name: str) -> str:
    """What `SteppedSeries.scope` calls the slope of an interpolated column."""
    return f"(slope of {name})"


def step_counts(gaps: Floats, step: float) -> Ints:
    """The fewest equal steps, no longer than `step`, in each gap."""
    return np.ceil(gaps / step * (1 - _ROUNDING)).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Points:
    """Every step and every row, in the order in which they happen."""

    times: Floats
    lengths: Floats
    """Of a step, and 0 for a row."""
    holding: Ints
    """The row whose columns hold."""
    rows: Ints
    """The point of each row."""


@dataclass(frozen=True, eq=False)
class SteppedSeries:
    """Rows sorted by group and then by time."""

    times: Floats
    columns: dict[str, Floats]
    """Those that expressions read, and the observed ones with NaN where they are missing."""
    edges: Ints
    """Each group's first row, and then the number of rows."""
    starts: Floats
    step: float
    interpolated: tuple[str, ...] = ()
    """The columns that go linearly from row to row. They are level before a group's first row and after its last."""

    def __len__(self) -> int:
        return len(self.times)

    @property
    def group_count(self) -> int:
        return len(self.starts)

    @cached_property
    def groups(self) -> Ints:
        return np.repeat(np.arange(self.group_count), np.diff(self.edges))

    @cached_property
    def gaps(self) -> Floats:
        """The time before each row."""
        gaps = np.diff(self.times, prepend=0.0)
        gaps[self.edges[:-1]] = self.times[self.edges[:-1]] - self.starts
        return gaps

    @cached_property
    def usual_gap(self) -> float:
        """Between rows, or else from the start."""
        between = np.delete(self.gaps, self.edges[:-1])
        between = between[between > 0]
        return float(np.median(between if len(between) else self.gaps)) or 1.0

    @cached_property
    def steps(self) -> Ints:
        """The number of steps before each row."""
        return step_counts(self.gaps, self.step)

    @cached_property
    def previous(self) -> Ints:
        """The row whose columns hold before each row: the one above, or itself if it is its group's first."""
        return np.maximum(np.arange(len(self)) - 1, self.edges[self.groups])

    def points(self) -> Points:
        ends = np.cumsum(self.steps + 1) - 1
        row = np.repeat(np.arange(len(self)), self.steps + 1)
        left, steps = ends[row] - np.arange(len(row)), np.maximum(self.steps[row], 1)
        times = self.times[row] - self.gaps[row] * left / steps
        lengths = np.where(left > 0, self.gaps[row] / steps, 0.0)
        return Points(times, lengths, np.where(left > 0, self.previous[row], row), ends)

    def scope(self, rows: Ints | int, times: Floats | float) -> dict[tuple[str, str], Floats | float]:
        """What `Graph.evaluate` needs of the data."""
        scope = {("time", "t"): times} | {("column", name): values[rows] for name, values in self.columns.items()}
        for name, slopes in self._slopes.items():
            elapsed = times - self.times[rows]
            slope = np.where(elapsed < -_ROUNDING * self.gaps[rows], 0.0, slopes[rows])
            scope["column", name] = scope["column", name] + slope * elapsed
            scope["column", slope_column(name)] = slope
        return scope

    @cached_property
    def _slopes(self) -> dict[str, Floats]:
        """Of each interpolated column, from each row to the next."""
        spans = np.append(self.gaps[1:], 0.0)
        spans[self.edges[1:] - 1] = 0.0
        rises = {name: np.diff(self.columns[name], append=0.0) for name in self.interpolated if name in self.columns}
        return {name: np.divide(rise, spans, out=np.zeros(len(self)), where=spans > 0) for name, rise in rises.items()}
