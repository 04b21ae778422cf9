"""The skew and the tails of a panel's importance density, along one axis.

In coordinates where the panel's posterior has about zero mode and unit curvature, a standard normal u is mapped to

    x = shift + scale u + skew (sqrt(1 + u^2) - 1) + tail u^3,      |skew| < scale,  tail > 0.

The map is increasing, so the density has full support. The cubic term makes its tails heavier than any normal's,
the prior's included, and the likelihood is bounded, so the weights are bounded and their variance is finite. The
four numbers minimise that variance, by Gauss-Newton steps on a grid that reaches 11 sds out. Samples come in
mirrored pairs (u, -u), in which errors odd in u cancel, so those count for less.
"""

import math
from dataclasses import dataclass

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import summing_kernel
from bpm_cli.compiled.vector_math import exp
from bpm_cli.models.panel.families import row_slopes, row_terms, row_value

SHIFT, SCALE, SKEW, TAIL = range(4)
MOST_SKEW = 0.97
_NODES = 0.75 * (np.arange(32) - 15.5)
_MASSES = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_ODD_SHARE = 0.3
_SAFE_TAIL = 0.012
"""Heavy enough for any log-concave posterior, and so where the fit starts."""
_LEAST_TAIL = 1e-4
_FAR_NODES = (13, 15, 18, 22, 27, 33, 40, 50)
_STEPS = 14


@dataclass(frozen=True, eq=False)
class Slices:
    """Each panel's posterior along a line.

    A row's predictor is eta + slope x, and the log prior is -linear x - square x^2 / 2.
    """

    form: int
    eta: Floats
    slope: Floats
    y: Floats
    weight: Floats
    offsets: Ints
    linear: Floats
    square: Floats

    def equations(self, shapes: Floats, panels: Ints) -> Floats:
        """For these panels, the normal equations of the weights' relative errors, with their variance at [4, 4]."""
        rows = self.eta, self.slope, self.y, self.weight, self.offsets
        return _normal_equations(self.form, *rows, self.linear, self.square, np.ascontiguousarray(shapes), panels)


def fit_shapes(slices: Slices) -> Floats:
    """Shape (4, panels)."""
    count = len(slices.linear)
    shapes = np.tile([[0.0], [1.0], [0.0], [_SAFE_TAIL]], count)
    steps, least, panels = np.zeros((4, count)), np.full(count, np.inf), np.arange(count)
    for _ in range(_STEPS):
        trial = shapes[:, panels] + steps[:, panels]
        trial[SCALE] = np.maximum(trial[SCALE], 0.5 * shapes[SCALE, panels])
        trial[SKEW] = trial[SKEW].clip(-MOST_SKEW * trial[SCALE], MOST_SKEW * trial[SCALE])
        equations = slices.equations(trial, panels)
        variance = equations[4, 4]
        better = variance < least[panels]
        settled = better & ((variance > 0.95 * least[panels]) | (variance < 1e-7))
        steps[:, panels] = np.where(better, _solve(equations, trial[TAIL]), 0.4 * steps[:, panels])
        shapes[:, panels[better]], least[panels[better]] = trial[:, better], variance[better]
        panels = panels[~settled]
    shapes[TAIL] = np.fmax(shapes[TAIL], _tail_beyond_grid(slices, shapes))
    return shapes


def _tail_beyond_grid(slices: Slices, shapes: Floats) -> Floats:
    """The least tail at which the weights beyond the grid add nothing to the variance.

    The log likelihood is concave, so past the grid's end the log posterior lies below its tangent there, bent by
    the prior's curvature. At each u further out, x must be far enough for that bound to outweigh u^2 / 4.
    """
    owner, needed = (np.repeat(np.arange(len(slices.linear)), np.diff(slices.offsets)), np.zeros(shapes.shape[1]))
    at_centre = row_terms(slices.form, slices.eta, slices.y, slices.weight)[0]
    for sign in (-1, 1):
        shift, slope = sign * (shapes[SHIFT] - shapes[SKEW]), shapes[SCALE] + sign * shapes[SKEW]
        edge = sign * (shift + slope * _NODES[-1])
        value, gradient, _ = row_terms(slices.form, slices.eta + slices.slope * edge[owner], slices.y, slices.weight)
        with np.errstate(all="ignore"):  # Where the likelihood has underflowed there is nothing to cover.
            value, gradient = np.add.reduceat([value - at_centre, gradient * slices.slope], slices.offsets[:-1], axis=1)
            height = value - edge * (slices.linear + slices.square * edge / 2)
            descent = sign * (slices.linear + slices.square * edge - gradient)
            for u in _FAR_NODES:
                drop = np.maximum(height + u * u / 4 + 5, 0)
                reach = sign * edge + 2 * drop / (descent + np.sqrt(descent**2 + 2 * slices.square * drop))
                needed = np.fmax(needed, (reach - shift - slope * u) / u**3)
    return np.minimum(needed, _SAFE_TAIL)


def correction(slices: Slices, shapes: Floats) -> Floats:
    """One step from these shapes that leaves the tail alone: shape (3, panels)."""
    return _solve(slices.equations(shapes, np.arange(shapes.shape[1])), None)[:TAIL]


def _solve(equations: Floats, tail: Floats | None) -> Floats:
    """Gaussian elimination. The tail comes last, so where its step is cut short the others allow for that."""
    system, step = equations[:4].copy(), np.zeros((4, equations.shape[2]))
    with np.errstate(all="ignore"):
        for pivot in range(4):
            system[pivot, pivot] *= 1.0001
            system[pivot + 1 :] -= system[pivot + 1 :, pivot, np.newaxis] / system[pivot, pivot] * system[pivot]
        if tail is not None:
            step[TAIL] = np.fmax(-system[TAIL, 4] / system[TAIL, TAIL], np.maximum(-0.8 * tail, _LEAST_TAIL - tail))
        for row in (SKEW, SCALE, SHIFT):
            step[row] = -(system[row, 4] + (system[row, :4] * step).sum(axis=0)) / system[row, row]
    return np.where(np.isfinite(step).all(axis=0), step, 0.0)


@summing_kernel
def _normal_equations(
    form: int,
    eta: Floats,
    slope: Floats,
    y: Floats,
    weight: Floats,
    offsets: Ints,
    linear: Floats,
    square: Floats,
    shapes: Floats,
    panels: Ints,
) -> Floats:
    count, nodes = len(_NODES), _NODES.copy()
    masses, roots = _MASSES.copy(), np.empty(count)
    for node in range(count):
        roots[node] = math.sqrt(1 + nodes[node] ** 2)
    equations, columns = np.empty((5, 5, len(panels))), np.empty((5, count))
    x, value, gradient = np.empty(count), np.empty(count), np.empty(count)
    for index in range(len(panels)):
        panel = panels[index]
        shift, scale, skew, tail = (
            shapes[SHIFT, index],
            shapes[SCALE, index],
            shapes[SKEW, index],
            shapes[TAIL, index],
        )
        tilt, bend = linear[panel], square[panel]
        for node in range(len(nodes)):
            u = nodes[node]
            point = shift + u * (scale + tail * u * u) + skew * (roots[node] - 1)
            x[node], gradient[node] = point, -tilt - bend * point
            value[node] = 0.5 * u * u - point * (tilt + 0.5 * bend * point)
        for row in range(offsets[panel], offsets[panel + 1]):
            centre, along, response, size = eta[row], slope[row], y[row], weight[row]
            at_centre, ceiling = row_value(form, centre, response, size), max(centre, 0.0) + 200
            for node in range(len(nodes)):
                moved = centre + along * x[node]
                moved = moved if moved < ceiling else ceiling
                value[node] += row_value(form, moved, response, size) - at_centre
                gradient[node] += along * row_slopes(form, moved, response, size)[0]
        mean = 0.0
        for node in range(len(nodes)):
            u, height = nodes[node], exp(value[node])
            ratio = height * (scale + skew * u / roots[node] + 3 * tail * u * u)
            pull = ratio * gradient[node]
            columns[SHIFT, node] = pull
            columns[SCALE, node] = pull * u + height
            columns[SKEW, node] = pull * (roots[node] - 1) + height * u / roots[node]
            columns[TAIL, node] = (pull * u + 3 * height) * u * u
            columns[4, node] = ratio
            mean += masses[node] * ratio
        for one in range(5):
            centre = 0.0
            for node in range(count):
                centre += masses[node] * columns[one, node]
            for node in range(count // 2):  # The even part goes to one half of the row, the odd part to the other.
                here, mirror = columns[one, node], columns[one, count - 1 - node]
                columns[one, node] = (here + mirror) / 2 - centre
                columns[one, count - 1 - node] = _ODD_SHARE * (here - mirror) / 2
            for other in range(one + 1):
                total = 0.0
                for node in range(count):
                    total += masses[node] * columns[one, node] * columns[other, node]
                equations[one, other, index] = equations[other, one, index] = total / (mean * mean)
    return equations
