"""New responses for a regression's own rows, written into the columns that its formula reads."""

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.families.likelihood import Likelihood
from bpm_cli.files.table import Table
from bpm_cli.formulas.design import Design
from bpm_cli.posterior.responses import divisor
from bpm_cli.terms.predictor import term_values
from bpm_cli.terms.regression import Regression

MOST_SIMULATED_ROWS = 50_000_000
"""A column of them takes 400 MB."""


def replicate_rows(
    regression: Regression,
    design: Design,
    likelihood: Likelihood,
    table: Table,
    values: Floats,
    generator: np.random.Generator,
    latents: Floats | None = None,
) -> pd.DataFrame:
    """The design and the likelihood are of the same rows of the table."""
    eta = regression.mean.fixed(values[np.newaxis], design)[0]
    for term, part in zip(regression.terms, design.parts, strict=True):
        if term.population_level and latents is not None:
            effects = latents[term.latent_span].reshape(term.size, -1)
        else:
            effects = term.simulate(values, generator)
        eta += term_values(part, effects, part.group)
    weights = np.broadcast_to(likelihood.response.weights, len(likelihood))
    cases = written_out(weights)
    design, likelihood = design.take(cases), likelihood.take(cases)
    if (correlation := regression.correlation) is None:
        y = likelihood.at(values[regression.auxiliary]).draw(eta[cases], generator)
    else:
        own = np.r_[correlation.from_reported(values[regression.correlation_span]), values[regression.auxiliary]]
        y = eta + correlation.draw(correlation.fitted_covariance(likelihood), own, generator)
    with np.errstate(invalid="ignore"):
        if not (likelihood.family.support.holds(y) | ((y == 0) & likelihood.models_zeros)).all():
            raise InputError(
                f"data.simulate.parameters: the predictor runs from {eta.min():.3g} to {eta.max():.3g}, which gives "
                "values too large or small to hold. Choose milder ones."
            )
    frame = table.frame().iloc[design.rows].reset_index(drop=True)
    write_response(frame, table, design, likelihood.response.y, y)
    if regression.design.weights is not None and (weights % 1 == 0).all():
        frame[modifier_column(table, design, "weights")] = 1
    if regression.design.censoring is not None:  # The model does not say which rows would be censored.
        frame[modifier_column(table, design, "censoring")] = 0
    return frame


def written_out(weights: Floats) -> Ints:
    """Each row as often as it counts, since every case has a response of its own. Other weights leave each row once."""
    if (weights % 1 != 0).any():
        return np.arange(len(weights))
    if weights.sum() > MOST_SIMULATED_ROWS:
        raise InputError(f"The weights add up to {weights.sum():,.0f} rows, and the limit is {MOST_SIMULATED_ROWS:,}.")
    return np.repeat(np.arange(len(weights)), weights.astype(np.int64))


def modifier_column(table: Table, design: Design, role: str) -> str:
    variable = design.formula.variables[design.formula.modifiers[role]]
    if variable.column is None:
        raise _not_a_column(variable.name)
    return table.resolve(variable.column)


def write_response(frame: pd.DataFrame, table: Table, design: Design, observed: Floats, y: Floats) -> None:
    """The frame has the design's rows, whose response was `observed`."""
    formula = design.formula
    response = formula.variables[formula.response]
    reads, written = list(response.reads), response.name.replace(" ", "").replace("`", "")
    name = table.resolve(reads[0])
    if response.column is None and written == f"log({reads[0]})":
        frame[name] = np.exp(y)
    elif response.column is None and not (design.is_share and written == "/".join(reads)):
        raise _not_a_column(response.name)
    elif response.column is not None and design.is_share:
        frame[name] = np.nan_to_num(y / divisor(design))
    elif (design.response_levels or frame[name].dtype.kind not in "iuf") and np.isin(y, observed).all():
        distinct, firsts = np.unique(observed, return_index=True)
        frame[name] = frame[name].to_numpy()[firsts[np.searchsorted(distinct, y)]]
    else:
        frame[name] = _plain(y)
    failures = formula.variables.get(formula.modifiers.get("failures", ""))
    if failures and reads[0] not in failures.reads and design.trials is not None:
        frame[modifier_column(table, design, "failures")] = _plain(design.trials - y)


def _plain(numbers: Floats) -> Floats | Ints:
    """Counts are written without a decimal point."""
    return numbers.astype(np.int64) if (numbers % 1 == 0).all() and np.abs(numbers).max() < 2**53 else numbers


def _not_a_column(name: str) -> InputError:
    return InputError(
        f"Simulated values of {name} cannot be written back into the data. Give it a column of its own, and name "
        "that in the formula."
    )
