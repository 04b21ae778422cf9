"""Each group's modes and the curvature there, by Newton's method on differences.

The differences are taken over a fraction of the posterior's own width, as far as that is known yet. So the search
is indifferent to units, and a kink in the log density does not mislead it.
"""

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.integrate.vector.density import Normals
from bpm_cli.integrate.vector.target import Groups, Point

_MOST_STEPS = 40
"""A search that stops short leaves the rest to the fit of the map."""
_SHAPING_STEPS = 6
"""After so many, only a rise keeps the search going. On a bent ridge the curvature by differences never settles."""
_REACH = 0.7
"""Of the differences, in posterior sds."""
_LENGTHS = np.array([0.0, 1.0, 2.5, 0.4, 0.1, 0.02])
"""The multiples of Newton's step that are tried."""
_CURVATURE_RANGE = 0.1, 100.0
"""How far one step may change the curvature."""
_SETTLED = 0.2
"""The gain in log density, and the change in log curvature, below which the later fit does the rest."""


def climb(groups: Groups, point: Point, starts: Floats) -> tuple[Normals, Floats]:
    """From effects shaped (starts, effects, groups): a normal at each mode reached, and the log posterior there."""
    size = len(point.mean)
    rows, columns = np.tril_indices(size)
    lines = np.eye(size)[rows] + np.eye(size)[columns] * (rows != columns)[:, np.newaxis]
    stencil = _REACH * np.vstack([lines, -lines])
    own = np.flatnonzero(rows == columns)
    means = starts.mT.copy()
    heights = groups.log_posteriors(point, starts)
    axes = np.tile(0.3 * point.factor.T, (*heights.shape, 1, 1))

    def around(steps: Floats) -> Floats:
        """Shape (starts, groups, steps)."""
        effects = (means[:, :, np.newaxis] + steps @ axes).transpose(0, 2, 3, 1)
        values = groups.log_posteriors(point, effects.reshape(-1, size, groups.count))
        return values.reshape(len(means), -1, groups.count).mT

    for step in range(_MOST_STEPS):
        with np.errstate(all="ignore"):
            up, down = np.split(around(stencil) - heights[..., np.newaxis], 2, axis=-1)
            curvatures = -(up + down) / _REACH**2
            slopes = (up - down)[..., own] / (2 * _REACH)
            curvatures = np.where(
                rows == columns,
                curvatures,
                (curvatures - curvatures[..., own[rows]] - curvatures[..., own[columns]]) / 2,
            )
        # Beside an edge of the support, look closer.
        usable = np.abs(curvatures).max(axis=-1) < 1e100
        curvature = np.zeros(axes.shape)
        curvature[..., rows, columns] = np.where(usable[..., np.newaxis], curvatures, 2.0 * (rows == columns))
        values, vectors = np.linalg.eigh(curvature)
        values = np.abs(values).clip(_CURVATURE_RANGE[0], None)
        slopes = np.where(usable[..., np.newaxis], slopes, 0.0)[..., np.newaxis, :]
        steps = _LENGTHS[:, np.newaxis] * (slopes @ vectors / values[..., np.newaxis, :] @ vectors.mT)
        tried = around(steps)
        best = tried.argmax(axis=-1)[..., np.newaxis, np.newaxis]
        means += (np.take_along_axis(steps, best, axis=-2) @ axes)[..., 0, :]
        axes = (vectors / np.sqrt(values.clip(*_CURVATURE_RANGE))[..., np.newaxis, :]).mT @ axes
        with np.errstate(invalid="ignore"):
            moving = tried.max(axis=-1) - heights > _SETTLED
        if step < _SHAPING_STEPS:
            moving |= np.abs(np.log(values)).max(axis=-1) > 5 * _SETTLED
        heights = tried.max(axis=-1)
        if not moving.any():
            break
    # Where the log density is zero at every start, the prior is all there is to go by.
    axes[heights == -np.inf] = point.factor.T
    roots = np.linalg.inv(axes)
    return Normals(means, roots @ roots.mT).within(point), heights
