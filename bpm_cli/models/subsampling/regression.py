"""A regression's design as a tall likelihood, and its predictions."""

from collections.abc import Iterator

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.families.likelihood import Likelihood
from bpm_cli.formulas.design import Design
from bpm_cli.formulas.new_rows import new_rows
from bpm_cli.models.regression.keys import regression_parameters
from bpm_cli.models.subsampling.likelihood import TallLikelihood
from bpm_cli.models.subsampling.model import SubsamplingModel
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.forecasts import in_pieces, spread_of_draws
from bpm_cli.posterior.prediction import Prediction, Predictive, Question
from bpm_cli.posterior.responses import ScoredRows, response_columns, response_notes
from bpm_cli.spec.coefficients import centre_columns
from bpm_cli.spec.parameter import Parameter

_ROWS_AT_ONCE = 4000  # With every joint draw, their log densities take 64 MB.


class Regression(SubsamplingModel, Predictive, ScoredRows):
    design: Design
    """Without its rows."""
    dropped: Ints
    """The table's rows that lack a value, up to the last that is used."""

    def predict(self, posterior: Posterior, question: Question, generator: np.random.Generator) -> Prediction:
        rows, response, count = (
            new_rows(self.design, question.table),
            self.likelihood.response,
            len(self.likelihood.mixing),
        )
        thetas = posterior.theta[spread_of_draws(len(posterior.theta), len(rows.rows))]

        def columns(part: slice) -> dict[str, Floats]:
            piece = rows.take(np.arange(*part.indices(len(rows.rows))))
            predictors = thetas[:, :count] @ piece.fixed.T + piece.offset
            return response_columns(response, piece, predictors, thetas[:, count:], generator)

        table = in_pieces(columns, rows.rows, len(question.table), len(thetas))
        return Prediction(table, notes=response_notes(response.family, self.design))

    @property
    def scored(self) -> Likelihood:
        return self.likelihood.response

    def places(self) -> Ints:
        return np.delete(np.arange(len(self.likelihood) + len(self.dropped)), self.dropped)

    def log_likelihoods(self, posterior: Posterior, integrated: bool) -> Iterator[tuple[Ints, Floats]]:
        likelihood, width = self.likelihood, self.likelihood.width
        arguments = np.array([likelihood.arguments(theta) for theta in posterior.joint()[0]])
        for start in range(0, len(likelihood), _ROWS_AT_ONCE):
            rows = np.arange(start, min(start + _ROWS_AT_ONCE, len(likelihood)))
            part = likelihood.of_rows(rows)
            indices = arguments[:, :width] @ part.rows.T
            yield (
                rows,
                np.array(
                    [
                        part.given(auxiliary).pointwise(eta)
                        for auxiliary, eta in zip(arguments[:, width:], indices, strict=True)
                    ]
                ),
            )


def tall_regression(design: Design, response: Likelihood) -> tuple[TallLikelihood, list[Parameter]]:
    """The design's columns are centred in place, since a copy might not fit in memory."""
    if not design.fixed_names:
        raise InputError("model.formula has no terms whose coefficients could be estimated. Add one.")
    centring, count = (
        centre_columns(design.fixed, design.fixed_columns, response.family.thresholds),
        len(design.fixed_names),
    )
    rows = np.column_stack([design.fixed, design.offset]) if design.offset.any() else design.fixed
    rows = np.require(rows, None, ("C", "W"))
    likelihood = TallLikelihood(rows, response, centring.weights)
    for piece in likelihood.pieces():
        rows[piece, :count] = rows[piece, :count] @ centring.basis
    coefficients, auxiliary = regression_parameters(design.fixed_names, centring, response)
    return likelihood, coefficients + auxiliary
