"""Every choice that is made before the chains start, and its file.

Tuning is recorded and not repeated, because a later release, or another processor, might choose differently.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.execution.archive import pack, unpacked
from bpm_cli.execution.stored_plans import plan_values
from bpm_cli.models.base import Request
from bpm_cli.models.capabilities import Audited
from bpm_cli.samplers.proposals import PriorJumps, Proposal
from bpm_cli.samplers.sampler import Sampler
from bpm_cli.spec.experiment import Experiment
from bpm_cli.spec.priors import parse_prior
from bpm_cli.tuning.plan import Plan
from bpm_cli.workflow.culprit_prior import blaming_prior
from bpm_cli.workflow.length import choose_burn_in
from bpm_cli.workflow.origin import Origin
from bpm_cli.workflow.prepare import Prepared
from bpm_cli.workflow.reporter import Reporter
from bpm_cli.workflow.tuners import Tuners

SETUP_FILE = "checkpoints/setup.npz"
_FREE_TO_CHANGE: Any = {
    "name": True,
    "baseline": True,
    "data": {"path"},  # Files may move; their checksums say whether they changed.
    "model": {"file"},
    "mcmc": {"iterations", "burn_in", "target_ess", "max_iterations", "restarts"},
}


@dataclass(frozen=True)
class Setup:
    config: dict[str, Any]
    """What may not change, as it was first asked for."""
    stated: list[str]
    plans: list[Plan]
    fitted_at: list[Floats]
    """For each plan, the theta at which its model is centred."""
    proposal_name: str
    burn_in: int
    notes: list[str]
    """What has befallen the run, which each writing of its results repeats."""
    restarts: list[dict[str, int]]
    """The `iterations` and `burn_in` of each earlier set of chains that was given up."""


def fixed_part(experiment: Experiment) -> dict[str, Any]:
    return experiment.model_dump(mode="json", exclude_none=True, exclude=_FREE_TO_CHANGE)


def tuned_setup(prepared: Prepared, reporter: Reporter) -> Setup:
    if prepared.experiment.prior_only:
        return _prior_setup(prepared)
    experiment, tuners = prepared.experiment, Tuners(prepared, reporter)
    if isinstance(prepared.model, Audited):
        prepared.model.audit(experiment.seed, thorough=False)
    reporter.stage("Finding the mode and tuning")
    with blaming_prior(prepared.model):
        plans = [tuners.plan(method) for method in experiment.methods]
    fitted_at = [tuners.of(method).fitted_at for method in experiment.methods]
    burn_in = choose_burn_in(experiment.mcmc, plans)
    return Setup(fixed_part(experiment), prepared.stated, plans, fitted_at, tuners.proposal_name, burn_in, [], [])


def _prior_setup(prepared: Prepared) -> Setup:
    """Every proposal is a draw from the prior, so nothing is tuned."""
    experiment = prepared.experiment
    (method,) = experiment.methods
    model = prepared.model_of(method)
    space, start = model.space, model.space.start()
    proposal = Proposal(space.unconstrain(start), np.eye(len(space)), jumps=PriorJumps(space), walk_share=0.0)
    plans = [Plan(method, Sampler(model, model.layout(Request(1))), proposal, None, 0.0)]
    burn_in = choose_burn_in(experiment.mcmc, plans)
    return Setup(fixed_part(experiment), prepared.stated, plans, [start], "auto", burn_in, [], [])


def setup_bytes(setup: Setup, prepared: Prepared) -> bytes:
    plans = [plan_values(plan) for plan in setup.plans]
    return pack(vars(setup) | {"plans": plans, "checksums": prepared.checksums, "began_in": prepared.origin.format})


@contextmanager
def stored_setup(folder: Path) -> Iterator[dict[str, Any]]:
    """The file's values, as the current format has them."""
    with unpacked(folder / SETUP_FILE, "Restore it, or leave out --resume to start again.") as stored:
        if stored["format_version"] == 1:
            fitted_at = [stored["theta_of_mode"]] * len(stored["plans"])
            stored |= {"fitted_at": fitted_at, "began_in": 1, "stated": [], "notes": []}
        # Before format 3 the search could end in a false mode. Resuming checks that once, and writes the file anew.
        yield {"restarts": []} | stored | {"searched_locally": stored["format_version"] < 3}


def origin_of(folder: Path) -> Origin | None:
    if not (folder / SETUP_FILE).is_file():
        return None
    with stored_setup(folder) as stored:
        priors = {name: parse_prior(text) for name, text in stored["config"]["priors"].items()}
        return Origin(stored["began_in"], stored["config"]["model"], priors, stored["stated"], _recorded_notes(folder))


def _recorded_notes(folder: Path) -> tuple[str, ...] | None:
    try:
        return tuple(map(str, json.loads((folder / "run.json").read_text("utf-8"))["notes"]))
    except (OSError, ValueError, KeyError, TypeError):  # The run has not finished, or resuming is to mend the file.
        return None
