"""The paper's two AR(1) models with Student-t errors of scale 1: reading, forecasting and simulating a series."""

import itertools
import math

import numpy as np
from scipy.special import stdtrit

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.families.likelihood import Likelihood
from bpm_cli.families.registry import parse_family
from bpm_cli.families.response import Response
from bpm_cli.files.calendars import usual_step
from bpm_cli.files.series import Timeline, timeline
from bpm_cli.files.table import Table, counted
from bpm_cli.models.subsampling.likelihood import TallLikelihood
from bpm_cli.models.subsampling.model import SubsamplingModel
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.forecasts import Stepwise
from bpm_cli.spec.parameter import Parameter

PAPER_VALUES = {"intercept": {"beta0": 0.3, "beta1": 0.6}, "mean": {"mu": 0.3, "rho": 0.99}}
FEWEST_PAIRS = 3
_LARGEST_VALUE = 1e50


class Autoregression(SubsamplingModel, Stepwise):
    column: str

    def read(self, table: Table) -> tuple[Timeline, Floats, Floats]:
        line = timeline(table, self.chosen.get("time", False), besides=[self.column])
        return line, line.table.numbers(self.column), line.grid().steps.astype(float)

    def advance(
        self, thetas: Floats, starts: Floats, lengths: Floats, generator: np.random.Generator
    ) -> tuple[Floats, Floats]:
        level, slope = np.hsplit(thetas, 2)
        means = np.where(lengths == 1, slope * starts + level * (1 - slope * self.likelihood.mean_form), np.nan)
        return means, means + generator.standard_t(self._df, means.shape)

    @property
    def _df(self) -> float:
        assert self.likelihood.known is not None
        return float(self.likelihood.known[1])

    def warnings(self, posterior: Posterior) -> list[str]:
        """The model fixes its errors' scale at 1, and a series in other units would mislead it."""
        if not len(posterior.theta):
            return []
        arguments, warnings = self.likelihood.arguments(posterior.theta.mean(axis=0)), super().warnings(posterior)
        residuals = self.likelihood.rows[self.variates.probed_rows()] @ arguments
        scale = float(np.median(np.abs(residuals)) / stdtrit(self._df, 0.75))
        if scale > 0 and abs(math.log(scale)) < 0.2 + 4 / math.sqrt(len(residuals)):
            return warnings
        return [
            *warnings,
            f"The model's errors have scale 1, but its residuals have a scale of about {scale:.2g}, so the "
            "posterior's spread is not to be trusted. If the model fits otherwise, divide the series by that.",
        ]


def read_series(line: Timeline, column: str, df: float, form: str) -> tuple[TallLikelihood, list[Parameter]]:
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
        Parameter(first, "uniform(-5, 5)", group="coefficients", start=level, is_intercept=True),
        Parameter(second, "uniform(0, 1)", group="coefficients", start=slope),
    ]
    family = parse_family("student")
    errors = Likelihood(family, Response(np.zeros(len(rows))), family.parameters(after, 1.0))
    return TallLikelihood(rows, errors, np.eye(2), np.array([1.0, df]), mean_form=form == "mean"), parameters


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
