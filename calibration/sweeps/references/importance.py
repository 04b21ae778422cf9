"""A problem's exact posterior, by adaptive importance sampling of the integrated likelihood. No chain enters it.

Every draw is weighted as one from the mixture of all the batches' densities (Cornuet, Marin, Mira and Robert, 2012).
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from bpm_cli.arrays import Floats
from bpm_cli.samplers.mixture import Mixture, blend, fit_mixture, single_t
from calibration.sweeps.problem import Fit
from calibration.sweeps.references.quadrature import Values
from calibration.sweeps.references.quantiles import LEVELS, STAGES, Exact

_MOST_DRAWS = (8_000, 30_000, 100_000)
"""At each stage."""
_FIRST_BATCH = 400
_GROWTH = 1.5
_RESAMPLED = 1500
"""The draws to which the next batch's density is fitted."""
_WIDE_SHARE = 0.2
"""Every batch has this share from a t with 3 degrees of freedom, `_WIDE` times wider than what is known."""
_WIDE = 2.0
_TAIL_SHARE = 0.3
"""This share is fitted to the tails. Where few groups inform an sd, the posterior is a funnel, whose wide end a
density fitted to the bulk would never reach."""
_TAILS = (0.01, 0.08)
"""A component is fitted to so much of the mass, at each end of each parameter."""
_LEAST_TAIL_WIDTH = 0.4
"""In posterior sds."""
_GUESSED_SD = 0.5
"""On the unconstrained scale, of a parameter that the outputs show in another form than theta has."""


class Reference:
    def __init__(self, fit: Fit, log_likelihood: Callable[[Values], float], generator: np.random.Generator) -> None:
        self._model = fit.model
        self._space = fit.model.reported_space
        self._log_likelihood = log_likelihood
        self._generator = generator
        self._mean, self._factor = self._first_guess(fit)
        self._batches: list[tuple[Mixture, int]] = []
        self._positions = np.empty((0, len(self._space)))
        self._values = np.empty((0, len(self._space)))
        self._heights = np.empty(0)
        self._weights = np.empty(0)

    def stages(self) -> Iterator[Exact]:
        for ess, most_draws in zip(STAGES, _MOST_DRAWS, strict=True):
            while (len(self._batches) < 2 or self._ess < ess) and len(self._values) < most_draws:
                self._add_batch()
            live = self._weights > 0
            values, weights = self._values[live], self._weights[live]
            quantiles = np.quantile(values, LEVELS, axis=0, weights=weights, method="inverted_cdf")
            sds = np.sqrt(weights @ (values - weights @ values) ** 2)
            doubt = "" if self._ess >= STAGES[0] else f"The reference has ESS {self._ess:.0f}."
            yield Exact(self._space.names, quantiles, sds, round(self._ess), doubt)

    @property
    def _ess(self) -> float:
        return 1 / float(self._weights @ self._weights)

    def _evaluate(self, positions: Floats) -> tuple[Floats, Floats]:
        """The parameters as the outputs show them, and the log posterior, at each row."""
        thetas, heights = self._space.constrain_many(positions)
        values = self._model.reported(thetas)
        heights[~np.isfinite(values).all(axis=1)] = -math.inf
        for index in np.flatnonzero(heights > -math.inf):
            heights[index] += self._log_likelihood(dict(zip(self._space.names, values[index].tolist(), strict=True)))
        return values, np.where(heights < math.inf, heights, -math.inf)

    def _first_guess(self, fit: Fit) -> tuple[Floats, Floats]:
        """The mode, and a Cholesky factor. The fit's draws only say where to begin and on what scale."""
        space = self._space
        draws = np.column_stack([fit.draws[name].ravel() for name in space.names])
        thetas = space.constrain_many(self._generator.normal(size=(3, len(space))))[0]
        is_plain = np.isclose(self._model.reported(thetas.copy()), thetas).all(axis=0)
        positions = space.unconstrain(np.where(is_plain, draws, space.start()))
        positions += np.where(is_plain, 0.0, self._generator.normal(0, _GUESSED_SD, positions.shape))
        positions = positions[np.isfinite(positions).all(axis=1)]
        mean, factor = positions.mean(axis=0), _factor_of((positions - positions.mean(axis=0)) / len(positions) ** 0.5)

        def loss(white: Floats) -> float:
            return min(-self._evaluate((mean + factor @ white)[np.newaxis])[1][0], 1e100)

        found = minimize(loss, np.zeros(len(space)), method="BFGS", options={"gtol": 0.05, "eps": 1e-3})
        return mean + factor @ found.x, factor

    def _add_batch(self) -> None:
        density = self._density()
        positions = density.draw(self._generator, int(_FIRST_BATCH * _GROWTH ** len(self._batches)))
        values, heights = self._evaluate(positions)
        self._batches.append((density, len(positions)))
        self._positions = np.vstack([self._positions, positions])
        self._values = np.vstack([self._values, values])
        self._heights = np.append(self._heights, heights)
        drawn = [each.log_density(self._positions) + math.log(count) for each, count in self._batches]
        self._weights = softmax(self._heights - np.logaddexp.reduce(drawn))

    def _density(self) -> Mixture:
        mean, factor = self._mean, self._factor
        fitted = single_t(mean, 1.2 * factor, 5)
        if self._batches:
            # No weight counts for more than root n times the mean (Ionides, 2008).
            weights = np.minimum(self._weights, len(self._weights) ** -0.5)
            weights /= weights.sum()
            worth = min(1 / float(weights @ weights), _RESAMPLED)
            picked = self._positions[self._generator.choice(len(weights), _RESAMPLED, p=weights)]
            mean, trust = picked.mean(axis=0), worth / (worth + len(mean) + 4)
            deviations = math.sqrt(trust / _RESAMPLED) * (picked - mean)
            factor = _factor_of(np.vstack([math.sqrt(1 - trust) * factor.T, deviations]))
            parts = [fit_mixture(picked, mean, factor, worth), self._tails(factor)]
            fitted = blend(parts, [1 - _TAIL_SHARE, _TAIL_SHARE])
        return blend([fitted, single_t(mean, _WIDE * factor, 3)], [1 - _WIDE_SHARE, _WIDE_SHARE])

    def _tails(self, factor: Floats) -> Mixture:
        live = self._weights > 0
        positions, weights = self._positions[live], self._weights[live]
        orders = positions.argsort(axis=0).T
        parts = []
        for order in (*orders, *orders[:, ::-1]):
            for last in weights[order].cumsum().searchsorted(_TAILS):
                inside = order[: last + 1]
                shares = np.sqrt(weights[inside]) / np.sqrt(weights[inside]).sum()
                mean = shares @ positions[inside]
                deviations = np.sqrt(shares)[:, np.newaxis] * (positions[inside] - mean)
                parts.append(single_t(mean, _factor_of(np.vstack([_LEAST_TAIL_WIDTH * factor.T, deviations])), 4))
        return blend(parts, np.full(len(parts), 1 / len(parts)))


def _factor_of(rows: Floats) -> Floats:
    """The Cholesky factor of the sum of the rows' outer products, which is not formed, to keep its digits."""
    upper = np.linalg.qr(rows, mode="r")
    return np.ascontiguousarray(upper.T * np.sign(np.diag(upper)))
