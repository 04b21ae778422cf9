"""The steered particle filter, which takes every random number from u.

Each step owns a uniform for each flow of each particle, and each row one for resampling. A particle's weight is that
of its tilted steps times the density of the rows. Particles are compared by that weight times the steering's guess at
the likelihood of the later rows. They are resampled only when those have grown uneven, since resampling is what
breaks the correlation between the estimates at nearby thetas.
"""

import math
from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled import lanes
from bpm_cli.compiled.jit import bare_inline, bare_kernel
from bpm_cli.compiled.lanes import WIDTH, aligned_zeros, load, store, where
from bpm_cli.expressions.program import run
from bpm_cli.models.dynamics import steps
from bpm_cli.models.dynamics.counts import binomial
from bpm_cli.models.dynamics.steps import Machine, Steering

LARGEST_COUNT = 1e12
"""A flow whose mean in one step passes this has exploded, and counts as impossible."""
_LEAST_EVENNESS = 0.5
"""Resample when the effective sample size falls below this share of N."""
_QUADRATIC_REACH = 10.0
"""Beyond this squared distance from the path, the guess at the later rows falls linearly, in case it is too sharp."""
_LARGEST_GUESS = 1e9
"""A guess is added to a log weight and later taken off again, so a larger one would round it away."""
_WEIGHT, _GUESS, _SHARE, _KEY, _COPY = range(5)


class Swarm(NamedTuple):
    """The arrays of N particles, padded to a whole number of lanes."""

    size: int
    registers: Floats
    work: Floats
    vectors: Floats
    order: Ints
    history: Floats
    """The states at each row. Rows wrap round, so one row serves for an estimate."""
    lineage: Ints
    """Each particle's ancestor after each row."""
    estimates: Floats
    """The log estimate of each group."""
    last_rows: Ints
    """The last row of each group that the filter came to."""

    def living(self) -> Floats:
        """The registers of the particles that have any weight."""
        return self.registers[:, self.vectors[_WEIGHT] > -np.inf]


def swarm_for(machine: Machine, registers: Floats, count: int, rows: int) -> Swarm:
    width, groups = registers.shape[1], len(machine.edges) - 1
    work, vectors = steps.work_for(machine, width), aligned_zeros(5, width)
    history, lineage = np.zeros((rows, len(machine.initial), width)), np.zeros((rows, count), np.int64)
    order, last_rows = np.zeros(count, np.int64), np.zeros(groups, np.int64)
    return Swarm(count, registers, work, vectors, order, history, lineage, np.zeros(groups), last_rows)


@bare_kernel
def run_filter(machine: Machine, theta: Floats, steering: Steering, swarm: Swarm, u: Floats) -> tuple[float, int]:
    """The log estimate and -1. If a live particle meets an illegal rate or argument, it stops and gives that point."""
    registers, width = swarm.registers, swarm.registers.shape[1]
    run(machine.theta_code, registers, theta)
    total, used = 0.0, 0
    for group in range(len(machine.edges) - 1):
        first, last, row = machine.edges[group, 0], machine.edges[group + 1, 0], machine.edges[group, 1]
        _start(machine, first, swarm)
        estimate = 0.0
        for point in range(first, last):
            if machine.lengths[point] > 0:
                if estimate > -np.inf and not _step(machine, point, steering, swarm, u[0], used):
                    return -np.inf, point
                used += len(machine.flows) * width
                continue
            if estimate > -np.inf:
                swarm.last_rows[group] = row
                if not _weigh(machine, point, row, steering, swarm):
                    return -np.inf, point
                estimate += _resample(machine, row, swarm, u[0, used], point == last - 1)
            used, row = used + 1, row + 1
        swarm.estimates[group] = estimate
        total += estimate
    return total, -1


@bare_inline
def _start(machine: Machine, point: int, swarm: Swarm) -> None:
    registers, legal = swarm.registers, True
    run(machine.initial_code, registers, machine.inputs[point])
    for state in range(len(machine.initial)):
        heads = np.rint(registers[machine.initial[state], 0])
        legal &= 0.0 <= heads <= LARGEST_COUNT
        for column in range(0, registers.shape[1], WIDTH):
            store(registers, (state, column), lanes.spread(heads if legal else 0.0))
    for particle in range(registers.shape[1]):
        swarm.vectors[_WEIGHT, particle] = 0.0 if legal and particle < swarm.size else -np.inf


@bare_inline
def _step(machine: Machine, point: int, steering: Steering, swarm: Swarm, u: Floats, used: int) -> bool:
    registers, work, width = swarm.registers, swarm.work, swarm.registers.shape[1]
    run(machine.rate_code, registers, machine.inputs[point])
    for column in range(0, width, WIDTH):
        steps.pull(steering, point, registers, column, work)
        for flow in range(len(machine.flows)):
            store(work, (steps.TILT, flow, column), steps.tilt(machine, steering, point, flow, 1.0, column, work))
        cumulant, illegal = steps.tilted_odds(machine, machine.lengths[point], registers, column, work)
        weight = load(swarm.vectors, (_WEIGHT, column))
        if lanes.any_lane((illegal > 0.0) & (weight > -np.inf)):
            return False
        weight += cumulant
        for rivalry in range(len(machine.rivals) - 1):
            heads = load(work, (steps.HEADS, machine.rivals[rivalry], column))
            for flow in range(machine.rivals[rivalry], machine.rivals[rivalry + 1]):
                odds, later = load(work, (steps.ODDS, flow, column)), load(work, (steps.LATER_ODDS, flow, column))
                scale = 1.0 / (odds + later)
                exploded = heads * odds * scale > LARGEST_COUNT
                uniform = load(u, (used + column * len(machine.flows) + flow * WIDTH,))
                count = binomial(where(exploded, 0.0, heads), odds * scale, later * scale, uniform)
                heads -= count
                weight = where(exploded, -np.inf, weight - count * load(work, (steps.TILT, flow, column)))
                steps.move(machine, flow, count, registers, column)
        store(swarm.vectors, (_WEIGHT, column), weight)
    return True


@bare_inline
def _weigh(machine: Machine, point: int, row: int, steering: Steering, swarm: Swarm) -> bool:
    """Weight by the row, guess at the later rows, and give each particle a key to be sorted by."""
    registers, path, curvature = swarm.registers, steering.path[point], steering.curvatures[point]
    run(machine.density_code, registers, machine.inputs[point])
    sharpest = 0
    for state in range(machine.tracked):
        if curvature[state, state] * (path[state] + 1.0) > curvature[sharpest, sharpest] * (path[sharpest] + 1.0):
            sharpest = state
    steered = machine.tracked > 0 and curvature[sharpest, sharpest] > 0.0
    for column in range(0, registers.shape[1], WIDTH):
        density, weight = load(registers, (machine.density, column)), load(swarm.vectors, (_WEIGHT, column))
        if lanes.any_lane((density != density) & (weight > -np.inf)):
            return False
        store(swarm.vectors, (_WEIGHT, column), where(density < np.inf, weight + density, -np.inf))
        guess, square, key = lanes.spread(0.0), lanes.spread(0.0), lanes.spread(0.0)
        steps.pull(steering, point, registers, column, swarm.work)
        for state in range(machine.tracked):
            distance, slope = load(swarm.work, (steps.DISTANCE, state, column)), steering.slopes[point, state]
            guess += slope * distance
            square += (slope - load(swarm.work, (steps.SLOPE, state, column))) * distance
            key += (curvature[sharpest, state] if steered else state + 1.0) * load(registers, (state, column))
        guess -= _QUADRATIC_REACH * (lanes.sqrt(1.0 + square / _QUADRATIC_REACH) - 1.0)
        for group in range(len(machine.carriers)):
            heads = lanes.spread(0.0)
            for state in range(machine.tracked):
                heads += machine.carriers[group, state] * load(registers, (state, column))
            guess -= where(heads > 0.0, 0.0, machine.costs[point, group])
        store(swarm.vectors, (_GUESS, column), where(lanes.absolute(guess) < _LARGEST_GUESS, guess, 0.0))
        store(swarm.vectors, (_KEY, column), key)
        for state in range(len(machine.initial)):
            heads = load(registers, (state, column))
            store(swarm.history, (row % len(swarm.history), state, column), heads)
            store(registers, (state, column), heads * machine.lasting[state])
    return True


@bare_inline
def _resample(machine: Machine, row: int, swarm: Swarm, uniform: float, final: bool) -> float:
    """Systematically, in the order of the keys, if it is time to. Returns the log of the weights' divisor."""
    vectors, count, ancestors = swarm.vectors, swarm.size, swarm.lineage[row % len(swarm.lineage)]
    peak, total, squares = -np.inf, 0.0, 0.0
    for particle in range(count):
        peak = max(peak, vectors[_WEIGHT, particle] + vectors[_GUESS, particle])
        ancestors[particle] = particle
    if peak == -np.inf:
        return peak
    for column in range(0, vectors.shape[1], WIDTH):
        shares = lanes.exp(load(vectors, (_WEIGHT, column)) + load(vectors, (_GUESS, column)) - peak)
        store(vectors, (_SHARE, column), shares)
        total, squares = total + lanes.total(shares), squares + lanes.total(shares * shares)
    if total * total >= _LEAST_EVENNESS * count * squares and not final:
        return 0.0
    _sort(vectors[_KEY], swarm.order)
    made, below, chosen = 0, 0.0, 0
    for rank in range(count):
        if vectors[_SHARE, swarm.order[rank]] > 0.0:
            chosen = swarm.order[rank]
            below += vectors[_SHARE, chosen] * count / total
            while made < count and made + uniform < below:
                ancestors[made], made = chosen, made + 1
    for particle in range(count):
        ancestors[particle] = ancestors[particle] if particle < made else chosen  # Rounding may leave the last.
        vectors[_WEIGHT, particle] = -vectors[_GUESS, ancestors[particle]]
    for state in range(len(machine.initial)):
        for particle in range(count):
            vectors[_COPY, particle] = swarm.registers[state, ancestors[particle]]
        for column in range(0, vectors.shape[1], WIDTH):
            store(swarm.registers, (state, column), load(vectors, (_COPY, column)))
    return peak + math.log(total / count)


@bare_inline
def _sort(keys: Floats, order: Ints) -> None:
    """Shell's sort, which suits the few particles that are usual here, and keys with many ties."""
    gap = 1
    for index in range(len(order)):
        order[index] = index
    while 9 * gap < len(order):
        gap = 3 * gap + 1
    while gap > 0:
        for index in range(gap, len(order)):
            moving, place = order[index], index
            while place >= gap and keys[order[place - gap]] > keys[moving]:
                order[place], place = order[place - gap], place - gap
            order[place] = moving
        gap //= 3
