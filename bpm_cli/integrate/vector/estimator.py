"""The product over groups of each one's mean importance weight."""

import math

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.integrate import defensive
from bpm_cli.integrate.estimator import WeightedEstimator
from bpm_cli.integrate.vector.density import Draws, FittedDraws, PriorDraws, VectorDensity
from bpm_cli.integrate.vector.site_kernels import average_points, write_log_odds
from bpm_cli.integrate.vector.target import Groups, Prior
from bpm_cli.randomness.layout import Layout


class VectorEstimator(WeightedEstimator):
    """All groups are evaluated together, so each costs as much as the one with the most samples."""

    def __init__(self, layout: Layout, groups: Groups, prior: Prior, density: VectorDensity | None) -> None:
        super().__init__(layout)
        self._groups, self._point = groups, prior.at
        self._cells: Ints = np.ascontiguousarray(layout.padded_cells().T)
        self._draws: Draws = FittedDraws(density, self._cells) if density else PriorDraws(self._cells)
        self._log_weights = np.empty(layout.cell_count)

    def _weigh(self, theta: Floats, u: Floats) -> tuple[float, Floats, Floats, Floats]:
        point = self._point(theta)
        effects, log_ratios = self._draws(point, u)
        log_densities = self._groups.log_densities(point.shared, effects)
        total = average_points(log_densities, log_ratios, self._cells, self.layout.offsets, self._log_weights)
        if math.isnan(total):
            log_densities = self._groups.mended(point.shared, effects, log_densities)
            total = average_points(log_densities, log_ratios, self._cells, self.layout.offsets, self._log_weights)
        return total, effects, log_densities, log_ratios

    def __call__(self, theta: Floats, u: Floats) -> float:
        return self._weigh(theta, u)[0]

    def log_weights(self, theta: Floats, u: Floats) -> Floats:
        self._weigh(theta, u)
        return self._log_weights

    def latent(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        """The effects less their means, shaped (effects, groups)."""
        _, effects, log_densities, log_ratios = self._weigh(theta, u)
        scores = np.fmax(log_densities + log_ratios, -np.inf) + generator.gumbel(size=log_ratios.shape)
        scores[(np.arange(len(scores)) % len(self._cells))[:, np.newaxis] >= self.layout.counts] = -np.inf
        picked = effects[scores.argmax(axis=0), :, np.arange(self._groups.count)]
        return (picked - self._point(theta).mean).T.ravel()


class DefendedEstimator(VectorEstimator):
    """Each sample also has an antithetic pair from the prior (see defensive.py)."""

    def __init__(self, layout: Layout, groups: Groups, prior: Prior, density: VectorDensity) -> None:
        super().__init__(layout, groups, prior, None)
        self._shares = density.shares
        self._fitted = FittedDraws(density, self._cells)
        self._centres = FittedDraws(density, np.zeros((1, groups.count), np.int64))
        self._zeros = np.zeros((layout.width, 1))
        self._effects = np.empty(0)

    def points(self, theta: Floats, u: Floats, mend: bool = True) -> defensive.Points:
        """Unless `mend`, a log density that is no number is a weight of zero, whatever its cause."""
        point = self._point(theta)
        groups = self._groups
        fitted, fitted_ratios = self._fitted(point, u)
        centres, centre_ratios = self._centres(point, self._zeros)
        from_prior, zeros = self._draws(point, u)
        self._effects = effects = np.concatenate(
            [fitted, from_prior, 2 * point.mean[:, None] - from_prior, centres[::2]]
        )
        log_ratios = np.concatenate([fitted_ratios, zeros, zeros, centre_ratios[::2]])
        log_densities = groups.log_densities(point.shared, effects) if mend else groups.searched(point.shared, effects)
        if not (log_densities < np.inf).all():
            log_densities = groups.mended(point.shared, effects, log_densities)
        log_odds = np.empty(log_ratios.shape)
        write_log_odds(point, self._fitted.frames, self._shares, effects, log_odds)
        with np.errstate(invalid="ignore"):
            log_weights = log_densities + log_ratios
            log_corrections = -log_odds - log_ratios
        return defensive.Points(log_weights, log_corrections, log_odds, len(fitted), 2 * len(from_prior))

    def _weigh(self, theta: Floats, u: Floats) -> tuple[float, Floats, Floats, Floats]:
        points = self.points(theta, u)
        defensive.mix(points)
        count = points.fitted_count + points.prior_count
        log_weights = points.log_weights[:count]
        zeros = np.zeros(log_weights.shape)
        total = average_points(zeros, log_weights, self._cells, self.layout.offsets, self._log_weights)
        return total, self._effects[:count], zeros, log_weights


class TailDefendedEstimator(VectorEstimator):
    """Defended only where some sd is above its `widest`.

    Groups that say little leave an sd a long tail, in which they are far wider than their density. Both estimators read
    u alike and agree on a group that the density suits, so a chain crosses between them freely.
    """

    def __init__(self, layout: Layout, groups: Groups, prior: Prior, density: VectorDensity, widest: Floats) -> None:
        super().__init__(layout, groups, prior, density)
        self._limits = list(zip(prior.sds.tolist(), widest.tolist(), strict=True))
        self._defended = DefendedEstimator(layout, groups, prior, density)
        self._log_weights = self._defended._log_weights

    def _weigh(self, theta: Floats, u: Floats) -> tuple[float, Floats, Floats, Floats]:
        if any(theta[place] > limit for place, limit in self._limits):
            return self._defended._weigh(theta, u)
        return super()._weigh(theta, u)
