"""A normal response: the effects integrate out exactly, and under normal priors so do the coefficients."""

import math
from abc import abstractmethod

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.averages import log_mean_weights
from bpm_cli.integrate.estimator import Estimator
from bpm_cli.integrate.joint import drawing
from bpm_cli.integrate.joint.elimination import blend
from bpm_cli.integrate.joint.gaussian import Gaussian, Priors
from bpm_cli.integrate.joint.problem import JointProblem
from bpm_cli.integrate.joint.sites import refit_stand_ins
from bpm_cli.integrate.joint.target import StandIns, Target
from bpm_cli.integrate.tail import tail_for
from bpm_cli.randomness.layout import Layout

_STAND_IN_SWEEPS = 8
"""Refits of the Gaussians that stand in for other priors. Any that are unsettled add noise and no bias."""
_MOST_TABLE_ENTRIES = 100_000
"""Reading so many takes about as long as the calls that a table saves."""
_LOWEST_HEIGHT = -5e13
"""Of the rows' log density with the latent variables at zero. Effects that fit every row cancel it, and past this the
rounding that is left exceeds 0.01, so the likelihood is taken as zero. Sigma is then some millionths of the rows' sd,
and such a model's posterior has about that share of its mass below it."""
_LARGEST_CANCELLED = 1e14
"""Rounding leaves the difference of two logs of this size an error of about 0.1."""
_CANCELLED_SHARE = 1e-9
"""A difference under this share of its terms may be rounding alone, however many rows were summed."""


def _total(height: float, log_integral: float) -> float:
    """Their sum, or -inf where it is lost in rounding.

    Effects that can fit every row leave the likelihood flat as sigma falls to zero, while both terms grow as its
    inverse square. Below about 1e-7 of the rows' spread, rounding would make peaks from which no chain returns.
    """
    total = height + log_integral
    is_lost = log_integral > _LARGEST_CANCELLED and total > -_CANCELLED_SHARE * log_integral
    return -math.inf if is_lost else total


class Marginal:
    """Scratch space for the likelihood with every latent variable integrated out, under the stand-in priors."""

    def __init__(self, problem: JointProblem, stand_ins: StandIns) -> None:
        self.problem = problem
        self.stand_ins = stand_ins
        self.gaussian = Gaussian(problem.graph)
        self._at_unit_sd: tuple[float, Floats, np.ndarray] | None = None
        if problem.only_scales:
            theta = problem.space.start()
            theta[problem.auxiliary] = 1.0
            height = self._accumulate(problem.target(theta))
            places = np.flatnonzero(self.gaussian.sums)
            self._at_unit_sd = height, self.gaussian.sums[places][np.newaxis], places

    def _accumulate(self, target: Target) -> float:
        heights, naturals, weights = target.given.expansion(target.base)
        self.gaussian.accumulate(weights, naturals)
        return float(heights.sum())

    def write_at(self, sigma: float) -> float:
        """As `_accumulate`, where one sd scales the rows."""
        assert self._at_unit_sd
        height, table, places = self._at_unit_sd
        blend(table, np.array([sigma**-2]), places, self.gaussian.sums)
        return height * sigma**-2

    def is_lost(self, height: float) -> bool:
        """Whether rounding would swamp the likelihood."""
        return self.problem.is_saturated and height < _LOWEST_HEIGHT

    def factor(self, theta: Floats) -> tuple[Target, float]:
        target = self.problem.target(theta)
        height = self.write_at(target.given.auxiliary.dispersion) if self._at_unit_sd else self._accumulate(target)
        if self.is_lost(height) or not self.gaussian.factor(priors := target.priors(self.stand_ins)):
            return target, -math.inf
        return target, _total(height + target.given.constant, self.gaussian.log_integral(priors))

    def __call__(self, theta: Floats) -> float:
        """With the true priors, which is approximate unless they are normal."""
        target, value = self.factor(theta)
        return value if value == -math.inf else value + self._refit(target)[0]

    def _refit(self, target: Target) -> tuple[float, float, StandIns]:
        means = self.gaussian.draw_coefficients(np.zeros(len(self.gaussian.coefficients)))
        return refit_stand_ins(target, self.stand_ins, self.gaussian, means)

    def fit_stand_ins(self, theta: Floats) -> StandIns:
        for _ in range(0 if self.stand_ins.exact.all() else _STAND_IN_SWEEPS):
            target, value = self.factor(theta)
            self.stand_ins = self._refit(target)[2] if value > -math.inf else self.stand_ins
        return self.stand_ins


class ExactEstimator(Estimator):
    """Each row of u is one draw of the coefficients, which matters to the estimate only if a prior is not normal."""

    def __init__(self, layout: Layout, problem: JointProblem, stand_ins: StandIns) -> None:
        super().__init__(layout)
        self._problem = problem
        self._marginal = Marginal(problem, stand_ins)
        self._count = problem.graph.fixed.shape[1]
        self._tail = 0.0 if stand_ins.exact.all() else tail_for(self._count)
        self._ends = np.array([0, layout.width])
        self.statistics = (math.nan,) * problem.whole_size

    def __call__(self, theta: Floats, u: Floats) -> float:
        problem, marginal = self._problem, self._marginal
        target, value = marginal.factor(theta)
        if value == -math.inf:
            return value
        self._priors = target.priors(marginal.stand_ins)
        points, logs = drawing.stretch_rows(u, self._count, self._tail)
        integrated = np.array([marginal.gaussian.draw_coefficients(point) for point in points])
        moves = integrated @ marginal.stand_ins.loadings.T
        centres = target.centres
        logs += (problem.log_priors(centres + moves) - marginal.stand_ins.change(centres, moves)).sum(1)
        picked = drawing.pick(logs, u[0, self._count])
        self._point = points[picked]
        self.statistics = problem.whole_theta(theta, integrated[picked])
        return value + float(log_mean_weights(logs, self._ends)[0])

    def latent(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        self(theta, u)
        return self.latest_latent(theta, u, generator)

    def latest_latent(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        graph, marginal = self._problem.graph, self._marginal
        white = np.r_[generator.standard_normal(graph.size - self._count), self._point]
        leaves = generator.standard_normal((graph.leaf_effects, graph.leaf_count))
        values, effects, _ = marginal.gaussian.solve(white, leaves, self._priors)
        return self._problem.latent_draw(theta, values, effects)


class _NormalPriorsEstimator(ExactEstimator):
    """The same, with far less to do in each call, where the priors are normal and no coefficient is sampled."""

    def __init__(self, layout: Layout, problem: JointProblem, stand_ins: StandIns) -> None:
        super().__init__(layout, problem, stand_ins)
        self._start = problem.target(problem.space.start())
        self._priors = self._start.priors(stand_ins)
        self._constant = problem.constant + float(problem.log_priors(self._start.centres[None]).sum())

    @abstractmethod
    def _write_rows(self, theta: Floats) -> float:
        """Write the rows' sums. Returns the log density of the rows and the coefficients where all unknowns are 0."""

    def __call__(self, theta: Floats, u: Floats) -> float:
        problem, gaussian = self._problem, self._marginal.gaussian
        height = self._write_rows(theta)
        self._priors = self._priors_at(theta)
        if self._marginal.is_lost(height) or not gaussian.factor(self._priors):
            return -math.inf
        self._point = u[0, : self._count].copy()
        self.statistics = problem.whole_theta(theta, gaussian.draw_coefficients(self._point))
        return _total(height, gaussian.log_integral(self._priors))

    def _priors_at(self, theta: Floats) -> Priors:
        inverse, precision, log_scale = self._problem.effects_prior(theta)
        coefficient_precision = self._marginal.stand_ins.precision
        if (penalty := self._problem.penalty(theta)) is not None:
            coefficient_precision = penalty.added_to(coefficient_precision)
            log_scale += penalty.log_scale
        between, linked_scale = self._problem.between(theta)
        naturals = self._priors.coefficient_naturals
        return Priors(inverse, precision, log_scale + linked_scale, coefficient_precision, naturals, between)


class NoiselessEstimator(_NormalPriorsEstimator):
    """One sd scales all the rows."""

    def __init__(self, layout: Layout, problem: JointProblem, stand_ins: StandIns) -> None:
        super().__init__(layout, problem, stand_ins)
        self._sigma = float(problem.space.start()[problem.auxiliary][0])
        # With the latent variables at zero, the rows' log density is a + b log(r) + c / r^2, at r times this sigma.
        ratios = np.array([0.5, 1.0, 2.0])
        givens = [problem.likelihood.at(np.array([ratio * self._sigma])) for ratio in ratios]
        heights = [given.expansion(self._start.base)[0].sum() + given.constant for given in givens]
        self._height = np.linalg.solve(np.column_stack([np.ones(3), np.log(ratios), ratios**-2]), heights).tolist()
        self._height[0] += self._constant

    def _write_rows(self, theta: Floats) -> float:
        sigma = min(max(float(theta[self._problem.auxiliary.start]), 1e-100), 1e100)
        self._marginal.write_at(sigma)
        return self._height_at(sigma)

    def _height_at(self, sigma: float) -> float:
        ratio = sigma / self._sigma
        (a, b, c) = self._height
        return float(a + b * math.log(ratio) + c / (ratio * ratio))


class RowKindsEstimator(_NormalPriorsEstimator):
    """The rows are of a few kinds, whose sums are taken once."""

    def __init__(self, layout: Layout, problem: JointProblem, stand_ins: StandIns) -> None:
        super().__init__(layout, problem, stand_ins)
        assert problem.row_kinds is not None
        of_rows, precisions, self._weights_at = problem.row_kinds
        count = len(self._weights_at(problem.space.start()[problem.auxiliary])[0])
        residuals = problem.likelihood.response.y - self._start.base
        gaussian = self._marginal.gaussian
        self._heights = -np.bincount(of_rows, precisions * residuals**2, minlength=count) / 2
        self._kinds = np.unique(of_rows)
        self._table = np.empty((len(self._kinds), len(gaussian.sums)))
        for kind, sums in zip(self._kinds, self._table, strict=True):
            weights = precisions * (of_rows == kind)
            gaussian.accumulate(weights, weights * residuals)
            sums[:] = gaussian.sums

    @staticmethod
    def pays(problem: JointProblem) -> bool:
        """Whether its table is quicker to read than the rows are."""
        if problem.row_kinds is None:
            return False
        kind_count = len(np.unique(problem.row_kinds.of_rows))
        return kind_count == 1 or kind_count * Gaussian.size(problem.graph) <= _MOST_TABLE_ENTRIES

    def _write_rows(self, theta: Floats) -> float:
        weights, constant = self._weights_at(theta[self._problem.auxiliary])
        np.dot(weights[self._kinds], self._table, out=self._marginal.gaussian.sums)
        return self._constant + constant + float(self._heights @ weights)
