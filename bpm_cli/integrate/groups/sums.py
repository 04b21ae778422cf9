"""A panel's log likelihood given its effects, at many values of them.

The two loops are templates (see families/kernels.py). They give censored rows no weight, and NumPy adds those.
"""

import numpy as np
from numpy.typing import NDArray

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import inline
from bpm_cli.families.kernels import read_row, row_slopes, row_value
from bpm_cli.families.likelihood import ConditionalLikelihood
from bpm_cli.families.terms import Terms
from bpm_cli.integrate.groups.rows import Rows, linear_predictor

Indices = NDArray[np.uint32]
_TILE = 512
"""Values handled together, few enough to stay in the fastest cache."""
_FARTHEST = 1e100
"""A log density or a slope beyond this is cut to it, so that a weight of zero times its slope is zero."""


class CellSums:
    """For cells that each belong to the panel that `owners` names."""

    def __init__(self, rows: Rows, owners: Ints) -> None:
        self._rows = rows
        self._predictor = np.empty(len(rows))
        self._pairs = np.array(rows.rows_of(owners), dtype=np.uint32)
        self._add_rows = rows.likelihood.compiled(_add_rows)
        self._terms = Terms(rows.likelihood)
        self._auxiliary_count = len(rows.likelihood.parameters)
        self._censored = []
        for censored, _, upper in rows.likelihood.censored:
            at, cells = self._pairs[:, np.isin(self._pairs[0], censored)].astype(np.int64)
            starts = np.flatnonzero(np.diff(cells, prepend=-1))
            self._censored.append((at, cells, starts, rows.likelihood.uncensored.take(at), upper))

    def add(self, theta: Floats, effects: Floats, log_weights: Floats) -> float:
        """Add each cell's log likelihood, for effects shaped (sides, effects, cells). Returns the terms left out."""
        rows = self._rows
        auxiliary = theta[len(theta) - self._auxiliary_count :]
        constant = self._terms.move(auxiliary)
        random = rows.random
        linear_predictor(theta, rows.fixed, rows.offset, self._predictor)
        self._add_rows(self._predictor, self._terms.values, random, self._pairs, effects, log_weights)
        for at, cells, starts, part, upper in self._censored:
            with np.errstate(all="ignore"):
                eta = self._predictor[at] + (random[:, at] * effects[:, :, cells]).sum(axis=1)
                tails = part.at(auxiliary).weighted_tail(eta, upper)
                log_weights[:, cells[starts]] += np.add.reduceat(tails, starts, axis=1)
        return constant


def _add_rows(predictor: Floats, terms: Floats, random: Floats, pairs: Indices, effects: Floats, out: Floats) -> None:
    """`pairs` lists every (row, cell of the row's panel). Gathering a tile of them makes the dear part a flat loop."""
    scratch = np.empty((3, _TILE))
    gathered = np.empty((5, _TILE))
    in_order = pairs.shape[1] == len(predictor)
    for start in range(0, pairs.shape[1], _TILE):
        rows = pairs[0, start : start + _TILE]
        cells = pairs[1, start : start + _TILE]
        count = len(rows)
        eta = scratch[0]
        fixed = _gather(predictor, rows, in_order, scratch[1])
        tile, first = (terms, np.uint64(start)) if in_order else (gathered, np.uint64(0))
        for index in range(0 if in_order else count):
            tile[0, index], tile[1, index], tile[2, index], tile[3, index], tile[4, index] = read_row(
                terms, rows[index]
            )
        for side in range(len(effects)):
            for effect in range(len(random)):
                loadings = _gather(random[effect], rows, in_order, scratch[2])
                values = effects[side, effect]
                if effect == 0:
                    for index in range(count):
                        eta[index] = fixed[index] + loadings[index] * values[cells[index]]
                else:
                    for index in range(count):
                        eta[index] += loadings[index] * values[cells[index]]
            for index in range(count):
                eta[index] = row_value(eta[index], read_row(tile, first + np.uint64(index)))
            running, last = 0.0, cells[0]
            for index in range(count):
                if cells[index] != last:
                    out[side, last] += running
                    running, last = 0.0, cells[index]
                running += eta[index]
            out[side, last] += running


@inline
def _gather(values: Floats, rows: Indices, in_order: bool, room: Floats) -> Floats:
    """With one cell a panel the rows come in order, and need no copy."""
    if in_order:
        return values[rows[0] :]
    for index in range(len(rows)):
        room[index] = values[rows[index]]
    return room


def along_lines(rows: Rows, given: ConditionalLikelihood, eta: Floats, way: Floats, x: Floats, panels: Ints) -> Floats:
    """Where the predictor is eta + way x, for x shaped (panels, points): the log likelihood and its slope in x."""
    out = np.zeros((2, *x.shape))
    rows.likelihood.compiled(_add_lines)(eta, way, given.terms, rows.panel_offsets, panels, x, out[0], out[1])
    if rows.likelihood.censored:
        at, places = rows.rows_of(panels)
        censored = np.flatnonzero(np.asarray(rows.likelihood.response.censoring)[at])
        at, places = at[censored], places[censored]
        if len(at):
            value, slope, _ = rows.likelihood.take(at).at(given.values).expansion(eta[at] + way[at] * x[places].T)
            terms = np.nan_to_num([value.T, (way[at] * slope).T]).clip(-_FARTHEST, _FARTHEST)
            np.add.at(out.swapaxes(0, 1), places, terms.swapaxes(0, 1))
    return out


def _add_lines(
    eta: Floats, way: Floats, terms: Floats, offsets: Ints, panels: Ints, x: Floats, values: Floats, slopes: Floats
) -> None:
    for index in range(len(panels)):
        for at in range(offsets[panels[index]], offsets[panels[index] + 1]):
            centre = eta[at]
            along = way[at]
            row = read_row(terms, at)
            for point in range(x.shape[1]):
                moved = centre + along * x[index, point]
                value = row_value(moved, row)
                slope = row_slopes(moved, row)[0]
                values[index, point] += value if value > -_FARTHEST else -_FARTHEST
                slopes[index, point] += along * slope if abs(slope) < _FARTHEST else 0.0
