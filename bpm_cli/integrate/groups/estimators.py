"""The two importance samplers for a panel's effects: the paper's, which draws from the prior, and the fitted one."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import final

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.integrate.estimator import WeightedEstimator
from bpm_cli.integrate.groups import fused, maps
from bpm_cli.integrate.groups.logits import LogitSums, Trials
from bpm_cli.integrate.groups.rows import Covariance, Rows, linear_predictor
from bpm_cli.integrate.groups.sums import CellSums
from bpm_cli.randomness.layout import Layout


class Totals:
    """For a random intercept under the cumulant exp, where a panel enters only by its total count and rate."""

    def __init__(self, rows: Rows) -> None:
        response = rows.likelihood.response
        self.sizes = response.weights * np.ones(len(rows))
        self.row_counts = self.sizes * response.y
        self.counts = rows.by_panel(self.row_counts)
        self.constant = rows.likelihood.at(np.empty(0)).constant

    @classmethod
    def of(cls, rows: Rows) -> "Totals | None":
        likelihood = rows.likelihood
        is_plain = likelihood.family.cumulant == "exp" and not likelihood.models_zeros and not likelihood.censored
        return cls(rows) if is_plain and (rows.random == 1).all() and len(rows.random) == 1 else None


@dataclass(frozen=True, eq=False)
class Panels:
    rows: Rows
    covariance: Covariance
    totals: Totals | None
    trials: Trials | None
    """Either is a quicker form of the rows, where their log density has it. Trials need antithetic pairs."""


class PanelEstimator(WeightedEstimator):
    def __init__(self, panels: Panels, layout: Layout) -> None:
        super().__init__(layout)
        self._rows, self._totals, self._trials = panels.rows, panels.totals, panels.trials
        self._covariance, self._basis = panels.covariance, panels.covariance.basis
        self._predictor = np.empty(len(panels.rows))
        self._rates = np.empty(panels.rows.panel_count)
        self._one_each = layout.cell_count == layout.unit_count

    @cached_property
    def _owners(self) -> Ints:
        return np.repeat(np.arange(self.layout.unit_count), self.layout.counts)

    @cached_property
    def _sums(self) -> CellSums | LogitSums:
        return LogitSums(self._trials, self.layout.offsets) if self._trials else CellSums(self._rows, self._owners)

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
        constant = self._set_rates(theta, self._totals)
        counts = self._for_cells(self._totals.counts)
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
    """Each sample is an antithetic pair: the mean of the weights at u and at -u."""

    def __init__(self, panels: Panels, layout: Layout, sites: maps.Sites) -> None:
        super().__init__(panels, layout)
        size, cells = layout.shape
        self._sites = sites
        self._scratch = np.ones((size + 1, layout.unit_count))
        self._maps = np.zeros((size, maps.ROOT + size, layout.unit_count))
        self._effects = np.empty((2, size, cells))
        self._ratios = np.ones((2, 2, cells))
        self._log_ratios = self._ratios[0]
        self._log_weights = np.empty(cells)

    def _weigh(self, theta: Floats, u: Floats) -> float:
        """Write the cells' log weights, and return their sum."""
        factor = self._covariance.factor(theta)
        maps.build_maps(theta, factor, self._sites, self._scratch, self._maps)
        maps.antithetic_effects(factor, u, self._for_cells(self._maps), self._effects, self._ratios)
        constant = self._add_likelihood(theta, self._effects, self._log_ratios)
        return maps.average_pairs(self._ratios, constant / len(self._rates), self._log_weights)

    def log_weights(self, theta: Floats, u: Floats) -> Floats:
        self._weigh(theta, u)
        return self._log_weights

    def __call__(self, theta: Floats, u: Floats) -> float:
        return self._weigh(theta, u) if self._one_each else super().__call__(theta, u)

    def _effects_in(self, cells: Ints, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        self._weigh(theta, u)
        ratios = self._ratios.take(cells, axis=-1)
        effects = self._effects.take(cells, axis=-1)
        log_odds = ratios[0, 0] - ratios[0, 1] + np.log(ratios[1, 0] / ratios[1, 1])
        return np.where(generator.logistic(size=len(cells)) < log_odds, effects[0], effects[1])


@final
class FusedTotalsEstimator(FittedEstimator):
    """The same estimate from one kernel, for `Totals` with one sample a panel."""

    def __init__(self, panels: Panels, totals: Totals, layout: Layout, sites: maps.Sites) -> None:
        super().__init__(panels, layout, sites)
        self._fused = totals
        self._tiles = fused.tile_sites(sites, totals.counts)
        self._no_lifts = np.zeros(layout.unit_count)

    def __call__(self, theta: Floats, u: Floats) -> float:
        totals = self._fused
        if len(self._predictor) == len(self._rates):  # A panel of one row needs no exponential for its rate.
            linear_predictor(theta, self._rows.fixed, self._rows.offset, self._predictor)
            constant, rates, lifts = totals.constant, totals.sizes, self._predictor
        else:
            constant = self._set_rates(theta, totals)
            rates = self._rates
            lifts = self._no_lifts
        estimate = constant + fused.totals_estimate(theta, self._sites.theta, self._tiles, rates, lifts, u)
        return estimate if math.isfinite(estimate) else self._weigh(theta, u)


@final
class FusedTrialsEstimator(FittedEstimator):
    """Likewise for `Trials` that have `places` by position."""

    def __init__(self, panels: Panels, trials: Trials, places: Ints, layout: Layout, sites: maps.Sites) -> None:
        super().__init__(panels, layout, sites)
        self._fused, self._places = trials, places
        self._tiles = fused.tile_sites(sites, trials.successes)
        self._no_lifts = np.zeros(layout.unit_count)
        self._predictor = np.empty(len(trials.offset))
        self._odds = np.empty(len(places))

    def __call__(self, theta: Floats, u: Floats) -> float:
        trials = self._fused
        linear_predictor(theta, trials.fixed, trials.offset, self._predictor)
        linear = fused.spread_odds(theta, trials.slopes, self._predictor, self._places, self._odds)
        rest = fused.trials_estimate(theta, self._sites.theta, self._tiles, self._odds, self._no_lifts, u)
        estimate = trials.constant + linear + rest
        return estimate if math.isfinite(estimate) else self._weigh(theta, u)
