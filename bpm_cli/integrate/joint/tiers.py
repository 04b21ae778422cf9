"""Which latent variables go in which tier, by the work of eliminating them.

The *leaves* are the levels of the largest factor, independent given all else. The *middle* holds effects whose
precision stays sparse once the leaves are gone: those of a factor whose prior links its levels, as on a map, and those
that fall into small independent *components* given the *root*, as schools do with their pupils. The root is whatever
remains, and is dense: the other effects, and last the coefficients.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.sparse.pattern import Analysis, fill_reducing_order, symmetric

if TYPE_CHECKING:
    from scipy.sparse import csr_array

SCALAR_WORK = 1.0
"""Roughly the nanoseconds of one multiply and add in a scattered loop."""
MATRIX_WORK = 0.035
"""The same in LAPACK."""
_ENTRY_WORK = 8.0
"""Of all the short loops that visit one entry of the middle's factor."""
_ROW_WORK = 10.0
"""And of all that an estimate does for one row."""
_AVERAGING_ALLOWANCE = 1.3
"""The leaves and the middle average their noise away piece by piece, which is worth this factor in work."""


@dataclass(frozen=True, eq=False)
class Factor:
    codes: Ints
    """Each row's level."""
    level_count: int
    loadings: Floats
    """Shape (rows, effects)."""
    second: "Factor | None" = None
    """Another of its levels in each row, with loadings that are zero where that is the same level."""
    neighbours: Ints | None = None
    """If its prior links levels: the pairs of them, shaped (2, pairs)."""
    zero_sums: Ints | None = None
    """For each level, the number of the connected set whose effects sum to zero, or -1."""

    @property
    def effect_count(self) -> int:
        return self.loadings.shape[1]

    @property
    def size(self) -> int:
        return self.level_count * self.effect_count

    @property
    def is_linked(self) -> bool:
        return self.neighbours is not None

    @property
    def may_be_leaves(self) -> bool:
        return not self.is_linked and self.second is None

    @property
    def appearances(self) -> list["Factor"]:
        return [self] if self.second is None else [self, self.second]


@dataclass(frozen=True, eq=False)
class Tiers:
    leaf: Factor | None
    others: list[Factor]
    middle: dict[int, Ints]
    """For those of `others` that are in the middle, their variables, shaped (effects, levels)."""
    analysis: Analysis | None
    """Of the middle's factor."""
    root: int

    @property
    def lengths(self) -> Ints:
        """Of the middle's rows of the factor, within the middle."""
        return self.analysis.lengths if self.analysis else np.empty(0, np.int64)

    @property
    def work(self) -> float:
        """Of an estimate, but for eliminating the leaves."""
        rows = len(self.others[0].codes) if self.others else 0
        return _ROW_WORK * rows + upper_work(self.lengths, self.root)


def upper_work(lengths: Ints, root: int) -> float:
    """Of eliminating a middle whose rows have these lengths, and then the root."""
    width = root + 1.0
    middle = (lengths * (_ENTRY_WORK + SCALAR_WORK * (lengths + width) / 2) + 2 * SCALAR_WORK * width).sum()
    return float(middle + MATRIX_WORK * width**2 * (len(lengths) / 2 + width / 4) + 2 * width**2)


def choose_tiers(factors: Sequence[Factor], coefficient_count: int) -> Tiers:
    """Only the first factor can be the leaves, so it should be the largest that may."""
    if not factors or not factors[0].may_be_leaves:
        return _choose_middle(None, list(factors), coefficient_count)
    leaf, others = factors[0], list(factors[1:])
    if not (linked := [each for each in others if each.is_linked]):
        return _choose_middle(leaf, others, coefficient_count)
    # A leaf joins all the variables that it meets, so a few years would make a whole map dense.
    fronts = np.diff(_meetings(leaf, linked).indptr).astype(float)
    joining = SCALAR_WORK * leaf.effect_count * (fronts**2).sum() / 2
    without = _choose_middle(None, list(factors), coefficient_count)
    if joining > _AVERAGING_ALLOWANCE * without.work:
        return without
    tiers = _choose_middle(leaf, others, coefficient_count)
    return tiers if joining + tiers.work <= _AVERAGING_ALLOWANCE * without.work else without


def _choose_middle(leaf: Factor | None, others: list[Factor], coefficient_count: int) -> Tiers:
    """The linked factors, and as many of the largest others as pay."""
    linked = [index for index, each in enumerate(others) if each.is_linked]
    optional = [index for index, each in enumerate(others) if not each.is_linked]
    optional.sort(key=lambda index: -others[index].size)
    options = []
    for count in range(len(optional) + 1):
        chosen = sorted(linked + optional[:count])
        middle = [others[index] for index in chosen]
        root = coefficient_count + sum(others[index].size for index in optional[count:])
        if not middle:
            options.append(Tiers(leaf, others, {}, None, root))
            continue
        meetings = _meetings(leaf, middle)
        if not linked and _is_connected(meetings):
            break
        places, analysis = _analyse(meetings, middle)
        options.append(Tiers(leaf, others, dict(zip(chosen, places, strict=True)), analysis, root))
    least = min(each.work for each in options)
    return [each for each in options if each.work <= _AVERAGING_ALLOWANCE * least][-1]


def _meetings(leaf: Factor | None, factors: list[Factor]) -> "csr_array":
    """Which of these factors' levels each leaf meets, or each row if there are no leaves."""
    from scipy.sparse import csr_array

    owners = np.arange(len(factors[0].codes)) if leaf is None else leaf.codes
    starts = np.cumsum([0, *(factor.level_count for factor in factors)])
    levels = [start + each.codes for start, factor in zip(starts, factors, strict=False) for each in factor.appearances]
    entries = np.tile(owners, len(levels)).astype(np.int32), np.concatenate(levels).astype(np.int32)
    return csr_array((np.ones(len(entries[0])), entries), shape=(owners.max() + 1, starts[-1]))


def _is_connected(meetings: "csr_array") -> bool:
    from scipy.sparse import block_array
    from scipy.sparse.csgraph import connected_components

    return bool(connected_components(block_array([[None, meetings], [meetings.T, None]]), directed=False)[0] == 1)


def _analyse(meetings: "csr_array", factors: list[Factor]) -> tuple[list[Ints], Analysis]:
    """Each factor's variables, and the shape of their Cholesky factor. A level's effects are adjacent."""
    level_counts = [factor.level_count for factor in factors]
    starts = np.cumsum([0, *level_counts])
    pairs = [
        start + each.neighbours for start, each in zip(starts, factors, strict=False) if each.neighbours is not None
    ]
    matrix = symmetric(starts[-1], np.hstack([np.empty((2, 0), np.int64), *pairs])) + meetings.T @ meetings
    order = fill_reducing_order(matrix)
    sizes = np.repeat([factor.effect_count for factor in factors], level_counts)[order]
    firsts = np.split((sizes.cumsum() - sizes)[np.argsort(order)], starts[1:-1])
    places = [first + np.arange(each.effect_count)[:, np.newaxis] for first, each in zip(firsts, factors, strict=True)]
    levels = np.repeat(order, sizes)
    return places, Analysis.of(matrix[levels][:, levels])
