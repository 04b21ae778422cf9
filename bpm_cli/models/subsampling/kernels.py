"""The compiled steps of one estimate: pick rows, take their differences from the control variates, combine.

A row enters the likelihood only through its *index*, the product of the row with the coefficients, and a
*curve* of that index which the family fixes. A control variate is the curve's second-order expansion about an
*anchor*: the row's own index at the mode, or the index of its cluster's centroid.
"""

import math

import numpy as np
from numpy.typing import NDArray

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import inline, kernel, summing_kernel
from bpm_cli.compiled.vector_math import bits_of, exp, log, log_of_normal
from bpm_cli.randomness.streams import stream_bits, to_uniform

STUDENT, BERNOULLI, POISSON = range(3)
EXACT = -1
"""The group of a row that every estimate evaluates in full, so that it has no difference."""
Groups = NDArray[np.int32]


@kernel
def curve(family: int, df: float, indices: Floats) -> Floats:
    """Three rows: the part of each log density that is not linear in the index, and its two derivatives."""
    out = np.empty((3, len(indices)))
    values, slopes, bends = out[0], out[1], out[2]
    if family == STUDENT:
        for row in range(len(indices)):
            square = indices[row] * indices[row]
            inverse = 1.0 / (df + square)
            values[row] = 0.5 * (df + 1) * log(df * inverse)
            slopes[row] = -(df + 1) * indices[row] * inverse
            bends[row] = (df + 1) * (square - df) * inverse * inverse
    elif family == BERNOULLI:
        for row in range(len(indices)):
            index = indices[row]
            odds = exp(-abs(index))
            likelier = 1.0 / (1.0 + odds)
            values[row] = log_of_normal(likelier) - (index if index > 0.0 else 0.0)
            slopes[row] = -(likelier if index > 0.0 else odds * likelier)
            bends[row] = -odds * likelier * likelier
    else:
        for row in range(len(indices)):
            values[row] = slopes[row] = bends[row] = -exp(indices[row])
    return out


@inline
def _row_at(uniform: float, row_count: int) -> int:
    return min(int(uniform * row_count), row_count - 1)


@kernel
def pick_one_each(u: Floats, row_count: int, picks: Ints) -> int:
    """A row for each uniform. Like the other ways to pick, it returns how many it wrote to `picks`."""
    for unit in range(u.shape[1]):
        picks[unit] = _row_at(u[0, unit], row_count)
    return u.shape[1]


@kernel
def pick_several_each(u: Floats, thresholds: Floats, row_count: int, picks: Ints) -> int:
    """A row for each threshold that a uniform exceeds, read from a stream whose key is that uniform."""
    count = 0
    for unit in range(u.shape[1]):
        uniform, drawn = u[0, unit], 0
        while uniform > thresholds[drawn]:
            picks[count] = _row_at(to_uniform(stream_bits(np.uint64(bits_of(uniform)), drawn)), row_count)
            count, drawn = count + 1, drawn + 1
    return count


@kernel
def pick_by_row(u: Floats, thresholds: Floats, picks: Ints) -> int:
    """Each row once for each threshold that its own normal exceeds."""
    count, lowest = 0, thresholds[0]
    for row in range(u.shape[1]):
        if u[0, row] > lowest:
            drawn = 0
            while u[0, row] > thresholds[drawn]:
                picks[count] = row
                count, drawn = count + 1, drawn + 1
    return count


@inline
def write_coefficients(theta: Floats, mean_form: bool, coefficients: Floats) -> None:
    """Theta, then a 1 for any offset. In the mean form the intercept is mu (1 - rho)."""
    for column in range(len(coefficients)):
        coefficients[column] = theta[column] if column < len(theta) else 1.0
    if mean_form:
        coefficients[0] *= 1.0 - theta[1]


@kernel
def squared_distance(theta: Floats, mean_form: bool, ellipsoid: Floats) -> float:
    """Of theta's coefficients from the first row of `ellipsoid`, in the metric that the other rows make."""
    gaps, total = np.empty(ellipsoid.shape[1]), 0.0
    write_coefficients(theta, mean_form, gaps)
    for first in range(len(gaps)):
        gaps[first] -= ellipsoid[0, first]
    for first in range(len(gaps)):
        for second in range(len(gaps)):
            total += gaps[first] * ellipsoid[1 + first, second] * gaps[second]
    return total


@summing_kernel
def differences(
    theta: Floats,
    picks: Ints,
    out: Floats,
    rows: Floats,
    groups: Groups,
    quadratic: Floats,
    points: Floats,
    scatters: Floats,
    shift: float,
    family: int,
    df: float,
    mean_form: bool,
) -> float:
    """Write each picked row's difference to `out`, and return the sum of all rows' control variates.

    The arguments after `out` are those of `ControlVariates`. Every index goes into one array, so that one
    vectorised call serves the points, the picked rows and their anchors.
    """
    width, point_count, count = rows.shape[1], points.shape[1], len(picks)
    coefficients = np.empty(width)
    write_coefficients(theta, mean_form, coefficients)
    total = 0.0
    for first in range(width):
        pull = quadratic[1, first]
        for second in range(width):
            pull += 0.5 * quadratic[2 + first, second] * (coefficients[second] - quadratic[0, second])
        total += pull * (coefficients[first] - quadratic[0, first])

    indices = np.zeros(point_count + 2 * count)
    for column in range(width):
        coefficient = coefficients[column]
        for point in range(point_count):
            indices[point] += coefficient * points[column, point]
    own, anchors = indices[point_count : point_count + count], indices[point_count + count :]
    clustered = len(scatters) > 0
    for pick in range(count):
        row = np.uint64(picks[pick])
        index = anchor = 0.0
        for column in range(width):
            index += rows[row, column] * coefficients[column]
            anchor += rows[row, column] * quadratic[0, column]
        own[pick] = index
        anchors[pick] = indices[groups[row]] if clustered else index if groups[row] == EXACT else anchor

    curves = curve(family, df, indices)
    if clustered:
        for point in range(point_count):
            total += scatters[0, point] * curves[0, point]
        pair = 1
        for first in range(width):
            for second in range(first + 1):
                scattered = 0.0
                for point in range(point_count):
                    scattered += scatters[pair, point] * curves[2, point]
                total += (0.5 if first == second else 1.0) * coefficients[first] * coefficients[second] * scattered
                pair += 1
    else:
        for point in range(point_count):
            total += curves[0, point]

    start = point_count + count
    exact, values, slopes, bends = (curves[0, point_count:], curves[0, start:], curves[1, start:], curves[2, start:])
    for pick in range(count):
        gap = own[pick] - anchors[pick]
        out[pick] = exact[pick] - values[pick] - gap * (slopes[pick] + 0.5 * gap * bends[pick]) - shift
    return total


@summing_kernel
def sum_with_replacement(values: Floats, row_count: int) -> tuple[float, float]:
    """The total over all rows as a sample with replacement estimates it, and that estimate's variance."""
    count, total, squares = len(values), 0.0, 0.0
    for pick in range(count):
        total += values[pick]
    mean = total / count
    for pick in range(count):
        squares += (values[pick] - mean) ** 2
    return row_count * mean, float(row_count) ** 2 / count * squares / (count - 1)


@summing_kernel
def sum_by_inclusion(values: Floats, chance: float) -> tuple[float, float]:
    """Horvitz and Thompson's total and its variance, where each row was included with this chance."""
    total = squares = 0.0
    for pick in range(len(values)):
        total += values[pick]
        squares += values[pick] * values[pick]
    return total / chance, (1.0 - chance) * squares / chance**2


@summing_kernel
def poisson_product(values: Floats, rate: float) -> tuple[float, float, float]:
    """The log size and the sign of the product of 1 + value / rate, and roughly the variance of that log."""
    size = squares = 0.0
    negatives, inverse = 0, 1.0 / rate
    for pick in range(len(values)):
        term = values[pick] * inverse
        size += log(math.fabs(1.0 + term))
        squares += term * term
        negatives += term < -1.0
    return size, 1.0 - 2.0 * (negatives % 2), squares
