"""Where Newton's method for the steering starts, and what is tried when it goes astray.

A path that has died out against the data takes every particle with it. The estimate is still unbiased, but so seldom
large that chains would never visit that theta. So a path is kept only if it is about as likely as the centre's, or as
the Kalman filter expects. Otherwise theta is approached from the centre in stages, each within Newton's reach.

The steering depends on theta and the centre alone, never on earlier calls, as the sampler requires.
"""

import math
from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Flags, Floats
from bpm_cli.compiled.lanes import padded
from bpm_cli.models.dynamics.machine import Assembled
from bpm_cli.models.dynamics.steering import scratch_for, steer
from bpm_cli.models.dynamics.steps import Steering
from bpm_cli.randomness.seeds import generator_for

_MOST_ROUNDS, _ROUNDS_OF_A_STAGE = 12, 2
_SETTLED, _SETTLED_CENTRE = 0.5, 0.01
"""The gain in log likelihood, from one more round, that is not worth its time."""
_LOST = 20.0
"""A first gain so large that the Kalman filter gives a better start than the centre's tilts did."""
_SLACK = 10.0
"""A path that is this much less likely than expected has gone astray. Those that do lose 50 or far more."""
_HOPELESS = 100.0
"""A theta whose approximate log likelihood is this far below the centre's is not worth the stages."""
_STAGES = (4, 12)
_NEIGHBOURS, _NEIGHBOURHOOD = 12, 0.15
"""How many thetas the centre itself may be approached from, and their relative distance from it."""


class Bearing(NamedTuple):
    """The steering at a central theta."""

    theta: Floats
    steering: Steering
    heights: Floats
    """The log likelihood of each group's path."""
    log_likelihood: float


class Helm:
    def __init__(self, assembled: Assembled, centre: Bearing | None = None) -> None:
        self._machine, self._centre = (machine := assembled.machine), centre
        self._scratch = scratch_for(machine, assembled.registers(padded(machine.tracked + 1)))
        flows, states, groups = len(machine.flows), machine.tracked, len(machine.edges) - 1
        shapes = (states,), (flows,), (flows,), (states,), (states,), (states, states), (flows, 3)
        self._steering = Steering(*(np.zeros((len(machine.lengths), *shape)) for shape in shapes))
        self._heights, self._everyone = np.zeros(groups), np.ones(groups, bool)

    def log_likelihood(self, theta: Floats) -> float:
        """The Kalman filter's."""
        value = float(self._expected(theta).sum())
        return value if math.isfinite(value) else -math.inf

    def bearing(self, theta: Floats) -> Bearing:
        expected, generator = self._expected(theta), generator_for(0, "neighbours")
        self._solve(theta, None, self._everyone, _SETTLED_CENTRE)
        for _ in range(_NEIGHBOURS):
            if (astray := ~(self._heights > expected - _SLACK)).any():
                neighbour = theta * np.exp(_NEIGHBOURHOOD * generator.standard_normal(len(theta)))
                self._solve(neighbour, None, astray)
                self._approach(neighbour, self._steering, theta, astray, _STAGES[0])
        self._solve(theta, None, ~(self._heights > expected - _SLACK), _SETTLED_CENTRE)
        steering = Steering(*(part.copy() for part in self._steering))
        return Bearing(theta.copy(), steering, self._heights.copy(), float(expected.sum()))

    def steer(self, theta: Floats) -> Steering:
        centre = self._centre
        if self._solve(theta, centre and centre.steering, self._everyone, lost=_LOST):
            self._solve(theta, None, self._heights == -math.inf)
        if centre is None or (self._heights > centre.heights - _SLACK).all():
            return self._steering
        expected = self._expected(theta)
        for stages in _STAGES if expected.sum() > centre.log_likelihood - _HOPELESS else ():
            if (astray := ~(self._heights > np.minimum(expected, centre.heights) - _SLACK)).any():
                self._approach(centre.theta, centre.steering, theta, astray, stages)
        return self._steering

    def _expected(self, theta: Floats) -> Floats:
        found, steering = np.empty(len(self._heights)), self._steering
        steer(self._machine, theta, steering, steering, self._scratch, self._everyone, found, True, 0, 0.0, 0.0)
        return found

    def _solve(
        self,
        theta: Floats,
        start: Steering | None,
        groups: Flags,
        settled: float = _SETTLED,
        lost: float = math.inf,
        rounds: int = _MOST_ROUNDS,
    ) -> int:
        """From an earlier steering, or else from the Kalman filter. Returns how many groups were lost."""
        arrays = start or self._steering, self._steering, self._scratch, groups, self._heights
        return steer(self._machine, theta, *arrays, start is None, rounds, settled, lost)

    def _approach(self, origin: Floats, start: Steering, theta: Floats, groups: Flags, stages: int) -> None:
        """In equal ratios where signs allow, since the data tend to fix products of the parameters."""
        alike = origin * theta > 0
        ratios = np.where(alike, theta, 1.0) / np.where(alike, origin, 1.0)
        for share in np.arange(1, stages) / stages:
            between = np.where(alike, origin * ratios**share, origin + share * (theta - origin))
            self._solve(between, start, groups, rounds=_ROUNDS_OF_A_STAGE)
            start = self._steering
        self._solve(theta, start, groups)
