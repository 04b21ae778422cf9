"""An independence proposal fitted to importance samples, each round drawn wider than the last round's fit.

A short chain seldom visits a long tail, so the proposal fitted to it is thin there, and the real chains stick. A wide
importance sample is mostly in the tails. That pays where the parameters are few and the estimate is precise.
"""

import math
from dataclasses import dataclass

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.models.base import Model, Request
from bpm_cli.randomness.source import Source
from bpm_cli.samplers.mixture import Mixture, blend, fit_mixture
from bpm_cli.search.centre import Centre
from bpm_cli.tuning.importance import Weigher
from bpm_cli.tuning.pool import Pool
from bpm_cli.tuning.watch import Watch

_MOST_PARAMETERS = 10
_FIRST_DRAWS, _GROWTH, _MOST_DRAWS, _LEAST_ROUNDS = 400, 1.5, 12_000, 2
"""Each round has a fit to pay for, so rounds grow. Work for fewer than the least is not worth beginning."""
_BUDGET, _AWKWARD_BUDGET, _DRAW_WORK = 6e9, 6e8, 2e4
"""For the effective draws that are wanted; for more, where the proposal is still thin; and to weigh one draw."""
_EASY = 1.6
"""The most stickiness that a nearly normal posterior shows. More means a funnel, a ridge or a plateau."""
_TAIL_SHARE = 0.2
"""Of a round's draws, to follow the tails that have been found."""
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
    is_awkward: bool
    """Whether the last two rounds still found the proposal thin, so that jumps alone could stick."""


def fit_by_weights(
    uncentred: Model, model: Model, centre: Centre, mixture: Mixture, generator: np.random.Generator, watch: Watch
) -> Fitted | None:
    """From a first guess, at whose centre `model` is fitted. None if the weights would be too noisy or too dear."""
    size, fitted_at = len(centre.position), centre.position
    if size > _MOST_PARAMETERS:
        return None
    weigher, pool = Weigher(model, fitted_at, generator), Pool(size)
    if not weigher.is_sharp or _LEAST_ROUNDS * _FIRST_DRAWS * weigher.work * weigher.pooled > _BUDGET:
        return None
    wanted, count, spent = _WORTH * (size + 1) * (size + 2), _FIRST_DRAWS, 0.0
    wide, stickiness = weigher.wider(mixture, centre), []
    while True:
        watch()
        drawn = weigher.sample(wide, 0.0, count)
        pool.add(wide, drawn.positions, drawn.log_weights.ravel() + wide.log_density(drawn.positions))
        spent += count * (weigher.work * weigher.pooled + _DRAW_WORK)
        if not pool.has_weight:
            return None
        # The newest draws had no part in this proposal, so they can show where it is thin.
        stickiness.append(pool.stickiness(mixture) / math.exp(weigher.variance))
        is_awkward = bool(np.mean(stickiness[-2:]) > _EASY)
        draws, worth = pool.resampled(_RESAMPLED)
        centre = centre.learnt_from(draws, worth)
        tails = pool.tails(centre)
        mixture = pool.best_blend(fit_mixture(draws, centre.position, centre.factor, worth), tails)
        if centre.distance(fitted_at) ** 2 > 1 + 3 * size / worth:
            fitted_at = centre.position
            model = uncentred.centred_at(model.space.constrain(fitted_at)[0])
            weigher = Weigher(model, fitted_at, generator)
        budget = _BUDGET if worth < wanted else _AWKWARD_BUDGET * is_awkward
        count = min(int(_GROWTH * count), int((budget - spent) / (weigher.work * weigher.pooled + _DRAW_WORK)))
        if count < _FIRST_DRAWS or len(pool.positions) > _MOST_DRAWS:
            return Fitted(
                model, fitted_at, centre, mixture, generator.permutation(draws), worth > wanted / 3, is_awkward
            )
        wide = blend([weigher.wider(mixture, centre), tails], [1 - _TAIL_SHARE, _TAIL_SHARE])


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
