"""A heavy-tailed response: Student's t with scale sigma and nu degrees of freedom."""

import math
from typing import Any

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import inline
from bpm_cli.compiled.special import log_rising
from bpm_cli.compiled.vector_math import log, log1p
from bpm_cli.families.base import Auxiliary, Density, Family, Terms, sigma_parameter
from bpm_cli.families.support import NUMBERS
from bpm_cli.families.tails import log_beta_tail
from bpm_cli.spec.parameter import Parameter


@inline
def terms(y: float, trials: float, sigma: float, nu: float) -> Terms:
    return y, 1 / (nu * sigma * sigma), 0.5 * (nu + 1)


@inline
def constant(y: float, trials: float, sigma: float, nu: float) -> float:
    return log_rising(0.5 * nu, 0.5) - 0.5 * log(nu * math.pi) - log(sigma)


@inline
def value(eta: float, y: float, precision: float, power: float) -> float:
    return -power * log1p(precision * (y - eta) ** 2)


@inline
def slopes(eta: float, y: float, precision: float, power: float) -> tuple[float, float]:
    share = 1 / (1 + precision * (y - eta) ** 2)
    weight = 2 * power * precision * share
    return weight * (y - eta), weight * (2 * share - 1)


class Student(Family):
    name = "student"
    title = "Student-t"
    links = ("identity",)
    support = NUMBERS
    cost = 2.5
    dispersion = "sigma"
    takes_se = True
    concave = False

    def density(self) -> Density:
        return Density(terms, constant, value, slopes)

    def parameters(self, y: Floats, unit: float) -> list[Parameter]:
        """The prior of Juárez and Steel (2010). Above 1, the response has a mean."""
        return [sigma_parameter(unit), Parameter("nu", "gamma(2, 0.1)", low=1, start=6.0)]

    def noise_variance(self, eta: float, auxiliary: Auxiliary) -> Any:
        return auxiliary.dispersion**2 * (nu / (nu - 2) if (nu := auxiliary.others[0]) > 2 else math.inf)

    def draw(self, eta: Floats, auxiliary: Auxiliary, generator: np.random.Generator) -> Floats:
        return eta + auxiliary.dispersion * generator.standard_t(auxiliary.others[0], eta.shape)

    def log_tail(self, y: Floats, eta: Floats, auxiliary: Auxiliary, upper: bool) -> Floats:
        error, nu = (y - eta) / auxiliary.dispersion, auxiliary.others[0]
        outer = log_beta_tail(nu / 2, 0.5, np.log(nu / error**2), upper=False) - math.log(2)
        return np.where((error > 0) == upper, outer, np.log1p(-np.exp(outer)))
