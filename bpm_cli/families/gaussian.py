"""A normal response with sd sigma."""

import math
from typing import Any, ClassVar

import numpy as np
from scipy import special

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import inline
from bpm_cli.compiled.special import LOG_ROOT_TWO_PI
from bpm_cli.compiled.vector_math import log
from bpm_cli.families.base import Auxiliary, Density, Family, Terms, sigma_parameter
from bpm_cli.families.censoring import with_censoring
from bpm_cli.families.links import LINKS
from bpm_cli.families.support import NUMBERS
from bpm_cli.spec.parameter import Parameter


@inline
def terms(y: float, trials: float, sigma: float, other: float) -> Terms:
    return y, 1 / (sigma * sigma), 0.0


@inline
def constant(y: float, trials: float, sigma: float, other: float) -> float:
    return -log(sigma) - LOG_ROOT_TWO_PI


class Gaussian(Family):
    name = "gaussian"
    title = "Gaussian"
    support = NUMBERS
    links: ClassVar[tuple[str, ...]] = ("identity", "log")
    cost = 1.0
    merges = True
    dispersion = "sigma"
    takes_se = True
    compiles_tails = True

    @property
    def concave(self) -> bool:
        return self.link == "identity"

    @property
    def levels_off(self) -> bool:
        return self.link == "log"

    @property
    def quadratic(self) -> bool:
        return self.link == "identity"

    def density(self) -> Density:
        curve = LINKS[self.link].curve

        @inline
        def value(eta: float, y: float, precision: float, c: float) -> float:
            return -0.5 * precision * (y - curve(eta)[0]) ** 2

        @inline
        def slopes(eta: float, y: float, precision: float, c: float) -> tuple[float, float]:
            mean, first, second = curve(eta)
            return precision * (y - mean) * first, precision * (first * first - (y - mean) * second)

        return Density(terms, constant, value, slopes)

    def censored_density(self) -> Density:
        curve = LINKS[self.link].curve

        @inline
        def standard(eta: float, y: float, precision: float) -> Terms:
            (mean, first, second), root = curve(eta), math.sqrt(precision)
            return (y - mean) * root, -first * root, -second * root

        return with_censoring(self.density(), LINKS["probit"], standard)

    def parameters(self, y: Floats, unit: float) -> list[Parameter]:
        return [sigma_parameter(unit if self.link == "identity" else float(y.std() or 1.0))]

    def noise_variance(self, eta: float, auxiliary: Auxiliary) -> Any:
        return np.log1p((auxiliary.dispersion * np.exp(-eta)) ** 2) if self.link == "log" else auxiliary.dispersion**2

    def draw(self, eta: Floats, auxiliary: Auxiliary, generator: np.random.Generator) -> Floats:
        return generator.normal(LINKS[self.link].inverse(eta), auxiliary.dispersion)

    def log_tail(self, y: Floats, eta: Floats, auxiliary: Auxiliary, upper: bool) -> Floats:
        error = (y - LINKS[self.link].inverse(eta)) / auxiliary.dispersion
        return special.log_ndtr(-error if upper else error)

    def rough(self, y: Floats, trials: Any) -> Floats:
        return y if self.link == "identity" else np.log(np.maximum(y, 0.05 * np.abs(y).mean() or 1.0))

    def scatter_term(self, scatter: float, auxiliary: Auxiliary) -> float:
        return -0.5 * scatter / auxiliary.dispersion**2
