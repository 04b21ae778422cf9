"""The response families, each reduced to one of three forms of a row's log likelihood.

With eta the linear predictor, y the response and w a weight, and up to terms free of eta:

    LOG      y eta - w exp(eta)            Poisson
    LOGIT    y eta - w log(1 + exp(eta))   binomial (w trials); negative binomial (w = y + shape, eta less log shape)
    SQUARE   -w (y - eta)^2 / 2            Gaussian (w = 1 / sigma^2)

Rows of a panel with the same covariates merge into one, by adding y and w (for SQUARE, averaging y).
"""

from typing import Literal

import numpy as np
from scipy.special import expit

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import inline, kernel
from bpm_cli.compiled.vector_math import exp, softplus

Family = Literal["poisson", "negative_binomial", "bernoulli", "binomial", "gaussian"]
LOG, LOGIT, SQUARE = range(3)
FORMS = {"poisson": LOG, "negative_binomial": LOGIT, "bernoulli": LOGIT, "binomial": LOGIT, "gaussian": SQUARE}
DISPERSION = {"negative_binomial": "shape", "gaussian": "sigma"}
"""The families with a parameter of their own, which comes last in theta."""


@inline
def row_value(form: int, eta: float, y: float, weight: float) -> float:
    if form == LOG:
        return y * eta - weight * exp(eta)
    if form == LOGIT:
        return y * eta - weight * softplus(eta)
    return -0.5 * weight * (y - eta) ** 2


@inline
def row_slopes(form: int, eta: float, y: float, weight: float) -> tuple[float, float]:
    """The first derivative in eta, and minus the second."""
    if form == LOG:
        mean = weight * exp(eta)
        return y - mean, mean
    if form == LOGIT:
        odds = exp(-abs(eta))
        likelier = 1 / (1 + odds)
        return y - weight * likelier * (1.0 if eta > 0 else odds), weight * odds * likelier * likelier
    return weight * (y - eta), weight


@kernel
def row_terms(form: int, eta: Floats, y: Floats, weight: Floats) -> Floats:
    """Each row's value and its two slopes, shaped (3, rows)."""
    terms = np.empty((3, len(eta)))
    for row in range(len(eta)):
        terms[0, row] = row_value(form, eta[row], y[row], weight[row])
        terms[1, row], terms[2, row] = row_slopes(form, eta[row], y[row], weight[row])
    return terms


def draw_response(
    family: Family, eta: Floats, trials: Floats, dispersion: float, generator: np.random.Generator
) -> Floats:
    if family == "gaussian":
        return generator.normal(eta, dispersion)
    if family in ("bernoulli", "binomial"):
        return generator.binomial(trials.astype(np.int64), expit(eta)).astype(float)
    mean = np.exp(np.minimum(eta, 35))  # NumPy's Poisson generator stops a little above this.
    if family == "negative_binomial":
        mean = np.minimum(mean * generator.gamma(dispersion, 1 / dispersion, len(eta)), 1e18)
    return generator.poisson(mean).astype(float)
