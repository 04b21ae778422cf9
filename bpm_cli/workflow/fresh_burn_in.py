"""Joining a chain to an estimator that has changed since it stopped.

The stored u means nothing to the new estimator. A fresh u is a draw from its prior and not from the chain's target,
under which a large estimate is likelier, so the chain must burn in again. That runs as a chain of its own from the
stored theta, and only its last state is kept: the run's count of iterations and its draws stay as they were.
"""

from dataclasses import replace

from bpm_cli.execution.checkpoint import Checkpoint
from bpm_cli.execution.runner import Key, Runner
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.samplers.adaptation import Walk
from bpm_cli.samplers.chain import Chain
from bpm_cli.samplers.state import Schedule
from bpm_cli.spec.experiment import Mcmc
from bpm_cli.workflow.length import choose_burn_in

_NUDGE = 1e-3
"""Of the posterior's spread: the chain starts where it stopped, or beside it if the estimate is zero there."""


def burn_in_again(runner: Runner, stale: list[Key], burn_in: int) -> None:
    length = max(burn_in, choose_burn_in(Mcmc(), [runner.plans[index] for index, _ in stale]))
    schedule = Schedule(length, length, latents=False)
    stopped = {key: state for key in stale if (state := runner.checkpoints[key].state)}
    latest = max(state.iteration for state in stopped.values())
    seed = int(generator_for(runner.seed, "fresh burn-in", latest).integers(2**62))
    apart = {key: Checkpoint(*key) for key in stale}
    for (index, chain), state in stopped.items():
        plan = runner.plans[index]
        there = replace(plan.proposal, centre=state.position, factor=_NUDGE * plan.proposal.factor)
        start = Chain(plan.sampler, there, schedule, seed, (plan.name, chain))
        apart[index, chain].add(replace(start.state, walk=Walk.start(plan.proposal.factor)), start.take_draws(), length)
    replace(runner, seed=seed, checkpoints=apart, folder=None).run_to(schedule)
    for key, state in stopped.items():
        settled, checkpoint = apart[key].state, runner.checkpoints[key]
        assert settled is not None
        counts = {name: getattr(state, name) for name in ("iteration", "accepted", "samples", "cpu_seconds")}
        checkpoint.add(replace(settled, **counts), apart[key].draws(), checkpoint.goal)
