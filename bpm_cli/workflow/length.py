"""How long chains run: as the config says, or until they have converged."""

import math
from collections.abc import Collection

from bpm_cli.errors import InputError
from bpm_cli.execution.checkpoint import Checkpoint
from bpm_cli.results.assessment import Assessment
from bpm_cli.results.performance import R_HAT_LIMIT
from bpm_cli.samplers.state import Schedule
from bpm_cli.spec.experiment import Mcmc
from bpm_cli.tuning.plan import Plan

_MOST_DEFAULT_BURN_IN = 10_000
_FIRST_DRAWS = 1000


def choose_burn_in(mcmc: Mcmc, plans: list[Plan]) -> int:
    if mcmc.burn_in is not None:
        return mcmc.burn_in
    burn_in = min((mcmc.iterations or mcmc.max_iterations) // 5, _MOST_DEFAULT_BURN_IN)
    return burn_in if mcmc.iterations else min(burn_in, max(map(_settling_time, plans)))


def first_schedule(mcmc: Mcmc, burn_in: int, checkpoints: Collection[Checkpoint]) -> Schedule:
    """A run that lengthens itself goes on to the length that it had last decided on, as if never stopped."""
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
    goal = max(burn_in + _FIRST_DRAWS * mcmc.thin, *(checkpoint.goal for checkpoint in checkpoints))
    return Schedule(mcmc.iterations or min(goal, most), burn_in, mcmc.thin)


def _settling_time(plan: Plan) -> int:
    """Long enough to adapt a random walk, and to renew every block many times."""
    renewal = plan.sampler.block_count / (1 - plan.sampler.correlation)
    return 100 * math.ceil(max(300 + 2000 * plan.proposal.walk_share, 20 * renewal) / 100)


def reached(mcmc: Mcmc, assessment: Assessment) -> bool:
    return assessment.least_ess > mcmc.target_ess and assessment.worst_r_hat < R_HAT_LIMIT


def next_schedule(mcmc: Mcmc, schedule: Schedule, assessments: list[Assessment]) -> Schedule | None:
    """A longer schedule if the config asks for convergence and it has not come, else None."""
    short = [assessment for assessment in assessments if not reached(mcmc, assessment)]
    if mcmc.iterations is not None or not short or schedule.iterations >= mcmc.max_iterations:
        return None
    shortfall = mcmc.target_ess / max(min(assessment.least_ess for assessment in short), 1)
    draws = (schedule.iterations - schedule.burn_in) * min(max(1.25 * shortfall, 1.5), 4)
    iterations = min(schedule.burn_in + 500 * math.ceil(draws / 500), mcmc.max_iterations)
    return Schedule(iterations, schedule.burn_in, schedule.thin)
