"""The middle tier: its prior, its sparse factor, and its sums to zero.

Given the root r, the middle x has the standard normals z = U x + V r, where U is its own block of the factor and V is
the rest of its rows. A sum a'x = 0 is imposed by conditioning (Rue and Held, 2005, section 2.3.3). With c = U'^-1 a, it
fixes c'z, so the direction of c is projected out of z and of V, and |c| joins the determinant. The number c'z / |c|
that a draw leaves unused is weighed as a standard normal, so the weight is right whatever density z has.

The matrix may be singular along a, since what is added to a pivot of zero then cancels against |c|.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import inline, kernel
from bpm_cli.integrate.joint.tiers import Factor, Tiers
from bpm_cli.integrate.tail import stretch
from bpm_cli.sparse import cholesky
from bpm_cli.sparse.pattern import NO_PATTERN, Indices, Pattern, places_of

_FIRST, _SECOND, _PLACE, _PAIR, _FIRST_EFFECT, _SECOND_EFFECT = range(6)
"""A prior's entry has two variables and a place in the pattern. Its value is `between[pair]` times the precision of
the two effects."""


@dataclass(frozen=True, eq=False)
class Middle:
    pattern: Pattern
    component_starts: Ints
    """Each component's first variable, and then the number of variables."""
    prior: Indices
    """A row for each entry of the upper triangle of the prior's precision."""
    zero_sums: Floats
    """Shape (variables, the most sums in one component). Within a component, a column is one unit vector a, or zero."""

    @classmethod
    def of(cls, tiers: Tiers, first_effects: Sequence[int]) -> "Middle":
        """`first_effects` are the other factors' first rows in the covariance of all effects."""
        if tiers.analysis is None:
            return cls(NO_PATTERN, np.zeros(2, np.int64), np.empty((0, 6), np.uint32), np.empty((0, 0)))
        pattern, component_starts = tiers.analysis.pattern(), tiers.analysis.component_starts
        entries, first_pair = [], 1
        for index, variables in tiers.middle.items():
            factor = tiers.others[index]
            entries.append(_prior_entries(factor, variables, first_effects[index], first_pair))
            if factor.neighbours is not None:
                first_pair += factor.level_count + factor.neighbours.shape[1]
        prior = np.vstack(entries)
        prior[:, _PLACE] = places_of(pattern, prior[:, _FIRST], prior[:, _SECOND])
        in_order = prior[np.argsort(prior[:, _PLACE])].astype(np.uint32)
        return cls(pattern, component_starts, in_order, _zero_sums(tiers, component_starts))

    @property
    def size(self) -> int:
        return len(self.zero_sums)

    @property
    def lengths(self) -> Ints:
        return np.diff(self.pattern.starts).astype(np.int64)


def _prior_entries(factor: Factor, variables: Ints, first_effect: int, first_pair: int) -> Ints:
    pairs = np.tile(np.arange(factor.level_count), (2, 1))
    numbers = np.zeros(factor.level_count, np.int64)
    if factor.neighbours is not None:
        pairs = np.hstack([pairs, factor.neighbours])
        numbers = first_pair + np.arange(pairs.shape[1])
    blocks = []
    for one, other in np.ndindex(len(variables), len(variables)):
        block = np.zeros((len(numbers), 6), np.int64)
        block[:, _FIRST] = variables[one, pairs[0]]
        block[:, _SECOND] = variables[other, pairs[1]]
        block[:, _PAIR] = numbers
        block[:, _FIRST_EFFECT] = first_effect + one
        block[:, _SECOND_EFFECT] = first_effect + other
        blocks.append(block if one <= other else block[factor.level_count :])
    return np.vstack(blocks)


def _zero_sums(tiers: Tiers, component_starts: Ints) -> Floats:
    sets = np.full(component_starts[-1], -1)
    for index, variables in tiers.middle.items():
        if (numbers := tiers.others[index].zero_sums) is not None:
            for effect in variables:
                sets[effect[numbers >= 0]] = sets.max() + 1 + numbers[numbers >= 0]
    members = np.flatnonzero(sets >= 0)
    _, firsts, sets, sizes = np.unique(sets[members], return_index=True, return_inverse=True, return_counts=True)
    components = np.searchsorted(component_starts, members[firsts], side="right")
    order = np.argsort(components, kind="stable")
    columns = np.empty(len(order), np.int64)
    columns[order] = np.arange(len(order)) - np.searchsorted(components[order], components[order])
    matrix = np.zeros((component_starts[-1], columns.max(initial=-1) + 1))
    matrix[members, columns[sets]] = sizes[sets] ** -0.5
    return matrix


class _Draws(NamedTuple):
    points: Floats
    """Shape (variables, sides)."""
    logs: Floats
    """Shape (sides, variables)."""


class MiddleFactor:
    """Scratch space. `values` and `upper` are a `Gaussian`'s middle rows, within it and in the root's columns."""

    def __init__(self, middle: Middle, values: Floats, upper: Floats) -> None:
        self._middle = middle
        self._values = values
        self._upper = upper
        self._directions = np.empty(middle.zero_sums.shape)
        self._prior = np.empty(len(middle.prior))

    def factor(self, precision: Floats, between: Floats) -> float:
        """Add the prior, and factor in place. Returns log det U, with the sums' part. The root's update is left."""
        middle = self._middle
        scales = _add_prior(middle.prior, precision, between, self._prior, self._values, middle.size)
        log_det = cholesky.factor(middle.pattern, self._values, scales)
        cholesky.solve_forwards(middle.pattern, self._values, self._upper)
        if self._directions.size:
            self._directions[:] = middle.zero_sums
            cholesky.solve_forwards(middle.pattern, self._values, self._directions)
            log_det += _condition(middle.component_starts, self._directions, self._upper)
        return log_det

    def draw(self, white: Floats, tail: float, values: Floats, logs: Floats) -> None:
        """Given the root in each row of `values`, write the middle there, the second time with its normals negated.

        Each component's log weight is the sum of its variables' `logs`.
        """
        middle = self._middle
        draws = _Draws(np.empty((middle.size, len(values))), logs)
        _shift(middle.component_starts, self._directions, self._upper, white, tail, values[0], draws)
        cholesky.solve_backwards(middle.pattern, self._values, draws.points)
        _weigh(middle.prior, self._prior, draws, values)

    def covariances(self, root_covariance: Floats) -> tuple[Floats, Floats]:
        """Of the middle at the places of its pattern, and of the middle with the root."""
        pattern = self._middle.pattern
        slopes = np.hstack([self._upper[:, :-1], self._directions])
        cholesky.solve_backwards(pattern, self._values, slopes)
        root = len(root_covariance)
        across = -slopes[:, :root] @ root_covariance
        within = cholesky.inverse_entries(pattern, self._values)
        _subtract_products(pattern, np.hstack([across, slopes[:, root:]]), slopes, within)
        return within, across


@kernel
def _add_prior(
    entries: Indices, precision: Floats, between: Floats, prior: Floats, values: Floats, size: int
) -> Floats:
    """Write each entry's value to `prior`, and add it to `values`. Returns the prior's diagonal."""
    diagonal = np.empty(size)
    for entry in range(len(entries)):
        value = (
            between[entries[entry, _PAIR]] * precision[entries[entry, _FIRST_EFFECT], entries[entry, _SECOND_EFFECT]]
        )
        prior[entry] = value
        values[entries[entry, _PLACE]] += value
        if entries[entry, _FIRST] == entries[entry, _SECOND]:
            diagonal[entries[entry, _FIRST]] = value
    return diagonal


@inline
def _project_out(directions: Floats, direction: int, first: int, last: int, matrix: Floats, column: int) -> float:
    """Within one component's rows. Returns how much of the direction the column had."""
    share = 0.0
    for row in range(first, last):
        share += directions[row, direction] * matrix[row, column]
    for row in range(first, last):
        matrix[row, column] -= share * directions[row, direction]
    return share


@kernel
def _condition(component_starts: Ints, directions: Floats, upper: Floats) -> float:
    """Make each component's directions orthonormal, and project them out of `upper`. Returns their log volume."""
    log_volume = 0.0
    for component in range(len(component_starts) - 1):
        first, last = component_starts[component], component_starts[component + 1]
        for direction in range(directions.shape[1]):
            square = 0.0
            for row in range(first, last):
                square += directions[row, direction] ** 2
            if square == 0:
                break
            log_volume += math.log(square) / 2
            scale = 1 / math.sqrt(square)
            for row in range(first, last):
                directions[row, direction] *= scale
            for later in range(direction + 1, directions.shape[1]):
                _project_out(directions, direction, first, last, directions, later)
            for column in range(upper.shape[1]):
                _project_out(directions, direction, first, last, upper, column)
    return log_volume


@kernel
def _shift(
    component_starts: Ints, directions: Floats, upper: Floats, white: Floats, tail: float, values: Floats, draws: _Draws
) -> None:
    """Write z - V r for each side, and the log weights without the prior."""
    points, logs = draws
    size = len(points)
    for row in range(size):
        points[row, 0], logs[0, row] = stretch(white[row], tail)
    for direction in range(directions.shape[1]):
        for component in range(len(component_starts) - 1):
            first, last = component_starts[component], component_starts[component + 1]
            logs[0, first] -= _project_out(directions, direction, first, last, points, 0) ** 2 / 2
    for row in range(size):
        shift = 0.0
        for column in range(upper.shape[1]):
            shift += upper[row, column] * values[size + column]
        if len(logs) > 1:
            points[row, 1] = -points[row, 0] - shift
            logs[1, row] = logs[0, row]
        points[row, 0] -= shift


@kernel
def _weigh(entries: Indices, prior: Floats, draws: _Draws, values: Floats) -> None:
    """Copy the points to `values`, and add the log of their prior."""
    points, logs = draws
    for side in range(len(logs)):
        for row in range(len(points)):
            values[side, row] = points[row, side]
        for entry in range(len(entries)):
            first, second = entries[entry, _FIRST], entries[entry, _SECOND]
            product = prior[entry] * points[first, side] * points[second, side]
            logs[side, first] -= product / 2 if first == second else product


@kernel
def _subtract_products(pattern: Pattern, left: Floats, right: Floats, values: Floats) -> None:
    """Those of `left` times the transpose of `right` that the pattern has."""
    for row in range(len(left)):
        for place in range(pattern.starts[row], pattern.starts[row + 1]):
            other = pattern.columns[place]
            for column in range(left.shape[1]):
                values[place] -= left[row, column] * right[other, column]
