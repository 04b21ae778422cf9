"""What a run records before its chains start, so that `--resume` continues the same experiment.

Tuning is recorded and not repeated, because a later release, or another processor, might choose differently.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.execution.archive import pack, unpacked
from bpm_cli.execution.checkpoint import Checkpoint
from bpm_cli.execution.runner import Key
from bpm_cli.execution.stored_plans import plan_from, plan_values
from bpm_cli.models.registry import model_spec
from bpm_cli.spec.experiment import Experiment
from bpm_cli.spec.validation import validate
from bpm_cli.tuning.plan import Plan
from bpm_cli.workflow.prepare import Prepared

SETUP_FILE = "checkpoints/setup.npz"
_FREE_TO_CHANGE = {
    "name": True,
    "baseline": True,
    "data": {"path"},  # Files may move; their checksums say whether they changed.
    "model": {"file"},
    "mcmc": {"iterations", "burn_in", "target_ess", "max_iterations"},
}
_REMEDY = "Restore it, or leave out --resume to start again."


@dataclass(frozen=True)
class Setup:
    """Every choice that is made before the chains start."""

    fitted_at: Floats
    proposal_name: str
    plans: list[Plan]
    burn_in: int


def setup_bytes(setup: Setup, prepared: Prepared) -> bytes:
    return pack(
        {
            "config": _fixed_part(prepared.experiment),
            "checksums": prepared.checksums,
            "theta_of_mode": setup.fitted_at,
            "proposal_name": setup.proposal_name,
            "plans": [plan_values(plan) for plan in setup.plans],
            "burn_in": setup.burn_in,
        }
    )


def restore(folder: Path, prepared: Prepared, checkpoints: Mapping[Key, Checkpoint]) -> Setup | None:
    """Load the folder's run, if it has one. Refuses a run of anything else."""
    if not (folder / SETUP_FILE).exists():
        return None
    with unpacked(folder / SETUP_FILE, _REMEDY) as stored:
        changes, theta = _changes(stored, prepared, str(folder / SETUP_FILE)), stored["theta_of_mode"]
    if changes:
        listed = "; ".join(changes[:10]) + ("; and more" if len(changes) > 10 else "")
        raise InputError(f"Cannot resume {folder}: {listed}. Undo that, or leave out --resume.")
    for checkpoint in checkpoints.values():
        checkpoint.load(folder)
    model = prepared.model.centred_at(theta)
    plans = [plan_from(values, model) for values in stored["plans"]]
    for (index, chain), checkpoint in checkpoints.items():
        if mismatch := _mismatch(plans[index], checkpoint):
            raise InputError(
                f"Cannot resume {folder}: for {plans[index].name}, chain {chain + 1}, {mismatch}. "
                "The model's code or something that it reads has changed. Undo that, or leave out --resume."
            )
    return Setup(theta, stored["proposal_name"], plans, stored["burn_in"])


def _mismatch(plan: Plan, checkpoint: Checkpoint) -> str | None:
    """How the estimator fails to reproduce the chain's estimate, beyond another processor's rounding."""
    if (state := checkpoint.state) is None:
        return None
    if state.u.shape != (shape := plan.sampler.source.layout.shape):  # Kernels do not check their indices.
        return f"u has the shape {state.u.shape} and not {shape}"
    try:
        estimate = plan.sampler.estimator()(plan.sampler.model.space.constrain(state.position)[0], state.u)
    except Exception as error:
        return f"the estimator now fails where the chain stopped ({error})"
    if math.isclose(estimate, state.log_estimate, rel_tol=1e-10, abs_tol=1e-6):
        return None
    return f"the log estimate where the chain stopped was {state.log_estimate!r} and is now {estimate!r}"


def _fixed_part(experiment: Experiment) -> dict[str, Any]:
    free: Any = _FREE_TO_CHANGE
    config = experiment.model_dump(mode="json", exclude_none=True, exclude=free)
    return config


def _flatten(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict) or (isinstance(value, list) and value and isinstance(value[0], dict)):
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _flatten(item, f"{key}.{name}" if key else str(name))
    else:
        yield key, value


def _settings(config: dict[str, Any], source: str) -> dict[str, Any]:
    """A stored config as this release reads it, with the defaults of any keys that have been added since."""
    unlimited = {**config["mcmc"], "iterations": 2 * config["mcmc"]["thin"]}
    experiment = validate(Experiment, {**config, "mcmc": unlimited}, source)
    model = model_spec(experiment.model, source).model_dump(mode="json", exclude_none=True)
    return dict(_flatten(_fixed_part(experiment.model_copy(update={"model": model}))))


def _changes(stored: dict[str, Any], prepared: Prepared, source: str) -> list[str]:
    config, now = stored["config"], dict(_flatten(_fixed_part(prepared.experiment)))
    then = _settings(config, source)
    # The folder's config.yaml has what tuning chose in place of `auto`, and is the same experiment.
    methods = [plan["method"] for plan in stored["plans"]]
    chosen = then | dict(_flatten({"methods": methods, "mcmc": {"proposal": stored["proposal_name"]}}))
    changes = [
        f"{key} was {then.get(key, 'not set')!s:.80} and is now {now.get(key, 'not set')!s:.80}"
        for key in then | now
        if now.get(key) not in (then.get(key), chosen.get(key))
        and (key in then or not key.startswith("data.simulate."))
    ]
    if (burn_in := prepared.experiment.mcmc.burn_in) not in (None, stored["burn_in"]):
        changes.append(f"mcmc.burn_in was {stored['burn_in']} and is now {burn_in}")
    return changes + [
        "the data changed" if key == "data" else f"the contents of {key} changed"
        for key in stored["checksums"] | prepared.checksums
        if stored["checksums"].get(key) != prepared.checksums.get(key)
    ]
