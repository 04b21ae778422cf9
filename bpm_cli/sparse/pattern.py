"""Where the factor U of a symmetric matrix U'U has its entries, in an order that keeps them few.

In the *elimination tree*, a row's parent is the column of its first entry past the diagonal. Column j of U has an
entry in every row on the paths that lead up that tree from the matrix's own entries in the column (Davis, 2006,
*Direct Methods for Sparse Linear Systems*, chapter 4).
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bpm_cli.arrays import Ints
from bpm_cli.compiled.jit import inline, kernel

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Indices = NDArray[np.uint32]
"""Unsigned, so that compiled code need not allow for counting from the end."""

_CROWDED = 10.0
"""Times the root of the matrix's size, as in AMD. A row with more entries goes last, since it slows the ordering."""


class Pattern(NamedTuple):
    """The factor's values are one flat array, row after row. Each row begins with its diagonal."""

    starts: Indices
    """Each row's first place, and then the number of places."""
    columns: Indices
    """Of each place. They ascend within a row."""
    above_starts: Indices
    above_rows: Indices
    above_places: Indices
    """Column by column, the entries above the diagonal; and where each column's begin."""


NO_PATTERN = Pattern(*(np.zeros(size, np.uint32) for size in (1, 0, 1, 0, 0)))


@dataclass(frozen=True, eq=False)
class Analysis:
    """What a factor will cost, known before anything of its size is allocated."""

    starts: Ints
    entries: Ints
    """The matrix's own, row by row."""
    parents: Ints
    """In the elimination tree, or -1 for a root."""
    lengths: Ints
    """Of the factor's rows."""

    @classmethod
    def of(cls, matrix: "csr_array") -> "Analysis":
        """For a matrix with both its triangles, eliminated in the order that it has."""
        starts, entries = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
        parents = _parents(starts, entries)
        return cls(starts, entries, parents, _row_lengths(starts, entries, parents))

    @property
    def products(self) -> float:
        """The multiplications of one factoring."""
        return float((self.lengths.astype(float) ** 2).sum() / 2)

    @property
    def component_starts(self) -> Ints:
        """After `fill_reducing_order`: the first row of each connected part, and then the number of rows."""
        return np.r_[0, np.flatnonzero(self.parents < 0) + 1]

    def pattern(self) -> Pattern:
        size, count = len(self.lengths), int(self.lengths.sum())
        pattern = Pattern(
            starts=np.r_[0, self.lengths.cumsum()].astype(np.uint32),
            columns=np.empty(count, np.uint32),
            above_starts=np.zeros(size + 1, np.uint32),
            above_rows=np.empty(count - size, np.uint32),
            above_places=np.empty(count - size, np.uint32),
        )
        _fill(self.starts, self.entries, self.parents, pattern)
        return pattern


def symmetric(size: int, pairs: Ints) -> "csr_array":
    """A matrix with entries on its diagonal and both ways between these pairs, which are shaped (2, pairs)."""
    from scipy.sparse import csr_array  # Slow to import, and most fits never ask.

    rows = np.r_[np.arange(size), pairs[0], pairs[1]].astype(np.int32)
    columns = np.r_[np.arange(size), pairs[1], pairs[0]].astype(np.int32)
    return csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))


def fill_reducing_order(matrix: "csr_array") -> Ints:
    """Its rows by minimum degree, arranged so that each subtree, and so each connected part, is one run."""
    degrees = np.diff(matrix.indptr)
    is_crowded = degrees > _CROWDED * math.sqrt(len(degrees))
    rest = np.flatnonzero(~is_crowded)
    if len(rest):
        rest = rest[_minimum_degree(matrix[rest][:, rest])]
    order = np.r_[rest, np.flatnonzero(is_crowded)]
    ordered = matrix[order][:, order]
    return order[_postorder(_parents(ordered.indptr.astype(np.int64), ordered.indices.astype(np.int64)))]


def _minimum_degree(matrix: "csr_array") -> Ints:
    """SciPy gives SuperLU's order only with a factor, so this asks for one that drops every entry."""
    from scipy.sparse import csc_array, identity
    from scipy.sparse.linalg import spilu

    size = matrix.shape[0]
    ones = csc_array(
        (np.ones(matrix.nnz), matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)), (size,) * 2
    )
    dominant = csc_array(ones + 2.0 * size * identity(size))
    options = {"SymmetricMode": True}
    factor = spilu(dominant, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
    return np.argsort(factor.perm_c)


def places_of(pattern: Pattern, first: Ints, second: Ints) -> Ints:
    """Where the entries between these rows are, whichever of each two is the earlier."""
    size = len(pattern.starts) - 1
    keys = np.repeat(np.arange(size), np.diff(pattern.starts)) * size + pattern.columns
    return np.searchsorted(keys, np.minimum(first, second) * size + np.maximum(first, second))


@inline
def place_of(starts: Indices, columns: Indices, row: int, column: int) -> int:
    """Of an entry that the pattern has."""
    low = np.int64(starts[row])
    high = min(np.int64(starts[row + 1]) - 1, low + column - row)
    while low < high:
        half = (low + high) // 2
        if columns[half] < column:
            low = half + 1
        else:
            high = half
    return int(low)


@kernel
def _parents(starts: Ints, entries: Ints) -> Ints:
    parents = np.empty(len(starts) - 1, np.int64)
    ancestors = np.empty(len(parents), np.int64)
    for column in range(len(parents)):
        parents[column] = -1
        ancestors[column] = -1
        for entry in range(starts[column], starts[column + 1]):
            row = entries[entry]
            while 0 <= row < column:
                ancestor = ancestors[row]
                ancestors[row] = column
                if ancestor < 0:
                    parents[row] = column
                row = ancestor
    return parents


def _postorder(parents: Ints) -> Ints:
    """Each row straight after all its descendants."""
    links = parents.tolist()
    sizes = [1] * (len(links) + 1)  # The last, which -1 names, is above all the roots.
    for row, parent in enumerate(links):
        sizes[parent] += sizes[row]
    places = [0] * len(links)
    ends = [*places, len(links)]
    for row in reversed(range(len(links))):
        places[row] = ends[row] = ends[links[row]] - 1
        ends[links[row]] -= sizes[row]
    return np.argsort(places)


@kernel
def _row_lengths(starts: Ints, entries: Ints, parents: Ints) -> Ints:
    lengths = np.empty(len(parents), np.int64)
    visits = np.empty(len(parents), np.int64)
    for column in range(len(parents)):
        lengths[column] = 1
        visits[column] = column
        for entry in range(starts[column], starts[column + 1]):
            row = entries[entry]
            while row < column and visits[row] != column:
                visits[row] = column
                lengths[row] += 1
                row = parents[row]
    return lengths


@kernel
def _fill(starts: Ints, entries: Ints, parents: Ints, pattern: Pattern) -> None:
    ends = np.empty(len(parents), np.int64)
    visits = np.empty(len(parents), np.int64)
    above = 0
    for column in range(len(parents)):
        pattern.columns[pattern.starts[column]] = column
        ends[column] = pattern.starts[column] + 1
        visits[column] = column
        for entry in range(starts[column], starts[column + 1]):
            row = entries[entry]
            while row < column and visits[row] != column:
                visits[row] = column
                pattern.columns[ends[row]] = column
                pattern.above_rows[above] = row
                pattern.above_places[above] = ends[row]
                ends[row] += 1
                above += 1
                row = parents[row]
        pattern.above_starts[column + 1] = above
