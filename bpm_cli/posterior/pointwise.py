"""The likelihood of each row of a mixed model, at each joint draw.

Leaving out a row moves the effects of a small group so far that importance weights cannot follow. For such a row the
group's effects are integrated out along the line on which the row pulls them, given the group's other rows and,
where groups are related, the other groups' effects. The leave-one-out identity holds for that density as for the plain
one, and its weights vary far less.
"""

from collections.abc import Iterator

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.families.likelihood import ConditionalLikelihood
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.given_series import log_likelihoods_given_series
from bpm_cli.posterior.responses import each_draw, one_copy
from bpm_cli.terms.predictor import CELLS_AT_ONCE, PredictorDraws
from bpm_cli.terms.regression import Regression

_RISKY_VARIANCE = 0.15
"""Of a row's log density over the draws. In a Gaussian model a Pareto k above 0.55 brings at least this."""
_LEAST_LEVERAGE = 0.03
"""If a row holds less than this share of what is known of its group, the variance has another cause."""
_NODES = np.linspace(-1, 1, 33)[:, np.newaxis]
"""Spaced by sinh, they hold the error under 1e-3 even where the prior is 100 times as wide as the posterior."""
_REACH = 6.0
"""In prior sds."""
_MOST_DENSITIES = 1e9
"""Some twenty seconds. The riskiest rows come first, and Pareto k tells if any of the others needed it."""
_FLOOR = -1e6
"""A row's log density is held above this, so that it can be taken out of a sum again."""


def log_likelihoods(regression: Regression, posterior: Posterior, integrated: bool) -> Iterator[tuple[Ints, Floats]]:
    if regression.correlation is not None:
        yield from log_likelihoods_given_series(regression, posterior.draws_of(regression.terms), integrated)
        return
    design, single = regression.design, one_copy(regression.likelihood)
    draws = PredictorDraws(regression.mean, posterior.draws_of(regression.terms), design)
    auxiliaries = draws.thetas[:, regression.auxiliary]
    groupings = [places for places in regression.factors.values() if _has_conditionals(regression, places)]

    def plain(asked: Ints | None) -> Iterator[tuple[Ints, Floats, Floats]]:
        for rows, _, eta in draws.pieces(asked):
            yield rows, eta, each_draw(single.take(rows), eta, auxiliaries, ConditionalLikelihood.pointwise)

    if not (integrated and groupings):
        yield from ((rows, densities) for rows, _, densities in plain(None))
        return
    variances, curvatures = np.empty((2, len(design.rows)))
    limits = np.full(len(design.rows), _RISKY_VARIANCE)
    for places in groupings:  # A row that is alone in its group costs next to nothing to integrate.
        group = design.parts[places[0]].group
        limits[np.bincount(group)[group] == 1] = 0.0
    for rows, eta, densities in plain(None):
        variances[rows] = densities.var(axis=0)
        curvatures[rows] = np.abs(single.take(rows).at(auxiliaries.mean(axis=0)).expansion(eta.mean(axis=0))[2])
        if (safe := variances[rows] < limits[rows]).any():
            yield rows[safe], densities[:, safe]
    if not len(risky := np.flatnonzero(~(variances < limits))):
        return
    factors = [_Factor(regression, draws, places, np.nan_to_num(curvatures)) for places in groupings]
    risky = risky[np.argsort(-variances[risky], kind="stable")]
    leverages = np.array([factor.leverages(risky) for factor in factors])
    chosen = np.where(leverages.max(axis=0) > _LEAST_LEVERAGE, leverages.argmax(axis=0), -1)
    costs = np.zeros(len(risky))
    for index, factor in enumerate(factors):
        costs[chosen == index] = factor.costs(risky[chosen == index])
    chosen[costs.cumsum() * len(draws) * len(_NODES) > _MOST_DENSITIES] = -1
    for rows, _, densities in plain(risky[chosen < 0]):
        yield rows, densities
    for index, factor in enumerate(factors):
        yield from factor.integrated(risky[chosen == index])


def _has_conditionals(regression: Regression, places: list[int]) -> bool:
    terms, theta = [regression.terms[place] for place in places], regression.space.start()
    return all(term.given_others(theta, np.zeros((term.size, term.level_count))) is not None for term in terms)


class _Factor:
    """All the effects of one grouping factor."""

    def __init__(self, regression: Regression, draws: PredictorDraws, places: list[int], curvatures: Floats) -> None:
        """`places` are those of its terms, and `curvatures` are of one copy of each row."""
        self._regression = regression
        self._draws = draws
        self._curvatures = curvatures
        self._copies = np.maximum(regression.likelihood.response.weights, np.ones(len(curvatures)))
        self._group = regression.design.parts[places[0]].group
        self._columns = np.hstack([regression.design.parts[index].random for index in places])
        self._order = np.argsort(self._group, kind="stable")
        self._terms = [regression.terms[index] for index in places]
        self._sizes = np.bincount(self._group)
        size = self._columns.shape[1]
        self._roots = np.zeros((len(draws), size, size))
        first = 0
        for term in self._terms:
            span = slice(first, first + term.size)
            self._roots[:, span, span] = term.written_factors(draws.thetas)
            first = span.stop
        self._information = np.zeros((len(self._sizes), size, size))
        for row, column in np.ndindex(size, size):
            products = self._copies * curvatures * self._columns[:, row] * self._columns[:, column]
            self._information[:, row, column] = np.bincount(self._group, products)

    def _priors(self, draw: int, groups: Ints) -> tuple[Floats, Floats]:
        """Each group's departures, shaped (groups, effects), and its scales, given the others' effects at one draw."""
        joint = self._draws.joint
        latent = joint.latents[joint.picks[draw]]
        found = []
        for term in self._terms:
            effects = latent[term.latent_span].reshape(term.size, -1)
            asked = groups if term.independent_levels else slice(None)
            given = term.given_others(joint.thetas[draw], effects[:, asked])
            assert given is not None
            found.append(np.array(given) if term.independent_levels else np.array(given)[..., groups])
        departures, scales = np.concatenate(found, axis=1)
        return departures.T, scales.T

    def leverages(self, rows: Ints) -> Floats:
        scales, columns = self._priors(0, self._group[rows])[1], self._columns[rows]
        covariance = (self._roots @ self._roots.swapaxes(1, 2)).mean(axis=0)
        covariances = scales[:, :, np.newaxis] * covariance * scales[:, np.newaxis]
        shrunk = np.eye(len(covariance)) + covariances @ self._information[self._group[rows]]
        moves = np.linalg.solve(shrunk, covariances @ columns[..., np.newaxis])[..., 0]
        return self._curvatures[rows] * (moves * columns).sum(axis=1)

    def _lines(self, rows: Ints) -> tuple[Ints, Ints]:
        """The first row on each line, and each row's line. With a single effect a group has but one line."""
        keys = self._group[rows] if self._columns.shape[1] == 1 else rows
        _, firsts, lines = np.unique(keys, return_index=True, return_inverse=True)
        return firsts, lines

    def costs(self, rows: Ints) -> Floats:
        """How many more rows' densities each of these rows asks for at a node, if they are taken in order."""
        costs, firsts = np.zeros(len(rows)), self._lines(rows)[0]
        costs[firsts] = self._sizes[self._group[rows[firsts]]]
        return costs

    def integrated(self, rows: Ints) -> Iterator[tuple[Ints, Floats]]:
        rows = rows[np.argsort(self._group[rows], kind="stable")]
        batches = self.costs(rows).cumsum() * len(self._draws) // CELLS_AT_ONCE
        for batch in np.unique(batches):
            yield rows[batches == batch], self._along_lines(rows[batches == batch])

    @np.errstate(over="ignore", divide="ignore")
    def _along_lines(self, rows: Ints) -> Floats:
        draws, regression = self._draws, self._regression
        firsts, lines = self._lines(rows)
        groups = self._group[rows[firsts]]
        sizes, group_starts = self._sizes[groups], self._sizes.cumsum() - self._sizes
        starts, line_of = sizes.cumsum() - sizes, np.repeat(np.arange(len(groups)), sizes)
        members = self._order[np.arange(len(line_of)) + (group_starts[groups] - starts)[line_of]]
        asked = starts[lines] + np.argsort(self._order)[rows] - group_starts[self._group[rows]]
        likelihood = regression.likelihood.take(members)
        etas = draws.values(regression.design.take(members))
        columns, information = self._columns[members], self._information[groups]
        identity = np.eye(columns.shape[1])
        found = np.empty((len(draws), len(rows)))
        for draw, (theta, root) in enumerate(zip(draws.thetas, self._roots, strict=True)):
            # In these coordinates the effects' prior is standard normal.
            departures, scales = self._priors(draw, groups)
            roots = scales[..., np.newaxis] * root
            precisions = identity + roots.swapaxes(1, 2) @ information @ roots
            loadings = self._columns[rows[firsts]] * scales @ root
            directions = np.linalg.solve(precisions, loadings[..., np.newaxis])[..., 0]
            directions[~directions.any(axis=1)] = 1.0
            directions /= np.linalg.norm(directions, axis=1, keepdims=True)
            places = (np.linalg.solve(root, (departures / scales).T).T * directions).sum(axis=1)
            rates = (columns * (directions @ root.T * scales)[line_of]).sum(axis=1)
            given = likelihood.at(theta[regression.auxiliary])
            # The peak is narrower than usual at a draw whose sigma is near zero, as with one row for each species.
            sharpness = np.add.reduceat(np.nan_to_num(given.expansion(etas[draw])[2]) * rates**2, starts)
            widths = 2 / np.sqrt(np.fmax(np.einsum("li,lij,lj->l", directions, precisions, directions), sharpness))
            angles = _NODES * np.arcsinh((_REACH + np.abs(places)) / widths)
            steps = widths * np.sinh(angles)
            densities = given.pointwise(etas[draw] + steps[:, line_of] * rates)
            np.fmax(densities, _FLOOR, out=densities)
            whole = np.add.reduceat(densities, starts, axis=1) + np.log(np.cosh(angles)) - (places + steps) ** 2 / 2
            without = whole[:, lines] - densities[:, asked] / self._copies[rows]
            found[draw] = _log_sum(whole)[lines] - _log_sum(without)
        return found


def _log_sum(values: Floats) -> Floats:
    peaks = values.max(axis=0)
    return peaks + np.log(np.exp(values - peaks).sum(axis=0))
