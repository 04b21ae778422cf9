"""How a density that was fitted at one theta follows the others: the trends of its sites and of its frames."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bpm_cli.arrays import Flags, Floats
from bpm_cli.integrate.vector.density import FittedDraws, Normals, VectorDensity
from bpm_cli.integrate.vector.nodes import nodes_for
from bpm_cli.integrate.vector.target import Groups, Point

_NUDGE = 1e-5
"""The relative change in a parameter over which slopes are taken."""
_MOST_FRAME_TRENDS = 30_000_000
"""More would take too much memory."""
_LEAST_EXPLAINED = 0.5
"""Of the change in a group's log weights. Where a frame's trend explains less, as beside a kink, it is left out."""


def following(groups: Groups, point: Point, normals: Normals, density: VectorDensity, smooth: Flags) -> VectorDensity:
    """Only the `smooth` groups, which one map fits, get trends of their frames."""
    density = replace(density, trends=_trends(groups, point, normals, density))
    size = len(point.mean)
    if not smooth.any() or (size + len(point.shared)) * size * (size + 1) / 2 * groups.count > _MOST_FRAME_TRENDS:
        return density
    with np.errstate(all="ignore"):
        return replace(density, frame_trends=np.ascontiguousarray(_frame_trends(groups, point, density) * smooth))


def _nudges(groups: Groups, point: Point) -> Iterator[tuple[Floats, float]]:
    """The shared parameters with one changed a little, and the change, which for a positive one is that of its log."""
    for index, (value, positive) in enumerate(zip(point.shared, groups.positive, strict=True)):
        nudged = point.shared.copy()
        nudge = _NUDGE * (value if positive else max(abs(value), 1e-3))
        nudged[index] -= nudge
        yield nudged, -_NUDGE if positive else -nudge


def _trends(groups: Groups, point: Point, normals: Normals, density: VectorDensity) -> Floats:
    """How each site's natural parameter, and the log of its size, change with each shared parameter."""
    size = len(point.mean)
    trends = np.zeros(density.trends.shape)
    effects = normals.spread(np.vstack([np.zeros(size), np.eye(size), -np.eye(size)]))
    roots = np.linalg.cholesky(normals.precisions)

    def shape_at(shared: Floats) -> Floats:
        """The log density's slope along each of a normal's own axes, and then its total curvature."""
        values = groups.searched(shared, effects.reshape(-1, size, groups.count)).reshape(
            len(effects), -1, groups.count
        )
        middle, up, down = np.split(values, [1, 1 + size], axis=1)
        return np.concatenate([(up - down) / 2, (2 * middle - up - down).sum(axis=1, keepdims=True)], axis=1)

    # A group whose data say nothing has no site, and so nothing to follow.
    has_site = np.einsum("kijg,kgji->kg", density.sites[:, :, :size], np.linalg.inv(normals.precisions)) > 1e-9
    with np.errstate(all="ignore"):
        central = shape_at(point.shared)
        for index, (nudged, step) in enumerate(_nudges(groups, point)):
            change = (shape_at(nudged) - central) / step
            growth = change[:, size] * central[:, size] / (central[:, size] ** 2 + 0.1)
            naturals = np.einsum("kgij,kjg->kig", roots, change[:, :size] - growth[:, np.newaxis] * central[:, :size])
            trends[:, index, :size], trends[:, index, size] = naturals, growth
    return np.where(np.isfinite(trends) & has_site[:, np.newaxis, np.newaxis], trends, 0.0)


def _frame_trends(groups: Groups, point: Point, density: VectorDensity) -> Floats:
    """Nudge each mean and shared parameter, and regress the change in the log weights on squares and products of u.

    An antithetic pair cancels the odd terms of that change, so these are nearly all of it. What an sd or a correlation
    does to the curvature, it does by moving the middle, so they need no nudges of their own.
    """
    size = len(point.mean)
    count = groups.count
    (rows, columns) = np.tril_indices(len(point.mean))
    nodes = nodes_for(size, max(1 << (2 * len(rows)).bit_length(), 16), "bends")
    design = -(nodes[rows] * nodes[columns]).T
    design -= design.mean(axis=0)
    solver = np.linalg.pinv(design)
    draws = FittedDraws(density, np.zeros((1, count), np.int64))
    nudges = [(point._replace(mean=point.mean + _NUDGE * axis), 0.0) for axis in point.factor.T]
    nudges += [(point._replace(shared=shared), step) for shared, step in _nudges(groups, point)]
    central = np.logaddexp(*density.log_weights(groups, point, nodes)[:2])
    middles = draws.middles(point)
    causes = np.zeros((count, len(nudges), len(nudges)))
    frame_trends = np.empty((count, len(nudges), len(rows)))
    explained = np.empty((count, len(nudges)))
    for index, (nudged, step) in enumerate(nudges):
        change = np.logaddexp(*density.log_weights(groups, nudged, nodes)[:2]) - central
        causes[:, index, index] = step
        causes[:, index, :size] = (draws.middles(nudged) - middles).T
        frame_trends[:, index] = (solver @ change).T
        explained[:, index] = (frame_trends[:, index] @ design.T).var(axis=1) / change.var(axis=0)
    explained[:, :size] = explained[:, :size].mean(axis=1, keepdims=True)
    frame_trends[~(explained > _LEAST_EXPLAINED)] = 0.0
    return (np.linalg.pinv(np.nan_to_num(causes)) @ frame_trends).transpose(1, 2, 0)
