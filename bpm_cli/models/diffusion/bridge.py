"""The modified diffusion bridge of Durham and Gallant (2002), for any drift and volatility.

With k of an interval's M steps to go, each of length h, a path at z moves to

    z + (end - z) / k + volatility(z) sqrt(h (k - 1) / k) u.

Its weight is the Euler density of the path over the density of these moves. The two have the same volatility
at every step, so their logarithms cancel but for the last step's and a factor of sqrt(1 / M).

A process is a function from (z, alpha, beta, sigma, gamma) to its drift and volatility. Outside its state
space the volatility is NaN, which stays in a path's sum without a branch and becomes a weight of zero at the
end.
"""

import math
from collections.abc import Callable

import numba
import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import inline, kernel
from bpm_cli.compiled.vector_math import exp, log

Coefficients = Callable[[float, float, float, float, float], tuple[float, float]]

# The rows of a table of cells.
START, END, ROOT_STEP = range(3)
_TILE = 776  # Few enough cells to stay in the fastest cache, and enough that each row of u is read as a stream.
_PLACE, _END, _ROOT, _SD, _SUM = range(0, 5 * _TILE, _TILE)


# Inlined before compiling, because a kernel that is handed a function cannot be cached.
@numba.njit(inline="always")
def _bridge(
    coefficients: Coefficients, cells: Floats, u: Floats, steps: int, theta: Floats, log_weights: Floats
) -> None:
    alpha, beta, sigma, gamma = theta[0], theta[1], theta[2], theta[-1]
    # Fixed offsets into one aligned array: the compiler sees that nothing overlaps, and no load straddles two lines.
    spare = np.empty(5 * _TILE + 8)
    work = spare[-np.int64(spare.ctypes.data) % 64 // 8 :]
    for first in range(0, len(log_weights), _TILE):
        out = log_weights[first : first + _TILE]
        for cell in range(len(out)):
            work[_PLACE + cell], work[_SUM + cell] = cells[START, first + cell], 0.0
            work[_END + cell], work[_ROOT + cell] = cells[END, first + cell], cells[ROOT_STEP, first + cell]
        for step in range(steps - 1):
            normals, share = u[step, first : first + _TILE], 1.0 / (steps - step)
            shrink = math.sqrt(1.0 - share)
            # Two short loops keep more cells in flight than one in which a division waits for a root.
            for cell in range(len(normals)):
                work[_SD + cell] = coefficients(work[_PLACE + cell], alpha, beta, sigma, gamma)[1] * work[_ROOT + cell]
                work[_SUM + cell] += normals[cell] * normals[cell]
            for cell in range(len(normals)):
                place, root, sd, shock = (
                    work[_PLACE + cell],
                    work[_ROOT + cell],
                    work[_SD + cell],
                    shrink * normals[cell],
                )
                pull, drift = (work[_END + cell] - place) * share, coefficients(place, alpha, beta, sigma, gamma)[0]
                score = (pull - drift * root * root) / sd + shock
                work[_PLACE + cell] = place + pull + sd * shock
                work[_SUM + cell] -= score * score
        constant = 0.5 * math.log(2 * math.pi * steps)
        for cell in range(len(out)):
            place, root = work[_PLACE + cell], work[_ROOT + cell]
            drift, volatility = coefficients(place, alpha, beta, sigma, gamma)
            score = (work[_END + cell] - place - drift * root * root) / (volatility * root)
            value = 0.5 * (work[_SUM + cell] - score * score) - log(volatility * root) - constant
            out[cell] = value if value == value else -np.inf


@inline
def _ou(place: float, alpha: float, beta: float, sigma: float, gamma: float) -> tuple[float, float]:
    return beta * (alpha - place), sigma


@inline
def _cir(place: float, alpha: float, beta: float, sigma: float, gamma: float) -> tuple[float, float]:
    """The root is the dearest part of a step, so it has single precision: an error far below Euler's own."""
    return beta * (alpha - place), sigma * math.sqrt(np.float32(place))


@inline
def _ckls(place: float, alpha: float, beta: float, sigma: float, gamma: float) -> tuple[float, float]:
    return beta * (alpha - place), sigma * exp(gamma * log(place))


@kernel
def ou_bridge(cells: Floats, u: Floats, steps: int, theta: Floats, log_weights: Floats) -> None:
    _bridge(_ou, cells, u, steps, theta, log_weights)


@kernel
def cir_bridge(cells: Floats, u: Floats, steps: int, theta: Floats, log_weights: Floats) -> None:
    _bridge(_cir, cells, u, steps, theta, log_weights)


@kernel
def ckls_bridge(cells: Floats, u: Floats, steps: int, theta: Floats, log_weights: Floats) -> None:
    _bridge(_ckls, cells, u, steps, theta, log_weights)
