"""Every path through a random lattice, summed by the forward algorithm.

One weight for a whole path is a product over steps, so it is heavy-tailed wherever no Gaussian fits the steps, as with
binary outcomes of a state that is far wider than their link. Here step t has K points of its own, at the quantiles
(k + U_t) / K of a logistic distribution q_t about the Gaussian fit's margin. The estimate is the mean weight of all K^T
paths through them (Neal, 2011; Aitchison, 2019), which takes T K^2 operations:

    a_t(k) = p(y_t | x_tk) / (K q_t(x_tk)) * the sum over j of a_t-1(j) p(x_tk | x_t-1,j),    L-hat = the sum of a_T.

The shifts U_t are independent and uniform, so a path picked at random is a draw from the product of the q_t, and the
estimate is unbiased. Each sum is a trapezoid rule whose integrand vanishes smoothly at both ends, so the noise falls
faster than any power of K once the points are closer together than a step of the state is wide.
"""

import math

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import summing_kernel
from bpm_cli.compiled.vector_math import exp, log
from bpm_cli.integrate.chain.density import Chain
from bpm_cli.integrate.chain.smoother import MEAN, STEP, VARIANCE

_SCALE = 1.2
"""Of each logistic distribution, in the sds of the fit's margin. At 0.8 the tails made thirty times the noise."""
_POINTS_AN_SD = 3.3
"""With fewer points than this times the `_coarseness`, they are too far apart for one step to reach the next."""
_EDGE = 1e-15
"""A shift is kept this far from 0 and 1, where a point would be infinite."""


def point_count(samples: int) -> int:
    """K. The work is in proportion to N, and K is a multiple of the processor's four lanes."""
    return 4 * math.ceil(2 * math.sqrt(samples))


class Lattice:
    """Scratch space."""

    def __init__(self, count: int, length: int) -> None:
        self._predictors, self._log_widths, self._log_weights = np.empty((3, count, length))
        self._states, self._masses = np.empty((2, length, count))

    def resolves(self, fit: Floats) -> bool:
        return len(self._predictors) > _POINTS_AN_SD * _coarseness(fit)

    def log_likelihood(self, chain: Chain, fit: Floats, u: Floats) -> float:
        level, phi, sigma, given = chain
        _place_points(u, fit, level, self._predictors, self._log_widths)
        given.log_density(self._predictors, self._log_weights)
        self._log_weights += self._log_widths
        total = _sum_paths(self._predictors, self._log_weights, level, phi, sigma, self._states, self._masses)
        return given.constant + total if total < math.inf else -math.inf

    @np.errstate(divide="ignore")
    def latest_path(self, chain: Chain, generator: np.random.Generator) -> Floats:
        """The states of one path of the latest estimate, in proportion to its weight. It is drawn backwards."""
        scores = np.log(self._masses) + generator.gumbel(size=self._masses.shape)
        return _best_backwards(self._states, scores, chain.phi, chain.sigma)


@summing_kernel
def _coarseness(fit: Floats) -> float:
    """The root mean square of each margin's sd over its step's. The points that are needed grow in proportion."""
    total = 0.0
    for step in range(fit.shape[1]):
        total += fit[VARIANCE, step] / fit[STEP, step]
    return math.sqrt(total / fit.shape[1])


@summing_kernel
def _place_points(u: Floats, fit: Floats, level: Floats, predictors: Floats, log_widths: Floats) -> None:
    """Write each point's predictor and its log of 1 / (K q), shaped (points, steps). A step reads its first normal."""
    count, length = predictors.shape
    samples = u.shape[1] // length
    shifts = np.empty(length)
    scales = np.empty(length)
    for step in range(length):
        shift = 0.5 * math.erfc(-u[0, step * samples] / math.sqrt(2.0))
        shifts[step] = min(max(shift, _EDGE), 1.0 - _EDGE)
        scales[step] = _SCALE * math.sqrt(fit[VARIANCE, step])
    for point in range(count):
        for step in range(length):
            below = point + shifts[step]
            above = (count - 1 - point) + (1.0 - shifts[step])
            predictors[point, step] = level[step] + fit[MEAN, step] + scales[step] * log(below / above)
            log_widths[point, step] = log(scales[step] * count / (below * above))


@summing_kernel
def _sum_paths(
    predictors: Floats, log_weights: Floats, level: Floats, phi: float, sigma: float, states: Floats, masses: Floats
) -> float:
    """The log of L-hat, from each point's log of p(y | x) / (K q).

    Writes the points' `states`, and their `masses` a_t up to a factor for each step. Both are shaped (steps, points).
    """
    count, length = predictors.shape
    log_total = 0.5 * math.log((1.0 - phi) * (1.0 + phi)) - length * math.log(sigma * math.sqrt(2.0 * math.pi))
    for step in range(length):
        peak = -np.inf
        for point in range(count):
            states[step, point] = predictors[point, step] - level[step]
            peak = log_weights[point, step] if log_weights[point, step] > peak else peak
        for point in range(count):
            masses[step, point] = log_weights[point, step] - peak
        log_total += peak
    flat = masses.reshape(-1)
    for place in range(len(flat)):
        flat[place] = exp(flat[place]) if flat[place] <= 0.0 else 0.0
    sharpness = -0.5 / (sigma * sigma)
    sums = np.empty(count)
    links = np.empty(count * count)
    for step in range(length):
        if step == 0:
            for point in range(count):
                sums[point] = exp(sharpness * (1.0 - phi) * (1.0 + phi) * states[0, point] ** 2)
        else:
            for earlier in range(count):
                mean = phi * states[step - 1, earlier]
                for point in range(count):
                    links[np.uint64(earlier * count + point)] = sharpness * (states[step, point] - mean) ** 2
            for place in range(len(links)):
                links[place] = exp(links[place])
            sums.fill(0.0)
            for earlier in range(count):
                mass = masses[step - 1, earlier]
                for point in range(count):
                    sums[point] += mass * links[np.uint64(earlier * count + point)]
        total = 0.0
        for point in range(count):
            masses[step, point] *= sums[point]
            total += masses[step, point]
        if not total > 0.0:
            return -np.inf
        for point in range(count):
            masses[step, point] /= total
        log_total += math.log(total)
    return log_total


@summing_kernel
def _best_backwards(states: Floats, scores: Floats, phi: float, sigma: float) -> Floats:
    length, count = states.shape
    path = np.zeros(length)
    for step in range(length - 1, -1, -1):
        best = -np.inf
        for point in range(count):
            score = scores[step, point]
            if step < length - 1:
                score -= 0.5 * ((path[step + 1] - phi * states[step, point]) / sigma) ** 2
            if score > best:
                best = score
                path[step] = states[step, point]
    return path
