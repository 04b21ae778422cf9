"""A pilot on a model's cheap approximation, and whether trajectories on that would pay."""

import math
from dataclasses import replace

from bpm_cli.arrays import Floats
from bpm_cli.models.base import Estimator, Model, Request
from bpm_cli.models.capabilities import Preferences
from bpm_cli.randomness.layout import Layout
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.search.surface import Approximation, LogLikelihood
from bpm_cli.tuning.knowledge import Knowledge, step_work, with_noise
from bpm_cli.tuning.pilot_chain import PilotChain, learn_by_chain
from bpm_cli.tuning.watch import Watch

_LEAST_SAVING = 2.5
"""A step on the surrogate must be this many times cheaper than an estimate."""
_LEAST_TIME = 6.0
"""A chain with a shorter autocorrelation time has too little to gain."""
_OWN_TIME = 3.0
"""About the autocorrelation time that is left however long the trajectories are, since some ends are rejected."""
_MOST_STEPS = 200
"""Of one trajectory. Its numbers are drawn for a thousand iterations at once."""
_TRIAL_DRAWS = 400
"""Enough to tell trajectories that are accepted from those that are not."""


def may_gain(known: Knowledge) -> bool:
    model, surrogate = known.model, known.model.surrogate()
    if surrogate is None or (known.time or math.inf) < _LEAST_TIME:
        return False
    return _LEAST_SAVING * step_work(surrogate) < model.work(model.layout(Request(model.preferences.least_samples)))


def trajectory_length(known: Knowledge, estimate_work: float) -> int:
    """The k that minimises (k steps' work + an estimate's) (steps' time / k + `_OWN_TIME`)."""
    surrogate = known.model.surrogate()
    assert surrogate is not None
    best = math.sqrt((known.time or _LEAST_TIME) * estimate_work / (_OWN_TIME * step_work(surrogate)))
    return min(max(round(best), 2), _MOST_STEPS)


def learn_on_surrogate(uncentred: Model, known: Knowledge, seed: int, watch: Watch) -> Knowledge | None:
    """With a proposal of trajectories, unless those do worse than plain steps would."""
    surrogate = known.model.surrogate()
    assert surrogate is not None
    cheap = _Surrogate(known.model, surrogate)
    learnt = replace(known, model=cheap, ladders=replace(known.ladders, model=cheap, wary=False), time=None)
    learnt = learn_by_chain(cheap, learnt, seed, watch)
    assert learnt.time is not None
    ladders = replace(known.ladders, positions=learnt.ladders.positions)
    known = replace(learnt, model=known.model, fitted_at=known.fitted_at, ladders=ladders)
    plain_work = PilotChain(known, seed, watch).sampler.work
    known = replace(known, surrogate_steps=trajectory_length(known, plain_work))
    chain = PilotChain(known, seed, watch)
    stage = chain.run(known, _TRIAL_DRAWS, "surrogate")
    if stage.lesson.time * (chain.sampler.work + known.moves.work) > learnt.time * plain_work:
        return None
    known = with_noise(known, uncentred, stage.lesson, generator_for(seed, "surrogate"))
    return replace(known, jump_acceptance=stage.jump_acceptance, time=stage.time)


class _Surrogate(Model):
    """The approximation as a model of its own, with no noise."""

    description = "The surrogate of a model"
    preferences = Preferences(samples=1)

    def __init__(self, model: Model, surrogate: Approximation) -> None:
        self.space, self._surrogate = model.space, surrogate

    def layout(self, request: Request) -> Layout:
        return Layout.even(1, 1)

    def estimator(self, layout: Layout) -> Estimator:
        assert self._surrogate.log_likelihood is not None
        return _Noiseless(layout, self._surrogate.log_likelihood)

    def work(self, layout: Layout) -> float:
        return step_work(self._surrogate)


class _Noiseless(Estimator):
    def __init__(self, layout: Layout, log_likelihood: LogLikelihood) -> None:
        super().__init__(layout)
        self._log_likelihood = log_likelihood

    def __call__(self, theta: Floats, u: Floats) -> float:
        value = self._log_likelihood(theta)
        return value if value < math.inf else -math.inf
