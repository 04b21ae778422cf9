"""Correlated residuals as independent rows, so that the joint integrator stays exact and needs to know nothing of them.

Any precision Q of the residuals e can be written

    e'Qe = sum over rows of w[j] e[j]^2 + sum over pairs of v[i, j] (e[j] - e[i])^2

The difference of two rows is a row like any other, whose columns do not depend on theta. Only the weights do, and they
may be negative, though their sum is positive definite.

Rows that have the same weight at every theta, and the same levels, enter only by their sums of squares and products.
The triangle of their QR decomposition takes their place, so that an estimate's cost need not grow with the subjects.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.families.likelihood import ConditionalLikelihood, Likelihood
from bpm_cli.families.response import Response, run_starts
from bpm_cli.integrate.joint.problem import RowKinds
from bpm_cli.integrate.joint.tiers import Factor
from bpm_cli.models.regression.graph_rows import GraphRows
from bpm_cli.terms.residuals.base import ResidualCorrelation, ResidualCovariance


class _Weights:
    """The weights of each *kind* of row and pair, from one copy of each different window.

    A row's *window* is all that its weights depend on: its series, or in a Markov chain the rows on either side.
    """

    def __init__(self, correlation: ResidualCorrelation, likelihood: Likelihood, whole: ResidualCovariance) -> None:
        order, sizes = correlation.order, correlation.sizes
        times = correlation.series.places.times[order]
        is_chain = correlation.is_chain(likelihood)
        rows = np.arange(len(order))
        highs = np.repeat(sizes.cumsum(), sizes)
        lows = highs - np.repeat(sizes, sizes)
        if is_chain:
            lows = np.maximum(lows, rows - 1)
            highs = np.minimum(highs, rows + 2)
        bounds, window_of = _distinct(np.column_stack([lows, highs]))
        members = lows[bounds, np.newaxis] + np.arange((highs - lows).max())
        is_member = members < highs[bounds, np.newaxis]
        members = np.where(is_member, members, members[:, :1])

        response = likelihood.response
        scales = [each for each in (response.dispersion, response.se) if each is not None]
        scale_of = _distinct(np.column_stack([np.zeros(len(order)), *scales]))[1][order]
        cells = correlation.cells(times[members[:, :1]], times[members])
        copies, copy_of = _distinct(np.hstack([is_member, cells, scale_of[members]]))
        kept = members[copies][is_member[copies]]
        lengths = is_member[copies].sum(axis=1)
        self._covariance = ResidualCovariance(correlation, likelihood.take(order[kept]), times[kept], lengths, is_chain)

        row_kinds = (lengths.cumsum() - lengths)[copy_of[window_of]] + rows - lows
        pair_kinds = self._covariance.starts[row_kinds[whole.later] + 1] - (whole.later - whole.earlier)
        self.kinds = np.r_[row_kinds, len(kept) + pair_kinds]
        """Of each row in the correlation's order, and then of each pair."""
        self._counts = np.bincount(row_kinds, minlength=len(kept)).astype(float)
        self._constant = -len(order) * math.log(2 * math.pi) / 2

    def at(self, values: Floats) -> tuple[Floats, float]:
        """The weight of each kind, and the log density of residuals that are all zero."""
        whitening = self._covariance.whitening(values)
        return whitening.difference_weights(), self._constant - float(self._counts @ np.log(whitening.variances)) / 2


@dataclass(frozen=True, eq=False, kw_only=True)
class DifferenceLikelihood(Likelihood):
    """Its `parameters` begin with the correlation's. It has only what an exact integrator asks for."""

    weights: _Weights
    kinds: Ints

    def at(self, auxiliary: Floats) -> "_GivenWeights":
        return _GivenWeights(self, auxiliary)


class _GivenWeights(ConditionalLikelihood):
    def __init__(self, likelihood: DifferenceLikelihood, values: Floats) -> None:
        self.likelihood = likelihood
        self.values = values
        weights, self._constant = likelihood.weights.at(values)
        self._weights = weights[likelihood.kinds]

    def expansion(self, eta: Floats) -> Floats:
        residuals = self.likelihood.response.y - eta
        terms = np.empty((3, *residuals.shape))
        np.multiply(self._weights, residuals, out=terms[1])
        np.multiply(terms[1], -0.5 * residuals, out=terms[0])
        terms[2] = self._weights
        return terms


def difference_rows(correlation: ResidualCorrelation, rows: GraphRows) -> GraphRows:
    """From the fitted rows, in the design's order."""
    likelihood, order = rows.likelihood, correlation.order
    whole = correlation.fitted_covariance(likelihood)
    weights = _Weights(correlation, likelihood, whole)
    earlier, later = order[whole.earlier], order[whole.later]

    factors = [_differenced_factor(factor, order, earlier, later) for factor in rows.factors]
    appearances = [each for factor in factors for each in factor.appearances]
    residuals = (likelihood.response.y - rows.offset)[:, np.newaxis]
    blocks = [each.loadings for each in appearances]
    for columns in (rows.fixed, rows.sampled_columns, residuals):
        blocks.append(np.concatenate([columns[order], columns[later] - columns[earlier]]))
    sources, reduced = _reduced([*(each.codes for each in appearances), weights.kinds], np.hstack(blocks))
    *loadings, fixed, sampled_columns, y = np.split(reduced, np.cumsum([each.shape[1] for each in blocks[:-1]]), axis=1)

    def reduced_factor(factor: Factor) -> Factor:
        second = None if factor.second is None else reduced_factor(factor.second)
        columns = loadings[appearances.index(factor)]
        return replace(factor, codes=factor.codes[sources], loadings=columns, second=second)

    differences = DifferenceLikelihood(
        likelihood.family,
        Response(y[:, 0].copy()),
        [*correlation.parameters, *likelihood.parameters],
        weights=weights,
        kinds=weights.kinds[sources],
    )
    return GraphRows(differences, list(map(reduced_factor, factors)), fixed, sampled_columns.copy(), np.zeros(len(y)))


def row_kinds(likelihood: Likelihood) -> RowKinds | None:
    """Of a graph's rows. Those whose standard errors are all that there is to their noise are of one kind."""
    if isinstance(likelihood, DifferenceLikelihood):
        return RowKinds(likelihood.kinds, np.ones(len(likelihood)), likelihood.weights.at)
    if likelihood.parameters or not likelihood.quadratic:
        return None
    given = likelihood.at(np.empty(0))
    precisions = given.expansion(likelihood.response.y)[2]
    return RowKinds(np.zeros(len(likelihood), np.int64), precisions, partial(_unchanged, (np.ones(1), given.constant)))


def _unchanged(weights: tuple[Floats, float], _: Floats) -> tuple[Floats, float]:
    return weights


def _differenced_factor(factor: Factor, order: Ints, earlier: Ints, later: Ints) -> Factor:
    """On the rows and then the pairs. A pair whose rows are of different levels meets both."""
    own = np.r_[order, later]
    other = np.r_[order, earlier]
    taken = -factor.loadings[other]
    taken[: len(order)] = 0.0
    is_same = (factor.codes[own] == factor.codes[other])[:, np.newaxis]
    second = None if is_same.all() else Factor(factor.codes[other], factor.level_count, np.where(is_same, 0.0, taken))
    loadings = factor.loadings[own] + np.where(is_same, taken, 0.0)
    return replace(factor, codes=factor.codes[own], loadings=loadings, second=second)


def _reduced(keys: list[Ints], columns: Floats) -> tuple[Ints, Floats]:
    """Rows sorted by these keys, no more for one value of them than there are columns, with the same cross products.

    Returns an original row that has each one's keys, and their columns.
    """
    order = np.lexsort(keys[::-1])
    starts = run_starts(keys, order)
    sizes = np.diff(starts, append=len(order))
    columns = columns[order]
    width = columns.shape[1]
    for size in np.unique(sizes[sizes > width]):
        members = starts[sizes == size, np.newaxis] + np.arange(size)
        columns[members[:, :width]] = np.linalg.qr(columns[members], mode="r")
    is_kept = np.arange(len(order)) - np.repeat(starts, sizes) < width
    return order[is_kept], columns[is_kept]


def _distinct(matrix: np.ndarray) -> tuple[Ints, Ints]:
    """One copy of each different row, and which of those each row is."""
    _, copies, copy_of = np.unique(matrix, axis=0, return_index=True, return_inverse=True)
    return copies, copy_of.ravel()
