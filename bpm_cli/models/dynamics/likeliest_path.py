"""The likeliest path through the data at one theta, and the twisting function that keeps particles near it.

An extended Kalman filter gives a first path, and the approximate likelihood in which the mode is sought. A backward
pass then makes the log likelihood of the remaining rows quadratic about the path, at every step. Its slope along a
flow is that flow's best tilt. Following those tilts forwards gives a better path, and the two passes alternate, as
Newton's method, with shorter steps if they overshoot, until little is to be gained. Near the posterior's centre, the
tilts that were found there give a better first path than the Kalman filter does, and one round is usually enough.

Derivatives are differences between lanes: lane i holds the path with state i nudged, and the next lane the path.
"""

import math
from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Flags, Floats
from bpm_cli.compiled import lanes
from bpm_cli.compiled.jit import bare_inline, bare_kernel
from bpm_cli.compiled.lanes import WIDTH, aligned_zeros, load, store
from bpm_cli.expressions.program import run
from bpm_cli.models.dynamics import steps
from bpm_cli.models.dynamics.algebra import add, add_square, clear, dot, multiply
from bpm_cli.models.dynamics.steps import Machine, Twist

_NUDGE = 1e-6
"""The relative step of a finite difference."""
_NEAR = 3.0
"""From a path that follows a nearby theta's tilts, the particles' own corrections make up a gain as small as this."""
_SETBACK = 1.5
"""A path that is this much less likely than the last has overshot, as where the data strain the model. Unchecked,
such paths end in extinction, and every particle follows. Smaller losses come from the approximate derivatives."""
_FRAIL = 0.8
"""Newton's method creeps away from extinction with small gains, so a path with fewer heads than this is unsettled."""
_LEAST_KEPT = 0.05
"""A Kalman update may take a state down to this share of itself, so that no outbreak is put out."""
_OFFSET = 2.5
"""Added to a state on the path, to give the scale of its ratios. Trials with few cases did best from 2 to 4."""
_SURVIVAL = 1.2
"""The likeliest path may linger on a fraction of a case, where real ones die out. So while W heads must survive, a
step of variance V in W costs this much times V / W^2."""
_SOFTENING = 0.3
"""Added to that W, so that the cost is finite with no heads left."""
_TINY_VARIANCE = 1e-12
_STATE, _SLOPE, _COLUMN = range(3)
_SPREAD, _CHANGE, _PRODUCT, _IDENTITY = range(4)


class Scratch(NamedTuple):
    """For one group at a time. The last axis of each array is a whole number of lanes."""

    registers: Floats
    work: Floats
    vectors: Floats
    matrices: Floats
    jacobians: Floats
    """At each point, of the mean of each flow, or of each observed value."""
    variances: Floats
    """At each point, of each flow; or the curvature of each observation's log density in its mean."""
    gradients: Floats
    """At each point, the gradient of K, or of the log density."""
    jumps: Floats
    """At each row, the Kalman update."""
    path: Floats
    tilts: Floats
    """Those on trial, which the backward pass takes into the twisting function."""


def scratch_for(machine: Machine, registers: Floats) -> Scratch:
    width, longest = registers.shape[1], int(np.diff(machine.edges[:, 0]).max())
    parts = max(len(machine.flows), len(machine.sites))
    matrices = aligned_zeros(4, machine.tracked, width)
    matrices[_IDENTITY] = np.eye(machine.tracked, width)
    return Scratch(
        registers=registers,
        work=steps.work_for(machine, width),
        vectors=aligned_zeros(3, width),
        matrices=matrices,
        jacobians=aligned_zeros(longest, parts, width),
        variances=aligned_zeros(longest, parts),
        gradients=aligned_zeros(longest, width),
        jumps=aligned_zeros(longest, width),
        path=aligned_zeros(longest, width),
        tilts=aligned_zeros(longest, parts),
    )


class Newton(NamedTuple):
    """Where the iteration starts and when it stops."""

    from_kalman: bool
    """Whether the first path is the Kalman filter's. Otherwise it follows the tilts of an earlier twist."""
    most_rounds: int
    """Of a backward and a forward pass. With none, the first path's log likelihood is all that is found."""
    settled: float
    """The gain in log likelihood, from one more round, that is not worth its time."""
    lost: float
    """A group whose first path follows earlier tilts is given up if it stands to gain this much."""


@bare_kernel
def find_paths(
    machine: Machine,
    theta: Floats,
    newton: Newton,
    start: Twist,
    groups: Flags,
    scratch: Scratch,
    twist: Twist,
    heights: Floats,
) -> int:
    """For these groups, fill `twist`, and `heights` with each path's log likelihood.

    Returns the number of groups that were given up, whose heights are minus infinity.
    """
    run(machine.theta_code, scratch.registers, theta)
    given_up = 0
    for group in range(len(groups)):
        if not groups[group]:
            continue
        filtering, cautious = newton.from_kalman, False
        last, allowed = -math.inf, _SETBACK
        for done in range(newton.most_rounds + 1):
            height = _forward(machine, group, start if done == 0 else twist, scratch, filtering)
            if done > 0 and not height > last - allowed:
                cautious, allowed = True, 2 * allowed
                _halve_step(machine, group, twist)
                continue
            heights[group] = height
            if newton.most_rounds == 0:
                break
            gain = _backward(machine, group, twist, scratch)
            if not filtering and done == 0 and newton.lost < math.inf and not gain < newton.lost:
                heights[group] = -math.inf
                given_up += 1
                break
            if not filtering and gain < (newton.settled if done else _NEAR):
                break
            if cautious:
                _halve_step(machine, group, twist)
            # The Kalman filter's path jumps at each row, so no shorter step leads back to it.
            last = -math.inf if filtering else height
            filtering, allowed = False, _SETBACK
    return given_up


@bare_inline
def _halve_step(machine: Machine, group: int, twist: Twist) -> None:
    for point in range(machine.edges[group, 0], machine.edges[group + 1, 0]):
        for flow in range(len(machine.flows)):
            twist.offsets[point, flow] /= 2
            for index in range(machine.tracked):
                twist.offsets[point, flow] += machine.moves[flow, index] * twist.slopes[point, index] / 2


@bare_inline
def _forward(machine: Machine, group: int, twist: Twist, scratch: Scratch, filtering: bool) -> float:
    """Lay a new path, by the Kalman filter or along the tilts, and take derivatives. Returns its log likelihood."""
    first, state, tracked = machine.edges[group, 0], scratch.vectors[_STATE], machine.tracked
    run(machine.initial_code, scratch.registers, machine.inputs[first])
    clear(state)
    for index in range(tracked):
        state[index] = max(scratch.registers[machine.initial[index], 0], 0.0)
        clear(scratch.matrices[_SPREAD, index])
    total = 0.0
    for point in range(first, machine.edges[group + 1, 0]):
        if machine.lengths[point] > 0:
            total += _step(machine, point, point - first, twist, scratch, filtering)
            continue
        total += _row(machine, point, point - first, scratch, filtering)
        for index in range(tracked):
            scratch.path[point - first, index] = state[index]
            state[index] *= machine.lasting[index]
        _forget_counters(machine, scratch.matrices[_SPREAD])
    return total


@bare_inline
def _step(machine: Machine, point: int, local: int, twist: Twist, scratch: Scratch, filtering: bool) -> float:
    """Returns the log chance of the tilted means, by their large-deviation rate, and of surviving."""
    registers, work, state, base = scratch.registers, scratch.work, scratch.vectors[_STATE], machine.tracked
    jacobian, width = scratch.jacobians[local], scratch.registers.shape[1]
    _nudge(machine, scratch)
    if not filtering:
        steps.fill_slopes(twist, point, registers, width - WIDTH, work)
    for flow in range(len(machine.flows)):
        value = 0.0
        if not filtering:
            value = lanes.lane(steps.tilt(machine, twist, point, flow, 0.0, width - WIDTH, work), base % WIDTH)
        scratch.tilts[local, flow] = value
        for column in range(0, width, WIDTH):
            store(work, (steps.TILT, flow, column), lanes.spread(value))
    for index in range(base):
        scratch.path[local, index] = state[index]
    run(machine.rate_code, registers, machine.inputs[point])
    for column in range(0, width, WIDTH):
        store(
            scratch.gradients,
            (local, column),
            steps.tilted_odds(machine, machine.lengths[point], registers, column, work)[0],
        )
        for rivalry in range(len(machine.rivals) - 1):
            lead = machine.rivals[rivalry]
            whole = load(work, (steps.ODDS, lead, column)) + load(work, (steps.LATER_ODDS, lead, column))
            scale = load(work, (steps.HEADS, lead, column)) / whole
            for flow in range(lead, machine.rivals[rivalry + 1]):
                store(jacobian, (flow, column), scale * load(work, (steps.ODDS, flow, column)))
    means = work[steps.TILT, :, 0]
    total = _differentiate(scratch.gradients[local], scratch.gradients[local], state, base)
    for flow in range(len(machine.flows)):
        means[flow] = _differentiate(jacobian[flow], jacobian[flow], state, base)
        scratch.variances[local, flow] = means[flow] * (1.0 - means[flow] / (work[steps.HEADS, flow, base] + 1e-300))
    for flow in range(len(machine.flows)):
        add(state, means[flow], machine.moves[flow])
        total -= scratch.tilts[local, flow] * means[flow]
    for group in range(len(machine.carriers)):
        heads, variance = _surviving(machine, point, local, group, scratch)
        total -= _SURVIVAL * variance / (2 * heads * heads)
    if filtering:
        _transform(scratch.matrices, jacobian, machine.moves, len(machine.flows))
        for flow in range(len(machine.flows)):
            add_square(scratch.matrices[_SPREAD], scratch.variances[local, flow], machine.moves[flow])
    return total


@bare_inline
def _surviving(machine: Machine, point: int, local: int, group: int, scratch: Scratch) -> tuple[float, float]:
    """The softened heads in a set of carriers, and the variance of their step while they must survive, or else 0."""
    members, variance = machine.carriers[group], 0.0
    for flow in range(len(machine.flows) if machine.costs[point, group] > 0 else 0):
        variance += scratch.variances[local, flow] * dot(members, machine.moves[flow]) ** 2
    return _SOFTENING + dot(members, scratch.path[local]), variance


@bare_inline
def _row(machine: Machine, point: int, local: int, scratch: Scratch, filtering: bool) -> float:
    """Update by each observed value in turn, if filtering. Returns Laplace's approximation to the row's log density."""
    registers, state, shift = scratch.registers, scratch.vectors[_STATE], scratch.vectors[_COLUMN]
    base, count, total = machine.tracked, len(machine.sites), 0.0
    clear(scratch.gradients[local])
    clear(scratch.jumps[local])
    for turn in range(-count if filtering else 0, count):
        if turn <= 0:
            _nudge(machine, scratch)
            run(machine.site_code, registers, machine.inputs[point])
        site = turn % count
        gradient, rows = scratch.jacobians[local, site], machine.sites[site]
        y, mean = registers[rows[0], base], _differentiate(gradient, registers[rows[1]], state, base)
        constant = registers[rows[2], base] + _TINY_VARIANCE
        linear, square = registers[rows[3], base], registers[rows[4], base]
        if math.isnan(y):
            clear(gradient)
            scratch.variances[local, site] = 0.0
        elif turn < 0:
            multiply(shift, gradient, scratch.matrices[_SPREAD])
            doubt, middle, noise = max(dot(gradient, shift), 0.0), (y + mean) / 2, 1.0
            for _ in range(3):  # The noise is that at the updated mean, which depends on the noise.
                noise = constant + middle * (linear + middle * square)
                middle = mean + (y - mean) * doubt / (doubt + noise)
            surprise = (y - mean) / (doubt + noise)
            total -= (doubt * surprise * surprise + math.log1p(doubt / noise)) / 2
            add_square(scratch.matrices[_SPREAD], -1.0 / (doubt + noise), shift)
            for index in range(base):
                jump = max(surprise * shift[index], (_LEAST_KEPT - 1.0) * state[index])
                state[index] += jump
                scratch.jumps[local, index] += jump
        else:
            middle = max(mean, y / 2)
            noise = constant + middle * (linear + middle * square)
            score = (y - mean) / noise
            scratch.variances[local, site] = min(max(1.0 + score * (linear + 2 * middle * square), 0.0), 1.0) / noise
            add(scratch.gradients[local], score, gradient)
    return total + registers[machine.rough_density, base]


@bare_inline
def _backward(machine: Machine, group: int, twist: Twist, scratch: Scratch) -> float:
    """Find the corrections and gains about the path. Returns what following them would add to its log likelihood."""
    first, row, tracked = machine.edges[group, 0], machine.edges[group + 1, 1], machine.tracked
    slope, product, curvature = scratch.vectors[_SLOPE], scratch.vectors[_COLUMN], scratch.matrices[_SPREAD]
    clear(slope)
    for index in range(tracked):
        clear(curvature[index])
    gain = 0.0
    for point in range(machine.edges[group + 1, 0] - 1, first - 1, -1):
        local = point - first
        jacobian = scratch.jacobians[local]
        row = row if machine.lengths[point] > 0 else point
        for flow in range(len(machine.flows)):
            twist.tilts[point, flow] = twist.offsets[point, flow] = scratch.tilts[local, flow]
        for index in range(tracked):
            twist.path[point, index] = scratch.path[local, index]
            twist.scales[point, index] = twist.path[point if machine.lasting[index] else row, index] + _OFFSET
        if machine.lengths[point] > 0:
            gain += _step_back(machine, point, local, twist, scratch)
            continue
        _forget_counters(machine, curvature)
        for index in range(tracked):
            slope[index] *= machine.lasting[index]
        _keep(twist, point, slope, curvature)
        for site in range(len(machine.sites)):
            add_square(curvature, scratch.variances[local, site], jacobian[site])
        multiply(product, scratch.jumps[local], curvature)
        add(slope, 1.0, product)
        add(slope, 1.0, scratch.gradients[local])
    return gain


@bare_inline
def _step_back(machine: Machine, point: int, local: int, twist: Twist, scratch: Scratch) -> float:
    slope, product, curvature = scratch.vectors[_SLOPE], scratch.vectors[_COLUMN], scratch.matrices[_SPREAD]
    jacobian, flows, gain = scratch.jacobians[local], len(machine.flows), 0.0
    for group in range(len(machine.carriers)):
        members, (heads, variance) = machine.carriers[group], _surviving(machine, point, local, group, scratch)
        push = _SURVIVAL * variance / heads**3
        gain += _NEAR * min(variance, 1.0) if heads < _FRAIL + _SOFTENING else 0.0
        add(slope, push, members)
        add_square(curvature, 2 * push / heads, members)
    for flow in range(flows):  # Integrate out the noise of each flow.
        move, variance = machine.moves[flow], scratch.variances[local, flow]
        multiply(product, move, curvature)
        sharpness = max(dot(product, move), 0.0)
        gradient = dot(slope, move) - twist.tilts[point, flow]
        shrink = 1.0 / (1.0 + variance * sharpness)
        gain += variance * shrink * gradient * gradient / 2
        shares = 1e-300
        for index in range(machine.tracked):
            shares += move[index] ** 2 * abs(curvature[index, index])
        for end in range(3):
            index = min(machine.flows[flow, end], machine.tracked - 1)
            share = abs(curvature[index, index]) / shares
            twist.flow_curvatures[point, flow, end] = sharpness * shrink * shrink / 2 * share
        add(slope, -variance * shrink * gradient, product)
        add_square(curvature, -variance * shrink, product)
    _transform(scratch.matrices, machine.moves, jacobian, flows)
    _keep(twist, point, slope, scratch.matrices[_PRODUCT])
    clear(product)
    for flow in range(flows):
        add(product, dot(slope, machine.moves[flow]) - twist.tilts[point, flow], jacobian[flow])
    add(slope, 1.0, product)
    add(slope, 1.0, scratch.gradients[local])
    return gain


@bare_inline
def _keep(twist: Twist, point: int, slope: Floats, curvature: Floats) -> None:
    for index in range(len(curvature)):
        twist.slopes[point, index] = slope[index]
        for other in range(len(curvature)):
            twist.curvatures[point, index, other] = curvature[index, other]


@bare_inline
def _nudge(machine: Machine, scratch: Scratch) -> None:
    """Put the state in the registers."""
    state, tracked = scratch.vectors[_STATE], machine.tracked
    for column in range(0, scratch.registers.shape[1], WIDTH):
        for index in range(tracked):
            nudges = _NUDGE * (state[index] + 1.0) * load(scratch.matrices, (_IDENTITY, index, column))
            store(scratch.registers, (index, column), state[index] + nudges)


@bare_inline
def _differentiate(gradient: Floats, values: Floats, state: Floats, base: int) -> float:
    """Turn the values in the lanes into their gradient, and return the value on the path."""
    value = values[base]
    for column in range(0, len(gradient), WIDTH):
        store(gradient, (column,), (load(values, (column,)) - value) / (_NUDGE * (load(state, (column,)) + 1.0)))
    return value


@bare_inline
def _transform(matrices: Floats, left: Floats, right: Floats, flows: int) -> None:
    """With B = I + left' right, replace the spread M by B' M B, and leave M B as the product."""
    size, width = matrices.shape[1:]
    for column in range(0, width, WIDTH):
        for index in range(size):
            values = load(matrices, (_IDENTITY, index, column))
            for flow in range(flows):
                values += left[flow, index] * load(right, (flow, column))
            store(matrices, (_CHANGE, index, column), values)
    for index in range(size):
        multiply(matrices[_PRODUCT, index], matrices[_SPREAD, index], matrices[_CHANGE])
    for column in range(0, width, WIDTH):
        for index in range(size):
            values = lanes.spread(0.0)
            for other in range(size):
                values += matrices[_CHANGE, other, index] * load(matrices, (_PRODUCT, other, column))
            store(matrices, (_SPREAD, index, column), values)


@bare_inline
def _forget_counters(machine: Machine, matrix: Floats) -> None:
    for index in range(len(matrix)):
        for other in range(len(matrix)):
            matrix[index, other] *= machine.lasting[index] * machine.lasting[other]
