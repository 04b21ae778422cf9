"""Successes in a known number of trials."""

from dataclasses import replace

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import inline
from bpm_cli.compiled.special import log_choose
from bpm_cli.families.base import Auxiliary, Density, Family, Terms
from bpm_cli.families.links import LINKS
from bpm_cli.families.support import SUCCESSES
from bpm_cli.families.tails import log_beta_tail


@inline
def terms(y: float, trials: float, dispersion: float, other: float) -> Terms:
    return y, trials - y, 0.0


@inline
def constant(y: float, trials: float, dispersion: float, other: float) -> float:
    return log_choose(trials, y)


@inline
def _times(count: float, amount: float) -> float:
    """What did not happen costs nothing, even if its chance is zero."""
    return count * amount if count > 0 else 0.0


class Binomial(Family):
    name = "binomial"
    title = "Binomial"
    links = ("logit", "probit", "cloglog")
    support = SUCCESSES
    cost = 3.5
    merges = True
    takes_trials = True

    @property
    def cumulant(self) -> str | None:
        return "softplus" if self.link == "logit" else None

    def density(self) -> Density:
        log_chances, chance_slopes = LINKS[self.link].log_chances, LINKS[self.link].chance_slopes

        @inline
        def value(eta: float, successes: float, failures: float, c: float) -> float:
            success, failure = log_chances(eta)
            return _times(successes, success) + _times(failures, failure)

        @inline
        def slopes(eta: float, successes: float, failures: float, c: float) -> tuple[float, float]:
            up, up_curvature, down, down_curvature = chance_slopes(eta)
            return successes * up + _times(failures, down), successes * up_curvature + _times(failures, down_curvature)

        return Density(terms, constant, value, slopes)

    def draw(self, eta: Floats, auxiliary: Auxiliary, generator: np.random.Generator) -> Floats:
        return generator.binomial(np.asarray(auxiliary.trials, np.int64), LINKS[self.link].inverse(eta)).astype(float)

    def log_tail(self, y: Floats, eta: Floats, auxiliary: Auxiliary, upper: bool) -> Floats:
        tail = log_beta_tail(y + 1, np.maximum(auxiliary.trials - y, 1), LINKS[self.link].log_odds(eta), not upper)
        return np.where(y < auxiliary.trials, tail, -np.inf if upper else 0.0)


class Bernoulli(Binomial):
    name = "bernoulli"
    title = "Bernoulli"
    takes_trials = False
    support = replace(
        SUCCESSES, holds=lambda y: (y == 0) | (y == 1), needs="0 or 1. Recode it, or use binomial with trials"
    )
