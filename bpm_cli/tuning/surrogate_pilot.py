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
_LARGE_SAVING = 15.0
"""With a surrogate so many times cheaper, a pilot chain on it gives more effective draws than weights would."""
_LEAST_TIME = 6.0
"""A chain with a shorter autocorrelation time has too little to gain."""
_OWN_TIME = 3.0
"""About the autocorrelation time that is left however long the trajectories are, since some ends are rejected."""
_FREE_SHARE = 0.25
"""Steps for this share of an estimate's work are always taken, since tails mix more slowly than a pilot shows."""
_MOST_STEPS = 200
"""Of one trajectory. Its numbers are drawn for a thousand iterations at once."""
_TRIAL_DRAWS = 400
"""Enough to tell trajectories that are accepted from those that are not."""
_DEAR_TRIAL_DRAWS = 80
"""The same where the surrogate is far cheaper. Trajectories then lose only if most are rejected, which so few show."""


def may_gain(known: Knowledge) -> bool:
    return (known.time or math.inf) >= _LEAST_TIME and _saving(known.model) > _LEAST_SAVING


def is_far_cheaper(model: Model) -> bool:
    """Whether a whole pilot on the surrogate costs less than importance samples of the real estimate would."""
    return _saving(model) > _LARGE_SAVING


def _saving(model: Model) -> float:
    """The work of the cheapest estimate, in steps on the surrogate."""
    surrogate = model.surrogate()
    if surrogate is None:
        return 0.0
    return model.work(model.layout(Request(model.preferences.least_samples))) / step_work(surrogate)


def trajectory_length(known: Knowledge, estimate_work: float) -> int:
    """The k that minimises (k steps' work + an estimate's) (steps' time / k + `_OWN_TIME`), or a nearly free one."""
    surrogate = known.model.surrogate()
    assert surrogate is not None
    time, saving = known.time or _LEAST_TIME, estimate_work / step_work(surrogate)
    best = max(math.sqrt(time * saving / _OWN_TIME), _FREE_SHARE * saving)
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
    is_dear = is_far_cheaper(known.model)
    stage = chain.run(known, _DEAR_TRIAL_DRAWS if is_dear else _TRIAL_DRAWS, "surrogate")
    # So short a chain tells the slowest parameter's time badly, but a typical one's well.
    time = _DEAR_TRIAL_DRAWS / stage.lesson.worth if is_dear else stage.lesson.time
    if time * (chain.sampler.work + known.moves.work) > learnt.time * plain_work:
        return None
    known = with_noise(known, uncentred, stage.lesson, generator_for(seed, "surrogate"))
    return replace(known, jump_acceptance=stage.jump_acceptance, time=max(time, _OWN_TIME) if is_dear else stage.time)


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
