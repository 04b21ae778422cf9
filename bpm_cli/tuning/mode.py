"""The posterior's mode and curvature on the unconstrained scale.

The search works in coordinates whitened by the curvature found so far, so it is indifferent to the units of the
data. Differences are taken over a fraction of a posterior sd, which also smooths an estimate that is a little rough.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from bpm_cli.arrays import Floats
from bpm_cli.errors import RunError, failure_message
from bpm_cli.models.base import Model, Request
from bpm_cli.models.capabilities import Guide
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.randomness.source import Source
from bpm_cli.samplers.chain import EstimatorError

Surface = Callable[[Floats], float]
_ROUNDS = 5
_FIXED_U_WORK = 3e5
_MOST_FIXED_SAMPLES = 64
_BARRIER = 1e100


@dataclass(frozen=True, eq=False)
class Centre:
    position: Floats
    factor: Floats
    """The Cholesky factor of the posterior covariance."""

    def draw(self, generator: np.random.Generator, count: int) -> Floats:
        return self.position + generator.standard_normal((count, len(self.position))) @ self.factor.T


def find_mode(model: Model, guide: Guide, seed: int) -> Centre:
    generator = generator_for(seed, "mode")
    log_likelihood = guide.log_likelihood or _at_fixed_u(model, generator)
    with np.errstate(all="ignore"):
        position = _feasible_start(model, log_likelihood, generator)
        return _climb(_surface(model, log_likelihood), position, _first_axes(model, guide, position), guide.smooth)


def _at_fixed_u(model: Model, generator: np.random.Generator) -> Surface:
    samples = model.preferences.samples or model.preferences.least_samples
    while samples < _MOST_FIXED_SAMPLES and model.work(model.layout(Request(2 * samples))) < _FIXED_U_WORK:
        samples *= 2
    layout = model.layout(Request(samples))
    estimator, u = model.estimator(layout), Source(layout).draw(generator)
    return lambda theta: estimator(theta, u)


def _surface(model: Model, log_likelihood: Surface, strict: bool = False) -> Surface:
    """The log posterior. A search strays where no chain would, so NaN there only turns it back."""

    def log_posterior(position: Floats) -> float:
        theta, log_prior = model.space.constrain(position)
        if not log_prior > -math.inf:
            return -math.inf
        try:
            value = log_likelihood(theta)
        except Exception as error:
            if isinstance(error, ArithmeticError) and not strict:
                return -math.inf
            raise EstimatorError(failure_message(model.space.names, theta, error)) from error
        if strict and not value < math.inf:
            raise EstimatorError(failure_message(model.space.names, theta, value))
        return value + log_prior if math.isfinite(value) else -math.inf

    return log_posterior


def _feasible_start(model: Model, log_likelihood: Surface, generator: np.random.Generator) -> Floats:
    surface, guess = (_surface(model, log_likelihood, strict=True), model.space.unconstrain(model.space.start()))
    for spread in np.linspace(0, 4, 200):
        position = guess + spread * generator.standard_normal(len(guess))
        if surface(position) > -math.inf:
            return position
    raise RunError(
        "The likelihood estimate is zero at the starting values and everywhere tried around them. "
        "Check that the priors allow parameters that can produce these data."
    )


def _first_axes(model: Model, guide: Guide, position: Floats) -> Floats:
    if guide.covariance is None:
        return 0.1 * np.eye(len(position))
    moved = model.space.constrain_many(position + 1e-6 * np.diag(np.maximum(np.abs(position), 1)))[0]
    slopes = (moved - model.space.constrain(position)[0]).T / (1e-6 * np.maximum(np.abs(position), 1))
    return np.linalg.solve(slopes, np.linalg.cholesky(guide.covariance))


def _climb(surface: Surface, position: Floats, axes: Floats, smooth: bool) -> Centre:
    step = 0.5 if smooth else 1.5
    axes = _rescale(surface, position, axes, step)
    for _ in range(_ROUNDS if smooth else 2):
        position = _maximise(surface, position, axes, smooth)
        axes = _rescale(surface, position, axes, step)
        slope, curvature = _derivatives(surface, position, axes * step)
        values, vectors = np.linalg.eigh(np.nan_to_num(curvature / step**2, nan=0, posinf=0, neginf=0))
        floor = 1e-3 if smooth else 0.1
        axes = axes @ vectors / np.sqrt(np.maximum(np.abs(values), floor))
        if values[0] > 0.02 and np.linalg.norm(slope @ vectors / step / np.sqrt(values)) < 0.5:
            break
    upper = np.linalg.qr(axes.T)[1]
    return Centre(position, np.ascontiguousarray(upper.T * np.sign(np.diag(upper))))


def _maximise(surface: Surface, position: Floats, axes: Floats, smooth: bool) -> Floats:
    height, size = surface(position), len(position)

    def loss(white: Floats) -> float:
        return min(height - surface(position + axes @ white), _BARRIER)

    if smooth:
        best = minimize(loss, np.zeros(size), method="BFGS", options={"gtol": 0.02, "eps": 1e-3, "maxiter": 300})
    else:
        simplex = np.vstack([np.zeros(size), 3 * np.eye(size)])
        options = {"initial_simplex": simplex, "xatol": 0.2, "fatol": 0.1, "maxfev": 150 * size}
        best = minimize(loss, np.zeros(size), method="Nelder-Mead", options=options)
    return position + axes @ best.x if best.fun < 0 else position


def _rescale(surface: Surface, position: Floats, axes: Floats, step: float) -> Floats:
    """Stretch each axis to about one conditional sd."""
    height, axes = surface(position), axes.copy()
    for axis in axes.T:
        for _ in range(20):
            bend = abs(2 * height - surface(position + step * axis) - surface(position - step * axis)) / step**2
            if 0.5 < bend < 2:
                break
            axis *= min(max(max(bend, 1e-12) ** -0.4, 0.1), 5.0)
    return axes


def _derivatives(surface: Surface, position: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """The gradient and the negative Hessian, in units of the columns of `steps`."""
    height = surface(position)
    up, down = (np.array([surface(position + sign * step) for step in steps.T]) for sign in (1, -1))
    curvature = np.diag(2 * height - up - down)
    for row in range(len(position)):
        for column in range(row):
            both = steps[:, row] + steps[:, column]
            bend = 2 * height - surface(position + both) - surface(position - both)
            cross = (bend - curvature[row, row] - curvature[column, column]) / 2
            curvature[row, column] = curvature[column, row] = cross
    return (up - down) / 2, curvature
