"""R's codings of a factor, other than against a reference level."""

import numpy as np

from bpm_cli.arrays import Floats

CODINGS = {"contr.poly": "poly", "contr.sum": "sum", "contr.helmert": "helmert"}
CODINGS |= {"poly": "poly", "sum": "sum", "helmert": "helmert", "Poly": "poly", "Sum": "sum"}
"""By the names that `C(x, name)` may give them. Formulaic's `Helmert` is left out, as its scale is not settled."""
MOST_POLYNOMIAL_LEVELS = 20
"""Beyond this, the highest degrees are lost to rounding."""


def coding_matrix(coding: str, level_count: int) -> Floats:
    """A row for each level, and one column fewer."""
    if coding == "sum":
        return np.vstack([np.eye(level_count - 1), -np.ones(level_count - 1)])
    level, column = np.ogrid[:level_count, 1:level_count]
    if coding == "helmert":
        return 1.0 * column * (level == column) - (level < column)
    basis, triangle = np.linalg.qr(np.vander(np.linspace(-1, 1, level_count), increasing=True))
    return (basis * np.sign(np.diag(triangle)))[:, 1:]


def column_label(coding: str, levels: list[str], column: int) -> str:
    """As formulaic has it. Columns count from 1."""
    if coding == "poly":
        return f".{'LQC'[column - 1]}" if column <= 3 else f"^{column}"
    return f"S.{levels[column - 1]}" if coding == "sum" else f"H.{levels[column]}"
