"""Successes in a known number of trials, whose chance is Beta(mu phi, (1 - mu) phi)."""

from typing import Any

import numpy as np
from scipy import special

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import inline, kernel
from bpm_cli.compiled.special import log_choose, log_rising, rising_slopes
from bpm_cli.compiled.vector_math import exp, log
from bpm_cli.families.base import Auxiliary, Density, Family, Terms
from bpm_cli.families.beta import PRECISION, beta_shapes
from bpm_cli.families.links import logistic_chances
from bpm_cli.families.support import SUCCESSES
from bpm_cli.spec.parameter import Parameter

_MOST_SUMMED = 10_000
"""With more trials than this, a tail is an average over `_QUANTILES` chances, good to about 1e-3."""
_QUANTILES = (np.arange(64) + 0.5) / 64


@inline
def terms(y: float, trials: float, phi: float, other: float) -> Terms:
    return y, trials - y, phi


@inline
def constant(y: float, trials: float, phi: float, other: float) -> float:
    return log_choose(trials, y) - log_rising(phi, trials) if y > 0 else 0.0


@inline
def value(eta: float, successes: float, failures: float, phi: float) -> float:
    mean, rest = logistic_chances(eta)
    first = log_rising(mean * phi if successes > 0 else phi, successes if successes > 0 else failures)
    return log_rising(rest * phi, failures) + (first if successes > 0 else -first)


@inline
def slopes(eta: float, successes: float, failures: float, phi: float) -> tuple[float, float]:
    mean, rest = logistic_chances(eta)
    (up, up_second), (down, down_second) = rising_slopes(mean * phi, successes), rising_slopes(rest * phi, failures)
    slope = rest * up - mean * down
    return slope, -rest * rest * up_second - mean * mean * down_second - (rest - mean) * slope


@kernel
def _log_sums(first: Floats, last: Floats, trials: Floats, a: Floats, b: Floats) -> Floats:
    """Of the chances of `first` to `last` successes, each of which is a simple multiple of the one before."""
    sums = np.full(len(a), -np.inf)
    for at in range(len(a)):
        n, k, total, term = trials[at], first[at], 0.0, 1.0
        level = log_choose(n, k) + log_rising(a[at], k) + log_rising(b[at], n - k) - log_rising(a[at] + b[at], n)
        while k <= last[at]:
            total += term
            if total > 1e8:
                level, term, total = level + log(total), term * exp(-log(total)), 1.0
            term *= (n - k) / (k + 1) * (a[at] + k) / (b[at] + (n - k - 1))
            k += 1
        sums[at] = level + log(total) if total > 0 else -np.inf
    return sums


class BetaBinomial(Family):
    name = "betabinomial"
    title = "Beta-binomial"
    links = ("logit",)
    support = SUCCESSES
    cost = 22.0
    dispersion = "phi"
    takes_trials = True
    concave = False

    def density(self) -> Density:
        return Density(terms, constant, value, slopes)

    def parameters(self, y: Floats, unit: float) -> list[Parameter]:
        return [PRECISION]

    def noise_variance(self, eta: float, auxiliary: Auxiliary) -> Any:
        return np.pi**2 / 3 + sum(special.zeta(2, shape) for shape in beta_shapes(np.asarray(eta), auxiliary))

    def draw(self, eta: Floats, auxiliary: Auxiliary, generator: np.random.Generator) -> Floats:
        return generator.binomial(
            np.asarray(auxiliary.trials, np.int64), generator.beta(*beta_shapes(eta, auxiliary))
        ).astype(float)

    def log_tail(self, y: Floats, eta: Floats, auxiliary: Auxiliary, upper: bool) -> Floats:
        y, trials, a, b = np.broadcast_arrays(y, auxiliary.trials, *beta_shapes(eta, auxiliary))
        tail, few = np.full(a.shape, -np.inf if upper else 0.0), trials <= _MOST_SUMMED
        first, last = (y + 1, trials) if upper else (0 * y, y)
        tail[few] = _log_sums(first[few], last[few], trials[few], a[few], b[few])
        if (many := ~few & (y < trials)).any():
            chances = special.betaincinv(y[many] + 1, (trials - y)[many], _QUANTILES[:, np.newaxis])
            tail[many] = np.log(
                (special.betaincc if upper else special.betainc)(a[many], b[many], chances).mean(axis=0)
            )
        return tail
