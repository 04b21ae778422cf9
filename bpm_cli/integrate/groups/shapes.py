"""The skew and the tails of a panel's importance density, along one axis.

In coordinates where the panel's posterior has about zero mode and unit curvature, a standard normal u is mapped to

    x = shift + scale u + skew (sqrt(1 + u^2) - 1) + tail u^3,      |skew| < scale,  tail > 0.

The map is increasing, so the density has full support. The cubic term makes its tails heavier than any normal's,
the prior's included, and the likelihood is bounded, so the weights are bounded and their variance is finite. The
four numbers minimise that variance, by Gauss-Newton steps on a grid that reaches 11 sds out. Samples come in
antithetic pairs (u, -u), in which errors odd in u cancel, so those count for less.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import kernel, summing_kernel
from bpm_cli.compiled.vector_math import exp

SHIFT, SCALE, SKEW, TAIL = range(4)
MOST_SKEW = 0.97
"""As a share of the scale. At 1 the map would stop increasing."""
_NODES = 0.75 * (np.arange(32) - 15.5)
"""Values of u, out to 11.6, which is far past any that a run draws."""
_MASSES = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_ODD_SHARE = 0.3
"""What an error that is odd in u counts for. It cancels in a pair only to first order."""
_SAFE_TAIL = 0.012
"""Heavy enough for any log-concave posterior, and so where the fit starts."""
_LEAST_TAIL = 1e-4
"""Any positive tail is heavier than the prior's, and this one adds no noise that matters."""
_STEPS = 14
"""Of Gauss and Newton, at most. A panel stops once a step gains under 5%."""
_ROOTS = np.sqrt(1 + _NODES**2)
_PANELS_AT_ONCE = 512
"""So few that their grids stay in the processor's cache."""
_SURVEY = np.sinh(np.linspace(-5, 5, 128))
"""Points that resolve a mode at zero, and find another one or a long tail some dozens of sds away."""


@dataclass(frozen=True, eq=False)
class Slices:
    """Each panel's posterior along a line, on which the log prior is -linear x - square x^2 / 2."""

    profile: Callable[[Floats, Ints], Floats]
    """For x shaped (panels, points) and those panels' indices: the log likelihood and its slope, finite and stacked."""
    linear: Floats
    square: Floats
    concave: bool = True
    """Whether the log likelihood is."""

    def equations(self, shapes: Floats, panels: Ints) -> Floats:
        """For these panels, the normal equations of the weights' relative errors, with their variance at [4, 4]."""
        equations = np.empty((5, 5, len(panels)))
        for start in range(0, len(panels), _PANELS_AT_ONCE):
            part = slice(start, start + _PANELS_AT_ONCE)
            some = panels[part]
            shape = np.ascontiguousarray(shapes[:, part])
            x = _mapped_nodes(shape)
            equations[..., part] = _normal_equations(
                x, self.profile(x, some), self.linear[some], self.square[some], shape
            )
        return equations

    def log_posterior(self, x: Floats, panels: Ints) -> tuple[Floats, Floats]:
        """As `profile`, with the prior."""
        value, slope = self.profile(x, panels)
        linear, square = self.linear[panels, np.newaxis], self.square[panels, np.newaxis]
        return value - x * (linear + square * x / 2), slope - linear - square * x


def fit_shapes(slices: Slices) -> Floats:
    """Shape (4, panels)."""
    count = len(slices.linear)
    shapes = np.tile([[0.0], [1.0], [0.0], [_SAFE_TAIL]], count)
    for panels in [] if slices.concave else np.array_split(np.arange(count), count // _PANELS_AT_ONCE + 1):
        # There may be two modes, so the fit starts from the posterior's mean and sd.
        heights = slices.log_posterior(np.tile(_SURVEY, (len(panels), 1)), panels)[0]
        masses = np.exp(heights - heights.max(axis=1, keepdims=True)) * np.gradient(_SURVEY)
        mean, square = (masses @ _SURVEY**power / masses.sum(axis=1) for power in (1, 2))
        shapes[SHIFT, panels] = mean
        shapes[SCALE, panels] = np.sqrt(np.maximum(square - mean**2, _SURVEY[64] ** 2))
        shapes[TAIL, panels] *= shapes[SCALE, panels]
    steps = np.zeros((4, count))
    least = np.full(count, np.inf)
    panels = np.arange(count)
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
    return shapes


def correction(slices: Slices, shapes: Floats) -> Floats:
    """One step from these shapes that leaves the tail alone: shape (3, panels)."""
    return _solve(slices.equations(shapes, np.arange(shapes.shape[1])), None)[:TAIL]


def _solve(equations: Floats, tail: Floats | None) -> Floats:
    """Gaussian elimination. The tail comes last, so where its step is cut short the others allow for that."""
    system = equations[:4].copy()
    step = np.zeros((4, equations.shape[2]))
    with np.errstate(all="ignore"):
        for pivot in range(4):
            system[pivot, pivot] *= 1.0001
            system[pivot + 1 :] -= system[pivot + 1 :, pivot, np.newaxis] / system[pivot, pivot] * system[pivot]
        if tail is not None:
            step[TAIL] = np.fmax(-system[TAIL, 4] / system[TAIL, TAIL], np.maximum(-0.8 * tail, _LEAST_TAIL - tail))
        for row in (SKEW, SCALE, SHIFT):
            step[row] = -(system[row, 4] + (system[row, :4] * step).sum(axis=0)) / system[row, row]
    return np.where(np.isfinite(step).all(axis=0), step, 0.0)


@kernel
def _mapped_nodes(shapes: Floats) -> Floats:
    x = np.empty((shapes.shape[1], len(_NODES)))
    for panel in range(len(x)):
        shift, scale, skew, tail = shapes[SHIFT, panel], shapes[SCALE, panel], shapes[SKEW, panel], shapes[TAIL, panel]
        for node in range(x.shape[1]):
            u = _NODES[node]
            x[panel, node] = shift + u * (scale + tail * u * u) + skew * (_ROOTS[node] - 1)
    return x


@summing_kernel
def _normal_equations(x: Floats, profile: Floats, linear: Floats, square: Floats, shapes: Floats) -> Floats:
    count = len(_NODES)
    nodes = _NODES.copy()
    masses = _MASSES.copy()
    roots = _ROOTS.copy()
    equations = np.empty((5, 5, len(x)))
    columns = np.empty((5, count))
    value = np.empty(count)
    gradient = np.empty(count)
    for index in range(len(x)):
        scale, skew, tail = shapes[SCALE, index], shapes[SKEW, index], shapes[TAIL, index]
        tilt = linear[index]
        curvature = square[index]
        level = max(profile[0, index, count // 2 - 1], profile[0, index, count // 2])
        for node in range(len(nodes)):
            point = x[index, node]
            gradient[node] = profile[1, index, node] - tilt - curvature * point
            value[node] = (
                profile[0, index, node] - level + 0.5 * nodes[node] ** 2 - point * (tilt + 0.5 * curvature * point)
            )
        mean = 0.0
        for node in range(len(nodes)):
            u = nodes[node]
            height = exp(value[node])
            ratio = height * (scale + skew * u / roots[node] + 3 * tail * u * u)
            weighted_slope = ratio * gradient[node]
            columns[SHIFT, node] = weighted_slope
            columns[SCALE, node] = weighted_slope * u + height
            columns[SKEW, node] = weighted_slope * (roots[node] - 1) + height * u / roots[node]
            columns[TAIL, node] = (weighted_slope * u + 3 * height) * u * u
            columns[4, node] = ratio
            mean += masses[node] * ratio
        for one in range(5):
            centre = 0.0
            for node in range(count):
                centre += masses[node] * columns[one, node]
            for node in range(count // 2):  # The even part goes to one half of the row, the odd part to the other.
                here = columns[one, node]
                opposite = columns[one, count - 1 - node]
                columns[one, node] = (here + opposite) / 2 - centre
                columns[one, count - 1 - node] = _ODD_SHARE * (here - opposite) / 2
            for other in range(one + 1):
                total = 0.0
                for node in range(count):
                    total += masses[node] * columns[one, node] * columns[other, node]
                equations[one, other, index] = equations[other, one, index] = total / (mean * mean)
    return equations
