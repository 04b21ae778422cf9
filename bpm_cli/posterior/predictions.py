"""Predictions from a linear predictor, for every model with a formula and a family."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.files.table import Table, counted
from bpm_cli.formulas.design import Design, Part
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.prediction import Labelled, Prediction, Predictive, Question, Replicable, draw_count
from bpm_cli.posterior.replicates import replicate_rows
from bpm_cli.posterior.responses import ScoredRows, response_columns, response_notes
from bpm_cli.terms.base import Term
from bpm_cli.terms.predictor import PredictorDraws
from bpm_cli.terms.regression import Regression

_MOST_NAMED = 5
"""New groups that a note names."""


class RegressionFit(Predictive, Replicable, ScoredRows):
    """A base of every model of a `Regression`, however its likelihood is estimated."""

    regression: Regression

    def predict(self, posterior: Posterior, question: Question, generator: np.random.Generator) -> Prediction:
        design, notes = _rows_asked(self.regression, question)
        notes += response_notes(self.regression) + new_group_notes(self.regression.terms, design.parts)
        columns = predict_rows(self.regression, posterior, design, generator)
        return Prediction(columns.reindex(range(len(question.table))), notes=notes)

    def replicate(self, table: Table, values: Floats, generator: np.random.Generator) -> pd.DataFrame:
        design = self.regression.design
        if not len(design.rows):
            design = self.regression.design_for(table)
            design = design.take(np.searchsorted(design.rows, self.places()))
        return replicate_rows(self.regression, design, self.scored, table, values, generator)

    def latent_variables(self, latents: Floats) -> dict[str, Labelled]:
        variables = {}
        for name in dict.fromkeys(term.name for term in self.regression.terms):
            terms = [term for term in self.regression.terms if term.name == name]
            draws = [latents[:, term.latent_span].reshape(len(latents), term.size, -1) for term in terms]
            labels = {name: list(terms[0].levels), f"{name}__effect": [each for term in terms for each in term.effects]}
            variables[f"r_{name}"] = Labelled(np.concatenate(draws, axis=1).swapaxes(1, 2), labels)
        return variables


def predict_rows(
    regression: Regression, posterior: Posterior, design: Design, generator: np.random.Generator
) -> pd.DataFrame:
    """The columns of a prediction, indexed by the design's `rows`."""
    count = draw_count(len(design.rows) * len(design.response_levels or [0]))
    draws = PredictorDraws(regression.mean, posterior.draws_of(regression.terms, count), design, generator)
    auxiliaries = draws.thetas[:, regression.auxiliary]
    pieces = [
        pd.DataFrame(response_columns(regression.likelihood, piece, eta, auxiliaries, generator), piece.rows)
        for _, piece, eta in draws.pieces()
    ]
    return pd.concat(pieces)


def _rows_asked(regression: Regression, question: Question) -> tuple[Design, list[str]]:
    table, fitted = question.table, regression.design
    if not question.fitted:
        return regression.design_for(table), []
    if len(fitted.rows) == len(table):
        return fitted, []
    try:  # A row that lacks only its response can be predicted.
        design, reason = regression.design_for(table), "a missing covariate"
    except InputError:
        if not len(fitted.rows):
            raise
        design, reason = fitted, "a missing value"
    if left := len(table) - len(design.rows):
        return design, [f"There is no prediction for {counted(left, 'row')} with {reason}."]
    return design, []


def new_group_notes(terms: Sequence[Term], parts: Sequence[Part]) -> list[str]:
    notes = {}
    for term, part in zip(terms, parts, strict=True):
        count = int((part.group >= term.level_count).sum())
        if not count or not term.independent_levels:
            continue
        names = [f"'{label[:40]}'" for label in part.group_labels[term.level_count :] if label]
        if len(names) > _MOST_NAMED:
            names[_MOST_NAMED:] = ["..."]
        shown = f" ({', '.join(names)})" if names else ""
        notes[term.name] = (
            f"For {counted(count, 'row')} the {term.name} is new{shown}, so its effects are drawn afresh."
        )
    return list(notes.values())
