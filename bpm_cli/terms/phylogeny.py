"""`(terms | gr(g, cov = tree))`: effects that evolve along a tree by Brownian motion.

A node's value is its parent's plus a normal step whose variance is the branch's length, and the root's is zero. A tip's
effect is its value over the root of its depth, so the tips have the tree's correlation matrix. That matrix is dense,
but with the ancestors among the levels each is linked only to its parent (Hadfield and Nakagawa, 2010), and the work
grows as the number of tips.
"""

from dataclasses import replace

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.files.labelled_matrix import match_labels
from bpm_cli.files.newick import Tree
from bpm_cli.files.table import Table
from bpm_cli.formulas.design import Design, Part
from bpm_cli.terms.base import JointDraws, NewLevels, TermCall, TermContext
from bpm_cli.terms.groups import GroupEffects
from bpm_cli.terms.linked import Between, LinkedTerm

MOST_TIPS = 25_000
"""With rows, times the effects of each. The stored draws of them and their ancestors then take some hundreds of MB."""
_SHORTEST = 1e-8
"""A branch has at least this share of its end's depth, so that one of no length has a finite precision. No correlation
moves by more than that for each such branch."""


class Phylogeny(GroupEffects, LinkedTerm):
    """Its levels are the tips that have rows, and then the ancestors at which their lines part."""

    def __init__(self, context: TermContext, call: TermCall, tree: Tree) -> None:
        super().__init__(context, call)
        self._tree = tree
        self._column = call.arguments[0]
        self._source = call.options["cov"]
        tips = self._tips(list(self.levels))
        if len(tips) * self.size > MOST_TIPS:
            raise InputError(
                f"model.formula has {len(tips) * self.size:,} effects on the tree of {self._source}, counting each "
                f"slope, and the limit is {MOST_TIPS:,}. Use fewer species or slopes."
            )
        nodes, parents = tree.pruned(tips)
        self._nodes = np.r_[tips, np.setdiff1d(nodes, tips)]
        self.hidden_levels = len(nodes) - len(tips)
        self.levels = [*self.levels, *(f"node {node}" for node in self._nodes[len(tips) :])]
        places = np.full(len(tree.parents), -1)
        places[self._nodes] = np.arange(len(nodes))
        self._parents = np.empty(len(nodes), np.int64)
        self._parents[places[nodes]] = places[parents]
        """Each level's, or -1 for the root."""

        depths = np.fmax(tree.depths[self._nodes], _SHORTEST * tree.depths[tips].min())
        self._scales = np.sqrt(depths)
        """A level's value is its effect times this."""
        self._lengths = np.fmax(depths - np.r_[depths, 0.0][self._parents], _SHORTEST * depths)
        children = np.flatnonzero(self._parents >= 0)
        self.neighbours = np.array([self._parents[children], children])
        weights = 1 / self._lengths
        diagonal = depths * (weights + np.bincount(self._parents[children], weights[children], len(nodes)))
        between = -weights[children] * self._scales[self.neighbours].prod(axis=0)
        self._between = Between(np.r_[diagonal, between], float(np.log(depths * weights).sum()))

    def _tips(self, labels: list[str]) -> Ints:
        return self._tree.tips[match_labels(labels, self._tree.labels, self._column, self._source)]

    def design(self, table: Table, rows: Design) -> Part:
        """The formula's part has the tips, and then any new labels. The ancestors go between."""
        part = super().design(table, rows)
        count = self.level_count - self.hidden_levels
        new = part.group_labels[count:]
        group = part.group + self.hidden_levels * (part.group >= count)
        return replace(part, group_labels=[*self.levels, *new], group=group)

    def between(self, theta: Floats) -> Between:
        return self._between

    def draw(self, theta: Floats, generator: np.random.Generator) -> Floats:
        return self._evolved(super().draw(theta, generator))

    def simulate(self, reported: Floats, generator: np.random.Generator) -> Floats:
        return self._evolved(super().simulate(reported, generator))

    def _evolved(self, steps: Floats) -> Floats:
        """From independent effects. Each pass doubles the number of ancestors whose steps a level has summed."""
        values = np.pad(steps * np.sqrt(self._lengths), ((0, 0), (0, 1)))
        above = np.r_[self._parents, -1]
        while (above >= 0).any():
            values += values[:, above]
            above = above[above]
        return values[:, :-1] / self._scales

    def new_levels(self, draws: JointDraws, part: Part, generator: np.random.Generator) -> NewLevels:
        """Going down the tree, a node is a step from its parent, or a Brownian bridge if a fitted one lies below it.

        Rows without a label are of a species that is related to none.
        """
        depths, factors = self._tree.depths, self.written_factors(draws.thetas)

        def step(variance: float) -> Floats:
            return np.sqrt(variance) * (factors @ generator.standard_normal((len(factors), self.size, 1)))[..., 0]

        labels = part.group_labels[self.level_count :]
        named = [label for label in labels if label]
        tips = dict(zip(named, self._tips(named).tolist(), strict=True))
        fitted_tips = self._nodes[: self.level_count - self.hidden_levels]
        nodes, parents = (each.tolist() for each in self._tree.pruned(np.array([*fitted_tips, *tips.values()])))
        fitted = {node: level for level, node in enumerate(self._nodes.tolist())}
        values = {0: np.zeros((len(factors), self.size))}

        def value(node: int) -> Floats:
            if node in values:
                return values[node]
            return draws.effects(self, np.array([fitted[node]]))[..., 0] * self._scales[fitted[node]]

        below: dict[int, int] = {}
        for node, parent in zip(nodes[::-1], parents[::-1], strict=True):
            if node in fitted or node in below:
                below[parent] = node if node in fitted else below[node]
        for node, parent in zip(nodes, parents, strict=True):
            if node in fitted:
                continue
            length = depths[node] - depths[parent]
            if node in below and length > 0:
                share = length / (depths[below[node]] - depths[parent])
                values[node] = (1 - share) * value(parent) + share * value(below[node]) + step((1 - share) * length)
            else:
                values[node] = value(parent) + step(length)
        drawn = [value(tips[label]) / np.sqrt(depths[tips[label]]) if label else step(1.0) for label in labels]
        effects = np.stack(drawn, axis=-1)
        return lambda levels: effects[..., levels - self.level_count]
