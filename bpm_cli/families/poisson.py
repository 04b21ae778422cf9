"""Counts whose variance equals their mean."""

from typing import Any

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import inline
from bpm_cli.compiled.special import log_gamma
from bpm_cli.compiled.vector_math import exp
from bpm_cli.families.base import Auxiliary, Density, Family, Terms
from bpm_cli.families.support import COUNTS
from bpm_cli.families.tails import log_gamma_tail


@inline
def terms(y: float, trials: float, dispersion: float, other: float) -> Terms:
    return y, 0.0, 0.0


@inline
def constant(y: float, trials: float, dispersion: float, other: float) -> float:
    return -log_gamma(y + 1) if y > 0 else 0.0


@inline
def value(eta: float, y: float, b: float, c: float) -> float:
    return y * eta - exp(eta)


@inline
def slopes(eta: float, y: float, b: float, c: float) -> tuple[float, float]:
    mean = exp(eta)
    return y - mean, mean


def draw_counts(mean: Floats, generator: np.random.Generator) -> Floats:
    return generator.poisson(np.fmin(mean, 1e18)).astype(float)  # NumPy's generator stops a little above this.


class Poisson(Family):
    name = "poisson"
    title = "Poisson"
    links = ("log",)
    support = COUNTS
    cost = 2.0
    merges = True

    @property
    def cumulant(self) -> str | None:
        return "exp"

    def density(self) -> Density:
        return Density(terms, constant, value, slopes)

    def noise_variance(self, eta: float, auxiliary: Auxiliary) -> Any:
        return np.log1p(np.exp(-eta))

    def draw(self, eta: Floats, auxiliary: Auxiliary, generator: np.random.Generator) -> Floats:
        return draw_counts(np.exp(eta), generator)

    def log_tail(self, y: Floats, eta: Floats, auxiliary: Auxiliary, upper: bool) -> Floats:
        return log_gamma_tail(y + 1, eta, not upper)
