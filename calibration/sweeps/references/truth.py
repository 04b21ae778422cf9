"""A fit judged by the truth behind its data: how far away that is, and whether a search from it finds a higher mode.

The search is Nelder and Mead's, on the model's real estimate at fixed random numbers. It uses none of the cheap
approximations or searches by which `bpm` finds a mode, since those are what is being judged.
"""

import math

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp
from scipy.stats import norm

from bpm_cli import BpmError
from bpm_cli.arrays import Floats
from bpm_cli.models.base import Model, Request
from bpm_cli.randomness.source import Source
from calibration.sweeps.problem import Comparison, Fit

MOST_SDS = 5.0
MOST_RISE = 3.0
"""In log density. A mode is higher if it rises above the fit's by this much, beyond the noise of the estimates."""
_MOST_ERRORS = 3.0
"""That noise, in standard errors."""
_TAIL = 0.01
"""The sd on each side of the median is that of a normal with the same quantile at this level."""
_TRIED_DRAWS = 40
"""The fit's own height is the greatest at this many of its draws, unless a higher mode is suspected."""
_CALLS_PER_PARAMETER = 25
_FIRST_STEP = 0.1
"""The longest side of the first simplex, on the unconstrained scale."""
_MOST_SAMPLES = 256
"""Of the search's estimate, which otherwise has the fit's N. A wrong fit may have chosen thousands."""
_FINAL_FACTOR = 4
"""Two peaks are compared with this many times the search's N."""
_FINAL_REPEATS = 12


def compare_with_truth(truth: dict[str, float], fit: Fit, generator: np.random.Generator) -> Comparison:
    model, names = fit.model, fit.model.space.names
    theta = np.array([truth[name] for name in names])
    draws = np.column_stack([fit.draws[name].ravel() for name in names])
    if sorted(names) != sorted(truth) or not np.allclose(model.reported(theta[np.newaxis].copy()), theta):
        raise ValueError("The search from the truth needs a model whose theta is what its outputs show.")
    with np.errstate(all="ignore"):
        start, positions = model.space.unconstrain(theta), model.space.unconstrain(draws)
        positions = positions[np.isfinite(positions).all(axis=1)]
        # A skewed marginal is nearer the normal on one scale or the other, and only that one says what is far.
        gaps = np.fmin(distances(theta, draws), distances(start, positions))
        try:
            rise, error = _rise(model, start, positions, min(fit.samples, _MOST_SAMPLES), generator)
            doubt = "" if rise > -math.inf else "The estimate is zero all about the truth."
        except BpmError as refusal:
            rise, error, doubt = math.nan, math.nan, f"The search from the truth failed. {refusal}"
    wrong = bool(gaps.max() > MOST_SDS or rise > MOST_RISE + _MOST_ERRORS * error)
    return Comparison(wrong, float(gaps.max()), names[gaps.argmax()], rise, doubt="" if wrong else doubt)


def distances(point: Floats, draws: Floats) -> Floats:
    """From each column's median, in the sds of the side on which the point lies."""
    low, median, high = np.quantile(draws, [_TAIL, 0.5, 1 - _TAIL], axis=0)
    sds = np.where(point > median, high - median, median - low) / norm.isf(_TAIL)
    return np.abs(point - median) / sds


class _LogPosterior:
    """Of a position on the unconstrained scale, by an estimator that is fitted at one such position."""

    def __init__(self, model: Model, centre: Floats, samples: int, generator: np.random.Generator) -> None:
        self._space = model.space
        centred = model.centred_at(model.space.constrain(centre)[0])
        layout = centred.layout(Request(samples))
        self._estimator = centred.estimator(layout)
        self._source = Source(layout)
        self._generator = generator
        self._u = self._source.draw(generator)

    def __call__(self, position: Floats) -> float:
        theta, log_prior = self._space.constrain(np.ascontiguousarray(position))
        height = log_prior + self._estimator(theta, self._u) if log_prior > -math.inf else -math.inf
        return -math.inf if math.isnan(height) else height

    def climb(self, start: Floats, steps: Floats) -> tuple[Floats, float]:
        options = {
            "initial_simplex": np.vstack([start, start + np.diag(steps)]),
            "maxfev": _CALLS_PER_PARAMETER * len(start),
            "adaptive": True,
            "fatol": 0.1,
            "xatol": math.inf,
        }
        found = minimize(lambda position: -self(position), start, method="Nelder-Mead", options=options)
        return found.x, -float(found.fun)

    def afresh(self, position: Floats) -> tuple[float, float]:
        """The log of the mean of estimates on new random numbers, which no search has flattered, and its error."""
        heights = np.empty(_FINAL_REPEATS)
        for repeat in range(_FINAL_REPEATS):
            self._u = self._source.draw(self._generator)
            heights[repeat] = self(position)
        height = float(logsumexp(heights) - math.log(_FINAL_REPEATS))
        if height == -math.inf:
            return height, 0.0
        return height, float(np.exp(heights - height).std(ddof=1) / math.sqrt(_FINAL_REPEATS))


def _rise(
    model: Model, truth: Floats, positions: Floats, samples: int, generator: np.random.Generator
) -> tuple[float, float]:
    """The height of the peak above the truth, less that of the fit's own, and the standard error of that."""
    steps = np.clip(positions.std(axis=0), _FIRST_STEP / 10, _FIRST_STEP)
    peak, height = _LogPosterior(model, truth, samples, generator).climb(truth, steps)
    tried = positions[generator.integers(len(positions), size=_TRIED_DRAWS)]
    near_fit = _LogPosterior(model, tried[0], samples, generator)
    heights = np.array([near_fit(position) for position in tried])
    if height - heights.max() < MOST_RISE:
        return height - heights.max(), 0.0
    own_peak, _ = near_fit.climb(tried[heights.argmax()], steps)
    height, error = _LogPosterior(model, peak, _FINAL_FACTOR * samples, generator).afresh(peak)
    own_height, own_error = _LogPosterior(model, own_peak, _FINAL_FACTOR * samples, generator).afresh(own_peak)
    return height - own_height, math.hypot(error, own_error)
