"""A correlated residual, given the fitted rows of its series at other times. It is normal:

    e[j] | the others ~ normal(sum over i of slope[i] e[i], sd)

That predicts a missed or a later visit. At a fitted row it is the density that leave-one-out comparison needs, where
rows are not independent (Bürkner, Gabry and Vehtari, 2021).
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats, Ints
from bpm_cli.families.response import Response
from bpm_cli.formulas.design import Design
from bpm_cli.posterior.marginal import Marginal, Spread
from bpm_cli.posterior.prediction import Question
from bpm_cli.posterior.responses import likelihood_at
from bpm_cli.terms.base import JointDraws
from bpm_cli.terms.predictor import CELLS_AT_ONCE, PredictorDraws
from bpm_cli.terms.regression import Regression
from bpm_cli.terms.residuals.base import ResidualCorrelation, ResidualCovariance


class GivenSeries:
    """For some rows of any table, at each of some draws. A row with no `series` is given nothing."""

    def __init__(self, regression: Regression, draws: JointDraws, rows: Design) -> None:
        correlation = regression.correlation
        assert correlation is not None
        self._regression = regression
        self._draws = draws
        self._count = len(rows.rows)
        places = rows.series
        if places is None:
            places = np.column_stack([len(correlation.sizes) + np.arange(self._count), np.zeros(self._count, np.int64)])
        self._owners, self.neighbours = _neighbours(correlation, places, correlation.is_chain(regression.likelihood))
        """The fitted rows that are given, and for each, the row that it is given to."""

        # Each row is the last of a run, after its neighbours.
        order = np.argsort(np.r_[self._owners, np.arange(self._count)], kind="stable")
        self._places = np.vstack([np.column_stack(correlation.series.places)[self.neighbours], places])[order]
        self._identities = np.r_[self.neighbours, -1 - np.arange(self._count)][order]
        """A fitted row may be in several runs."""
        given = regression.likelihood.response.take(self.neighbours)
        response = _joined(given, likelihood_at(regression.likelihood, rows).response).take(order)
        sizes = 1 + np.bincount(self._owners, minlength=self._count)
        likelihood = regression.likelihood.with_response(response)
        self._covariance = covariance = ResidualCovariance(correlation, likelihood, self._places[:, 1], sizes)
        self._lasts = lasts = sizes.cumsum() - 1
        pairs = np.flatnonzero(np.isin(covariance.later, lasts))

        self._slopes = np.empty((len(draws.thetas), len(pairs)))
        self.sds = np.empty((len(draws.thetas), self._count))
        values = draws.thetas[:, regression.residual_span]
        starts = np.flatnonzero(np.r_[True, np.diff(values, axis=0).any(axis=1)])
        for start, stop in zip(starts, [*starts[1:], len(values)], strict=True):
            whitening = covariance.whitening(values[start])
            self._slopes[start:stop] = whitening.slopes[pairs]
            self.sds[start:stop] = np.sqrt(whitening.variances[lasts])

    def expected(self, values: Floats) -> Floats:
        """The regression of each row on its `neighbours`, at these values of theirs."""
        sums = np.zeros(self.sds.shape)
        owners, firsts = np.unique(self._owners, return_index=True)
        if len(owners):
            sums[:, owners] = np.add.reduceat(self._slopes * values, firsts, axis=1)
        return sums

    def means(self) -> Floats:
        """Of the residuals, shaped (draws, rows) like their `sds`."""
        if not len(self.neighbours):
            return np.zeros(self.sds.shape)
        regression = self._regression
        rows, places = np.unique(self.neighbours, return_inverse=True)
        fitted = regression.design.take(rows)
        residuals = fitted.response - PredictorDraws(regression.mean, self._draws, fitted).values(fitted)
        return self.expected(residuals[:, places])

    def departures(self, generator: np.random.Generator) -> Floats:
        """Joint draws of the residuals about their means: what is left of new series after the same regression."""
        regression = self._regression
        correlation = regression.correlation
        assert correlation is not None
        points, point_of = np.unique(self._places, axis=0, return_inverse=True)
        sizes = np.unique(points[:, 0], return_counts=True)[1]
        without_se = regression.likelihood.with_response(Response(np.zeros(len(points))))
        process = ResidualCovariance(correlation, without_se, points[:, 1], sizes, correlation.is_markov)
        rows, row_of = np.unique(self._identities, return_inverse=True)
        se = np.sqrt(self._covariance.known_variances)
        residuals = np.empty((len(self.sds), len(self._places)))
        for values, out in zip(self._draws.thetas[:, regression.residual_span], residuals, strict=True):
            unit = process.whitening_at(values, 1.0).colour(generator.standard_normal(len(points)))
            errors = se * generator.standard_normal(len(rows))[row_of]
            out[:] = self._covariance.sigma(values) * unit[point_of.ravel()] + errors
        return residuals[:, self._lasts] - self.expected(np.delete(residuals, self._lasts, axis=1))


def _joined(first: Response, second: Response) -> Response:
    """Their rows, with all that a normal's sd depends on."""
    names = [name for name in ("y", "dispersion", "se") if getattr(first, name) is not None]
    return Response(**{name: np.concatenate([getattr(first, name), getattr(second, name)]) for name in names})


def _neighbours(correlation: ResidualCorrelation, places: Ints, is_chain: bool) -> tuple[Ints, Ints]:
    """The rows of each one's series at other times, or in a Markov chain the nearest on either side."""
    series, times = places.T
    fitted_series, fitted_times = (each[correlation.order] for each in correlation.series.places)
    known_times = np.unique(np.r_[times, fitted_times])
    fitted_keys = fitted_series * len(known_times) + known_times.searchsorted(fitted_times)
    keys = series * len(known_times) + known_times.searchsorted(times)
    before = fitted_keys.searchsorted(keys, "left")
    after = fitted_keys.searchsorted(keys, "right")
    lows = fitted_series.searchsorted(series, "left")
    highs = fitted_series.searchsorted(series, "right")
    if is_chain:
        lows = np.maximum(lows, before - 1)
        highs = np.minimum(highs, after + 1)
    counts = highs - lows
    owners = np.repeat(np.arange(len(series)), counts)
    members = np.arange(len(owners)) + np.repeat(lows - (counts.cumsum() - counts), counts)
    is_other = fitted_keys[members] != keys[owners]
    return owners[is_other], correlation.order[members[is_other]]


def correlated_predictions(
    marginal: Marginal, draws: JointDraws, design: Design, question: Question, generator: np.random.Generator
) -> pd.DataFrame:
    """The question's columns, indexed by the design's `rows`. Only `fitted` effects bring the series' own rows."""
    regression = marginal.whole
    assert regression.correlation is not None
    design = replace(design, series=None)
    if question.effects == "fitted":
        places = regression.correlation.series.locate(question.table, design.rows, is_own=question.fitted)
        design = replace(design, series=np.column_stack(places))
    predictor = PredictorDraws(marginal.kept.mean, draws, design, generator)
    spread = Spread(marginal, draws.thetas)
    # Draws that the user keeps are joint over all the rows.
    pieces = [(design.rows, design, predictor.values(design))] if question.draws else predictor.pieces()
    frames = []
    for _, piece, eta in pieces:
        given = GivenSeries(regression, draws, piece)
        expected = eta + given.means()
        new = expected + given.departures(generator)
        if (sds := spread.sds(piece)) is not None:
            new += sds * generator.standard_normal(eta.shape)
        frames.append(pd.DataFrame(question.columns(expected, new), piece.rows))
    return pd.concat(frames)


def innovation_scores(regression: Regression, draws: JointDraws) -> tuple[Floats, Floats]:
    """The predictor, and each fitted row's normal score given the earlier rows of its series, both (draws, rows)."""
    design, correlation = regression.design, regression.correlation
    assert correlation is not None
    covariance = correlation.fitted_covariance(regression.likelihood)
    eta = PredictorDraws(regression.mean, draws, design).values(design)
    each_draw = zip(draws.thetas[:, regression.residual_span], design.response - eta, strict=True)
    return eta, np.array([correlation.innovations(covariance, values, residuals) for values, residuals in each_draw])


def log_likelihoods_given_series(
    regression: Regression, draws: JointDraws, integrated: bool
) -> Iterator[tuple[Ints, Floats]]:
    """Of each fitted row, given the others.

    With `integrated`, the effects b of one factor are integrated out too, given the other rows of their level. For
    the residuals' precision Q and the effects' columns Z, the rows' precision is then

        Q - Q Z (Cov(b)^-1 + Z'QZ)^-1 Z'Q
    """
    design = regression.design
    most_rows = max(CELLS_AT_ONCE // len(draws.thetas), 1)
    places = _finest_factor(regression, most_rows) if integrated else []
    levels = design.parts[places[0]].group if places else np.arange(len(design.rows))
    predictor = PredictorDraws(regression.mean, draws, design)
    batches = (np.bincount(levels).cumsum() // most_rows)[levels]
    order = np.argsort(levels, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(batches[order])) + 1):
        piece = design.take(rows)
        given = GivenSeries(regression, draws, piece)
        precisions = given.sds**-2
        scores = precisions * (piece.response - predictor.values(piece) - given.means())
        if places:
            scores, precisions = _without_effects(regression, predictor, places, rows, given, scores)
        yield rows, (np.log(precisions / (2 * math.pi)) - scores**2 / precisions) / 2


def _finest_factor(regression: Regression, most_rows: int) -> list[int]:
    """The terms of the factor with the most levels, among those whose levels are small and hold whole series."""
    assert regression.correlation is not None
    earlier, later = regression.correlation.neighbours()
    suitable = []
    for places in regression.factors.values():
        levels = regression.design.parts[places[0]].group
        is_independent = all(regression.terms[place].independent_levels for place in places)
        if is_independent and (levels[earlier] == levels[later]).all() and np.bincount(levels).max() <= most_rows:
            suitable.append(places)
    return max(suitable, key=lambda places: regression.terms[places[0]].level_count, default=[])


def _without_effects(
    regression: Regression, predictor: PredictorDraws, places: list[int], rows: Ints, given: GivenSeries, scores: Floats
) -> tuple[Floats, Floats]:
    """From Q e, the same and the diagonal of Q with these terms' effects integrated out. `rows` are whole levels."""
    parts = regression.design.parts
    levels, firsts, level_of = np.unique(parts[places[0]].group[rows], return_index=True, return_inverse=True)
    precisions = given.sds**-2
    # In these coordinates the effects' prior is standard normal.
    loadings, images, effects = [], [], []
    for place in places:
        columns = parts[place].random
        roots = regression.terms[place].written_factors(predictor.thetas)
        products = [precisions * (column[rows] - given.expected(column[given.neighbours])) for column in columns.T]
        loadings.append(columns[rows] @ roots)
        images.append(np.stack(products, axis=-1) @ roots)
        effects.append(np.linalg.solve(roots, predictor.terms[place].at(levels)).swapaxes(1, 2))
    loading, image, effect = (np.concatenate(each, axis=-1) for each in (loadings, images, effects))
    size = effect.shape[-1]
    columns_of_information = [np.add.reduceat(image * loading[..., [each]], firsts, axis=1) for each in range(size)]
    covariances = np.linalg.inv(np.eye(size) + np.stack(columns_of_information, axis=-1))
    slopes = np.add.reduceat(loading * scores[..., np.newaxis], firsts, axis=1) - effect
    moves = np.einsum("dlij,dlj->dli", covariances, slopes)
    explained = sum((image * covariances[:, level_of, each]).sum(axis=-1) * image[..., each] for each in range(size))
    return scores - (image * moves[:, level_of]).sum(axis=-1), precisions - explained
