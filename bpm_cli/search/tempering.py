"""Climbing a rough surface, such as a particle filter's estimate, by tempered importance sampling.

Each generation draws from a normal q and weights its draws by (p / q)^b, where p is the posterior and b is the
largest power up to 1 that leaves a set share of them effective. The next q is fitted to those weights. Its fixed
point is the posterior's own mean and covariance, and noise in p only lowers b. Spread is measured about the last mean
and not the new one, as in Hansen's CMA-ES, so that q grows along a slope instead of stalling on it.
"""

import math

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.search.ascent import Stop
from bpm_cli.search.centre import Centre, Mode, lower_factor
from bpm_cli.search.surface import Surface

_EFFECTIVE_SHARE = 0.3
"""Fewer effective draws would move faster, and fit a covariance to noise."""
_MOST_GENERATIONS = 80
"""Each closes in by a quarter or so, so these span far more than any prior's width over its posterior's."""
_PATIENCE = 4
"""So many generations without a rise in their median height plus log volume, which bounds the log of the mass that
q has found, mean that it has arrived."""
_LEAST_RISE = 0.5
"""About the standard error of that median, for a few parameters."""
_LAST_GENERATIONS = 3
"""The answer is fitted to these together."""


def temper(surface: Surface, start: Centre, stop: Stop, generator: np.random.Generator) -> Mode:
    """The mode that `start` leads to. Its height is that of the normal whose draws are typically as high."""
    size, centre = len(start.position), start
    pairs = 10 + 3 * size
    medians: list[float] = []
    bounds: list[float] = []
    centres: list[Centre] = []
    for _ in range(_MOST_GENERATIONS):
        surface.fitted_at(centre.position)
        white = generator.standard_normal((pairs, size))
        white = np.vstack([white, -white])
        steps = white @ centre.factor.T
        heights = np.array([surface(centre.position + step) for step in steps])
        if not np.isfinite(heights).any():
            centre = Centre(centre.position, centre.factor / 3)
            continue
        weights = tempered(heights + 0.5 * (white**2).sum(axis=1), _EFFECTIVE_SHARE)
        worth = 1 / float(weights @ weights)
        trust = worth / (worth + size + 2)
        spread = np.hstack([math.sqrt(1 - trust) * centre.factor, steps.T * np.sqrt(trust * weights)])
        centre = Centre(centre.position + weights @ steps, lower_factor(spread))
        centres.append(centre)
        medians.append(float(np.median(heights[np.isfinite(heights)])))
        bounds.append(medians[-1] + centre.log_volume)
        has_arrived = len(bounds) > _PATIENCE and max(bounds[-_PATIENCE:]) < max(bounds[:-_PATIENCE]) + _LEAST_RISE
        if has_arrived or stop(centre):
            return _pooled(centres[-_LAST_GENERATIONS:], medians[-_LAST_GENERATIONS:], has_arrived)
    if not centres:
        return Mode(start.position, start.factor, surface.fitted_at(start.position), False)
    return _pooled(centres[-_LAST_GENERATIONS:], medians[-_LAST_GENERATIONS:], False)


def tempered(log_weights: Floats, effective_share: float) -> Floats:
    """Normalised weights, raised to the largest power up to 1 that leaves this share of the live ones effective."""
    is_live = np.isfinite(log_weights)
    gaps = log_weights[is_live] - log_weights[is_live].max()

    def at(power: float) -> Floats:
        weights = np.exp(power * gaps)
        return weights / weights.sum()

    def suffices(power: float) -> bool:
        return float((at(power) ** 2).sum()) * effective_share * len(gaps) <= 1

    power = 1.0
    while not suffices(power):
        power *= 0.8
    weights = np.zeros(len(log_weights))
    weights[is_live] = at(power)
    return weights


def _pooled(centres: list[Centre], medians: list[float], has_arrived: bool) -> Mode:
    position = np.mean([centre.position for centre in centres], axis=0)
    factor = lower_factor(np.hstack([centre.factor for centre in centres]) / math.sqrt(len(centres)))
    return Mode(position, factor, float(np.mean(medians)) + len(position) / 2, has_arrived)
