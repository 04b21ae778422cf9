"""A normal response whose large factors are dear to eliminate: their elimination is tabulated near the mode.

Eliminating them leaves a small matrix, for the small factors and the coefficients, and two sums. These depend on
theta only through each large factor's sd over sigma, which so many levels pin down closely, and they are analytic in
its log. So a Chebyshev series reproduces them almost to rounding, as one does any special function. The series is
checked against the direct calculation before it is used, and that is used wherever the series does not reach.

On lme4's InstEval, with 73,421 rows, the table takes 2 CPU seconds to make. An estimate then takes 0.04 ms in place of
23 ms, and a run makes thousands.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import blas, lapack

from bpm_cli.arrays import Floats, Ints
from bpm_cli.integrate.joint.exact import Marginal, NoiselessEstimator
from bpm_cli.integrate.joint.gaussian import Priors
from bpm_cli.integrate.joint.problem import JointProblem
from bpm_cli.integrate.joint.target import StandIns
from bpm_cli.randomness.layout import Layout

LEAST_WORK = 1e6
"""The nanoseconds of one elimination, below which a table would save little."""
MOST_SMALL = 60
"""The effects of all the factors that are left out of the table."""
_MOST_NODES = 1000
"""A run makes a few thousand estimates, so a larger table would not pay."""
_REACH = 8.0
"""The table spans this many posterior sds of each log ratio to either side, which no chain leaves."""
_WIDEST = 0.7
"""But no more than this in the log ratio, since a wider table needs more terms."""
_PROBE = 0.05
"""The step in a log ratio that measures its sd."""
_TOLERANCE = 1e-6
"""Of the log likelihood. No number of draws that could be stored would show an error of this size."""


@dataclass(frozen=True, eq=False)
class Split:
    """Which of the latent variables are tabulated."""

    sds: Ints
    """Where the large factors' sds are in theta."""
    large: int
    """The number of their effects."""
    effects: Ints
    """For each variable of the small factors, its row in the covariance of all effects."""
    same_level: np.ndarray

    @classmethod
    def of(cls, problem: JointProblem) -> "Split | None":
        graph = problem.graph
        if graph.is_linked:
            return None
        places = list(problem.graph.places)
        small: list[Ints] = []
        while places and places[-1].min() >= graph.middle and sum(at.size for at in [*small, places[-1]]) <= MOST_SMALL:
            small.append(places.pop())
        if graph.penalised > MOST_SMALL:
            return None
        if graph.work < LEAST_WORK or graph.leaf_effects != 1 or any(len(at) > 1 for at in places):
            return None
        if not all(len(each) for each in problem.sds[: len(places) + 1]):  # No one parameter scales such a factor.
            return None
        first = sum(at.size for at in places)
        levels = np.empty(len(graph.links.effects) - first, np.int64)
        for at in small:
            levels[at - first] = at[0]
        sds = [each[0] for each in problem.sds[: len(places) + 1]]
        effects = graph.links.effects[first:]
        same_level = levels[:, np.newaxis] == levels
        return cls(np.array(sds), graph.leaf_count + first, effects, same_level)

    def prior(self, priors: Priors) -> Floats:
        """The priors' part of the small matrix. Its last column is minus the linear term."""
        count = len(self.effects)
        size = len(self.effects) + len(priors.coefficient_naturals)
        matrix = np.zeros((size, size + 1))
        matrix[:count, :count] = priors.precision[self.effects[:, np.newaxis], self.effects] * self.same_level
        matrix[count:, count:-1], matrix[count:, -1] = priors.coefficient_precision, -priors.coefficient_naturals
        return matrix


@dataclass(frozen=True, eq=False)
class ChebyshevTable:
    split: Split
    sigma: float
    """The table's values are those at this sigma."""
    centres: Floats
    reaches: Floats
    """Of the log ratios."""
    coefficients: Floats
    """An axis for each ratio, and then one for the values: log det U, the sum of squares, and the small matrix."""

    def at(self, log_ratios: Floats) -> Floats | None:
        places = (log_ratios - self.centres) / self.reaches
        values = self.coefficients
        if not (np.abs(places) <= 1).all():
            return None
        for angle in np.arccos(places):
            values = (np.cos(angle * np.arange(len(values))) @ values.reshape(len(values), -1)).reshape(
                values.shape[1:]
            )
        return values


class TabulatedEstimator(NoiselessEstimator):
    def __init__(self, layout: Layout, problem: JointProblem, stand_ins: StandIns, table: ChebyshevTable) -> None:
        super().__init__(layout, problem, stand_ins)
        self._table = table

    def __call__(self, theta: Floats, u: Floats) -> float:
        table, split, sigma = self._table, self._table.split, theta[self._problem.auxiliary.start]
        with np.errstate(all="ignore"):
            values = table.at(np.log(theta[split.sds] / sigma)) if 1e-3 < sigma / table.sigma < 1e3 else None
        if values is None:
            return super().__call__(theta, u)
        priors = self._priors_at(theta)
        scale = (table.sigma / sigma) ** 2
        matrix = split.prior(priors)
        matrix += scale * values[2:].reshape(matrix.shape)
        factor, failed = lapack.dpotrf(matrix[:, :-1])
        if failed:
            return super().__call__(theta, u)
        column = blas.dtrsv(factor, matrix[:, -1], trans=1)
        first = len(split.effects)
        integrated = blas.dtrsv(factor[first:, first:], u[0, : self._count] - column[first:])
        self.statistics = self._problem.whole_theta(theta, integrated)
        log_det = values[0] + split.large / 2 * math.log(scale) + np.log(factor.diagonal()).sum()
        gain = scale * values[1] + column @ column + self._count * math.log(2 * math.pi)
        return float(self._height_at(sigma) + priors.log_scale - log_det + gain / 2)

    def latent(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        super().__call__(theta, u)
        return super().latest_latent(theta, u, generator)

    latest_latent = latent


def tabulate(problem: JointProblem, stand_ins: StandIns, layout: Layout, theta: Floats) -> ChebyshevTable | None:
    """The table about this theta, if one pays and is accurate."""
    if (split := Split.of(problem)) is None or not problem.graph.fixed.shape[1]:
        return None
    marginal = Marginal(problem, stand_ins)
    sigma = float(theta[problem.auxiliary.start])

    def moved(steps: Floats) -> Floats:
        other = theta.copy()
        other[split.sds] *= np.exp(steps)
        return other

    height = marginal.factor(theta)[1]
    probes = _PROBE * np.eye(len(split.sds))
    curvatures = [2 * height - sum(marginal.factor(moved(sign * step))[1] for sign in (-1, 1)) for step in probes]
    reaches = np.fmin(_REACH * _PROBE / np.sqrt(np.fmax(curvatures, 1e-12)), _WIDEST)
    # The nearest singularities are pi / 2 off the real axis, so each term is about reach / pi times the last.
    counts = np.ceil(math.log(_TOLERANCE / split.large) / np.log(reaches / math.pi)).astype(int)
    if counts.prod() > _MOST_NODES:
        return None
    nodes = [chebyshev.chebpts1(count) for count in counts]
    values = np.array([_eliminated(marginal, split, moved(reaches * node)) for node in itertools.product(*nodes)])
    values = values.reshape(*counts, -1)
    for axis, points in enumerate(nodes):
        inverse = np.linalg.inv(chebyshev.chebvander(points, len(points) - 1))
        values = np.moveaxis(np.tensordot(inverse, values, (1, axis)), 0, axis)
    table = ChebyshevTable(split, sigma, np.log(theta[split.sds] / sigma), reaches, np.ascontiguousarray(values))

    estimator = TabulatedEstimator(layout, problem, stand_ins, table)
    u = np.zeros((layout.width, layout.cell_count))
    corners = (moved(0.999 * reaches * corner) for corner in itertools.product((-1, 1), repeat=len(reaches)))
    errors = (abs(estimator(corner, u) - NoiselessEstimator.__call__(estimator, corner, u)) for corner in corners)
    return table if all(error < 10 * _TOLERANCE for error in errors) else None


def _eliminated(marginal: Marginal, split: Split, theta: Floats) -> Floats:
    target, value = marginal.factor(theta)
    gaussian = marginal.gaussian
    prior = split.prior(target.priors(marginal.stand_ins))
    if value == -math.inf:
        return np.full(2 + prior.size, np.nan)
    small = np.triu(gaussian.root[-len(prior) - 1 : -1, -len(prior) - 1 :])
    squares = (gaussian.dense[..., -1] ** 2).sum() + (gaussian.upper[: -len(prior) - 1, -1] ** 2).sum()
    log_det = gaussian.log_det - np.log(small.diagonal()).sum()
    return np.r_[log_det, squares, (small[:, :-1].T @ small - prior).ravel()]
