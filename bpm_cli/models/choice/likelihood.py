"""Each person's log likelihood, given their tastes.

A choice has the probability 1 / (1 + sum exp(d)), where d is a rejected alternative's utility less the chosen one's.
A *lane* is a few situations of one person and one weight, whose denominators are multiplied before one logarithm is
taken. Lanes of like shape are set side by side in a *tile*, so that the inner loop runs over them and vectorises. A
*slot* of a tile is one rejected alternative of one situation in each lane; where a lane has none, d is -inf.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import kernel
from bpm_cli.compiled.vector_math import exp, log
from bpm_cli.integrate.vector.target import Groups
from bpm_cli.models.choice.situations import Situations
from bpm_cli.models.choice.tastes import MOST_LOG_TASTE, Tastes, signed

_LANES = 32
_MOST_SITUATIONS = 16
"""Of a lane. Their product overflows only where their mean probability is under e^-44."""


class Choosers(Groups):
    def __init__(
        self, tastes: Tastes, columns: Floats, situations: Situations, chosen: Ints, people: Ints, weights: Floats
    ) -> None:
        """`columns` are rows by tastes and then the offset. The last three have a value for each situation."""
        self.count = int(people.max()) + 1
        self._size = tastes.varying
        self._signs, self._shared_signs = np.split(tastes.signs, [self._size])
        self._any_signed = bool(self._shared_signs.any())
        self.positive = np.zeros(len(self._shared_signs), bool)
        self.log_concave = not tastes.signs.any()
        lanes, depths = _lanes(situations.sizes, people, weights)
        tiles, lanes = np.divmod(lanes, _LANES)
        widths = np.zeros((tiles.max() + 1, _MOST_SITUATIONS), np.int64)
        np.maximum.at(widths, (tiles, depths), situations.sizes - 1)
        self._edges = np.r_[0, widths.cumsum()]
        self._owners = np.zeros((len(widths), _LANES), np.int64)
        self._weights = np.zeros((len(widths), _LANES))
        self._owners[tiles, lanes], self._weights[tiles, lanes] = people, weights
        owners = np.where(self._weights > 0, self._owners, self.count).ravel()
        self._lanes_by_person = np.argsort(owners, kind="stable")
        self._first_lanes = np.sort(owners).searchsorted(np.arange(self.count + 1))
        self._used = np.zeros(len(widths), np.int64)
        np.maximum.at(self._used, tiles, lanes // 4 * 4 + 4)
        rows = situations.order[~np.isin(situations.order, chosen)]
        own = situations.codes[rows]
        slots = self._edges[tiles * _MOST_SITUATIONS + depths][own] + np.arange(len(rows)) - own.searchsorted(own)
        gaps = np.zeros((columns.shape[1], self._edges[-1], _LANES))
        gaps[-1] = -np.inf
        gaps[:, slots, lanes[own]] = (columns[rows] - columns[chosen[own]]).T
        self._gaps = np.ascontiguousarray(gaps[: self._size].transpose(1, 0, 2)).reshape(-1)
        self._shared_gaps = gaps[self._size : -1].reshape(-1, gaps[-1].size).copy()
        self._offsets = gaps[-1].flatten()

    def work(self, points: int) -> float:
        per_slot = points * (1.3 + 0.15 * self._size) + 0.3 * len(self._shared_gaps)
        return 2000 + per_slot * len(self._offsets) + 4.0 * points * self._owners.size

    def log_densities(self, shared: Floats, effects: Floats) -> Floats:
        bases = self._offsets
        if len(shared):
            bases = (signed(shared, self._shared_signs) if self._any_signed else shared) @ self._shared_gaps
            bases += self._offsets
        tiles = self._edges, self._used, self._owners, self._weights
        totals = _kernel_for(self._size)(effects, self._signs, self._gaps, bases, *tiles)
        if totals.min() == -np.inf:
            self._mend(totals, effects, bases)
        return totals

    def _mend(self, totals: Floats, effects: Floats, bases: Floats) -> None:
        """Where a lane's product overflowed, as one wild value can make it do, sum in logs instead."""
        samples, people = np.nonzero(totals == -np.inf)
        tastes = signed(effects[samples, :, people], self._signs)
        lanes = self._lanes_by_person, self._first_lanes, self._edges, self._weights
        totals[samples, people] = _in_logs(tastes, people, self._gaps, bases, *lanes)


def _lanes(sizes: Ints, people: Ints, weights: Floats) -> tuple[Ints, Ints]:
    """Each situation's lane, and its depth in it. Large situations come first in a lane, and heavy lanes first."""
    order = np.lexsort((-sizes, weights, people))
    begins = np.r_[True, (np.diff(people[order]) != 0) | (np.diff(weights[order]) != 0)]
    steps = np.arange(len(order))
    depths = np.empty_like(order)
    lanes = np.empty_like(order)
    depths[order] = (steps - np.maximum.accumulate(steps * begins)) % _MOST_SITUATIONS
    lanes[order] = (depths[order] == 0).cumsum() - 1
    return np.argsort(np.lexsort((-np.bincount(lanes, sizes), -np.bincount(lanes))))[lanes], depths


@kernel
def _in_logs(
    tastes: Floats, people: Ints, gaps: Floats, bases: Floats, lanes: Ints, firsts: Ints, edges: Ints, weights: Floats
) -> Floats:
    """The log likelihood of each of `people` at that row of `tastes`."""
    totals = np.zeros(len(people))
    size = tastes.shape[1]
    for index in range(len(people)):
        for place in range(firsts[people[index]], firsts[people[index] + 1]):
            tile, lane = lanes[place] // _LANES, lanes[place] % _LANES
            for situation in range(tile * _MOST_SITUATIONS, (tile + 1) * _MOST_SITUATIONS):
                peak, total = 0.0, 1.0
                for slot in range(edges[situation], edges[situation + 1]):
                    gap = bases[slot * _LANES + lane]
                    for taste in range(size):
                        gap += gaps[(slot * size + taste) * _LANES + lane] * tastes[index, taste]
                    if gap > peak:
                        peak, total = gap, 1 + total * math.exp(peak - gap)
                    else:
                        total += math.exp(gap - peak)
                totals[index] -= weights[tile, lane] * (peak + math.log(total))
    return totals


@cache
def _kernel_for(size: int) -> Callable[..., Floats]:
    """With the number of varying tastes known to the compiler, which then unrolls the sum over them."""

    def log_likelihoods(
        effects: Floats,
        signs: Floats,
        gaps: Floats,
        bases: Floats,
        edges: Ints,
        used: Ints,
        owners: Ints,
        weights: Floats,
    ) -> Floats:
        totals = np.zeros((len(effects), effects.shape[2]))
        tastes = np.empty(size * _LANES)
        sums = np.empty(_LANES)
        products = np.empty(_LANES)
        for tile in range(len(owners)):
            lanes = np.uint64(used[tile])
            for sample in range(len(effects)):
                for taste in range(size):
                    at = np.uint64(taste * _LANES)
                    sign = signs[taste]
                    for lane in range(lanes):
                        tastes[at + lane] = effects[sample, taste, np.uint64(owners[tile, lane])]
                    if sign != 0:
                        for lane in range(lanes):
                            tastes[at + lane] = sign * exp(min(tastes[at + lane], MOST_LOG_TASTE))
                products.fill(1.0)
                for situation in range(tile * _MOST_SITUATIONS, (tile + 1) * _MOST_SITUATIONS):
                    sums.fill(1.0)
                    for slot in range(edges[situation], edges[situation + 1]):
                        base = np.uint64(slot * _LANES)
                        first = np.uint64(slot * size * _LANES)
                        for lane in range(lanes):
                            gap = bases[base + lane]
                            for taste in range(size):
                                at = np.uint64(taste * _LANES) + lane
                                gap += gaps[first + at] * tastes[at]
                            sums[lane] += exp(gap)
                    for lane in range(_LANES):
                        products[lane] *= sums[lane]
                for lane in range(lanes):
                    sums[lane] = weights[tile, lane] * log(products[lane]) if weights[tile, lane] > 0 else 0.0
                for lane in range(lanes):
                    totals[sample, np.uint64(owners[tile, lane])] -= sums[lane]
        return totals

    return kernel(log_likelihoods)
