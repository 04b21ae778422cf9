"""Logistic and Poisson regression from a formula: reading the data, and simulating them."""

import math

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.files.table import Table
from bpm_cli.formulas.design import Design, build_design
from bpm_cli.formulas.formula import parse_formula
from bpm_cli.models.base import Simulated, Simulation
from bpm_cli.models.subsampling import kernels
from bpm_cli.models.subsampling.likelihood import Likelihood
from bpm_cli.spec.parameter import Parameter

_LARGEST_COUNT = 1e15
_ROWS_FOR_SCALES = 20_000


def read_regression(table: Table, formula: str, family: str) -> tuple[Likelihood, list[Parameter]]:
    design = build_design(formula, table)
    if not design.fixed_names:
        raise InputError(f"The formula `{formula}` has no terms. Write `~ 1` for an intercept alone.")
    _check_response(design, table, family)
    rows = np.column_stack([design.fixed, design.offset]) if design.offset.any() else design.fixed
    response = design.response.astype(np.min_scalar_type(int(design.response.max())))
    code = kernels.BERNOULLI if family == "bernoulli" else kernels.POISSON
    return Likelihood(rows, response, code), _parameters(design, family)


def _check_response(design: Design, table: Table, family: str) -> None:
    response, name = design.response, design.response_name
    most, kind = (1, "0 or 1") if family == "bernoulli" else (_LARGEST_COUNT, "a count")
    if (wrong := (response < 0) | (response > most) | (response != np.floor(response))).any():
        row = int(wrong.argmax())
        raise InputError(
            f"{table.where(design.rows[row])}: the response '{name}' is {response[row]:g}, but for family "
            f"{family} it must be {kind}. Correct the row, or change model.family."
        )
    if response.min() == response.max():
        raise InputError(
            f"The response '{name}' is constant at {response[0]:g} in {table.source}, so there is no "
            "variation for a regression to explain. Check the formula and the data."
        )


def _parameters(design: Design, family: str) -> list[Parameter]:
    """Each prior is normal(0, 10), widened where a covariate's units could call for a larger coefficient."""
    spread = design.fixed[:: len(design.fixed) // _ROWS_FOR_SCALES + 1]
    ranges = np.ptp(spread, axis=0)
    varying = ranges > 0
    scales = 10 / np.minimum(np.where(varying, ranges, 1.0), 1.0)
    starts = np.zeros(len(scales))
    if design.fixed_names[0] == "Intercept":
        # The intercept is the predictor where every covariate is zero, which may be far outside the data.
        outside = np.maximum(np.maximum(spread.min(axis=0), -spread.max(axis=0)), 0)
        scales[0] = 10 * math.hypot(1, *(outside[varying] / ranges[varying]))
        mean = float(design.response.mean())
        starts[0] = math.log(mean / (1 - mean) if family == "bernoulli" else mean) - design.offset.mean()
    return [
        Parameter(name, f"normal(0, {scale:.1g})", group="coefficients", start=float(start))
        for name, scale, start in zip(design.fixed_names, scales, starts, strict=True)
    ]


def simulate_regression(
    formula: str, family: str, settings: Simulation, row_count: int, generator: np.random.Generator
) -> Simulated:
    """Independent covariates: standard normal, log-normal inside a log or root, three levels in `C()`."""
    import pandas as pd

    parsed = parse_formula(formula, False)
    response = parsed.variables[parsed.response]
    if response.function:
        raise InputError(f"data.simulate: the response must be a plain name, not `{response.name}`.")
    columns: dict[str, np.ndarray] = {response.name: np.zeros(row_count, np.int8)}
    variables = parsed.variables.values()
    for name in dict.fromkeys(name for variable in variables for name in variable.reads):
        users = [variable for variable in variables if name in variable.reads]
        if name == response.name:
            continue
        if any(user.function in ("C", "factor") or user.reads[name] == "labels" for user in users):
            columns[name] = generator.integers(1, 4, row_count)
        elif any(word.startswith(("log", "sqrt")) for user in users for word in user.words.values() if word != name):
            columns[name] = generator.lognormal(0, 0.5, row_count)
        else:
            columns[name] = generator.standard_normal(row_count)
    design = build_design(formula, Table.from_frame(pd.DataFrame(columns, copy=False), "the simulated data"))
    names = design.fixed_names
    defaults = {name: round((-1) ** (index + 1) / math.sqrt(len(names)), 2) for index, name in enumerate(names)}
    truth = settings.truth(defaults | ({"Intercept": -1.0} if "Intercept" in names else {}))
    predictor = design.fixed @ np.array([truth[name] for name in names]) + design.offset
    columns[response.name] = _draw_response(predictor, family, generator)
    return Simulated(pd.DataFrame(columns, copy=False), truth)


def _draw_response(predictor: Floats, family: str, generator: np.random.Generator) -> np.ndarray:
    if family == "bernoulli":
        return (generator.logistic(size=len(predictor)) < predictor).astype(np.int64)
    if predictor.max() > math.log(_LARGEST_COUNT / 2):
        raise InputError(
            f"data.simulate: these parameters give a Poisson mean of exp({predictor.max():.3g}), too large "
            "to count. Choose smaller ones."
        )
    return generator.poisson(np.exp(predictor))
