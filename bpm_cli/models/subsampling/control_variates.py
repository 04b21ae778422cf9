"""Control variates: a stand-in for each row's log density whose sum over all rows is cheap.

Only the differences from the stand-ins are subsampled. Both estimators go wrong when a few differences dwarf
the rest, since a subsample seldom holds those few. So the rows that would do so are evaluated exactly at
every iteration, and N is kept large enough for the others.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.models.subsampling import kernels
from bpm_cli.models.subsampling.clusters import cluster
from bpm_cli.models.subsampling.fit import Fit, principal_axes
from bpm_cli.models.subsampling.likelihood import Likelihood
from bpm_cli.randomness.seeds import generator_for

LEAST_SAMPLES = 32
_CUBES = 0.06
"""The bound on the expected sum of |T d / N|^3 over a subsample. A third of that sum bounds the leading term
of the corrected estimate's bias, and the whole sum bounds the chance of a negative block-Poisson factor."""
_REACH = 2.0
"""The posterior sds by which an index is moved to judge its row: about the ninth root of E|z|^9, because the
bound is on cubes of differences that are themselves cubic."""
_SAMPLED_COST = 3.0
"""A sampled row costs about this many exact ones, which lie together in memory and need no anchor."""
_MOST_PROBED_ROWS = 100_000


@dataclass(frozen=True, eq=False)
class ControlVariates:
    likelihood: Likelihood
    level: float
    """The part of the sum that does not depend on theta."""
    groups: kernels.Groups
    """Each row's cluster. Without clusters, `EXACT` or 0."""
    quadratic: Floats
    """A centre, a gradient and a Hessian in the coefficients, stacked."""
    points: Floats
    """Columns at which the curve is evaluated every time: the centroids, or else the exact rows."""
    scatters: Floats
    """A column for each cluster: its size, then the lower triangle of its sum of centred outer products."""
    ellipsoid: Floats
    """The coefficients at the mode, and under them the information in the rows that are subsampled."""
    shift: float = 0.0
    """Moved from every difference to its control variate, so that the differences sum to zero at the mode."""
    least_samples: int = LEAST_SAMPLES

    def evaluator(self) -> Callable[[Floats, Ints, Floats], float]:
        """A function of (theta, picks, out) that writes the picks' differences and returns the cheap sum."""
        likelihood, level = self.likelihood, self.level
        # Workers get large arrays read-only, and that is another type to compile for unless all are.
        arrays = [
            np.asarray(array).view()
            for array in (likelihood.rows, self.groups, self.quadratic, self.points, self.scatters)
        ]
        for array in arrays:
            array.flags.writeable = False
        fixed: tuple = (*arrays, self.shift, likelihood.family, likelihood.df, likelihood.mean_form)
        return lambda theta, picks, out: level + kernels.differences(theta, picks, out, *fixed)

    def probe(self, theta: Floats, picks: Ints) -> Floats:
        """The differences of these rows."""
        out = np.empty(len(picks))
        self.evaluator()(theta, picks, out)
        return out

    def probed_rows(self) -> Ints:
        """Rows on which to study the differences: all of them, or a fixed random sample of many."""
        count = len(self.likelihood)
        if count <= _MOST_PROBED_ROWS:
            return np.arange(count)
        return np.sort(generator_for(0, "probed rows").integers(count, size=_MOST_PROBED_ROWS))

    def concave(self) -> "ControlVariates":
        """With a sum that cannot grow without limit, for a search that may stray far."""
        return replace(self, quadratic=np.vstack([self.quadratic[:2], -self.ellipsoid[1:]]))


def _ellipsoid(centre: Floats, hessian: Floats) -> Floats:
    scales, vectors, values = principal_axes(-hessian)
    return np.vstack([centre, (vectors * values) @ vectors.T * np.outer(scales, scales)])


def around_parameter(likelihood: Likelihood, fit: Fit) -> ControlVariates:
    """Expand every row about the mode, except the most influential ones."""
    centre = likelihood.coefficients(fit.theta)
    exact, least_samples = _choose_exact(_influence(likelihood, fit))
    apart = likelihood.of_rows(exact)
    whole, part = fit.expansion, apart.expand_curves(centre)
    groups = np.zeros(len(likelihood), np.int32)
    groups[exact] = kernels.EXACT
    return ControlVariates(
        likelihood,
        level=float(whole.value - part.value),
        groups=groups,
        quadratic=np.vstack([centre, whole.gradient - part.gradient, whole.hessian - part.hessian]),
        points=np.ascontiguousarray(apart.rows.T),
        scatters=np.empty((0, 0)),
        ellipsoid=_ellipsoid(centre, whole.hessian - part.hessian),
        least_samples=least_samples,
    )


def _influence(likelihood: Likelihood, fit: Fit) -> Floats:
    """The size of each row's difference where the posterior moves its index far."""
    centre, factor = likelihood.coefficients(fit.theta), likelihood.jacobian(fit.theta) @ fit.factor
    sizes = np.empty(len(likelihood))
    with np.errstate(all="ignore"):
        for piece in likelihood.pieces():
            rows = likelihood.rows[piece]
            white, indices = rows @ factor, rows @ centre
            gaps = _REACH * np.sqrt(np.einsum("ij,ij->i", white, white))
            values, slopes, bends = likelihood.curve(indices)
            even, odd = values + 0.5 * bends * gaps**2, slopes * gaps
            above, below = likelihood.curve(indices + gaps)[0], likelihood.curve(indices - gaps)[0]
            sizes[piece] = np.fmin(np.maximum(np.abs(above - even - odd), np.abs(below - even + odd)), 1e50)
    return sizes


def _samples_needed(cubes: Floats, row_count: int) -> Floats:
    """The N at which differences with this sum of cubes keep within the bound."""
    return np.maximum(row_count * np.sqrt(cubes / _CUBES), LEAST_SAMPLES)


def _choose_exact(influence: Floats) -> tuple[Ints, int]:
    """The rows to treat exactly and the N that the rest then need, for the least work in all."""
    count = len(influence)
    cubes = influence * influence * influence
    # No more rows can pay than would cost as much as the subsample needed with none of them.
    most = min(int(_SAMPLED_COST * _samples_needed(cubes.sum(), count)), count)
    ranked = np.argpartition(cubes, count - most)[count - most :]
    ranked = ranked[np.argsort(cubes[ranked], kind="stable")]
    candidates = cubes[ranked]
    cubes[ranked] = 0.0
    needed = _samples_needed(cubes.sum() + np.concatenate([[0.0], candidates.cumsum()]), count)
    left_in = int(np.argmin(np.arange(most, -1, -1) + _SAMPLED_COST * needed))
    return np.sort(ranked[left_in:]), math.ceil(needed[left_in])


def around_clusters(likelihood: Likelihood, fit: Fit, cluster_count: int) -> ControlVariates:
    """Expand every row about the centroid of its cluster. The first-order terms sum to zero in each."""
    rows, width = likelihood.rows, likelihood.width
    origin, axes = _metric(likelihood, fit)
    places = np.empty((len(rows), axes.shape[1]), np.float32)
    for piece in likelihood.pieces():
        places[piece] = (rows[piece] - origin) @ axes
    groups = cluster(places, cluster_count)
    del places
    sizes = np.bincount(groups).astype(float)
    centroids = np.array([np.bincount(groups, column) for column in rows.T]) / sizes
    scatters = [sizes]
    for first in range(width):
        centred = rows[:, first] - centroids[first, groups]
        scatters += [
            np.bincount(groups, centred * (rows[:, second] - centroids[second, groups])) for second in range(first + 1)
        ]
    quadratic = np.vstack([np.zeros(width), likelihood.linear, np.zeros((width, width))])
    ellipsoid = _ellipsoid(likelihood.coefficients(fit.theta), fit.expansion.hessian)
    variates = ControlVariates(likelihood, 0.0, groups, quadratic, centroids, np.array(scatters), ellipsoid)

    gap = fit.expansion.value - variates.evaluator()(fit.theta, np.empty(0, np.int64), np.empty(0))
    variates = replace(variates, level=float(gap), shift=float(gap) / len(rows))
    thetas = fit.theta + generator_for(0, "probes").standard_normal((4, len(fit.theta))) @ fit.factor.T
    probed = variates.probed_rows()
    cubes = len(rows) * np.mean([np.abs(variates.probe(theta, probed)) ** 3 for theta in thetas])
    return replace(variates, least_samples=math.ceil(np.fmin(_samples_needed(cubes, len(rows)), len(rows))))


def _metric(likelihood: Likelihood, fit: Fit) -> tuple[Floats, Floats]:
    """The origin and axes of the space in which rows are clustered.

    The autoregression's two variables are whitened, whatever theta is. Clusters cannot fill the space of a
    regression's many covariates, so there two rows are as far apart as their indices are over the posterior.
    """
    if likelihood.family == kernels.STUDENT:
        scales, vectors, values = principal_axes(np.cov(likelihood.rows[:, 1:].T))
        axes = vectors / np.sqrt(values) / scales[:, np.newaxis]
        return likelihood.rows.mean(axis=0), np.vstack([np.zeros(2), axes])
    axes = np.column_stack([likelihood.coefficients(fit.theta), likelihood.jacobian(fit.theta) @ fit.factor])
    return likelihood.rows[0], axes
