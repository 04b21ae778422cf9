"""Saying what an experiment would run, without sampling."""

from collections.abc import Mapping
from typing import Any

from bpm_cli.errors import FailedCheck, RunError
from bpm_cli.models.capabilities import Audited
from bpm_cli.tuning.modes import find_modes
from bpm_cli.tuning.watch import Watch
from bpm_cli.workflow.prepare import Config, Data, Prepared, prepare


def check_config(config: Config, data: Data, overrides: Mapping[str, Any] | None) -> list[str]:
    try:
        return _describe(prepare(config, data, overrides))
    except RunError as error:
        raise FailedCheck(str(error)) from error.__cause__


def _describe(prepared: Prepared) -> list[str]:
    experiment, model, mcmc = prepared.experiment, prepared.model, prepared.experiment.mcmc
    passed = model.audit(experiment.seed, thorough=True) if isinstance(model, Audited) else []
    if model.checked_at_mode:
        mode = find_modes(model, model.guide(), experiment.seed, Watch())[0]
        model.centred_at(model.space.constrain(mode.position)[0])
        passed.append(model.checked_at_mode)
    lines = [f"{model.description}.", *prepared.notes, "Priors:"]
    lines += [f"  {name} ~ {prior}" for name, prior in model.reported_space.priors.items()]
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
