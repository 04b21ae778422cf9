"""Terms of which every row meets every effect: a penalised basis, or levels with a dense covariance.

Such a term's effects are b L', where L is its `level_factor` and the columns of b are independent. The joint integrator
takes b as further coefficients, whose columns are the term's own times the rows of L, and whose normal prior follows
theta. Their sums over rows are then matrix products.
"""

import math

import numpy as np
from scipy.linalg import solve_triangular

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.integrate.joint.gaussian import Penalty
from bpm_cli.models.regression.mixed import Mixed
from bpm_cli.terms.base import Term

_MOST_CELLS = 1e8
"""Rows times dense columns. One copy of them takes 800 MB, and a fit holds about four."""
LEAST_SD = 1e-60
"""An effect's sd is kept above this, so that no precision overflows. No data can tell it from zero."""
LEAST_UNEXPLAINED = 1e-5
"""Likewise the share of its sd that the earlier effects leave, so that precisions stay within what rounding allows."""


class DenseTerms:
    """Their columns stand term by term, and within a term in the order of a latent draw."""

    def __init__(self, mixed: Mixed, left_out: int | None) -> None:
        self.places = [place for place, term in enumerate(mixed.terms) if term.is_dense and place != left_out]
        """Among the model's terms."""
        self._terms = [mixed.terms[place] for place in self.places]
        self._before = np.zeros(mixed.coefficient_count)
        self._starts = np.cumsum([0, *(term.size * term.level_count for term in self._terms)])
        self.size = int(self._starts[-1])
        row_count = len(mixed.design.rows)
        columns = sum(term.size * term.level_count for term in mixed.terms if term.is_dense)
        if row_count * columns > _MOST_CELLS:
            raise InputError(
                f"model.formula is too large: its smooths and known covariances have {columns:,} effects, each with "
                f"a value in all {row_count:,} rows. The limit is {_MOST_CELLS:,.0f} values. Lower k, or drop rows."
            )
        entries = [np.empty((2, 0), np.int64)]
        for term, start in zip(self._terms, self._starts, strict=False):
            pairs = np.nonzero(np.eye(term.size) if term.independent_effects else np.ones((term.size, term.size)))
            firsts = start + term.level_count * np.array(pairs)
            entries.append((firsts[..., np.newaxis] + np.arange(term.level_count)).reshape(2, -1))
        self._rows, self._columns = np.hstack(entries)

    def columns(self, mixed: Mixed) -> list[Floats]:
        """Blocks of them, for the model's rows."""
        blocks = []
        for place, term in zip(self.places, self._terms, strict=True):
            if term.level_factor is None:
                blocks.append(mixed.loadings(place))
            else:
                by_row = term.level_factor[mixed.design.parts[place].group]
                blocks += [by_row * column[:, np.newaxis] for column in mixed.loadings(place).T]
        return blocks

    def penalty(self, theta: Floats) -> Penalty:
        """For a theta without the coefficients."""
        whole = np.concatenate([self._before, theta])
        values = []
        log_scale = -self.size / 2 * math.log(2 * math.pi)
        for term in self._terms:
            precision, pivots = _precision(term, term.factor(whole))
            values.append(precision.repeat(term.level_count))
            log_scale -= term.level_count * np.log(pivots).sum()
        return Penalty(self._rows, self._columns, np.concatenate(values), float(log_scale))

    def written(self, values: Floats) -> dict[int, Floats]:
        """By its place among the model's terms, each one's effects as written, for these values of the columns."""
        written = {}
        for place, term, effects in zip(self.places, self._terms, np.split(values, self._starts[1:]), strict=False):
            effects = effects.reshape(term.size, -1)
            if term.level_factor is not None:
                effects = effects @ term.level_factor.T
            written[place] = (term.basis @ effects).ravel()
        return written


def _precision(term: Term, factor: Floats) -> tuple[Floats, Floats]:
    """The entries of one level's precision that may not be zero, row by row; and the diagonal of its factor."""
    pivots = np.maximum(factor.diagonal(), LEAST_SD)
    if term.independent_effects or term.size == 1:
        return pivots**-2, pivots
    pivots = np.maximum(pivots, LEAST_UNEXPLAINED * np.abs(factor).max(axis=1))
    inverse = solve_triangular(np.tril(factor, -1) + np.diag(pivots), np.eye(term.size), lower=True, check_finite=False)
    return (inverse.T @ inverse).ravel(), pivots
