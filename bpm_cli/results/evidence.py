"""The log marginal likelihood, by importance sampling over theta with fresh random numbers for every draw.

Each weight holds an unbiased likelihood estimate, so their mean is unbiased for the marginal likelihood
(importance sampling squared), and their spread gives its standard error.
"""

import math

import numpy as np

from bpm_cli.models.base import Request
from bpm_cli.randomness.source import Numbers
from bpm_cli.results.sample import Sample
from bpm_cli.samplers.mixture import fit_mixture
from bpm_cli.samplers.sampler import Sampler
from bpm_cli.tuning.noise import measure

_BUDGET = 3e8
_MOST_WORK = 2e8
_LEAST_EFFECTIVE_WEIGHTS = 10


def log_marginal_likelihood(sample: Sample, ess: float, generator: np.random.Generator) -> tuple[float, float] | None:
    """The estimate and its standard error, or None if a few weights outweigh all the rest."""
    model, positions = sample.plan.sampler.model, sample.positions
    positions = positions[:: max(len(positions) // 2000, 1)]
    factor = np.linalg.cholesky(np.atleast_2d(np.cov(positions.T)))
    proposal = fit_mixture(positions, positions.mean(axis=0), factor, min(ess, len(positions)))
    central = model.space.constrain(positions.mean(axis=0))[0]
    samples = model.least_samples
    while True:
        layout = model.layout(Request(samples))
        numbers: Numbers = "rqmc" if samples > 1 and layout.averaging != "none" else "mc"
        sampler = Sampler(model, layout, numbers)
        if measure(sampler, central, 12, generator).variance < 0.7 or sampler.work > _MOST_WORK / 2:
            break
        samples *= 2
    draws = proposal.draw(generator, int(np.clip(_BUDGET / sampler.work, 200, 4000)))
    thetas, log_weights = model.space.constrain_many(draws)
    log_weights += model.space.log_normaliser(central) - proposal.log_density(draws)
    estimator = sampler.estimator()
    for index in np.flatnonzero(np.isfinite(log_weights)):
        log_weights[index] += estimator(thetas[index], sampler.source.draw(generator))
    weights = np.exp(log_weights - log_weights.max())
    if not weights.sum() ** 2 / (weights**2).sum() >= _LEAST_EFFECTIVE_WEIGHTS:
        return None
    error = weights.std(ddof=1) / weights.mean() / math.sqrt(len(weights))
    return float(log_weights.max() + math.log(weights.mean())), float(error)
