"""Any number of factors: the coefficients and all the effects are integrated out together."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.integrate.estimator import Estimator
from bpm_cli.integrate.integrator import Dependence, Integrator
from bpm_cli.integrate.joint.approximation import propagated
from bpm_cli.integrate.joint.exact import ExactEstimator, Marginal, NoiselessEstimator, RowKindsEstimator
from bpm_cli.integrate.joint.fitted import Effort, FittedEstimator, JointDensity, fit_density, fitted_layout
from bpm_cli.integrate.joint.gaussian import Gaussian
from bpm_cli.integrate.joint.problem import JointProblem
from bpm_cli.integrate.joint.surrogate import fit_surrogate, has_surrogate, refitted_surrogate
from bpm_cli.integrate.joint.tabulated import ChebyshevTable, TabulatedEstimator, tabulate
from bpm_cli.randomness.layout import Layout
from bpm_cli.search.surface import Approximation

_CALL_WORK = 4e4
"""The nanoseconds of Python in one estimate."""
_DRAW_WORK = 2e4
"""And in each of its replicates."""
_DEAR_TO_CLIMB = 3e6
"""The nanoseconds of an elimination past which a search is quicker on a surrogate that it fits again as it moves."""


class JointIntegrator(Integrator):
    def __init__(self, problem: JointProblem) -> None:
        """The density is fitted when it is first needed, at the problem's start unless `fitted_at` names a theta."""
        self.problem = problem
        self.theta = problem.space.start()
        self._outlying: Sequence[Floats] = ()
        self._is_centred = False
        self._is_quadratic = problem.likelihood.quadratic
        self.is_exact = self._is_quadratic and bool(problem.stand_ins.exact.all())
        """Whether the estimate has no noise."""
        self._only_scales = self.is_exact and problem.only_scales

    @classmethod
    def supports(cls, dependence: Dependence) -> bool:
        return True

    def approximation(self) -> Approximation:
        if self._is_quadratic and self.problem.graph.work > _DEAR_TO_CLIMB and has_surrogate(self.problem):
            return refitted_surrogate(self.problem)
        if self._is_quadratic:
            return Approximation(Marginal(self.problem, self.problem.stand_ins))
        return propagated(self.problem)

    def surrogate(self) -> Approximation | None:
        return self._surrogate

    @cached_property
    def _surrogate(self) -> Approximation | None:
        if not (self._is_centred and has_surrogate(self.problem)):
            return None
        return fit_surrogate(self.problem, self.density.stand_ins, self.theta)

    def _fit(self, theta: Floats, outlying: Sequence[Floats]) -> None:
        self.theta, self._outlying, self._is_centred = theta, outlying, True
        for name in ("density", "_table", "_surrogate"):
            vars(self).pop(name, None)

    @cached_property
    def density(self) -> JointDensity:
        if self._is_quadratic:
            return JointDensity((), Marginal(self.problem, self.problem.stand_ins).fit_stand_ins(self.theta))
        return fit_density(self.problem, self.theta, self._outlying)

    def _leaf_points(self, layout: Layout) -> int:
        points = Effort.of(self.problem.graph, int(layout.samples)).points
        return 2 * points + 1 if self._is_centred and self.density.is_defended else points

    @cached_property
    def _table(self) -> ChebyshevTable | None:
        if not (self._only_scales and self._is_centred):
            return None
        return tabulate(self.problem, self.density.stand_ins, self.layout(1), self.theta)

    def layout(self, samples: int) -> Layout:
        graph = self.problem.graph
        if not self._is_quadratic:
            return fitted_layout(graph, samples)
        # One unit that nothing reads, since every sampler wants a block to move.
        counts = np.array([graph.fixed.shape[1] + 1, 1])
        return Layout(counts, samples, samples, averaging="within_units", renewed=1)

    def estimator(self, layout: Layout) -> Estimator:
        stand_ins = self.density.stand_ins
        if self._table:
            return TabulatedEstimator(layout, self.problem, stand_ins, self._table)
        if self.is_exact and RowKindsEstimator.pays(self.problem):
            return RowKindsEstimator(layout, self.problem, stand_ins)
        if self._is_quadratic:
            kind = NoiselessEstimator if self._only_scales else ExactEstimator
            return kind(layout, self.problem, stand_ins)
        return FittedEstimator(layout, self.problem, self.density)

    def work(self, layout: Layout) -> float:
        problem, graph = self.problem, self.problem.graph
        rows, count = graph.fixed.shape
        sums = Gaussian.size(graph)
        effects = graph.leaf_effects
        if self._table:
            return 2 * _CALL_WORK + 0.5 * self._table.coefficients.size
        if self._only_scales:
            return _CALL_WORK / 2 + graph.work + 0.5 * sums
        if self._is_quadratic:
            assembling = 0.5 * sums if problem.only_scales else rows * (20 + count * (3 + 0.05 * count))
            return _CALL_WORK + graph.work + assembling + rows + layout.samples * (3e3 + count**2)
        effort = Effort.of(graph, int(layout.samples))
        point = rows * (problem.likelihood.cost + 1 + effects) + graph.leaf_count * (5 + effects * (2 + effects))
        side = self._leaf_points(layout) * point + rows * len(graph.links.variables) + 0.2 * sums + 20 * graph.size
        side += len(graph.links.columns)
        draw = _DRAW_WORK + 0.4 * rows * count + effort.sides * side
        return _CALL_WORK + graph.work + 0.2 * sums * (2 + len(problem.space)) + effort.replicates * draw

    def scratch_bytes(self, layout: Layout) -> float:
        graph = self.problem.graph
        points = 0 if self._is_quadratic else 2 * self._leaf_points(layout)
        each_point = 2 * (len(graph.fixed) + graph.leaf_count * graph.leaf_effects)
        return 8.0 * (2 * Gaussian.size(graph) + points * each_point)
