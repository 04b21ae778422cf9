"""Rounds of importance samples, weighted as one sample from the mixture of their densities, and what they tell.

The weighting is that of Cornuet, Marin, Mira and Robert (2012).
"""

import math

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.samplers.mixture import Mixture, blend
from bpm_cli.search.centre import Centre

_TAILS = 0.01, 0.08
"""Each tail has a component fitted to each of these masses, which lie either side of the reported 5%."""
_TAIL_FREEDOM = 4.0
"""Of those components: heavy enough to reach beyond the draws that they are fitted to."""
_LEAST_WIDTH = 0.4
"""In posterior sds, since a far tail's weight may all lie on one draw."""
_BLEND_STEPS = 12
"""The shares settle in a few steps."""
_LEAST_SHARE = 0.004
"""A smaller component is not worth its time in every iteration."""
_LEAST_BULK = 0.4
"""The bulk keeps this share, in case one wild weight would claim it all."""


class Pool:
    def __init__(self, size: int) -> None:
        self.positions, self._heights, self._log_drawn = np.empty((0, size)), np.empty(0), np.empty(0)
        self._rounds: list[tuple[Mixture, int]] = []

    def add(self, density: Mixture, positions: Floats, heights: Floats) -> None:
        """Draws from a density, with the log posterior or an estimate of it at each."""
        self._rounds.append((density, len(positions)))
        earlier = np.logaddexp(self._log_drawn, density.log_density(self.positions) + math.log(len(positions)))
        latest = np.logaddexp.reduce([each.log_density(positions) + math.log(count) for each, count in self._rounds])
        self.positions, self._heights = np.vstack([self.positions, positions]), np.append(self._heights, heights)
        self._log_drawn = np.append(earlier, latest)
        self._log_mass = float(np.logaddexp.reduce(self._heights - self._log_drawn))
        self.has_weight = self._log_mass > -math.inf
        self.weights: Floats = np.exp(self._heights - self._log_drawn - self._log_mass)

    def resampled(self, count: int) -> tuple[Floats, float]:
        """Equally weighted draws, and their effective number. No weight counts for more than root n of the mean."""
        weights = np.minimum(self.weights, 1 / math.sqrt(len(self.weights)))
        weights /= weights.sum()
        chosen = np.searchsorted(weights.cumsum(), (np.arange(count) + 0.5) / count)
        return self.positions[chosen], 1 / float(weights @ weights)

    def stickiness(self, proposal: Mixture) -> float:
        """The posterior mean of the posterior's density over the proposal's: about how long a chain stays put."""
        return float(self.weights @ np.exp(self._heights - self._log_mass - proposal.log_density(self.positions)))

    def tails(self, centre: Centre) -> Mixture:
        """A component for each end of each parameter. A density fitted to the bulk misses a funnel's wide end."""
        live = self.weights > 0
        positions, weights, means, factors = self.positions[live], self.weights[live], [], []
        flattened, narrow = np.sqrt(weights), Centre(centre.position, _LEAST_WIDTH * centre.factor)
        for rising in positions.argsort(axis=0).T:
            for order in (rising, rising[::-1]):
                for last in weights[order].cumsum().searchsorted(_TAILS):
                    inside = order[: last + 1]
                    shares = flattened[inside] / flattened[inside].sum()
                    means.append(shares @ positions[inside])
                    factors.append(narrow.widened(np.sqrt(shares)[:, np.newaxis] * (positions[inside] - means[-1])))
        count = len(means)
        return Mixture(np.full(count, 1 / count), np.array(means), np.array(factors), np.full(count, _TAIL_FREEDOM))

    def best_blend(self, bulk: Mixture, tails: Mixture) -> Mixture:
        """With the shares that minimise the stickiness, which is convex in them."""
        live = self.weights > 0
        positions, log_posterior = self.positions[live], self._heights[live] - self._log_mass
        logs = np.vstack([bulk.log_density(positions), tails.log_components(positions)])
        peaks = logs.max(axis=0)
        densities, costs = np.exp(logs - peaks), self.weights[live] * np.exp(log_posterior - peaks)
        shares = np.r_[0.8, 0.2 * tails.shares]
        for _ in range(_BLEND_STEPS):
            shares *= densities @ (costs / (shares @ densities) ** 2)
            shares /= shares.sum()
        kept = shares[1:] * (shares[1:] > _LEAST_SHARE)
        if not kept.any():
            return bulk
        share = min(float(kept.sum()), 1 - _LEAST_BULK)
        return blend([bulk, tails.only(kept)], [1 - share, share])
