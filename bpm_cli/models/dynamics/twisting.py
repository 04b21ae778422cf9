"""The twisting function at any theta: where Newton's method for it starts, and what is tried when that goes astray.

A path that has died out against the data takes every particle with it. The estimate is still unbiased, but so seldom
large that chains would never visit that theta. So a path is kept only if it is about as likely as the centre's, or as
the Kalman filter expects. Otherwise theta is approached from the centre in stages, each within Newton's reach.

The twist depends on theta and the centre alone, never on earlier calls, as the sampler requires. Every loop here has a
fixed length, so the worst theta takes under a hundred passes through the data, where the usual one takes one or two.
"""

import math
from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Flags, Floats
from bpm_cli.compiled.lanes import padded
from bpm_cli.models.dynamics.likeliest_path import Newton, find_paths, scratch_for
from bpm_cli.models.dynamics.machine import Assembled
from bpm_cli.models.dynamics.steps import Twist, no_twist, roughly
from bpm_cli.randomness.seeds import generator_for

_FROM_KALMAN = Newton(from_kalman=True, most_rounds=12, settled=0.5, lost=math.inf)
_KALMAN_ALONE = _FROM_KALMAN._replace(most_rounds=0)
_AT_CENTRE = _FROM_KALMAN._replace(settled=0.01)
"""Every later theta starts from this twist, so it is worth polishing."""
_FROM_NEARBY = _FROM_KALMAN._replace(from_kalman=False)
_FROM_CENTRE = _FROM_NEARBY._replace(lost=20.0)
"""Past that first gain, the Kalman filter gives a better start than the centre's tilts did."""
_ONE_STAGE = _FROM_NEARBY._replace(most_rounds=2)
_SLACK = 10.0
"""A path that is this much less likely than expected has gone astray. Those that do lose 50 or far more."""
_HOPELESS = 100.0
"""A theta whose approximate log likelihood is this far below the centre's is not worth the stages."""
_STAGES = (4, 12)
"""Of the first approach, and of a second if that fails."""
_NEIGHBOURS = 12
"""How many thetas the centre itself may be approached from."""
_NEIGHBOURHOOD = 0.15
"""Their relative distance from it."""


class CentralTwist(NamedTuple):
    theta: Floats
    twist: Twist
    floors: Floats
    """For each group, the log likelihood below which a path is far less likely than this one."""
    log_likelihood: float
    """The Kalman filter's."""


class TwistFinder:
    """Holds scratch arrays, among them the twist that it returns."""

    def __init__(self, assembled: Assembled, centre: CentralTwist | None = None) -> None:
        machine = roughly(assembled.machine)
        self._machine, self._centre = machine, centre
        self._scratch = scratch_for(machine, assembled.registers(padded(machine.tracked + 1)))
        self._twist = no_twist(machine)
        self._heights = np.zeros(len(machine.edges) - 1)
        self._everyone = np.ones(len(self._heights), bool)

    def log_likelihood(self, theta: Floats) -> float:
        """The extended Kalman filter's."""
        value = float(self._kalman_log_likelihoods(theta).sum())
        return value if math.isfinite(value) else -math.inf

    def central(self, theta: Floats) -> CentralTwist:
        expected, generator = self._kalman_log_likelihoods(theta), generator_for(0, "neighbours")
        self._solve(theta, _AT_CENTRE, self._everyone)
        for _ in range(_NEIGHBOURS):
            if (astray := self._astray(expected)).any():
                neighbour = theta * np.exp(_NEIGHBOURHOOD * generator.standard_normal(len(theta)))
                self._solve(neighbour, _FROM_KALMAN, astray)
                self._approach(neighbour, self._twist, theta, astray, _STAGES[0])
        self._solve(theta, _AT_CENTRE, self._astray(expected))
        twist = Twist(*(part.copy() for part in self._twist))
        return CentralTwist(theta.copy(), twist, self._heights - _SLACK, float(expected.sum()))

    def at(self, theta: Floats) -> Twist:
        centre = self._centre
        if centre is None:
            self._solve(theta, _FROM_KALMAN, self._everyone)
            return self._twist
        if self._solve(theta, _FROM_CENTRE, self._everyone, centre.twist):
            self._solve(theta, _FROM_KALMAN, self._heights == -math.inf)
        if np.count_nonzero(self._heights > centre.floors) == len(centre.floors):
            return self._twist
        expected = self._kalman_log_likelihoods(theta)
        if expected.sum() > centre.log_likelihood - _HOPELESS:
            for stages in _STAGES:
                if (astray := self._astray(expected) & ~(self._heights > centre.floors)).any():
                    self._approach(centre.theta, centre.twist, theta, astray, stages)
        return self._twist

    def _astray(self, expected: Floats) -> Flags:
        return ~(self._heights > expected - _SLACK)

    def _kalman_log_likelihoods(self, theta: Floats) -> Floats:
        found = np.empty(len(self._heights))
        find_paths(self._machine, theta, _KALMAN_ALONE, self._twist, self._everyone, self._scratch, self._twist, found)
        return found

    def _solve(self, theta: Floats, newton: Newton, groups: Flags, start: Twist | None = None) -> int:
        """Returns how many groups were given up."""
        start = start or self._twist
        return find_paths(self._machine, theta, newton, start, groups, self._scratch, self._twist, self._heights)

    def _approach(self, origin: Floats, start: Twist, theta: Floats, groups: Flags, stages: int) -> None:
        """In equal ratios where signs allow, since the data tend to fix products of the parameters."""
        alike = origin * theta > 0
        ratios = np.where(alike, theta, 1.0) / np.where(alike, origin, 1.0)
        for share in np.arange(1, stages) / stages:
            between = np.where(alike, origin * ratios**share, origin + share * (theta - origin))
            self._solve(between, _ONE_STAGE, groups, start)
            start = self._twist
        self._solve(theta, _FROM_NEARBY, groups, start)
