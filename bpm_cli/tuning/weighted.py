"""An independence proposal fitted to importance samples, each round drawn wider than the last round's fit.

A short chain seldom visits a long tail, so the proposal fitted to it is thin there, and the real chains stick. A wide
importance sample is mostly in the tails. All the rounds are pooled, as if drawn from the mixture of their densities
(Cornuet, Marin, Mira and Robert, 2012). That pays where the parameters are few and the estimate is precise.
"""

import math
from dataclasses import dataclass

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.models.base import Model, Request
from bpm_cli.randomness.source import Source
from bpm_cli.samplers.mixture import Mixture, blend, fit_mixture
from bpm_cli.tuning.importance import Weigher
from bpm_cli.tuning.mode import Centre
from bpm_cli.tuning.watch import Watch

_MOST_PARAMETERS = 10
_DRAWS, _ROUNDS = 400, (2, 12)
"""Of a round; and the fewest rounds that are worth beginning, and the most."""
_BUDGET = 6e9
_WORTH = 18
"""Times (d + 1)(d + 2) for d parameters, the effective draws that fit three components well."""
_RESAMPLED = 2000
_NEWTON_STEPS, _PAIRS, _REACH, _ARRIVED, _LONGEST_STEP = 4, 7, 2.5, 1.5, 8.0
"""Each slope is the median of so many differences, taken this many sds either way. Steps are in sds too."""


@dataclass(frozen=True, eq=False)
class Fitted:
    model: Model
    fitted_at: Floats
    centre: Centre
    mixture: Mixture
    draws: Floats
    """Positions resampled by their weights."""
    suffices: bool
    """Whether the sample was worth more than a pilot chain would be."""


def fit_by_weights(
    uncentred: Model, model: Model, centre: Centre, mixture: Mixture, generator: np.random.Generator, watch: Watch
) -> Fitted | None:
    """From a first guess, at whose centre `model` is fitted. None if the weights would be too noisy or too dear."""
    size, fitted_at = len(centre.position), centre.position
    if size > _MOST_PARAMETERS:
        return None
    weigher = Weigher(model, fitted_at, generator)
    rounds = min(int(_BUDGET / (_DRAWS * weigher.work * weigher.pooled)), _ROUNDS[1])
    if not weigher.is_sharp or rounds < _ROUNDS[0]:
        return None
    wanted, densities = _WORTH * (size + 1) * (size + 2), []
    positions, heights = np.empty((0, size)), np.empty(0)
    for _ in range(rounds):
        watch()
        densities.append(weigher.wider(mixture, centre))
        drawn = weigher.sample(densities[-1], 0.0, _DRAWS)
        positions = np.vstack([positions, drawn.positions])
        heights = np.append(heights, drawn.log_weights.ravel() + densities[-1].log_density(drawn.positions))
        if heights.max() == -math.inf:
            return None
        pooled = blend(densities, np.full(len(densities), 1 / len(densities)))
        draws, worth = _resample(positions, heights - pooled.log_density(positions))
        centre = centre.learnt_from(draws, worth)
        mixture = fit_mixture(draws, centre.position, centre.factor, worth)
        if centre.distance(fitted_at) ** 2 > 1 + 3 * size / worth:
            fitted_at = centre.position
            model = uncentred.centred_at(model.space.constrain(fitted_at)[0])
            weigher = Weigher(model, fitted_at, generator)
        if worth > wanted:
            break
    return Fitted(model, fitted_at, centre, mixture, generator.permutation(draws), worth > wanted / 3)


def corrected(uncentred: Model, centre: Centre, generator: np.random.Generator, watch: Watch) -> Centre:
    """Moved by Newton's method on the estimate's own slope, with the approximation's curvature.

    An approximation that is a little wrong for each of many units has its mode many posterior sds from the true one.
    """
    space, layout = uncentred.space, uncentred.layout(Request(uncentred.preferences.least_samples))
    source = Source(layout)
    for _ in range(_NEWTON_STEPS):
        estimator = uncentred.centred_at(space.constrain(centre.position)[0]).estimator(layout)
        numbers, heights = [source.draw(generator) for _ in range(_PAIRS)], []
        ends = centre.position + _REACH * np.vstack([centre.factor.T, -centre.factor.T])
        for theta, log_prior in zip(*space.constrain_many(ends), strict=True):
            watch()
            heights.append([log_prior + estimator(theta, u) if log_prior > -math.inf else -math.inf for u in numbers])
        with np.errstate(invalid="ignore"):
            slope = np.median(np.subtract(*np.split(np.array(heights), 2)), axis=1) / (2 * _REACH)
        if not math.isfinite(length := float(np.linalg.norm(slope))):
            break
        centre = Centre(centre.position + centre.factor @ slope / max(length / _LONGEST_STEP, 1), centre.factor)
        if length < _ARRIVED:
            break
    return centre


def _resample(positions: Floats, log_weights: Floats) -> tuple[Floats, float]:
    """Equally weighted draws, and their effective number. No weight counts for more than root n of the mean."""
    weights = np.exp(log_weights - log_weights.max())
    weights = np.minimum(weights, weights.mean() * math.sqrt(len(weights)))
    weights /= weights.sum()
    chosen = np.searchsorted(weights.cumsum(), (np.arange(_RESAMPLED) + 0.5) / _RESAMPLED)
    return positions[chosen], 1 / float(weights @ weights)
