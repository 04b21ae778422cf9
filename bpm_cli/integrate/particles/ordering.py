"""An order for particles in which neighbours are alike: by value, or along a Hilbert curve.

Any order leaves a filter unbiased. This one keeps it correlated, since a small change in the weights then
swaps an ancestor only for one that is close to it (Deligiannidis, Doucet and Pitt, 2018).
"""

import math

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import bare_kernel, kernel

BUCKETS_PER_KEY = 4
"""With this many, few keys share a bucket."""
_MOST_SHIFTS_PER_KEY = 16
"""Past this, insertion would cost more than a heap sort."""
_KEY_BITS = 52
"""What a float holds exactly."""
_MOST_AXIS_BITS = 16
"""A finer grid would tell no more particles apart."""


@bare_kernel
def argsort(keys: Floats, order: Ints, buckets: Ints) -> None:
    """Write the stable sorting order of `keys`. `buckets` is scratch, `BUCKETS_PER_KEY` times as long.

    Particles are spread smoothly, so equal buckets all but sort them, in linear time and with few branches.
    """
    count = len(keys)
    low, high, total = keys[0], keys[0], 0.0
    for index in range(count):
        low, high, total = min(low, keys[index]), max(high, keys[index]), total + keys[index]
    scale = (len(buckets) - 2) / (high - low)
    if not (math.isfinite(total) and 0 < scale < np.inf):
        _heap_sort(keys, order)
        return
    for bucket in range(len(buckets)):
        buckets[bucket] = 0
    for index in range(count):
        buckets[np.uint64((keys[index] - low) * scale + 1.0)] += 1
    filled = 0
    for bucket in range(len(buckets)):
        filled += buckets[bucket]
        buckets[bucket] = filled
    for index in range(count):
        # The same expression as above, so that rounding cannot put a key in another bucket.
        before = np.uint64((keys[index] - low) * scale + 1.0) - np.uint64(1)
        order[np.uint64(buckets[before])] = index
        buckets[before] += 1
    shifts = 0
    for index in range(1, count):
        moving, place = order[index], index
        while place > 0 and keys[np.uint64(order[np.uint64(place - 1)])] > keys[np.uint64(moving)]:
            order[np.uint64(place)] = order[np.uint64(place - 1)]
            place -= 1
        order[np.uint64(place)] = moving
        shifts += index - place
        if shifts > _MOST_SHIFTS_PER_KEY * count:  # An outlier has crowded the rest into a few buckets.
            _heap_sort(keys, order)
            return


@bare_kernel
def _heap_sort(keys: Floats, order: Ints) -> None:
    """For any keys, in N log N. Numba's own `argsort` would add seconds of compiling for this rare case."""
    for index in range(len(keys)):
        order[index] = index
    for root in range(len(keys) // 2 - 1, -1, -1):
        _sift_down(keys, order, root, len(keys))
    for end in range(len(keys) - 1, 0, -1):
        order[0], order[end] = order[end], order[0]
        _sift_down(keys, order, 0, end)


@bare_kernel
def _sift_down(keys: Floats, order: Ints, root: int, end: int) -> None:
    while 2 * root + 1 < end:
        child = 2 * root + 1
        if child + 1 < end and _precedes(keys, order[child], order[child + 1]):
            child += 1
        if not _precedes(keys, order[root], order[child]):
            return
        order[root], order[child] = order[child], order[root]
        root = child


@bare_kernel
def _precedes(keys: Floats, first: int, second: int) -> bool:
    return keys[first] < keys[second] or (keys[first] == keys[second] and first < second)


@kernel
def hilbert_keys(states: Floats) -> Floats:
    """Each column's distance along a Hilbert curve, with the rows standardised and squashed into (0, 1)."""
    axes, count = min(states.shape[0], _KEY_BITS), states.shape[1]
    bits = min(_KEY_BITS // axes, _MOST_AXIS_BITS)
    grid = np.empty((axes, count), np.int64)
    for axis in range(axes):
        mean, square = 0.0, 0.0
        for index in range(count):
            mean += states[axis, index] / count
        for index in range(count):
            square += (states[axis, index] - mean) ** 2 / count
        for index in range(count):
            score = (states[axis, index] - mean) / math.sqrt(square)
            share = 0.5 + 0.5 * score / math.sqrt(1.0 + score * score)
            grid[axis, index] = int(share * (1 << bits)) if 0.0 <= share < 1.0 else 0
    return hilbert_distances(grid, bits)


@kernel
def hilbert_distances(grid: Ints, bits: int) -> Floats:
    """Skilling's (2004) algorithm, for the columns of `grid`, which it overwrites."""
    axes, count = grid.shape
    for level in range(bits - 1, 0, -1):
        lower = (1 << level) - 1
        for index in range(count):
            grid[0, index] ^= lower & -((grid[0, index] >> level) & 1)
        for axis in range(1, axes):
            for index in range(count):
                is_set = -((grid[axis, index] >> level) & 1)
                exchange = (grid[0, index] ^ grid[axis, index]) & lower & ~is_set
                grid[0, index] ^= exchange | (lower & is_set)
                grid[axis, index] ^= exchange
    # The interleaved bits are now the distance's Gray code, which a running parity decodes.
    codes, distances = np.zeros(count, np.int64), np.empty(count)
    for level in range(bits - 1, -1, -1):
        for axis in range(axes):
            for index in range(count):
                codes[index] = (codes[index] << 1) | ((codes[index] ^ (grid[axis, index] >> level)) & 1)
    for index in range(count):
        distances[index] = codes[index]
    return distances
