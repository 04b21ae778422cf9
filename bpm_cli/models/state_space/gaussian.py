"""A Gaussian approximation to the states given theta and the data, in time linear in T.

Each observation's log density is replaced by a *site*, the parabola `pull * eta - precision * eta^2 / 2`. The
model is then linear and Gaussian, a Kalman smoother solves it, and the sites are fitted again about the
result.

- Sites that match the slope and curvature at the smoothed mean lead to the mode. That is the Laplace
  approximation of Shephard and Pitt (1997) and Durbin and Koopman (1997).
- Sites that match them on average over the smoothed distribution (`averaged`) lead to the best Gaussian in
  the variational sense, which is centred on the mean and not the mode.

The search always begins at given sites, so its result depends on theta alone, wherever it stops.
"""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import inline, kernel, summing_kernel
from bpm_cli.compiled.vector_math import exp

# The rows of a fit. A site is fitted about a POINT, where THIRD is the log density's third derivative.
POINT, PULL, PRECISION, THIRD = range(4)
# Given the next state, a state is normal about MEAN + LINK * (that state's deviation), with variance STEP.
MEAN, VARIANCE, LINK, STEP = range(4, 8)
ROWS = 8

_LONGEST_MOVE = 1.5  # Newton's method overshoots on an exponential, so a site's point moves no further.


@intrinsic
def _multiply_add(context: Any, factor: Any, value: Any, addend: Any) -> Any:
    """`factor * value + addend`. Of two products the compiler may fuse the one that slows a recursion."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = arguments[0].type
        function = builder.module.declare_intrinsic("llvm.fmuladd", [double], ir.FunctionType(double, [double] * 3))
        return builder.call(function, arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


multiply_add = cast(Callable[[float, float, float], float], _multiply_add)


@inline
def _averaging_variance(variance: float) -> float:
    """What sites average over. Held below 2, beyond which refitting would swing instead of settling."""
    return variance / math.sqrt(1.0 + 0.25 * variance * variance)


@kernel
def smooth(fit: Floats, level: Floats, phi: float, sigma: float) -> float:
    """Fill in the Gaussian of these sites. Returns its precision's log determinant, less the prior's."""
    pulls, precisions = fit[PULL], fit[PRECISION]
    means, variances, links, steps = fit[MEAN], fit[VARIANCE], fit[LINK], fit[STEP]
    # The predicted variance is kept as top / bottom, so that no step waits for the last one's division.
    noise, count = sigma * sigma, len(level)
    top, bottom, predicted, log_determinant = noise / ((1.0 - phi) * (1.0 + phi)), 1.0, 0.0, 0.0
    for step in range(count):
        updated = bottom + precisions[step] * top
        inverse = 1.0 / updated
        variances[step] = variance = top * inverse
        news = variance * (pulls[step] - precisions[step] * level[step])
        means[step] = bottom * inverse * predicted + news
        predicted = multiply_add(phi * bottom * inverse, predicted, phi * news)
        top, bottom = (phi * phi + noise * precisions[step]) * top + noise * bottom, updated
        if bottom > 1e60:
            log_determinant += math.log(bottom)
            top, bottom = top / bottom, 1.0
    for step in range(count - 1):
        share = variances[step] / (phi * phi * variances[step] + noise)
        links[step], steps[step] = phi * share, noise * share
    links[-1], steps[-1] = 0.0, variances[-1]
    mean, variance = 0.0, 0.0
    for back in range(count):
        at = np.uint64(count - 1 - back)
        means[at] = mean = multiply_add(links[at], mean, means[at] * (1.0 - phi * links[at]))
        variances[at] = variance = links[at] * links[at] * variance + steps[at]
    return log_determinant + math.log(bottom)


@kernel
def expand(
    fit: Floats, gains: Floats, loads: Floats, shape: float, averaged: bool, slopes: Floats, curves: Floats
) -> None:
    """The log densities' first derivatives, their second (negated) and their third, about each point."""
    points, variances, thirds = fit[POINT], fit[VARIANCE], fit[THIRD]
    weight = 1.0 if averaged else 0.0
    if shape == np.inf:
        for step in range(len(gains)):
            curves[step] = exp(points[step] + 0.5 * weight * _averaging_variance(variances[step]))
        for step in range(len(gains)):
            rate = loads[step] * curves[step] if loads[step] > 0.0 else 0.0
            slopes[step], curves[step], thirds[step] = gains[step] - rate, rate, -rate
        return
    log_shape = math.log(shape)
    for step in range(len(gains)):  # The two-point Gauss-Hermite rule.
        spread = weight * math.sqrt(_averaging_variance(variances[step]))
        slopes[step] = 1.0 / (1.0 + exp(log_shape - points[step] + spread))
        curves[step] = 1.0 / (1.0 + exp(log_shape - points[step] - spread))
    for step in range(len(gains)):
        low, high, half = slopes[step], curves[step], 0.5 * loads[step]
        low_curve, high_curve = low * (1.0 - low), high * (1.0 - high)
        slopes[step] = gains[step] - half * (low + high)
        curves[step] = half * (low_curve + high_curve)
        thirds[step] = half * (low_curve * (2.0 * low - 1.0) + high_curve * (2.0 * high - 1.0))


@summing_kernel
def _move_points(fit: Floats, level: Floats, loads: Floats) -> float:
    """Move each point towards its smoothed mean, and return by how much they fall short in all."""
    points, means, short = fit[POINT], fit[MEAN], 0.0
    for step in range(len(level)):
        move = level[step] + means[step] - points[step]
        limit = _LONGEST_MOVE if loads[step] > 0.0 else np.inf
        allowed = max(min(move, limit), -limit)
        points[step] += allowed
        short += abs(move - allowed)
    return short


@summing_kernel
def _misfit(fit: Floats, slopes: Floats, curves: Floats) -> float:
    """Roughly what the sites' errors in slope and curvature add to the variance of a log weight."""
    points, pulls, precisions, variances = fit[POINT], fit[PULL], fit[PRECISION], fit[VARIANCE]
    links, total = fit[LINK], 0.0
    for step in range(len(slopes)):
        slope_error = slopes[step] - pulls[step] + precisions[step] * points[step]
        curve_error = (curves[step] - precisions[step]) * variances[step]
        # Neighbours err alike, so their errors add up over the span of the states' correlation.
        span = min((1.0 + abs(links[step])) / (1.0 - min(abs(links[step]), 0.999)), 30.0)
        total += span * (slope_error * slope_error * variances[step] + 0.5 * curve_error * curve_error)
    return total


@kernel
def set_sites(fit: Floats, slopes: Floats, curves: Floats) -> None:
    for step in range(len(slopes)):
        fit[PULL, step] = slopes[step] + curves[step] * fit[POINT, step]
    for step in range(len(slopes)):
        fit[PRECISION, step] = curves[step]


@kernel
def refit(
    fit: Floats,
    level: Floats,
    gains: Floats,
    loads: Floats,
    phi: float,
    sigma: float,
    shape: float,
    averaged: bool,
    tolerance: float,
    most_rounds: int,
) -> float:
    """Improve `fit` from the sites that it holds, and return what `smooth` returned for the final ones."""
    slopes, curves = np.empty(len(level)), np.empty(len(level))
    rounds = 0
    while True:
        log_determinant = smooth(fit, level, phi, sigma)
        short = _move_points(fit, level, loads)
        expand(fit, gains, loads, shape, averaged, slopes, curves)
        rounds += 1
        if rounds == most_rounds or (short < 1e-6 and _misfit(fit, slopes, curves) < tolerance):
            return log_determinant
        set_sites(fit, slopes, curves)
