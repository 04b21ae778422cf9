"""A theta from the prior, and the model of a data set made at it by the very likelihood that chains target."""

import math
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.models.base import Model
from bpm_cli.models.custom.loading import import_file
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.terms.covariance import change_basis
from bpm_cli.workflow.prepare import prepare
from calibration.case import ROOT, Case
from calibration.cases import CASES

_MOST_REDRAWS = 20
_POWERS = {"ou": 0.0, "cir": 0.5}


def draw_problem(case: Case, generator: np.random.Generator) -> tuple[Floats, Model, int]:
    """The true theta, the model, and how many pairs were discarded first.

    Discarding a data set together with its theta leaves the posterior of every kept data set as it was.
    """
    template = _template(case.name)
    for redraws in range(_MOST_REDRAWS):
        theta = template.reported_space.draw(generator, 1)
        truth = dict(zip(template.reported_space.names, template.reported(theta)[0].tolist(), strict=True))
        try:
            model = _model(case, truth, generator)
        except InputError as error:
            refusal = error
            continue
        if not np.array_equal(model.reported_space.rows, template.reported_space.rows):
            raise ValueError(f"{case.name}: a prior depends on the data. State every prior in the case.")
        return _in_basis_of(model, template, theta)[0], model, redraws
    raise refusal


def _in_basis_of(model: Any, template: Any, thetas: Floats) -> Floats:
    """A mixed model's theta describes the effects of centred columns, and each data set has its own centres."""
    moved = np.array(thetas, order="C")
    if hasattr(model, "mixed"):
        for before, after in zip(template.mixed.blocks, model.mixed.blocks, strict=True):
            if before.is_centred or after.is_centred:
                change_basis(moved, before.first, np.linalg.solve(after.basis, before.basis).astype(float))
    if not np.allclose(model.reported(moved), template.reported(thetas)):
        raise ValueError("The true theta means one thing to the simulation and another to the model.")
    return moved


@cache
def _template(name: str) -> Model:
    """The case's model on any data, for its priors."""
    case = CASES[name]
    frame = case.data(case.example, generator_for(0, "template")) if case.data and case.example else None
    return prepare(_config(case, {}), frame, data2=case.data2).model


@cache
def _model_section(name: str) -> Any:
    """A user's model is loaded once, so that Numba compiles it once."""
    case = CASES[name]
    if case.model["kind"] != "custom":
        return case.model
    definition = import_file(ROOT / "configs" / case.model["file"]).model
    return replace(definition, scales=case.kernel.scales, epsilon=case.kernel.epsilon) if case.kernel else definition


def _config(case: Case, simulation: dict[str, Any]) -> dict[str, Any]:
    data = {"simulate": case.sizes | simulation} if case.sizes else {}
    return {"model": _model_section(case.name), "priors": case.priors, "data": data}


def _model(case: Case, truth: dict[str, float], generator: np.random.Generator) -> Model:
    config = _config(case, {"parameters": truth, "seed": int(generator.integers(2**31))})
    frame = case.data(truth, generator) if case.data else None
    if case.model["kind"] == "diffusion":
        frame = _euler_path(case, truth, generator)
    model: Any = prepare(config, frame, data2=case.data2).model
    if case.kernel:  # ABC is exact for summaries that carry its kernel's noise.
        model.scales = np.array(case.kernel.scales)
        model.observed = generator.normal(model.observed, math.sqrt(case.kernel.epsilon) * model.scales)
    return model


def _euler_path(case: Case, truth: dict[str, float], generator: np.random.Generator) -> pd.DataFrame:
    """By the model's own M steps, where `data.simulate` would draw OU and CIR from the exact process."""
    process, steps, values = case.model["process"], case.model["M"], [case.sizes["start"]]
    power = truth["gamma"] if process == "ckls" else _POWERS[process]
    for shocks in generator.normal(0, math.sqrt(1 / steps), (case.sizes["T"] - 1, steps)):
        place = values[-1]
        for shock in shocks:
            place += truth["beta"] * (truth["alpha"] - place) / steps + truth["sigma"] * place**power * shock
            if place <= 0 and process != "ou":
                raise InputError("The path left the state space, and the likelihood counts no such path.")
        values.append(place)
    return pd.DataFrame({"rate": values})
