"""The log marginal likelihood of a model, by importance sampling over theta and u together.

Each weight holds an unbiased likelihood estimate on numbers of its own, so their mean is unbiased for the marginal
likelihood (importance sampling squared), and their spread gives its standard error.

With very many units, an estimate precise enough would be too dear to make at every theta. So one is pooled from
several cheap ones at a central theta, and each unit keeps the numbers of one of them, picked by its weight. The
pooled estimate, times the ratio that those numbers give between any theta and the central one, is still unbiased.
"""

import math

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.models.base import Estimator, Model, Request
from bpm_cli.results.sample import Sample
from bpm_cli.samplers.mixture import fit_mixture
from bpm_cli.samplers.sampler import Sampler
from bpm_cli.tuning.noise import measure

_BUDGET = 3e8
_MOST_WORK = 1e6
"""N is doubled only while an estimate costs less than this. Beyond it, estimates are pooled."""
_VARIANCE = 0.5
_MOST_POOLED = 256
_MOST_THETAS_A_WEIGHT = 10
_LEAST_EFFECTIVE_WEIGHTS = 10


def log_marginal_likelihood(sample: Sample, ess: float, generator: np.random.Generator) -> tuple[float, float] | None:
    """The estimate and its standard error, or None if a few weights would outweigh all the rest."""
    model, positions = sample.plan.sampler.model, sample.positions
    positions = positions[:: max(len(positions) // 2000, 1)]
    factor = np.linalg.cholesky(np.atleast_2d(np.cov(positions.T)))
    proposal = fit_mixture(positions, positions.mean(axis=0), factor, min(ess, len(positions)))
    central = model.space.constrain(positions.mean(axis=0))[0]
    sampler, pooled = _precise_enough(model, central, generator)
    if pooled > _MOST_POOLED:
        return None
    estimator, shared = sampler.estimator(), min(pooled, _MOST_THETAS_A_WEIGHT)
    log_weights = np.empty(int(np.clip(_BUDGET / sampler.work / pooled, max(200 / shared, 40), 4000)))
    draws = proposal.draw(generator, len(log_weights) * shared)
    thetas, log_ratios = model.space.constrain_many(draws)
    log_ratios += model.space.log_normaliser(central) - proposal.log_density(draws) - math.log(shared)
    for weight, group in enumerate(np.arange(len(draws)).reshape(-1, shared)):
        u, correction = _pool(sampler, estimator, central, pooled, generator)
        terms = [log_ratios[each] + estimator(thetas[each], u) for each in group if log_ratios[each] > -math.inf]
        log_weights[weight] = correction + np.logaddexp.reduce(terms)
    weights = np.exp(log_weights - log_weights.max())
    if not weights.sum() ** 2 / (weights**2).sum() >= _LEAST_EFFECTIVE_WEIGHTS:
        return None
    error = weights.std(ddof=1) / weights.mean() / math.sqrt(len(weights))
    return float(log_weights.max() + math.log(weights.mean())), float(error)


def _precise_enough(model: Model, theta: Floats, generator: np.random.Generator) -> tuple[Sampler, int]:
    """A sampler, and how many of its estimates to pool."""
    samples, earlier = model.preferences.least_samples, math.inf
    while True:
        layout = model.layout(Request(samples))
        sampler = Sampler(model, layout, "rqmc" if samples > 1 and layout.averaging != "none" else "mc")
        variance = measure(sampler, theta, 12, generator).variance
        settled = variance < _VARIANCE or sampler.work > _MOST_WORK
        if settled and model.separable:
            return sampler, max(math.ceil(variance / _VARIANCE), 1)
        if settled or (layout.renewed and variance < 4 and earlier - variance < math.log(2)):
            return sampler, 1
        samples, earlier = 2 * samples, variance


def _pool(
    sampler: Sampler, estimator: Estimator, theta: Floats, count: int, generator: np.random.Generator
) -> tuple[Floats, float]:
    """Each unit's numbers from one of `count` draws, and the log of the pooled estimate over the one that they give."""
    u = sampler.source.draw(generator)
    if count == 1:
        return u, 0.0
    picked = estimator.unit_estimates(theta, u).copy()
    totals = picked.copy()
    for _ in range(count - 1):
        fresh = sampler.source.draw(generator)
        estimates = estimator.unit_estimates(theta, fresh)
        totals = np.logaddexp(totals, estimates)
        replaced = np.log(generator.random(len(totals))) + totals < estimates
        np.copyto(picked, estimates, where=replaced)
        np.copyto(u, fresh, where=np.repeat(replaced, sampler.layout.counts))
    return u, float((totals - math.log(count) - picked).sum()) if np.isfinite(totals).all() else -math.inf
