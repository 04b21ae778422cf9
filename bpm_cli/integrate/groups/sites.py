"""Fitting the importance density, once, at a central theta.

Each panel's likelihood is replaced by a Gaussian *site* in its effects, with a linear term that follows the
coefficients and the auxiliary parameters. At any theta the sites are combined exactly with that theta's prior,
which gives the density's centre and scale. So it shrinks to the prior as an sd goes to zero, follows the intercept
when counts are huge, and is exact for a Gaussian response. On top of that comes a shape for each axis (see
shapes.py), which moves linearly with the site's natural parameter and with the sds. Without that, the error would
change with theta, and u would hold theta back.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.families.likelihood import ConditionalLikelihood
from bpm_cli.integrate.groups.laplace import Laplace
from bpm_cli.integrate.groups.maps import LOG, LOGIT, PLAIN, Sites
from bpm_cli.integrate.groups.rows import Rows
from bpm_cli.integrate.groups.shapes import SCALE, Slices, correction, fit_shapes
from bpm_cli.integrate.groups.sums import along_lines

_NUDGE = 0.02
"""The step of a central difference, small beside any posterior that the trends must follow."""
_AVERAGING_NODES = 9
"""Of the Gauss-Hermite rule that averages a row's slopes."""
_LEAST_PRECISION = 0.05
"""In units of the predictor. Below it, opposite curvatures may have cancelled, and `natural` measures no lift."""
_SLOPE_SHARE = 0.25
"""Near an inflection the curvature is no measure of a site's size, since the least change multiplies it. So this
share of the squared slope is added. More would add noise at the centre of the posterior."""
_FAR = 2.0
"""A dispersion's effect ends where the family nears its limit, and the posterior's tail often runs far along that
plateau. So each trend is checked this far away, in the log, and cut to the share of it that is kept there."""
_LEAST_KEPT = 0.2
"""A trend is cut no further, since it must still hold near the centre."""


def fit_sites(rows: Rows, theta: Floats, factor_at: Callable[[Floats], Floats], sds: Ints) -> Sites:
    """`factor_at` gives the Cholesky factor of the effects' covariance, and `sds` says where their sds are in theta."""
    laplace = Laplace(rows, factor_at)
    size = len(rows.random)
    likelihood = rows.likelihood
    laplace(theta)
    given = rows.at(theta, laplace.predictor)
    factor = factor_at(theta)
    modes = factor @ laplace.modes.T
    eta = laplace.predictor + (rows.random * modes[:, rows.panel_of_row]).sum(axis=0)
    points = eta[np.newaxis]
    masses = np.ones(1)
    if not likelihood.concave:  # The curvature at one point then says little, so it is averaged over the posterior.
        nodes, masses = np.polynomial.hermite_e.hermegauss(_AVERAGING_NODES)
        roots = _roots(factor, _precision(rows, np.maximum(given.expansion(eta)[2], 0)))[rows.panel_of_row]
        points = eta + np.outer(nodes, np.linalg.norm(np.einsum("rij,rj->ri", roots, rows.random.T @ factor), axis=1))

    def slopes(given: ConditionalLikelihood) -> Floats:
        return masses @ np.nan_to_num(given.expansion(points)[1:], posinf=0, neginf=0) / masses.sum()

    slope, curvature = slopes(given)
    precision = _precision(rows, curvature)
    if not likelihood.concave:
        values, vectors = np.linalg.eigh(precision)
        precision = (vectors * np.maximum(values, 0)[:, np.newaxis]) @ vectors.transpose(0, 2, 1)
    natural = rows.by_panel(rows.random * slope) + np.einsum("pij,jp->ip", precision, modes)
    scales, levelling, elasticity, auxiliary_drift = _follow_auxiliary(rows, given, slopes)
    drift = np.array([-rows.by_panel(rows.fixed * (curvature * column)) for column in rows.random])

    shapes = np.zeros((size, 4, rows.panel_count))
    trends = np.zeros((size, size, 6, rows.panel_count))
    shapes[:, SCALE] = 1.0
    if not likelihood.quadratic or not likelihood.response.shares_dispersion:
        shapes, trends = _shapes_and_trends(rows, laplace.predictor, given, factor, precision, natural)
    arrays = (
        precision.transpose(1, 2, 0),
        natural,
        np.concatenate([drift, auxiliary_drift], axis=1),
        elasticity,
        shapes,
        trends,
    )
    return Sites._make(map(np.ascontiguousarray, (theta, sds, scales, levelling, *arrays)))


def _precision(rows: Rows, curvature: Floats) -> Floats:
    """Shape (panels, effects, effects)."""
    return np.array([rows.by_panel(rows.random * (curvature * column)) for column in rows.random]).transpose(2, 0, 1)


def _roots(factor: Floats, precision: Floats) -> Floats:
    """The inverse Cholesky factor of each panel's posterior precision, for whitened effects."""
    return np.linalg.inv(np.linalg.cholesky(np.eye(len(factor)) + factor.T @ precision @ factor))


def _follow_auxiliary(
    rows: Rows, given: ConditionalLikelihood, slopes: Callable[[ConditionalLikelihood], Floats]
) -> tuple[Ints, Floats, Floats, Floats]:
    """For each of the auxiliary parameters: its scale, how soon its effect levels off, how fast the site grows
    with it, and how fast it drifts."""
    likelihood, count = rows.likelihood, len(given.values)
    scales = np.array(
        [PLAIN if each.low < 0 else LOGIT if each.high == 1 else LOG for each in likelihood.parameters], int
    )

    def site(index: int, change: float) -> tuple[Floats, Floats]:
        """The log of each panel's size, and its slope, were one parameter so changed."""
        moved = given.values.copy()
        value = given.values[index]
        scale = scales[index]
        grown = value * np.exp(change * (scale != PLAIN))
        moved[index] = value + change if scale == PLAIN else grown if scale == LOG else grown / (1 - value + grown)
        slope, curvature = slopes(likelihood.at(moved))
        size = np.abs(curvature) + (0.0 if likelihood.concave else _SLOPE_SHARE * slope**2)
        return np.log(rows.by_panel(size) + 1e-300), rows.by_panel(rows.random * slope)

    levelling = np.zeros((count, 2))
    elasticity = np.zeros((count, rows.panel_count))
    drift = np.zeros((len(rows.random), count, rows.panel_count))
    for index, step in enumerate(_NUDGE * likelihood.auxiliary_units(given.values)):
        (above, up) = site(index, step)
        (below, down) = site(index, -step)
        # A threshold acts as a coefficient does, whose effect on the curvature the shapes' trends already follow.
        is_threshold = likelihood.parameters[index].group == "coefficients"
        growth = 1.0 if is_threshold else np.exp((above - below) / 2).clip(1 - 3 * _NUDGE, 1 + 3 * _NUDGE)
        elasticity[index] = np.log(growth) / step
        drift[:, index] = (up / growth - down * growth) / (2 * step)
        if scales[index] != PLAIN and not is_threshold:
            middle = site(index, 0.0)[0]
            rate = elasticity[index]
            for side, far in enumerate((-_FAR, _FAR)):
                kept = (site(index, far)[0] - middle) @ rate / (far * rate @ rate + 1e-300)
                levelling[index, side] = (1 / np.clip(np.nan_to_num(kept, nan=1), _LEAST_KEPT, 1) - 1) / _FAR
    return scales, levelling, elasticity, drift


def _shapes_and_trends(
    rows: Rows, predictor: Floats, given: ConditionalLikelihood, factor: Floats, precision: Floats, natural: Floats
) -> tuple[Floats, Floats]:
    size, owner = len(factor), rows.panel_of_row

    def slices(factor: Floats, lift: Floats) -> list[Slices]:
        """Along each whitened axis, were the predictor lifted as if by effects of this size."""
        roots = _roots(factor, precision)
        white = np.einsum("pij,pj->pi", roots, (natural.T - precision @ lift) @ factor)
        centres = np.einsum("pij,pi->pj", roots, white)
        loadings = rows.random.T @ factor
        eta = predictor + lift @ rows.random + (loadings * centres[owner]).sum(axis=1)
        return [
            Slices(
                partial(along_lines, rows, given, eta, (loadings * way[owner]).sum(axis=1)),
                (centres * way).sum(axis=1),
                (way**2).sum(axis=1),
                rows.likelihood.concave,
            )
            for way in roots.transpose(1, 0, 2)
        ]

    def slope(up: list[Slices], down: list[Slices]) -> Floats:
        axes = zip(up, down, shapes, strict=True)
        steps = [correction(above, shape) - correction(below, shape) for above, below, shape in axes]
        return np.array(steps) / (2 * _NUDGE)

    still = np.zeros(size)
    units = rows.likelihood.unit / np.sqrt((rows.random**2).mean(axis=1))
    shapes = np.array([fit_shapes(line) for line in slices(factor, still)])
    by_lift = [slope(slices(factor, lift), slices(factor, -lift)) for lift in np.diag(_NUDGE * units)]
    stretches = np.exp(_NUDGE * np.eye(size))[:, :, np.newaxis]
    by_sd = [slope(slices(stretch * factor, still), slices(factor / stretch, still)) for stretch in stretches]
    # A lift changes the natural parameter by -precision lift. The ridge is for panels silent on some effect.
    scaled = precision * np.outer(units, units)
    least = 1e-100 if rows.likelihood.concave else _LEAST_PRECISION
    ridge = (1e-6 * np.trace(scaled, axis1=1, axis2=2) + least)[:, np.newaxis, np.newaxis] * np.eye(size)
    by_natural = -np.einsum("laqp,ple->aeqp", by_lift, np.linalg.inv(scaled + ridge) * units)
    if not rows.likelihood.concave:
        by_natural *= np.linalg.eigvalsh(scaled)[:, 0] > least
    return shapes, np.concatenate([by_natural, np.swapaxes(by_sd, 0, 1)], axis=2)
