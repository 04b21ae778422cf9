"""Control variates: a stand-in for each row's log density whose sum over all rows is cheap.

Only the differences from the stand-ins are subsampled. Both estimators go wrong when a few differences dwarf
the rest, since a subsample seldom holds those few. So the rows that would do so are evaluated exactly at
every iteration, and N is kept large enough for the others.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.families.response import Response
from bpm_cli.models.subsampling import kernels, passes
from bpm_cli.models.subsampling.clusters import cluster
from bpm_cli.models.subsampling.fit import Fit, principal_axes
from bpm_cli.models.subsampling.likelihood import TallLikelihood, read_only
from bpm_cli.randomness.seeds import generator_for

LEAST_SAMPLES = 32
_CUBES = 0.06
"""The bound on the expected sum of |T d / N|^3 over a subsample. A third of that sum bounds the leading term
of the corrected estimate's bias, and the whole sum bounds the chance of a negative block-Poisson factor."""
_SAMPLED_COST = 3.0
"""A sampled row costs about this many exact ones, which lie together in memory and need no anchor."""
_MOST_PROBED_ROWS = 100_000
_MOST_STORED = 2**26
"""Entries of the rows' expansions that are kept. A larger table is computed afresh for each subsample."""


@dataclass(frozen=True, eq=False)
class ControlVariates:
    likelihood: TallLikelihood
    level: float
    """The part of the sum that does not depend on theta."""
    groups: kernels.Groups
    """Each row's cluster. Without clusters, `EXACT` or 0."""
    quadratic: Floats
    """A centre, a gradient and a Hessian in the arguments, stacked."""
    points: Floats
    """Columns that are evaluated every time, each with its response under it: the centroids, or the exact rows."""
    scatters: Floats
    """A column for each cluster: its size, then the lower triangle of its sum of centred outer products."""
    ellipsoid: Floats
    """The arguments at the mode, and under them the information in the rows that are subsampled."""
    auxiliary_room: Floats
    table: Floats | None = None
    """Each row's expansion, if the likelihood is not plain and there is room for them."""
    shift: float = 0.0
    """Moved from every difference to its control variate, so that the differences sum to zero at the mode."""
    least_samples: int = LEAST_SAMPLES

    def evaluator(self) -> Callable[[Floats, Ints, Floats], float]:
        """A function of (theta, picks, out) that writes the picks' differences and returns the cheap sum."""
        likelihood, level = self.likelihood, self.level
        if not likelihood.plain:
            return partial(self._evaluate_any, np.flatnonzero(self.groups == kernels.EXACT), np.array(self.quadratic))
        y, differences = likelihood.response.response.y, likelihood.response.compiled(kernels.differences)
        tall = map(read_only, (likelihood.rows, y, self.groups))
        # Copies, since a kernel is slower to recognise a read-only array.
        small = (each.copy() for each in (self.quadratic, self.points, self.scatters, likelihood.mixing))
        fixed: tuple = (*tall, *small, likelihood.mean_form, self.shift, *likelihood.family_arguments)
        return lambda theta, picks, out: level + differences(theta, picks, out, *fixed)

    @np.errstate(all="ignore")
    def _evaluate_any(self, exact: Ints, quadratic: Floats, theta: Floats, picks: Ints, out: Floats) -> float:
        """As the fused kernel does, for any likelihood but not for clusters."""
        rows, arguments, centre = np.concatenate([exact, picks]), self.likelihood.arguments(theta), quadratic[0]
        total = self.level + kernels.quadratic_at(quadratic, arguments)
        if not len(rows):
            return total
        part, width, moves = self.likelihood.of_rows(rows), self.likelihood.width, arguments - centre
        values = part.log_densities(part.indices(arguments), arguments[width:])[0]
        total += float(values[: len(exact)].sum())
        if len(picks):
            if self.table is None:
                table = part.row_expansions(part.indices(centre), centre[width:], self.auxiliary_room)
            else:
                table = self.table[rows].T.copy()
            passes.subtract_expansions(values, table, part.indices(moves)[0], moves[width:])
            out[:] = np.where(self.groups[picks] == kernels.EXACT, 0.0, values[len(exact) :])
        return total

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


def around_parameter(likelihood: TallLikelihood, fit: Fit) -> ControlVariates:
    """Expand every row about the mode, except the most influential ones."""
    centre, whole, room = likelihood.arguments(fit.anchor), fit.expansion, fit.auxiliary_room
    if (influence := whole.influence) is None:
        influence = likelihood.expand(centre, room, likelihood.jacobian(fit.theta) @ fit.factor).influence
    assert influence is not None
    exact, least_samples = _choose_exact(influence)
    apart = likelihood.of_rows(exact)
    part, table = apart.expand(centre, room), None
    if not likelihood.plain and len(likelihood) * (len(room) + 2) * (len(room) + 3) // 2 <= _MOST_STORED:
        pieces, auxiliary = map(likelihood.of_rows, likelihood.pieces()), centre[likelihood.width :]
        table = np.vstack([piece.row_expansions(piece.indices(centre), auxiliary, room).T.copy() for piece in pieces])
    groups = np.zeros(len(likelihood), np.int32)
    groups[exact] = kernels.EXACT
    return ControlVariates(
        likelihood,
        level=float(whole.value - part.value),
        groups=groups,
        quadratic=np.vstack([centre, whole.gradient - part.gradient, whole.hessian - part.hessian]),
        points=np.ascontiguousarray(np.vstack([apart.rows.T, apart.response.response.y])),
        scatters=np.empty((0, 0)),
        ellipsoid=_ellipsoid(likelihood.arguments(fit.theta), whole.hessian - part.hessian),
        auxiliary_room=room,
        table=table,
        least_samples=least_samples,
    )


def _samples_needed(cubes: Floats, row_count: int) -> Floats:
    """The N at which differences with this sum of cubes keep within the bound."""
    return np.maximum(row_count * np.sqrt(cubes / _CUBES), LEAST_SAMPLES)


def is_mild(influence: Floats) -> bool:
    """Whether the smallest subsample would do, with no row treated exactly."""
    return bool(_samples_needed(np.einsum("i,i,i", influence, influence, influence), len(influence)) == LEAST_SAMPLES)


def _choose_exact(influence: Floats) -> tuple[Ints, int]:
    """The rows to treat exactly and the N that the rest then need, for the least work in all."""
    if is_mild(influence):
        return np.empty(0, np.int64), LEAST_SAMPLES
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


def can_cluster(likelihood: TallLikelihood) -> bool:
    """Whether the response enters only as y times the index, so that rows can be clustered whatever their y."""
    if not likelihood.plain:
        return False
    response, y = likelihood.response, likelihood.response.response.y
    ends = np.array([y.min(), y.max(), 0.0])
    given = replace(likelihood, response=response.with_response(Response(ends))).conditional(np.empty(0))
    slopes = given.expansion(np.outer([-0.7, 0.4], np.ones(3)))[1]
    return bool(np.allclose(slopes - slopes[:, 2:], ends))


def around_clusters(likelihood: TallLikelihood, fit: Fit, cluster_count: int) -> ControlVariates:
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
    quadratic = np.vstack([np.zeros(width), likelihood.response.response.y @ rows, np.zeros((width, width))])
    ellipsoid = _ellipsoid(likelihood.arguments(fit.theta), fit.expansion.hessian)
    points = np.vstack([centroids, np.zeros(len(sizes))])
    variates = ControlVariates(
        likelihood, 0.0, groups, quadratic, points, np.array(scatters), ellipsoid, fit.auxiliary_room
    )

    gap = fit.expansion.value - variates.evaluator()(fit.anchor, np.empty(0, np.int64), np.empty(0))
    variates = replace(variates, level=float(gap), shift=float(gap) / len(rows))
    thetas = fit.theta + generator_for(0, "probes").standard_normal((4, len(fit.theta))) @ fit.factor.T
    probed = variates.probed_rows()
    cubes = len(rows) * np.mean([np.abs(variates.probe(theta, probed)) ** 3 for theta in thetas])
    return replace(variates, least_samples=math.ceil(np.fmin(_samples_needed(cubes, len(rows)), len(rows))))


def _metric(likelihood: TallLikelihood, fit: Fit) -> tuple[Floats, Floats]:
    """The origin and axes of the space in which rows are clustered.

    The autoregression's two variables are whitened, whatever theta is. Clusters cannot fill the space of a
    regression's many covariates, so there two rows are as far apart as their indices are over the posterior.
    """
    if likelihood.known is not None:
        scales, vectors, values = principal_axes(np.cov(likelihood.rows[:, 1:].T))
        axes = vectors / np.sqrt(values) / scales[:, np.newaxis]
        return likelihood.rows.mean(axis=0), np.vstack([np.zeros(2), axes])
    axes = np.column_stack([likelihood.arguments(fit.theta), likelihood.jacobian(fit.theta) @ fit.factor])
    return likelihood.rows[0], axes
