"""The approximate log likelihood that the search for the mode climbs.

Expectation propagation gives one at any theta, but visits every row several times. Where theta holds only sds and
correlations, sites that are frozen at one theta give the same value and gradient there for a single factoring. So
large data alternate between fitting the sites and climbing with them frozen, and the search is given the frozen
surface if it then bends as the true one does.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from bpm_cli.arrays import Floats
from bpm_cli.integrate.joint.gaussian import Gaussian
from bpm_cli.integrate.joint.sites import SiteFitter
from bpm_cli.models.crossed.structure import Structure

_TOLERANCE, _ROUGH_TOLERANCE = 5e-4, 1e-2
"""Of the sites' mismatch, where differences will be taken and where they will not."""
_LEAST_ROWS = 2000
"""With fewer, the true surface is cheap enough."""
_ROUNDS, _SETTLED = 6, 0.02
"""The climbs have settled when one gains less than this in log density."""
_PROBE_DROP, _MOST_OVERSTATED = 2.0, 1.7
"""Where the frozen surface has fallen by the first, the true one must have fallen as far, to within the second."""
_BARRIER = 1e100


def approximation(structure: Structure) -> Callable[[Floats], float]:
    fitter = SiteFitter(structure.graph, structure.coefficients.stand_ins)
    if len(structure.space) == structure.auxiliary.start and len(structure.graph.fixed) >= _LEAST_ROWS:
        with np.errstate(all="ignore"):
            if frozen := _frozen_at_mode(structure, fitter):
                return frozen
    return lambda theta: fitter.fit(structure.target(theta), _TOLERANCE)


class _Frozen:
    def __init__(self, structure: Structure, fitter: SiteFitter, theta: Floats, value: float) -> None:
        assert fitter.sites is not None
        self._structure, self._stand_ins, self._gaussian = structure, fitter.sites.stand_ins, Gaussian(structure.graph)
        self._sums, self._offset = fitter.sums(fitter.sites), 0.0
        self._offset = value - self(theta)

    def __call__(self, theta: Floats) -> float:
        self._gaussian.sums[:] = self._sums
        priors = self._structure.target(theta).priors(self._stand_ins)
        return self._offset + self._gaussian.log_integral(priors) if self._gaussian.factor(priors) else -math.inf

    def loss(self, position: Floats) -> float:
        theta, log_prior = self._structure.space.constrain(position)
        return float(np.fmin(-self(theta) - log_prior, _BARRIER)) if log_prior > -math.inf else _BARRIER


def _frozen_at_mode(structure: Structure, fitter: SiteFitter) -> _Frozen | None:
    space = structure.space
    position, inverse = space.unconstrain(space.start()), 0.01 * np.eye(len(space))
    for _ in range(_ROUNDS):
        theta = space.constrain(position)[0]
        if (value := fitter.fit(structure.target(theta), _ROUGH_TOLERANCE)) == -math.inf:
            return None
        frozen = _Frozen(structure, fitter, theta, value)
        options = {"gtol": 0.2, "eps": 1e-5, "hess_inv0": inverse}
        best = minimize(frozen.loss, position, method="BFGS", options=options)
        gain, position, inverse = frozen.loss(position) - best.fun, best.x, (best.hess_inv + best.hess_inv.T) / 2
        if not np.linalg.eigvalsh(np.nan_to_num(inverse))[0] > 1e-12:
            return None
        if gain < _SETTLED:
            return frozen if _bends_alike(structure, fitter, frozen, position, inverse) else None
    return None


def _bends_alike(structure: Structure, fitter: SiteFitter, frozen: _Frozen, mode: Floats, covariance: Floats) -> bool:
    """Sites depend on theta through the effects' spread, so the probe lowers or raises every sd at once."""
    step = np.sqrt(np.diag(covariance)) * (structure.space.low == 0)
    step *= math.sqrt(2 * _PROBE_DROP / (step @ np.linalg.solve(covariance, step)))
    drops = errors = 0.0
    for position in (mode - step, mode + step):
        theta = structure.space.constrain(position)[0]
        drops += frozen.loss(position) - frozen.loss(mode)
        errors += abs(fitter.fit(structure.target(theta), _ROUGH_TOLERANCE) - frozen(theta))
    return errors < drops * (1 - 1 / _MOST_OVERSTATED)
