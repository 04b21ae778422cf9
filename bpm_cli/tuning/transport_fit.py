"""Fitting a transport map to draws, layer by layer, by penalised maximum likelihood.

A pilot's draws are worth few independent ones, and the map has a few times d^2 numbers. So it is shrunk towards the
normal approximation that is already known. Each term of the triangular layer has a normal prior whose variance is
re-estimated as the term's own square, which keeps a term only if it is about two standard errors from zero.

Sharp data on a few parameters give another shape: a smooth ridge, thousands of times longer than it is thick. The
kinks of a fitted margin would break that, and it needs a whole polynomial. So that form of map is fitted too, and the
latest draws, which neither fit has seen, choose between the two.
"""

import itertools
import math

import numpy as np
from scipy.special import ndtr

from bpm_cli.arrays import Floats, Ints
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.samplers.transport import KNOT_GAP, KNOTS, LINEAR, REACH, SCALING, WHITENING, Transport, capped
from bpm_cli.search.centre import Centre, lower_factor

_PSEUDO_DRAWS = 8.0
"""What the normal approximation counts for in each location and scale. It may be far out, so this is little."""
_SLOPE_CHANGE = 0.25
"""The prior sd of the change in a margin's log slope from one piece to the next. A log sd's is about this."""
_FIRST_SD = 0.5
"""Of a term's prior at first, in residual sds: wide enough for any term to show itself."""
_LEAST_LINEAR_SD = 0.05
"""The least that a linear term's prior sd may become. Many small corrections to a curvature are usual."""
_LEAST_SD = 0.015
"""The same for a polynomial or a scaling term, of which only a few are expected."""
_SWEEPS = 5
"""Of alternately fitting the location and the log scale. The priors have settled by then."""
_TAIL_WIDTH = 1.8
"""A margin's outermost pieces are this much wider than the next. Draws say little so far out, and a chain that finds
a tail longer than the map's sticks in it. In many dimensions the t does not cover one parameter's tail."""
_MOST_RIDGE_PARAMETERS = 12
"""With more, a polynomial has too many terms to fit in a fraction of a second."""
_CUBIC_PARAMETERS = 7
"""Cubic terms are of so many of the first parameters alone, for the same reason."""
_RIDGE_WORTH = 10.0
"""A chain crosses a ridge far more often than it runs along it, so its draws are worth this much more for the shape."""
_HELD_OUT = 0.25
"""The share of the draws that judge the two forms."""
_EXTRA_FREEDOM = 6.0
"""Beyond the dimension. With that many degrees of freedom the t fits a normal well enough, and keeps a heavy tail."""


def normal_transport(space: ParameterSpace, centre: Centre) -> Transport:
    """The map of a normal distribution, for when there are no draws yet."""
    order, size = _order(space), len(centre.position)
    sds, whitening = _standardised(centre, order)
    matrices = np.zeros((3, size, size))
    matrices[WHITENING] = whitening
    margins = np.array([_straight(centre.position[order], sds), _straight(np.zeros(size), np.ones(size))])
    return Transport(order, margins, matrices, _squares(0), np.zeros((size, 0)), size + _EXTRA_FREEDOM)


def fit_transport(space: ParameterSpace, centre: Centre, draws: Floats, worth: float) -> Transport:
    """To rows of positions that are worth so many independent ones. `centre` is what was known without them."""
    order, is_ridge = _order(space), False
    if 1 < len(order) <= _MOST_RIDGE_PARAMETERS:
        fitted, held_out = np.split(draws, [int((1 - _HELD_OUT) * len(draws))])
        trials = [_fit(order, centre, fitted, (1 - _HELD_OUT) * worth, form) for form in (False, True)]
        plain, ridge = (trial.log_density(held_out) for trial in trials)
        is_ridge = bool(ridge.mean() > plain.mean())
    return _fit(order, centre, draws, worth, is_ridge)


def _fit(order: Ints, centre: Centre, draws: Floats, worth: float, is_ridge: bool) -> Transport:
    values, size = draws[:, order], len(order)
    if is_ridge:
        centre = centre.learnt_from(draws, worth)
    sds, whitening = _standardised(centre, order)
    if is_ridge:
        first, monomials = _straight(centre.position[order], sds), _polynomial(size)
        location_worth = min(_RIDGE_WORTH * worth, len(draws))
    else:
        first, monomials = _fit_margins(values, centre.position[order], sds, worth), _squares(size)
        location_worth = worth
    normals = _normal_values(first, values)
    whitened, caps, ones = normals @ whitening.T, np.asarray(capped(normals)), np.ones((len(draws), 1))
    products = np.hstack([normals.clip(-REACH, REACH), ones])[:, monomials].prod(axis=2)
    means = products.mean(axis=0)
    matrices, coefficients = np.zeros((3, size, size)), np.zeros((size, len(monomials)))
    matrices[WHITENING] = whitening
    residuals = np.empty(draws.shape)
    for row in range(size):
        terms = int((monomials[:, 0] < row).sum())
        locating = np.hstack([residuals[:, :row], ones, products[:, :terms] - means[:terms]])
        scaling = np.hstack([caps[:, :row], ones])
        location, log_scale = _fit_conditional(whitened[:, row], locating, scaling, location_worth, worth)
        coefficients[row, :terms] = location[row + 1 :]
        matrices[LINEAR, row, : row + 1] = location[: row + 1]
        matrices[LINEAR, row, row] -= coefficients[row] @ means
        matrices[SCALING, row, : row + 1] = log_scale
        residuals[:, row] = (whitened[:, row] - locating @ location) * np.exp(-scaling @ log_scale)
    last = _fit_margins(residuals, np.zeros(size), np.ones(size), worth)
    return Transport(order, np.array([first, last]), matrices, monomials, coefficients, size + _EXTRA_FREEDOM)


def _squares(size: int) -> Ints:
    return np.array([(place, place, -1) for place in range(size - 1)], np.int64).reshape(-1, 3)


def _polynomial(size: int) -> Ints:
    """Every monomial of the second degree, and those of the third in the first few parameters."""
    pairs = itertools.combinations_with_replacement(range(size - 1), 2)
    triples = itertools.combinations_with_replacement(range(min(size - 1, _CUBIC_PARAMETERS)), 3)
    return np.array(sorted([*((*pair[::-1], -1) for pair in pairs), *(triple[::-1] for triple in triples)]), np.int64)


def _straight(means: Floats, sds: Floats) -> Floats:
    """The margins of a normal."""
    return means[:, np.newaxis] + sds[:, np.newaxis] * KNOTS


def _order(space: ParameterSpace) -> Ints:
    """Scales first, then parameters between bounds, such as correlations, and then the rest, whose spread they set."""
    kinds = np.where(np.isfinite(space.low), np.where(np.isfinite(space.high), 1, 0), 2)
    return np.argsort(kinds, kind="stable")


def _standardised(centre: Centre, order: Ints) -> tuple[Floats, Floats]:
    """The sds in this order, and the inverse of the Cholesky factor of the correlations."""
    sds = np.linalg.norm(centre.factor[order], axis=1)
    return sds, np.tril(np.linalg.inv(lower_factor(centre.factor[order] / sds[:, np.newaxis])))


def _fit_margins(values: Floats, means: Floats, sds: Floats, worth: float) -> Floats:
    """Each column's quantiles at the knots, with the logs of their gaps smoothed. Shaped (columns, knots)."""
    inner = KNOTS[1:-1]
    levels = ndtr(inner)
    quantiles, masses = np.quantile(values, levels, axis=0), np.diff(levels)
    # The log of a gap between quantiles has a variance of one over the draws that lie in it.
    log_gaps = np.log(np.maximum(np.diff(quantiles, axis=0), 0.02 * KNOT_GAP * values.std(axis=0) + 1e-4 * sds))
    changes = np.diff(np.eye(len(masses)), axis=0) / _SLOPE_CHANGE
    precision = np.diag((worth + _PSEUDO_DRAWS) * masses) + changes.T @ changes
    evidence = masses[:, np.newaxis] * (worth * log_gaps + _PSEUDO_DRAWS * np.log(KNOT_GAP * sds))
    knots = np.vstack([np.zeros(len(sds)), np.exp(np.linalg.solve(precision, evidence)).cumsum(axis=0)])
    trust = worth / (worth + _PSEUDO_DRAWS)
    wanted = trust * quantiles + (1 - trust) * (means + np.outer(inner, sds))
    knots += np.average(wanted - knots, axis=0, weights=np.exp(-(inner**2) / 2))
    lowest = knots[0] - _TAIL_WIDTH * (knots[1] - knots[0])
    highest = knots[-1] + _TAIL_WIDTH * (knots[-1] - knots[-2])
    return np.vstack([lowest, knots, highest]).T


def _normal_values(margins: Floats, values: Floats) -> Floats:
    """The first or the last layer of the map, at each row."""
    normals = np.empty(values.shape)
    for column, knots in enumerate(margins):
        pieces = np.searchsorted(knots[1:-1], values[:, column])
        normals[:, column] = KNOTS[pieces] + KNOT_GAP * (values[:, column] - knots[pieces]) / np.diff(knots)[pieces]
    return normals


def _fit_conditional(
    values: Floats,
    locating: Floats,
    scaling: Floats,
    location_worth: float,
    worth: float,
) -> tuple[Floats, Floats]:
    """The coefficients of a normal's location and log scale. In both designs the intercept follows the linear terms."""
    share, intercept = worth / len(values), scaling.shape[1] - 1
    least = np.where(np.arange(locating.shape[1]) <= intercept, _LEAST_LINEAR_SD, _LEAST_SD)
    location_sds, scaling_sds = np.full(locating.shape[1], _FIRST_SD), np.full(intercept + 1, _FIRST_SD)
    log_scale = np.zeros(intercept + 1)
    log_scale[intercept] = 0.5 * math.log((worth * values.var() + _PSEUDO_DRAWS) / (worth + _PSEUDO_DRAWS))
    information = 2 * share * scaling.T @ scaling
    for _ in range(_SWEEPS):
        unit, precisions = math.exp(log_scale[intercept]), np.exp(-2 * scaling @ log_scale)
        weighted = location_worth / len(values) * locating.T * precisions
        location = np.linalg.solve(weighted @ locating + np.diag((unit * location_sds) ** -2), weighted @ values)
        squares = (values - locating @ location) ** 2 * precisions
        # One step of Fisher scoring, from the scale that the residuals have as a whole.
        overall = worth * math.log(squares.mean() + 1e-12) - _PSEUDO_DRAWS * max(2 * math.log(unit), -2.0)
        log_scale[intercept] += 0.5 * overall / (worth + _PSEUDO_DRAWS)
        penalties = np.r_[scaling_sds[:intercept] ** -2, 0.0]
        excess = np.minimum(squares / squares.mean(), 25.0) if squares.any() else np.ones(len(values))
        score = share * scaling.T @ (excess - excess.mean()) - penalties * log_scale
        log_scale += np.linalg.solve(information + np.diag(penalties + 1e-9), score).clip(-0.5, 0.5)
        location_sds = np.hypot(location / math.exp(log_scale[intercept]), least)
        scaling_sds = np.hypot(log_scale, _LEAST_SD)
    return location, log_scale
