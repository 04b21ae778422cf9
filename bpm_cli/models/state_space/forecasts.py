"""`--ahead` for a series: the predictions of the rows that are to come."""

from dataclasses import replace

import numpy as np

from bpm_cli.arrays import Ints
from bpm_cli.errors import InputError
from bpm_cli.files.table import Table
from bpm_cli.formulas.new_rows import new_rows
from bpm_cli.models.state_space.future import future_rows
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.forecasts import forecast, steps_ahead
from bpm_cli.posterior.marginal import Marginal
from bpm_cli.posterior.prediction import Prediction, Question
from bpm_cli.posterior.predictions import predict_rows
from bpm_cli.posterior.responses import response_notes
from bpm_cli.terms.regression import Regression
from bpm_cli.terms.state import State


def predict_ahead(
    regression: Regression, state: State, posterior: Posterior, question: Question, generator: np.random.Generator
) -> Prediction:
    assert question.ahead
    later = steps_ahead(state.grid, question.ahead)
    if question.fitted or state.is_fitted(question.table):
        table = future_rows(regression.design, question.table, state.steps, later)
    else:
        table = _rows_at(later, state, question.table)
    design = new_rows(regression.design, table)
    design = replace(design, parts=[state.design_at(later[design.rows])])
    marginal = Marginal.of(regression, "fitted")
    columns = predict_rows(marginal, posterior, design, question, generator).reindex(range(len(later)))
    notes = response_notes(regression) + [note for note in table.notes if note not in question.table.notes]
    return replace(forecast(state.grid, later, columns), notes=notes)


def _rows_at(later: Ints, state: State, table: Table) -> Table:
    steps, grid = state.steps_of(table), state.grid
    if len(lacking := np.setdiff1d(later, steps)):
        raise InputError(
            f"{table.source} has no row for {grid.name} {grid.labels(lacking[:1])[0]}, which "
            f"--ahead {len(later)} reaches. Add it, or leave out --ahead to predict the file's own rows."
        )
    found, rows = np.unique(steps, return_index=True)
    return table.take(rows[np.isin(found, later)])
