"""The full-data posterior's mode in a few passes: Newton's method on a spread of rows, and then on them all.

The prior is the density of the unconstrained position, whose Jacobian keeps the mode inside any bounds.
"""

from dataclasses import dataclass

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import RunError
from bpm_cli.models.parameters import ParameterSpace
from bpm_cli.models.subsampling.likelihood import Expansion, Likelihood

_FIRST_ROWS = 30_000
_MOST_STEPS = 60
_MOST_HALVINGS = 40
_CLOSE = 0.5
"""The squared distance from the mode, in posterior sds, at which to stop."""


@dataclass(frozen=True, eq=False)
class Fit:
    """The posterior as it looks from one theta."""

    theta: Floats
    expansion: Expansion
    """Of the log likelihood, in the coefficients."""
    height: float
    slope: Floats
    factor: Floats
    """A square root of the covariance that the curvature implies."""

    def squared_distance(self, theta: Floats) -> float:
        return float(np.sum(np.linalg.solve(self.factor, theta - self.theta) ** 2))


def principal_axes(curvature: Floats) -> tuple[Floats, Floats, Floats]:
    """Scales, vectors and positive values that rebuild a curvature, with any wrong-way bend turned over.

    Scaling by the diagonal first makes the result indifferent to the units of the covariates.
    """
    scales = np.sqrt(np.maximum(np.abs(np.diag(curvature)), 1e-100))
    values, vectors = np.linalg.eigh(curvature / np.outer(scales, scales))
    return scales, vectors, np.maximum(np.abs(values), 1e-14)


def fit_at(likelihood: Likelihood, space: ParameterSpace, theta: Floats) -> Fit | None:
    """One pass over the data. None where the posterior density is zero to rounding."""
    with np.errstate(all="ignore"):
        expansion, jacobian = likelihood.expand(likelihood.coefficients(theta)), likelihood.jacobian(theta)
        curvature = -jacobian.T @ expansion.hessian @ jacobian
        room = np.minimum(theta - space.low, space.high - theta)
        steps = 0.05 * np.minimum(room, np.maximum(np.abs(np.diag(curvature)), 1.0) ** -0.5)
        around = theta + np.vstack([np.zeros(len(theta)), np.diag(steps), -np.diag(steps)])
        prior, up, down = np.split(space.constrain_many(space.unconstrain(around))[1], [1, 1 + len(theta)])
        curvature += np.diag(np.abs(2 * prior - up - down) / steps**2)
        height, slope = expansion.value + prior[0], expansion.gradient @ jacobian + (up - down) / (2 * steps)
    if not np.isfinite(height + slope.sum() + curvature.sum()):
        return None
    scales, vectors, values = principal_axes(curvature)
    return Fit(theta, expansion, float(height), slope, vectors / np.sqrt(values) / scales[:, np.newaxis])


def fit_mode(likelihood: Likelihood, space: ParameterSpace) -> Fit:
    fit, stride = None, len(likelihood) // max(_FIRST_ROWS, 100 * likelihood.width)
    if stride > 1:
        spread = likelihood.of_rows(slice(None, None, stride))
        if first := fit_at(spread, space, space.start()):
            fit = fit_at(likelihood, space, _climb(spread, space, first).theta)
    fit = fit or fit_at(likelihood, space, space.start())
    if fit is None:
        raise RunError(
            "The likelihood is zero at the starting values. Check that the priors allow coefficients that "
            "can produce these data, and that any offset is on the log scale."
        )
    return _climb(likelihood, space, fit)


def _climb(likelihood: Likelihood, space: ParameterSpace, fit: Fit) -> Fit:
    for _ in range(_MOST_STEPS):
        white = fit.slope @ fit.factor
        if white @ white < _CLOSE:
            break
        step = fit.factor @ white
        room = np.where(step > 0, space.high - fit.theta, fit.theta - space.low)
        step /= max(1.0, np.max(np.abs(step) / room) / 0.9)
        for halvings in range(_MOST_HALVINGS):
            trial = fit_at(likelihood, space, fit.theta + step / 2**halvings)
            if trial is not None and trial.height > fit.height:
                fit = trial
                break
        else:
            break
    return fit
