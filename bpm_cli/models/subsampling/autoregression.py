"""The paper's two AR(1) models with Student-t errors of scale 1: reading a series, and simulating one."""

import itertools

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.files.calendars import usual_step
from bpm_cli.files.series import Timeline
from bpm_cli.files.table import counted
from bpm_cli.models.subsampling import kernels
from bpm_cli.models.subsampling.likelihood import Likelihood
from bpm_cli.spec.parameter import Parameter

PAPER_VALUES = {"intercept": {"beta0": 0.3, "beta1": 0.6}, "mean": {"mu": 0.3, "rho": 0.99}}
FEWEST_PAIRS = 3
_LARGEST_VALUE = 1e50


def read_series(line: Timeline, column: str, df: float, form: str) -> tuple[Likelihood, list[Parameter]]:
    """The likelihood of each value given the one before, and the paper's priors."""
    table = line.table
    values = table.numbers(column)
    if (huge := np.abs(values) > _LARGEST_VALUE).any():
        raise InputError(
            f"{table.where(int(huge.argmax()))}: column '{column}' is {values[huge.argmax()]:g}, too large "
            "for errors of scale 1 to be computed. Correct it, or rescale the series."
        )
    rows = np.column_stack([np.ones(len(values) - 1), values[:-1], -values[1:]])
    if line.column and (usual_step(np.diff(line.calendar.ticks)) is None or line.calendar.steps() is None):
        table.note(f"The times in {line.name} do not fall on equal steps, so they only order the rows.")
    elif (skips := np.diff(line.steps) > 1).any():
        rows = rows[~skips]
    if len(gaps := np.flatnonzero(np.isnan(values))):
        rows = rows[~np.isnan(rows).any(axis=1)]
        table.note(
            f"Column '{column}' of {table.source} lacks {counted(len(gaps), 'value')}: {table.places(gaps)}. "
            "The series starts afresh after each gap."
        )
    if len(rows) < FEWEST_PAIRS:
        raise InputError(
            f"Column '{column}' of {table.source} has {counted(len(rows), 'pair')} of consecutive values. "
            f"An autoregression needs at least {FEWEST_PAIRS}."
        )
    before, after = rows[:, 1], -rows[:, 2]
    if np.ptp(before) == 0 or np.ptp(after) == 0:
        raise InputError(
            f"Column '{column}' of {table.source} is constant at {np.median(before):g}, so it says nothing "
            "about how a value depends on the one before. Check model.column."
        )
    centred = before - before.mean()
    slope = float(centred @ after / (centred @ centred))
    level = float(after.mean() - (0.0 if form == "mean" else slope * before.mean()))
    first, second = PAPER_VALUES[form]
    parameters = [
        Parameter(first, "uniform(-5, 5)", group="coefficients", start=level),
        Parameter(second, "uniform(0, 1)", group="coefficients", start=slope),
    ]
    zeros = np.zeros(len(rows), np.uint8)
    return Likelihood(rows, zeros, kernels.STUDENT, df, mean_form=form == "mean"), parameters


def simulate_series(
    truth: dict[str, float], form: str, df: float, length: int, generator: np.random.Generator
) -> Floats:
    """A series that starts at zero whatever theta is, since the likelihood takes the start as given."""
    level, slope = (truth[name] for name in PAPER_VALUES[form])
    shocks = generator.standard_t(df, length - 1) + (level * (1 - slope) if form == "mean" else level)
    steps = itertools.accumulate(map(float, shocks), lambda last, shock: slope * last + shock, initial=0.0)
    values = np.fromiter(steps, float, length)
    if not (bounded := np.abs(values) <= _LARGEST_VALUE).all():
        raise InputError(
            f"data.simulate: the series explodes, passing {_LARGEST_VALUE:g} at step "
            f"{bounded.argmin() + 1:,}. Lower T, or bring {list(PAPER_VALUES[form])[1]} nearer to the range "
            "from -1 to 1."
        )
    return values
