"""A positive response whose log is normal about the predictor, with sd sigma."""

from typing import Any

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import inline
from bpm_cli.compiled.vector_math import log
from bpm_cli.families import gaussian
from bpm_cli.families.base import Auxiliary, Density, Terms
from bpm_cli.families.support import POSITIVE


@inline
def terms(y: float, trials: float, sigma: float, other: float) -> Terms:
    return gaussian.terms(log(y), trials, sigma, other)


@inline
def constant(y: float, trials: float, sigma: float, other: float) -> float:
    return gaussian.constant(y, trials, sigma, other) - log(y)


class Lognormal(gaussian.Gaussian):
    name = "lognormal"
    title = "Lognormal"
    support = POSITIVE
    merges = False
    links = ("identity",)

    @property
    def ratio(self) -> str:
        return "median"

    def density(self) -> Density:
        return super().density()._replace(terms=terms, constant=constant)

    def mean(self, eta: Floats, auxiliary: Auxiliary) -> Floats:
        return np.exp(eta + auxiliary.dispersion**2 / 2)

    def draw(self, eta: Floats, auxiliary: Auxiliary, generator: np.random.Generator) -> Floats:
        return np.exp(super().draw(eta, auxiliary, generator))

    def log_tail(self, y: Floats, eta: Floats, auxiliary: Auxiliary, upper: bool) -> Floats:
        return super().log_tail(np.log(y), eta, auxiliary, upper)

    def rough(self, y: Floats, trials: Any) -> Floats:
        return np.log(y)
