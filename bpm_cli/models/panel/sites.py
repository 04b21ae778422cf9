"""Fitting the importance density, once, at a central theta.

Each panel's likelihood is replaced by a Gaussian *site* in its effects, with a linear term that follows the
coefficients. At any theta the sites are combined exactly with that theta's prior, which gives the density's centre
and scale. So it shrinks to the prior as an sd goes to zero, follows the intercept when counts are huge, and is
exact for a Gaussian response. Its skew and tails (see shapes.py) stay as they were fitted.
"""

from dataclasses import dataclass

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import kernel
from bpm_cli.models.panel.covariance import effect_factor
from bpm_cli.models.panel.families import SQUARE, row_slopes
from bpm_cli.models.panel.laplace import Laplace
from bpm_cli.models.panel.rows import Rows
from bpm_cli.models.panel.shapes import SCALE, fit_shapes


@dataclass(frozen=True, eq=False)
class Sites:
    """The last axis of each array but `theta` runs over panels."""

    theta: Floats
    precision: Floats
    pull: Floats
    """The site's log likelihood is pull' b - b' precision b / 2."""
    drift: Floats
    """Shape (effects, coefficients, panels): how fast the pull falls as a coefficient rises."""
    elasticity: Floats
    """The site grows as the family's own parameter to this power. Empty if there is none."""
    shapes: Floats
    """Shape (4, effects, panels)."""


def fit_sites(rows: Rows, theta: Floats) -> Sites:
    laplace, owner, size = Laplace(rows), rows.panel_of_row, len(rows.random)
    laplace(theta)
    weight, _ = rows.at(theta, laplace.predictor)
    factor = effect_factor(theta, len(rows.fixed), size)
    effects = (rows.random * (factor @ laplace.modes.T)[:, owner]).sum(axis=0)
    eta = laplace.predictor + effects
    slope, bend = _slopes(rows.form, eta, rows.y, weight)
    precision = np.array([rows.by_panel(rows.random * (bend * column)) for column in rows.random])
    drift = np.array([rows.by_panel(rows.fixed * (bend * column)) for column in rows.random])
    pull = rows.by_panel(rows.random * (slope + bend * effects))

    elasticity = np.empty(0)
    if rows.family == "gaussian":
        elasticity = np.full(rows.panel_count, -2.0)
    elif rows.family == "negative_binomial":
        elasticity = rows.by_panel(bend / (1 + np.exp(-eta))) / np.maximum(rows.by_panel(bend), 1e-300)

    shapes = np.zeros((4, size, rows.panel_count))
    shapes[SCALE] = 1.0
    if rows.form != SQUARE:
        curvature = np.eye(size) + factor.T @ precision.transpose(2, 0, 1) @ factor
        loadings = rows.random.T @ factor
        # Row k of the inverse Cholesky factor is the direction, in v, of whitened axis k.
        for axis, direction in enumerate(np.linalg.inv(np.linalg.cholesky(curvature)).transpose(1, 0, 2)):
            along = (loadings * direction[owner]).sum(axis=1)
            prior = (laplace.modes * direction).sum(axis=1), (direction**2).sum(axis=1)
            shapes[:, axis] = fit_shapes(rows.form, eta, along, rows.y, weight, rows.panel_offsets, *prior)
    arrays = (np.ascontiguousarray(array) for array in (theta, precision, pull, drift, elasticity, shapes))
    return Sites(*arrays)


@kernel
def _slopes(form: int, eta: Floats, y: Floats, weight: Floats) -> tuple[Floats, Floats]:
    slope, bend = np.empty(len(eta)), np.empty(len(eta))
    for row in range(len(eta)):
        slope[row], bend[row] = row_slopes(form, eta[row], y[row], weight[row])
    return slope, bend
