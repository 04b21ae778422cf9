"""A Gaussian approximation to the states given theta and the data, in time linear in T.

Each observation's log density is replaced by a *site*, the parabola `natural * x - precision * x^2 / 2` in its state
x. The model is then linear and Gaussian, a Kalman smoother solves it, and the sites are fitted again about the
result. A site matches the mean slope and curvature at two *nodes*, a spread either side of a point.

- With next to no spread, that leads to the mode: the Laplace approximation of Shephard and Pitt (1997) and Durbin
  and Koopman (1997).
- With the smoothed sd as the spread, the nodes are those of Gauss and Hermite. That leads to the best Gaussian in
  the variational sense, which is centred on the mean and not the mode.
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

# The rows of a fit. The first three names each head a pair: the nodes, and the slopes and curvatures there.
NODES, SLOPES, CURVATURES = 0, 2, 4
POINT, SPREAD, NATURAL, PRECISION, THIRD = range(6, 11)
# Given the next state, a state is normal about MEAN + LINK * (that state's deviation), with variance STEP.
MEAN, VARIANCE, LINK, STEP = range(11, 15)
ROWS = 15

_LONGEST_MOVE = 1.5  # Units of the predictor. Newton's method overshoots on an exponential, so points go no further.
_LEAST_SPREAD = 1e-5  # Units too. The two curvatures must differ by more than rounding, since they give the third.
_LONGEST_SPAN = 30.0  # Steps over which neighbouring sites' errors add up, however persistent the state.


@intrinsic
def _multiply_add(context: Any, factor: Any, value: Any, addend: Any) -> Any:
    """`factor * value + addend`. Of two products the compiler may fuse the one that slows a recursion."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = arguments[0].type
        function = builder.module.declare_intrinsic("llvm.fmuladd", [double], ir.FunctionType(double, [double] * 3))
        return builder.call(function, arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


multiply_add = cast(Callable[[float, float, float], float], _multiply_add)


@kernel
def smooth(fit: Floats, phi: float, sigma: float) -> float:
    """Fill in the Gaussian of these sites. Returns its precision's log determinant, less the prior's."""
    naturals, precisions = fit[NATURAL], fit[PRECISION]
    means, variances, links, steps = fit[MEAN], fit[VARIANCE], fit[LINK], fit[STEP]
    # The predicted variance is kept as top / bottom, so that no step waits for the last one's division.
    noise = sigma * sigma
    count = fit.shape[1]
    top = noise / ((1.0 - phi) * (1.0 + phi))
    bottom = 1.0
    predicted = 0.0
    log_determinant = 0.0
    for step in range(count):
        updated = bottom + precisions[step] * top
        inverse = 1.0 / updated
        variances[step] = variance = top * inverse
        news = variance * naturals[step]
        means[step] = bottom * inverse * predicted + news
        predicted = multiply_add(phi * bottom * inverse, predicted, phi * news)
        top = (phi * phi + noise * precisions[step]) * top + noise * bottom
        bottom = updated
        if bottom > 1e60:
            log_determinant += math.log(bottom)
            top = top / bottom
            bottom = 1.0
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
def set_nodes(fit: Floats) -> None:
    points = fit[POINT]
    spreads = fit[SPREAD]
    below = fit[NODES]
    above = fit[NODES + 1]
    for step in range(len(points)):
        below[step] = points[step] - spreads[step]
        above[step] = points[step] + spreads[step]


@summing_kernel
def start(fit: Floats, starts: Floats, level: Floats, shares: Floats, centre: Floats, phi: float, sigma: float) -> None:
    """Place the nodes where they would settle, to first order.

    `starts` holds the points and spreads at the `centre`, and then their slopes in the mean level, phi and log sigma.
    The last entry of `centre` is the predictor's unit.
    """
    lift = -centre[0]
    turn = phi - centre[1]
    swell = math.log(sigma) - centre[2]
    reach = _LONGEST_MOVE * centre[3]
    for step in range(len(level)):
        lift += shares[step] * level[step]
    points, spreads = fit[POINT], fit[SPREAD]
    for step in range(len(level)):
        move = lift * starts[2, step] + turn * starts[4, step] + swell * starts[6, step]
        points[step] = starts[0, step] + max(min(move, reach), -reach)
    for step in range(len(level)):
        move = lift * starts[3, step] + turn * starts[5, step] + swell * starts[7, step]
        spreads[step] = starts[1, step] + max(min(move, starts[1, step]), -0.7 * starts[1, step])
    set_nodes(fit)


@summing_kernel
def improve(
    fit: Floats,
    level: Floats,
    shares: Floats,
    phi: float,
    sigma: float,
    unit: float,
    averaged: bool,
    pace: float,
    roughness: float,
) -> tuple[float, float]:
    """Fit sites to the slopes and curvatures, smooth, and move the nodes a share `pace` of the way to the result.

    Returns what `smooth` did, and roughly what refitting would take off the variance of a log weight. `roughness`
    stands in for the derivatives above the third. Steps whose `shares` are zero have no observation.
    """
    points, spreads, naturals, precisions, thirds = fit[POINT], fit[SPREAD], fit[NATURAL], fit[PRECISION], fit[THIRD]
    slopes_below = fit[SLOPES]
    slopes_above = fit[SLOPES + 1]
    curvatures_below = fit[CURVATURES]
    curvatures_above = fit[CURVATURES + 1]
    for step in range(len(level)):
        precisions[step] = max(0.5 * (curvatures_below[step] + curvatures_above[step]), 0.0)
        thirds[step] = 0.5 * (curvatures_below[step] - curvatures_above[step]) / spreads[step]
    for step in range(len(level)):
        naturals[step] = 0.5 * (slopes_below[step] + slopes_above[step]) + precisions[step] * (
            points[step] - level[step]
        )
    log_determinant = smooth(fit, phi, sigma)

    means, variances, links, wanted = fit[MEAN], fit[VARIANCE], fit[LINK], fit[NODES]
    for step in range(len(level)):
        wanted[step] = spread_of(variances[step] if averaged else 0.0, unit)
    misfit = 0.0
    reach = _LONGEST_MOVE * unit
    for step in range(len(level)):
        move = level[step] + means[step] - points[step]
        variance = variances[step]
        widening = wanted[step] * wanted[step] - spreads[step] * spreads[step]
        allowed = max(min(move, reach), -reach)
        # The errors of the site's slope and curvature, if the third derivative is all that it missed.
        errors = 0.25 * (move * move + widening) ** 2 * variance + 0.5 * (move * variance) ** 2
        errors = errors * thirds[step] * thirds[step] + roughness * (move * move + abs(widening)) / variance
        span = min((1.0 + abs(links[step])) / (1.0 - min(abs(links[step]), 0.999)), _LONGEST_SPAN)
        misfit += (span * errors if allowed == move else np.inf) if shares[step] > 0.0 else 0.0
        points[step] += pace * allowed
        spreads[step] += pace * (wanted[step] - spreads[step])
    set_nodes(fit)
    return log_determinant, misfit


@inline
def spread_of(variance: float, unit: float) -> float:
    """An sd, with its variance held below 2 units, beyond which refitting would swing instead of settling."""
    relative = variance * (1.0 / (unit * unit))
    return unit * (math.sqrt(relative * (8.0 + 2.0 * relative) / (8.0 + (2.0 + relative) * relative)) + _LEAST_SPREAD)
