"""Drawing effects from the fitted density. Every inner loop runs over panels or cells, so that it vectorises."""

import math

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import kernel, summing_kernel
from bpm_cli.compiled.vector_math import exp, log
from bpm_cli.models.panel.covariance import effect_factor
from bpm_cli.models.panel.shapes import SCALE, SHIFT, SKEW, TAIL


@kernel
def combine_sites(
    theta: Floats,
    central: Floats,
    precision: Floats,
    pull: Floats,
    drift: Floats,
    elasticity: Floats,
    scratch: Floats,
    gaussians: Floats,
) -> None:
    """Each panel's Gaussian for v at this theta, as v = L'^-1 (centre + x).

    `gaussians[:size]` receives L, the precision's Cholesky factor, with its diagonal inverted, and
    `gaussians[size]` the centre.
    """
    size, coefficient_count, count = drift.shape
    factor = effect_factor(theta, coefficient_count, size)
    growth, centre = scratch[size], gaussians[size]
    if len(elasticity):
        log_ratio = math.log(theta[-1] / central[-1])
        for panel in range(count):
            growth[panel] = exp(elasticity[panel] * log_ratio)
    for effect in range(size):
        moved = scratch[effect]
        for panel in range(count):
            moved[panel] = pull[effect, panel]
        for column in range(coefficient_count):
            change = theta[column] - central[column]
            for panel in range(count):
                moved[panel] -= change * drift[effect, column, panel]
    for row in range(size):
        white = centre[row]
        for panel in range(count):
            white[panel] = factor[row, row] * growth[panel] * scratch[row, panel]
        for effect in range(row + 1, size):
            _add_product(white, factor[effect, row], growth, scratch[effect])
        for column in range(row + 1):
            entry = gaussians[row, column]
            for panel in range(count):
                entry[panel] = row == column
            for one in range(row, size):
                for other in range(column, size):
                    _add_product(
                        entry, factor[one, row] * factor[other, column], growth, precision[one, other]
                    )
            for inner in range(column):
                _add_product(entry, -1.0, gaussians[row, inner], gaussians[column, inner])
            if column < row:
                for panel in range(count):
                    entry[panel] *= gaussians[column, column, panel]
                _add_product(white, -1.0, entry, centre[column])
            else:
                for panel in range(count):
                    # A pivot is at least 1 but for rounding, and any positive one gives a valid density.
                    entry[panel] = 1 / math.sqrt(entry[panel] if entry[panel] > 1.0 else 1.0)
                    white[panel] *= entry[panel]


@kernel
def _add_product(total: Floats, constant: float, first: Floats, second: Floats) -> None:
    for index in range(len(total)):
        total[index] += constant * first[index] * second[index]


@kernel
def mirrored_effects(
    theta: Floats,
    coefficient_count: int,
    u: Floats,
    gaussians: Floats,
    shapes: Floats,
    effects: Floats,
    ratios: Floats,
) -> None:
    """The effects at u and at -u, shaped (2, effects, cells), and each one's prior over its importance density.

    That ratio is `ratios[1] * exp(ratios[0])`, the Jacobian being kept apart to save a logarithm.
    """
    size, count = u.shape
    factor = effect_factor(theta, coefficient_count, size)
    for side in range(2):
        sign, points, log_ratio, jacobian = 1.0 - 2 * side, effects[side], ratios[0, side], ratios[1, side]
        for axis in range(size - 1, -1, -1):
            v, inverse, first = points[axis], gaussians[axis, axis], axis == size - 1
            for cell in range(count):
                z = sign * u[axis, cell]
                root = math.sqrt(1 + z * z)
                scale, skew, cubic = (
                    shapes[SCALE, axis, cell],
                    shapes[SKEW, axis, cell],
                    shapes[TAIL, axis, cell] * z * z,
                )
                v[cell] = (
                    gaussians[size, axis, cell]
                    + shapes[SHIFT, axis, cell]
                    + z * (scale + cubic)
                    + skew * (root - 1)
                )
                jacobian[cell] = (1.0 if first else jacobian[cell]) * (scale + 3 * cubic + skew * z / root)
            for later in range(axis + 1, size):
                _add_product(v, -1.0, gaussians[later, axis], points[later])
            for cell in range(count):
                v[cell] *= inverse[cell]
                jacobian[cell] *= inverse[cell]
                log_ratio[cell] = (0.0 if first else log_ratio[cell]) + 0.5 * (
                    u[axis, cell] ** 2 - v[cell] ** 2
                )
        for row in range(size - 1, -1, -1):  # From v to b = factor v, in place.
            effect, own = points[row], factor[row, row]
            for cell in range(count):
                effect[cell] *= own
            for column in range(row):
                loading = factor[row, column]
                for cell in range(count):
                    effect[cell] += loading * points[column, cell]


@summing_kernel
def average_mirrors(ratios: Floats, share: float, log_weights: Floats) -> float:
    """Each cell's log weight, the mean over its pair, plus a share of the constant. Returns their sum."""
    for cell in range(len(log_weights)):
        one, other = ratios[0, 0, cell], ratios[0, 1, cell]
        larger = one > other
        small = exp(other - one if larger else one - other)
        mean = ratios[1, 0, cell] * (1.0 if larger else small) + ratios[1, 1, cell] * (
            small if larger else 1.0
        )
        value = (one if larger else other) + log(0.5 * mean) + share
        log_weights[cell] = value if value == value else -np.inf  # Two weights of zero, or an overflow.
    total = 0.0
    for cell in range(len(log_weights)):
        total += log_weights[cell]
    return total
