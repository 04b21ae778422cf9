"""A run that cures itself: when its chains stick or miss a tail, it tunes again from what they saw and starts afresh.

No draw from before a restart is kept, so the draws that are kept come from one fixed Markov chain. The new chains run
at least as long as the old ones did, so that they have as much chance to meet the same trouble. Each restart is
recorded in `mcmc.restarts`, from which a config repeats it.
"""

from dataclasses import replace

from bpm_cli.randomness.seeds import generator_for
from bpm_cli.results.assessment import Assessment
from bpm_cli.samplers.mixture import Mixture
from bpm_cli.samplers.state import Schedule
from bpm_cli.spec.experiment import Experiment
from bpm_cli.tuning.cure import Failure
from bpm_cli.tuning.knowledge import Lesson
from bpm_cli.tuning.tuner import Tuner
from bpm_cli.workflow.length import choose_burn_in
from bpm_cli.workflow.prepare import Prepared
from bpm_cli.workflow.reporter import Reporter
from bpm_cli.workflow.setup import Setup

_MOST_RESTARTS = 4
"""By then N may have risen 256-fold, and a warning serves the user better than a further try."""
_SLOWER = 4.0
"""Chains whose autocorrelation time is this many times the pilot's have met something that it did not."""
_LEAST_DRAWS = 3500
"""Of all chains. With fewer, a tail's ESS is too uncertain to give them up."""
_LEAST_EXPECTED = 400
"""The same, in the effective draws that the pilot led one to expect."""
_MOST_PROGRESS = 1 / 3
"""Of the target ESS. Chains that have more are nearer their end than new ones would be."""
_MISSED_DRAWS = 1000
"""Resampled from the importance sample that found a missed tail."""


def attempt_seed(experiment: Experiment, setup: Setup) -> int:
    """New chains must not reuse the random numbers that they were tuned on."""
    if not setup.restarts:
        return experiment.seed
    return int(generator_for(experiment.seed, "restart", len(setup.restarts)).integers(2**62))


def stated_attempt(experiment: Experiment, setup: Setup) -> Schedule | None:
    """The schedule of these chains, if the config says that they end in a restart."""
    for restart in (experiment.mcmc.restarts or [])[len(setup.restarts) :]:
        return Schedule(restart.iterations, restart.burn_in, experiment.mcmc.thin)
    return None


def needs_restart(experiment: Experiment, setup: Setup, assessments: list[Assessment]) -> bool:
    """Only a run that leaves everything to `bpm` restarts. One that compares methods must treat them alike."""
    mcmc, assessment = experiment.mcmc, assessments[0]
    plan = assessment.sample.plan
    is_automatic = len(assessments) == 1 and experiment.methods[0].N == "auto" and mcmc.iterations is None
    if not is_automatic or plan.time is None or not isinstance(plan.proposal.jumps, Mixture):
        return False
    if len(setup.restarts) >= _MOST_RESTARTS:
        return False
    if assessment.reached_target:
        return assessment.has_short_tail
    draws = len(assessment.sample.positions) * mcmc.thin
    is_slow = draws / max(assessment.least_ess, 1.0) > _SLOWER * plan.time
    is_telling = draws > max(_LEAST_DRAWS, _LEAST_EXPECTED * plan.time)
    return is_slow and is_telling and assessment.least_ess < _MOST_PROGRESS * mcmc.target_ess


def restarted(prepared: Prepared, setup: Setup, assessment: Assessment, reporter: Reporter) -> Setup:
    experiment, sample = prepared.experiment, assessment.sample
    method, size, schedule = experiment.methods[0], len(sample.model.space), sample.schedule
    reporter.stage("Tuning again, from where the chains were slow")
    lesson = Lesson(sample.plan.sampler, sample.kept[..., :size], sample.kept[..., size], has_failed=True)
    missed = None
    if assessment.reached_target and assessment.coverage.missed_tail and assessment.coverage.drawn:
        missed = assessment.coverage.drawn.resampled(_MISSED_DRAWS)
    restart = {"iterations": schedule.iterations, "burn_in": schedule.burn_in}
    setup = replace(setup, restarts=[*setup.restarts, restart])
    mcmc = experiment.mcmc.model_copy(update={"proposal": method.proposal or experiment.mcmc.proposal})
    failure = Failure(sample.plan, setup.fitted_at[0], lesson, missed)
    tuner = Tuner(prepared.model_of(method), mcmc, attempt_seed(experiment, setup), reporter.note, failure)
    plan = tuner.plan(method)
    spent = sample.plan.setup_seconds + sum(state.cpu_seconds for state in sample.states)
    plan = replace(plan, setup_seconds=plan.setup_seconds + spent)
    note = (
        f"The chains stuck or missed a tail, so after {schedule.iterations:,} iterations they were tuned again and "
        f"begun afresh, with N = {plan.sampler.layout.samples:,.0f} and G = {plan.sampler.block_count}."
    )
    return replace(
        setup,
        plans=[plan],
        fitted_at=[tuner.fitted_at],
        proposal_name=tuner.proposal_name,
        burn_in=choose_burn_in(experiment.mcmc, [plan]),
        notes=[*setup.notes, note],
    )
