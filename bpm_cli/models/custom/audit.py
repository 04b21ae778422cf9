"""The usual mistakes in an estimator, sought through the `Model` interface alone.

Every choice here follows from the seed and the model's declared sizes, so an audit always gives one answer.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError, RunError, failure_message
from bpm_cli.models.base import Model, Request
from bpm_cli.models.custom.drift import Estimates, agree, check_drift
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.randomness.source import Source
from bpm_cli.search.centre import Centre
from bpm_cli.search.peaks import ascend
from bpm_cli.search.surface import Approximation, Surface

_SAMPLES = 5
_START_TRIES = 10
_NEARBY_THETAS = 12
_NEARBY_SPREAD = 0.5
_SEARCH_WORK = 3e8


def quick_audit(model: Model, seed: int) -> None:
    """The checks that need only a handful of estimates. An exception or a NaN fails as in a run."""
    trial = _Trial(model, seed)
    trial.check_purity(*trial.first_point())


def audit(model: Model, seed: int) -> list[str]:
    """A line for each check that passed or could not be settled. Raises for one that failed."""
    trial = _Trial(model, seed)
    theta, u = trial.first_point()
    trial.check_purity(theta, u)
    theta = trial.climb(theta, u)
    if trial.estimate(theta, u) == -math.inf:
        return [
            "Caution: the estimate was zero wherever it was tried, so nothing could be checked. "
            "Give the parameters starting values at which it is not."
        ]
    for nearby in trial.nearby(theta):
        trial.check_purity(nearby, trial.source.draw(trial.generator))
    lines = [
        "Passed: the same theta and u give the same estimate, so all randomness comes from u.",
        "Passed: the estimator changes neither theta nor u.",
        "Passed: the estimate has the right shape.",
        f"Passed: no NaN at the starting values, or at {_NEARBY_THETAS} points near a good theta.",
    ]
    lines += trial.cautions(theta, u)
    return [*lines, *check_drift(model, theta, trial.estimates_at, trial.generator)]


class _Trial:
    def __init__(self, model: Model, seed: int) -> None:
        self.model, self.generator = model, generator_for(seed, "audit")
        self.layout = model.layout(Request(model.preferences.samples or max(model.preferences.least_samples, _SAMPLES)))
        self.source, self.estimator = Source(self.layout), model.estimator(self.layout)

    def _evaluate(self, function: Callable[..., Any], theta: Floats, u: Floats, shape: tuple[int, ...]) -> Floats:
        given = theta.copy(), u.copy()
        try:
            with np.errstate(all="ignore"):
                returned = function(*given)
        except Exception as error:
            raise RunError(failure_message(self.model.space.names, theta, error)) from error
        for name, before, after in zip(("theta", "u"), (theta, u), given, strict=True):
            if not np.array_equal(before, after):
                raise InputError(f"The estimator changed {name} in place. The chain uses it again, so work on a copy.")
        values = np.array(returned)
        if values.shape != shape or values.dtype.kind not in "fiu":
            wanted = f"one number for each {self.model.unit}, shape {shape}" if shape else "one number"
            raise InputError(f"The estimator must return {wanted}, but it returned {returned!r:.100}.")
        if not values.max() < math.inf:
            raise RunError(failure_message(self.model.space.names, theta, float(values.max())))
        return values

    def estimate(self, theta: Floats, u: Floats) -> float:
        return float(self._evaluate(self.estimator, theta, u, ()))

    def estimates_at(self, samples: int) -> Estimates:
        """The checked estimator for this N."""
        layout = self.model.layout(Request(samples))
        estimator = self.model.estimator(layout)
        if self.model.separable:
            return lambda theta, u: self._evaluate(estimator.unit_estimates, theta, u, (layout.unit_count,))
        return lambda theta, u: self._evaluate(estimator, theta, u, ()).reshape(1)

    def first_point(self) -> tuple[Floats, Floats]:
        """The start, or if the estimate is zero there, a point around it where it may not be."""
        start = self.model.space.start()
        for theta in [start, *self.nearby(start, 4 * _NEARBY_SPREAD)[:_START_TRIES]]:
            u = self.source.draw(self.generator)
            if self.estimate(theta, u) > -math.inf:
                return theta, u
        return start, u

    def nearby(self, theta: Floats, spread: float = _NEARBY_SPREAD) -> Floats:
        space = self.model.space
        steps = spread * self.generator.standard_normal((_NEARBY_THETAS, len(space)))
        thetas, log_priors = space.constrain_many(space.unconstrain(theta) + steps)
        return thetas[log_priors > -math.inf]

    def check_purity(self, theta: Floats, u: Floats) -> None:
        first = self.estimate(theta, u)
        self.estimate(theta, self.source.draw(self.generator))  # Shows up anything kept between calls.
        if not agree(first, again := self.estimate(theta, u)):
            raise InputError(
                f"The same theta and u gave two log estimates, {first!r} and {again!r}, so some "
                "randomness does not come from u, or something is kept between calls. Take every random "
                "number from u, never from np.random or a generator: the sampler must be able to hold "
                "the numbers fixed."
            )
        if self.model.separable:
            total = self._evaluate(self.estimator.unit_estimates, theta, u, (self.layout.unit_count,)).sum()
            if not agree(first, total):
                raise InputError(f"The log estimate is {first!r}, but its units' terms sum to {total}.")

    def climb(self, theta: Floats, u: Floats) -> Floats:
        """A theta that fits the data better. Elsewhere an estimator is seldom precise enough to judge."""
        space, work = self.model.space, self.model.work(self.layout)
        fixed = Approximation(lambda each: self.estimate(each, u), work=work, smooth=self.model.guide().smooth)
        surface, start = Surface(space, fixed), Centre(space.unconstrain(theta), _NEARBY_SPREAD * np.eye(len(theta)))
        with np.errstate(all="ignore"):
            best = ascend(surface, start, lambda reached: surface.spent > _SEARCH_WORK, self.generator)
        return space.constrain(best.position)[0] if surface(best.position) > -math.inf else theta

    def cautions(self, theta: Floats, u: Floats) -> list[str]:
        """What is legal, but more often a slip."""
        fresh = self.source.draw(self.generator)
        if self.estimate(theta, fresh) == self.estimate(theta, u):
            return ["Caution: new random numbers left the estimate unchanged. Does the estimator use u?"]
        if not self.model.separable or self.layout.unit_count == 1:
            return []
        terms = self.estimates_at(int(self.layout.samples))
        before, offsets, count = terms(theta, u), self.layout.offsets, self.layout.unit_count
        for unit in (0, count // 2, count - 1):
            moved, cells = u.copy(), slice(offsets[unit], offsets[unit + 1])
            moved[:, cells] = fresh[:, cells]
            if not agree(np.delete(terms(theta, moved), unit), np.delete(before, unit)):
                return [
                    f"Caution: the numbers of {self.model.unit_name(unit)} also change other terms. "
                    "A product of estimates that share numbers is usually biased. If this one is not, "
                    "return the sum of the terms."
                ]
        return []
