"""The full-data posterior's mode in a few passes: Newton's method on a spread of rows, and then on them all.

The prior is the density of the unconstrained position, whose Jacobian keeps the mode inside any bounds.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import RunError
from bpm_cli.models.subsampling.likelihood import Expansion, TallLikelihood
from bpm_cli.parameters.space import ParameterSpace

_FIRST_ROWS = 20_000
_LAST_STRIDE = 10
"""The last spread holds one row in so many. Its mode is near enough for a million rows to be expanded there."""
_MOST_STEPS = 60
_MOST_HALVINGS = 40
_CLOSE = 1.0
"""The squared distance from the mode, in posterior sds, at which to stop."""
_CONSTANT_SD = 1e-3
"""A constant's sd, as a share of the step of a difference: negligible, yet it leaves the covariance invertible."""


@dataclass(frozen=True, eq=False)
class Fit:
    """The posterior as it looks from one theta, the `anchor`."""

    theta: Floats
    """The anchor, or else the mode as it looks from there."""
    anchor: Floats
    expansion: Expansion
    """Of the log likelihood, in its arguments."""
    height: float
    slope: Floats
    factor: Floats
    """A square root of the covariance that the curvature implies."""
    auxiliary_room: Floats
    """How far each of the auxiliary parameters can move."""

    def squared_distance(self, theta: Floats) -> float:
        return float(np.sum(np.linalg.solve(self.factor, theta - self.theta) ** 2))


def principal_axes(curvature: Floats) -> tuple[Floats, Floats, Floats]:
    """Scales, vectors and positive values that rebuild a curvature, with any part of the wrong sign turned over.

    Scaling by the diagonal first makes the result indifferent to the units of the covariates.
    """
    scales = np.sqrt(np.maximum(np.abs(np.diag(curvature)), 1e-100))
    values, vectors = np.linalg.eigh(curvature / np.outer(scales, scales))
    return scales, vectors, np.maximum(np.abs(values), 1e-14)


@np.errstate(all="ignore")
def fit_at(likelihood: TallLikelihood, space: ParameterSpace, theta: Floats, reach: Floats | None = None) -> Fit | None:
    """One pass over the data, or None where the posterior density is zero to rounding.

    Given a root of a covariance of theta, the pass also finds each row's influence within that `reach`.
    """
    room, jacobian = _room(space, theta), likelihood.jacobian(theta)
    if not (room > 0).all():
        return None
    count = len(likelihood.mixing)
    auxiliary_room = np.where(
        np.isfinite(room[count:]), room[count:], likelihood.response.auxiliary_units(theta[count:])
    )
    expansion = likelihood.expand(
        likelihood.arguments(theta), auxiliary_room, None if reach is None else jacobian @ reach
    )
    curvature = -jacobian.T @ expansion.hessian @ jacobian
    steps = 0.05 * np.minimum(room, np.maximum(np.abs(np.diag(curvature)), 1.0) ** -0.5)
    prior = _expand_prior(space, theta, steps)
    height, slope = expansion.value + prior.value, expansion.gradient @ jacobian + prior.gradient
    if not np.isfinite(height + slope.sum() + (curvature - prior.hessian).sum()):
        return None
    precision = curvature - prior.hessian
    for index in np.flatnonzero(space.fixed):
        precision[index] = precision[:, index] = slope[index] = 0.0
        precision[index, index] = (_CONSTANT_SD * steps[index]) ** -2
    scales, vectors, values = principal_axes(precision)
    factor = vectors / np.sqrt(values) / scales[:, np.newaxis]
    return Fit(theta, theta, expansion, float(height), slope, factor, auxiliary_room)


def _room(space: ParameterSpace, theta: Floats) -> Floats:
    """Each parameter's distance from its bounds, and from any neighbours that it must stay between."""
    room = np.minimum(theta - space.low, space.high - theta)
    for index, parameter in enumerate(space.parameters):
        if parameter.after:
            pair = [space.names.index(parameter.after), index]
            room[pair] = np.minimum(room[pair], np.diff(theta[pair]))
    return room


def _expand_prior(space: ParameterSpace, theta: Floats, steps: Floats) -> Expansion:
    """By differences. Centred priors tie coefficients together, so the whole Hessian is needed."""
    moves = np.vstack([np.zeros(len(theta)), np.diag(steps)])
    around = theta + np.vstack([(moves[:, np.newaxis] + moves).reshape(-1, len(theta)), -moves[1:]])
    heights = space.constrain_many(space.unconstrain(around))[1]
    pairs, down = heights[: -len(theta)].reshape(len(moves), -1), heights[-len(theta) :]
    middle, up = pairs[0, 0], pairs[0, 1:]
    curvatures = pairs[1:, 1:] - up - up[:, np.newaxis] + middle
    return Expansion(middle, (up - down) / (2 * steps), curvatures / np.outer(steps, steps))


def fit_mode(likelihood: TallLikelihood, space: ParameterSpace, is_mild: Callable[[Floats], bool]) -> Fit:
    """Tall data take one pass, at a spread's mode, if the rows' influence over that spread's posterior `is_mild`."""
    fit, stride = None, len(likelihood) // max(_FIRST_ROWS, 100 * likelihood.width)
    if stride > 1 and (rough := fit_at(spread := likelihood.of_rows(slice(None, None, stride)), space, space.start())):
        rough = _climb(spread, space, rough)
        if stride > _LAST_STRIDE:
            rough = fit_at(likelihood.of_rows(slice(None, None, _LAST_STRIDE)), space, rough.theta) or rough
        fit = fit_at(likelihood, space, rough.theta + _step(space, rough), rough.factor)
        if fit and fit.expansion.influence is not None:
            mode = fit.theta + _step(space, fit)
            # The influence speaks for the whole posterior only if that lies well within the spread's.
            widths, gaps = np.linalg.solve(rough.factor, fit.factor), np.linalg.solve(rough.factor, mode - fit.theta)
            if np.linalg.norm(widths, 2) < 1 and gaps @ gaps < 2 * len(mode) + 6 and is_mild(fit.expansion.influence):
                return replace(fit, theta=mode)
            fit = replace(fit, expansion=replace(fit.expansion, influence=None))
    fit = fit or fit_at(likelihood, space, space.start())
    if fit is None:
        raise RunError(
            "The likelihood is zero at the starting values. Check that the priors allow coefficients that "
            "can produce these data, and that any offset is on the log scale."
        )
    return _climb(likelihood, space, fit)


def _climb(likelihood: TallLikelihood, space: ParameterSpace, fit: Fit) -> Fit:
    for _ in range(_MOST_STEPS):
        white, step = fit.slope @ fit.factor, _step(space, fit)
        for halvings in range(_MOST_HALVINGS if white @ white >= _CLOSE else 0):
            if (trial := fit_at(likelihood, space, fit.theta + step / 2**halvings)) and trial.height > fit.height:
                fit = trial
                break
        else:
            break
    return fit


def _step(space: ParameterSpace, fit: Fit) -> Floats:
    """Newton's, kept within the bounds."""
    step = np.where(space.fixed, 0.0, fit.factor @ (fit.slope @ fit.factor))
    room = np.where(step > 0, space.high - fit.theta, fit.theta - space.low)
    return step / max(1.0, np.max(np.abs(step) / room) / 0.9)
