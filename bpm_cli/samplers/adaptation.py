"""The random walk's shape and size, learnt in burn-in and then frozen.

Noise in the estimate puts a ceiling on acceptance, and a step size tuned towards a rate above the ceiling shrinks
to nothing. So burn-in measures the ceiling with a few moves that change u alone, and aims below it. With a
ceiling of 2 Phi(-t / 2), a walk of scaled length l accepts about 2 Phi(-sqrt(l^2 + t^2) / 2), and the best l
hardly depends on t (Sherlock, Thiery, Roberts and Rosenthal, 2015).
"""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Flags, Floats

SPAN = 50
"""The iterations between adaptations."""
PROBES = slice(0, None, 10)
"""The iterations of a span that measure the ceiling."""
_SCALE_RANGE = math.log(1e-3), math.log(8.0)
"""The most lets a step through a transport map be a right angle in a hundred dimensions."""
_SHORT_SHARE = 0.3
"""Of steps through a transport map, this share is shortened, so that a chain can creep out of where the map is thin."""
_SHORTEST = 0.07
"""By at most this factor."""
_ANGLE_RANGE = 2.0
"""An angle is up to this factor from the adapted one. That costs a few percent where one angle would do everywhere."""


class Aim(NamedTuple):
    """The acceptance that steps are adapted to."""

    without_noise: float
    """The best one, were the likelihood exact."""
    stated: float | None


@dataclass
class Walk:
    factor: Floats
    """The Cholesky factor of the posterior covariance, as far as it is known."""
    log_scale: float
    ceiling: float
    positions: Floats
    chances: Floats
    """The position after, and the acceptance probability of, each iteration of the current span."""
    moments: Floats
    """The sum of z z' over the current window, with z = (1, position - centre)."""
    moves: int
    """Accepted moves in the current window."""

    @classmethod
    def start(cls, factor: Floats) -> "Walk":
        size = len(factor)
        return cls(factor, 0.0, 1.0, np.zeros((SPAN, size)), np.zeros(SPAN), np.zeros((size + 1, size + 1)), 0)

    @property
    def length(self) -> float:
        """Of a step along each axis, in posterior sds."""
        return math.exp(self.log_scale) * 2.38 / math.sqrt(len(self.factor))

    def steps(self, generator: np.random.Generator, count: int) -> Floats:
        return generator.standard_normal((count, len(self.factor))) @ (self.length * self.factor.T)

    def angles(self, generator: np.random.Generator, count: int) -> Floats:
        """Of steps through a transport map. They vary, since the map is better in some places than in others."""
        angles = min(self.length, math.pi / 2) * _ANGLE_RANGE ** generator.uniform(-1, 1, count)
        is_short = generator.random(count) < _SHORT_SHARE
        angles[is_short] *= _SHORTEST ** generator.random(count)[is_short]
        return np.minimum(angles, math.pi / 2)

    def adapt(self, span: int, span_count: int, walked: Flags, centre: Floats, aim: Aim) -> None:
        """Learn from burn-in's span number `span`, counted from 1."""
        self.ceiling += (self.chances[PROBES].mean() - self.ceiling) / min(span, 40)
        stepped = walked.copy()
        stepped[PROBES] = False
        if stepped.any():
            wanted = min(aim.stated, 0.8 * self.ceiling) if aim.stated else self._best_acceptance(aim.without_noise)
            miss = (self.chances[stepped].mean() - wanted) / max(wanted, 0.05)
            self.log_scale = float(np.clip(self.log_scale + min(miss, 2) * 0.5 * span**-0.6, *_SCALE_RANGE))
        centred = np.column_stack([np.ones(SPAN), self.positions - centre])
        self.moments = self.moments + centred.T @ centred
        self.moves += int(np.diff(self.positions, axis=0).any(axis=1).sum())
        # Windows double in length, and the last fifth of burn-in tunes only the size.
        window_ends = [int(0.8 * span_count) >> halvings for halvings in range(5)]
        if span in window_ends:
            if span != window_ends[-1]:  # The first window is spent leaving the starting point.
                self._reshape()
            self.moments, self.moves = np.zeros_like(self.moments), 0

    def _best_acceptance(self, without_noise: float) -> float:
        normal = NormalDist()
        step = normal.inv_cdf(without_noise / 2)
        noise = normal.inv_cdf(max(self.ceiling, 1e-9) / 2)
        return 2 * normal.cdf(-math.hypot(step, noise))

    def _reshape(self) -> None:
        size = len(self.factor)
        mean = self.moments[0, 1:] / self.moments[0, 0]
        covariance = self.moments[1:, 1:] / self.moments[0, 0] - np.outer(mean, mean)
        # A walk takes about `size` moves to make an independent draw, and a covariance needs many of those.
        trust = self.moves / (self.moves + 10.0 * size * (size + 2))
        white = np.linalg.solve(self.factor, np.linalg.solve(self.factor, covariance).T)
        self.factor = self.factor @ np.linalg.cholesky(trust * white + (1 - trust) * np.eye(size))
