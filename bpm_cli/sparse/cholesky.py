"""Factoring a sparse matrix as U'U in place, solving with U, and the entries of the inverse that the pattern has.

Once factored, each row holds the inverse of its diagonal.
"""

import math

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import kernel
from bpm_cli.sparse.pattern import Analysis, Pattern, fill_reducing_order, places_of, symmetric

LEAST_PIVOT = 1e-13
"""As a share of its row's scale. Only rounding goes lower, or a matrix that is singular."""
_MOST_ROUNDING = 1e-8
"""A pivot that is negative by more than this share is no fault of rounding."""
_LEAST_WIDE = 8
"""With this many columns on the right, a loop along them vectorises."""
_ONE = np.uint64(1)
"""Numba takes the sum of a signed and an unsigned index for a float."""


@kernel
def factor(pattern: Pattern, values: Floats, scales: Floats) -> float:
    """Returns log det U, or NaN for a matrix that is not positive semidefinite. A pivot of zero is raised a little."""
    starts, columns, above_starts, above_rows, above_places = pattern
    line = np.empty(len(scales))
    log_det = 0.0
    for row in range(len(scales)):
        first = np.uint64(starts[row])
        last = np.uint64(starts[row + 1])
        for place in range(first, last):
            line[columns[place]] = values[place]
        for above in range(above_starts[row], above_starts[row + 1]):
            entry = values[above_places[above]]
            for place in range(np.uint64(above_places[above]), np.uint64(starts[above_rows[above] + _ONE])):
                line[columns[place]] -= entry * values[place]
        if line[row] < -_MOST_ROUNDING * scales[row]:
            return math.nan
        inverse = 1 / math.sqrt(max(line[row], LEAST_PIVOT * scales[row]))
        log_det -= math.log(inverse)
        values[first] = inverse
        for place in range(first + _ONE, last):
            values[place] = line[columns[place]] * inverse
    return log_det


@kernel
def solve_forwards(pattern: Pattern, values: Floats, right: Floats) -> None:
    """Replace the columns of `right` by U'^-1 times them."""
    starts, columns = pattern.starts, pattern.columns
    width = np.uint64(right.shape[1])
    for row in range(np.uint64(len(right))):
        first = np.uint64(starts[row])
        last = np.uint64(starts[row + _ONE])
        for column in range(width):
            right[row, column] *= values[first]
        if width >= _LEAST_WIDE:
            for place in range(first + _ONE, last):
                entry, later = values[place], columns[place]
                for column in range(width):
                    right[later, column] -= entry * right[row, column]
        else:
            for column in range(width):
                solved = right[row, column]
                for place in range(first + _ONE, last):
                    right[columns[place], column] -= values[place] * solved


@kernel
def solve_backwards(pattern: Pattern, values: Floats, right: Floats) -> None:
    """Replace the columns of `right` by U^-1 times them."""
    starts, columns = pattern.starts, pattern.columns
    for row in range(len(right) - 1, -1, -1):
        first = np.uint64(starts[row])
        last = np.uint64(starts[row + 1])
        for column in range(np.uint64(right.shape[1])):
            rest = right[row, column]
            for place in range(first + _ONE, last):
                rest -= values[place] * right[columns[place], column]
            right[row, column] = rest * values[first]


@kernel
def inverse_entries(pattern: Pattern, values: Floats) -> Floats:
    """By Takahashi's recursion: U S = U'^-1 is lower triangular, which gives each row of S from the later ones."""
    starts, columns = pattern.starts, pattern.columns
    inverse = np.empty(len(values))
    line = np.zeros(len(starts) - 1)
    products = np.zeros(len(line))
    for row in range(len(line) - 1, -1, -1):
        first = np.uint64(starts[row])
        last = np.uint64(starts[row + 1])
        for place in range(first + _ONE, last):
            line[columns[place]] = values[place]
            products[columns[place]] = 0.0
        for place in range(first + _ONE, last):
            later, entry = columns[place], values[place]
            total = entry * inverse[starts[later]]
            for other in range(starts[later] + _ONE, np.uint64(starts[later + _ONE])):
                products[columns[other]] += entry * inverse[other]
                total += line[columns[other]] * inverse[other]
            products[later] += total
        rest = values[first]
        for place in range(first + _ONE, last):
            inverse[place] = -products[columns[place]] * values[first]
            rest -= values[place] * inverse[place]
            line[columns[place]] = 0.0
        inverse[first] = rest * values[first]
    return inverse


class Cholesky:
    """Of one positive definite matrix. Arguments and results are in the matrix's own order."""

    def __init__(self, diagonal: Floats, pairs: Ints, entries: Floats) -> None:
        """`entries` are those between the pairs, which are shaped (2, pairs) and given once each."""
        matrix = symmetric(len(diagonal), pairs)
        self._order = fill_reducing_order(matrix)
        self._ranks = np.argsort(self._order)
        self._pattern = Analysis.of(matrix[self._order][:, self._order]).pattern()
        self._values = np.zeros(len(self._pattern.columns))
        self._values[self._pattern.starts[:-1]] = diagonal[self._order]
        self._values[places_of(self._pattern, *self._ranks[pairs])] = entries
        self.log_det = 2 * factor(self._pattern, self._values, diagonal[self._order])
        """Of the matrix."""

    def colour(self, white: Floats) -> Floats:
        """From columns of standard normals to columns that have the matrix as their precision."""
        right = np.array(white, order="C")
        solve_backwards(self._pattern, self._values, right)
        return right[self._ranks]

    def solve(self, columns: Floats) -> Floats:
        right = np.ascontiguousarray(columns[self._order])
        solve_forwards(self._pattern, self._values, right)
        return self.colour(right)

    def inverse_diagonal(self) -> Floats:
        return inverse_entries(self._pattern, self._values)[self._pattern.starts[self._ranks]]
