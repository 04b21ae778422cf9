"""A linear predictor, and its draws on any rows.

predictor = offset + fixed columns @ coefficients + the sum of its terms
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.formulas.design import Design, Part
from bpm_cli.formulas.matrix import Matrix
from bpm_cli.terms.base import JointDraws, Term, TermContext, TermMaker

Role = Literal["mean", "dispersion", "zi"]

CELLS_AT_ONCE = 2**21
"""Draws times rows. One array of them takes 16 MB, however long the table is."""


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    role: Role
    """It is on the scale of the link, of the dispersion's log, or of the log odds of a structural zero."""
    coefficients: slice
    """In theta."""
    terms: list[Term] = field(default_factory=list)
    """In the order of a design's parts."""

    def matrix(self, design: Design) -> Matrix:
        """Its fixed columns."""
        if self.role == "mean":
            return Matrix(design.fixed, design.fixed_names, design.fixed_columns)
        return getattr(design, self.role)

    def fixed(self, thetas: Floats, design: Design) -> Floats:
        """Its value without the terms, shaped (draws, rows)."""
        values = thetas[:, self.coefficients] @ self.matrix(design).values.T
        if self.role == "mean":
            values += design.offset
        return values


def declare_terms(makers: Sequence[TermMaker], context: TermContext) -> list[Term]:
    """The terms, one after another in theta and in a latent draw. They share the context's spread equally."""
    terms = []
    context = replace(context, spread=context.spread / np.sqrt(max(len(makers), 1)))
    for make in makers:
        term = make(context)
        terms.append(term)
        context = replace(context, first=term.span.stop, first_latent=term.latent_span.stop, earlier=tuple(terms))
    return terms


def term_values(part: Part, effects: Floats, levels: Ints) -> Floats:
    """What a term adds to each row, for effects shaped (..., effects, levels) and each row's place among those."""
    if effects.shape[-1] == 1:
        return effects[..., 0] @ part.random.T
    total = np.zeros((*effects.shape[:-2], len(levels)))
    for effect, column in enumerate(part.random.T):
        total += effects[..., effect, :].take(levels, axis=-1) * column
    return total


class TermDraws:
    """One term's effects at the levels of a table, whether they were fitted or are new."""

    def __init__(self, term: Term, draws: JointDraws, part: Part, generator: np.random.Generator | None) -> None:
        """New levels need a `generator`."""
        self._term = term
        self._draws = draws
        if generator is not None and (part.group >= term.level_count).any():
            self._new_levels = term.new_levels(draws, part, generator)

    def at(self, levels: Ints) -> Floats:
        """Shaped (draws, effects, levels)."""
        known = levels < self._term.level_count
        if known.all():
            return self._draws.effects(self._term, levels)
        effects = np.empty((len(self._draws.thetas), self._term.size, len(levels)))
        effects[..., known] = self._draws.effects(self._term, levels[known])
        effects[..., ~known] = self._new_levels(levels[~known])
        return effects


def term_draws(
    terms: Sequence[Term], draws: JointDraws, parts: Sequence[Part], generator: np.random.Generator | None
) -> list[TermDraws]:
    """Each term has a stream of its own, so that its draws do not depend on whether another has new levels."""
    streams = [None] * len(terms) if generator is None else generator.spawn(len(terms))
    return [TermDraws(term, draws, part, stream) for term, part, stream in zip(terms, parts, streams, strict=True)]


class PredictorDraws:
    """A predictor's posterior at the rows of one design, as brms's `posterior_linpred` gives it.

    The draws are joint over rows, in whatever pieces those are asked for.
    """

    def __init__(
        self,
        predictor: LinearPredictor,
        draws: JointDraws,
        design: Design,
        generator: np.random.Generator | None = None,
    ) -> None:
        self.predictor = predictor
        self.joint = draws
        self.thetas = draws.thetas
        self.design = design
        self.terms = term_draws(predictor.terms, draws, design.parts[: len(predictor.terms)], generator)

    def __len__(self) -> int:
        return len(self.thetas)

    def values(self, piece: Design) -> Floats:
        """Shaped (draws, rows), for the design or any rows taken from it."""
        values = self.predictor.fixed(self.thetas, piece)
        for term, part in zip(self.terms, piece.parts, strict=False):
            levels, places = np.unique(part.group, return_inverse=True)
            values += term_values(part, term.at(levels), places)
        return values

    def pieces(self, rows: Ints | None = None, copies: int = 1) -> Iterator[tuple[Ints, Design, Floats]]:
        """Some of these rows of the design, or of all, with their own design and values, until all are done.

        A caller who makes many `copies` of the values gets smaller pieces.
        """
        rows = np.arange(len(self.design.rows)) if rows is None else rows
        step = max(CELLS_AT_ONCE // (len(self) * copies), 1)
        for start in range(0, len(rows), step):
            some = rows[start : start + step]
            piece = self.design.take(some)
            yield some, piece, self.values(piece)
