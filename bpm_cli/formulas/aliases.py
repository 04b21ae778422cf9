"""Columns of a matrix that earlier ones determine, so that the data cannot tell their coefficients apart."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bpm_cli.arrays import Flags, Floats
from bpm_cli.formulas.matrix import CELLS_IN_CACHE, Matrix, row_chunks

_COLLINEAR = 1e-7
"""Relative to a column's own spread. Exact dependence leaves about 1e-16, or 1e-8 from single precision."""
_CONSTANT = 1e-14
"""A range below this share of a column's size is rounding."""
_NEGLIGIBLE = 1e-5
"""The share of a column, or of a sum of columns, below which it plays no part in a dependence."""
_SAMPLED_ROWS = 20_000
"""A spread of rows that has full rank proves it for them all, which spares tall data a full pass."""


@dataclass(frozen=True)
class Alias:
    """In the fitted rows, the column `name` is the sum of other columns times `weights`, by their names."""

    name: str
    weights: dict[str, float]
    size: float
    """The largest that the column is in those rows."""

    @property
    def reason(self) -> str:
        others = [name for name in self.weights if name != "Intercept"]
        if others:
            return f"'{self.name}' is collinear with {', '.join(map(repr, others[:10]))}"
        return f"'{self.name}' is {self.weights.get('Intercept', 0):g} in every row used"

    def broken(self, matrix: Matrix) -> Flags:
        """The rows in which it does not hold, whose mean the fit cannot estimate."""
        parts = matrix.named(list(self.weights)).values * list(self.weights.values())
        column = matrix.named([self.name]).values[:, 0]
        return np.abs(column - parts.sum(axis=1)) > 10 * _NEGLIGIBLE * (self.size + np.abs(parts).sum(axis=1))


def find_aliases(matrix: Matrix, rows: Flags) -> list[Alias]:
    """Those that R drops on these rows, whatever the columns' units: it keeps the earlier columns in its own order."""
    values = matrix.values if rows.all() else matrix.values[rows]
    if not values.size:
        return []
    sample = values[:: max(1, len(values) // max(_SAMPLED_ROWS, 10 * values.shape[1]))]
    found = _aliases(sample, matrix)
    return _aliases(values, matrix) if found and len(sample) < len(values) else found


def _aliases(values: Floats, matrix: Matrix) -> list[Alias]:
    """From a QR factor of the centred and scaled columns, built in chunks of rows."""
    names = matrix.names
    low = values.min(axis=0)
    high = values.max(axis=0)
    size = np.maximum(np.abs(low), np.abs(high))
    origin = np.zeros(len(names))
    if names[0] == "Intercept":
        origin[1:] = values.mean(axis=0)[1:]
    spread = np.maximum(high - origin, origin - low)
    spread[spread <= _CONSTANT * size] = np.inf
    triangle: Any = np.empty((0, len(names)))
    for rows in row_chunks(len(values), len(names), CELLS_IN_CACHE):
        triangle = np.linalg.qr(np.vstack([triangle, (values[rows] - origin) / spread]), mode="r")
    if (
        len(triangle) == len(names)
        and (np.abs(np.diag(triangle)) > _COLLINEAR * np.linalg.norm(triangle, axis=0)).all()
    ):
        return []
    order = sorted(range(len(names)), key=lambda index: (matrix.columns[index].term, matrix.columns[index].place))
    kept = _independent(triangle, order)
    dropped = sorted(set(order) - set(kept))
    solutions = np.linalg.lstsq(triangle[:, kept], triangle[:, dropped], rcond=None)[0]
    aliases = []
    for column, solution in zip(dropped, solutions.T, strict=True):
        weights = {
            other: weight * spread[column] / spread[other]
            for other, weight in sorted(zip(kept, solution, strict=True))
            if abs(weight) > _NEGLIGIBLE
        }
        by_name = {names[other]: weight for other, weight in weights.items()}
        if names[0] == "Intercept":
            by_name["Intercept"] = origin[column] - sum(weight * origin[other] for other, weight in weights.items())
        aliases.append(Alias(names[column], by_name, size[column]))
    return aliases


def _independent(triangle: Floats, order: list[int]) -> list[int]:
    """The columns that those before them in `order` do not determine, by Gram-Schmidt done twice."""
    kept: list[int] = []
    basis = np.empty((len(triangle), len(triangle)))
    for column in order:
        residual = triangle[:, column]
        for _ in range(2):
            residual = residual - (basis[: len(kept)] @ residual) @ basis[: len(kept)]
        length = np.linalg.norm(residual)
        if length > _COLLINEAR * np.linalg.norm(triangle[:, column]):
            basis[len(kept)] = residual / length
            kept.append(column)
    return kept
