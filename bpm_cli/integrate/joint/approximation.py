"""The approximate log likelihood that the search over theta climbs.

Expectation propagation gives one at any theta, but visits every row several times. Where theta holds only sds and
correlations, sites that are frozen at one theta give the same value and gradient there for a single factoring. So
large data are climbed with frozen sites, which the search fits again as it moves.
"""

import math

from bpm_cli.arrays import Floats
from bpm_cli.integrate.joint.gaussian import Gaussian
from bpm_cli.integrate.joint.problem import JointProblem
from bpm_cli.integrate.joint.sites import SiteFitter
from bpm_cli.search.surface import Approximation, LogLikelihood

_TOLERANCE = 5e-4
"""Of the sites' mismatch, where differences will be taken between fits."""
_FROZEN_TOLERANCE = 1e-2
"""The same, where all differences are taken on one fit."""
_LEAST_ROWS = 2000
"""With fewer, the true surface is cheap enough."""


def propagated(problem: JointProblem) -> Approximation:
    fitter = SiteFitter(problem.graph, problem.stand_ins)
    if len(problem.space) > problem.auxiliary.start or len(problem.graph.fixed) < _LEAST_ROWS:
        return Approximation(lambda theta: fitter.fit(problem.target(theta), _TOLERANCE))
    gaussian = Gaussian(problem.graph)

    def near(centre: Floats) -> LogLikelihood:
        value = fitter.fit(problem.target(centre), _FROZEN_TOLERANCE)
        if value == -math.inf or fitter.sites is None:
            return lambda theta: -math.inf
        stand_ins = fitter.sites.stand_ins
        sums = fitter.sums(fitter.sites)

        def frozen(theta: Floats) -> float:
            gaussian.sums[:] = sums
            priors = problem.target(theta).priors(stand_ins)
            return gaussian.log_integral(priors) if gaussian.factor(priors) else -math.inf

        offset = value - frozen(centre)
        return lambda theta: offset + frozen(theta)

    return Approximation(near=near, work=problem.graph.work + Gaussian.size(problem.graph))
