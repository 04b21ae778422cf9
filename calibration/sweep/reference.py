"""A problem's exact posterior, by adaptive importance sampling of the integrated likelihood. No chain enters it."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.models.base import Model
from bpm_cli.models.capabilities import Guide
from bpm_cli.samplers.mixture import Mixture, blend, fit_mixture, single_t
from bpm_cli.tuning.mode import Centre, Surface, find_mode
from bpm_cli.tuning.watch import Watch
from calibration.sweep.integration import Values

LEVELS = (0.05, 0.95)
_FIRST_BATCH, _GROWTH, _RESAMPLED = 400, 1.5, 1500
_WIDE_SHARE, _WIDE = 0.2, 2.0
"""Every batch has this share from a t with 3 degrees of freedom, this many times wider than what is known."""
_TAIL_SHARE, _TAILS = 0.3, (0.01, 0.08)
"""This share is fitted to the draws in these tails of each bounded parameter. Where few groups inform an sd, the
posterior is a funnel, whose wide end a density fitted to the bulk would never reach."""


class Reference:
    """Grows by batches. Every draw is weighted as one from the mixture of all the batches' densities."""

    def __init__(self, model: Model, log_likelihood: Callable[[Values], float], generator: np.random.Generator) -> None:
        self._model, self._space, self._generator = model, model.reported_space, generator
        self._log_likelihood = lambda row: log_likelihood(dict(zip(self._space.names, row.tolist(), strict=True)))
        guide = Guide(
            lambda theta: self._log_likelihood(model.reported(theta[np.newaxis])[0]),
            None if model.carried else model.guide().covariance,
        )
        assert guide.log_likelihood
        self._centre: Centre = find_mode(Surface(self._space, guide, guide.log_likelihood, 0.0, Watch()), generator)
        self._densities: list[Mixture] = []
        self._counts: list[int] = []
        self._positions, self._log_targets = np.empty((0, len(self._space))), np.empty(0)
        self.values, self.weights = self._positions, self._log_targets

    @property
    def ess(self) -> float:
        return 1 / float(self.weights @ self.weights or math.inf)

    def grow(self, ess: float, most_draws: int) -> None:
        while (self.ess < ess or len(self._counts) < 2) and len(self.weights) < most_draws:
            density, count = self._density(), int(_FIRST_BATCH * _GROWTH ** len(self._counts))
            positions = density.draw(self._generator, count)
            thetas, log_targets = self._space.constrain_many(positions)
            values = self._model.reported(thetas)
            for index in np.flatnonzero(log_targets > -math.inf):
                log_targets[index] += (
                    self._log_likelihood(values[index]) if np.isfinite(values[index]).all() else -np.inf
                )
            self._densities.append(density)
            self._counts.append(count)
            self._positions, self.values = np.vstack([self._positions, positions]), np.vstack([self.values, values])
            self._log_targets = np.append(self._log_targets, np.where(log_targets < np.inf, log_targets, -np.inf))
            whole = blend(self._densities, np.array(self._counts) / sum(self._counts))
            log_weights = self._log_targets - whole.log_density(self._positions)
            self.weights = np.exp(log_weights - np.logaddexp.reduce(log_weights))

    def _density(self) -> Mixture:
        centre = self._centre
        fitted = single_t(centre.position, 1.2 * centre.factor, 5)
        if self._counts:
            capped = np.minimum(self.weights, 1 / math.sqrt(len(self.weights)))
            picked = self._generator.choice(self._positions, _RESAMPLED, p=capped / capped.sum())
            worth = min(capped.sum() ** 2 / (capped @ capped), _RESAMPLED)
            centre = centre.learnt_from(picked, worth)
            fitted = fit_mixture(picked, centre.position, centre.factor, worth)
            fitted = blend([fitted, self._tails(centre)], [1 - _TAIL_SHARE, _TAIL_SHARE])
        return blend([fitted, single_t(centre.position, _WIDE * centre.factor, 3)], [1 - _WIDE_SHARE, _WIDE_SHARE])

    def _tails(self, centre: Centre) -> Mixture:
        parts, flattened = [], np.sqrt(self.weights)
        for column in self._positions.T[np.isfinite(self._space.low)]:
            for values, level in itertools.product((column, -column), _TAILS):
                inside = values <= np.quantile(values, level, weights=self.weights, method="inverted_cdf")
                weights, positions = flattened[inside] / flattened[inside].sum(), self._positions[inside]
                mean = weights @ positions
                narrow = Centre(mean, 0.3 * centre.factor)
                parts.append(single_t(mean, narrow.widened(np.sqrt(weights)[:, np.newaxis] * (positions - mean)), 4))
        return blend(parts, np.full(len(parts), 1 / len(parts)))

    def summary(self) -> tuple[Floats, Floats]:
        """The quantiles at `LEVELS`, shaped (levels, parameters), and the sds."""
        values, weights = self.values[self.weights > 0], self.weights[self.weights > 0]
        quantiles = np.quantile(values, LEVELS, axis=0, weights=weights, method="inverted_cdf")
        return quantiles, np.sqrt(weights @ (values - weights @ values) ** 2)
