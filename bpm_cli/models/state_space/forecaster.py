"""Predictions of a series: within it from the posterior's paths, and beyond it by running those paths on."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.files.calendars import Grid
from bpm_cli.files.series import TimeKey, Timeline, time_columns
from bpm_cli.files.table import Table, folded
from bpm_cli.files.times import read_times
from bpm_cli.formulas.design import Design
from bpm_cli.formulas.new_rows import new_rows
from bpm_cli.integrate.particles.forwards import Starts, most_repeats, run_forwards
from bpm_cli.models.state_space.autoregression import Autoregression, filter_layout
from bpm_cli.models.state_space.future import future_rows
from bpm_cli.models.state_space.series import Series
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.forecasts import MOST_AHEAD, forecast, in_pieces, spread_of_draws, steps_ahead
from bpm_cli.posterior.prediction import Prediction, Question
from bpm_cli.posterior.responses import response_columns, response_notes


@dataclass(frozen=True, eq=False)
class Forecaster:
    series: Series
    design: Design
    """Without its rows."""
    grid: Grid
    time: TimeKey
    steps: Ints
    """Of each fitted row, in the order of the user's table."""
    checksum: str

    @classmethod
    def of(cls, series: Series, design: Design, line: Timeline) -> Self:
        steps = line.steps[np.argsort(line.order)]
        return cls(series, design.take(steps[:0]), line.grid(), line.column, steps, line.table.checksum)

    def predict(self, posterior: Posterior, question: Question, generator: np.random.Generator) -> Prediction:
        table, notes = question.table, response_notes(self.series.likelihood.family, self.design)
        own = question.fitted or (table.checksum == self.checksum and len(table) == len(self.steps))
        steps = self.steps if own else self._steps_of(table)
        if not question.ahead:
            return Prediction(self._at(posterior, table, steps, generator), notes=notes)
        later = steps_ahead(self.grid, question.ahead)
        if own:
            table = future_rows(self.design, table, steps, later)
        elif len(lacking := np.setdiff1d(later, steps)):
            raise InputError(
                f"{table.source} has no row for {self.grid.name} {self.grid.labels(lacking[:1])[0]}, which "
                f"--ahead {question.ahead} reaches. Add it, or leave out --ahead to predict the file's own rows."
            )
        else:
            found, rows = np.unique(steps, return_index=True)
            table = table.take(rows[np.isin(found, later)])
        columns = self._at(posterior, table, later, generator)
        notes += [note for note in table.notes if note not in question.table.notes]
        return Prediction(forecast(self.grid, later, columns).columns, of_rows=False, notes=notes)

    def _steps_of(self, table: Table) -> Ints:
        """Of new rows: by their times, or else one after another from the series' end."""
        names, grid = time_columns(self.time), self.grid
        if not names or not {folded(name) for name in names} <= {folded(name) for name in table.columns}:
            table.note(f"The rows of {table.source} are taken as the steps after the series' end, in order.")
            return steps_ahead(grid, len(table))
        times = read_times(table, names)
        steps = grid.steps_at(times.values, MOST_AHEAD) if times.dated == grid.dated else np.full(len(table), -1)
        if (outside := steps < 0).any():
            first, last = grid.labels(grid.steps[[0, -1]])
            raise InputError(
                f"{table.where(int(outside.argmax()))}: the series runs from {first} to {last}, and this time is "
                f"neither within it nor up to {MOST_AHEAD:,} steps after it. Correct the time, or remove the row."
            )
        return steps

    def _at(self, posterior: Posterior, table: Table, steps: Ints, generator: np.random.Generator) -> pd.DataFrame:
        """The columns of a prediction for each of the table's rows, which are at these steps."""
        if not len(posterior.latents):
            raise InputError("The run kept no draws of its states. Run it for longer.")
        rows, count, likelihood = new_rows(self.design, table), self.series.term_count, self.series.likelihood
        picked = spread_of_draws(len(posterior.latents), len(rows.rows))
        thetas, last = posterior.latent_theta[picked], len(self.series) - 1
        later = np.unique(steps[steps > last])
        future = self._run_on(posterior, picked, later - last, generator)

        def columns(part: slice) -> dict[str, Floats]:
            piece = rows.take(np.arange(*part.indices(len(rows.rows))))
            at = steps[piece.rows]
            states = posterior.latents[:, np.minimum(at, last)][picked]
            states[:, at > last] = future[:, np.searchsorted(later, at[at > last])]
            predictors = thetas[:, :count] @ piece.fixed.T + piece.offset + states
            found = response_columns(likelihood, piece, predictors, thetas[:, count + 2 :], generator)
            if likelihood.family.name == "volatility":
                sds = np.quantile(np.exp(predictors / 2), [0.5, 0.025, 0.975], axis=0)
                found |= dict(zip(("sd_q50", "sd_q2.5", "sd_q97.5"), sds, strict=True))
            return found

        return in_pieces(columns, rows.rows, len(table), len(thetas))

    def _run_on(self, posterior: Posterior, picked: Ints, ahead: Ints, generator: np.random.Generator) -> Floats:
        """A path from the end of each picked draw, seen after these rising numbers of steps."""
        if not len(ahead):
            return np.empty((len(picked), 0))
        system = Autoregression(filter_layout(int(ahead[-1]), most_repeats(picked)))
        thetas = posterior.latent_theta[:, self.series.term_count :]
        ends = Starts(rows=np.array([0]), states=posterior.latents[np.newaxis, :, -1:])
        return run_forwards(system, thetas, picked, generator, ends, seen=ahead - 1)[0]
