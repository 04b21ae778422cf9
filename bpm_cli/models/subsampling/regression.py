"""A regression as a tall likelihood, and what it offers after its fit."""

from collections.abc import Iterator

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.families.likelihood import ConditionalLikelihood, Likelihood
from bpm_cli.families.weights import default_weights
from bpm_cli.formulas.design import Design
from bpm_cli.models.base import Inputs
from bpm_cli.models.regression.declaration import Guess, declare_regression
from bpm_cli.models.subsampling.likelihood import TallLikelihood
from bpm_cli.models.subsampling.model import SubsamplingModel
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.predictions import RegressionFit
from bpm_cli.posterior.responses import each_draw, one_copy
from bpm_cli.spec.coefficients import centre_columns
from bpm_cli.terms.regression import Regression

_ROWS_AT_ONCE = 4000
"""With every joint draw, their log densities take 64 MB."""


class TallRegression(SubsamplingModel, RegressionFit):
    dropped: Ints
    """The table's rows that lack a value, up to the last that is used."""

    def warnings(self, posterior: Posterior) -> list[str]:
        return self.regression.cautions + super().warnings(posterior)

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
            eta = arguments[:, :width] @ part.rows.T
            yield rows, each_draw(one_copy(part.response), eta, arguments[:, width:], ConditionalLikelihood.pointwise)


def tall_regression(design: Design, response: Likelihood, inputs: Inputs) -> tuple[Regression, TallLikelihood]:
    """The design's columns are centred in place, since a copy might not fit in memory."""
    if not design.fixed_names:
        raise InputError("model.formula has no terms whose coefficients could be estimated. Add one.")
    weights = default_weights(design, inputs.table)
    centring = centre_columns(design.fixed, design.fixed_columns, response.family.thresholds, weights)
    # A fit would take a pass over the data, so the first guess is the response's level and no slopes.
    guess = Guess(centring, response.level / centring.sizes * centring.carries_level, response.unit)
    checks_noise = inputs.conventions.checks_noise_in_every_kind
    regression = declare_regression(design, response, [], guess, inputs, checks_noise).without_rows()
    rows = np.column_stack([design.fixed, design.offset]) if design.offset.any() else design.fixed
    rows = np.require(rows, None, ("C", "W"))
    likelihood = TallLikelihood(rows, response, centring.weights)
    count = regression.coefficient_count
    for piece in likelihood.pieces():
        rows[piece, :count] = rows[piece, :count] @ centring.basis
    return regression, likelihood
