"""The log likelihood of an experiment's model at stated parameters."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError, suggestion
from bpm_cli.models.base import Inputs, Model, ModelSpec
from bpm_cli.models.capabilities import Audited
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.results.likelihood import MeanEstimate, estimate_likelihood
from bpm_cli.spec.fields import to_number
from bpm_cli.spec.priors import Prior
from bpm_cli.workflow.post_fit import Answer
from bpm_cli.workflow.prepare import Config, Data, Data2, attachments_of, load_data, naming_config, read_config, spec_of


def parse_values(texts: list[str]) -> dict[str, str]:
    """From the texts of `--at`."""
    values: dict[str, str] = {}
    for text in texts:
        position = 0
        while text[position:].strip():
            name, value, position = _next_pair(text, position)
            if name in values:
                raise InputError(f"--at gives {name} twice.")
            values[name] = value
    return values


def _next_pair(text: str, start: int) -> tuple[str, str, int]:
    """A name, its value, and where the next begins. A name may have `=` and `,` in brackets: `bs(x, df=4)[1]`."""
    depth = 0
    for index in range(start, len(text)):
        depth += (text[index] in "([") - (text[index] in ")]")
        if text[index] == "=" and depth <= 0:
            value = text[index + 1 :].partition(",")[0]
            return text[start:index].strip(), value.strip(), index + len(value) + 2
    raise InputError(f"--at takes NAME=VALUE pairs, as in --at beta=0.5,rho=0.1, not '{text[start:]:.60}'.")


def log_likelihood(
    config: Config, data: Data, overrides: Mapping[str, Any] | None, at: Mapping[str, Any], data2: Data2 = None
) -> Answer:
    """By the estimator of the config's first method, and with its N and its numbers if it states them."""
    experiment, spec, source = read_config(config, data, overrides)
    method = experiment.methods[0]
    loaded = load_data(experiment, spec, source, data)
    inputs = Inputs(
        loaded.table,
        experiment.priors,
        experiment.seed,
        tunes_freely=False,
        is_simulated=loaded.is_simulated,
        attachments=attachments_of(experiment, source, data2),
    )
    with threadpool_limits(1):
        with naming_config(source, loaded.table):
            spec = spec_of(method, spec)
            model = spec.build(inputs)
        model, theta = _at_values(model, spec, inputs, _constants(model.reported_space, at))
        if isinstance(model, Audited):
            model.audit(experiment.seed, thorough=False)
        found = estimate_likelihood(model, theta, method, experiment.seed)
    notes = ["The data are simulated."] if loaded.is_simulated else []
    if loaded.table is not None:
        notes += loaded.table.notes
    if isinstance(model, Audited):
        notes.append("The value has just those constants that the model's own functions include.")
    row = {
        "log_likelihood": found.log_likelihood + model.omitted_constant(),
        "se": found.se,
        "variance": found.variance,
        "cpu_seconds": found.cpu_seconds,
        "N": found.samples,
        "replicates": found.replicates,
    }
    return Answer(pd.DataFrame([row]), notes, _warnings(found))


def _constants(space: ParameterSpace, at: Mapping[str, Any]) -> dict[str, Prior]:
    """A constant prior for every parameter, in their order."""
    if not isinstance(at, Mapping):
        raise InputError("at must be a dict of names and values, such as {'beta': 0.5, 'rho': 0.1}.")
    constants = {name: prior for name, prior in space.priors.items() if prior.is_constant}
    for name, value in at.items():
        if name not in space.names:
            raise InputError(f"--at: the model has no parameter '{name}'. {suggestion(str(name), space.names)}")
        try:
            constants[name] = Prior("constant", (to_number(value),))
        except ValueError as error:
            raise InputError(f"--at: {name} {error}.") from None
    if missing := [name for name in space.names if name not in constants]:
        raise InputError(f"--at needs a value for every parameter, and has none for {', '.join(missing)}.")
    return {name: constants[name] for name in space.names}


def _at_values(model: Model, spec: ModelSpec, inputs: Inputs, constants: dict[str, Prior]) -> tuple[Model, Floats]:
    """A model and its theta for the stated values.

    One that integrates some parameters, or holds them in another basis, is built again with all of them constant.
    Any other stays as a run would have it, since a kernel's scales, say, may depend on the priors.
    """
    stated = np.array([prior.arguments[0] for prior in constants.values()])
    try:
        theta = ParameterSpace(model.reported_space.parameters, constants).start()
    except InputError as error:
        raise InputError(str(error).replace("priors:", "--at:", 1)) from None
    if model.integrated_parameters is None and np.allclose(
        model.reported(theta[np.newaxis])[0], stated, rtol=1e-10, atol=0
    ):
        return model, theta
    fixed = spec.build(replace(inputs, priors=constants))
    return fixed, fixed.space.start()


def _warnings(found: MeanEstimate) -> list[str]:
    if found.log_likelihood == -math.inf:
        return [
            f"None of {found.replicates:,} estimates at N = {found.samples:,} was positive. The data are impossible "
            "at these values, or so unlikely that no sample reached them."
        ]
    if found.is_reliable:
        return []
    return [
        f"A few of the {found.replicates:,} estimates outweigh all the rest, so the log likelihood is probably higher "
        "than this, perhaps by more than its standard error. Give the method a larger N, or values nearer the data."
    ]
