"""Leave-one-out predictive densities by Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry, 2017)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from bpm_cli.arrays import Floats
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.prediction import Pointwise

LEAST_DRAWS = 25
"""Fewer leave under five in the tail, to which no Pareto distribution can be fitted."""


@dataclass(frozen=True, eq=False)
class Loo:
    elpd: Floats
    """The log density of one copy of each observation, given all the others."""
    pareto_k: Floats
    """The shape of the tail of its weights."""
    draws: int
    copies: Floats
    """How many observations each stands for."""

    @classmethod
    def of(cls, model: Pointwise, posterior: Posterior) -> "Loo":
        elpd, shapes = np.full((2, len(model.observed())), np.nan)
        for indices, densities in model.log_likelihoods(posterior, integrated=True):
            elpd[indices], shapes[indices] = smoothed(densities)
        return cls(elpd, shapes, len(posterior.joint()[0]), model.copies())

    @property
    def total(self) -> float:
        return float(self.copies @ self.elpd)

    def standard_error(self, values: Floats) -> float:
        """Of the sum over every copy of a value for each observation."""
        count = self.copies.sum()
        squares = self.copies @ (values - self.copies @ values / count) ** 2
        return float(np.sqrt(squares * count / max(count - 1, 1)))

    @property
    def limit(self) -> float:
        """Above this k an estimate from so many draws is unreliable (Vehtari et al., 2024)."""
        return min(1 - 1 / math.log10(self.draws), 0.7)


@np.errstate(all="ignore")
def smoothed(log_densities: Floats) -> tuple[Floats, Floats]:
    """The leave-one-out log density and Pareto k of each column, from its log density at each posterior draw."""
    densities = np.sort(log_densities.T, axis=1)[:, ::-1]
    count = math.ceil(min(0.2 * len(log_densities), 3 * math.sqrt(len(log_densities))))
    log_weights = densities[:, -1:] - densities
    cutoff = np.exp(log_weights[:, -count - 1, np.newaxis])
    shape, scale = _fit_pareto(np.exp(log_weights[:, -count:]) - cutoff)
    quantiles = np.expm1(-shape * np.log1p(-(np.arange(count) + 0.5) / count)) * scale / shape
    # Weights that hardly vary, as those of a row with no weight, have no tail and need no smoothing.
    even = -log_weights[:, -count - 1] < 1e-9
    fitted = np.isfinite(quantiles).all(axis=1) & ~even
    log_weights[fitted, -count:] = np.minimum(np.log(cutoff + quantiles), 0)[fitted]
    elpd = logsumexp(log_weights + densities, axis=1) - logsumexp(log_weights, axis=1)
    return elpd, np.where(fitted, shape[:, 0], np.where(even, 0.0, np.inf))


def _fit_pareto(tails: Floats) -> tuple[Floats, Floats]:
    """Zhang and Stephens's (2009) estimates for each sorted row, as columns, with the shape drawn a little to 0.5."""
    count = tails.shape[1]
    points = 30 + math.isqrt(count)
    # A chain that stood still repeats its draws, and the lower quartile may then be zero.
    quartile = np.maximum(tails[:, int(count / 4 + 0.5) - 1, np.newaxis], np.where(tails > 0, tails, 1).min(1)[:, None])
    rates = (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile) + 1 / tails[:, -1:]
    shapes = np.column_stack([np.log1p(-rate[:, np.newaxis] * tails).mean(axis=1) for rate in rates.T])
    rate = (softmax(count * (np.log(-rates / shapes) - shapes - 1), axis=1) * rates).sum(axis=1, keepdims=True)
    shape = np.log1p(-rate * tails).mean(axis=1, keepdims=True)
    return (count * shape + 5) / (count + 10), -shape / rate
