"""Drawing effects from the fitted density. Every inner loop runs over panels or cells, so that it vectorises.

With b = factor v, a panel's density at one theta is a *map* from u: v = L'^-1 x, where each x is a shape's
function of one u (see shapes.py) and L is the Cholesky factor of the precision of v. `maps[axis]` holds that axis's
shape, and from `ROOT` on that row of L, with the diagonal inverted.
"""

import math
from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import inline, kernel, summing_kernel
from bpm_cli.compiled.vector_math import exp, log
from bpm_cli.integrate.groups.shapes import MOST_SKEW, SCALE, SHIFT, SKEW, TAIL

ROOT = 4
PLAIN, LOG, LOGIT = range(3)


class Sites(NamedTuple):
    """The fitted density. Theta begins with coefficients, which shift a site, and ends with the auxiliary
    parameters, which also scale it. From `precision` on, each array's last axis runs over panels."""

    theta: Floats
    """Where it was fitted."""
    sds: Ints
    """Where each effect's sd is in theta."""
    scales: Ints
    """For each auxiliary parameter, whether its changes are measured as they are, or in its log or logit."""
    levelling: Floats
    """Shape (auxiliary, 2). A change c, downwards or upwards, counts as c / (1 + levelling |c|)."""
    precision: Floats
    natural: Floats
    """The site's log likelihood is natural' b - b' precision b / 2."""
    drift: Floats
    """Shape (effects, coefficients and auxiliary, panels): how fast the natural parameter changes with each."""
    elasticity: Floats
    """Shape (auxiliary, panels): how fast the log of the whole site's size changes with each."""
    shapes: Floats
    """Shape (axes, 4, panels)."""
    trends: Floats
    """Shape (axes, effects, 6, panels): the slopes of shift, scale and skew in `natural`, then in each log sd."""


@kernel
def build_maps(theta: Floats, factor: Floats, sites: Sites, scratch: Floats, maps: Floats) -> None:
    """Each panel's map at this theta. `scratch` is ones, shaped (effects + 1, panels).

    The site is first moved to theta: its natural parameter n drifts, and the whole site grows by a factor g. With the
    prior, v then has the precision L L' = I + g factor' P factor, where P is the site's, and x has the mean
    L^-1 factor' g n. Last, the shapes move along their trends.
    """
    central, sds, scales, levelling, precision, natural, drift, elasticity, shapes, trends = sites
    size, columns, count = drift.shape
    growth = scratch[size]
    first_auxiliary = columns - len(scales)
    for effect in range(size + (len(scales) > 0)):
        for panel in range(count):
            scratch[effect, panel] = 0.0
    for column in range(columns):
        auxiliary = column - first_auxiliary
        at = column if auxiliary < 0 else len(theta) - len(scales) + auxiliary
        change = _change(theta[at], central[at], PLAIN if auxiliary < 0 else scales[auxiliary])
        if auxiliary >= 0:
            change /= 1 + levelling[auxiliary, int(change > 0)] * abs(change)
        for effect in range(size):
            for panel in range(count):
                scratch[effect, panel] += change * drift[effect, column, panel]
        for panel in range(count if auxiliary >= 0 else 0):
            growth[panel] += change * elasticity[auxiliary, panel]
    for panel in range(count if len(scales) else 0):
        growth[panel] = exp(growth[panel])
    for row in range(size):
        centre, diagonal = maps[row, SHIFT], factor[row, row]
        for panel in range(count):
            centre[panel] = diagonal * growth[panel] * (natural[row, panel] + scratch[row, panel])
        for effect in range(row + 1, size):
            _add_product(centre, factor[effect, row], growth, natural[effect])
            _add_product(centre, factor[effect, row], growth, scratch[effect])
        for column in range(row + 1):
            entry = maps[row, ROOT + column]
            for panel in range(count):
                entry[panel] = row == column
            for one in range(row, size):
                for other in range(column, size):
                    _add_product(entry, factor[one, row] * factor[other, column], growth, precision[one, other])
            for inner in range(column):
                _add_product(entry, -1.0, maps[row, ROOT + inner], maps[column, ROOT + inner])
            if column < row:
                for panel in range(count):
                    entry[panel] *= maps[column, ROOT + column, panel]
                _add_product(centre, -1.0, entry, maps[column, SHIFT])
            else:
                for panel in range(count):
                    # A pivot is at least 1 but for rounding, and any positive one gives a valid density.
                    entry[panel] = 1 / math.sqrt(_clamp(entry[panel], 1.0, np.inf))
                    centre[panel] *= entry[panel]
    stretches = np.empty(size)
    for effect in range(size):
        stretches[effect] = stretch_of(theta[sds[effect]], central[sds[effect]])
    for axis in range(size):
        _follow_trends(shapes[axis], trends[axis], scratch, stretches, maps[axis])


@kernel
def _follow_trends(shape: Floats, trends: Floats, naturals: Floats, stretches: Floats, out: Floats) -> None:
    count, moved = shape.shape[1], out[TAIL]
    for part in (SHIFT, SCALE, SKEW):
        for effect in range(len(stretches)):
            stretch = stretches[effect]
            by_natural = trends[effect, part]
            by_sd = trends[effect, 3 + part]
            for panel in range(count):
                change = by_natural[panel] * naturals[effect, panel] + by_sd[panel] * stretch
                moved[panel] = change if effect == 0 else moved[panel] + change
        if part == SHIFT:
            for panel in range(count):
                out[SHIFT, panel] += moved_shift(shape[SHIFT, panel], moved[panel])
        elif part == SCALE:
            for panel in range(count):
                out[SCALE, panel] = moved_scale(shape[SCALE, panel], moved[panel])
        else:
            for panel in range(count):
                out[SKEW, panel] = moved_skew(shape[SKEW, panel], moved[panel], out[SCALE, panel])
    for panel in range(count):
        moved[panel] = shape[TAIL, panel]


@inline
def _change(value: float, central: float, scale: int) -> float:
    if scale == PLAIN:
        return value - central
    return math.log(value / central * ((1 - central) / (1 - value) if scale == LOGIT else 1.0))


@inline
def stretch_of(sd: float, central: float) -> float:
    """The change in log sd, levelling off where a trend would mislead."""
    return 2 * (sd - central) / (sd + central)


@inline
def moved_shift(shift: float, change: float) -> float:
    return shift + _clamp(change, -1.0, 1.0)


@inline
def moved_scale(scale: float, change: float) -> float:
    return _clamp(scale + change, 0.7 * scale, 2 * scale)


@inline
def moved_skew(skew: float, change: float, scale: float) -> float:
    return _clamp(skew + change, -MOST_SKEW * scale, MOST_SKEW * scale)


@inline
def antithetic_shape(
    u: float, shift: float, scale: float, skew: float, tail: float
) -> tuple[float, float, float, float]:
    """The shape's value at u and at -u, and its slope at each."""
    root = math.sqrt(1 + u * u)
    cubic = tail * u * u
    even, odd = shift + skew * (root - 1), u * (scale + cubic)
    slope, lean = scale + 3 * cubic, skew * u / root
    return even + odd, even - odd, slope + lean, slope - lean


@inline
def antithetic_sum(one: float, other: float, one_factor: float, other_factor: float) -> tuple[float, float]:
    """one_factor exp(one) + other_factor exp(other), as an exponent and a factor."""
    larger = one > other
    small = exp(other - one if larger else one - other)
    return (
        one if larger else other,
        one_factor + other_factor * small if larger else one_factor * small + other_factor,
    )


@inline
def _clamp(value: float, low: float, high: float) -> float:
    value = value if value > low else low
    return value if value < high else high


@kernel
def _add_product(total: Floats, constant: float, first: Floats, second: Floats) -> None:
    for index in range(len(total)):
        total[index] += constant * first[index] * second[index]


@kernel
def antithetic_effects(factor: Floats, u: Floats, maps: Floats, effects: Floats, ratios: Floats) -> None:
    """The effects at u and at -u, shaped (2, effects, cells), and each one's prior over its importance density.

    That ratio is `ratios[1] * exp(ratios[0])`, the Jacobian being kept apart to save a logarithm.
    """
    size, count = u.shape
    for axis in range(size - 1, -1, -1):
        z = u[axis]
        shape = maps[axis]
        first = axis == size - 1
        inverse = shape[ROOT + axis]
        plus = effects[0, axis]
        minus = effects[1, axis]
        rise = ratios[1, 0]
        fall = ratios[1, 1]
        shift, scale, skew, tail = shape[SHIFT], shape[SCALE], shape[SKEW], shape[TAIL]
        for cell in range(count):
            plus[cell], minus[cell], up, down = antithetic_shape(
                z[cell], shift[cell], scale[cell], skew[cell], tail[cell]
            )
            rise[cell] = (1.0 if first else rise[cell]) * up * inverse[cell]
            fall[cell] = (1.0 if first else fall[cell]) * down * inverse[cell]
        for side in range(2):
            v, log_ratio = effects[side, axis], ratios[0, side]
            for later in range(axis + 1, size):
                _add_product(v, -1.0, maps[later, ROOT + axis], effects[side, later])
            for cell in range(count):
                v[cell] *= inverse[cell]
                log_ratio[cell] = (0.0 if first else log_ratio[cell]) + 0.5 * (z[cell] ** 2 - v[cell] ** 2)
    for side in range(2):
        for row in range(size - 1, -1, -1):  # From v to b = factor v, in place.
            effect, diagonal = effects[side, row], factor[row, row]
            for cell in range(count):
                effect[cell] *= diagonal
            for column in range(row):
                loading, other = factor[row, column], effects[side, column]
                for cell in range(count):
                    effect[cell] += loading * other[cell]


@summing_kernel
def average_pairs(ratios: Floats, share: float, log_weights: Floats) -> float:
    """Each cell's log weight, the mean over its pair, plus a share of the constant. Returns their sum."""
    for cell in range(len(log_weights)):
        larger, pair = antithetic_sum(ratios[0, 0, cell], ratios[0, 1, cell], ratios[1, 0, cell], ratios[1, 1, cell])
        value = larger + log(0.5 * pair) + share
        log_weights[cell] = value if value == value else -np.inf  # Two weights of zero, or an overflow.
    total = 0.0
    for cell in range(len(log_weights)):
        total += log_weights[cell]
    return total
