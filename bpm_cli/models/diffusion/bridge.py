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
_TILE = 8192  # Few enough cells to stay in cache, and enough that each row of u is read as one stream.


# Inlined before compiling, because a kernel that is handed a function cannot be cached.
@numba.njit(inline="always")
def _bridge(
    coefficients: Coefficients, cells: Floats, u: Floats, steps: int, theta: Floats, log_weights: Floats
) -> None:
    alpha, beta, sigma, gamma = theta[0], theta[1], theta[2], theta[-1]
    for first in range(0, len(log_weights), _TILE):
        last = min(first + _TILE, len(log_weights))
        ends, roots = cells[END, first:last], cells[ROOT_STEP, first:last]
        places, sums = cells[START, first:last].copy(), np.zeros(last - first)
        for step in range(steps - 1):
            normals, share = u[step, first:last], 1.0 / (steps - step)
            shrink = math.sqrt(1.0 - share)
            for cell in range(len(places)):
                place, root, normal = places[cell], roots[cell], normals[cell]
                drift, volatility = coefficients(place, alpha, beta, sigma, gamma)
                pull, sd = (ends[cell] - place) * share, volatility * root
                score = (pull - drift * root * root) / sd + shrink * normal
                places[cell] = place + pull + sd * shrink * normal
                sums[cell] += normal * normal - score * score
        constant, out = 0.5 * math.log(2 * math.pi * steps), log_weights[first:last]
        for cell in range(len(places)):
            drift, volatility = coefficients(places[cell], alpha, beta, sigma, gamma)
            sd = volatility * roots[cell]
            score = (ends[cell] - places[cell] - drift * roots[cell] * roots[cell]) / sd
            value = 0.5 * (sums[cell] - score * score) - log(sd) - constant
            out[cell] = value if value == value else -np.inf


@inline
def _ou(place: float, alpha: float, beta: float, sigma: float, gamma: float) -> tuple[float, float]:
    return beta * (alpha - place), sigma


@inline
def _cir(place: float, alpha: float, beta: float, sigma: float, gamma: float) -> tuple[float, float]:
    return beta * (alpha - place), sigma * math.sqrt(place)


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
