"""The deterministic skeleton, as a rough log likelihood for the search over theta.

The skeleton is the path on which flows and noises take their means. Nothing draws it towards the data, so it has no
peak at a theta that needs a run of unlikely events, as the extended Kalman filter has. A real path strays from it, so
each observation's variance is widened by an overdispersion c,

    V(m) = constant + linear m + (square + c^2) m^2,

and its error is taken as standard normal on the scale g that makes this variance 1, where g' = V^(-1/2):

    log density = -(g(y) - g(mean))^2 / 2 - log(2 pi V(y)) / 2.

g is like a logarithm, so the surface still slopes where the mean is wrong by orders of magnitude. The likelihood is
averaged over a few values of c, so that it is sharp where the skeleton fits and gentle where it does not.

The luck of an outbreak's first cases acts like a random factor on its initial count n, with a variance near 1 / n.
So each of the eight lanes starts from another such factor, and each group's likelihood is averaged over the lanes.
Random initial values and varying parameters are spread over the lanes in the same way.
"""

import math
from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled import lanes
from bpm_cli.compiled.jit import bare_inline, bare_kernel
from bpm_cli.compiled.lanes import WIDTH, Lanes, aligned_zeros, load, store, where
from bpm_cli.compiled.references import outlined, referenced
from bpm_cli.expressions.program import run
from bpm_cli.models.dynamics import steps
from bpm_cli.models.dynamics.machine import Assembled
from bpm_cli.models.dynamics.steps import LARGEST_COUNT, START, Machine

_OVERDISPERSIONS = (0.1, 0.4, 1.6, 6.4)
"""Coefficients of variation: from a path that keeps time to one that misses the outbreak."""
_HEAD_STARTS = np.linspace(-2.1, 2.1, WIDTH)
"""In each lane, the log of the factor on an initial count of 1. It is weighted as a standard normal."""
_ROUNDING_VARIANCE = 0.25
"""Of a count, in units of its linear term, so that a count of 0 has a finite density."""
_TINY_VARIANCE = 1e-12


class _Scratch(NamedTuple):
    registers: Floats
    work: Floats
    solver: steps.Solver
    head_starts: Floats
    log_shares: Floats
    """The log weight of each head start."""
    in_group: Floats
    """The current group's log likelihood, with a row for each overdispersion and a lane for each head start."""
    totals: Floats
    """The log likelihood of the groups so far, for each overdispersion."""


class Skeleton:
    """Holds scratch arrays. A call is one pass through the steps, with no iteration."""

    def __init__(self, assembled: Assembled) -> None:
        self._machine = steps.roughly(assembled.machine)
        head_starts, log_shares = aligned_zeros(2, WIDTH)
        head_starts[:] = _HEAD_STARTS
        log_shares[:] = -(_HEAD_STARTS**2) / 2 - np.logaddexp.reduce(-(_HEAD_STARTS**2) / 2)
        self._scratch = _Scratch(
            registers=assembled.registers(WIDTH),
            work=steps.work_for(self._machine, WIDTH),
            solver=steps.solver_for(self._machine.ode),
            head_starts=head_starts,
            log_shares=log_shares,
            in_group=aligned_zeros(len(_OVERDISPERSIONS), WIDTH),
            totals=aligned_zeros(WIDTH),
        )
        self.rows = int(np.diff(self._machine.edges[:, 1]).max())
        """Of the longest group."""

    def log_likelihood(self, theta: Floats, rows: int | None = None) -> float:
        """Of each group's first `rows`, or of all. It is -inf only where an initial state or a mean is illegal."""
        return _log_likelihood(self._machine, theta, self.rows if rows is None else rows, self._scratch)


@bare_kernel
def _log_likelihood(machine: Machine, theta: Floats, rows: int, scratch: _Scratch) -> float:
    return _over_groups(referenced(machine), theta, rows, referenced(scratch))


@outlined
def _over_groups(machine: Machine, theta: Floats, rows: int, scratch: _Scratch) -> float:
    run(machine.theta_code, scratch.registers, theta)
    for level in range(WIDTH):
        scratch.totals[level] = -math.log(len(_OVERDISPERSIONS)) if level < len(_OVERDISPERSIONS) else -math.inf
    for group in range(len(machine.edges) - 1):
        first = machine.edges[group, 0]
        if not _start(machine, first, scratch):
            return -math.inf
        rows_left = rows
        for point in range(first, machine.edges[group + 1, 0]):
            if rows_left <= 0:
                break
            if machine.lengths[point] > 0:
                _mean_step(machine, point, scratch)
            else:
                _score_row(machine, point, scratch)
                rows_left -= 1
        for level in range(len(_OVERDISPERSIONS)):
            scratch.totals[level] += _log_sum(load(scratch.in_group, (level, 0)))
    return _log_sum(load(scratch.totals, (0,)))


@bare_inline
def _log_sum(logs: Lanes) -> float:
    """NaN counts as a weight of zero."""
    logs = where(logs < math.inf, logs, -math.inf)
    peak = -math.inf
    for index in range(WIDTH):
        peak = max(peak, lanes.lane(logs, index))
    return peak + math.log(lanes.total(lanes.exp(logs - peak))) if peak > -math.inf else peak


@bare_inline
def _start(machine: Machine, point: int, scratch: _Scratch) -> bool:
    """Returns whether the filter would take these values. They are not rounded, so that the surface is smooth."""
    registers = scratch.registers
    run(machine.initial_code, registers, machine.inputs[point])
    for state in range(len(machine.initial)):
        heads = registers[machine.initial[state], 0]
        if not machine.whole[state]:
            if not machine.lowest[state] <= heads:
                return False
            store(registers, (state, 0), lanes.spread(heads))
            continue
        if not 0.0 <= np.rint(heads) <= LARGEST_COUNT:
            return False
        factors = lanes.exp(load(scratch.head_starts, (0,)) / math.sqrt(max(heads, 1.0)))
        store(registers, (state, 0), max(heads, 0.0) * factors)
    for level in range(len(_OVERDISPERSIONS)):
        store(scratch.in_group, (level, 0), load(scratch.log_shares, (0,)))
    return True


@bare_inline
def _mean_step(machine: Machine, point: int, scratch: _Scratch) -> None:
    """The tilts in the work stay at zero."""
    if len(machine.noises):
        run(machine.noise_code, scratch.registers, machine.inputs[point])
    for noise in range(len(machine.noises)):
        normal = load(scratch.head_starts, (0,)) if machine.stages[point] == START else lanes.spread(0.0)
        is_normal = machine.noises[noise, steps.SHAPE] < 0
        store(scratch.registers, (machine.noises[noise, steps.STATE], 0), normal if is_normal else lanes.spread(1.0))
    steps.prepare_step(machine, point, scratch.registers, scratch.work, scratch.solver)
    steps.tilted_odds(machine, machine.lengths[point], scratch.registers, 0, scratch.work)
    for update in range(len(machine.updates)):
        state, value = machine.updates[update, 0], load(scratch.work, (steps.PENDING, update, 0))
        store(scratch.registers, (state, 0), where(value < machine.lowest[state], machine.lowest[state], value))
    for flow in range(len(machine.flows)):
        mean = load(scratch.work, (steps.HEADS, flow, 0)) * load(scratch.work, (steps.ODDS, flow, 0))
        steps.move(machine, flow, where(mean < LARGEST_COUNT, mean, LARGEST_COUNT), scratch.registers, 0)


@bare_inline
def _score_row(machine: Machine, point: int, scratch: _Scratch) -> None:
    """Add the row's log density under each overdispersion, and then empty the counters."""
    registers = scratch.registers
    run(machine.plain_site_code, registers, machine.inputs[point])
    for site in range(len(machine.plain_sites)):
        y = load(registers, (machine.plain_sites[site, 0], 0))
        if math.isnan(lanes.lane(y, 0)):
            continue
        mean = load(registers, (machine.plain_sites[site, 1], 0))
        linear = lanes.absolute(load(registers, (machine.plain_sites[site, 3], 0)))
        constant = load(registers, (machine.plain_sites[site, 2], 0)) + _ROUNDING_VARIANCE * linear + _TINY_VARIANCE
        for level in range(len(_OVERDISPERSIONS)):
            square = load(registers, (machine.plain_sites[site, 4], 0)) + _OVERDISPERSIONS[level] ** 2
            error = _stabilised(y, constant, linear, square) - _stabilised(mean, constant, linear, square)
            variance = constant + lanes.absolute(y) * linear + y * y * square
            density = -0.5 * (error * error + lanes.log(2 * math.pi * variance))
            store(scratch.in_group, (level, 0), load(scratch.in_group, (level, 0)) + density)
    for state in range(len(machine.initial)):
        store(registers, (state, 0), load(registers, (state, 0)) * machine.lasting[state])


@bare_inline
def _stabilised(value: Lanes, constant: Lanes, linear: Lanes, square: Lanes) -> Lanes:
    """g, the integral of V^(-1/2) from 0, as an odd function."""
    size = lanes.absolute(value)
    root = lanes.sqrt(square)
    sd = lanes.sqrt(constant + size * (linear + size * square))
    ratio = (2.0 * root * sd + 2.0 * size * square + linear) / (2.0 * lanes.sqrt(constant) * root + linear)
    return where(value < 0.0, -1.0, 1.0) * lanes.log(ratio) / root
