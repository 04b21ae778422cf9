"""From a design to a `Regression`: its checks, its parameters with their default priors, and its predictor.

Every model with a formula and a family comes this way, after `RegressionKeys.read`. They differ only in their terms,
and in how they make a first guess.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.families.likelihood import Likelihood
from bpm_cli.families.weights import default_weights
from bpm_cli.formulas.design import Design
from bpm_cli.models.base import Inputs
from bpm_cli.models.regression.identification import check_groups, check_noise
from bpm_cli.spec.coefficients import Centring, coefficient_parameters
from bpm_cli.spec.parameter import Parameter
from bpm_cli.terms.base import TermContext, TermMaker
from bpm_cli.terms.groups import restated_blocks, space_of
from bpm_cli.terms.predictor import LinearPredictor, declare_terms
from bpm_cli.terms.regression import Regression
from bpm_cli.terms.residuals.base import ResidualCorrelation


@dataclass(frozen=True, eq=False)
class Guess:
    """Where the search for the mode starts."""

    centring: Centring
    coefficients: Floats
    """Of the centred columns."""
    spread: float
    """The sd that they leave unexplained, on the scale of the predictor."""
    sigma: float | None = None
    """The residual sd under an identity link, if there is a better guess than the family's."""


def declare_regression(
    design: Design,
    likelihood: Likelihood,
    makers: Sequence[TermMaker],
    guess: Guess,
    inputs: Inputs,
    checks_noise: bool,
    correlation: ResidualCorrelation | None = None,
) -> Regression:
    """The design's `rows` are places in the table of `inputs`."""
    table = inputs.table
    cautions = check_groups(design, likelihood, table.source)
    if checks_noise:
        cautions += check_noise(design, likelihood, inputs.priors, table.source)
    starts = guess.centring.basis @ guess.coefficients
    coefficients = coefficient_parameters(design.fixed_names, guess.centring, likelihood.level, likelihood.unit, starts)
    context = TermContext(
        table,
        design.rows,
        inputs.priors,
        likelihood.unit,
        guess.spread,
        first=len(coefficients),
        weights=default_weights(design, table),
        attachments=inputs.attachments,
        design=design,
    )
    terms = declare_terms(makers, context)
    parameters = coefficients + [each for term in terms for each in term.parameters]
    if correlation is not None:
        parameters += correlation.parameters
        cautions += correlation.cautions
        inflation = correlation.variance(np.array([each.start for each in correlation.parameters]))
        guess = replace(guess, sigma=guess.sigma and guess.sigma / inflation**0.5)
    auxiliary = _auxiliary_parameters(design, likelihood, guess)
    if any(each.name in ("phi", "sigma") for term in terms for each in term.parameters):
        auxiliary = [_of_observations(each, likelihood.family.dispersion) for each in auxiliary]
    return Regression(
        replace(design, parts=[term.design(table, design) for term in terms]),
        likelihood,
        space_of(parameters + auxiliary, inputs.priors, restated_blocks(terms)),
        LinearPredictor("mean", slice(0, len(coefficients)), terms),
        cautions,
        correlation=correlation,
    )


def _auxiliary_parameters(design: Design, likelihood: Likelihood, guess: Guess) -> list[Parameter]:
    centre = dict(zip(design.fixed_names, guess.centring.threshold_weights, strict=True))
    parameters = []
    for each in likelihood.parameters:
        is_threshold = each.group == "coefficients"
        if is_threshold and centre:
            start = (each.start or 0.0) + float(guess.centring.means @ guess.coefficients)
            each = replace(each, prior=f"centred({each.prior})", centre=centre, start=start)
        elif each.name == "sigma" and likelihood.family.link == "identity" and guess.sigma is not None:
            each = replace(each, start=guess.sigma)
        parameters.append(each)
    return parameters


def observation_name(dispersion: str | None, name: str) -> str:
    """Where `phi` and `sigma` are a term's, a family's are `obs_phi` and `obs_sigma`, with any terms after."""
    return f"obs_{name}" if dispersion in ("phi", "sigma") and name.startswith(dispersion) else name


def _of_observations(parameter: Parameter, dispersion: str | None) -> Parameter:
    if parameter.group is not None:
        return parameter
    centre = {observation_name(dispersion, name): weight for name, weight in parameter.centre.items()}
    return replace(parameter, name=observation_name(dispersion, parameter.name), centre=centre)
