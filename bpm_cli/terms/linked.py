"""A term whose prior links each level with a few others, as on a map, in a series or in a tree.

With F the term's `factor` and R a sparse matrix between its levels, the effects have the precision

    inverse(F F') kron R

R is scaled so that a typical level has the covariance F F'. It may be singular along sums that are held at zero.
"""

from abc import abstractmethod
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.terms.base import GivenOthers, Term
from bpm_cli.terms.covariance import block_diagonal

if TYPE_CHECKING:
    from scipy.sparse import csr_array, sparray

_PINNED = 1e-12
"""The scale of an effect that cannot move. It is not zero, so that it can be divided by."""


class Between(NamedTuple):
    """R at one theta."""

    values: Floats
    """Its diagonal, and then its entry for each pair of `neighbours`."""
    log_det: float
    """The sum of the logs of its eigenvalues, but for the zeros that go with `zero_sums`."""


class LinkedTerm(Term):
    """A subclass's constructor also sets `neighbours`. Its levels may have no rows."""

    independent_levels = False

    neighbours: Ints
    """The pairs of levels that R links, each once, shaped (2, pairs)."""
    zero_sums: Ints | None = None
    """For each level, the number from 0 of the connected set whose effects sum to zero, or -1."""
    unlinked_size: int = 0
    """So many of its last effects have independent levels, and are independent of its other effects."""
    sd_index: ClassVar[int] = 0
    """Which of its parameters scales its effects, unless it has a `block`."""

    @abstractmethod
    def between(self, theta: Floats) -> Between: ...

    @property
    def linked_size(self) -> int:
        return self.size - self.unlinked_size

    @property
    def rank(self) -> int:
        """Of R."""
        return self.level_count - (0 if self.zero_sums is None else int(self.zero_sums.max()) + 1)

    def between_matrix(self, theta: Floats) -> "csr_array":
        from scipy.sparse import csr_array  # Slow to import, and most fits never ask.

        levels, (first, second) = np.arange(self.level_count), self.neighbours
        values = self.between(theta).values
        places = np.r_[levels, first, second], np.r_[levels, second, first]
        return csr_array((np.r_[values, values[self.level_count :]], places))

    def given_others(self, theta: Floats, effects: Floats) -> GivenOthers | None:
        """A level in a set that sums to zero is fixed by the others. If there is one such set and it is the whole
        field, the intercept takes up the shift. Otherwise only unlinked effects may move."""
        is_pinned = self.zero_sums is not None and self.zero_sums.any()
        if is_pinned and not self.unlinked_size:
            return None
        count = self.linked_size
        values, (first, second) = self.between(theta).values, self.neighbours
        diagonal, entries = np.split(values, [self.level_count])
        departures, scales = effects.copy(), np.ones(effects.shape)
        for effect, line in enumerate(effects[:count]):
            sums = np.bincount(first, entries * line[second], self.level_count)
            sums += np.bincount(second, entries * line[first], self.level_count)
            departures[effect] += sums / diagonal
        scales[:count] = diagonal**-0.5
        if is_pinned:
            departures[:count], scales[:count] = 0.0, _PINNED
        return GivenOthers(departures, scales)

    def precision(self, theta: Floats) -> "sparray":
        from scipy import sparse

        inverse = np.linalg.inv(self.factor(theta))
        within, count = inverse.T @ inverse, self.linked_size
        linked = block_diagonal([within[:count, :count], np.zeros((self.unlinked_size,) * 2)])
        independent = sparse.kron(within - linked, sparse.identity(self.level_count))
        return sparse.csr_array(sparse.kron(linked, self.between_matrix(theta)) + independent)
