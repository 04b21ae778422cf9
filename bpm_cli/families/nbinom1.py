"""Negative binomial counts with variance mu (1 + phi)."""

from typing import Any

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import inline
from bpm_cli.compiled.special import log_gamma, log_rising, rising_slopes
from bpm_cli.compiled.vector_math import exp, log1p
from bpm_cli.families.base import Auxiliary, Density, Family, Terms
from bpm_cli.families.poisson import draw_counts
from bpm_cli.families.support import COUNTS
from bpm_cli.families.tails import log_beta_tail
from bpm_cli.spec.parameter import Parameter


@inline
def terms(y: float, trials: float, phi: float, other: float) -> Terms:
    return y, 1 / phi, log1p(phi)


@inline
def constant(y: float, trials: float, phi: float, other: float) -> float:
    return -y * log1p(1 / phi) - log_gamma(y + 1) if y > 0 else 0.0


@inline
def value(eta: float, y: float, inverse: float, log_inflation: float) -> float:
    size = inverse * exp(eta)
    return log_rising(size, y) - size * log_inflation


@inline
def slopes(eta: float, y: float, inverse: float, log_inflation: float) -> tuple[float, float]:
    size = inverse * exp(eta)
    first, second = rising_slopes(size, y)
    slope = first - size * log_inflation
    return slope, -slope - second


class Nbinom1(Family):
    name = "nbinom1"
    title = "Negative binomial (nbinom1)"
    links = ("log",)
    support = COUNTS
    cost = 12.0
    dispersion = "phi"
    concave = False

    def density(self) -> Density:
        return Density(terms, constant, value, slopes)

    def parameters(self, y: Floats, unit: float) -> list[Parameter]:
        return [Parameter("phi", "log_normal(0, 2.5)", low=0, start=max(float(y.var() / y.mean()) / 2, 0.5))]

    def noise_variance(self, eta: float, auxiliary: Auxiliary) -> Any:
        return np.log1p(np.exp(-eta) * (1 + auxiliary.dispersion))

    def draw(self, eta: Floats, auxiliary: Auxiliary, generator: np.random.Generator) -> Floats:
        return draw_counts(generator.gamma(np.exp(eta) / auxiliary.dispersion, auxiliary.dispersion), generator)

    def log_tail(self, y: Floats, eta: Floats, auxiliary: Auxiliary, upper: bool) -> Floats:
        return log_beta_tail(y + 1, np.exp(eta) / auxiliary.dispersion, np.log(auxiliary.dispersion), not upper)
