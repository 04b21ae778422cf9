"""Poisson counts with the zeros removed. The link gives the mean before that."""

import numpy as np
from scipy import special

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import inline
from bpm_cli.families import poisson
from bpm_cli.families.base import Auxiliary, Density
from bpm_cli.families.links import LINKS
from bpm_cli.families.support import POSITIVE_COUNTS
from bpm_cli.families.tails import without_zero

# The chance of a count above zero is the inverse of this link.
_log_chances, _chance_slopes = LINKS["cloglog"].log_chances, LINKS["cloglog"].chance_slopes


@inline
def value(eta: float, y: float, b: float, c: float) -> float:
    some, none = _log_chances(eta)
    return y * eta + none - some


@inline
def slopes(eta: float, y: float, b: float, c: float) -> tuple[float, float]:
    slope, curvature, _, mean = _chance_slopes(eta)
    return y - mean - slope, mean - curvature


def rate_after_first(rate: Floats, generator: np.random.Generator) -> Floats:
    """Of a Poisson process that has an event, the part of the rate that is left once the first has come."""
    return np.fmax(rate + np.log1p(generator.random(rate.shape) * np.expm1(-rate)), 0)


class TruncatedPoisson(poisson.Poisson):
    name = "truncated_poisson"
    title = "Truncated Poisson"
    support = POSITIVE_COUNTS
    cost = 6.0

    @property
    def cumulant(self) -> str | None:
        return None

    def density(self) -> Density:
        return Density(poisson.terms, poisson.constant, value, slopes)

    def mean(self, eta: Floats, auxiliary: Auxiliary) -> Floats:
        return 1 / special.exprel(-np.exp(eta))

    def draw(self, eta: Floats, auxiliary: Auxiliary, generator: np.random.Generator) -> Floats:
        return 1 + poisson.draw_counts(rate_after_first(np.exp(eta), generator), generator)

    def log_tail(self, y: Floats, eta: Floats, auxiliary: Auxiliary, upper: bool) -> Floats:
        above, below = super().log_tail(y, eta, auxiliary, True), super().log_tail(y, eta, auxiliary, False)
        return without_zero(above, below, -np.exp(eta), upper)
