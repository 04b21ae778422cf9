"""Saying what an experiment would run, without sampling.

A check tries the model at thetas that a run may never visit. So a failure there is no refusal by itself: the run's own
set-up is then made, and decides. The one exception is a user's estimator that is shown to be biased or impure, whose
run would finish with a wrong posterior.
"""

from collections.abc import Mapping
from typing import Any

from threadpoolctl import threadpool_limits

from bpm_cli.errors import BpmError, FailedCheck, RunError
from bpm_cli.models.capabilities import Audited
from bpm_cli.tuning.modes import find_modes
from bpm_cli.tuning.watch import Watch
from bpm_cli.workflow.culprit_prior import blaming_prior
from bpm_cli.workflow.prepare import Config, Data, Data2, Prepared, prepare
from bpm_cli.workflow.reporter import Reporter
from bpm_cli.workflow.setup import tuned_setup


def check_config(config: Config, data: Data, overrides: Mapping[str, Any] | None, data2: Data2 = None) -> list[str]:
    try:
        return _describe(prepare(config, data, overrides, data2=data2))
    except RunError as error:
        raise FailedCheck(str(error)) from error.__cause__


def _trials(prepared: Prepared) -> list[str]:
    model, seed, passed = prepared.model, prepared.experiment.seed, []
    if isinstance(model, Audited):
        try:
            passed += model.audit(seed, thorough=True)
        except RunError as failure:
            passed.append(_overruled(failure, prepared))
    if model.checked_at_mode:
        try:
            mode = find_modes(model, model.guide(), seed, Watch())[0]
            model.centred_at(model.space.constrain(mode.position)[0])
            passed.append(model.checked_at_mode)
        except BpmError as failure:
            passed.append(_overruled(failure, prepared))
    return passed


def _overruled(failure: BpmError, prepared: Prepared) -> str:
    """Raises the failure if a run's set-up fails too."""
    try:
        with threadpool_limits(1):
            tuned_setup(prepared, Reporter())
    except BpmError:
        with blaming_prior(prepared.model):
            raise failure from failure.__cause__
    return f"Caution: a run would start, but it would stop if a chain met this failure. {failure}"


def _describe(prepared: Prepared) -> list[str]:
    experiment, model, mcmc = prepared.experiment, prepared.model, prepared.experiment.mcmc
    lines = [f"{model.description}.", *prepared.notes, "Priors:"]
    lines += [f"  {name} ~ {prior}" for name, prior in model.reported_space.priors.items()]
    if experiment.prior_only:
        return [*lines, "The run draws from these priors alone."]
    passed = _trials(prepared)
    lines.append("Methods:")
    for method in experiment.methods:
        samples = f"one for each {model.unit}" if isinstance(method.N, list) else method.N
        parts = [method.sampler, f"numbers {method.numbers}", f"N {samples}"]
        parts += [f"G {method.G}"] if method.sampler == "bpm" else []
        parts += [f"correlation {method.correlation or 'auto'}"] if method.correlated else []
        parts += [f"{key} {value}" for key, value in method.model_keys.items()]
        parts += [f"proposal {method.proposal}"] if method.proposal else []
        lines.append(f"  {method.label}: {', '.join(parts)}")
    length = f"until ESS is over {mcmc.target_ess:,}, for at most {mcmc.max_iterations:,} iterations"
    if mcmc.iterations:
        length = f"for {mcmc.iterations:,} iterations"
    burn_in = "" if mcmc.burn_in is None else f", of which {mcmc.burn_in:,} are burn-in"
    lines.append(f"Each runs {mcmc.chains} chains {length}{burn_in}; proposal {mcmc.proposal}.")
    return lines + passed
