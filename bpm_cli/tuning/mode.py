"""The posterior's mode and curvature on the unconstrained scale.

The search works in coordinates whitened by the curvature found so far, so it is indifferent to the units of the
data. Differences are taken over a fraction of a posterior sd, which also smooths an estimate that is a little rough.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import minimize

from bpm_cli.arrays import Floats
from bpm_cli.errors import RunError, failure_message
from bpm_cli.models.base import Model, Request
from bpm_cli.models.capabilities import Guide
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.randomness.source import Source
from bpm_cli.samplers.chain import EstimatorError
from bpm_cli.tuning.watch import Watch

Height = Callable[[Floats], float]
_FIXED_U_WORK, _MOST_FIXED_SAMPLES = 3e5, 64
"""Where there is no approximation, N rises to either of these, so that the surface is near the likelihood."""
_GUIDE_WORK = 15.0
"""An approximation usually runs Newton's method, and so costs about this many estimates."""
_CALL_WORK = 2e4
"""What the optimiser and the prior add to each evaluation."""
_ROUNDS = {True: 5, False: 2}
_STEP = {True: 0.5, False: 1.5}
_LEAST_CURVATURE = {True: 1e-3, False: 0.1}
"""By whether the surface is smooth: rounds of climbing and whitening, the sds over which differences are taken,
and the least curvature that is believed. A rough surface needs long steps, and more rounds would only chase noise."""
_PEAK_CURVATURE, _PEAK_DISTANCE = 0.02, 0.5
"""A climb is over when the surface bends down in every direction, and Newton's step is under half an sd."""
_BARRIER = 1e100
"""A finite stand-in for an impossible point, which SciPy's line search can back away from."""


@dataclass(frozen=True, eq=False)
class Centre:
    position: Floats
    factor: Floats
    """The Cholesky factor of the posterior covariance."""

    def draw(self, generator: np.random.Generator, count: int, spread: float = 1.0) -> Floats:
        steps: Floats = generator.standard_normal((count, len(self.position))) @ self.factor.T
        return self.position + spread * steps

    @cached_property
    def _whitening(self) -> Floats:
        return np.linalg.inv(self.factor).astype(float)

    def distance(self, position: Floats) -> float:
        """In posterior sds."""
        return float(np.linalg.norm(self._whitening @ (position - self.position)))

    def widened(self, rows: Floats) -> Floats:
        """The factor of the covariance plus the outer product of each row."""
        return _lower_factor(np.hstack([self.factor, rows.T]))

    def learnt_from(self, draws: Floats, information: float) -> "Centre":
        """That of draws worth `information` independent ones, with this covariance counted as a few more."""
        size = len(self.position)
        trust = information / (information + size + 4)
        deviations = math.sqrt(trust / max(len(draws) - 1, 1)) * (draws - draws.mean(axis=0))
        return Centre(draws.mean(axis=0), _lower_factor(np.hstack([math.sqrt(1 - trust) * self.factor, deviations.T])))


@dataclass(frozen=True, eq=False)
class Mode(Centre):
    height: float
    is_peak: bool
    """False if the climb ran out of rounds."""

    @property
    def log_mass(self) -> float:
        """Laplace's approximation, up to a constant."""
        return self.height + float(np.log(np.diag(self.factor)).sum())


class Surface:
    """The log posterior that searches climb. They stray where no chain would, so NaN only turns them back."""

    def __init__(self, space: ParameterSpace, guide: Guide, log_likelihood: Height, work: float, watch: Watch) -> None:
        self.space, self.guide, self.smooth, self._watch = space, guide, guide.smooth, watch
        self._log_likelihood, self.work, self.calls = log_likelihood, _CALL_WORK + work, 0
        self.forgiving = False
        """Whether any exception is taken for an impossible point, and not only an arithmetic one."""

    @classmethod
    def of(cls, model: Model, guide: Guide, generator: np.random.Generator, watch: Watch) -> "Surface":
        """From the model's approximation, or else from its estimate at one u."""
        samples = model.preferences.samples or model.preferences.least_samples
        if guide.log_likelihood:
            work = _GUIDE_WORK * model.work(model.layout(Request(samples)))
            return cls(model.space, guide, guide.log_likelihood, work, watch)
        while samples < _MOST_FIXED_SAMPLES and model.work(model.layout(Request(2 * samples))) < _FIXED_U_WORK:
            samples *= 2
        layout = model.layout(Request(samples))
        estimator, u = model.estimator(layout), Source(layout).draw(generator)
        return cls(model.space, guide, lambda theta: estimator(theta, u), model.work(layout), watch)

    def __call__(self, position: Floats, strict: bool = False) -> float:
        self.calls += 1
        self._watch()
        theta, log_prior = self.space.constrain(position)
        if not log_prior > -math.inf:
            return -math.inf
        try:
            value = self._log_likelihood(theta)
        except Exception as error:
            if self.forgiving or (isinstance(error, ArithmeticError) and not strict):
                return -math.inf
            raise EstimatorError(failure_message(self.space.names, theta, error)) from error
        if strict and not value < math.inf:
            raise EstimatorError(failure_message(self.space.names, theta, value))
        return value + log_prior if math.isfinite(value) else -math.inf


def find_mode(surface: Surface, generator: np.random.Generator) -> Mode:
    """The mode that the model's own guess leads to."""
    space, starts = surface.space, surface.guide.starts
    position = _feasible_start(surface, space.unconstrain(space.start() if starts is None else starts[0]), generator)
    return climb(surface, position, _first_axes(surface, position))


def _feasible_start(surface: Surface, guess: Floats, generator: np.random.Generator) -> Floats:
    for spread in np.linspace(0, 4, 200):
        position = guess + spread * generator.standard_normal(len(guess))
        if surface(position, strict=True) > -math.inf:
            return position
    space = surface.space
    tried = zip(space.priors.items(), space.constrain(guess)[0], strict=True)
    listed = [f"{name} = {value:.3g} (prior {prior})" for (name, prior), value in tried]
    raise RunError(
        f"The likelihood estimate is zero at the starting values and everywhere tried around them: "
        f"{', '.join(listed[:10])}. Check that the priors allow parameters that can produce these data."
    )


def _first_axes(surface: Surface, position: Floats) -> Floats:
    space, covariance = surface.space, surface.guide.covariance
    if covariance is None:
        return 0.1 * np.eye(len(position))
    steps = 1e-6 * np.maximum(np.abs(position), 1)
    slopes = (space.constrain_many(position + np.diag(steps))[0] - space.constrain(position)[0]).T / steps
    return np.linalg.solve(slopes, np.linalg.cholesky(covariance))


def climb(surface: Surface, position: Floats, axes: Floats) -> Mode:
    smooth, step = surface.smooth, _STEP[surface.smooth]
    axes = _rescale(surface, position, axes, step)
    for _ in range(_ROUNDS[smooth]):
        position = ascend(surface, position, axes, smooth)
        axes = _rescale(surface, position, axes, step)
        slope, curvature = _derivatives(surface, position, axes * step)
        values, vectors = np.linalg.eigh(np.nan_to_num(curvature / step**2, nan=0, posinf=0, neginf=0))
        axes = axes @ vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE[smooth]))
        newton_step = np.linalg.norm(slope @ vectors / step / np.sqrt(np.abs(values)))
        if is_peak := values[0] > _PEAK_CURVATURE and newton_step < _PEAK_DISTANCE:
            break
    return Mode(position, _lower_factor(axes), surface(position), bool(is_peak) or not smooth)


def _lower_factor(axes: Floats) -> Floats:
    """The Cholesky factor of axes @ axes.T, without forming a product that would square its condition."""
    upper = np.linalg.qr(axes.T).R
    return np.ascontiguousarray(upper.T * np.sign(np.diag(upper)))


def ascend(surface: Height, position: Floats, axes: Floats, smooth: bool) -> Floats:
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
