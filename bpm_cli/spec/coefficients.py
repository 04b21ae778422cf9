"""Default priors for a regression's coefficients that do not depend on where a covariate's zero is.

Moving the zero of x adds to each column some multiple of the simpler columns: the intercept for x, and f for f:x.
What is left of a column once the simpler ones are regressed out is therefore the same wherever the zero is. The
default priors are those of the coefficients of these *centred* columns, and are written `centred(...)`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.spec.parameter import Parameter

WIDTH = 2.5
"""The prior sd of the change in the predictor, in its own units, for one sd of a covariate (Gelman et al., 2008)."""


class Column(Protocol):
    """What a design knows of one of its columns."""

    @property
    def term(self) -> int: ...

    @property
    def reads(self) -> frozenset[str]: ...

    @property
    def numeric(self) -> frozenset[str]: ...


@dataclass(frozen=True, eq=False)
class Centring:
    basis: Floats
    """Of determinant one. The centred columns are `matrix @ basis - means`."""
    means: Floats
    """Zero, unless thresholds stand in for the intercept."""
    weights: Floats
    """The inverse of `basis`: the centred columns' coefficients are `weights @ coefficients`."""
    moves: np.ndarray
    """Where `weights` is not zero off the diagonal for some zero of the covariates, if not for this one."""
    carries_level: np.ndarray
    """The columns that add up to a constant: the intercept, or a factor with a column for every level."""
    sizes: Floats
    """Each centred column's sd, or for one that carries the level, its value."""

    @property
    def threshold_weights(self) -> Floats:
        """A threshold plus these times the coefficients is the threshold of the centred columns."""
        return -self.means @ self.weights

    def apply(self, matrix: Floats) -> Floats:
        return matrix @ self.basis - self.means


def centre_columns(
    matrix: Floats, columns: Sequence[Column], thresholds: bool = False, weights: Floats | None = None
) -> Centring:
    """For a matrix of rows by columns. With `thresholds`, an intercept is implied that has no column.

    With `weights`, the result is that of the matrix in which each row is repeated so many times.
    """
    size = matrix.shape[1]
    basis, moves, means, sizes = np.eye(size), np.zeros((size, size), bool), np.zeros(size), np.empty(size)
    carries, total = level_columns(matrix, columns) if not thresholds else (np.zeros(size, bool), 1.0)
    has_level = thresholds or carries.any()
    for index, column in enumerate(columns):
        values = matrix[:, index]
        if carries[index]:
            sizes[index] = total
            continue
        simpler = [
            other
            for other, each in enumerate(columns if column.numeric else ())
            if (each.term, other) < (column.term, index) and each.reads and each.reads <= column.reads
        ]
        # Under a factor that carries the level, its own columns already hold the mean of what it interacts with.
        by_mean = has_level and not carries[simpler].any()
        mean = np.average(values, weights=weights) if by_mean else 0.0
        if simpler:
            others = matrix[:, simpler]
            middles = np.average(others, axis=0, weights=weights) if by_mean else np.zeros(len(simpler))
            others = others - middles
            norms = np.fmax(np.abs(others).max(axis=0), 1e-300)
            slopes = _least_squares(others / norms, values - mean, weights) / norms
            values, mean = values - others @ slopes, mean - middles @ slopes
            basis[simpler, index], moves[simpler, index] = -slopes, True
        if by_mean and thresholds:
            means[index] = mean
        elif by_mean:
            basis[carries, index], moves[carries, index] = -mean / total, True
        sizes[index] = _sd(values, weights) or abs(values[0]) or 1.0
    return Centring(basis, means, np.linalg.inv(basis).astype(float), moves, carries, sizes)


def _least_squares(columns: Floats, values: Floats, weights: Floats | None) -> Floats:
    if weights is not None:
        columns = columns * np.sqrt(weights)[:, np.newaxis]
        values = values * np.sqrt(weights)
    return np.linalg.lstsq(columns, values, rcond=None)[0].astype(float)


def _sd(values: Floats, weights: Floats | None) -> float:
    if weights is None or np.ptp(values) == 0:
        return float(values.std())
    return math.sqrt(np.average((values - np.average(values, weights=weights)) ** 2, weights=weights))


def level_columns(matrix: Floats, columns: Sequence[Column]) -> tuple[np.ndarray, float]:
    """The first term without numbers whose columns add up to a constant, and that constant."""
    terms = np.array([column.term for column in columns])
    for term in dict.fromkeys(column.term for column in columns if not column.numeric):
        total = matrix[:, terms == term].sum(axis=1)
        if total[0] != 0 and np.ptp(total) == 0:
            return terms == term, float(total[0])
    return np.zeros(len(columns), bool), 1.0


def coefficient_parameters(
    names: Sequence[str],
    centring: Centring,
    level: float,
    unit: float,
    starts: Floats | None = None,
    group: str | None = "coefficients",
) -> list[Parameter]:
    """`level` is the predictor's typical value, less any offset, and `unit` the size of a large change in it."""
    # With nothing to carry the level, the slopes must carry it too.
    reach = unit if centring.carries_level.any() or centring.means.any() else math.hypot(unit, level)
    parameters = []
    for index, name in enumerate(names):
        size, weights = centring.sizes[index], centring.weights[index]
        if centring.carries_level[index]:
            prior = normal_prior(level / size, 2 * WIDTH * unit / abs(size))
        else:
            prior = normal_prior(0, WIDTH * reach / size)
        moved = centring.moves[index].any()
        others = np.flatnonzero(weights).tolist() if moved else []
        centre = {names[other]: float(weights[other]) for other in others if other != index}
        start = level / size * centring.carries_level[index] if starts is None else starts[index]
        parameters.append(
            Parameter(name, f"centred({prior})" if moved else prior, group=group, start=float(start), centre=centre)
        )
    return parameters


def normal_prior(mean: float, sd: float) -> str:
    """With as many digits as matter, since people read it."""
    return f"normal({round(mean, 2 - math.floor(math.log10(sd))) + 0.0}, {sd:.3g})"
