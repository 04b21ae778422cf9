"""The effects' covariance from theta.

Each `(terms | group)` part has a `Block` of theta: its sds, and then one canonical partial correlation for each pair
(i, j), i < j, in that order. Any values in (-1, 1) make a valid correlation matrix, and under an LKJ prior they are
independent (Lewandowski, Kurowicka and Joe, 2009), so each can be an ordinary bounded parameter.

A block may describe the effects of centred columns, whose posterior has a simple shape wherever a covariate's zero
is. The outputs always describe the effects as the formula writes them.
"""

import math
from dataclasses import dataclass

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import kernel
from bpm_cli.errors import InputError


@dataclass(frozen=True, eq=False)
class Block:
    first: int
    """Where its first sd is in theta."""
    basis: Floats
    """Of determinant one. The block's columns are the part's times this, and the effects as written are this times
    the block's."""

    @property
    def size(self) -> int:
        return len(self.basis)

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.size * (self.size + 1) // 2)

    @property
    def is_centred(self) -> bool:
        return not np.array_equal(self.basis, np.eye(self.size))

    def factor(self, theta: Floats) -> Floats:
        """The lower Cholesky factor of the covariance of the block's own effects."""
        if len(self.basis) == 1:
            return np.array(theta[self.first], ndmin=2)
        return effect_factor(theta, self.first, len(self.basis))

    def report(self, thetas: Floats) -> None:
        """Turn this block of each row into the sds and plain correlations of the effects as written."""
        if self.is_centred:
            change_basis(thetas, self.first, self.basis)
        if self.size > 2:
            partials = slice(self.first + self.size, self.span.stop)
            thetas[:, partials] = correlations(thetas[:, partials], self.size)


@dataclass(frozen=True, eq=False)
class Blocks:
    """The parts of one grouping factor, whose effects stand one after another."""

    blocks: list[Block]

    def factor(self, theta: Floats) -> Floats:
        if len(self.blocks) == 1:
            return self.blocks[0].factor(theta)
        return block_diagonal([block.factor(theta) for block in self.blocks])

    @property
    def basis(self) -> Floats:
        return block_diagonal([block.basis for block in self.blocks])

    @property
    def sds(self) -> Ints:
        """Where they are in theta."""
        return np.concatenate([block.first + np.arange(block.size) for block in self.blocks])


def block_diagonal(matrices: list[Floats]) -> Floats:
    size, at = sum(map(len, matrices)), 0
    whole = np.zeros((size, size))
    for matrix in matrices:
        whole[at : at + len(matrix), at : at + len(matrix)] = matrix
        at += len(matrix)
    return whole


def pairs(effect_count: int) -> list[tuple[int, int]]:
    return [(first, second) for first in range(effect_count) for second in range(first + 1, effect_count)]


@kernel
def effect_factor(theta: Floats, first_sd: int, effect_count: int) -> Floats:
    """The lower Cholesky factor of the covariance."""
    factor = np.zeros((effect_count, effect_count))
    index = first_sd + effect_count
    for row in range(effect_count):
        factor[row, row] = theta[first_sd + row]
    for column in range(effect_count):
        for row in range(column + 1, effect_count):
            partial = theta[index]
            factor[row, column] = partial * factor[row, row]
            factor[row, row] *= math.sqrt((1 - partial) * (1 + partial))
            index += 1
    return factor


def factor_of(values: Floats, size: int) -> Floats:
    """The Cholesky factor for a simulation's sds, and its plain correlations if any follow them."""
    matrix = np.eye(size)
    for (first, second), value in zip(pairs(size), values[size:], strict=False):
        matrix[first, second] = matrix[second, first] = value
    if (values[:size] < 0).any() or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise InputError(
            "data.simulate.parameters: give sds from 0 up, and correlations that form a positive definite matrix."
        )
    return values[:size, np.newaxis] * np.linalg.cholesky(matrix)


def correlations(partials: Floats, effect_count: int) -> Floats:
    """Rows of partial correlations to rows of correlations."""
    columns = dict(zip(pairs(effect_count), partials.T, strict=True))
    plain = []
    for (first, second), value in columns.items():
        for given in reversed(range(first)):
            one, other = columns[given, first], columns[given, second]
            value = value * np.sqrt((1 - one**2) * (1 - other**2)) + one * other
        plain.append(value)
    return np.column_stack(plain)


@kernel
def change_basis(thetas: Floats, first_sd: int, basis: Floats) -> Floats:
    """Replace one block of each row by that of `basis` times its effects. Returns the logs of the Jacobians.

    The covariance matrices differ by a map of determinant one, and a block's Jacobian to its matrix is a constant
    times the product of sd^size and of (1 - partial^2)^((size - 2 - i) / 2).
    """
    size, log_jacobians = len(basis), np.zeros(len(thetas))
    rows = np.empty((size, size))
    for draw in range(len(thetas)):
        theta = thetas[draw]
        factor = effect_factor(theta, first_sd, size)
        for row in range(size):
            for column in range(size):
                rows[row, column] = 0.0
                for inner in range(size):
                    rows[row, column] += basis[row, inner] * factor[inner, column]
            sd = math.sqrt(_dot(rows, row, row))
            log_jacobians[draw] += size * math.log(theta[first_sd + row] / sd)
            theta[first_sd + row] = sd
        index = first_sd + size
        for first in range(size):  # Gram and Schmidt's method keeps the digits of a correlation near one.
            for second in range(first + 1, size):
                before, slope = _dot(rows, second, second), _dot(rows, first, second) / _dot(rows, first, first)
                for column in range(size):
                    rows[second, column] -= slope * rows[first, column]
                unexplained = _dot(rows, second, second) / before
                log_jacobians[draw] += (size - 2 - first) / 2 * math.log((1 - theta[index] ** 2) / unexplained)
                theta[index] = slope * math.sqrt(_dot(rows, first, first) / before)
                index += 1
    return log_jacobians


@kernel
def _dot(rows: Floats, one: int, other: int) -> float:
    total = 0.0
    for column in range(rows.shape[1]):
        total += rows[one, column] * rows[other, column]
    return total
