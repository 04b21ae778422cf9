"""A share that is Beta(mu phi, (1 - mu) phi)."""

from typing import Any

import numpy as np
from scipy import special

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import inline
from bpm_cli.compiled.special import gamma_slopes, log_gamma
from bpm_cli.compiled.vector_math import log, log1p
from bpm_cli.families.base import Auxiliary, Density, Family, Terms
from bpm_cli.families.links import logistic_chances
from bpm_cli.families.support import SHARES
from bpm_cli.families.tails import log_beta_tail
from bpm_cli.spec.parameter import Parameter

PRECISION = Parameter("phi", "log_normal(2, 2.5)", low=0, start=8.0)


@inline
def terms(y: float, trials: float, phi: float, other: float) -> Terms:
    return log(y), log1p(-y), phi


@inline
def constant(y: float, trials: float, phi: float, other: float) -> float:
    return log_gamma(phi) - log(y) - log1p(-y)


@inline
def value(eta: float, log_share: float, log_rest: float, phi: float) -> float:
    mean, rest = logistic_chances(eta)
    return phi * (mean * log_share + rest * log_rest) - log_gamma(mean * phi) - log_gamma(rest * phi)


@inline
def slopes(eta: float, log_share: float, log_rest: float, phi: float) -> tuple[float, float]:
    mean, rest = logistic_chances(eta)
    (up, up_curvature), (down, down_curvature) = gamma_slopes(mean * phi), gamma_slopes(rest * phi)
    slope = phi * mean * rest * (log_share - log_rest) - rest * up + mean * down
    return slope, rest * rest * up_curvature + mean * mean * down_curvature - (rest - mean) * slope


def beta_shapes(eta: Floats, auxiliary: Auxiliary) -> tuple[Floats, Floats]:
    first, second = (np.fmax(special.expit(side) * auxiliary.dispersion, 1e-300) for side in (eta, -eta))
    return first, second


class Beta(Family):
    name = "beta_family"
    title = "Beta"
    links = ("logit",)
    support = SHARES
    cost = 14.0
    dispersion = "phi"
    concave = False

    def density(self) -> Density:
        return Density(terms, constant, value, slopes)

    def parameters(self, y: Floats, unit: float) -> list[Parameter]:
        return [PRECISION]

    def noise_variance(self, eta: float, auxiliary: Auxiliary) -> Any:
        return sum(special.zeta(2, shape) for shape in beta_shapes(np.asarray(eta), auxiliary))

    def draw(self, eta: Floats, auxiliary: Auxiliary, generator: np.random.Generator) -> Floats:
        return generator.beta(*beta_shapes(eta, auxiliary)).clip(1e-300, 1 - 1e-16)

    def log_tail(self, y: Floats, eta: Floats, auxiliary: Auxiliary, upper: bool) -> Floats:
        return log_beta_tail(*beta_shapes(eta, auxiliary), special.logit(y), upper)
