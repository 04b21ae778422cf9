"""Returns: normal about zero, with the predictor as their log variance."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import inline
from bpm_cli.compiled.special import LOG_ROOT_TWO_PI
from bpm_cli.compiled.vector_math import exp
from bpm_cli.families.base import Auxiliary, Density, Family, Terms
from bpm_cli.families.support import NUMBERS


@inline
def terms(y: float, trials: float, dispersion: float, other: float) -> Terms:
    return 0.5 * y * y, 0.0, 0.0


@inline
def constant(y: float, trials: float, dispersion: float, other: float) -> float:
    return -LOG_ROOT_TWO_PI


@inline
def value(eta: float, half_square: float, b: float, c: float) -> float:
    return -0.5 * eta - (half_square * exp(-eta) if half_square > 0 else 0.0)


@inline
def slopes(eta: float, half_square: float, b: float, c: float) -> tuple[float, float]:
    curvature = half_square * exp(-eta) if half_square > 0 else 0.0
    return curvature - 0.5, curvature


class Volatility(Family):
    name = "volatility"
    title = "Stochastic volatility"
    links = ("log",)
    support = replace(
        NUMBERS,
        holds=lambda y: (y == 0) | ((np.abs(y) > 1e-100) & (np.abs(y) < 1e100)),
        needs="a number whose square can be held. Correct or rescale it",
    )
    cost = 2.0
    series_only = True

    def density(self) -> Density:
        return Density(terms, constant, value, slopes)

    def mean(self, eta: Floats, auxiliary: Auxiliary) -> Floats:
        return np.zeros_like(eta)

    def sd(self, eta: Floats) -> Floats:
        return np.exp(eta / 2)

    def draw(self, eta: Floats, auxiliary: Auxiliary, generator: np.random.Generator) -> Floats:
        return np.exp(eta / 2) * generator.normal(size=eta.shape)

    def log_tail(self, y: Floats, eta: Floats, auxiliary: Auxiliary, upper: bool) -> Floats:
        return special.log_ndtr((-y if upper else y) * np.exp(-eta / 2))

    def rough(self, y: Floats, trials: Any) -> Floats:
        return np.log((y**2 + (np.median(y[y != 0] ** 2) if y.any() else 1.0)) / 2)

    def scale(self, y: Floats, trials: Any, offset: Floats) -> tuple[float, float]:
        return float(np.log((y**2).mean()) - offset.mean()), 1.0
