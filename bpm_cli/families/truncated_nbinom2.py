"""Negative binomial counts with the zeros removed. The link gives the mean before that."""

import numpy as np
from scipy import special

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import inline
from bpm_cli.compiled.vector_math import expm1, log_one_less_exp, softplus
from bpm_cli.families import negative_binomial as whole
from bpm_cli.families.base import Auxiliary, Density
from bpm_cli.families.links import logistic_chances
from bpm_cli.families.poisson import draw_counts
from bpm_cli.families.support import POSITIVE_COUNTS
from bpm_cli.families.tails import without_zero
from bpm_cli.families.truncated_poisson import rate_after_first

_TINY = 1e-290


@inline
def value(eta: float, y: float, shape: float, log_shape: float) -> float:
    rate = shape * softplus(eta - log_shape)  # Minus the log chance of zero.
    return whole.value(eta, y, shape, log_shape) - (log_one_less_exp(-rate) if rate > _TINY else eta)


@inline
def slopes(eta: float, y: float, shape: float, log_shape: float) -> tuple[float, float]:
    (slope, curvature), (chance, rest) = whole.slopes(eta, y, shape, log_shape), logistic_chances(eta - log_shape)
    rate = shape * softplus(eta - log_shape)
    correction = shape * chance / expm1(rate) if rate > _TINY else 1.0
    return slope - correction, curvature + correction * (rest - shape * chance - correction)


def _rate(eta: Floats, auxiliary: Auxiliary) -> Floats:
    return auxiliary.dispersion * np.logaddexp(0, eta - np.log(auxiliary.dispersion))


class TruncatedNbinom2(whole.NegativeBinomial):
    name = "truncated_nbinom2"
    title = "Truncated negative binomial"
    support = POSITIVE_COUNTS
    cost = 8.0
    concave = False

    def density(self) -> Density:
        return Density(whole.terms, whole.constant, value, slopes)

    def mean(self, eta: Floats, auxiliary: Auxiliary) -> Floats:
        eta = np.maximum(eta, -300)
        return np.exp(eta) / -np.expm1(-_rate(eta, auxiliary))

    def draw(self, eta: Floats, auxiliary: Auxiliary, generator: np.random.Generator) -> Floats:
        """The count is a Poisson number of logarithmic jumps: the first, and a negative binomial for the rest."""
        rate, log_odds = _rate(eta, auxiliary), eta - np.log(auxiliary.dispersion)
        shape = auxiliary.dispersion * rate_after_first(rate, generator) / np.fmax(rate, _TINY)
        first = generator.logseries(np.fmin(special.expit(log_odds), 1 - 1e-16))
        return first + draw_counts(np.exp(log_odds) * generator.gamma(np.fmax(shape, 0)), generator)

    def log_tail(self, y: Floats, eta: Floats, auxiliary: Auxiliary, upper: bool) -> Floats:
        above, below = super().log_tail(y, eta, auxiliary, True), super().log_tail(y, eta, auxiliary, False)
        return without_zero(above, below, -_rate(eta, auxiliary), upper)
