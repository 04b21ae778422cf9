"""Whole estimates in one pass over memory, for a random intercept whose rows are `Totals` or a few `Trials`.

They equal the general kernels' to rounding and take less than half the time. Where a weight underflows or
overflows they return a value that is not finite, and the caller takes the general route.
"""

import math
from collections.abc import Callable

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import inline, kernel, summing_kernel
from bpm_cli.compiled.vector_math import exp, log
from bpm_cli.integrate.groups.maps import (
    Sites,
    antithetic_shape,
    antithetic_sum,
    moved_scale,
    moved_shift,
    moved_skew,
    stretch_of,
)
from bpm_cli.integrate.groups.shapes import SCALE, SHIFT, SKEW, TAIL

_TILE = 1024
"""The cells that the prior's estimate handles together, few enough to stay in the fastest cache."""
_LANES = 128
"""The panels in one tile of a fitted estimate."""
_LOG10_RANGE = 300
"""Several panels' factors share one logarithm, so long as their product stays within this power of ten."""
_PRECISION, _NATURAL, _TOTAL, _SHAPE, _TREND, _DRIFT = 0, 1, 2, 3, 7, 13


@summing_kernel
def panel_rates(predictor: Floats, counts: Floats, size: Floats, offsets: Ints, rates: Floats) -> float:
    """A panel enters only by its total count and total rate. Returns counts @ predictor, and spoils the predictor."""
    total = 0.0
    for row in range(len(counts)):
        total += counts[row] * predictor[row]
    if len(rates) == len(counts):
        for row in range(len(counts)):
            rates[row] = size[row] * exp(predictor[row])
    else:
        for row in range(len(counts)):
            predictor[row] = size[row] * exp(predictor[row])
        for panel in range(len(rates)):
            rate = 0.0
            for row in range(np.uint64(offsets[panel]), np.uint64(offsets[panel + 1])):
                rate += predictor[row]
            rates[panel] = rate
    return total


@kernel
def add_intercepts(totals: Floats, rates: Floats, effects: Floats, log_weights: Floats) -> None:
    """Add each cell's log likelihood. Only an overflow gives NaN, and that is a weight of zero."""
    for side in range(len(effects)):
        for cell in range(len(rates)):
            value = totals[cell] * effects[side, 0, cell] - rates[cell] * exp(effects[side, 0, cell])
            log_weights[side, cell] += value if value == value else -np.inf


@summing_kernel
def prior_estimate(sd: float, u: Floats, offsets: Ints, totals: Floats, rates: Floats) -> float:
    """The paper's estimator.

    Weights are taken relative to the largest that the panel could have, which spares a pass to find a maximum.
    """
    count = len(totals)
    peaks = np.empty(count)
    means = np.zeros(count)
    values = np.empty(_TILE)
    for panel in range(count):
        peaks[panel] = totals[panel] * (log(max(totals[panel], 1.0) / rates[panel]) - 1)
    first = 0
    for start in range(0, u.shape[1], len(values)):
        normals = u[0, start : start + len(values)]
        for cell in range(len(normals)):
            values[cell] = exp(sd * normals[cell])
        last, low = first, 0
        while low < len(normals):
            high = min(offsets[last + 1] - start, len(normals))
            slope = sd * totals[last]
            rate = rates[last]
            peak = peaks[last]
            for cell in range(np.uint64(low), np.uint64(high)):
                values[cell] = slope * normals[cell] - rate * values[cell] - peak
            last = last + 1
            low = high
        for cell in range(len(normals)):
            values[cell] = exp(values[cell])
        low = 0
        for panel in range(first, last):
            high = min(offsets[panel + 1] - start, len(normals))
            total = 0.0
            for cell in range(np.uint64(low), np.uint64(high)):
                total += values[cell]
            means[panel] += total
            low = high
        first = last if offsets[last] == start + len(normals) else last - 1
    for panel in range(count):
        mean = means[panel] / (offsets[panel + 1] - offsets[panel])
        means[panel] = peaks[panel] + log(mean) if mean > 1e-280 else math.nan
    return means.sum()


def tile_sites(sites: Sites, totals: Floats) -> Floats:
    """All that a fitted estimate reads about a panel, flat, as tiles of (quantities, _LANES)."""
    table = np.vstack([sites.precision[0], sites.natural, totals, sites.shapes[0], sites.trends[0, 0], sites.drift[0]])
    padded = np.pad(table, [(0, 0), (0, -table.shape[1] % _LANES)])
    tiles = padded.reshape(len(table), -1, _LANES).transpose(1, 0, 2)
    spare = np.empty(tiles.size + 8)
    start = -spare.ctypes.data % 64 // 8  # A load that straddles two cache lines takes twice as long.
    aligned = spare[start : start + tiles.size].reshape(tiles.shape)
    aligned[:] = tiles
    return aligned.reshape(len(tiles), -1)


def _fitted_estimate(logit: bool, factors: int) -> Callable[..., float]:
    """The fitted estimator with one antithetic pair for each panel. So many `factors` share a logarithm."""
    least = 10.0 ** -(_LOG10_RANGE // factors)
    most = 10.0 ** (_LOG10_RANGE // factors)

    @kernel
    def estimate(theta: Floats, central: Floats, tiles: Floats, rates: Floats, lifts: Floats, u: Floats) -> float:
        sd = theta[-1]
        stretch = stretch_of(theta[-1], central[-1])
        # Fixed offsets into one array let the compiler see that nothing overlaps.
        work = np.empty(9 * _LANES)
        sums = np.zeros(_LANES)
        products = np.ones(_LANES)
        for index in range(len(tiles)):
            tile = tiles[index]
            normals = u[0, index * _LANES : (index + 1) * _LANES]
            for lane in range(_LANES):
                work[lane] = 0.0
            for column in range(len(theta) - 1):
                change = theta[column] - central[column]
                drift = tile[(_DRIFT + column) * _LANES :]
                for lane in range(_LANES):
                    work[lane] += change * drift[lane]
            for lane in range(len(normals)):
                natural, z = work[lane], normals[lane]
                inverse = 1 / math.sqrt(1 + sd * sd * tile[_PRECISION * _LANES + lane])
                shift = moved_shift(tile[(_SHAPE + SHIFT) * _LANES + lane], _trend(tile, SHIFT, lane, natural, stretch))
                scale = moved_scale(tile[(_SHAPE + SCALE) * _LANES + lane], _trend(tile, SCALE, lane, natural, stretch))
                skew = moved_skew(
                    tile[(_SHAPE + SKEW) * _LANES + lane], _trend(tile, SKEW, lane, natural, stretch), scale
                )
                shift += sd * (tile[_NATURAL * _LANES + lane] + natural) * inverse
                plus, minus, rise, fall = antithetic_shape(z, shift, scale, skew, tile[(_SHAPE + TAIL) * _LANES + lane])
                work[_LANES + lane] = plus * inverse
                work[2 * _LANES + lane] = minus * inverse
                work[3 * _LANES + lane] = rise * inverse
                work[4 * _LANES + lane] = fall * inverse
            if logit:
                for lane in range(len(normals)):
                    total = tile[_TOTAL * _LANES + lane]
                    plus = work[_LANES + lane]
                    minus = work[2 * _LANES + lane]
                    work[_LANES + lane], work[2 * _LANES + lane] = (
                        plus * (total * sd - 0.5 * plus),
                        minus * (total * sd - 0.5 * minus),
                    )
                    work[5 * _LANES + lane] = exp(sd * plus)
                    work[6 * _LANES + lane] = exp(sd * minus)
                    work[7 * _LANES + lane] = work[8 * _LANES + lane] = 1.0
                for first in range(index * _LANES, len(rates), u.shape[1]):
                    odds = rates[first:]
                    for lane in range(len(normals)):
                        work[7 * _LANES + lane] *= 1 + odds[lane] * work[5 * _LANES + lane]
                        work[8 * _LANES + lane] *= 1 + odds[lane] * work[6 * _LANES + lane]
                for lane in range(len(normals)):
                    # An overflow on one side must spoil the estimate, and not pass for a weight of zero.
                    inverse = 1 / (work[7 * _LANES + lane] * work[8 * _LANES + lane])
                    inverse = inverse if inverse > 1e-200 else math.nan
                    work[3 * _LANES + lane] *= inverse * work[8 * _LANES + lane]
                    work[4 * _LANES + lane] *= inverse * work[7 * _LANES + lane]
            else:
                rate = rates[index * _LANES :]
                lift = lifts[index * _LANES :]
                for lane in range(len(normals)):
                    total = tile[_TOTAL * _LANES + lane]
                    plus = work[_LANES + lane]
                    minus = work[2 * _LANES + lane]
                    one = lift[lane] + sd * plus
                    other = lift[lane] + sd * minus
                    work[_LANES + lane] = total * one - 0.5 * plus * plus - rate[lane] * exp(one)
                    work[2 * _LANES + lane] = total * other - 0.5 * minus * minus - rate[lane] * exp(other)
            for lane in range(len(normals)):
                one = work[_LANES + lane]
                other = work[2 * _LANES + lane]
                larger, pair = antithetic_sum(one, other, work[3 * _LANES + lane], work[4 * _LANES + lane])
                sums[lane] += larger + 0.5 * normals[lane] ** 2
                products[lane] *= 0.5 * pair if least < pair < most else math.nan
            if (index + 1) % factors == 0 or index + 1 == len(tiles):
                for lane in range(_LANES):
                    sums[lane] += log(products[lane])
                    products[lane] = 1.0
        return sums.sum()

    return estimate


@inline
def _trend(tile: Floats, part: int, lane: int, natural: float, stretch: float) -> float:
    return tile[(_TREND + part) * _LANES + lane] * natural + tile[(_TREND + 3 + part) * _LANES + lane] * stretch


totals_estimate = _fitted_estimate(False, 16)
"""A panel's rate is `rates * exp(lifts)`."""
trials_estimate = _fitted_estimate(True, 4)
"""`rates` holds the odds of every panel's first trial, then of its second, and so on, with 0 for none."""


@kernel
def spread_odds(theta: Floats, slopes: Floats, predictor: Floats, places: Ints, odds: Floats) -> float:
    """Write the odds of the predictor's entries at `places`, where its end stands for 0. Returns slopes @ theta."""
    distinct = np.zeros(len(predictor) + 1)
    linear = 0.0
    for index in range(len(predictor)):
        distinct[index] = exp(predictor[index])
    for index in range(len(places)):
        odds[index] = distinct[np.uint64(places[index])]
    for column in range(len(slopes)):
        linear += slopes[column] * theta[column]
    return linear
