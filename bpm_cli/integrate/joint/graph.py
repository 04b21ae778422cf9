"""The latent variables as `tiers` arranges them, and which of them meet in a row.

The variables other than the leaves are numbered from the middle to the root. One more, whose value is always 1,
makes a linear term a column of the precision matrix like any other.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.integrate.joint.middle import Middle
from bpm_cli.integrate.joint.tiers import MATRIX_WORK, SCALAR_WORK, Factor, Tiers, upper_work
from bpm_cli.sparse.pattern import Indices

_DENSE_SHARE = 0.2
"""A root factor that meets this share of the leaves is quicker to treat as meeting them all."""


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
    starts: Indices
    columns: Indices
    """Of the middle's `Pattern`."""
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
    middle_tier: Middle
    places: list[Ints]
    """For each factor but the leaves, its variables, shaped (effects, levels)."""
    is_linked: bool
    """Whether some factor's prior links its levels."""
    penalised: int = 0
    """So many of the first columns of `fixed` are those of effects that every row meets, with a `Penalty`."""

    @property
    def coefficient_count(self) -> int:
        return self.fixed.shape[1] - self.penalised

    @property
    def component_starts(self) -> Ints:
        return self.middle_tier.component_starts

    @property
    def leaf_count(self) -> int:
        return len(self.leaf_components)

    @property
    def leaf_effects(self) -> int:
        return len(self.links.leaf_loadings)

    @property
    def level_counts(self) -> list[int]:
        others = [at.shape[1] for at in self.places]
        return [self.leaf_count, *others] if self.leaf_effects else others

    @property
    def middle(self) -> int:
        return self.middle_tier.size

    @property
    def size(self) -> int:
        """Of the middle and the root together."""
        return len(self.links.effects) + self.fixed.shape[1]

    @property
    def root(self) -> int:
        return self.size - self.middle

    @property
    def work(self) -> float:
        """Of one elimination."""
        links = self.links
        dense = self.size + 1 - self.links.dense_from
        fronts = np.diff(links.front_starts).astype(float)
        leaves = (fronts * (fronts / 2 + dense / 3 + 2)).sum() + self.leaf_count * (dense + 4 * self.leaf_effects**2)
        leaves = self.leaf_effects * (SCALAR_WORK * leaves + MATRIX_WORK * self.leaf_count * dense**2)
        return float(leaves) + upper_work(self.middle_tier.lengths, self.root)


def build_graph(tiers: Tiers, fixed: Floats) -> Graph:
    """The rows come in the order of the leaves."""
    count, others = len(fixed), tiers.others
    places = _number_variables(tiers)
    effect_counts = np.array([tiers.leaf.effect_count if tiers.leaf else 0, *(each.effect_count for each in others)])
    ends = effect_counts.cumsum()
    effects = np.empty(sum(each.size for each in others), np.int64)
    for at, first in zip(places, ends, strict=False):
        effects[at] = first + np.arange(len(at))[:, np.newaxis]
    middle = Middle.of(tiers, ends.tolist())

    variables, loadings = _rows_variables(others, places, count)
    components = np.zeros(count, np.int64)
    if middle.size:
        components = np.searchsorted(middle.component_starts, variables[0], side="right") - 1
    leaf = tiers.leaf or _runs(components)
    leaf_components = np.zeros(leaf.level_count, np.int64)
    leaf_components[leaf.codes] = components

    dense_from = len(effects)
    for index in reversed(range(len(others))):
        if index not in tiers.middle:
            if _share_met(leaf, others[index]) < _DENSE_SHARE:
                break
            dense_from -= others[index].size
    stride = max(dense_from, 1)
    meetings = leaf.codes * stride + variables[variables[:, 0] < dense_from]
    fronts, slots = np.unique(meetings, return_inverse=True)
    arrays = (
        leaf.codes,
        np.searchsorted(leaf.codes, np.arange(leaf.level_count + 1)),
        leaf.loadings.T,
        variables,
        loadings,
        slots.reshape(meetings.shape),
        fronts % stride,
        np.searchsorted(fronts, np.arange(leaf.level_count + 1) * stride),
        middle.pattern.starts,
        middle.pattern.columns,
        effects,
        np.repeat([ends - effect_counts, ends], effect_counts, axis=1),
    )
    links = Links._make([*map(np.ascontiguousarray, arrays), int(dense_from)])
    is_linked = any(each.is_linked for each in others)
    return Graph(links, np.ascontiguousarray(fixed), leaf_components, middle, places, is_linked)


def _number_variables(tiers: Tiers) -> list[Ints]:
    """The root's factors follow the middle in their order. A level's effects are adjacent."""
    places, first = [], len(tiers.lengths)
    for index, factor in enumerate(tiers.others):
        if index in tiers.middle:
            places.append(tiers.middle[index])
        else:
            places.append(first + np.arange(factor.size).reshape(factor.level_count, -1).T)
            first += factor.size
    return places


def _rows_variables(factors: list[Factor], places: list[Ints], count: int) -> tuple[Ints, Floats]:
    """`Links.variables` and `Links.loadings`."""
    appearances = [(each, at) for factor, at in zip(factors, places, strict=True) for each in factor.appearances]
    variables = np.concatenate([np.empty((0, count), np.int64), *(at[:, each.codes] for each, at in appearances)])
    loadings = np.concatenate([np.empty((0, count)), *(each.loadings.T for each, _ in appearances)])
    if (variables[1:] >= variables[:-1]).all():
        return variables, loadings
    order = np.argsort(variables, axis=0, kind="stable")
    return np.take_along_axis(variables, order, axis=0), np.take_along_axis(loadings, order, axis=0)


def _runs(components: Ints) -> Factor:
    """Where there are no leaves, each run of rows in one component is a leaf without effects."""
    codes = np.r_[0, (np.diff(components) != 0).cumsum()]
    return Factor(codes, int(codes[-1]) + 1, np.empty((len(codes), 0)))


def _share_met(leaf: Factor, other: Factor) -> float:
    return len(np.unique(leaf.codes * other.level_count + other.codes)) / (leaf.level_count * other.level_count)
