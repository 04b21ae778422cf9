"""R's codings of a factor, other than against its first level."""

from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.files.cells import Text
from bpm_cli.files.declared import Contrasts

NAMED_CONTRASTS = {
    **dict.fromkeys(["contr.treatment", "treatment", "Treatment", "contr.Treatment"], "treatment"),
    **dict.fromkeys(["contr.sum", "sum", "Sum", "contr.Sum"], "sum"),
    **dict.fromkeys(["contr.helmert", "helmert"], "helmert"),
    **dict.fromkeys(["contr.poly", "poly", "Poly"], "poly"),
    **dict.fromkeys(["contr.SAS", "SAS"], "SAS"),
}
"""By the names that R, car and formulaic give them. Formulaic's `Helmert` is left out, as its scale is not settled."""
SUPPORTED = "Write C(x, contr.sum), C(x, contr.helmert), ordered(x), factor(x) or relevel(x, ref = 'b')."
_MOST_POLYNOMIAL_LEVELS = 20
"""Beyond this, the highest degrees are lost to rounding."""


class Coding(NamedTuple):
    matrix: Floats
    """A row for each level, and at most one column fewer."""
    labels: list[str]
    """What stands in brackets in each column's name, as formulaic has it."""


def coding_of(factor: Text) -> Coding | None:
    """None for a column for each level but the first. Raises a ValueError for contrasts that are not supported."""
    contrasts = factor.declared.contrasts
    if contrasts is None:
        return None
    if contrasts.rows:
        return _of_matrix(contrasts, factor)
    if contrasts.name not in NAMED_CONTRASTS:
        raise ValueError(f"its contrasts, {contrasts.name}, are not supported. {SUPPORTED.removesuffix('.')}")
    name = NAMED_CONTRASTS[contrasts.name]
    if name == "poly" and len(factor.levels) > _MOST_POLYNOMIAL_LEVELS:
        raise ValueError(f"it has over {_MOST_POLYNOMIAL_LEVELS} levels. Use poly() or ns() of a number instead")
    return None if name == "treatment" else _named(name, factor.levels)


def _named(name: str, levels: list[str]) -> Coding:
    count = len(levels)
    if name == "sum":
        return Coding(np.vstack([np.eye(count - 1), -np.ones(count - 1)]), [f"S.{level}" for level in levels[:-1]])
    if name == "SAS":
        return Coding(np.eye(count)[:, :-1], [f"T.{level}" for level in levels[:-1]])
    if name == "helmert":
        row, column = np.ogrid[:count, 1:count]
        return Coding(1.0 * column * (row == column) - (row < column), [f"H.{level}" for level in levels[1:]])
    basis, triangle = np.linalg.qr(np.vander(np.linspace(-1, 1, count), increasing=True))
    labels = [".L", ".Q", ".C", *(f"^{degree}" for degree in range(4, count))]
    return Coding((basis * np.sign(np.diag(triangle)))[:, 1:], labels[: count - 1])


def _of_matrix(contrasts: Contrasts, factor: Text) -> Coding:
    """A matrix that one of the known functions made gets that function's names."""
    levels = factor.levels
    matrix = np.array(contrasts.rows)
    if len(matrix) != len(levels) or matrix.shape[1] >= len(levels) or not np.isfinite(matrix).all():
        raise ValueError(f"its stored contrasts do not fit its levels. {SUPPORTED.removesuffix('.')}")
    if np.isin(matrix, (0, 1)).all() and np.array_equal(matrix.T @ matrix, np.eye(matrix.shape[1])):
        return Coding(matrix, [f"T.{levels[row]}" for row in matrix.argmax(axis=0)])
    for name in ("sum", "helmert", "poly"):
        known = _named(name, levels)
        is_unnamed = list(contrasts.column_names) in ([], known.labels)
        if is_unnamed and known.matrix.shape == matrix.shape and np.allclose(known.matrix, matrix):
            return Coding(matrix, known.labels)
    labels = list(contrasts.column_names)
    if not all(labels) or len(set(labels)) != matrix.shape[1]:
        labels = [f"C.{column + 1}" for column in range(matrix.shape[1])]
    return Coding(matrix, labels)
