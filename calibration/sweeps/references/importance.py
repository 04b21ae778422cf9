"""A problem's exact posterior, by adaptive importance sampling of the integrated likelihood. No chain enters it."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from bpm_cli.models.base import Model
from bpm_cli.models.capabilities import Guide
from bpm_cli.samplers.mixture import Mixture, blend, fit_mixture, single_t
from bpm_cli.search.centre import Centre
from bpm_cli.search.peaks import climb
from bpm_cli.search.surface import Surface
from bpm_cli.tuning.modes import first_guess
from bpm_cli.tuning.pool import Pool
from calibration.sweeps.references.quadrature import Values
from calibration.sweeps.references.quantiles import LEVELS, STAGES, Exact

_MOST_DRAWS = (8_000, 30_000, 100_000)
"""At each stage."""
_FIRST_BATCH, _GROWTH, _RESAMPLED = 400, 1.5, 1500
_WIDE_SHARE, _WIDE = 0.2, 2.0
"""Every batch has this share from a t with 3 degrees of freedom, this many times wider than what is known."""
_TAIL_SHARE = 0.3
"""This share is fitted to the tails. Where few groups inform an sd, the posterior is a funnel, whose wide end a
density fitted to the bulk would never reach."""


class Reference:
    """Grows by batches. Every draw is weighted as one from the mixture of all the batches' densities."""

    def __init__(self, model: Model, log_likelihood: Callable[[Values], float], generator: np.random.Generator) -> None:
        self._model, self._space, self._generator = model, model.reported_space, generator
        self._log_likelihood = lambda row: log_likelihood(dict(zip(self._space.names, row.tolist(), strict=True)))
        guide = Guide(
            lambda theta: self._log_likelihood(model.reported(theta[np.newaxis])[0]),
            None if model.carried else model.guide().covariance,
        )
        self._centre: Centre = climb(Surface(self._space, guide), first_guess(self._space, guide), generator)
        self._pool, self._batches = Pool(len(self._space)), 0
        self.values = np.empty((0, len(self._space)))

    @property
    def ess(self) -> float:
        return 1 / float(self._pool.weights @ self._pool.weights or math.inf)

    def stages(self) -> Iterator[Exact]:
        for ess, most_draws in zip(STAGES, _MOST_DRAWS, strict=True):
            self._grow(ess, most_draws)
            yield self._summary()

    def _grow(self, ess: float, most_draws: int) -> None:
        while (self._batches < 2 or self.ess < ess) and len(self.values) < most_draws:
            density = self._density()
            positions = density.draw(self._generator, int(_FIRST_BATCH * _GROWTH**self._batches))
            thetas, heights = self._space.constrain_many(positions)
            values = self._model.reported(thetas)
            for index in np.flatnonzero(heights > -math.inf):
                heights[index] += self._log_likelihood(values[index]) if np.isfinite(values[index]).all() else -np.inf
            self._pool.add(density, positions, np.where(heights < np.inf, heights, -np.inf))
            self.values, self._batches = np.vstack([self.values, values]), self._batches + 1

    def _density(self) -> Mixture:
        centre = self._centre
        fitted = single_t(centre.position, 1.2 * centre.factor, 5)
        if self._batches:
            picked, worth = self._pool.resampled(_RESAMPLED)
            centre = centre.learnt_from(picked, worth := min(worth, _RESAMPLED))
            fitted = fit_mixture(picked, centre.position, centre.factor, worth)
            fitted = blend([fitted, self._pool.tails(centre)], [1 - _TAIL_SHARE, _TAIL_SHARE])
        return blend([fitted, single_t(centre.position, _WIDE * centre.factor, 3)], [1 - _WIDE_SHARE, _WIDE_SHARE])

    def _summary(self) -> Exact:
        live = self._pool.weights > 0
        values, weights = self.values[live], self._pool.weights[live]
        quantiles = np.quantile(values, LEVELS, axis=0, weights=weights, method="inverted_cdf")
        sds = np.sqrt(weights @ (values - weights @ values) ** 2)
        return Exact(self._space.names, quantiles, sds, round(self.ess))
