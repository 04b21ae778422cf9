"""The deterministic skeleton, as a rough log likelihood for the search over theta.

The skeleton is the path on which every flow moves its mean. Nothing draws it towards the data, so it has no peak at a
theta that needs a run of unlikely events, as the extended Kalman filter has. A real path runs early or late, so each
observation's variance is widened by an overdispersion c,

    V(m) = constant + linear m + (square + c^2) m^2,

and its error is taken as standard normal on the scale g that makes this variance 1, where g' = V^(-1/2):

    log density = -(g(y) - g(mean))^2 / 2 - log(2 pi V(y)) / 2.

g is like a logarithm, so the surface still slopes where the mean is wrong by orders of magnitude. The likelihood is
averaged over eight values of c, one in each lane: it is sharp where the skeleton fits, and gentle where it does not.
"""

import math

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled import lanes
from bpm_cli.compiled.jit import bare_inline, bare_kernel
from bpm_cli.compiled.lanes import WIDTH, Lanes, aligned_zeros, load, store, where
from bpm_cli.models.dynamics import steps
from bpm_cli.models.dynamics.machine import Assembled
from bpm_cli.models.dynamics.particles import LARGEST_COUNT
from bpm_cli.models.dynamics.program import run
from bpm_cli.models.dynamics.steps import Machine

_OVERDISPERSIONS = np.geomspace(0.05, 6.4, WIDTH)
"""Coefficients of variation, each twice the last: from a path that keeps time to one that misses the outbreak."""
_ROUNDING_VARIANCE = 0.25
"""Of a count, in units of its linear term, so that a count of 0 has a finite density."""
_TINY_VARIANCE = 1e-12


class Skeleton:
    """Holds scratch arrays. A call is one pass through the steps, with no iteration."""

    def __init__(self, assembled: Assembled) -> None:
        self._machine = assembled.machine
        self._registers = assembled.registers(WIDTH)
        self._work = steps.work_for(self._machine, WIDTH)
        self._widening = aligned_zeros(WIDTH)
        self._widening[:] = _OVERDISPERSIONS**2
        self.rows = int(np.diff(self._machine.edges[:, 1]).max())
        """Of the longest group."""

    def log_likelihood(self, theta: Floats, rows: int | None = None) -> float:
        """Of each group's first `rows`, or of all. It is -inf only where an initial state or a mean is illegal."""
        rows = self.rows if rows is None else rows
        return _log_likelihood(self._machine, theta, rows, self._registers, self._work, self._widening)


@bare_kernel
def _log_likelihood(
    machine: Machine, theta: Floats, rows: int, registers: Floats, work: Floats, widening: Floats
) -> float:
    run(machine.theta_code, registers, theta)
    totals = lanes.spread(0.0)
    for group in range(len(machine.edges) - 1):
        first = machine.edges[group, 0]
        if not _start(machine, first, registers):
            return -math.inf
        rows_left = rows
        for point in range(first, machine.edges[group + 1, 0]):
            if rows_left <= 0:
                break
            if machine.lengths[point] > 0:
                _mean_step(machine, point, registers, work)
            else:
                totals += _score_row(machine, point, registers, load(widening, (0,)))
                rows_left -= 1
    peak = -math.inf
    for index in range(WIDTH):
        peak = max(peak, lanes.lane(totals, index))
    if not math.isfinite(lanes.total(totals)):
        return -math.inf
    return peak + math.log(lanes.total(lanes.exp(totals - peak)) / WIDTH)


@bare_inline
def _start(machine: Machine, point: int, registers: Floats) -> bool:
    """Returns whether the filter would take these values. They are not rounded, so that the surface is smooth."""
    run(machine.initial_code, registers, machine.inputs[point])
    for state in range(len(machine.initial)):
        heads = registers[machine.initial[state], 0]
        if not 0.0 <= np.rint(heads) <= LARGEST_COUNT:
            return False
        store(registers, (state, 0), lanes.spread(max(heads, 0.0)))
    return True


@bare_inline
def _mean_step(machine: Machine, point: int, registers: Floats, work: Floats) -> None:
    """The tilts in `work` stay at zero."""
    run(machine.rate_code, registers, machine.inputs[point])
    steps.tilted_odds(machine, machine.lengths[point], registers, 0, work)
    for flow in range(len(machine.flows)):
        mean = load(work, (steps.HEADS, flow, 0)) * load(work, (steps.ODDS, flow, 0))
        steps.move(machine, flow, where(mean < LARGEST_COUNT, mean, LARGEST_COUNT), registers, 0)


@bare_inline
def _score_row(machine: Machine, point: int, registers: Floats, widening: Lanes) -> Lanes:
    """The row's log density under each overdispersion. The counters are then emptied."""
    run(machine.site_code, registers, machine.inputs[point])
    total = lanes.spread(0.0)
    for site in range(len(machine.sites)):
        y = registers[machine.sites[site, 0], 0]
        if math.isnan(y):
            continue
        mean = registers[machine.sites[site, 1], 0]
        linear = max(registers[machine.sites[site, 3], 0], 0.0)
        constant = registers[machine.sites[site, 2], 0] + _ROUNDING_VARIANCE * linear + _TINY_VARIANCE
        square = registers[machine.sites[site, 4], 0] + widening
        error = _stabilised(y, constant, linear, square) - _stabilised(mean, constant, linear, square)
        total -= 0.5 * (error * error + lanes.log(2 * math.pi * (constant + abs(y) * (linear + abs(y) * square))))
    for state in range(len(machine.initial)):
        store(registers, (state, 0), load(registers, (state, 0)) * machine.lasting[state])
    return total


@bare_inline
def _stabilised(value: float, constant: float, linear: float, square: Lanes) -> Lanes:
    """g, the integral of V^(-1/2) from 0, as an odd function."""
    size = abs(value)
    root = lanes.sqrt(square)
    sd = lanes.sqrt(constant + size * (linear + size * square))
    ratio = (2.0 * root * sd + 2.0 * size * square + linear) / (2.0 * math.sqrt(constant) * root + linear)
    return math.copysign(1.0, value) * lanes.log(ratio) / root
