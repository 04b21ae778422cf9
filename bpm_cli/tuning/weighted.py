"""An independence proposal fitted to importance samples, each round drawn wider than the last round's fit.

A short chain seldom visits a long tail, so the proposal fitted to it is thin there, and the real chains stick. A wide
importance sample is mostly in the tails. That pays where the parameters are few and the estimate is precise.
"""

import math
from dataclasses import dataclass

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.models.base import Model, Request
from bpm_cli.samplers.mixture import Mixture, blend, fit_mixture
from bpm_cli.search.centre import Centre
from bpm_cli.tuning.importance import Weigher
from bpm_cli.tuning.pilot_chain import RUN_DRAWS
from bpm_cli.tuning.pool import Pool
from bpm_cli.tuning.watch import Watch

_MOST_PARAMETERS = 10
"""With more, a sample that is wide enough to show the tails has next to no weight in it."""
_FIRST_DRAWS = 400
_GROWTH = 1.5
"""Each round has a fit to pay for, so rounds grow."""
_MOST_DRAWS = 12_000
"""Of all rounds. Weighting them as one sample takes time in proportion to the draws times the rounds."""
_FREE_WORK = 3e8
"""Work that nobody waits for, which is spent on the tails although the run may not be the shorter for it."""
_AWKWARD_WORK = 6e8
"""The same, while the proposal is still found thin."""
_DRAW_WORK = 2e4
"""To weigh one draw and fit to it."""
_RUN_SHARE = 0.5
"""Beyond that, the rounds may cost this share of the run that they prepare."""
_EASY = 1.6
"""The most stickiness that a nearly normal posterior shows. More means a funnel, a ridge or a plateau."""
_TAIL_SHARE = 0.2
"""Of a round's draws, to follow the tails that have been found."""
_WORTH = 18
"""Times (d + 1)(d + 2) for d parameters, the effective draws that fit three components well."""
_ENOUGH = 1 / 3
"""With this share of those, a pilot chain would add nothing."""
_RESAMPLED = 2000
"""Equally weighted draws, to which the mixture is fitted."""


@dataclass(frozen=True, eq=False)
class Fitted:
    weigher: Weigher
    """Its model is centred near the mean."""
    centre: Centre
    mixture: Mixture
    draws: Floats
    """Positions resampled by their weights."""
    worth: float
    """Their effective number."""
    is_awkward: bool
    """Whether the last two rounds still found the proposal thin, so that jumps alone could stick."""

    @property
    def suffices(self) -> bool:
        return self.worth > _ENOUGH * _wanted(self.draws.shape[1])


def fit_by_weights(uncentred: Model, weigher: Weigher, centre: Centre, mixture: Mixture, watch: Watch) -> Fitted | None:
    """From a first guess. None if the weights would be too noisy or too dear."""
    size, model = len(centre.position), weigher.model
    iteration_work = model.work(model.layout(Request(model.preferences.least_samples)))

    def affordable(stickiness: float, free: float) -> int:
        """In draws. A chain's autocorrelation time is about twice the stickiness, and as much again for its noise."""
        run_work = RUN_DRAWS * 4 * stickiness * iteration_work
        return int(max(free, _RUN_SHARE * run_work) / (weigher.work * weigher.pooled + _DRAW_WORK))

    least = max(2 * _ENOUGH * _wanted(size), _FIRST_DRAWS)
    if size > _MOST_PARAMETERS or not weigher.is_sharp or affordable(1.0, _FREE_WORK) < least:
        return None
    pool, count, wide, stickiness = Pool(size), _FIRST_DRAWS, weigher.wider(mixture, centre), []
    while True:
        watch()
        drawn = weigher.sample(wide, 0.0, count)
        pool.add(wide, drawn.positions, drawn.log_weights.ravel() + wide.log_density(drawn.positions))
        if not pool.has_weight:
            return None
        # The newest draws had no part in this proposal, so they can show where it is thin.
        stickiness.append(pool.stickiness(mixture) / math.exp(weigher.variance))
        is_awkward = bool(np.mean(stickiness[-2:]) > _EASY)
        draws, worth = pool.resampled(_RESAMPLED)
        centre = centre.learnt_from(draws, worth)
        tails = pool.tails(centre)
        mixture = pool.best_blend(fit_mixture(draws, centre.position, centre.factor, worth), tails)
        if centre.distance(weigher.position) ** 2 > 1 + 3 * size / worth:
            weigher = Weigher.at(uncentred, centre.position, weigher.generator)
        most = affordable(float(np.clip(stickiness[-1], 1, _EASY**2)), _AWKWARD_WORK if is_awkward else _FREE_WORK)
        count = min(int(_GROWTH * count), min(most, _MOST_DRAWS) - len(pool.positions))
        if count < _FIRST_DRAWS or (worth > _wanted(size) and not is_awkward):
            return Fitted(weigher, centre, mixture, weigher.generator.permutation(draws), worth, is_awkward)
        wide = blend([weigher.wider(mixture, centre), tails], [1 - _TAIL_SHARE, _TAIL_SHARE])


def _wanted(size: int) -> float:
    return _WORTH * (size + 1) * (size + 2)
