"""A regression's design as a tall likelihood."""

import numpy as np

from bpm_cli.errors import InputError
from bpm_cli.families.likelihood import Likelihood
from bpm_cli.formulas.design import Design
from bpm_cli.models.regression import regression_parameters
from bpm_cli.models.subsampling.likelihood import TallLikelihood
from bpm_cli.spec.coefficients import centre_columns
from bpm_cli.spec.parameter import Parameter


def tall_regression(design: Design, response: Likelihood) -> tuple[TallLikelihood, list[Parameter]]:
    """The design's columns are centred in place, since a copy might not fit in memory."""
    if not design.fixed_names:
        raise InputError("model.formula has no terms whose coefficients could be estimated. Add one.")
    centring, count = (
        centre_columns(design.fixed, design.fixed_columns, response.family.thresholds),
        len(design.fixed_names),
    )
    rows = (
        np.column_stack([design.fixed, design.offset]) if design.offset.any() else np.require(design.fixed, None, "CW")
    )
    likelihood = TallLikelihood(rows, response, centring.weights)
    for piece in likelihood.pieces():
        rows[piece, :count] = rows[piece, :count] @ centring.basis
    coefficients, own = regression_parameters(design.fixed_names, centring, response)
    return likelihood, coefficients + own
