"""Fitting the importance density, once, at a central theta.

Each panel's likelihood is replaced by a Gaussian *site* in its effects, with a linear term that follows the
coefficients. At any theta the sites are combined exactly with that theta's prior, which gives the density's centre
and scale. So it shrinks to the prior as an sd goes to zero, follows the intercept when counts are huge, and is
exact for a Gaussian response. On top of that comes a shape for each axis (see shapes.py), which moves linearly
with the site's pull and with the sds. Without that, the error would change with theta, and u would hold theta back.
"""

from dataclasses import dataclass

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.models.panel.covariance import effect_factor
from bpm_cli.models.panel.families import SQUARE, row_terms
from bpm_cli.models.panel.laplace import Laplace
from bpm_cli.models.panel.rows import Rows
from bpm_cli.models.panel.shapes import SCALE, Slices, correction, fit_shapes

_NUDGE = 0.02


@dataclass(frozen=True, eq=False)
class Sites:
    """The last axis of each array but `theta` runs over panels."""

    theta: Floats
    precision: Floats
    pull: Floats
    """The site's log likelihood is pull' b - b' precision b / 2."""
    drift: Floats
    """Shape (effects, coefficients, panels): how fast the pull changes with a coefficient."""
    elasticity: Floats
    """The site grows as the family's own parameter to this power. Empty if there is none."""
    shapes: Floats
    """Shape (axes, 4, panels)."""
    trends: Floats
    """Shape (axes, effects, 6, panels): the slopes of shift, scale and skew in an effect's pull, then its log sd."""


def fit_sites(rows: Rows, theta: Floats) -> Sites:
    laplace, size = Laplace(rows), len(rows.random)
    laplace(theta)
    weight, _ = rows.at(theta, laplace.predictor)
    factor = effect_factor(theta, len(rows.fixed), size)
    effects = (rows.random * (factor @ laplace.modes.T)[:, rows.panel_of_row]).sum(axis=0)
    eta = laplace.predictor + effects
    _, slope, bend = row_terms(rows.form, eta, rows.y, weight)
    precision = np.array([rows.by_panel(rows.random * (bend * column)) for column in rows.random])
    drift = np.array([-rows.by_panel(rows.fixed * (bend * column)) for column in rows.random])
    pull = rows.by_panel(rows.random * (slope + bend * effects))

    elasticity = np.empty(0)
    if rows.family == "gaussian":
        elasticity = np.full(rows.panel_count, -2.0)
    elif rows.family == "negative_binomial":
        elasticity = rows.by_panel(bend / (1 + np.exp(-eta))) / np.maximum(rows.by_panel(bend), 1e-300)

    shapes, trends = np.zeros((size, 4, rows.panel_count)), np.zeros((size, size, 6, rows.panel_count))
    shapes[:, SCALE] = 1.0
    if rows.form != SQUARE:
        shapes, trends = _shapes_and_trends(rows, laplace.predictor, weight, factor, precision, pull)
    return Sites(*map(np.ascontiguousarray, (theta, precision, pull, drift, elasticity, shapes, trends)))


def _shapes_and_trends(
    rows: Rows, predictor: Floats, weight: Floats, factor: Floats, precision: Floats, pull: Floats
) -> tuple[Floats, Floats]:
    size, owner, precisions = len(factor), rows.panel_of_row, precision.transpose(2, 0, 1)

    def slices(factor: Floats, lift: Floats) -> list[Slices]:
        """Along each whitened axis, were the predictor lifted as if by effects of this size."""
        roots = np.linalg.inv(np.linalg.cholesky(np.eye(size) + factor.T @ precisions @ factor))
        white = np.einsum("pij,pj->pi", roots, (pull.T - precisions @ lift) @ factor)
        centres, loadings = np.einsum("pij,pi->pj", roots, white), rows.random.T @ factor
        eta = predictor + lift @ rows.random + (loadings * centres[owner]).sum(axis=1)
        data = rows.y, weight, rows.panel_offsets
        return [
            Slices(
                rows.form,
                eta,
                (loadings * way[owner]).sum(axis=1),
                *data,
                (centres * way).sum(axis=1),
                (way**2).sum(axis=1),
            )
            for way in roots.transpose(1, 0, 2)
        ]

    def slope(up: list[Slices], down: list[Slices]) -> Floats:
        axes = zip(up, down, shapes, strict=True)
        steps = [correction(above, shape) - correction(below, shape) for above, below, shape in axes]
        return np.array(steps) / (2 * _NUDGE)

    still, units = np.zeros(size), 1 / np.sqrt((rows.random**2).mean(axis=1))
    shapes = np.array([fit_shapes(line) for line in slices(factor, still)])
    by_lift = [slope(slices(factor, lift), slices(factor, -lift)) for lift in np.diag(_NUDGE * units)]
    stretches = np.exp(_NUDGE * np.eye(size))[:, :, np.newaxis]
    by_sd = [slope(slices(stretch * factor, still), slices(factor / stretch, still)) for stretch in stretches]
    # A lift changes the pull by -precision lift. The ridge is for panels that say nothing about some effect.
    scaled = precisions * np.outer(units, units)
    ridge = (1e-6 * np.trace(scaled, axis1=1, axis2=2) + 1e-100)[:, np.newaxis, np.newaxis] * np.eye(size)
    by_pull = -np.einsum("laqp,ple->aeqp", by_lift, np.linalg.inv(scaled + ridge) * units)
    return shapes, np.concatenate([by_pull, np.swapaxes(by_sd, 0, 1)], axis=2)
