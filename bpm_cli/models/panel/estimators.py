"""The two importance samplers for a panel's effects: the paper's, which draws from the prior, and the fitted one."""

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.models.base import WeightedEstimator
from bpm_cli.models.panel import density_kernels, likelihood_kernels, poisson_kernels
from bpm_cli.models.panel.covariance import effect_factor
from bpm_cli.models.panel.rows import Rows, linear_predictor
from bpm_cli.models.panel.sites import Sites
from bpm_cli.randomness.layout import Layout


class PanelEstimator(WeightedEstimator):
    def __init__(self, rows: Rows, layout: Layout) -> None:
        super().__init__(layout)
        self._rows, self._collapses = rows, rows.collapses
        self._predictor, self._rates = np.empty(len(rows.y)), np.empty(rows.panel_count)
        self._one_each = layout.cell_count == layout.unit_count

    @cached_property
    def _owners(self) -> Ints:
        return np.repeat(np.arange(self.layout.unit_count), self.layout.counts)

    def _for_cells(self, values: Floats) -> Floats:
        """Repeat the last axis from one value a panel to one a cell."""
        return values if self._one_each else values.take(self._owners, axis=-1, mode="clip")

    @cached_property
    def _cell_totals(self) -> Floats:
        return self._for_cells(self._rows.totals)

    @cached_property
    def _pairs(self) -> likelihood_kernels.Indices:
        offsets = self._rows.panel_offsets
        lengths = np.diff(offsets)[self._owners]
        cells = np.repeat(np.arange(self.layout.cell_count), lengths)
        rows = np.arange(len(cells)) + (offsets[self._owners] - np.cumsum(lengths) + lengths)[cells]
        return np.array([rows, cells], dtype=np.uint32)

    def _set_rates(self, theta: Floats) -> float:
        rows = self._rows
        weight, constant = rows.at(theta, self._predictor)
        return constant + likelihood_kernels.panel_rates(
            self._predictor, rows.y, weight, rows.panel_offsets, self._rates
        )

    def _add_likelihood(self, theta: Floats, effects: Floats, log_weights: Floats) -> float:
        """Add each cell's log likelihood, and return the terms that are the same whatever the effects."""
        rows = self._rows
        if self._collapses:
            constant = self._set_rates(theta)
            rates = self._for_cells(self._rates)
            likelihood_kernels.add_poisson_intercepts(self._cell_totals, rates, effects, log_weights)
        else:
            weight, constant = rows.at(theta, self._predictor)
            data = self._predictor, rows.y, weight, rows.random
            likelihood_kernels.add_rows(rows.form, *data, self._pairs, effects, log_weights)
        return constant

    def latent(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        return self._effects_in(self.pick_cells(theta, u, generator), theta, u, generator).ravel()

    @abstractmethod
    def _effects_in(self, cells: Ints, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        """Shape (effects, panels)."""


class PriorEstimator(PanelEstimator):
    def _effects(self, theta: Floats, u: Floats) -> Floats:
        factor = effect_factor(theta, len(self._rows.fixed), len(u))
        return factor * u if len(u) == 1 else factor @ u

    def log_weights(self, theta: Floats, u: Floats) -> Floats:
        log_weights = np.zeros((1, u.shape[1]))
        constant = self._add_likelihood(theta, self._effects(theta, u)[np.newaxis], log_weights)
        log_weights += constant / self.layout.unit_count
        return log_weights[0]

    def __call__(self, theta: Floats, u: Floats) -> float:
        if self._collapses:
            estimate = self._set_rates(theta) + poisson_kernels.prior_estimate(
                theta[-1], u, self.layout.offsets, self._rows.totals, self._rates
            )
            if math.isfinite(estimate):
                return estimate
        return super().__call__(theta, u)

    def _effects_in(self, cells: Ints, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        return self._effects(theta, u[:, cells])


class FittedEstimator(PanelEstimator):
    """Each sample is a mirrored pair: the mean of the weights at u and at -u."""

    def __init__(self, rows: Rows, layout: Layout, sites: Sites) -> None:
        super().__init__(rows, layout)
        size, cells = layout.shape
        self._sites = sites
        self._scratch = np.ones((size + 1, layout.unit_count))
        self._maps = np.zeros((size, density_kernels.ROOT + size, layout.unit_count))
        self._effects, self._ratios = np.empty((2, size, cells)), np.ones((2, 2, cells))
        self._log_weights, self._no_lifts = np.empty(cells), np.zeros(layout.unit_count)

    def _weigh(self, theta: Floats, u: Floats) -> float:
        sites, maps = self._sites, self._maps
        arrays = (sites.theta, sites.precision, sites.pull, sites.drift, sites.elasticity, sites.shapes, sites.trends)
        density_kernels.build_maps(theta, *arrays, self._scratch, maps)
        first_sd = len(self._rows.fixed)
        density_kernels.mirrored_effects(theta, first_sd, u, self._for_cells(maps), self._effects, self._ratios)
        constant = self._add_likelihood(theta, self._effects, self._ratios[0])
        return density_kernels.average_mirrors(self._ratios, constant / len(self._rates), self._log_weights)

    def log_weights(self, theta: Floats, u: Floats) -> Floats:
        self._weigh(theta, u)
        return self._log_weights

    def __call__(self, theta: Floats, u: Floats) -> float:
        if not self._one_each:
            return super().__call__(theta, u)
        if self._collapses:
            rows = self._rows
            if len(rows.y) == len(self._rates):  # A panel of one row needs no exponential of its own for its rate.
                linear_predictor(theta, rows.fixed, rows.offset, self._predictor)
                estimate, rates, lifts = rows.constant, rows.size, self._predictor
            else:
                estimate, rates, lifts = self._set_rates(theta), self._rates, self._no_lifts
            estimate += poisson_kernels.fitted_estimate(theta, self._sites.theta, self._tiles, rates, lifts, u)
            if math.isfinite(estimate):
                return estimate
        return self._weigh(theta, u)

    @cached_property
    def _tiles(self) -> Floats:
        sites = self._sites
        return poisson_kernels.tile_sites(
            sites.precision, sites.pull, self._rows.totals, sites.shapes, sites.trends, sites.drift
        )

    def _effects_in(self, cells: Ints, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        self._weigh(theta, u)
        (one, other), (one_factor, other_factor) = self._ratios.take(cells, axis=-1)
        with np.errstate(over="ignore"):
            odds = one_factor / other_factor * np.exp(one - other)
        plain, mirrored = self._effects.take(cells, axis=-1)
        return np.where(generator.random(len(cells)) < 1 / (1 + odds), mirrored, plain)
