"""Where a solve stops: at each row, at each step of a state that has a `next`, and wherever the equations jump in time.

A solver that met a jump such as `t > 10` within a step would crawl up to it, and could step over a short pulse. So the
times at which any comparison or rounding of the time changes are found beforehand, by bisection from a grid.
"""

from dataclasses import dataclass

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.expressions.graph import KNOWN
from bpm_cli.models.dynamics.series import SteppedSeries
from bpm_cli.models.dynamics.system import System

_GRID_POINTS = 64
"""In each gap between rows. A comparison that changes and changes back between two of them is missed."""
_RESOLUTION = 1e-12
"""Of a jump's time, as a share of its gap and of the time itself."""
_MOST_POINTS = 5_000_000
_MOST_HALVINGS = 45
"""They bring any grid down to the resolution."""


@dataclass(frozen=True, eq=False)
class Stops:
    """Each is a stretch of time, perhaps of no length, and then perhaps a row."""

    times: Floats
    """At the stretch's start."""
    lengths: Floats
    holding: Ints
    """The row whose columns hold through it."""
    rows: Ints
    """The row at its end, or -1."""
    edges: Ints
    """Each group's first stop, and then their number."""


def jumps_in_time(system: System, expressions: list[int]) -> list[int]:
    """The nodes that read the time and the data alone, and are level between jumps."""
    graph = system.graph
    found = []
    for index in graph.needed(expressions):
        operation, arguments, _ = graph.nodes[index]
        kinds = graph.kinds[index]
        if kinds <= KNOWN and ("time" in kinds or set(graph.names([index], "column")) & set(system.interpolated)):
            if operation in ("<", "==", "floor", "%/%", "round"):
                found.append(index)
            elif operation == "mod":
                found.append(graph.fill("floor(x / y)", dict(zip("xy", arguments, strict=True))))
    return found


def stops_of(system: System, series: SteppedSeries, jumps: list[int]) -> Stops:
    steps = np.maximum(series.steps, 1)
    rows = np.repeat(np.arange(len(series)), steps)
    shares = (np.arange(len(rows)) - np.searchsorted(rows, rows)) / steps[rows]
    if jumps:
        more_rows, more_shares = _jump_places(system, series, jumps)
        rows, shares = np.append(rows, more_rows), np.append(shares, more_shares)
        order = np.lexsort([shares, rows])
        rows, shares = rows[order], shares[order]
    is_last = np.diff(rows, append=-1) != 0
    lengths = series.gaps[rows] * (np.where(is_last, 1.0, np.roll(shares, -1)) - shares)
    edges = np.searchsorted(rows, series.edges)
    return Stops(_times(series, rows, shares), lengths, series.previous[rows], np.where(is_last, rows, -1), edges)


def _times(series: SteppedSeries, rows: Ints, shares: Floats) -> Floats:
    """At these shares of the way through the gaps before these rows."""
    return series.times[rows] - series.gaps[rows] * (1 - shares)


def _jump_places(system: System, series: SteppedSeries, jumps: list[int]) -> tuple[Ints, Floats]:
    def levels(rows: Ints, shares: Floats) -> Floats:
        scope = series.scope(series.previous[rows], _times(series, rows, shares))
        return np.nan_to_num(np.column_stack(np.broadcast_arrays(rows, *system.graph.evaluate(jumps, scope))))

    spanned = np.flatnonzero(series.gaps > 0)
    count = int(np.clip(_MOST_POINTS // (10 * max(len(spanned), 1)), 1, _GRID_POINTS))
    rows = np.repeat(spanned, count)
    lows = np.tile(np.arange(count) / count, len(spanned))
    highs = lows + 1 / count
    for _ in range(_MOST_HALVINGS):
        differs = (levels(rows, lows) != levels(rows, highs)).any(axis=1)
        rows, lows, highs = rows[differs], lows[differs], highs[differs]
        if len(rows) > _MOST_POINTS // 10:
            raise InputError("model: a rate or a drift jumps in time too often to follow. Check how it reads t.")
        middles = (lows + highs) / 2
        rows, lows, highs = np.tile(rows, 2), np.append(lows, middles), np.append(middles, highs)
    differs = (levels(rows, lows) != levels(rows, highs)).any(axis=1)
    margins = _RESOLUTION * (1 + np.abs(series.times[rows]) / series.gaps[rows])
    is_kept = differs & (highs > margins) & (highs < 1 - margins)
    return rows[is_kept], highs[is_kept]
