"""Each panel's conditional mode by Newton's method, and the Laplace approximation that the mode search climbs.

The effects are written b = factor v, with v standard normal, so for a concave likelihood the curvature in v is at
least the identity however small an sd or extreme a correlation is. All panels step together, so that the family's
own loops run over all rows at once.
"""

import math
from collections.abc import Callable

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import inline, kernel
from bpm_cli.integrate.groups.rows import Rows

_MOST_STEPS = 200
"""Far more than any finite problem takes."""
_SETTLED = 1e-14
"""The squared Newton decrement at a mode, small enough for the approximation to be differenced twice."""
_CREEPING = 0.25
"""Down an exponential wall, each of Newton's steps divides the decrement by only e. A step that leaves more than this
share of it is taken to be on such a wall."""
_LANDING = 5.0
"""The next step is then lengthened to bring the decrement's log to about this, from where few more are needed."""
_BEST, _ROOT, _STAGE, _DECREMENT = range(4)
_WARM, _RESTARTED, _DONE = range(3)


class Laplace:
    """Keeps the last modes as the start of the next search."""

    def __init__(self, rows: Rows, factor: Callable[[Floats], Floats]) -> None:
        self.rows, self._factor = rows, factor
        self.modes = np.zeros((rows.panel_count, len(rows.random)))
        self.predictor = np.empty(len(rows))
        self.eta = np.empty((1, len(rows)))
        self._terms = np.empty((3, 1, len(rows)))

    def __call__(self, theta: Floats) -> float:
        rows, eta, (value, slope, row_curvature) = self.rows, self.eta, self._terms
        given = rows.at(theta, self.predictor)
        loadings = rows.random.T @ self._factor(theta)
        steps = np.zeros(self.modes.shape)
        state = np.zeros((4, rows.panel_count))
        state[_BEST], state[_ROOT], state[_DECREMENT] = -np.inf, 1.0, np.inf
        for _ in range(_MOST_STEPS):
            _move(self.predictor, loadings, rows.panel_of_row, self.modes, steps, eta)
            given.log_density(eta, value)
            given.slopes(eta, slope, row_curvature)
            if not _newton(self._terms, loadings, rows.panel_offsets, self.modes, steps, state):
                break
        return given.constant + float(state[_BEST].sum() - np.log(state[_ROOT]).sum())


@kernel
def _move(predictor: Floats, loadings: Floats, owners: Ints, modes: Floats, steps: Floats, eta: Floats) -> None:
    for row in range(len(predictor)):
        total = predictor[row]
        panel = np.uint64(owners[row])
        for axis in range(loadings.shape[1]):
            total += loadings[row, axis] * (modes[panel, axis] + steps[panel, axis])
        eta[0, row] = total


@kernel
def _newton(terms: Floats, loadings: Floats, offsets: Ints, modes: Floats, steps: Floats, state: Floats) -> int:
    """Take or shorten each panel's step, given the rows' terms at its end. Returns how many have further to go."""
    size, moving = modes.shape[1], 0
    curvature = np.empty((size, size))
    gradient = np.empty(size)
    step = np.empty(size)
    for panel in range(len(modes)):
        if state[_STAGE, panel] == _DONE:
            continue
        value = 0.0
        first = np.uint64(offsets[panel])
        last = np.uint64(offsets[panel + 1])
        for row in range(first, last):
            value += terms[0, 0, row]
        for axis in range(size):
            point = modes[panel, axis] + steps[panel, axis]
            value = value - 0.5 * point * point
            total = -point
            for row in range(first, last):
                total += terms[1, 0, row] * loadings[row, axis]
            gradient[axis] = total
            for other in range(axis + 1):
                total = 1.0 if axis == other else 0.0
                for row in range(first, last):
                    total += terms[2, 0, row] * loadings[row, axis] * loadings[row, other]
                curvature[axis, other] = total
        if value > state[_BEST, panel] - 1e-11 * (1 + abs(value)):
            decrement, state[_ROOT, panel] = _newton_step(curvature, gradient, step)
            state[_BEST, panel] = value
            goes_on = decrement > _SETTLED + 1e-16 * abs(value)
            creeps = decrement > _CREEPING * state[_DECREMENT, panel] and decrement < state[_DECREMENT, panel] / 2
            length = max(math.log(decrement) - _LANDING, 1.0) if creeps else 1.0
            state[_DECREMENT, panel] = decrement
            for axis in range(size):
                modes[panel, axis] += steps[panel, axis]
                steps[panel, axis] = length * step[axis] if goes_on else 0.0
        elif state[_BEST, panel] > -np.inf:
            goes_on = True
            for axis in range(size):
                steps[panel, axis] /= 4
        else:  # The last mode overflows at this theta.
            goes_on = state[_STAGE, panel] == _WARM
            state[_STAGE, panel] = _RESTARTED
            for axis in range(size):
                modes[panel, axis] = 0.0
        if goes_on:
            moving += 1
        else:
            state[_STAGE, panel] = _DONE
    return moving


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
            else:  # Where the likelihood is convex, the pivot levels off smoothly at a half.
                curvature[row, row] = math.sqrt(rest if rest >= 1 else 0.5 + 0.5 / (3 - 2 * rest))
        step[row] /= curvature[row, row]
        decrement += step[row] ** 2
        root *= curvature[row, row]
    for row in range(size - 1, -1, -1):
        for later in range(row + 1, size):
            step[row] -= curvature[later, row] * step[later]
        step[row] /= curvature[row, row]
    return decrement, root
