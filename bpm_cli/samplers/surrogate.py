"""Surrogate transitions (Liu, 2001): many cheap steps on an approximate posterior make one proposal.

Metropolis steps are reversible under their target s, and so is any fixed number of them. So the Hastings term of the
whole trajectory is s(start) / s(end), and the chain accepts its end unless the real posterior over s is lower there.
Where a posterior is a curved ridge that takes a hundred steps to cross, one estimate then does the work of dozens.
"""

import math
from collections.abc import Callable

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.samplers.transport import TransportSteps

Height = Callable[[Floats], float]
"""The approximate log posterior of a position."""


class Trajectories:
    """Those of one span of iterations."""

    def __init__(self, height: Height, steps: TransportSteps, length: int, generator: np.random.Generator) -> None:
        """`steps` has `length` for each trajectory."""
        self._height, self._steps, self._length = height, steps, length
        self._log_uniforms = (-generator.standard_exponential(len(steps))).tolist()
        self._origin: Floats | None = None
        self._end: Floats | None = None
        self._origin_height = self._end_height = 0.0

    def follow(self, place: int, origin: Floats, end: Floats) -> float:
        """Write the trajectory's end, and return the log of its Hastings term."""
        if origin is not self._origin:  # The chain has moved, usually to the last end, whose height is known.
            self._origin = origin
            self._origin_height = self._end_height if origin is self._end else self._height(origin)
        end[:], trial, height = origin, np.empty(len(origin)), self._origin_height
        if height == -math.inf:  # No trajectory could come back here, so this one stays.
            return 0.0
        for step in range(place * self._length, (place + 1) * self._length):
            log_hastings = self._steps.take(step, end, trial)
            trial_height = self._height(trial)
            if trial_height - height + log_hastings > self._log_uniforms[step]:
                end[:], height = trial, trial_height
        self._end, self._end_height = end, height
        return self._origin_height - height
