"""Predictions from a linear predictor, for every model with a formula and a family."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.files.table import Table, counted
from bpm_cli.formulas.design import Design
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.given_series import correlated_predictions
from bpm_cli.posterior.marginal import Marginal, Spread
from bpm_cli.posterior.margins import Averaging, Means, MeansQuestion, Tables
from bpm_cli.posterior.means import regression_means
from bpm_cli.posterior.prediction import Labelled, Prediction, Predictive, Question, Replicable, draw_count
from bpm_cli.posterior.replicates import replicate_rows
from bpm_cli.posterior.responses import PredictedRows, ScoredRows, new_group_notes, response_columns, response_notes
from bpm_cli.terms.predictor import PredictorDraws
from bpm_cli.terms.regression import Regression


class RegressionFit(Predictive, Averaging, Replicable, ScoredRows):
    """A base of every model of a `Regression`, however its likelihood is estimated."""

    regression: Regression
    sets_effects = True

    def predict(self, posterior: Posterior, question: Question, generator: np.random.Generator) -> Prediction:
        marginal = Marginal.of(self.regression, question.effects)
        design, notes = _rows_asked(marginal, question)
        notes += response_notes(self.regression) + new_group_notes(marginal.kept.terms, design.parts)
        if marginal.words and question.effects != "fitted":
            notes.append(f"The predictions are with {marginal.words}.")
        if posterior.is_prior:  # No fitted row may inform the residuals of its series.
            question = replace(question, effects="population")
        if (correlation := self.regression.correlation) is not None and question.effects == "fitted":
            owner = correlation.series.call.group_name or "series"
            notes.append(f"Each row is predicted given the fitted rows of its {owner} at other times, if it has any.")
        columns = predict_rows(marginal, posterior, design, question, generator)
        return Prediction(columns.reindex(range(len(question.table))), notes=notes)

    def means(
        self, posterior: Posterior, question: MeansQuestion, tables: Tables, generator: np.random.Generator
    ) -> Means:
        def fitted_rows() -> Table:
            """A series' rows without a response are steps of it like any others."""
            return tables.fitted() if self.forecasts else tables.fitted().take(self.places())

        return regression_means(self.regression, posterior, question, Tables(fitted_rows, tables.given), generator)

    def replicate(
        self, table: Table, values: Floats, generator: np.random.Generator, latents: Floats | None = None
    ) -> pd.DataFrame:
        design = self.regression.design
        if not len(design.rows):
            design = self.regression.design_for(table)
            design = design.take(np.searchsorted(design.rows, self.places()))
        return replicate_rows(self.regression, design, self.scored, table, values, generator, latents)

    def latent_variables(self, latents: Floats) -> dict[str, Labelled]:
        variables = {}
        for name in dict.fromkeys(term.name for term in self.regression.terms):
            terms = [term for term in self.regression.terms if term.name == name]
            draws = [latents[:, term.latent_span].reshape(len(latents), term.size, -1) for term in terms]
            labels = {
                name: list(terms[0].shown_levels),
                f"{name}__effect": [each for term in terms for each in term.effects],
            }
            variables[f"r_{name}"] = Labelled(
                np.concatenate(draws, axis=1).swapaxes(1, 2)[:, : len(labels[name])], labels
            )
        return variables


def predict_rows(
    marginal: Marginal, posterior: Posterior, design: Design, question: Question, generator: np.random.Generator
) -> pd.DataFrame:
    """The columns of a prediction, indexed by the design's `rows`."""
    regression = marginal.kept
    count = draw_count(len(design.rows) * len(design.response_levels or [0]))
    joint = posterior.draws_of(regression.terms, count)
    if regression.correlation is not None:
        return correlated_predictions(marginal, joint, design, question, generator)
    draws = PredictorDraws(regression.mean, joint, design, generator)
    auxiliaries = draws.thetas[:, regression.auxiliary]
    spread = Spread(marginal, draws.thetas)
    pieces = []
    for _, piece, eta in draws.pieces():
        rows = PredictedRows(regression.likelihood, piece, eta, auxiliaries, spread.sds(piece))
        pieces.append(pd.DataFrame(response_columns(rows, question, generator), piece.rows))
    return pd.concat(pieces)


def _rows_asked(marginal: Marginal, question: Question) -> tuple[Design, list[str]]:
    table, fitted = question.table, marginal.whole.design
    if not question.fitted:
        return marginal.design_for(table), []
    if len(fitted.rows) == len(table):
        return marginal.arranged(fitted), []
    try:  # A row that lacks only its response can be predicted.
        design, reason = marginal.design_for(table), "a missing covariate"
    except InputError:
        if not len(fitted.rows):
            raise
        design, reason = marginal.arranged(fitted), "a missing value"
    if left := len(table) - len(design.rows):
        return design, [f"There is no prediction for {counted(left, 'row')} with {reason}."]
    return design, []
