"""What the forecasts of series share."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.files.calendars import Grid
from bpm_cli.files.series import Timeline
from bpm_cli.files.table import Table, counted
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.prediction import Prediction, Predictive, Question, draw_count
from bpm_cli.terms.predictor import CELLS_AT_ONCE
from bpm_cli.terms.state import MOST_AHEAD


def in_pieces(predict: Callable[[slice], dict[str, Floats]], rows: Ints, row_count: int, draws: int) -> pd.DataFrame:
    """The columns for `rows` among so many, with NaN in the others. `predict` takes a part of `rows`."""
    size = CELLS_AT_ONCE // draws
    pieces = [pd.DataFrame(predict(slice(start, start + size))) for start in range(0, max(len(rows), 1), size)]
    return pd.concat(pieces).set_axis(rows.tolist()).reindex(range(row_count))


def steps_ahead(grid: Grid, ahead: int) -> Ints:
    if ahead > MOST_AHEAD:
        raise InputError(f"--ahead is {ahead:,}, and the limit is {MOST_AHEAD:,} steps. Lower it.")
    return grid.steps[-1] + np.arange(1, ahead + 1)


def forecast(grid: Grid, steps: Ints, columns: pd.DataFrame) -> Prediction:
    times = pd.DataFrame({grid.name: grid.labels(steps), "ahead": steps - grid.steps[-1]})
    return Prediction(pd.concat([times, columns], axis="columns"), of_rows=False)


class Stepwise(Predictive):
    """A series in which a value depends on the one before alone, and its mean depends on that linearly.

    Each row is predicted from the last value before it, and a forecast goes on from the table's end.
    """

    forecasts = True

    @abstractmethod
    def read(self, table: Table) -> tuple[Timeline, Floats, Floats]:
        """A table as the fit read its own: its timeline, and each row's value and time."""

    @abstractmethod
    def advance(
        self, thetas: Floats, starts: Floats, lengths: Floats, generator: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """The mean and a draw of the value so long after each start, a row for each theta. NaN if it is too long."""

    def predict(self, posterior: Posterior, question: Question, generator: np.random.Generator) -> Prediction:
        line, values, times = self.read(question.table)
        known = np.flatnonzero(~np.isnan(values))
        if not len(known):
            raise InputError(f"{line.table.source} has no value of the series to predict from.")
        thetas = posterior.draws_of([], draw_count(question.ahead or len(values))).thetas
        if question.ahead:
            grid, columns = line.grid(), []
            steps, length = steps_ahead(grid, question.ahead), np.ptp(times, keepdims=True) / grid.steps[-1]
            expected = simulated = np.full((len(thetas), 1), values[known[-1]])
            for _ in range(steps[-1] - grid.steps[known[-1]]):
                expected = self.advance(thetas, expected, length, generator)[0]
                simulated = self.advance(thetas, simulated, length, generator)[1]
                columns.append({name: each[0] for name, each in question.columns(expected, simulated).items()})
            return forecast(grid, steps, pd.DataFrame(columns[-len(steps) :]))
        rows = np.arange(known[0] + 1, len(values))
        before = known[np.searchsorted(known, rows) - 1]
        starts, lengths = values[before], times[rows] - times[before]
        table = in_pieces(
            lambda part: question.columns(*self.advance(thetas, starts[part], lengths[part], generator)),
            line.order[rows],
            len(values),
            len(thetas),
        )
        blank = counted(int(table["q50"].isna().sum()), "row")
        return Prediction(
            table, notes=[f"Each row is predicted from the value before it, which is lacking for {blank}."]
        )
