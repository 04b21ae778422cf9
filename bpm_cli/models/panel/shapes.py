"""The skew and the tails of a panel's importance density, along one axis.

In coordinates where the panel's posterior has its mode at 0 and unit curvature, a standard normal u is mapped to

    x = shift + scale u + skew (sqrt(1 + u^2) - 1) + tail u^3,      |skew| < scale,  tail > 0.

The map is increasing, so the density has full support. The cubic term makes its tails heavier than any normal's,
the prior's included, and the likelihood is bounded, so the weights are bounded and their variance is finite. The
four numbers minimise that variance, by Gauss-Newton steps on a grid that reaches 11 sds out. Samples come in
mirrored pairs (u, -u), in which errors odd in u cancel, so those count for less.
"""

import math

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import inline, summing_kernel
from bpm_cli.compiled.vector_math import exp
from bpm_cli.models.panel.families import row_slopes, row_value

SHIFT, SCALE, SKEW, TAIL = range(4)
_NODES = 0.75 * (np.arange(32) - 15.5)
_MASSES = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_ODD_SHARE = 0.3
_SAFE_TAIL = 0.012
"""Heavy enough for any log-concave posterior, and so where the fit starts."""
_LEAST_TAIL = 1e-4
_MOST_SKEW = 0.97
_STEPS = 14


@summing_kernel
def fit_shapes(
    form: int,
    eta: Floats,
    slope: Floats,
    y: Floats,
    weight: Floats,
    offsets: Ints,
    linear: Floats,
    square: Floats,
) -> Floats:
    """Shape (4, panels). A row's predictor is eta + slope x, and the log prior is -linear x - square x^2 / 2."""
    count = len(_NODES)
    shapes, best, trial, step = np.empty((4, len(linear))), np.empty(4), np.empty(4), np.empty(4)
    x, value, gradient = np.empty(count), np.empty(count), np.empty(count)
    columns, normal = np.empty((5, count)), np.empty((5, 5))
    for panel in range(len(linear)):
        best[SHIFT], best[SCALE], best[SKEW], best[TAIL] = 0.0, 1.0, 0.0, _SAFE_TAIL
        least, length = np.inf, 0.0
        for index in range(4):
            step[index] = 0.0
        for _ in range(_STEPS):
            trial[SHIFT] = best[SHIFT] + length * step[SHIFT]
            trial[SCALE] = max(best[SCALE] + length * step[SCALE], 0.5 * best[SCALE])
            most = _MOST_SKEW * trial[SCALE]
            trial[SKEW] = min(max(best[SKEW] + length * step[SKEW], -most), most)
            trial[TAIL] = max(best[TAIL] + length * max(step[TAIL], -0.8 * best[TAIL]), _LEAST_TAIL)
            for node in range(count):
                u = _NODES[node]
                x[node] = trial[SHIFT] + u * (trial[SCALE] + trial[TAIL] * u * u)
                x[node] += trial[SKEW] * (math.sqrt(1 + u * u) - 1)
                value[node] = 0.5 * u * u - x[node] * (linear[panel] + 0.5 * square[panel] * x[node])
                gradient[node] = -linear[panel] - square[panel] * x[node]
            for row in range(offsets[panel], offsets[panel + 1]):
                centre, along, response, size = eta[row], slope[row], y[row], weight[row]
                at_mode = row_value(form, centre, response, size)
                for node in range(count):
                    moved = min(centre + along * x[node], max(centre, 0.0) + 200)
                    value[node] += row_value(form, moved, response, size) - at_mode
                    gradient[node] += along * row_slopes(form, moved, response, size)[0]
            _linearise(trial, value, gradient, columns, normal)
            if normal[4, 4] < least:
                settled = normal[4, 4] > 0.97 * least or normal[4, 4] < 1e-7
                least, length = normal[4, 4], 1.0
                for index in range(4):
                    best[index] = trial[index]
                if settled:
                    break
                _solve(normal, best[TAIL], step)
            else:
                length *= 0.4
        for index in range(4):
            shapes[index, panel] = best[index]
    return shapes


@summing_kernel
def _linearise(shape: Floats, value: Floats, gradient: Floats, columns: Floats, normal: Floats) -> None:
    """The normal equations of the weights' relative errors; `normal[4, 4]` is the variance to be minimised."""
    count = len(_NODES)
    for node in range(count):
        u = _NODES[node]
        root = math.sqrt(1 + u * u)
        height = exp(value[node])
        weight = height * (shape[SCALE] + shape[SKEW] * u / root + 3 * shape[TAIL] * u * u)
        pull = weight * gradient[node]
        columns[SHIFT, node] = pull
        columns[SCALE, node] = pull * u + height
        columns[SKEW, node] = pull * (root - 1) + height * u / root
        columns[TAIL, node] = (pull * u + 3 * height) * u * u
        columns[4, node] = weight
    mean = 0.0
    for node in range(count):
        mean += _MASSES[node] * columns[4, node]
    for index in range(5):
        centre = 0.0
        for node in range(count):
            centre += _MASSES[node] * columns[index, node]
        for node in range(count // 2):
            here, mirror = columns[index, node], columns[index, count - 1 - node]
            columns[index, node] = ((here + mirror) / 2 - centre) / mean
            columns[index, count - 1 - node] = _ODD_SHARE * (here - mirror) / 2 / mean
        for other in range(index + 1):
            total = 0.0
            for node in range(count):
                total += _MASSES[node] * columns[index, node] * columns[other, node]
            normal[index, other] = normal[other, index] = total


@inline
def _solve(normal: Floats, tail: float, step: Floats) -> None:
    """Gaussian elimination. The tail comes last, so if its step must be cut the others adjust to the cut."""
    for pivot in range(4):
        normal[pivot, pivot] *= 1.0001
        for row in range(pivot + 1, 4):
            ratio = normal[row, pivot] / normal[pivot, pivot]
            for column in range(pivot, 5):
                normal[row, column] -= ratio * normal[pivot, column]
    for row in range(3, -1, -1):
        rest = -normal[row, 4]
        for column in range(row + 1, 4):
            rest -= normal[row, column] * step[column]
        step[row] = rest / normal[row, row]
        if row == TAIL:
            step[row] = max(step[row], -0.8 * tail, _LEAST_TAIL - tail)
