"""How long chains run: as the config says, or until they have converged."""

import math
from collections.abc import Collection

from bpm_cli.errors import InputError
from bpm_cli.execution.checkpoint import Checkpoint
from bpm_cli.results.assessment import Assessment
from bpm_cli.samplers.state import Schedule
from bpm_cli.spec.experiment import Mcmc
from bpm_cli.tuning.plan import Plan

_MOST_DEFAULT_BURN_IN = 10_000
"""The paper's."""
_FIRST_DRAWS = 1000
"""Of each chain before convergence is first checked, where iterations are cheap."""
_JUMP_BURN_IN = 300
"""Iterations that are ample for an independence proposal to forget its start."""
_WALK_BURN_IN = 2000
"""Iterations that are ample to adapt a random walk."""
_FORGETTING = 10
"""Autocorrelation times that are ample for steps through a transport map to forget their start."""
_RENEWALS = 20
"""How often every block of u is renewed in a burn-in."""
_CHEAP_WORK = 4e4
"""Up to this, those cost no more than a check of convergence. Dearer iterations cut those lengths in proportion,
down to the least that will do, which follow."""
_LEAST_JUMP_BURN_IN = 50
_LEAST_WALK_BURN_IN = 600
_LEAST_RENEWALS = 8
_BEST_TIME = 1.5
"""About the least autocorrelation time that an independence proposal reaches."""
_DOUBTFUL_LENGTH = 8
"""Chains that may have missed something go on to this many times the target ESS, in case they come upon it."""


def choose_burn_in(mcmc: Mcmc, plans: list[Plan]) -> int:
    if mcmc.burn_in is not None:
        return mcmc.burn_in
    burn_in = min((mcmc.iterations or mcmc.max_iterations) // 5, _MOST_DEFAULT_BURN_IN)
    return burn_in if mcmc.iterations else min(burn_in, max(map(_settling_time, plans)))


def first_schedule(
    mcmc: Mcmc, plans: list[Plan], burn_in: int, checkpoints: Collection[Checkpoint], least_iterations: int = 0
) -> Schedule:
    """A run that lengthens itself goes on to the length that it had last decided on, as if never stopped.

    `least_iterations` are those that it must make after burn-in.
    """
    key, most = ("iterations", mcmc.iterations) if mcmc.iterations else ("max_iterations", mcmc.max_iterations)
    if most < (done := max(checkpoint.done for checkpoint in checkpoints)):
        raise InputError(
            f"Cannot resume: mcmc.{key} is {most:,}, but {done:,} iterations are already done. "
            "Raise it, or leave out --resume."
        )
    if most < burn_in + mcmc.thin:
        raise InputError(
            f"Cannot resume: mcmc.{key} is {most:,}, which keeps no draw after this run's burn-in of "
            f"{burn_in:,}. Raise it, or leave out --resume."
        )
    least = min(max(_BEST_TIME * mcmc.target_ess / mcmc.chains, 100), _FIRST_DRAWS)
    draws = 50 * math.ceil(max(_ample(plan, _FIRST_DRAWS, least) for plan in plans) / 50)
    goal = max(burn_in + max(draws * mcmc.thin, least_iterations), *(checkpoint.goal for checkpoint in checkpoints))
    return Schedule(mcmc.iterations or min(goal, most), burn_in, mcmc.thin)


def _ample(plan: Plan, cheap: float, least: float) -> float:
    return max(cheap * min(_CHEAP_WORK / plan.sampler.work, 1), least)


def _settling_time(plan: Plan) -> int:
    """Long enough to adapt a random walk, and to renew every block many times."""
    moves = _ample(plan, _JUMP_BURN_IN, _LEAST_JUMP_BURN_IN)
    if plan.proposal.transport:  # Its shape is fixed, and the pilot has adapted its steps.
        moves = max(2 * moves, min(_FORGETTING * (plan.time or 1.0), _WALK_BURN_IN))
    else:
        moves += _ample(plan, _WALK_BURN_IN, _LEAST_WALK_BURN_IN) * plan.proposal.walk_share
    return 50 * math.ceil(max(moves, _ample(plan, _RENEWALS, _LEAST_RENEWALS) * plan.sampler.renewal) / 50)


def next_schedule(mcmc: Mcmc, schedule: Schedule, assessments: list[Assessment]) -> Schedule | None:
    """A longer schedule if the config asks for convergence and it has not come, else None."""
    if mcmc.iterations is not None or schedule.iterations >= mcmc.max_iterations:
        return None
    growth = max(_growth(mcmc, assessment) for assessment in assessments)
    if growth == 1:
        return None
    draws = 100 * math.ceil(growth * (schedule.iterations - schedule.burn_in) / 100)
    return Schedule(min(schedule.burn_in + draws, mcmc.max_iterations), schedule.burn_in, schedule.thin)


def _growth(mcmc: Mcmc, assessment: Assessment) -> float:
    """Each check of convergence has a cost of its own, so the cheaper the iterations, the further it overshoots."""
    if assessment.reached_target:
        return 3 if assessment.doubt and assessment.least_ess < _DOUBTFUL_LENGTH * mcmc.target_ess else 1
    margin = 1 + _ample(assessment.sample.plan, 0.25, 0.1)
    return min(max(margin * mcmc.target_ess / max(assessment.least_ess, 1), margin**2), 4)
