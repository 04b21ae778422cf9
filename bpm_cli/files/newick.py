"""A phylogeny in Newick's format, such as `((a:1, b:1):2, c:3);`."""

import math
import re
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.files.cells import tidy
from bpm_cli.files.labelled_matrix import check_distinct

_TOKEN = re.compile(r"\[[^\]]*\]|'(?:[^']|'')*'|[(),:;]|[^(),:;\[\s][^(),:;\[]*|\[")
_SAVE = "Save one tree with its branch lengths, as write.tree in R's ape does."


@dataclass(frozen=True, eq=False)
class Tree:
    """The nodes are in the file's order: the root is 0, and each node is followed by all that descend from it."""

    parents: Ints
    depths: Floats
    """Each node's distance from the root."""
    tips: Ints
    labels: list[str]
    """Of the tips."""

    def pruned(self, tips: Ints) -> tuple[Ints, Ints]:
        """These tips and the nodes below the root at which their lines part, in order; and the parent of each."""
        parents = self.parents.tolist()
        lines = [0] * len(parents)  # That pass down from each node. Two keep it, so a tip counts as two.
        for tip in tips.tolist():
            lines[tip] = 2
        for node in range(len(parents) - 1, 0, -1):
            lines[parents[node]] += lines[node] > 0
        above = [0] * len(parents)
        for node in range(1, len(parents)):
            above[node] = parents[node] if lines[parents[node]] > 1 else above[parents[node]]
        nodes = 1 + np.flatnonzero(np.array(lines[1:]) > 1)
        return nodes, np.array(above)[nodes]


def is_tree(text: str) -> bool:
    return bool(re.match(r"\s*(#nexus|(\[[^\]]*\]\s*)*\()", text, re.IGNORECASE))


def read_tree(text: str, source: str) -> Tree:
    def refuse(problem: str) -> NoReturn:
        raise InputError(f"{source} is not a Newick tree that can be used: {problem}. {_SAVE}")

    if text.lstrip().startswith("#"):
        refuse("it is in the NEXUS format")
    parents, lengths, names = [-1], [math.nan], [""]
    node, previous = 0, ","
    for found in _TOKEN.finditer(text):
        token = found[0].strip()
        if token[0] == "[" and len(token) > 1:
            continue
        if previous == ";":
            refuse("it has more than one tree")
        if previous == ":":
            lengths[node] = _length(token)
            if not 0 <= lengths[node] < math.inf:
                refuse(f"'{token[:40]}' is no length of a branch, which must be 0 or more")
        elif (token == "(" and previous in ("(", ",")) or (token == "," and node):
            parents.append(node if token == "(" else parents[node])
            lengths.append(math.nan)
            names.append("")
            node = len(parents) - 1
        elif token == ")" and node:
            node = parents[node]
        elif token not in "(),:;[" and previous in ("(", ",", ")"):
            names[node] = tidy(token[1:-1].replace("''", "'") if token[0] == "'" else token)
        elif token not in (":", ";"):
            refuse(f"`{token[:40]}` cannot stand at character {found.start() + 1:,}")
        previous = token
    if node:
        refuse("a bracket is not closed")
    if any(map(math.isnan, lengths[1:])):
        refuse("some of its branches have no length")
    depths = np.zeros(len(parents))
    for node in range(1, len(parents)):
        depths[node] = depths[parents[node]] + lengths[node]
    tips = np.setdiff1d(np.arange(len(parents)), parents)
    labels = [names[tip] for tip in tips]
    if not all(labels):
        refuse("a tip has no label")
    if not depths[tips].all():
        refuse(f"the tip '{labels[int(depths[tips].argmin())]}' is at no distance from the root")
    check_distinct(labels, source)
    return Tree(np.array(parents), depths, tips, labels)


def _length(token: str) -> float:
    try:
        return float(token)
    except ValueError:
        return math.nan
