"""A model's terms as the joint integrator's factors, and the prior of those factors' effects.

Terms of one name share a factor. A linked term's effects make a factor of their own, and any that it leaves unlinked
another.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import kernel
from bpm_cli.integrate.joint.elimination import invert_factor
from bpm_cli.integrate.joint.gaussian import UNLINKED
from bpm_cli.integrate.joint.tiers import Factor
from bpm_cli.models.regression.dense import LEAST_SD, LEAST_UNEXPLAINED
from bpm_cli.models.regression.mixed import Mixed
from bpm_cli.terms.base import Term
from bpm_cli.terms.covariance import effect_factor
from bpm_cli.terms.linked import LinkedTerm


class _Piece(NamedTuple):
    """Some of one term's effects."""

    place: int
    """Among the model's terms."""
    term: Term
    effects: slice
    is_linked: bool

    @property
    def size(self) -> int:
        return self.effects.stop - self.effects.start


class Factors:
    """The largest comes first, but those that are linked come last. Their thetas are without the coefficients."""

    def __init__(self, mixed: Mixed, left_out: Collection[int]) -> None:
        """`left_out` are the places of terms that are integrated in another way."""
        by_name: dict[str | int, list[_Piece]] = {}
        for place, term in enumerate(mixed.terms):
            for piece in [] if place in left_out else _pieces(place, term):
                by_name.setdefault(place if piece.is_linked else term.name, []).append(piece)
        self._factors = sorted(by_name.values(), key=lambda pieces: (pieces[0].is_linked, -_size(pieces)))
        self._pieces = [piece for pieces in self._factors for piece in pieces]
        self._terms = {piece.place: piece.term for piece in self._pieces}
        self._linked = [each.term for each in self._pieces if each.is_linked and isinstance(each.term, LinkedTerm)]
        count = mixed.coefficient_count
        self._before = np.zeros(count)
        self._ranks = np.array([rank for piece in self._pieces for rank in [_rank(piece)] * piece.size], float)
        self._blocks = None
        """For compiled code, which can read theta by itself if every term has a block."""
        if all(term.block is not None for term in self._terms.values()) and len(self._terms) == len(self._pieces):
            sizes = [(piece.term.first - count, piece.size, _rank(piece)) for piece in self._pieces]
            self._blocks = np.array(sizes, np.int64).reshape(-1, 3)
        self.names = [pieces[0].term.name for pieces in self._factors]
        self.sds = [np.concatenate([sd_places(each.term) - count for each in pieces]) for pieces in self._factors]
        """As in `JointProblem`."""

    def on_rows(self, mixed: Mixed) -> list[Factor]:
        factors = []
        for pieces in self._factors:
            place, term, _, is_linked = pieces[0]
            codes = mixed.design.parts[place].group
            loadings = np.hstack([mixed.loadings(piece.place)[:, piece.effects] for piece in pieces])
            if is_linked and isinstance(term, LinkedTerm):
                factors.append(Factor(codes, term.level_count, loadings, None, term.neighbours, term.zero_sums))
            else:
                factors.append(Factor(codes, term.level_count, loadings))
        return factors

    def prior(self, theta: Floats) -> tuple[Floats, Floats, float]:
        """The first three fields of `Priors`, but for the part of the third that `between` gives."""
        if self._blocks is not None:
            return _blocks_prior(theta, self._blocks)
        whole = np.concatenate([self._before, theta])
        factors = {place: term.factor(whole) for place, term in self._terms.items()}
        factor = np.zeros((len(self._ranks), len(self._ranks)))
        first = 0
        for piece in self._pieces:
            span = slice(first, first + piece.size)
            factor[span, span] = factors[piece.place][piece.effects, piece.effects]
            first = span.stop
        return _prior_of(factor, self._ranks)

    def between(self, theta: Floats) -> tuple[Floats, float]:
        if not self._linked:
            return UNLINKED, 0.0
        whole = np.concatenate([self._before, theta])
        matrices = [term.between(whole) for term in self._linked]
        log_det = sum(term.linked_size * each.log_det for term, each in zip(self._linked, matrices, strict=True))
        return np.concatenate([UNLINKED, *(each.values for each in matrices)]), log_det / 2

    def written(self, effects: list[Floats]) -> dict[int, Floats]:
        """By its place, each term's effects as written, from each factor's, which are shaped (effects, levels)."""
        by_term = {place: np.empty((term.size, term.level_count)) for place, term in self._terms.items()}
        for pieces, rest in zip(self._factors, effects, strict=True):
            for piece in pieces:
                by_term[piece.place][piece.effects] = rest[: piece.size]
                rest = rest[piece.size :]
        return {place: (term.basis @ by_term[place]).ravel() for place, term in self._terms.items()}


def sd_places(term: Term) -> Ints:
    """Where theta has the sd of each of its effects, or one that scales them all, if it does."""
    if term.block is not None:
        return term.first + np.arange(term.size)
    return np.array([term.first + term.sd_index] if isinstance(term, LinkedTerm) else [], np.int64)


def _pieces(place: int, term: Term) -> list[_Piece]:
    linked = term.linked_size if isinstance(term, LinkedTerm) else 0
    pieces = [_Piece(place, term, slice(0, linked), True), _Piece(place, term, slice(linked, term.size), False)]
    return [piece for piece in pieces if piece.size]


def _size(pieces: list[_Piece]) -> int:
    return sum(piece.size * piece.term.level_count for piece in pieces)


def _rank(piece: _Piece) -> int:
    """How many of its levels are free."""
    return piece.term.rank if piece.is_linked and isinstance(piece.term, LinkedTerm) else piece.term.level_count


@kernel
def _prior_of(factor: Floats, ranks: Floats) -> tuple[Floats, Floats, float]:
    """From the lower Cholesky factor of all effects' covariance, and each effect's number of free levels."""
    inverse = np.zeros(factor.shape)
    precision = np.empty(factor.shape)
    log_scale = 0.0
    for effect in range(len(factor)):
        factor[effect, effect] = max(factor[effect, effect], LEAST_SD)
        log_scale -= ranks[effect] * math.log(factor[effect, effect])
    invert_factor(factor, inverse, precision)
    return inverse, precision, log_scale


@kernel
def _blocks_prior(theta: Floats, blocks: Ints) -> tuple[Floats, Floats, float]:
    """The same, for rows of blocks: (first sd, effects, free levels)."""
    total = 0
    for block in range(len(blocks)):
        total += blocks[block, 1]
    factor = np.zeros((total, total))
    ranks = np.empty(total)
    first = 0
    for block in range(len(blocks)):
        size = blocks[block, 1]
        block_factor = effect_factor(theta, blocks[block, 0], size)
        for row in range(size):
            block_factor[row, row] = max(block_factor[row, row], LEAST_UNEXPLAINED * theta[blocks[block, 0] + row])
            ranks[first + row] = blocks[block, 2]
            for column in range(row + 1):
                factor[first + row, first + column] = block_factor[row, column]
        first += size
    return _prior_of(factor, ranks)
