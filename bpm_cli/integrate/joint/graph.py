"""The latent variables in three tiers, and which of them meet in a row.

The *leaves* are the levels of the largest factor, independent given all else. The *middle* holds effects that,
with their leaves, fall into small independent *components* given the *root*, as schools do with their pupils. The
root is whatever remains, and is dense: the other effects, and last the coefficients.

The variables other than the leaves are numbered from the middle to the root. One more, whose value is always 1,
makes a linear term a column of the precision matrix like any other.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Floats, Ints

_SCALAR_WORK = 1.0
"""Roughly the nanoseconds of one multiply and add in a scattered loop."""
_MATRIX_WORK = 0.035
"""The same in LAPACK."""
_ROW_WORK = 10.0
"""And of all that an estimate does for one row."""
_MIDDLE_ALLOWANCE = 1.3
"""A middle averages its noise away one component at a time, which is worth this factor in work."""
_DENSE_SHARE = 0.2
"""A root factor that meets this share of the leaves is quicker to treat as meeting them all."""


@dataclass(frozen=True, eq=False)
class Factor:
    codes: Ints
    """Each row's level."""
    level_count: int
    loadings: Floats
    """Shape (rows, effects)."""

    @property
    def effect_count(self) -> int:
        return self.loadings.shape[1]

    @property
    def size(self) -> int:
        return self.level_count * self.effect_count


class Links(NamedTuple):
    """What the kernels read. Rows are in the order of their leaves."""

    owners: Ints
    """Each row's leaf."""
    leaf_rows: Ints
    """Each leaf's first row, and then the number of rows."""
    leaf_loadings: Floats
    """Shape (a leaf's effects, rows)."""
    variables: Ints
    loadings: Floats
    """Both shaped (other effects, rows): the variables in each row, ascending, and what multiplies them."""
    slots: Ints
    """For the sparse ones among `variables`, their place in `fronts`."""
    fronts: Ints
    front_starts: Ints
    """Leaf by leaf, the sparse variables that it meets, ascending; and where each leaf's begin."""
    component_ends: Ints
    """For each variable of the middle, one past the last of its component."""
    effects: Ints
    """Each variable's row in the covariance of all factors' effects. The coefficients have none."""
    effect_spans: Ints
    """Shape (2, all effects): the first of that effect's factor, and one past its last."""
    dense_from: int
    """The first variable that every leaf is taken to meet."""


@dataclass(frozen=True, eq=False)
class Graph:
    links: Links
    fixed: Floats
    leaf_components: Ints
    component_starts: Ints
    """Each component's first variable, and then the size of the middle."""
    places: list[Ints]
    """For each factor but the first, its variables, shaped (effects, levels)."""
    penalised: int = 0
    """So many of the first columns of `fixed` are those of effects that every row meets, with a `Penalty`."""

    @property
    def coefficient_count(self) -> int:
        return self.fixed.shape[1] - self.penalised

    @property
    def leaf_count(self) -> int:
        return len(self.leaf_components)

    @property
    def leaf_effects(self) -> int:
        return len(self.links.leaf_loadings)

    @property
    def level_counts(self) -> list[int]:
        return [self.leaf_count, *(at.shape[1] for at in self.places)]

    @property
    def middle(self) -> int:
        return len(self.links.component_ends)

    @property
    def size(self) -> int:
        """Of the middle and the root together."""
        return len(self.links.effects) + self.fixed.shape[1]

    @property
    def root(self) -> int:
        return self.size - self.middle

    @property
    def band(self) -> int:
        return int(np.diff(self.component_starts).max())

    @property
    def work(self) -> float:
        """Of one elimination."""
        links = self.links
        dense = self.size + 1 - self.links.dense_from
        fronts = np.diff(links.front_starts).astype(float)
        leaves = (fronts * (fronts / 2 + dense / 3 + 2)).sum() + self.leaf_count * (dense + 4 * self.leaf_effects**2)
        leaves = self.leaf_effects * (_SCALAR_WORK * leaves + _MATRIX_WORK * self.leaf_count * dense**2)
        return float(leaves) + _upper_work(np.diff(self.component_starts), self.root)


def build_graph(factors: Sequence[Factor], fixed: Floats) -> Graph:
    """The factors come largest first, and the rows in the order of the first one's levels.

    Allocates nothing of the size of the root's matrix, so that a caller can refuse one that is too large.
    """
    count = len(fixed)
    leaf = factors[0] if factors else Factor(np.zeros(count, np.int64), 1, np.empty((count, 0)))
    rest = list(factors[1:])
    in_middle, labels = _choose_middle(leaf, rest, fixed.shape[1])
    places, component_starts = _number_variables(rest, labels[1:])
    owners = leaf.codes

    variables = np.concatenate(
        [np.empty((0, count), np.int64), *(at[:, each.codes] for each, at in zip(rest, places, strict=True))]
    )
    loadings = np.concatenate([np.empty((0, count)), *(each.loadings.T for each in rest)])
    effect_counts = np.array([each.effect_count for each in (leaf, *rest)])
    ends = effect_counts.cumsum()
    effects = np.empty(sum(each.size for each in rest), np.int64)
    for at, first in zip(places, ends, strict=False):
        effects[at] = first + np.arange(len(at))[:, np.newaxis]

    sparse = len(rest)
    while sparse > in_middle and _share_met(leaf, rest[sparse - 1]) >= _DENSE_SHARE:
        sparse -= 1
    dense_from = sum(each.size for each in rest[:sparse])
    stride = max(dense_from, 1)
    meetings = owners * stride + variables[: effect_counts[1 : sparse + 1].sum()]
    fronts, slots = np.unique(meetings, return_inverse=True)
    arrays = (
        owners,
        np.searchsorted(owners, np.arange(leaf.level_count + 1)),
        leaf.loadings.T,
        variables,
        loadings,
        slots.reshape(meetings.shape),
        fronts % stride,
        np.searchsorted(fronts, np.arange(leaf.level_count + 1) * stride),
        np.repeat(component_starts[1:], np.diff(component_starts)),
        effects,
        np.repeat([ends - effect_counts, ends], effect_counts, axis=1),
    )
    links = Links._make([*map(np.ascontiguousarray, arrays), int(dense_from)])
    return Graph(links, np.ascontiguousarray(fixed), labels[0], component_starts, places)


def _share_met(leaf: Factor, other: Factor) -> float:
    return len(np.unique(leaf.codes * other.level_count + other.codes)) / (leaf.level_count * other.level_count)


def _upper_work(component_sizes: Ints, root: int) -> float:
    sizes = component_sizes.astype(float)
    width = root + 1.0
    middle = _SCALAR_WORK * (sizes * (sizes * (sizes / 6 + width / 4) + 2 * width + 10)).sum()
    return float(middle + _MATRIX_WORK * width**2 * (sizes.sum() / 2 + width / 4) + 2 * width**2)


def _choose_middle(leaf: Factor, rest: list[Factor], coefficient_count: int) -> tuple[int, list[Ints]]:
    """How many of the larger factors form the middle, and the component of each level: the leaves', then theirs."""
    options = []
    for count in range(len(rest) + 1):
        labels = _components([leaf, *rest[:count]]) if count else [np.zeros(leaf.level_count, np.int64)]
        if count and labels[0].max() == 0:
            break
        sizes = np.zeros(labels[0].max() + 1, np.int64)
        for factor, levels in zip(rest, labels[1:], strict=False):
            sizes += factor.effect_count * np.bincount(levels, minlength=len(sizes))
        root = coefficient_count + sum(factor.size for factor in rest[count:])
        options.append((_ROW_WORK * len(leaf.codes) + _upper_work(sizes, root), count, labels))
    least = min(work for work, _, _ in options)
    return [(count, labels) for work, count, labels in options if work <= _MIDDLE_ALLOWANCE * least][-1]


def _components(factors: list[Factor]) -> list[Ints]:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    starts = np.cumsum([0, *(factor.level_count for factor in factors)])
    others = np.concatenate([start + factor.codes for start, factor in zip(starts[1:], factors[1:], strict=False)])
    edges = np.tile(factors[0].codes, len(factors) - 1).astype(np.int32), others.astype(np.int32)
    matrix = coo_array((np.ones(len(others)), edges), shape=(starts[-1], starts[-1]))
    return np.split(connected_components(matrix, directed=False)[1].astype(np.int64), starts[1:-1])


def _number_variables(rest: list[Factor], labels: list[Ints]) -> tuple[list[Ints], Ints]:
    """A component's variables are adjacent, and within it so are a factor's and a level's."""
    component_count = max((int(levels.max()) + 1 for levels in labels), default=1)
    tiers = [*labels, *(np.full(factor.level_count, component_count) for factor in rest[len(labels) :])]
    keys = np.concatenate(
        [np.empty(0, np.int64), *(np.repeat(tier, each.effect_count) for each, tier in zip(rest, tiers, strict=True))]
    )
    order = np.argsort(keys, kind="stable")
    numbers = np.split(np.argsort(order), np.cumsum([factor.size for factor in rest])[:-1])
    places = [flat.reshape(each.level_count, -1).T for each, flat in zip(rest, numbers, strict=False)]
    return places, np.searchsorted(keys[order], np.arange(component_count + 1))
