"""A panel's log likelihood given its effects.

An effect so large that the arithmetic overflows has a likelihood far below the smallest float, so a NaN from
inf - inf is a weight of zero.
"""

import numpy as np
from numpy.typing import NDArray

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import inline, kernel, summing_kernel
from bpm_cli.compiled.vector_math import exp
from bpm_cli.models.panel.families import LOG, LOGIT, SQUARE, row_value

Indices = NDArray[np.uint32]
_TILE = 512
"""Values handled together, few enough to stay in the fastest cache."""


@kernel
def add_rows(
    form: int,
    predictor: Floats,
    y: Floats,
    weight: Floats,
    random: Floats,
    pairs: Indices,
    effects: Floats,
    log_weights: Floats,
) -> None:
    """Add each cell's log likelihood, for effects shaped (sides, effects, cells).

    `pairs` lists every (row, cell of the row's panel). Gathering a tile of them makes the dear part one flat loop.
    """
    scratch, in_order = np.empty((5, _TILE)), pairs.shape[1] == len(y)
    for start in range(0, pairs.shape[1], _TILE):
        rows, cells = pairs[0, start : start + _TILE], pairs[1, start : start + _TILE]
        count, eta = len(rows), scratch[0]
        response, size = _gather(y, rows, in_order, scratch[1]), _gather(weight, rows, in_order, scratch[2])
        fixed = _gather(predictor, rows, in_order, scratch[3])
        for side in range(len(effects)):
            for effect in range(len(random)):
                loadings, values = _gather(random[effect], rows, in_order, scratch[4]), effects[side, effect]
                if effect == 0:
                    for index in range(count):
                        eta[index] = fixed[index] + loadings[index] * values[cells[index]]
                else:
                    for index in range(count):
                        eta[index] += loadings[index] * values[cells[index]]
            if form == LOG:
                for index in range(count):
                    eta[index] = _or_zero(row_value(LOG, eta[index], response[index], size[index]))
            elif form == LOGIT:
                for index in range(count):
                    eta[index] = _or_zero(row_value(LOGIT, eta[index], response[index], size[index]))
            else:
                for index in range(count):
                    eta[index] = _or_zero(row_value(SQUARE, eta[index], response[index], size[index]))
            running, last = 0.0, cells[0]
            for index in range(count):
                if cells[index] != last:
                    log_weights[side, last] += running
                    running, last = 0.0, cells[index]
                running += eta[index]
            log_weights[side, last] += running


@inline
def _gather(values: Floats, rows: Indices, in_order: bool, room: Floats) -> Floats:
    """With one cell a panel the rows come in order, and need no copy."""
    if in_order:
        return values[rows[0] :]
    for index in range(len(rows)):
        room[index] = values[rows[index]]
    return room


@inline
def _or_zero(log_likelihood: float) -> float:
    return log_likelihood if log_likelihood == log_likelihood else -np.inf


@summing_kernel
def panel_rates(predictor: Floats, y: Floats, size: Floats, offsets: Ints, rates: Floats) -> float:
    """For a Poisson random intercept, which needs only each panel's total count and total rate.

    Returns the sum of y times the predictor, and spoils the predictor.
    """
    total = 0.0
    for row in range(len(y)):
        total += y[row] * predictor[row]
    if len(rates) == len(y):
        for row in range(len(y)):
            rates[row] = size[row] * exp(predictor[row])
    else:
        for row in range(len(y)):
            predictor[row] = size[row] * exp(predictor[row])
        for panel in range(len(rates)):
            rate = 0.0
            for row in range(np.uint64(offsets[panel]), np.uint64(offsets[panel + 1])):
                rate += predictor[row]
            rates[panel] = rate
    return total


@kernel
def add_poisson_intercepts(totals: Floats, rates: Floats, effects: Floats, log_weights: Floats) -> None:
    """As `add_rows`, from each cell's total count and total rate."""
    for side in range(len(effects)):
        for cell in range(len(rates)):
            log_weights[side, cell] += _or_zero(row_value(LOG, effects[side, 0, cell], totals[cell], rates[cell]))
