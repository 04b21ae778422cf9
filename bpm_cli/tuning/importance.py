"""Importance samples of the posterior, over theta and u together, which owe nothing to a chain.

Each weight holds an unbiased likelihood estimate on numbers of its own, so the weighted draws have the chains'
target, and the mean weight is unbiased for the marginal likelihood (importance sampling squared). Drawn wider than
a proposal, they show mass that the proposal would miss.

With very many units, an estimate precise enough would be too dear to make at every theta. So one is pooled from
several cheap ones at a central theta, and each unit keeps the numbers of one of them, picked by its weight. The
pooled estimate, times the ratio that those numbers give between any theta and the central one, is still unbiased.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.models.base import Estimator, Model, Request
from bpm_cli.samplers.estimates import checked_estimate
from bpm_cli.samplers.mixture import Mixture, blend, single_t
from bpm_cli.samplers.sampler import Sampler
from bpm_cli.search.centre import Centre
from bpm_cli.tuning.noise import plain_variance, replicates

_VARIANCE = 0.6
"""Of a log estimate. A weight is worth exp(-variance), so below log 2 no doubling of N can pay."""
_MOST_WORK = 1e6
"""N is raised only while an estimate costs less than this. Beyond it, estimates are pooled."""
_MOST_VARIANCE = 2.5
"""Past this, a sample that could tell anything about the tails would cost more than the run."""
_MOST_POOLED = 4
"""The same, for the estimates that are pooled in one weight."""
_MOST_THETAS_A_WEIGHT = 10
"""Thetas that share one pooled u share its noise, so more would add little."""
_SILENT = 0.01
"""Below this variance, thetas that share their numbers still have all but independent weights."""
_SILENT_REUSE = 5
"""So many in a row then do, since drawing the numbers costs as much as an estimate."""
_LEAST_DRAWS = 80
"""So many show a gross miss."""
_MOST_DRAWS = 2000
"""So many put a 5% tail within about one point."""
_THIN = 10.0
"""A proposal is thin where the posterior's density is this many times its own: chains come seldom, and stick."""
_THIN_MASS = 0.005
"""The posterior mass in such places that is worth mending: a tenth of what lies beyond a 5% quantile."""
_ROUNDS = 4
"""Each reaches about three times as far as the last."""
_MOST_STRETCHED = 8
"""More directions would leave each too few draws."""


@dataclass(frozen=True, eq=False)
class Weighted:
    positions: Floats
    thetas: Floats
    """Of the model's reported space."""
    log_weights: Floats
    """Up to the prior's constant. Shaped (draws of u, the thetas that share each)."""

    @cached_property
    def weights(self) -> Floats:
        """They sum to one, unless all are zero."""
        if (peak := self.log_weights.max()) == -math.inf:
            return np.zeros(self.log_weights.shape)
        weights = np.exp(self.log_weights - peak)
        return weights / weights.sum()

    def resampled(self, count: int) -> Floats:
        """Equally weighted positions."""
        return self.positions[np.searchsorted(self.weights.cumsum(), (np.arange(count) + 0.5) / count)]

    @property
    def log_mean(self) -> float:
        return float(np.logaddexp.reduce(self.log_weights, axis=None)) - math.log(self.log_weights.size)

    @property
    def ess(self) -> float:
        """Kish's, over the independent draws of u."""
        return 1 / float((self.weights.sum(axis=1) ** 2).sum() or math.inf)

    @property
    def error(self) -> float:
        """The standard error of `log_mean`."""
        return float(self.weights.sum(axis=1).std(ddof=1)) * math.sqrt(len(self.weights))


class Weigher:
    """Draws importance samples with an estimator that is made precise enough at a central position."""

    def __init__(self, model: Model, central: Floats, generator: np.random.Generator) -> None:
        self.model, self.position, self.generator = model, central, generator
        self._theta, self._log_prior = model.space.constrain(central)
        self._sampler, variance = _precise_enough(model, self._theta, generator)
        self.pooled = max(math.ceil(variance / _VARIANCE), 1) if model.separable else 1
        self.variance = variance / self.pooled

    @classmethod
    def at(cls, uncentred: Model, position: Floats, generator: np.random.Generator) -> "Weigher":
        """With the model's estimator fitted at this position."""
        return cls(uncentred.centred_at(uncentred.space.constrain(position)[0]), position, generator)

    @property
    def unit_count(self) -> int:
        return self._sampler.layout.unit_count

    @property
    def work(self) -> float:
        return self._sampler.work

    @property
    def is_sharp(self) -> bool:
        return self.variance <= _MOST_VARIANCE and self.pooled <= _MOST_POOLED

    def sample(self, density: Mixture, budget: float, least: int = _LEAST_DRAWS) -> Weighted:
        sampler, model, shared = self._sampler, self.model, min(self.pooled, _MOST_THETAS_A_WEIGHT)
        count = replicates(sampler, budget / self.pooled, max(least // shared, 40), _MOST_DRAWS)
        positions = density.draw(self.generator, count * shared)
        thetas, log_priors = model.space.constrain_many(positions)
        log_weights = log_priors - density.log_density(positions)
        reported = np.zeros((len(thetas), model.integrated_size)) if model.integrated_parameters else thetas
        reuse = _SILENT_REUSE if self.variance < _SILENT and not model.integrated_parameters else shared
        with np.errstate(all="ignore"):
            for index, theta in enumerate(thetas):
                if index % reuse == 0:
                    u, correction = self._numbers()
                if log_weights[index] > -math.inf:
                    log_weights[index] += correction + self._estimate(theta, u, log_priors[index])
                if model.integrated_parameters and log_weights[index] > -math.inf:
                    reported[index] = self._estimator.statistics[: model.integrated_size]
        return Weighted(positions, reported, log_weights.reshape(count, shared))

    def heights(self, positions: Floats) -> Floats:
        """The log posterior at each, all on one draw of u, so that much of the noise cancels between them."""
        u = self._sampler.source.draw(self.generator)
        pairs = zip(*self.model.space.constrain_many(positions), strict=True)
        return np.array([log_prior + self._estimate(theta, u, log_prior) for theta, log_prior in pairs])

    def survey(self, proposal: Mixture, centre: Centre, budget: float) -> tuple[Mixture, Weighted]:
        """The proposal, widened until a wider sample finds no mass where it is thin, and the last such sample."""
        # Noise alone raises a weight that counts by variance / 2, give or take its sd.
        limit = math.log(_THIN) + self.variance / 2 + 1.5 * math.sqrt(self.variance)
        for _ in range(_ROUNDS):
            wide = self.wider(proposal, centre)
            drawn = self.sample(wide, budget)
            if not drawn.ess:
                break
            excess = drawn.log_weights.ravel() - drawn.log_mean
            excess += wide.log_density(drawn.positions) - proposal.log_density(drawn.positions)
            missed = drawn.weights.ravel() * (excess > limit)
            if missed.sum() < _THIN_MASS:
                break
            share = float(np.clip(3 * missed.sum(), 0.1, 0.5))
            proposal = blend([proposal, _covering(drawn.positions, missed, centre)], [1 - share, share])
        return proposal, drawn

    def wider(self, proposal: Mixture, centre: Centre) -> Mixture:
        """Half the proposal, a quarter wider all round, and a quarter stretched along one parameter at a time.

        Bounded parameters come first for that, since an sd near zero or a correlation near one has the long tails.
        """
        space, stretched = self.model.space, []
        for index in np.argsort(np.isinf(space.low) & np.isinf(space.high), kind="stable")[:_MOST_STRETCHED]:
            along = centre.factor @ centre.factor[index] / np.linalg.norm(centre.factor[index])
            stretched.append(single_t(centre.position, centre.widened(math.sqrt(8) * along[np.newaxis]), 5))
        around = Mixture(proposal.shares, proposal.means, 1.5 * proposal.factors, np.full(len(proposal.shares), 3.0))
        return blend([proposal, around, *stretched], [0.5, 0.25, *[0.25 / len(stretched)] * len(stretched)])

    @cached_property
    def _estimator(self) -> Estimator:
        return self._sampler.estimator()

    def _estimate(self, theta: Floats, u: Floats, log_prior: float) -> float:
        return checked_estimate(self._estimator, self.model.space.names, theta, u, self._log_prior - log_prior)

    def _numbers(self) -> tuple[Floats, float]:
        """Each unit's numbers from one of the pooled draws, and the log of the pooled estimate over theirs."""
        sampler, generator = self._sampler, self.generator
        u = sampler.source.draw(generator)
        if self.pooled == 1:
            return u, 0.0
        picked = self._estimator.unit_estimates(self._theta, u).copy()
        totals = picked.copy()
        for _ in range(self.pooled - 1):
            fresh = sampler.source.draw(generator)
            estimates = self._estimator.unit_estimates(self._theta, fresh)
            totals = np.logaddexp(totals, estimates)
            replaced = np.log(generator.random(len(totals))) + totals < estimates
            np.copyto(picked, estimates, where=replaced)
            np.copyto(u, fresh, where=np.repeat(replaced, sampler.layout.counts))
        return u, float((totals - math.log(self.pooled) - picked).sum()) if np.isfinite(totals).all() else -math.inf


def _covering(positions: Floats, weights: Floats, centre: Centre) -> Mixture:
    """One heavy-tailed component over some weighted points. They are few, so their weights are flattened."""
    positions, weights = positions[weights > 0], np.sqrt(weights[weights > 0])
    weights /= weights.sum()
    mean = weights @ positions
    return single_t(mean, centre.widened(np.sqrt(weights)[:, np.newaxis] * (positions - mean)), 4)


def _precise_enough(model: Model, theta: Floats, generator: np.random.Generator) -> tuple[Sampler, float]:
    """A sampler, and the variance of its log estimate."""
    samples, earlier = model.preferences.least_samples, math.inf
    while True:
        layout = model.layout(Request(samples))
        # A net of several dimensions gains little on a few points.
        has_net = samples >= (2 if layout.width == 1 and layout.averaging == "within_units" else 8)
        sampler = Sampler(model, layout, "rqmc" if has_net and layout.averaging != "none" else "mc")
        variance = plain_variance(sampler, theta, replicates(sampler, 2e6, 8, 30), generator)
        stalled = layout.renewed and variance < _MOST_VARIANCE and earlier - variance < math.log(2)
        if variance < _VARIANCE or sampler.work > _MOST_WORK or stalled or samples > 2**20:
            return sampler, variance
        samples, earlier = samples * (4 if variance > 16 * _VARIANCE else 2), variance
