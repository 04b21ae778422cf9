"""Each panel's conditional mode by Newton's method, and the Laplace approximation that the mode search climbs.

The effects are written b = factor v, with v standard normal, so the curvature in v is at least the identity
however small an sd or extreme a correlation is.
"""

import math

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import inline, kernel
from bpm_cli.models.panel.covariance import effect_factor
from bpm_cli.models.panel.families import row_slopes, row_value
from bpm_cli.models.panel.rows import Rows


class Laplace:
    """Keeps the last modes as the start of the next search."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.modes = np.zeros((rows.panel_count, len(rows.random)))
        self.predictor = np.empty(len(rows.y))

    def __call__(self, theta: Floats) -> float:
        rows = self.rows
        weight, constant = rows.at(theta, self.predictor)
        loadings = rows.random.T @ effect_factor(theta, len(rows.fixed), len(rows.random))
        arrays = self.predictor, rows.y, weight, np.ascontiguousarray(loadings), rows.panel_offsets
        return constant + _find_modes(rows.form, *arrays, self.modes)


@inline
def _newton_step(curvature: Floats, gradient: Floats, step: Floats) -> tuple[float, float]:
    """Solve by Cholesky's method in place. Returns the squared Newton decrement and the determinant's root."""
    size, decrement, root = len(step), 0.0, 1.0
    for row in range(size):
        step[row] = gradient[row]
        for column in range(row + 1):
            rest = curvature[row, column]
            for inner in range(column):
                rest -= curvature[row, inner] * curvature[column, inner]
            if column < row:
                curvature[row, column] = rest / curvature[column, column]
                step[row] -= curvature[row, column] * step[column]
            else:
                curvature[row, row] = math.sqrt(max(rest, 1.0))
        step[row] /= curvature[row, row]
        decrement += step[row] ** 2
        root *= curvature[row, row]
    for row in range(size - 1, -1, -1):
        for later in range(row + 1, size):
            step[row] -= curvature[later, row] * step[later]
        step[row] /= curvature[row, row]
    return decrement, root


@kernel
def _find_modes(
    form: int, predictor: Floats, y: Floats, weight: Floats, loadings: Floats, offsets: Ints, modes: Floats
) -> float:
    size, total = modes.shape[1], 0.0
    curvature, gradient, step, point = np.empty((size, size)), np.empty(size), np.empty(size), np.empty(size)
    for panel in range(len(modes)):
        best, root, restarted = -np.inf, 1.0, False
        for axis in range(size):
            step[axis] = 0.0
        for _ in range(200):
            value = 0.0
            for axis in range(size):
                point[axis] = modes[panel, axis] + step[axis]
                value -= 0.5 * point[axis] ** 2
                gradient[axis] = -point[axis]
                for other in range(axis + 1):
                    curvature[axis, other] = axis == other
            for row in range(offsets[panel], offsets[panel + 1]):
                eta = predictor[row]
                for axis in range(size):
                    eta += loadings[row, axis] * point[axis]
                value += row_value(form, eta, y[row], weight[row])
                slope, bend = row_slopes(form, eta, y[row], weight[row])
                for axis in range(size):
                    gradient[axis] += slope * loadings[row, axis]
                    for other in range(axis + 1):
                        curvature[axis, other] += bend * loadings[row, axis] * loadings[row, other]
            if value > best - 1e-11 * (1 + abs(value)):
                best = value
                decrement, root = _newton_step(curvature, gradient, step)
                for axis in range(size):
                    modes[panel, axis] = point[axis]
                if not decrement > 1e-14:
                    break
            elif best > -np.inf:
                for axis in range(size):
                    step[axis] /= 4
            elif restarted:
                break
            else:  # The last mode overflows at this theta.
                restarted = True
                for axis in range(size):
                    modes[panel, axis] = 0.0
        total += best - math.log(root)
    return total
