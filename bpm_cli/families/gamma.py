"""A positive response with mean mu and variance mu^2 / shape."""

from typing import Any

import numpy as np
from scipy import special

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import inline
from bpm_cli.compiled.special import log_gamma
from bpm_cli.compiled.vector_math import exp, log
from bpm_cli.families.base import Auxiliary, Density, Family, Terms
from bpm_cli.families.support import POSITIVE
from bpm_cli.families.tails import log_gamma_tail
from bpm_cli.spec.parameter import Parameter


@inline
def terms(y: float, trials: float, shape: float, other: float) -> Terms:
    return y, shape, 0.0


@inline
def constant(y: float, trials: float, shape: float, other: float) -> float:
    return shape * log(shape) - log_gamma(shape) + (shape - 1) * log(y)


@inline
def value(eta: float, y: float, shape: float, c: float) -> float:
    return -shape * (eta + y * exp(-eta))


@inline
def slopes(eta: float, y: float, shape: float, c: float) -> tuple[float, float]:
    curvature = shape * y * exp(-eta)
    return curvature - shape, curvature


class Gamma(Family):
    name = "Gamma"
    title = "Gamma"
    links = ("log",)
    support = POSITIVE
    cost = 2.0
    merges = True
    dispersion = "shape"
    default_in_r = "inverse"

    def density(self) -> Density:
        return Density(terms, constant, value, slopes)

    def parameters(self, y: Floats, unit: float) -> list[Parameter]:
        return [Parameter("shape", "log_normal(1.5, 2.5)", low=0, start=float((y / y.mean()).var() or 1.0) ** -1)]

    def noise_variance(self, eta: float, auxiliary: Auxiliary) -> Any:
        return special.zeta(2, auxiliary.dispersion)

    def draw(self, eta: Floats, auxiliary: Auxiliary, generator: np.random.Generator) -> Floats:
        return np.fmax(generator.gamma(auxiliary.dispersion, np.exp(eta) / auxiliary.dispersion), 1e-300)

    def log_tail(self, y: Floats, eta: Floats, auxiliary: Auxiliary, upper: bool) -> Floats:
        return log_gamma_tail(auxiliary.dispersion, np.log(auxiliary.dispersion * y) - eta, upper)
