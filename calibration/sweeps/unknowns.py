"""True values, each under a wide prior of the sort that users write.

Each prior is picked from the usual forms, and placed so that the truth may lie anywhere in its central 99%.
"""

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from calibration.sweeps.problem import Problem, log_uniform, pick
from calibration.sweeps.references.truth import compare_with_truth

_MOST_OFFSET = 2.0
"""A normal or log-normal prior is centred up to this many of its sds from the truth."""
_MOST_EXCESS = 30.0
"""The scale or the upper bound of any other prior is up to this many times the truth."""


class Unknowns:
    """Each method records a parameter with its prior, and returns its true value."""

    def __init__(self, generator: np.random.Generator) -> None:
        self._generator = generator
        self.truth: dict[str, float] = {}
        self.priors: dict[str, str] = {}

    def add(self, name: str, value: float, prior: str) -> float:
        self.truth[name] = float(value)
        self.priors[name] = prior
        return float(value)

    def positive(self, name: str, value: float) -> float:
        generator = self._generator
        form = pick(generator, "log_normal", "log_normal", "log_normal", "half_normal", "exponential", "uniform")
        scale = value * log_uniform(generator, 1.5, _MOST_EXCESS)
        if form == "log_normal":
            sd = pick(generator, 1, 1, 1.5, 2)
            centre = math.log(value) + sd * generator.uniform(-_MOST_OFFSET, _MOST_OFFSET)
            return self.add(name, value, f"log_normal({centre:.1f}, {sd})")
        if form == "uniform":
            return self.add(name, value, f"uniform(0, {scale:.2g})")
        return self.add(name, value, f"{form}({scale if form == 'half_normal' else 1 / scale:.2g})")

    def share(self, name: str, value: float) -> float:
        return self.add(name, value, "uniform(0, 1)")

    def real(self, name: str, value: float, sds: tuple[float, ...] = (2.5, 5, 10)) -> float:
        sd = pick(self._generator, *sds)
        near_zero = abs(value) < _MOST_OFFSET * sd
        centre = 0.0 if near_zero else value + sd * self._generator.uniform(-_MOST_OFFSET, _MOST_OFFSET)
        return self.add(name, value, f"normal({centre:.3g}, {sd})")

    def problem(self, model: dict[str, Any], frame: pd.DataFrame, **traits: Any) -> Problem:
        judge = partial(compare_with_truth, self.truth)
        traits |= {"rows": len(frame), "parameters": len(self.truth)}
        return Problem(model, frame, judge, traits, self.priors, self.truth)
