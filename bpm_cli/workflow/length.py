"""How long chains run: as the config says, or until they have converged."""

import math

from bpm_cli.results.assessment import Assessment
from bpm_cli.results.performance import R_HAT_LIMIT
from bpm_cli.samplers.state import Schedule
from bpm_cli.spec.experiment import Mcmc
from bpm_cli.tuning.plan import Plan

_MOST_DEFAULT_BURN_IN = 10_000
_FIRST_DRAWS = 1000


def first_schedule(mcmc: Mcmc, plans: list[Plan], burn_in: int | None) -> Schedule:
    most = mcmc.iterations or mcmc.max_iterations
    if burn_in is None:
        burn_in = min(most // 5, _MOST_DEFAULT_BURN_IN)
        if mcmc.iterations is None:
            burn_in = min(burn_in, max(map(_settling_time, plans)))
    return Schedule(mcmc.iterations or min(burn_in + _FIRST_DRAWS * mcmc.thin, most), burn_in, mcmc.thin)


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
