"""Taking up a stored run: refusing any other experiment, and finding the chains whose estimator has changed."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from bpm_cli.errors import InputError
from bpm_cli.execution.checkpoint import Checkpoint
from bpm_cli.execution.runner import Key
from bpm_cli.execution.stored_plans import plan_from
from bpm_cli.models.base import Model, Request
from bpm_cli.models.capabilities import Audited
from bpm_cli.models.registry import model_spec
from bpm_cli.randomness.layout import Layout
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.samplers.proposals import Proposal
from bpm_cli.spec.experiment import Experiment
from bpm_cli.spec.validation import validate
from bpm_cli.tuning.modes import find_modes, real_height
from bpm_cli.tuning.plan import Plan
from bpm_cli.tuning.watch import Watch
from bpm_cli.workflow.prepare import Prepared
from bpm_cli.workflow.reporter import Reporter
from bpm_cli.workflow.setup import SETUP_FILE, Setup, fixed_part, stored_setup, tuned_setup

_MOST_SDS_MOVED = 5.0
"""Two searches for one posterior's centre agree within a standard deviation or two, even on a noisy estimate."""
_FAR_HIGHER = 15.0
"""In log density, beyond the estimates' noise. A mode that is lower than another by this has no mass to speak of."""
_START_AGAIN = "Leave out --resume to start again; the earlier results are kept."


def restore(
    folder: Path, prepared: Prepared, checkpoints: Mapping[Key, Checkpoint], reporter: Reporter
) -> tuple[Setup, list[Key]] | None:
    """Load the folder's run, if it has one, and name the chains whose u belongs to an earlier estimator."""
    if not (folder / SETUP_FILE).exists():
        return None
    with stored_setup(folder) as stored:
        changes = _changes(stored, prepared, str(folder / SETUP_FILE))
    if changes:
        listed = "; ".join(changes[:10]) + ("; and more" if len(changes) > 10 else "")
        raise InputError(f"Cannot resume {folder}: {listed}. Undo that, or leave out --resume.")
    for checkpoint in checkpoints.values():
        checkpoint.load(folder)
    models = [prepared.model_of(method) for method in prepared.experiment.methods]
    if any(len(theta) != len(model.space) for theta, model in zip(stored["fitted_at"], models, strict=True)):
        raise InputError(f"Cannot resume {folder}: its chains now move other parameters. {_START_AGAIN}")
    setup = _rebuilt(stored, prepared)
    mismatches = _mismatches(setup.plans, checkpoints)
    # Under one release only a user's own code can have changed, and with it perhaps the posterior.
    unexplained = [key for key in mismatches if checkpoints[key].is_of_this_release]
    if unexplained and isinstance(prepared.model, Audited):
        index, chain = unexplained[0]
        mismatch = mismatches[index, chain]
        raise InputError(
            f"Cannot resume {folder}: for {setup.plans[index].name}, chain {chain + 1}, {mismatch}. "
            "The model's code or something that it reads has changed. Undo that, or leave out --resume."
        )
    if mismatches:
        setup = _tuned_again(setup, {index for index, _ in mismatches}, prepared, reporter, folder)
        mismatches = _mismatches(setup.plans, checkpoints)
    elif stored["searched_locally"] and (higher := _missed_mode(models[0], setup.plans[0], prepared, reporter)):
        raise InputError(
            f"Cannot resume {folder}: its chains are in a false mode, and the posterior is far higher near {higher}. "
            f"Do not use its draws. {_START_AGAIN}"
        )
    if any(not _same_columns(setup.plans[index], each) for (index, _), each in checkpoints.items()):
        raise InputError(f"Cannot resume {folder}: its model now records other values. Leave out --resume.")
    return setup, [key for key in mismatches if checkpoints[key].state]


def _rebuilt(stored: dict[str, Any], prepared: Prepared) -> Setup:
    plans, centred = [], {}
    for method, values, theta in zip(prepared.experiment.methods, stored["plans"], stored["fitted_at"], strict=True):
        model = prepared.model_of(method)
        if (key := (id(model), theta.tobytes())) not in centred:
            centred[key] = model.centred_at(theta, values.get("outlying", ()))
        plans.append(plan_from(values, centred[key]))
    config = stored["config"] | {"model": fixed_part(prepared.experiment)["model"]}
    return replace(Setup(**{field.name: stored[field.name] for field in fields(Setup)}), plans=plans, config=config)


def _tuned_again(setup: Setup, changed: set[int], prepared: Prepared, reporter: Reporter, folder: Path) -> Setup:
    """New plans for the methods whose estimator has changed, since N and G were chosen for the old one's noise."""
    plans, fitted_at, anew = list(setup.plans), list(setup.fitted_at), tuned_setup(prepared, reporter)
    for index in changed:
        if _sds_between(plans[index].proposal, anew.plans[index].proposal) > _MOST_SDS_MOVED:
            raise InputError(
                f"Cannot resume {folder}: this release finds the posterior far from where the run did, so their "
                f"draws cannot be joined. {_START_AGAIN}"
            )
        method = anew.plans[index].method
        if method.proposal is None and anew.proposal_name != setup.proposal_name:
            method = method.model_copy(update={"proposal": anew.proposal_name})
        plans[index], fitted_at[index] = replace(anew.plans[index], method=method), anew.fitted_at[index]
    note = (
        f"The estimator of {', '.join(plans[index].name for index in sorted(changed))} has changed since this run "
        "began. Its earlier draws are kept whole. It was tuned again, and each chain went on from where it had "
        "stopped after a fresh burn-in, so running config.yaml anew gives other draws of the same posterior."
    )
    return replace(setup, plans=plans, fitted_at=fitted_at, notes=list(dict.fromkeys([*setup.notes, note])))


def _missed_mode(model: Model, plan: Plan, prepared: Prepared, reporter: Reporter) -> str | None:
    """Where the search finds a mode that outweighs the one in which an earlier release's search left the chains."""
    guide, seed = model.guide(), prepared.experiment.seed
    if guide.unimodal or guide.covariance is not None:  # The data themselves showed that release where to look.
        return None
    mode = find_modes(model, guide, seed, Watch(reporter.note))[0]
    if _sds_between(plan.proposal, Proposal(mode.position, mode.factor)) <= _MOST_SDS_MOVED:
        return None
    generator = generator_for(seed, "missed mode")
    with np.errstate(all="ignore"):
        found, _ = real_height(model.stand_in(), mode.position, generator)
        stored, noise = real_height(model.stand_in(), plan.proposal.centre, generator)
    if not found > stored + _FAR_HIGHER + 3 * noise:
        return None
    theta = model.space.constrain(mode.position)[0]
    return ", ".join(f"{name} = {value:.3g}" for name, value in zip(model.space.names, theta, strict=True))


def _sds_between(first: Proposal, second: Proposal) -> float:
    spread = np.maximum(np.linalg.norm(first.factor, axis=1), np.linalg.norm(second.factor, axis=1))
    return float(np.max(np.abs(first.centre - second.centre) / spread))


def _same_columns(plan: Plan, checkpoint: Checkpoint) -> bool:
    model, state = plan.sampler.model, checkpoint.state
    if state is None:
        return True
    statistics = model.integrated_size + len(plan.sampler.estimator().statistic_names)
    latents = 1 + len(model.space) + model.integrated_size + model.latent_size
    return (len(state.statistics), checkpoint.draws().latents.shape[1]) == (statistics, latents)


def _mismatches(plans: list[Plan], checkpoints: Mapping[Key, Checkpoint]) -> dict[Key, str]:
    return {key: found for key, each in checkpoints.items() if (found := _mismatch(plans[key[0]], each))}


def _mismatch(plan: Plan, checkpoint: Checkpoint) -> str | None:
    """How the estimator fails to reproduce the chain's estimate, beyond another processor's rounding."""
    sampler, state = plan.sampler, checkpoint.state
    try:
        # Kernels do not check their indices, so the shapes come first.
        requests = (
            Request(round(sampler.layout.samples), blocks, plan.method.correlated)
            for blocks in (sampler.block_count, None)
        )
        if not any(_fits(sampler.layout, sampler.model.layout(each), sampler.model.ragged) for each in requests):
            return "the random numbers are now laid out in another way"
        if state is None:
            return None
        if state.u.shape != (shape := sampler.source.layout.shape):
            return f"u has the shape {state.u.shape} and not {shape}"
        estimate = sampler.estimator()(sampler.model.space.constrain(state.position)[0], state.u)
    except Exception as error:
        return f"the estimator now fails where the chain stopped ({error})"
    if math.isclose(estimate, state.log_estimate, rel_tol=1e-10, abs_tol=1e-6):
        return None
    return f"the log estimate where the chain stopped was {state.log_estimate!r} and is now {estimate!r}"


def _fits(stored: Layout, now: Layout, ragged: bool) -> bool:
    """A ragged estimator takes any counts."""
    names = ("unit_count", "width", "uniform", "renewed", "averaging")
    same_form = all(getattr(stored, name) == getattr(now, name) for name in names)
    return same_form and (ragged or np.array_equal(stored.counts, now.counts))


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
    return dict(_flatten(fixed_part(experiment.model_copy(update={"model": model}))))


def _changes(stored: dict[str, Any], prepared: Prepared, source: str) -> list[str]:
    config, now = stored["config"], dict(_flatten(fixed_part(prepared.experiment)))
    then = _settings(config, source)
    # The folder's config.yaml has what tuning chose in place of `auto`, and is the same experiment.
    methods = [plan["method"] for plan in stored["plans"]]
    chosen = then | dict(_flatten({"methods": methods, "mcmc": {"proposal": stored["proposal_name"]}}))
    # What the data chose under the run's own conventions is no change, though its release did not record it.
    chosen |= {key: now[key] for key in now.keys() - {*then, *prepared.stated} if key.startswith("model.")}
    changes = [
        f"{key} was {then.get(key, 'not set')!s:.80} and is now {now.get(key, 'not set')!s:.80}"
        for key in then | now
        if now.get(key) not in (then.get(key), chosen.get(key))
        and (key in then or not key.startswith("data.simulate."))
    ]
    if (burn_in := prepared.experiment.mcmc.burn_in) not in (None, stored["burn_in"]):
        changes.append(f"mcmc.burn_in was {stored['burn_in']} and is now {burn_in}")
    if not changes and list(config["priors"]) != list(prepared.experiment.priors):
        changes.append("the order of the parameters changed")
    if stored["began_in"] != prepared.origin.format:
        changes.append("it was begun by an earlier release")
    return changes + [
        "the data changed" if key == "data" else f"the contents of {key} changed"
        for key in stored["checksums"] | prepared.checksums
        if stored["checksums"].get(key) != prepared.checksums.get(key)
    ]
