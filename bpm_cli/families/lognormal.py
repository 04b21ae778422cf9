"""A positive response whose log is normal about the predictor, with sd sigma."""

from typing import Any

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import inline
from bpm_cli.compiled.vector_math import log
from bpm_cli.families import gaussian
from bpm_cli.families.base import Density, Own, Terms
from bpm_cli.families.support import POSITIVE


@inline
def terms(y: float, trials: float, sigma: float, other: float) -> Terms:
    return gaussian.terms(log(y), trials, sigma, other)


@inline
def constant(y: float, trials: float, sigma: float, other: float) -> float:
    return gaussian.constant(y, trials, sigma, other) - log(y)


class Lognormal(gaussian.Gaussian):
    name, title, support, merges = "lognormal", "Lognormal", POSITIVE, False
    links = ("identity",)

    @property
    def ratio(self) -> str:
        return "median"

    def density(self) -> Density:
        return super().density()._replace(terms=terms, constant=constant)

    def mean(self, eta: Floats, own: Own) -> Floats:
        return np.exp(eta + own.dispersion**2 / 2)

    def draw(self, eta: Floats, own: Own, generator: np.random.Generator) -> Floats:
        return np.exp(super().draw(eta, own, generator))

    def log_tail(self, y: Floats, eta: Floats, own: Own, upper: bool) -> Floats:
        return super().log_tail(np.log(y), eta, own, upper)

    def rough(self, y: Floats, trials: Any) -> Floats:
        return np.log(y)
