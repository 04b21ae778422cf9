"""A positive response, such as a time to failure, that is Weibull with mean mu."""

from typing import Any

import numpy as np
from scipy import special

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import inline
from bpm_cli.compiled.special import log_gamma
from bpm_cli.compiled.vector_math import exp, log
from bpm_cli.families.base import Auxiliary, Density, Family, Terms
from bpm_cli.families.censoring import with_censoring
from bpm_cli.families.links import LINKS
from bpm_cli.families.support import POSITIVE
from bpm_cli.spec.parameter import Parameter


@inline
def terms(y: float, trials: float, shape: float, other: float) -> Terms:
    return log(y) + log_gamma(1 + 1 / shape), shape, 0.0


@inline
def constant(y: float, trials: float, shape: float, other: float) -> float:
    return log(shape) - log(y)


@inline
def value(eta: float, centre: float, shape: float, c: float) -> float:
    log_hazard = shape * (centre - eta)
    return log_hazard - exp(log_hazard)


@inline
def slopes(eta: float, centre: float, shape: float, c: float) -> tuple[float, float]:
    hazard = exp(shape * (centre - eta))
    return shape * (hazard - 1), shape * shape * hazard


@inline
def standard(eta: float, centre: float, shape: float) -> Terms:
    return shape * (centre - eta), -shape, 0.0


class Weibull(Family):
    name = "weibull"
    title = "Weibull"
    links = ("log",)
    support = POSITIVE
    cost = 2.0
    dispersion = "shape"
    compiles_tails = True

    def density(self) -> Density:
        return Density(terms, constant, value, slopes)

    def censored_density(self) -> Density:
        return with_censoring(self.density(), LINKS["cloglog"], standard)

    def parameters(self, y: Floats, unit: float) -> list[Parameter]:
        return [Parameter("shape", "log_normal(0.5, 1.5)", low=0, start=1.3 / float(np.log(y).std() or 1.0))]

    def noise_variance(self, eta: float, auxiliary: Auxiliary) -> Any:
        return np.pi**2 / (6 * auxiliary.dispersion**2)

    def draw(self, eta: Floats, auxiliary: Auxiliary, generator: np.random.Generator) -> Floats:
        return np.exp(eta - special.gammaln(1 + 1 / auxiliary.dispersion)) * generator.weibull(
            auxiliary.dispersion, eta.shape
        )

    def log_tail(self, y: Floats, eta: Floats, auxiliary: Auxiliary, upper: bool) -> Floats:
        log_hazard = auxiliary.dispersion * (np.log(y) + special.gammaln(1 + 1 / auxiliary.dispersion) - eta)
        hazard = np.exp(log_hazard)
        return -hazard if upper else np.where(log_hazard < -40, log_hazard, np.log(-np.expm1(-hazard)))
