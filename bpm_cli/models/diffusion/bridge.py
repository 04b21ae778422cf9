"""The modified diffusion bridge of Durham and Gallant (2002), for any drift and volatility.

With k of an interval's M steps to go, each of length h, a path at z moves to

    z + (end - z) / k + volatility(z) sqrt(h (k - 1) / k) u.

Its weight is the Euler density of the path over the density of these moves. The two have the same volatility
at every step, so their logarithms cancel but for the last step's and a factor of sqrt(1 / M).

A process is a function from (z, alpha, beta, gamma) to its drift and its volatility over sigma. Outside its
state space the volatility is NaN, which stays in a path's sum without a branch and becomes a weight of zero at
the end.
"""

import math
from collections.abc import Callable

import numba
import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import inline, kernel
from bpm_cli.compiled.vector_math import exp, log

Coefficients = Callable[[float, float, float, float], tuple[float, float]]

# The rows of a table of cells.
START, END, ROOT_STEP = range(3)
_TILE = 776  # Few enough cells to stay in the fastest cache, and enough that each row of u is read as a stream.
_PLACE, _END, _STEP, _SCALE, _SUM = range(0, 5 * _TILE, _TILE)


# Inlined before compiling, because a kernel that is handed a function cannot be cached.
@numba.njit(inline="always")
def _bridge(
    coefficients: Coefficients, precision: type, cells: Floats, u: Floats, steps: int, theta: Floats, logs: Floats
) -> None:
    """Fill `logs` with each cell's log weight. Volatilities are found in the given precision."""
    alpha, beta, sigma, gamma = theta[0], theta[1], theta[2], theta[-1]
    # Fixed offsets into one aligned array: the compiler sees that nothing overlaps, and no load straddles two lines.
    spare = np.empty(5 * _TILE + 8)
    work = spare[-np.int64(spare.ctypes.data) % 64 // 8 :]
    narrow: Floats = np.empty(_TILE, precision)  # Each path's place, and then its volatility there.
    for first in range(0, len(logs), _TILE):
        out = logs[first : first + _TILE]
        for cell in range(len(out)):
            start, root = cells[START, first + cell], cells[ROOT_STEP, first + cell]
            work[_PLACE + cell], work[_END + cell], narrow[cell] = start, cells[END, first + cell], start
            work[_STEP + cell], work[_SCALE + cell], work[_SUM + cell] = root * root, sigma * root, 0.0
        for step in range(steps - 1):
            normals, share = u[step, first : first + _TILE], 1.0 / (steps - step)
            shrink = math.sqrt(1.0 - share)
            # A loop of its own, so that single precision fills a vector with twice as many cells.
            for cell in range(len(normals)):
                narrow[cell] = coefficients(narrow[cell], alpha, beta, gamma)[1]
            for cell in range(len(normals)):
                place, sd, normal = work[_PLACE + cell], work[_SCALE + cell] * narrow[cell], normals[cell]
                approach, drift = (work[_END + cell] - place) * share, coefficients(place, alpha, beta, gamma)[0]
                shock = shrink * normal
                score = (approach - drift * work[_STEP + cell]) / sd + shock
                work[_PLACE + cell] = narrow[cell] = place + approach + sd * shock
                work[_SUM + cell] = work[_SUM + cell] + normal * normal - score * score
        constant = 0.5 * math.log(2 * math.pi * steps)
        for cell in range(len(out)):
            place, sd = work[_PLACE + cell], work[_SCALE + cell] * coefficients(narrow[cell], alpha, beta, gamma)[1]
            drift = coefficients(place, alpha, beta, gamma)[0]
            score = (work[_END + cell] - place - drift * work[_STEP + cell]) / sd
            value = 0.5 * (work[_SUM + cell] - score * score) - log(sd) - constant
            out[cell] = value if value == value else -np.inf


@inline
def _ou(place: float, alpha: float, beta: float, gamma: float) -> tuple[float, float]:
    return beta * (alpha - place), 1.0


@inline
def _cir(place: float, alpha: float, beta: float, gamma: float) -> tuple[float, float]:
    return beta * (alpha - place), math.sqrt(place)


@inline
def _ckls(place: float, alpha: float, beta: float, gamma: float) -> tuple[float, float]:
    return beta * (alpha - place), exp(gamma * log(place))


@kernel
def ou_bridge(cells: Floats, u: Floats, steps: int, theta: Floats, log_weights: Floats) -> None:
    _bridge(_ou, np.float64, cells, u, steps, theta, log_weights)


@kernel
def cir_bridge(cells: Floats, u: Floats, steps: int, theta: Floats, log_weights: Floats) -> None:
    """The root is the dearest part of a step, so it has single precision: an error far below Euler's own."""
    _bridge(_cir, np.float32, cells, u, steps, theta, log_weights)


@kernel
def ckls_bridge(cells: Floats, u: Floats, steps: int, theta: Floats, log_weights: Floats) -> None:
    _bridge(_ckls, np.float64, cells, u, steps, theta, log_weights)
