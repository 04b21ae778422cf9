"""Paths of the state from standard normals, and their importance weights.

A path is drawn backwards from the Gaussian fit, one normal a step, so a normal moves only its own state and
the few before it. That is what lets a block of columns of u be refreshed alone.

What a Gaussian misses is mostly the third derivative of each log density. Those cubic terms can be passed
along the series like a filter, and at each step they amount to a shift, a change of scale and a skew of that
step's normal. *Warping* applies all three. Each warped normal increases with its own normal and otherwise
depends only on later steps, so the map is one to one onto all paths, and its Jacobian is a product. The
weights are exact.
"""

import math

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import kernel, summing_kernel
from bpm_cli.compiled.vector_math import log_of_normal
from bpm_cli.integrate.chain.smoother import LINK, MEAN, STEP, THIRD, VARIANCE, multiply_add

# The rows of a plan: a step's sd and its inverse, its cubic in units of that sd, the variance of what later
# steps contribute in the same units, and the skew that is applied. The last two hold the latest path.
_SD, _INVERSE_SD, _CUBIC, _INHERITED, _SKEW, _NORMAL, STATE = range(7)
PLAN_ROWS = 7

# The skew is sqrt(z^2 + KNEE^2) less its mean: a parabola in the middle, and straight in the tails.
KNEE = 3.0
KNEE_MEAN = 3.15548
KNEE_CURVATURE = 0.29251


@kernel
def plan_paths(fit: Floats, plan: Floats) -> None:
    """Write what every path of a fit shares."""
    count, passed = fit.shape[1], 0.0
    sds, inverses = plan[_SD], plan[_INVERSE_SD]
    cubics, inherited_variances, skews = plan[_CUBIC], plan[_INHERITED], plan[_SKEW]
    for step in range(count):
        cubics[step] = fit[THIRD, step] + passed
        cube = fit[LINK, step] * fit[LINK, step] * fit[LINK, step]
        passed = multiply_add(cube, passed, cube * fit[THIRD, step])
    for step in range(count):
        sds[step] = math.sqrt(fit[STEP, step])
    for step in range(count):
        inverses[step] = 1.0 / sds[step]
    for step in range(count):
        inherited_variances[step] = fit[VARIANCE, step] * inverses[step] * inverses[step] - 1.0
    for step in range(count):
        cubics[step] *= sds[step] * sds[step] * sds[step]
    for step in range(count):
        skew = cubics[step] / (3.0 * KNEE_CURVATURE)
        skews[step] = 0.95 * skew / math.sqrt(0.9025 + skew * skew)  # Below 1, or the map would fold.


@summing_kernel
def cubic_variance(plan: Floats) -> float:
    """The variance that the cubic terms give to the log weight of an unwarped path."""
    total = 0.0
    for step in range(plan.shape[1]):
        inherited_variances = plan[_INHERITED, step]
        term = plan[_CUBIC, step] ** 2 * (1.0 + 3.0 * inherited_variances * (1.0 + inherited_variances)) / 6.0
        total += term / (1.0 + term)  # The expansion holds for small terms only, and must not reward large ones.
    return total


@kernel
def _deviate(links: Floats, sds: Floats, normals: Floats, deviations: Floats) -> None:
    deviation = 0.0
    for back in range(len(links)):
        at = np.uint64(len(links) - 1 - back)
        deviations[at] = deviation = multiply_add(links[at], deviation, sds[at] * normals[at])


@summing_kernel
def _warp(plan: Floats, deviations: Floats, normals: Floats) -> float:
    """Warp `normals` in place, given the deviations of their unwarped path, and return the log Jacobian."""
    inverses, cubics, inherited_variances, skews = plan[_INVERSE_SD], plan[_CUBIC], plan[_INHERITED], plan[_SKEW]
    total = 0.0
    for step in range(len(normals)):
        normal, skew = normals[step], skews[step]
        inherited = deviations[step] * inverses[step] - normal
        stretch = 0.5 * cubics[step] * inherited
        # exp(asinh(stretch)), written so that it stays positive whatever the rounding.
        size = abs(stretch) + math.sqrt(1.0 + stretch * stretch)
        scale = size if stretch > 0.0 else 1.0 / size
        root = math.sqrt(normal * normal + KNEE * KNEE)
        shift = 0.5 * cubics[step] * (inherited * inherited - inherited_variances[step])
        normals[step] = shift + scale * (normal + skew * (root - KNEE_MEAN))
        total += log_of_normal(scale * (1.0 + skew * normal / root))
    return total


@summing_kernel
def prior_squares(states: Floats, phi: float, sigma: float) -> float:
    """The sum of a path's squared standardised innovations."""
    earlier, later = states[:-1], states[1:]
    total = (1.0 - phi) * (1.0 + phi) * states[0] * states[0]
    for step in range(len(later)):
        innovation = later[step] - phi * earlier[step]
        total += innovation * innovation
    return total / (sigma * sigma)


@summing_kernel
def draw_paths(
    u: Floats,
    first: int,
    fit: Floats,
    plan: Floats,
    warped: bool,
    level: Floats,
    phi: float,
    sigma: float,
    predictors: Floats,
    log_weights: Floats,
) -> None:
    """Write the predictors of the paths from number `first` on, and their log weights before any observation.

    Path j reads sample j of every step. Path 0 makes the plan.
    """
    if first == 0:
        plan_paths(fit, plan)
    normals, states, means, samples = plan[_NORMAL], plan[STATE], fit[MEAN], len(log_weights)
    for row in range(len(predictors)):
        total, predictor = 0.0, predictors[row]
        for step in range(len(level)):
            normals[step] = u[0, np.uint64(step * samples + first + row)]
        for step in range(len(level)):
            total += 0.5 * normals[step] * normals[step]
        _deviate(fit[LINK], plan[_SD], normals, states)
        if warped:
            total += _warp(plan, states, normals)
            _deviate(fit[LINK], plan[_SD], normals, states)
        for step in range(len(level)):
            states[step] += means[step]
            predictor[step] = level[step] + states[step]
        log_weights[first + row] = total - 0.5 * prior_squares(states, phi, sigma)


@kernel
def prior_paths(u: Floats, level: Floats, phi: float, sigma: float, predictors: Floats) -> None:
    """Write the predictors of paths that the same normals make under the prior, backwards too."""
    samples, length = predictors.shape
    for row in range(samples):
        state = 0.0
        for step in range(length - 1, -1, -1):
            sd = sigma if step < length - 1 else sigma / math.sqrt((1.0 - phi) * (1.0 + phi))
            state = phi * state + sd * u[0, step * samples + row]
            predictors[row, step] = level[step] + state


@kernel
def log_odds(fit: Floats, states: Floats, phi: float, sigma: float) -> Floats:
    """Of the Gaussian fit to the prior at each row of states, but for their determinants."""
    odds = np.empty(len(states))
    for row in range(len(states)):
        squares, later = 0.0, 0.0
        for step in range(states.shape[1] - 1, -1, -1):
            deviation = states[row, step] - fit[MEAN, step]
            squares += (deviation - fit[LINK, step] * later) ** 2 / fit[STEP, step]
            later = deviation
        odds[row] = 0.5 * (prior_squares(states[row], phi, sigma) - squares)
    return odds


@summing_kernel
def add_observations(values: Floats, first: int, log_weights: Floats) -> float:
    """Add each row of log densities to its path's log weight. After the last, return the log of the mean weight."""
    for row in range(len(values)):
        total = 0.0
        for step in range(values.shape[1]):
            total += values[row, step]
        log_weights[first + row] += total
    if first + len(values) < len(log_weights):
        return np.nan
    peak, total = -np.inf, 0.0
    for log_weight in log_weights:
        peak = max(peak, log_weight)
    peak = peak if math.isfinite(peak) else 0.0
    for log_weight in log_weights:
        total += math.exp(log_weight - peak)
    return peak + math.log(total / len(log_weights))
