"""Clusters of rows for the data-expanded control variates.

A second-order expansion errs by the cube of the distance from the centroid, so a cluster adds to the
estimator's variance about the sum of the sixth powers of those distances. The cluster where that is largest
is cut in two until there are enough. Outliers thus get clusters of their own, which k-means would not give
them.
"""

import heapq

import numpy as np
from numpy.typing import NDArray

from bpm_cli.arrays import Ints
from bpm_cli.compiled.jit import kernel
from bpm_cli.models.subsampling.kernels import Groups

Points = NDArray[np.float32]


def cluster(points: Points, most: int) -> Groups:
    """Each point's cluster: `most` of them, or fewer if the points run out. Reorders `points` in place."""
    order = np.arange(len(points))
    worst_first = [_described(points, 0, len(points))]
    while len(worst_first) < most and worst_first[0][0] < 0:
        _, start, end, axis, cut = heapq.heappop(worst_first)
        middle = start + _partition(points[start:end], order[start:end], axis, cut)
        heapq.heappush(worst_first, _described(points, start, middle))
        heapq.heappush(worst_first, _described(points, middle, end))
    groups = np.empty(len(points), np.int32)
    for group, (_, start, end, _, _) in enumerate(worst_first):
        groups[order[start:end]] = group
    return groups


def _described(points: Points, start: int, end: int) -> tuple[float, int, int, int, float]:
    error, axis, cut = _best_cut(points[start:end])
    return -error, start, end, axis, cut


@kernel
def _best_cut(points: Points) -> tuple[float, int, float]:
    """The cluster's error, its longest side, and the middle of that side."""
    count, width = points.shape
    centroid = np.zeros(width)
    longest, axis, cut, error = 0.0, 0, 0.0, 0.0
    for column in range(width):
        low, high, total = np.inf, -np.inf, 0.0
        for row in range(count):
            value = np.float64(points[row, column])
            low, high, total = min(low, value), max(high, value), total + value
        centroid[column] = total / count
        if high - low > longest:
            longest, axis, cut = high - low, column, (low + high) / 2
    for row in range(count):
        square = 0.0
        for column in range(width):
            square += (points[row, column] - centroid[column]) ** 2
        error += square * square * square
    return (error if longest > 0 else 0.0), axis, cut


@kernel
def _partition(points: Points, order: Ints, axis: int, cut: float) -> int:
    """Move the points below the cut to the front, and count them."""
    below = 0
    for row in range(len(points)):
        if points[row, axis] < cut:
            for column in range(points.shape[1]):
                points[row, column], points[below, column] = points[below, column], points[row, column]
            order[row], order[below] = order[below], order[row]
            below += 1
    return below
