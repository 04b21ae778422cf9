"""Counts with variance mu + mu^2 / shape."""

from typing import Any

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import inline
from bpm_cli.compiled.special import log_gamma, log_rising
from bpm_cli.compiled.vector_math import log, softplus
from bpm_cli.families.base import Auxiliary, Density, Family, Terms
from bpm_cli.families.links import logistic_chances
from bpm_cli.families.poisson import draw_counts
from bpm_cli.families.support import COUNTS
from bpm_cli.families.tails import log_beta_tail
from bpm_cli.spec.parameter import Parameter


@inline
def terms(y: float, trials: float, shape: float, other: float) -> Terms:
    return y, shape, log(shape)


@inline
def constant(y: float, trials: float, shape: float, other: float) -> float:
    return log_rising(shape, y) - y * log(shape) - log_gamma(y + 1) if y > 0 else 0.0


@inline
def value(eta: float, y: float, shape: float, log_shape: float) -> float:
    return y * eta - (y + shape) * softplus(eta - log_shape)


@inline
def slopes(eta: float, y: float, shape: float, log_shape: float) -> tuple[float, float]:
    chance, rest = logistic_chances(eta - log_shape)
    return y * rest - shape * chance, (y + shape) * chance * rest


class NegativeBinomial(Family):
    name = "negative_binomial"
    title = "Negative binomial"
    links = ("log",)
    support = COUNTS
    cost = 3.5
    merges = True
    dispersion = "shape"

    def density(self) -> Density:
        return Density(terms, constant, value, slopes)

    def parameters(self, y: Floats, unit: float) -> list[Parameter]:
        return [Parameter("shape", "log_normal(1, 2)", low=0, start=3.0)]

    def noise_variance(self, eta: float, auxiliary: Auxiliary) -> Any:
        return np.log1p(np.exp(-eta) + 1 / auxiliary.dispersion)

    def draw(self, eta: Floats, auxiliary: Auxiliary, generator: np.random.Generator) -> Floats:
        return draw_counts(
            np.exp(eta) * generator.gamma(auxiliary.dispersion, 1 / auxiliary.dispersion, eta.shape), generator
        )

    def log_tail(self, y: Floats, eta: Floats, auxiliary: Auxiliary, upper: bool) -> Floats:
        return log_beta_tail(y + 1, auxiliary.dispersion, eta - np.log(auxiliary.dispersion), not upper)
