"""The fitted estimator with the defensive mixture (see defensive.py)."""

import math

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.averages import log_column_means
from bpm_cli.compiled.jit import inline, kernel
from bpm_cli.compiled.vector_math import log
from bpm_cli.integrate import defensive
from bpm_cli.integrate.groups import maps
from bpm_cli.integrate.groups.estimators import FittedEstimator, Panels
from bpm_cli.integrate.groups.maps import ROOT
from bpm_cli.integrate.groups.shapes import SCALE, SHIFT, SKEW, TAIL
from bpm_cli.randomness.layout import Layout


class DefendedEstimator(FittedEstimator):
    """Each sample is three antithetic pairs: the fitted density's, the prior's, and the centre's."""

    def __init__(self, panels: Panels, layout: Layout, sites: maps.Sites) -> None:
        super().__init__(panels, layout, sites)
        self._identity = np.eye(layout.width)
        self._zeros = np.zeros(layout.shape)
        self._white = np.empty((6, *layout.shape))
        self._ratios = np.empty((2, 2, 2, layout.cell_count))
        log_weights, log_corrections, log_odds = np.empty((3, 6, layout.cell_count))
        self._points = defensive.Points(log_weights, log_corrections, log_odds, fitted_count=2, prior_count=2)
        self._share_of_constant = 0.0

    def points(self, theta: Floats, u: Floats) -> defensive.Points:
        factor = self._covariance.factor(theta)
        points = self._points
        white = self._white
        maps.build_maps(theta, factor, self._sites, self._scratch, self._maps)
        cell_maps = self._for_cells(self._maps)
        maps.antithetic_effects(self._identity, u, cell_maps, white[:2], self._ratios[0])
        maps.antithetic_effects(self._identity, self._zeros, cell_maps, white[4:], self._ratios[1])
        _add_prior_points(u, cell_maps, self._ratios, white, points)
        self._effects = factor * white if len(u) == 1 else factor @ white
        constant = self._add_likelihood(theta, self._effects, points.log_weights)
        self._share_of_constant = constant / self.layout.unit_count
        return points

    def _weigh(self, theta: Floats, u: Floats) -> float:
        points = self.points(theta, u)
        defensive.mix(points)
        self._log_weights = log_column_means(points.log_weights[:4]) + self._share_of_constant
        return float(self._log_weights.sum())

    def _effects_in(self, cells: Ints, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        self._weigh(theta, u)
        picked = (self._points.log_weights[:4, cells] + generator.gumbel(size=(4, len(cells)))).argmax(axis=0)
        return self._effects[picked, :, cells].T


@inline
def _unmapped(x: float, scale: float, skew: float, tail: float) -> tuple[float, float]:
    """Nearly the z at which scale z + skew sqrt(1 + z^2) + tail z^3 is x, and the slope there.

    Without the cubic term it has a closed form. That is shrunk towards the answer, and two Newton steps follow.
    """
    gap = scale * scale - skew * skew
    z = (scale * x - skew * math.sqrt(x * x + gap)) / gap
    slope = scale + skew * z / math.sqrt(1 + z * z)
    z /= math.sqrt(math.sqrt(1 + 4 * tail * z * z / slope))
    for _ in range(2):
        root = math.sqrt(1 + z * z)
        slope = scale + skew * z / root + 3 * tail * z * z
        z -= (z * (scale + tail * z * z) + skew * root - x) / slope
    return z, slope


@kernel
def _add_prior_points(u: Floats, cell_maps: Floats, ratios: Floats, white: Floats, points: defensive.Points) -> None:
    """Add the prior's points to `white`, and fill in `points` but for the likelihood."""
    size, count = u.shape
    x = np.empty(count)
    for axis in range(size):
        for cell in range(count):
            white[2, axis, cell], white[3, axis, cell] = u[axis, cell], -u[axis, cell]
    for side in range(4):
        odds = points.log_odds[side]
        for axis in range(size):
            shape, v = cell_maps[axis], white[side, axis]
            for cell in range(count):
                x[cell] = v[cell] / shape[ROOT + axis, cell] - shape[SHIFT, cell] + shape[SKEW, cell]
            for later in range(axis + 1, size):
                for cell in range(count):
                    x[cell] += cell_maps[later, ROOT + axis, cell] * white[side, later, cell]
            for cell in range(count):
                z, slope = _unmapped(x[cell], shape[SCALE, cell], shape[SKEW, cell], shape[TAIL, cell])
                slope *= shape[ROOT + axis, cell]
                odds[cell] = (odds[cell] if axis else 0.0) + (v[cell] ** 2 - z * z) / 2 - log(slope)
    log_weights, log_corrections, log_odds = points.log_weights, points.log_corrections, points.log_odds
    for side in range(2):
        for cell in range(count):
            log_weights[side, cell] = ratios[0, 0, side, cell] + log(ratios[0, 1, side, cell])
            log_weights[2 + side, cell] = 0.0
            log_weights[4 + side, cell] = ratios[1, 0, side, cell] + log(ratios[1, 1, side, cell])
    for side in range(4):
        for cell in range(count):
            log_corrections[side, cell] = -log_odds[side, cell] - log_weights[side, cell]
