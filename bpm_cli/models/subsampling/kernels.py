"""The compiled steps of one estimate: pick rows, take their differences from the control variates, combine.

A control variate is the second-order expansion of a row's log density about an *anchor*: the row's own index at the
mode, or the index of its cluster's centroid.
"""

import math

import numpy as np
from numpy.typing import NDArray

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import inline, kernel, summing_kernel
from bpm_cli.compiled.vector_math import bits_of, log
from bpm_cli.families.kernels import row_slopes, row_terms, row_value
from bpm_cli.randomness.streams import stream_bits, to_uniform

EXACT = -1
"""The group of a row that every estimate evaluates in full, so that it has no difference."""
Groups = NDArray[np.int32]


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
def write_arguments(theta: Floats, mixing: Floats, mean_form: bool, arguments: Floats) -> None:
    """The coefficients, a 1 for any offset, and the rest of theta. In the mean form the intercept is mu (1 - rho)."""
    count, offsets = len(mixing), len(arguments) - len(theta)
    for column in range(count):
        total = 0.0
        for term in range(count):
            total += mixing[column, term] * theta[term]
        arguments[column] = total
    for column in range(count, len(arguments)):
        arguments[column] = theta[column - offsets] if column >= count + offsets else 1.0
    if mean_form:
        arguments[0] *= 1.0 - theta[1]


@kernel
def squared_distance(theta: Floats, mixing: Floats, mean_form: bool, ellipsoid: Floats) -> float:
    """Of theta's arguments from the first row of `ellipsoid`, in the metric that the other rows make."""
    gaps, total = np.empty(ellipsoid.shape[1]), 0.0
    write_arguments(theta, mixing, mean_form, gaps)
    for first in range(len(gaps)):
        gaps[first] -= ellipsoid[0, first]
    for first in range(len(gaps)):
        for second in range(len(gaps)):
            total += gaps[first] * ellipsoid[1 + first, second] * gaps[second]
    return total


@summing_kernel
def quadratic_at(quadratic: Floats, arguments: Floats) -> float:
    """For a centre, a gradient and a Hessian, stacked."""
    total = 0.0
    for first in range(len(arguments)):
        slope = quadratic[1, first]
        for second in range(len(arguments)):
            slope += 0.5 * quadratic[2 + first, second] * (arguments[second] - quadratic[0, second])
        total += slope * (arguments[first] - quadratic[0, first])
    return total


def differences(
    theta: Floats,
    picks: Ints,
    out: Floats,
    rows: Floats,
    y: Floats,
    groups: Groups,
    quadratic: Floats,
    points: Floats,
    scatters: Floats,
    mixing: Floats,
    mean_form: bool,
    shift: float,
    first: float,
    second: float,
) -> float:
    """Write each picked row's difference to `out`, and return the sum of all rows' control variates.

    A template for a plain likelihood, whose family takes `first` and `second`. Every index goes into one array, so
    that one vectorised loop serves the points, the picked rows and their anchors.
    """
    coefficients, work = np.empty(rows.shape[1]), np.zeros((5, points.shape[1] + 2 * len(picks)))
    write_arguments(theta, mixing, mean_form, coefficients)
    indices, responses, values, slopes, curvatures = work[0], work[1], work[2], work[3], work[4]
    _gather(coefficients, picks, rows, y, groups, quadratic[0], points, len(scatters) > 0, indices, responses)
    for at in range(len(indices)):
        row = row_terms(responses[at], 1.0, first, second, 1.0, np.inf)
        values[at] = row_value(indices[at], row)
        slopes[at], curvatures[at] = row_slopes(indices[at], row)
    return quadratic_at(quadratic, coefficients) + _combine(coefficients, work, scatters, shift, out)


@summing_kernel
def _gather(
    coefficients: Floats,
    picks: Ints,
    rows: Floats,
    y: Floats,
    groups: Groups,
    centre: Floats,
    points: Floats,
    clustered: bool,
    indices: Floats,
    responses: Floats,
) -> None:
    """Clusters leave every response at zero, since its part of the log density is linear and is summed apart."""
    width, point_count, count = rows.shape[1], points.shape[1], len(picks)
    for column in range(width):
        coefficient = coefficients[column]
        for point in range(point_count):
            indices[point] += coefficient * points[column, point]
    for point in range(point_count):
        responses[point] = points[width, point]
    own, anchors = indices[point_count : point_count + count], indices[point_count + count :]
    for pick in range(count):
        row = np.uint64(picks[pick])
        index = anchor = 0.0
        for column in range(width):
            index += rows[row, column] * coefficients[column]
            anchor += rows[row, column] * centre[column]
        own[pick] = index
        anchors[pick] = indices[groups[row]] if clustered else index if groups[row] == EXACT else anchor
        responses[point_count + pick] = responses[point_count + count + pick] = 0.0 if clustered else y[row]


@summing_kernel
def _combine(coefficients: Floats, work: Floats, scatters: Floats, shift: float, out: Floats) -> float:
    """Write the differences, and return the points' part of the sum."""
    count, total = len(out), 0.0
    point_count, values, curvatures = work.shape[1] - 2 * count, work[2], work[4]
    if len(scatters):
        for point in range(point_count):
            total += scatters[0, point] * values[point]
        pair = 1
        for first in range(len(coefficients)):
            for second in range(first + 1):
                scattered = 0.0
                for point in range(point_count):
                    scattered += scatters[pair, point] * curvatures[point]
                total -= (0.5 if first == second else 1.0) * coefficients[first] * coefficients[second] * scattered
                pair += 1
    else:
        for point in range(point_count):
            total += values[point]

    start = point_count + count
    own, exact, anchors = work[0, point_count:], values[point_count:], work[0, start:]
    values, slopes, curvatures = values[start:], work[3, start:], curvatures[start:]
    for pick in range(count):
        gap = own[pick] - anchors[pick]
        out[pick] = exact[pick] - values[pick] - gap * (slopes[pick] - 0.5 * gap * curvatures[pick]) - shift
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
