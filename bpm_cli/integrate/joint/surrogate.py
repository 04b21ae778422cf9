"""A cheap likelihood for the effects' covariances, in which every level is independent of every other.

At a central theta, level j's effects have a marginal posterior N(m, S) under their prior precision P0. Dividing by that
prior leaves the *message* exp(h'b - b'Ab / 2) that everything else sends to the level, with A = S^-1 - P0 and
h = S^-1 m. It includes the uncertainty of the coefficients and of the other factors. With the messages frozen, the log
likelihood at any other prior precision P is, but for a constant,

    the sum over levels of  (log |P| - log |P + A| + h'(P + A)^-1 h) / 2.

Its slope at the centre is exact, since that depends on the levels' marginal moments alone (Fisher's identity). Its
curvature lacks only the squares of the correlations between levels. It needs no large matrix to be factored.

The rest of theta, such as a residual sd, changes the messages linearly and adds a quadratic of its own. Both are
found by differences. A response that is not normal takes part through its sites.
"""

import math
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from bpm_cli.arrays import Flags, Floats, Ints
from bpm_cli.compiled.jit import summing_kernel
from bpm_cli.compiled.vector_math import log
from bpm_cli.integrate.joint.exact import Marginal
from bpm_cli.integrate.joint.gaussian import Gaussian, Priors
from bpm_cli.integrate.joint.graph import Graph
from bpm_cli.integrate.joint.problem import JointProblem
from bpm_cli.integrate.joint.sites import SiteFitter
from bpm_cli.integrate.joint.target import StandIns
from bpm_cli.search.surface import Approximation, LogLikelihood

_LEAST_COVARIANCE_PARAMETERS = 6
"""With fewer, independent jumps do as well as trajectories."""
_MOST_OTHERS = 8
"""Of theta's other parameters, each pair of which takes a fit."""
_MOST_VARIABLES = 3000
"""Beside the leaves. Each takes a pass over the rows, to find the levels' covariances."""
_NUDGE = 0.2
"""The step of a difference, as a share of the guess at the parameter's posterior sd."""
_TOLERANCE = 1e-5
"""Of the sites' mismatch. Second differences are taken between fits."""
_CALL_WORK = 5e3
"""The nanoseconds of Python in one evaluation."""


def has_surrogate(problem: JointProblem) -> bool:
    graph = problem.graph
    if graph.is_linked or graph.penalised or not graph.leaf_effects:  # Some prior is no product over levels.
        return False
    others = len(problem.space) - problem.auxiliary.start
    is_small = others <= _MOST_OTHERS and graph.size <= _MOST_VARIABLES
    return is_small and problem.auxiliary.start >= _LEAST_COVARIANCE_PARAMETERS


@dataclass(frozen=True, eq=False)
class IndependentLevels:
    """The surrogate, as a function of theta."""

    problem: JointProblem
    shapes: Ints
    """For each factor, its numbers of effects and of levels."""
    messages: Floats
    """Those at the centre, and then their slope in each other parameter. A row holds, factor by factor, an array
    shaped (effects + 1, effects, levels): the rows of A, and then h."""
    centre: Floats
    """Of the other parameters, or of the logs of those that are positive."""
    positive: Flags
    height: float
    slopes: Floats
    curvatures: Floats
    """The last three make the other parameters' own quadratic."""

    def __call__(self, theta: Floats) -> float:
        _, precision, log_scale = self.problem.effects_prior(theta)
        others = self.centre, self.positive, self.slopes, self.curvatures
        return self.height + log_scale + _log_integrals(precision, self.shapes, self.messages, theta, *others)

    @property
    def work(self) -> float:
        effects, levels = self.shapes.T
        factoring = levels @ (0.1 * effects**3 + 5 * effects) + 10 * (effects**3).sum()
        return _CALL_WORK + 0.3 * self.messages.size + float(factoring)


def fit_surrogate(problem: JointProblem, stand_ins: StandIns, theta: Floats) -> Approximation | None:
    """None if rounding defeats it, as where a covariance matrix is all but singular."""
    try:
        with np.errstate(all="ignore"):
            surrogate = _fit(_Fitter(problem, stand_ins), theta)
    except np.linalg.LinAlgError:
        return None
    return Approximation(surrogate, work=surrogate.work) if math.isfinite(surrogate(theta)) else None


def refitted_surrogate(problem: JointProblem) -> Approximation:
    """For the search under a normal response. Each fit has the exact value and slope, so both have one peak."""

    def near(theta: Floats) -> LogLikelihood:
        surrogate = fit_surrogate(problem, problem.stand_ins, theta)
        if surrogate and surrogate.log_likelihood:
            return surrogate.log_likelihood
        return Marginal(problem, problem.stand_ins)

    return Approximation(near=near, work=problem.graph.work)


class _Fitter:
    """The joint Gaussian at any theta: exact for a normal response, and from sites for any other."""

    def __init__(self, problem: JointProblem, stand_ins: StandIns) -> None:
        self.problem = problem
        self._marginal = Marginal(problem, stand_ins) if problem.likelihood.quadratic else None
        self._sites = None if self._marginal else SiteFitter(problem.graph, stand_ins)

    def factor(self, theta: Floats) -> tuple[float, Gaussian, Priors]:
        """The log likelihood, and the Gaussian with the priors under which it is factored."""
        target = self.problem.target(theta)
        if self._marginal:
            return self._marginal(theta), self._marginal.gaussian, target.priors(self._marginal.stand_ins)
        assert self._sites is not None
        value = self._sites.fit(target, _TOLERANCE)
        assert self._sites.sites is not None
        return value, self._sites.gaussian, target.priors(self._sites.sites.stand_ins)

    def messages(self, theta: Floats) -> Floats:
        _, gaussian, priors = self.factor(theta)
        first, parts = 0, []
        for means, covariances in _level_moments(gaussian, priors):
            own = slice(first, first + means.shape[1])
            precisions = np.linalg.inv(covariances)
            naturals = means[:, np.newaxis] @ precisions
            part = np.concatenate([precisions - priors.precision[own, own], naturals], axis=1)
            parts.append(part.transpose(1, 2, 0).ravel())
            first = own.stop
        return np.concatenate(parts)


def _fit(fitter: _Fitter, theta: Floats) -> IndependentLevels:
    problem = fitter.problem
    first = problem.auxiliary.start
    positive = problem.space.low[first:] == 0
    centre = np.log(theta[first:], out=theta[first:].copy(), where=positive)
    steps = _NUDGE * problem.guessed_sds[first:] / np.where(positive, theta[first:], 1.0)
    steps[positive] = np.minimum(steps[positive], _NUDGE)
    nudges = np.diag(steps)

    def nudged(change: Floats) -> Floats:
        return np.r_[theta[:first], np.exp(centre + change, out=centre + change, where=positive)]

    central = fitter.messages(theta)
    trends = [(fitter.messages(nudged(nudge)) - central) / step for nudge, step in zip(nudges, steps, strict=True)]
    flat = np.zeros(len(steps)), np.zeros(nudges.shape)
    levels = IndependentLevels(
        problem, _shapes(problem.graph), np.array([central, *trends]), centre, positive, 0, *flat
    )

    def lack(change: Floats) -> float:
        return fitter.factor(nudged(change))[0] - levels(nudged(change))

    height = lack(np.zeros(len(steps)))
    up = np.array([lack(nudge) for nudge in nudges]) - height
    down = np.array([lack(-nudge) for nudge in nudges]) - height
    differences = np.diag(up + down)
    for one, other in combinations(range(len(steps)), 2):
        both = lack(nudges[one] + nudges[other]) - height
        differences[one, other] = differences[other, one] = both - up[one] - up[other]
    slopes = (up - down) / (2 * steps)
    # Far from the peak the likelihood may curve upwards, which no quadratic should follow for ever.
    values, vectors = np.linalg.eigh(differences)
    curvatures = -(vectors * np.abs(values)) @ vectors.T / np.outer(steps, steps)
    return replace(levels, height=height, slopes=slopes, curvatures=curvatures)


def _shapes(graph: Graph) -> Ints:
    return np.array([(graph.leaf_effects, graph.leaf_count), *(at.shape for at in graph.places)], np.int64)


def _level_moments(gaussian: Gaussian, priors: Priors) -> list[tuple[Floats, Floats]]:
    """For each factor, its levels' means and covariances, with the levels as the first axis.

    A draw is linear in its standard normals, so the covariance is the sum of squares of each one's own effect.
    """
    graph = gaussian.graph

    def effects(normals: Floats) -> list[Floats]:
        """The leaves are independent given the rest, so they can all read the same normals."""
        leaf_normals = np.repeat(normals[graph.size :, np.newaxis], graph.leaf_count, axis=1)
        values, leaves, _ = gaussian.solve(normals[: graph.size], leaf_normals, priors)
        return [leaves.T, *(values[at].T for at in graph.places)]

    count = graph.size + graph.leaf_effects
    means = effects(np.zeros(count))
    covariances = [np.zeros((*mean.shape, mean.shape[1])) for mean in means]
    for index in range(count):
        for covariance, mean, moved in zip(covariances, means, effects(np.eye(1, count, index)[0]), strict=True):
            gaps = moved - mean
            covariance += gaps[:, :, np.newaxis] * gaps[:, np.newaxis]
    return list(zip(means, covariances, strict=True))


@summing_kernel
def _log_integrals(
    precision: Floats,
    shapes: Ints,
    messages: Floats,
    theta: Floats,
    centre: Floats,
    positive: Flags,
    slopes: Floats,
    curvatures: Floats,
) -> float:
    """All of the surrogate but its constant and log |P|. Inner loops run over the levels, so that they vectorise."""
    changes = np.empty(len(centre))
    values = messages[0].copy()
    total = 0.0
    for index in range(len(centre)):
        value = theta[len(theta) - len(centre) + index]
        changes[index] = change = (math.log(value) if positive[index] else value) - centre[index]
        total += change * (slopes[index] - 0.5 * curvatures[index, index] * change)
        for earlier in range(index + 1):
            total += change * curvatures[index, earlier] * changes[earlier]
        for place in range(len(values)):
            values[place] += change * messages[index + 1, place]
    start, first = 0, 0
    for factor in range(len(shapes)):
        effects, levels = shapes[factor, 0], shapes[factor, 1]
        rows = values[start : start + (effects + 1) * effects * levels].reshape(effects + 1, effects, levels)
        inverses = np.empty(levels)
        for column in range(effects):  # Cholesky's method, with h as a last row.
            for row in range(column, effects + 1):
                entries = rows[row, column]
                prior = precision[first + row, first + column] if row < effects else 0.0
                for level in range(levels):
                    entries[level] += prior
                for inner in range(column):
                    for level in range(levels):
                        entries[level] -= rows[row, inner, level] * rows[column, inner, level]
                if row == column:
                    for level in range(levels):
                        total -= 0.5 * log(entries[level])
                        inverses[level] = 1.0 / math.sqrt(entries[level])
                for level in range(levels):
                    entries[level] *= inverses[level]
            for level in range(levels):
                total += 0.5 * rows[effects, column, level] ** 2
        start += rows.size
        first += effects
    return total if total < np.inf else -np.inf
