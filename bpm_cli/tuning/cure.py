"""Tuning again from a run that has gone wrong. Its chains have seen what no pilot met, such as a tail that sticks."""

from dataclasses import dataclass, replace

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.models.base import Model
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.samplers.mixture import Mixture, blend
from bpm_cli.search.centre import Centre
from bpm_cli.tuning.knowledge import DOUBTED_JUMPS, Knowledge, Lesson, with_noise, with_shape
from bpm_cli.tuning.ladder import Ladders
from bpm_cli.tuning.pilot_chain import PilotChain
from bpm_cli.tuning.plan import Plan
from bpm_cli.tuning.transport_fit import normal_transport
from bpm_cli.tuning.watch import Watch

_TRIAL_DRAWS = 400
"""Of the chain that adapts the new proposal's steps, and measures how well its jumps do."""
_SURVEY_SHARE = 0.5
"""Beside the chains' draws, those of an importance sample that found a missed tail count for this much."""


@dataclass(frozen=True, eq=False)
class Failure:
    plan: Plan
    fitted_at: Floats
    """The theta at which the plan's model is centred."""
    lesson: Lesson
    missed: Floats | None
    """Positions resampled from an importance sample, if that found mass which the chains have missed."""


def cured(uncentred: Model, failure: Failure, seed: int, watch: Watch) -> Knowledge:
    """With proposals that cover what the chains found, and an estimator that is quiet enough where they stuck."""
    lesson, known = failure.lesson, _known_to(failure, seed, watch)
    generator, draws = generator_for(seed, "cure"), lesson.evened_draws
    if failure.missed is not None:
        picks = generator.integers(len(failure.missed), size=int(_SURVEY_SHARE * len(draws)))
        draws = np.vstack([draws, failure.missed[picks]])
    if failure.plan.proposal.transport:  # Short chains must not make the map forget what a long pilot taught it.
        draws = np.vstack([known.transport.typical(generator, len(draws)), draws])
    learnt = with_shape(known, draws, 2 * lesson.worth, known.centres)
    # The earlier mixture may have components for tails that these chains never reached.
    learnt = replace(learnt, mixture=blend([known.mixture, learnt.mixture], [0.5, 0.5]))
    learnt = with_noise(learnt, uncentred, lesson, generator)
    # If noise is not to blame, the posterior is harder than the pilot knew.
    was_noisy = learnt.ladders.least_samples > known.ladders.least_samples
    time = (failure.plan.time or 1.0) if was_noisy else lesson.time / 2
    learnt = replace(learnt, time=time, surrogate_steps=failure.plan.proposal.surrogate_steps)
    stage = PilotChain(learnt, seed, watch).run(learnt, _TRIAL_DRAWS, "cure")
    return replace(learnt, jump_acceptance=min(stage.jump_acceptance, DOUBTED_JUMPS), step_scale=stage.step_scale)


def _known_to(failure: Failure, seed: int, watch: Watch) -> Knowledge:
    """What the failed run was tuned on, as far as its plan tells."""
    plan, proposal = failure.plan, failure.plan.proposal
    model, centres, shares = plan.sampler.model, [Centre(proposal.centre, proposal.factor)], np.ones(1)
    if plan.modes:
        centres, shares = list(map(Centre, plan.modes.means, plan.modes.factors)), plan.modes.shares
    assert isinstance(proposal.jumps, Mixture)
    transport = proposal.transport or normal_transport(model.space, centres[0])
    ladders = Ladders(model, failure.lesson.draws[:1], seed, watch, True, round(plan.sampler.layout.samples))
    fitted_at = model.space.unconstrain(failure.fitted_at)
    known = Knowledge(model, fitted_at, centres, shares, proposal.jumps, DOUBTED_JUMPS, transport, ladders)
    return replace(known, outlying=plan.outlying)
