"""`bpm simulate`: new responses for the rows that a config names, or else a whole data set that is made up."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats
from bpm_cli.files.table import Table
from bpm_cli.models.base import Model, Simulation
from bpm_cli.posterior.prediction import Replicable
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.results.results import load
from bpm_cli.spec.parameter import check_simulated
from bpm_cli.spec.validation import validate
from bpm_cli.workflow.fitted import fit_of, table_reader
from bpm_cli.workflow.prepare import prepare, read_config, simulate_data


@dataclass(frozen=True)
class SimulatedData:
    frame: pd.DataFrame
    truth: dict[str, float]
    notes: list[str]


@dataclass(frozen=True)
class _Template:
    """A model on real rows, and the values that its parameters take unless the user states others."""

    model: Model
    table: Table
    values: Floats
    origin: str
    latents: Floats | None = None
    """A fit's posterior means."""


def simulate(config: Path, overrides: Mapping[str, Any], destination: Path) -> SimulatedData:
    """The config's rows serve if they exist, unless it has a `data.simulate` or the overrides ask for a size."""
    experiment, spec, source = read_config(config, overrides={"data.path": None, **overrides})
    stated = experiment.data.simulate or {}
    others = {key: value for key, value in overrides.items() if not key.startswith("data.simulate")}
    template = None
    if stated.keys() <= Simulation.model_fields.keys() and "data" not in overrides:
        template = _template(config, others, destination)
    if template is None or not isinstance(template.model, Replicable):
        frame, truth, _ = simulate_data(experiment.data, spec, source, experiment.priors)
        if template is None:
            return SimulatedData(frame, truth, [])
        return SimulatedData(
            frame, truth, [f"The rows are made up, and those of {template.table.source} are not used."]
        )
    settings = validate(Simulation, stated, source, under=["data", "simulate"])
    space = template.model.reported_space
    truth = settings.truth(dict(zip(space.names, template.values.tolist(), strict=True)))
    check_simulated([each for each in space.parameters if each.name in settings.parameters or each.after], truth)
    generator = generator_for(settings.seed, "simulate")
    frame = template.model.replicate(template.table, np.array(list(truth.values())), generator, template.latents)
    note = (
        f"The rows are those that the model uses of {template.table.source}, with new effects and responses. "
        f"Parameters that data.simulate.parameters does not set are {template.origin}."
    )
    return SimulatedData(frame, truth, [note])


def _template(config: Path, overrides: Mapping[str, Any], destination: Path) -> _Template | None:
    if read_config(config, overrides={**overrides, "data.path": None})[0].data.simulate is not None:
        return None
    section = read_config(config, overrides=overrides)[0].data
    is_of_a_fit = config.name == "config.yaml" and config.with_name("run.json").is_file()
    if is_of_a_fit and not overrides:
        results = load(config.parent)
        if results.record["data_checksum"] is not None and (fit := fit_of(results)):
            means = fit.model.reported(fit.posterior.theta).mean(axis=0)
            latents = fit.posterior.latents.mean(axis=0) if len(fit.posterior.latents) else None
            origin = "the means of the prior's draws" if results.is_prior else "the fit's posterior means"
            return _Template(fit.model, fit.table(), means, origin, latents)
    if section.path is None or not Path(section.path).is_file() or Path(section.path) == destination.resolve():
        return None
    prepared = prepare(config, overrides=overrides)
    guesses = prepared.model.reported(prepared.model.reported_space.start()[np.newaxis])[0]
    return _Template(prepared.model, table_reader(prepared)(), guesses, "rough guesses from the data")
