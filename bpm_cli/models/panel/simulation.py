"""Simulated panels. Left to its defaults, one has the shape of the skin cancer trial in the paper."""

from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.files.table import Table
from bpm_cli.formulas.design import build_design
from bpm_cli.formulas.formula import parse_formula
from bpm_cli.models.base import Simulated, Simulation
from bpm_cli.models.panel.covariance import pairs
from bpm_cli.models.panel.defaults import parameter_names
from bpm_cli.models.panel.families import Family, draw_response
from bpm_cli.spec.fields import Count

_TRIAL_PANELS = (53, 60, 183, 576, 811)
"""How many of the trial's patients had 1, 2, 3, 4 and 5 yearly visits."""
_TRIAL_COEFFICIENTS = {"Age": 0.02, "Skin": 0.35, "Gender": 0.65, "Exposure": 0.18}
_MOST_ROWS = 50_000_000


class PanelSimulation(Simulation):
    """Age, Skin, Gender, Exposure, Treatment and Year resemble the trial's; any other column is standard normal."""

    panels: Annotated[Count, Field(ge=2)] = sum(_TRIAL_PANELS)
    """The number of groups."""
    rows: Count | None = None
    """The rows in each group. Default: from one to five, in the trial's proportions."""


def simulate_panel(
    formula: str, family: Family, trials_name: str | None, settings: PanelSimulation, generator: np.random.Generator
) -> Simulated:
    if settings.panels * (settings.rows or 5) > _MOST_ROWS:
        raise InputError(f"data.simulate: the limit is {_MOST_ROWS:,} rows. Lower panels or rows.")
    ranks = (generator.permutation(settings.panels) + 0.5) / settings.panels * sum(_TRIAL_PANELS)
    lengths = np.searchsorted(np.cumsum(_TRIAL_PANELS), ranks) + 1
    lengths = np.full(settings.panels, settings.rows) if settings.rows else lengths
    owner = np.repeat(np.arange(settings.panels), lengths)
    parsed = parse_formula(formula, grouped=True)
    response = parsed.spelt([parsed.response])
    if list(parsed.variables[parsed.response].reads) != [response]:
        raise InputError(f"data.simulate: the response must be a plain column, not {response}.")
    names = dict.fromkeys(name for variable in parsed.variables.values() for name in variable.reads)
    columns = dict.fromkeys(parsed.group, owner + 1)
    columns |= {name: _covariate(name, owner, generator) for name in names if name not in (response, *columns)}
    frame = pd.DataFrame({**columns, response: 0})
    trials = np.ones(len(frame))
    if trials_name:
        frame[trials_name] = generator.integers(1, 21, len(frame))
        trials = frame[trials_name].to_numpy(float)

    design = build_design(formula, Table.from_frame(frame, "the simulated data"), grouped=True)
    count, size = len(design.fixed_names), len(design.random_names)
    values = [_TRIAL_COEFFICIENTS.get(name, 0.3) for name in design.fixed_names]
    if "Intercept" in design.fixed_names and "Age" in design.fixed_names:
        values[design.fixed_names.index("Intercept")] = -4.6
    values += [1.1] + [0.5] * (size - 1) + [0.2] * len(pairs(size)) + [2.0 if family == "negative_binomial" else 1.0]
    truth = settings.truth(dict(zip(parameter_names(family, design), values, strict=False)))
    theta = np.array(list(truth.values()))
    effects = generator.standard_normal((settings.panels, size)) @ _factor(theta[count:], size, family).T
    eta = design.offset + design.fixed @ theta[:count] + (design.random * effects[design.group]).sum(axis=1)
    y = draw_response(family, eta, trials, theta[-1], generator)
    frame[response] = y if family == "gaussian" else y.astype(np.int64)
    return Simulated(frame, truth)


def _covariate(name: str, owner: Ints, generator: np.random.Generator) -> np.ndarray:
    panels = owner[-1] + 1
    match name:
        case "Age":
            return generator.normal(63, 10, panels).clip(28, 84).round().astype(int)[owner]
        case "Skin" | "Gender" | "Treatment":
            return generator.binomial(1, 0.69 if name == "Gender" else 0.5, panels)[owner]
        case "Exposure":
            return np.minimum(1 + generator.negative_binomial(0.4, 0.17, panels), 21)[owner]
        case "Year":
            return np.arange(len(owner)) - np.searchsorted(owner, owner) + 1
    return generator.standard_normal(len(owner))


def _factor(values: Floats, size: int, family: Family) -> Floats:
    """The effects' Cholesky factor, from sds and plain correlations."""
    matrix = np.eye(size)
    for (first, second), value in zip(pairs(size), values[size:], strict=False):
        matrix[first, second] = matrix[second, first] = value
    has_dispersion = len(values) > size + len(pairs(size))
    if (values[:size] < 0).any() or np.linalg.eigvalsh(matrix)[0] <= 0 or (has_dispersion and values[-1] <= 0):
        raise InputError(
            f"data.simulate.parameters: no {family} model has these values. Give sds from 0 up, a positive shape "
            "or sigma, and correlations that form a positive definite matrix."
        )
    return values[:size, np.newaxis] * np.linalg.cholesky(matrix)
