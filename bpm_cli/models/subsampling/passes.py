"""The compiled parts of a pass over the data. A `table` is that of `TallLikelihood.row_expansions`.

They take a piece of the data as `columns`, so that every loop runs along the data. With few columns that is several
times as fast as BLAS.
"""

import math

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import kernel, summing_kernel
from bpm_cli.families.kernels import row_slopes, row_terms, row_value

_TILE = 256
_SHORT_GAP = 0.2  # Over such gaps a miss is all but cubic, and so the same both ways.
_LARGEST_MISS = 1e50  # Its cube can still be summed.


@summing_kernel
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for at in range(len(first)):
        total += first[at] * second[at]
    return total


@summing_kernel
def add_rows(columns: Floats, table: Floats, gradient: Floats, curvatures: Floats) -> float:
    """Add these rows to the gradient and to the lower triangle of minus the Hessian, and return their value."""
    width, auxiliary_count = len(columns), len(gradient) - len(columns)
    weighted, ones, entry = np.empty(columns.shape[1]), np.ones(columns.shape[1]), 2 + auxiliary_count
    for column in range(width):
        gradient[column] += _dot(table[1], columns[column])
        for row in range(len(weighted)):
            weighted[row] = table[entry, row] * columns[column, row]
        for other in range(0, column + 1, 2):  # Two at a time share their loads.
            beside, first, second = min(other + 1, column), 0.0, 0.0
            for row in range(len(weighted)):
                first += weighted[row] * columns[other, row]
                second += weighted[row] * columns[beside, row]
            curvatures[column, other] += first
            curvatures[column, beside] += second if beside > other else 0.0
    for auxiliary in range(auxiliary_count):
        gradient[width + auxiliary] += _dot(table[2 + auxiliary], ones)
        for column in range(width):
            curvatures[width + auxiliary, column] += _dot(table[entry + 1], columns[column])
        for other in range(auxiliary + 1):
            curvatures[width + auxiliary, width + other] += _dot(table[entry + 2 + other], ones)
        entry += auxiliary + 2
    return _dot(table[0], ones)


@kernel
def _combine(columns: Floats, weights: Floats, first: int, out: Floats) -> None:
    """The weighted sum of the columns from `first` on."""
    for row in range(len(out)):
        out[row] = weights[first] * columns[first, row]
    for column in range(first + 1, len(columns), 2):
        beside = min(column + 1, len(columns) - 1)
        weight, other = weights[column], weights[beside] if beside > column else 0.0
        for row in range(len(out)):
            out[row] += weight * columns[column, row] + other * columns[beside, row]


@kernel
def lengths(columns: Floats, upper: Floats) -> Floats:
    """The length of an upper triangular matrix times each row."""
    squares, product = np.zeros(columns.shape[1]), np.empty(columns.shape[1])
    for axis in range(len(columns)):
        _combine(columns, upper[axis], axis, product)
        for row in range(len(squares)):
            squares[row] += product[row] * product[row]
    for row in range(len(squares)):
        squares[row] = math.sqrt(squares[row])
    return squares


def expand_plain(
    rows: Floats,
    y: Floats,
    first: float,
    second: float,
    coefficients: Floats,
    upper: Floats,
    gradient: Floats,
    curvatures: Floats,
    influence: Floats,
) -> float:
    """A template for the whole of `TallLikelihood.expand` on a plain likelihood, which it makes twice as fast."""
    value = 0.0
    for start in range(0, len(rows), _TILE):
        part, responses, misses = (
            rows[start : start + _TILE],
            y[start : start + _TILE],
            influence[start : start + _TILE],
        )
        columns, table, indices = np.empty(part.shape[::-1]), np.empty((3, len(part))), np.empty(len(part))
        for at in range(len(part)):
            for column in range(len(columns)):
                columns[column, at] = part[at, column]
        _combine(columns, coefficients, 0, indices)
        values, slopes, curves = table[0], table[1], table[2]
        for at in range(len(part)):
            row = row_terms(responses[at], 1.0, first, second, 1.0, np.inf)
            values[at] = row_value(indices[at], row)
            slopes[at], curves[at] = row_slopes(indices[at], row)
        value += add_rows(columns, table, gradient, curvatures)
        gaps = lengths(columns, upper) if len(misses) else misses
        for way in (1.0, -1.0):
            for at in range(len(misses)):
                gap = way * gaps[at]
                moved = row_value(indices[at] + gap, row_terms(responses[at], 1.0, first, second, 1.0, np.inf))
                miss = abs(moved - values[at] - gap * (slopes[at] - 0.5 * gap * curves[at]))
                misses[at] = max(misses[at], miss if miss < _LARGEST_MISS else _LARGEST_MISS)
            if not (gaps > _SHORT_GAP).any():
                break
    return value


@kernel
def subtract_expansions(values: Floats, table: Floats, gaps: Floats, moves: Floats) -> None:
    """Take from each row's value its expansion, with the index moved by its gap, the auxiliaries by `moves`."""
    entry = 2 + len(moves)
    for row in range(len(values)):
        values[row] -= table[0, row] + gaps[row] * (table[1, row] - 0.5 * gaps[row] * table[entry, row])
    for auxiliary in range(len(moves)):
        for row in range(len(values)):
            values[row] -= moves[auxiliary] * (table[2 + auxiliary, row] - gaps[row] * table[entry + 1, row])
        for other in range(auxiliary + 1):
            weight = moves[auxiliary] * moves[other] * (0.5 if other == auxiliary else 1.0)
            for row in range(len(values)):
                values[row] += weight * table[entry + 2 + other, row]
        entry += auxiliary + 2


@kernel
def keep_largest_miss(values: Floats, table: Floats, gaps: Floats, moves: Floats, largest: Floats) -> None:
    subtract_expansions(values, table, gaps, moves)
    for row in range(len(values)):
        miss = abs(values[row]) if abs(values[row]) < _LARGEST_MISS else _LARGEST_MISS
        largest[row] = max(largest[row], miss)
