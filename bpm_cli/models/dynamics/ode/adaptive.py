"""Steps that control their error, with a step size for each lane.

A solve begins with the explicit Runge-Kutta pair of orders 5 and 4 of Dormand and Prince (1980). If stability and not
accuracy keeps its steps short, the equations are stiff, and it goes on with the linearly implicit Euler method,

    (I - h J) (x_next - x) = h f(x),

in 1 to 6 substeps, extrapolated to a substep of zero (Hairer and Wanner, 1996, sections IV.2 and IV.9). That keeps its
order with an inexact Jacobian J, so J comes from differences.

A step is accepted if each state's estimated error is within the tolerance, relative to that state's size. A lane fails,
and its states become NaN, if its step shrinks to nothing or the solve runs out of steps.
"""

import math

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled import lanes
from bpm_cli.compiled.jit import bare_inline, bare_kernel
from bpm_cli.compiled.lanes import WIDTH, Lanes, load, store, where
from bpm_cli.expressions.program import run_columns
from bpm_cli.models.dynamics.ode.arrays import Ode, Scratch

# The scratch vectors. The first seven are the derivatives at the stages.
_FIRST_SLOPE = 0
_LAST_SLOPE = 6
_START = 7
_END = 8
_ERROR = 9
_CHANGE = 10
_RIGHT_SIDE = 11

_DORMAND_PRINCE = np.array(
    [
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_DORMAND_PRINCE_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])


def _extrapolation(substeps: range) -> list[float]:
    """Lagrange's weights at zero, for values at 1 / substeps."""
    return [math.prod(own / (own - other) for other in substeps if other != own) for own in substeps]


_EXTRAPOLATION = np.array(_extrapolation(range(1, 7)))
_EXTRAPOLATION_ERROR = _EXTRAPOLATION - np.array([0.0, *_extrapolation(range(2, 7))])

_SAFETY = 0.9
"""The next step is this share of the one that would just meet the tolerance."""
_MOST_GROWTH = 5.0
"""Of the step size, either way, from one step to the next."""
_STRETCH = 1.05
"""A step may be this much longer if it then ends the solve."""
_SHORTEST = 1e-18
"""Of a step, as a share of the whole length."""
_NEGLIGIBLE = 1e-10
"""A state smaller than this share of the largest has its error measured against that share."""
_FIRST_RISE = 1e-6
"""A state that is exactly zero has its error measured against this share of what its slope would add in all."""
_TINY = 1e-290
_STABILITY_LIMIT = 2.5
"""An explicit step is near the edge of stability, which is at 3.3, when it is this long in the fastest time scale."""
_STIFF_STEPS = 8
"""So many such steps show that the equations are stiff."""
_IMPLICIT_STEPS = 20
"""About how many implicit steps a solve takes. They begin only if explicit ones would cost more."""
_DIFFERENCE = 1e-8
"""The relative nudge for the Jacobian."""
_LEAST_NUDGED = 1e-5
"""The share of the largest state to which a smaller state's nudge is relative."""


@bare_kernel
def move_by_steps(ode: Ode, registers: Floats, column: int, scratch: Scratch) -> None:
    vectors = scratch.vectors
    size = len(ode.states)
    length = load(scratch.lengths, (0,))
    _write_slopes(ode.code, ode.slopes, registers, column, vectors[_FIRST_SLOPE])
    largest = checksum = lanes.spread(0.0)
    for state in range(size):
        value = load(registers, (ode.states[state], column))
        store(vectors, (_START, state, 0), value)
        largest = _larger(largest, lanes.absolute(value))
        checksum += lanes.absolute(value) + lanes.absolute(load(vectors, (_FIRST_SLOPE, state, 0)))
    left = where(checksum < math.inf, length, where(length > 0.0, math.nan, 0.0))  # NaN marks a lane that has failed.
    proposed = load(scratch.steps, (0,))
    proposed = where(proposed > 0.0, proposed, length)
    spent = stiff_steps = 0
    while lanes.any_lane(left > 0.0) and spent < ode.most_steps:
        step = where(left > 0.0, where(left < _STRETCH * proposed, left, proposed), 0.0)
        if stiff_steps < _STIFF_STEPS:
            spent += 1
            fastest = _explicit_step(ode, registers, column, vectors, step)
            is_far = left > step * (_IMPLICIT_STEPS * ode.implicit_cost)
            stiff_steps += lanes.any_lane(is_far & (step * fastest > _STABILITY_LIMIT))
        else:
            spent += ode.implicit_cost
            _implicit_step(ode, registers, column, scratch, step, largest)
        error = where(left > 0.0, _relative_error(vectors, largest, length) / ode.tolerance, 0.0)
        if ode.together:
            error = _greatest(error)
        is_accepted = (left > 0.0) & (error < 1.0)
        for state in range(size):
            value = where(is_accepted, load(vectors, (_END, state, 0)), load(vectors, (_START, state, 0)))
            slope = where(is_accepted, load(vectors, (_LAST_SLOPE, state, 0)), load(vectors, (_FIRST_SLOPE, state, 0)))
            store(vectors, (_START, state, 0), value)
            store(vectors, (_FIRST_SLOPE, state, 0), slope)
            largest = _larger(largest, lanes.absolute(value))
        growth = _SAFETY * lanes.exp(-0.2 * lanes.log(error + _TINY))
        growth = _larger(where(growth > _MOST_GROWTH, _MOST_GROWTH, growth), lanes.spread(1 / _MOST_GROWTH))
        was_cut = is_accepted & (step < proposed)
        proposed = where(left > 0.0, where(was_cut, _larger(proposed, step * growth), step * growth), proposed)
        left = where(is_accepted, left - step, left)
        is_stuck = (left > 0.0) & (proposed < _SHORTEST * length)
        if ode.together and lanes.any_lane(is_stuck):
            # Only the lanes at fault fail, and the others start afresh.
            own_error = _relative_error(vectors, largest, length) / ode.tolerance
            is_stuck = (left > 0.0) & (own_error >= error)
            proposed = length
        left = where(is_stuck, math.nan, left)
    scratch.spent[0] += spent
    store(scratch.steps, (0,), where(left == 0.0, proposed, 0.0))
    for state in range(size):
        value = load(vectors, (_START, state, 0))
        # What is below zero by less than its error is zero, so that a mean or a square root stays legal.
        value = where((value < 0.0) & (value + ode.tolerance * _NEGLIGIBLE * largest > 0.0), 0.0, value)
        store(registers, (ode.states[state], column), where(left == 0.0, value, math.nan))


@bare_inline
def _larger(one: Lanes, other: Lanes) -> Lanes:
    return where(one > other, one, other)


@bare_inline
def _greatest(values: Lanes) -> Lanes:
    greatest = 0.0
    for index in range(WIDTH):
        greatest = max(greatest, lanes.lane(values, index))
    return lanes.spread(greatest)


@bare_kernel
def _write_slopes(code: Ints, slopes: Ints, registers: Floats, column: int, out: Floats) -> None:
    """At the states in the registers. The code reads no input."""
    run_columns(code, registers, registers[0], column, column + WIDTH)
    for state in range(len(slopes)):
        store(out, (state, 0), load(registers, (slopes[state], column)))


@bare_inline
def _relative_error(vectors: Floats, largest: Lanes, length: Lanes) -> Lanes:
    """The largest over the states. It is infinite if any is not a number."""
    worst = lanes.spread(0.0)
    for state in range(vectors.shape[1]):
        start = lanes.absolute(load(vectors, (_START, state, 0)))
        end = lanes.absolute(load(vectors, (_END, state, 0)))
        rise = _FIRST_RISE * length * lanes.absolute(load(vectors, (_LAST_SLOPE, state, 0)))
        scale = _larger(start, end) + _NEGLIGIBLE * largest + where(start == 0.0, rise, 0.0) + _TINY
        error = lanes.absolute(load(vectors, (_ERROR, state, 0))) / scale
        worst = _larger(worst, where(error + end + rise < math.inf, error, math.inf))
    return worst


@bare_inline
def _explicit_step(ode: Ode, registers: Floats, column: int, vectors: Floats, step: Lanes) -> Lanes:
    """Returns the fastest rate in the equations, as the last two stages show it, which are at the same time."""
    size = len(ode.states)
    distance = lanes.spread(_TINY)
    for stage in range(len(_DORMAND_PRINCE)):
        distance = lanes.spread(_TINY)
        for state in range(size):
            slope = lanes.spread(0.0)
            for earlier in range(stage + 1):
                slope += _DORMAND_PRINCE[stage, earlier] * load(vectors, (earlier, state, 0))
            value = load(vectors, (_START, state, 0)) + step * slope
            distance += lanes.absolute(value - load(vectors, (_END, state, 0)))
            store(vectors, (_END, state, 0), value)
            store(registers, (ode.states[state], column), value)
        _write_slopes(ode.code, ode.slopes, registers, column, vectors[stage + 1])
    change = lanes.spread(0.0)
    for state in range(size):
        error = lanes.spread(0.0)
        for stage in range(len(_DORMAND_PRINCE_ERROR)):
            error += _DORMAND_PRINCE_ERROR[stage] * load(vectors, (stage, state, 0))
        store(vectors, (_ERROR, state, 0), step * error)
        change += lanes.absolute(load(vectors, (_LAST_SLOPE, state, 0)) - load(vectors, (_LAST_SLOPE - 1, state, 0)))
    return change / distance


@bare_kernel
def _implicit_step(ode: Ode, registers: Floats, column: int, scratch: Scratch, step: Lanes, largest: Lanes) -> None:
    vectors, factors = scratch.vectors, scratch.matrices[1]
    size = len(ode.states)
    _write_jacobian(ode, registers, column, scratch, largest)
    for state in range(size):
        store(vectors, (_END, state, 0), load(vectors, (_START, state, 0)))
        store(vectors, (_ERROR, state, 0), lanes.spread(0.0))
    for level in range(len(_EXTRAPOLATION)):
        substep = step / (level + 1)
        _factorise(scratch.matrices[0], substep, factors)
        for state in range(size):
            store(vectors, (_CHANGE, state, 0), lanes.spread(0.0))
        for _ in range(level + 1):
            for state in range(size):
                value = load(vectors, (_START, state, 0)) + load(vectors, (_CHANGE, state, 0))
                store(registers, (ode.states[state], column), value)
            _write_slopes(ode.code, ode.slopes, registers, column, vectors[_RIGHT_SIDE])
            _substitute(factors, vectors[_RIGHT_SIDE])
            for state in range(size):
                change = substep * load(vectors, (_RIGHT_SIDE, state, 0))
                store(vectors, (_CHANGE, state, 0), load(vectors, (_CHANGE, state, 0)) + change)
        for state in range(size):
            change = load(vectors, (_CHANGE, state, 0))
            store(vectors, (_END, state, 0), load(vectors, (_END, state, 0)) + _EXTRAPOLATION[level] * change)
            store(vectors, (_ERROR, state, 0), load(vectors, (_ERROR, state, 0)) + _EXTRAPOLATION_ERROR[level] * change)
    for state in range(size):
        store(registers, (ode.states[state], column), load(vectors, (_END, state, 0)))
    _write_slopes(ode.code, ode.slopes, registers, column, vectors[_LAST_SLOPE])


@bare_inline
def _write_jacobian(ode: Ode, registers: Floats, column: int, scratch: Scratch, largest: Lanes) -> None:
    vectors = scratch.vectors
    for nudged in range(len(ode.states)):
        for state in range(len(ode.states)):
            store(registers, (ode.states[state], column), load(vectors, (_START, state, 0)))
        value = load(vectors, (_START, nudged, 0))
        nudge = _DIFFERENCE * (lanes.absolute(value) + _LEAST_NUDGED * largest) + _TINY
        store(registers, (ode.states[nudged], column), value + nudge)
        _write_slopes(ode.code, ode.slopes, registers, column, vectors[_RIGHT_SIDE])
        for state in range(len(ode.states)):
            change = load(vectors, (_RIGHT_SIDE, state, 0)) - load(vectors, (_FIRST_SLOPE, state, 0))
            store(scratch.matrices, (0, state, nudged, 0), change / nudge)


@bare_inline
def _factorise(jacobian: Floats, substep: Lanes, factors: Floats) -> None:
    """I - h J as L U, with the inverses of U's diagonal. A bad pivot spoils the step, which is then made shorter."""
    size = len(jacobian) - 1
    for row in range(size):
        for other in range(size):
            store(factors, (row, other, 0), (1.0 if row == other else 0.0) - substep * load(jacobian, (row, other, 0)))
    for pivot in range(size):
        inverse = 1.0 / load(factors, (pivot, pivot, 0))
        store(factors, (pivot, pivot, 0), inverse)
        for row in range(pivot + 1, size):
            multiple = load(factors, (row, pivot, 0)) * inverse
            store(factors, (row, pivot, 0), multiple)
            for other in range(pivot + 1, size):
                value = load(factors, (row, other, 0)) - multiple * load(factors, (pivot, other, 0))
                store(factors, (row, other, 0), value)


@bare_inline
def _substitute(factors: Floats, vector: Floats) -> None:
    """Solve L U x = vector in place."""
    for row in range(len(vector)):
        value = load(vector, (row, 0))
        for other in range(row):
            value -= load(factors, (row, other, 0)) * load(vector, (other, 0))
        store(vector, (row, 0), value)
    for row in range(len(vector) - 1, -1, -1):
        value = load(vector, (row, 0))
        for other in range(row + 1, len(vector)):
            value -= load(factors, (row, other, 0)) * load(vector, (other, 0))
        store(vector, (row, 0), value * load(factors, (row, row, 0)))
