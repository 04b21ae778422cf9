"""The two importance samplers for a panel's effects: the paper's, which draws from the prior, and the fitted one."""

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.integrate.estimator import WeightedEstimator
from bpm_cli.integrate.groups import fused, maps
from bpm_cli.integrate.groups.logits import LogitSums, Trials
from bpm_cli.integrate.groups.rows import Covariance, Rows, linear_predictor
from bpm_cli.integrate.groups.sums import CellSums
from bpm_cli.randomness.layout import Layout


class Totals:
    """For a Poisson random intercept, where a panel enters only by its total count and rate."""

    def __init__(self, rows: Rows) -> None:
        response = rows.likelihood.response
        self.sizes = response.weights * np.ones(len(rows))
        self.row_counts = self.sizes * response.y
        self.counts, self.constant = rows.by_panel(self.row_counts), rows.likelihood.at(np.empty(0)).constant

    @classmethod
    def of(cls, rows: Rows) -> "Totals | None":
        likelihood = rows.likelihood
        is_plain = likelihood.family.cumulant == "exp" and not likelihood.models_zeros and not likelihood.censored
        return cls(rows) if is_plain and (rows.random == 1).all() and len(rows.random) == 1 else None


class PanelEstimator(WeightedEstimator):
    def __init__(self, rows: Rows, covariance: Covariance, totals: Totals | None, layout: Layout) -> None:
        super().__init__(layout)
        self._rows, self._covariance, self._totals, self._basis = rows, covariance, totals, covariance.basis
        self._predictor, self._rates = np.empty(len(rows)), np.empty(rows.panel_count)
        self._one_each = layout.cell_count == layout.unit_count

    @cached_property
    def _owners(self) -> Ints:
        return np.repeat(np.arange(self.layout.unit_count), self.layout.counts)

    @cached_property
    def _sums(self) -> CellSums | LogitSums:
        return CellSums(self._rows, self._owners)

    def _for_cells(self, values: Floats) -> Floats:
        """Repeat the last axis from one value a panel to one a cell."""
        return values if self._one_each else values.take(self._owners, axis=-1, mode="clip")

    def _set_rates(self, theta: Floats, totals: Totals) -> float:
        rows, predictor = self._rows, self._predictor
        linear_predictor(theta, rows.fixed, rows.offset, predictor)
        return totals.constant + fused.panel_rates(
            predictor, totals.row_counts, totals.sizes, rows.panel_offsets, self._rates
        )

    def _add_likelihood(self, theta: Floats, effects: Floats, log_weights: Floats) -> float:
        """Add each cell's log likelihood, and return the terms that are the same whatever the effects."""
        if self._totals is None:
            return self._sums.add(theta, effects, log_weights)
        constant, counts = self._set_rates(theta, self._totals), self._for_cells(self._totals.counts)
        fused.add_intercepts(counts, self._for_cells(self._rates), effects, log_weights)
        return constant

    def latent(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        cells = self.pick_cells(theta, u, generator)
        return self._basis.dot(self._effects_in(cells, theta, u, generator)).ravel()

    @abstractmethod
    def _effects_in(self, cells: Ints, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        """Shape (effects, panels)."""


class PriorEstimator(PanelEstimator):
    def _effects(self, theta: Floats, u: Floats) -> Floats:
        factor = self._covariance.factor(theta)
        return factor * u if len(u) == 1 else factor @ u

    def log_weights(self, theta: Floats, u: Floats) -> Floats:
        log_weights = np.zeros((1, u.shape[1]))
        constant = self._add_likelihood(theta, self._effects(theta, u)[np.newaxis], log_weights)
        log_weights += constant / self.layout.unit_count
        return log_weights[0]

    def __call__(self, theta: Floats, u: Floats) -> float:
        if totals := self._totals:
            estimate = self._set_rates(theta, totals)
            estimate += fused.prior_estimate(theta[-1], u, self.layout.offsets, totals.counts, self._rates)
            if math.isfinite(estimate):
                return estimate
        return super().__call__(theta, u)

    def _effects_in(self, cells: Ints, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        return self._effects(theta, u[:, cells])


class FittedEstimator(PanelEstimator):
    """Each sample is a mirrored pair: the mean of the weights at u and at -u."""

    def __init__(
        self,
        rows: Rows,
        covariance: Covariance,
        totals: Totals | None,
        layout: Layout,
        sites: maps.Sites,
        trials: Trials | None,
    ) -> None:
        super().__init__(rows, covariance, totals, layout)
        if trials:
            self._sums = LogitSums(trials, layout.offsets)
        size, cells = layout.shape
        self._sites = sites
        self._scratch = np.ones((size + 1, layout.unit_count))
        self._maps = np.zeros((size, maps.ROOT + size, layout.unit_count))
        self._effects, self._ratios = np.empty((2, size, cells)), np.ones((2, 2, cells))
        self._density, self._log_ratios = (*sites, self._scratch, self._maps), self._ratios[0]
        self._log_weights, self._no_lifts = np.empty(cells), np.zeros(layout.unit_count)
        self._fused: Totals | Trials | None = None
        """The form of the rows that one kernel takes from theta to the estimate."""
        if totals and self._one_each:
            self._fused, self._tiles = totals, fused.tile_sites(sites, totals.counts)
        elif trials and trials.by_position is not None and self._one_each:
            self._places = trials.by_position
            self._predictor, self._odds = np.empty(len(trials.offset)), np.empty(len(self._places))
            self._fused, self._tiles = trials, fused.tile_sites(sites, trials.successes)

    def _weigh(self, theta: Floats, u: Floats) -> float:
        factor = self._covariance.factor(theta)
        maps.build_maps(theta, factor, *self._density)
        maps.mirrored_effects(factor, u, self._for_cells(self._maps), self._effects, self._ratios)
        constant = self._add_likelihood(theta, self._effects, self._log_ratios)
        return maps.average_mirrors(self._ratios, constant / len(self._rates), self._log_weights)

    def log_weights(self, theta: Floats, u: Floats) -> Floats:
        self._weigh(theta, u)
        return self._log_weights

    def __call__(self, theta: Floats, u: Floats) -> float:
        if not self._one_each:
            return super().__call__(theta, u)
        estimate = math.nan
        if isinstance(self._fused, Totals):
            estimate = self._fused_poisson(self._fused, self._tiles, theta, u)
        elif self._fused:
            estimate = self._fused_logit(self._fused, self._tiles, theta, u)
        return estimate if math.isfinite(estimate) else self._weigh(theta, u)

    def _fused_poisson(self, totals: Totals, tiles: Floats, theta: Floats, u: Floats) -> float:
        if len(self._predictor) == len(self._rates):  # A panel of one row needs no exponential for its rate.
            linear_predictor(theta, self._rows.fixed, self._rows.offset, self._predictor)
            constant, rates, lifts = totals.constant, totals.sizes, self._predictor
        else:
            constant, rates, lifts = self._set_rates(theta, totals), self._rates, self._no_lifts
        return constant + fused.poisson_estimate(theta, self._sites.theta, tiles, rates, lifts, u)

    def _fused_logit(self, trials: Trials, tiles: Floats, theta: Floats, u: Floats) -> float:
        linear_predictor(theta, trials.fixed, trials.offset, self._predictor)
        linear = fused.spread_odds(theta, trials.slopes, self._predictor, self._places, self._odds)
        rest = fused.logit_estimate(theta, self._sites.theta, tiles, self._odds, self._no_lifts, u)
        return trials.constant + linear + rest

    def _effects_in(self, cells: Ints, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        self._weigh(theta, u)
        ratios, effects = self._ratios.take(cells, axis=-1), self._effects.take(cells, axis=-1)
        log_odds = ratios[0, 0] - ratios[0, 1] + np.log(ratios[1, 0] / ratios[1, 1])
        return np.where(generator.logistic(size=len(cells)) < log_odds, effects[0], effects[1])
