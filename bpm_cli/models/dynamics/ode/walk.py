"""The kernel that takes a model without noise through its rows, for eight lanes at a time.

A lane is one group at one theta, so lanes differ in their parameters, their times and their data.
"""

import math
from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled import lanes
from bpm_cli.compiled.jit import bare_inline, bare_kernel, bare_pasted
from bpm_cli.compiled.lanes import WIDTH, load, store, where
from bpm_cli.expressions.program import run
from bpm_cli.models.dynamics.ode.arrays import Ode, Scratch
from bpm_cli.models.dynamics.ode.solver import advance

# What happens at a stop, as bits.
OBSERVES = 1
DOSES = 2

# The parts of the program, in the order in which they run. As plain integers, each would compile its own `_run`.
_ON_THETA = np.int64(0)
_AT_START = np.int64(1)
_BEFORE_STRETCH = np.int64(2)
_AT_OBSERVATION = np.int64(3)
_AT_DOSE = np.int64(4)

# The rows of `Walker.places`.
_LANE = 0
_GROUP = 1
_STOP = 2
_END = 3
_WAITING = 4
PLACES = 5

# What is kept of a dose that has yet to arrive.
_DELAY = 0
_AMOUNT = 1
_REGISTER = 2


class Route(NamedTuple):
    """A system and its data. The last stop is a blank one, at which lanes wait that have finished."""

    reads: Ints
    """A register, and the input that it takes."""
    code: Ints
    parts: Ints
    """Where each part of the program begins in `reads` and in `code`, and then where the last one ends."""
    start_inputs: Floats
    """A row for each group."""
    stretch_inputs: Floats
    row_inputs: Floats
    lengths: Floats
    events: Ints
    rows: Ints
    kept_counts: Floats
    """For each stop, 0 if the flows' counts start again after it, and otherwise 1."""
    edges: Ints
    initial: Ints
    """A state's register, and that of its initial value."""
    later: Ints
    """A state's register, and that of its `next` value."""
    doses: Ints
    """A state's register, that of its bolus, and that of its lag or -1."""
    effects: Ints
    counts: Ints
    """The registers of the varying parameters, and of the flows."""
    is_possible: int
    density: int


class Walker(NamedTuple):
    """The scratch arrays."""

    registers: Floats
    places: Ints
    held: Floats
    """A row of lanes for each state, for values that must not overwrite the states yet."""
    waiting: Floats
    """For each lane, the doses whose lag has not passed."""
    left: Floats


@bare_kernel
def walk(
    route: Route,
    ode: Ode,
    thetas: Floats,
    effects: Floats,
    groups: Ints,
    most_stops: int,
    walker: Walker,
    scratch: Scratch,
    densities: Floats,
    paths: Floats,
) -> None:
    """Write each lane's log density, which is NaN if the solve fails or an argument is illegal.

    `effects` and `groups` have a row for each lane, and lane i takes the row i mod n of the n `thetas`. Unless `paths`
    is empty, the states go there, shaped (thetas, rows, states).
    """
    registers, places = walker.registers, walker.places
    for first in range(0, len(groups), WIDTH):
        stop_count = 0
        for lane in range(WIDTH):
            own = min(first + lane, len(groups) - 1)
            places[_LANE, lane] = own % len(thetas)
            places[_GROUP, lane] = groups[own]
            places[_END, lane] = route.edges[groups[own] + 1]
            places[_WAITING, lane] = 0
            stop_count = max(stop_count, places[_END, lane] - route.edges[groups[own]])
            for effect in range(len(route.effects)):
                registers[route.effects[effect], lane] = effects[own, effect]
        _run(route, _ON_THETA, registers, thetas, places[_LANE])
        _run(route, _AT_START, registers, route.start_inputs, places[_GROUP])
        is_possible = load(registers, (route.is_possible, 0)) != 0.0
        _hold(route.initial, registers, walker.held)
        _release(route.initial, registers, walker.held)
        store(scratch.steps, (0,), lanes.spread(0.0))
        total = lanes.spread(0.0)
        for position in range(min(stop_count, most_stops) if lanes.any_lane(is_possible) else 0):
            events = 0
            for lane in range(WIDTH):
                stop = route.edges[places[_GROUP, lane]] + position
                stop = stop if stop < places[_END, lane] else len(route.lengths) - 1
                places[_STOP, lane] = stop
                walker.left[lane] = route.lengths[stop]
                events |= route.events[stop]
            _cross(route, ode, walker, scratch)
            if events & OBSERVES:
                _run(route, _AT_OBSERVATION, registers, route.row_inputs, places[_STOP])
                total += load(registers, (route.density, 0))
            _end_rows(route, walker, paths)
            if events & DOSES:
                _give_doses(route, walker)
        total = where(is_possible, total, -math.inf)
        for lane in range(min(WIDTH, len(groups) - first)):
            densities[first + lane] = lanes.lane(total, lane)


@bare_kernel
def _run(route: Route, part: np.int64, registers: Floats, inputs: Floats, rows: Ints) -> None:
    """Each lane reads its own row of the inputs."""
    for read in range(route.parts[part, 0], route.parts[part + 1, 0]):
        for lane in range(WIDTH):
            registers[route.reads[read, 0], lane] = inputs[rows[lane], route.reads[read, 1]]
    code = route.code[route.parts[part, 1] : route.parts[part + 1, 1]]
    run(code, registers, registers[0])


@bare_inline
def _hold(changes: Ints, registers: Floats, held: Floats) -> None:
    for change in range(len(changes)):
        store(held, (change, 0), load(registers, (changes[change, 1], 0)))


@bare_inline
def _release(changes: Ints, registers: Floats, held: Floats) -> None:
    for change in range(len(changes)):
        store(registers, (changes[change, 0], 0), load(held, (change, 0)))


@bare_pasted
def _cross(route: Route, ode: Ode, walker: Walker, scratch: Scratch) -> None:
    """A stretch, in pieces that end where a lagged dose arrives. Each piece ends it or takes a dose, in every lane."""
    registers, waiting = walker.registers, walker.waiting
    moves = load(walker.left, (0,)) > 0.0
    if not lanes.any_lane(moves):
        return
    _run(route, _BEFORE_STRETCH, registers, route.stretch_inputs, walker.places[_STOP])
    for change in range(len(route.later)):
        state, later = load(registers, (route.later[change, 0], 0)), load(registers, (route.later[change, 1], 0))
        store(walker.held, (change, 0), where(moves, later, state))
    store(registers, (ode.elapsed, 0), lanes.spread(0.0))
    while len(ode.states) and lanes.any_lane(load(walker.left, (0,)) > 0.0):
        store(scratch.lengths, (0,), load(walker.left, (0,)))
        for lane in range(len(waiting)):
            for dose in range(walker.places[_WAITING, lane]):
                scratch.lengths[lane] = min(scratch.lengths[lane], waiting[lane, dose, _DELAY])
        advance(ode, registers, np.int64(0), scratch)
        store(walker.left, (0,), load(walker.left, (0,)) - load(scratch.lengths, (0,)))
        for lane in range(len(waiting)):
            _take_arrivals(walker, lane, scratch.lengths[lane])
    _release(route.later, registers, walker.held)


@bare_inline
def _take_arrivals(walker: Walker, lane: int, passed: float) -> None:
    waiting = walker.waiting[lane]
    kept = 0
    for dose in range(walker.places[_WAITING, lane]):
        if waiting[dose, _DELAY] > passed:
            waiting[kept, _DELAY] = waiting[dose, _DELAY] - passed
            waiting[kept, _AMOUNT] = waiting[dose, _AMOUNT]
            waiting[kept, _REGISTER] = waiting[dose, _REGISTER]
            kept += 1
        else:
            walker.registers[int(waiting[dose, _REGISTER]), lane] += waiting[dose, _AMOUNT]
    walker.places[_WAITING, lane] = kept


@bare_inline
def _end_rows(route: Route, walker: Walker, paths: Floats) -> None:
    """Record the states, which have the first registers, and start the flows' counts again."""
    if len(paths) == 0 and len(route.counts) == 0:
        return
    for lane in range(WIDTH):
        stop = walker.places[_STOP, lane]
        if len(paths) and route.rows[stop] >= 0:
            for state in range(paths.shape[2]):
                paths[walker.places[_LANE, lane], route.rows[stop], state] = walker.registers[state, lane]
        for flow in range(len(route.counts)):
            walker.registers[route.counts[flow], lane] *= route.kept_counts[stop]


@bare_inline
def _give_doses(route: Route, walker: Walker) -> None:
    registers, places = walker.registers, walker.places
    _run(route, _AT_DOSE, registers, route.row_inputs, places[_STOP])
    for dose in range(len(route.doses)):
        state, bolus, lag = route.doses[dose, 0], route.doses[dose, 1], route.doses[dose, 2]
        if lag < 0:
            store(registers, (state, 0), load(registers, (state, 0)) + load(registers, (bolus, 0)))
            continue
        for lane in range(WIDTH):
            amount, delay = registers[bolus, lane], registers[lag, lane]
            if delay > 0.0 and abs(amount) > 0.0:
                walker.waiting[lane, places[_WAITING, lane], _DELAY] = delay
                walker.waiting[lane, places[_WAITING, lane], _AMOUNT] = amount
                walker.waiting[lane, places[_WAITING, lane], _REGISTER] = state
                places[_WAITING, lane] += 1
            elif amount != 0.0:
                registers[state, lane] += amount if delay == 0.0 else math.nan
