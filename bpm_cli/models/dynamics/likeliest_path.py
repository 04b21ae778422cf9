"""The likeliest path through the data at one theta, and the twisting function that keeps particles near it.

An extended Kalman filter gives a first path, and the approximate likelihood in which the mode is sought. A backward
pass then makes the log likelihood of the remaining rows quadratic about the path, at every step. Its slope along a
flow is that flow's best tilt. Following those tilts forwards gives a better path, and the two passes alternate, as
Newton's method, with shorter steps if they overshoot, until little is to be gained. Near the posterior's centre, the
tilts that were found there give a better first path than the Kalman filter does, and one round is usually enough.

A real noise is a state that each step draws afresh. The backward pass integrates the noises out one by one, last first,
which leaves each with a pull and a curvature given those before it. In a linear Gaussian model all of this is exact.

Derivatives are differences between lanes: lane i holds the path with state i nudged, and the next lane the path.
"""

import math
from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Flags, Floats
from bpm_cli.compiled import lanes
from bpm_cli.compiled.jit import bare_inline, bare_kernel
from bpm_cli.compiled.lanes import WIDTH, Lanes, aligned_zeros, load, store
from bpm_cli.compiled.references import outlined, referenced
from bpm_cli.expressions.program import run
from bpm_cli.models.dynamics import noises, steps
from bpm_cli.models.dynamics.algebra import add, add_square, clear, dot, multiply
from bpm_cli.models.dynamics.steps import LINEAR_SCALE, Machine, Twist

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
_SURVIVAL = 1.2
"""The likeliest path may linger on a fraction of a case, where real ones die out. So while W heads must survive, a
step of variance V in W costs this much times V / W^2."""
_SOFTENING = 0.3
"""Added to that W, so that the cost is finite with no heads left."""
_TINY_VARIANCE = 1e-12
_STATE, _SLOPE, _COLUMN, _PER_NUDGE = range(4)
_SPREAD, _CHANGE, _PRODUCT, _IDENTITY, _UNCHANGED = range(5)
"""The last is the identity without the updated states."""
_SLOPE_OF_COST, _VARIANCE, _ANCHOR, _INVERSE_SCALE = range(4)


class Scratch(NamedTuple):
    """For one group at a time. The last axis of each array is a whole number of lanes."""

    registers: Floats
    work: Floats
    solver: steps.Solver
    vectors: Floats
    matrices: Floats
    jacobians: Floats
    """At each point, of the mean of each flow and of each update, or of each site's mean."""
    variances: Floats
    """At each point, of each flow; or the curvature of each observation's log density in its mean."""
    gradients: Floats
    """At each point, the gradient of K, or of the log density."""
    jumps: Floats
    """At each row, the Kalman update."""
    path: Floats
    tilts: Floats
    """Those on trial, which the backward pass takes into the twisting function."""
    noises: Floats
    """At each point and for each noise: the slope of minus its log chance, its variance, and the twist's anchors."""
    anchor_slopes: Floats


def scratch_for(machine: Machine, registers: Floats) -> Scratch:
    width, longest = registers.shape[1], int(np.diff(machine.edges[:, 0]).max())
    parts = max(len(machine.moves), len(machine.sites))
    matrices = aligned_zeros(_UNCHANGED + 1, machine.tracked, width)
    matrices[_IDENTITY] = np.eye(machine.tracked, width)
    matrices[_UNCHANGED] = np.eye(machine.tracked, width)
    matrices[_UNCHANGED, machine.updates[: len(machine.moves) - len(machine.flows), 0]] = 0.0
    return Scratch(
        registers=registers,
        work=steps.work_for(machine, width),
        solver=steps.solver_for(machine.ode),
        vectors=aligned_zeros(_PER_NUDGE + 1, width),
        matrices=matrices,
        jacobians=aligned_zeros(longest, parts, width),
        variances=aligned_zeros(longest, parts),
        gradients=aligned_zeros(longest, width),
        jumps=aligned_zeros(longest, width),
        path=aligned_zeros(longest, width),
        tilts=aligned_zeros(longest, parts),
        noises=np.zeros((longest, len(machine.noises), _INVERSE_SCALE + 1)),
        anchor_slopes=aligned_zeros(longest, len(machine.noises), width),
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
    references = referenced(machine), referenced(start), referenced(twist), referenced(scratch)
    given_up = 0
    for group in range(len(groups)):
        if groups[group]:
            heights[group], is_lost = _find_path(group, newton, *references)
            given_up += is_lost
    return given_up


@outlined
def _find_path(
    group: int, newton: Newton, machine: Machine, start: Twist, twist: Twist, scratch: Scratch
) -> tuple[float, bool]:
    """Returns the path's log likelihood, and whether it was given up."""
    filtering, cautious = newton.from_kalman, False
    last, allowed, kept = -math.inf, _SETBACK, -math.inf
    for done in range(newton.most_rounds + 1):
        height = _forward(machine, group, start if done == 0 else twist, scratch, filtering)
        if done > 0 and not height > last - allowed:
            cautious, allowed = True, 2 * allowed
            _halve_step(machine, group, twist)
            continue
        if newton.most_rounds == 0:
            return height, False
        gain, log_volume = _backward(machine, group, twist, scratch)
        kept = height if filtering else height + log_volume
        if not filtering and done == 0 and newton.lost < math.inf and not gain < newton.lost:
            return -math.inf, True
        if not filtering and gain < (newton.settled if done else _NEAR):
            break
        if cautious:
            _halve_step(machine, group, twist)
        # The Kalman filter's path jumps at each row, so no shorter step leads back to it.
        last = -math.inf if filtering else height
        filtering, allowed = False, _SETBACK
    return kept, False


@bare_inline
def _halve_step(machine: Machine, group: int, twist: Twist) -> None:
    for point in range(machine.edges[group, 0], machine.edges[group + 1, 0]):
        for noise in range(len(machine.noises)):
            twist.pulls[point, noise] /= 2
        for flow in range(len(machine.flows)):
            twist.offsets[point, flow] /= 2
            for index in range(machine.tracked):
                twist.offsets[point, flow] += machine.moves[flow, index] * twist.slopes[point, index] / 2


@outlined
def _forward(machine: Machine, group: int, twist: Twist, scratch: Scratch, filtering: bool) -> float:
    """Lay a new path, by the Kalman filter or along the tilts, and take derivatives. Returns its log likelihood."""
    first, state, tracked = machine.edges[group, 0], scratch.vectors[_STATE], machine.tracked
    run(machine.initial_code, scratch.registers, machine.inputs[first])
    clear(state)
    for index in range(tracked):
        state[index] = max(scratch.registers[machine.initial[index], 0], machine.lowest[index])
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
    """Returns the log chance of the noise and the tilted means, by their large-deviation rate, and of surviving."""
    registers, work, state, base = scratch.registers, scratch.work, scratch.vectors[_STATE], machine.tracked
    jacobian, width = scratch.jacobians[local], scratch.registers.shape[1]
    _nudge(machine, scratch)
    total = _lay_noise(machine, point, local, twist, scratch, filtering) if len(machine.noises) else 0.0
    if not filtering and len(machine.flows):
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
    steps.prepare_step(machine, point, registers, work, scratch.solver)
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
    total += _differentiate(scratch.gradients[local], scratch.gradients[local], scratch, base)
    for flow in range(len(machine.flows)):
        means[flow] = _differentiate(jacobian[flow], jacobian[flow], scratch, base)
        scratch.variances[local, flow] = means[flow] * (1.0 - means[flow] / (work[steps.HEADS, flow, base] + 1e-300))
    for update in range(len(machine.moves) - len(machine.flows)):
        index, gradient = machine.updates[update, 0], jacobian[len(machine.flows) + update]
        value = _differentiate(gradient, work[steps.PENDING, update], scratch, base)
        state[index] = max(value, machine.lowest[index])
    for flow in range(len(machine.flows)):
        add(state, means[flow], machine.moves[flow])
        total -= scratch.tilts[local, flow] * means[flow]
    for group in range(len(machine.carriers)):
        heads, variance = _surviving(machine, point, local, group, scratch)
        total -= _SURVIVAL * variance / (2 * heads * heads)
    if filtering:
        _transform(scratch.matrices, jacobian, machine.moves, len(machine.moves))
        for flow in range(len(machine.flows)):
            add_square(scratch.matrices[_SPREAD], scratch.variances[local, flow], machine.moves[flow])
    return total


@outlined
def _lay_noise(machine: Machine, point: int, local: int, twist: Twist, scratch: Scratch, filtering: bool) -> float:
    """Give each noise its twisted mean, or if filtering its own mean and variance. Returns their log chance."""
    registers, state, total = scratch.registers, scratch.vectors[_STATE], 0.0
    run(machine.noise_code, registers, machine.inputs[point])
    if not filtering:
        steps.fill_distances(twist, point, registers, registers.shape[1] - WIDTH, scratch.work)
    for noise in range(len(machine.noises)):
        if not machine.drawn[machine.stages[point], noise]:
            continue
        index, record = machine.noises[noise, steps.STATE], scratch.noises[local, noise]
        if machine.noises[noise, steps.SHAPE] < 0:
            value = 0.0 if filtering else _normal_mean(machine, point, noise, twist, scratch)
            record[_SLOPE_OF_COST] = value
            record[_VARIANCE] = 1.0
            total -= value * value / 2
            _anchor(machine, point, local, noise, value, scratch)
        else:
            shapes = noises.usable_shape(
                load(registers, (machine.noises[noise, steps.SHAPE], registers.shape[1] - WIDTH))
            )
            shape = lanes.lane(shapes, machine.tracked % WIDTH)
            value = 1.0 if filtering else _gamma_mean(machine, point, noise, shapes, twist, scratch)
            record[_SLOPE_OF_COST] = shape * (1.0 - 1.0 / value)
            record[_VARIANCE] = value * value / shape
            total -= shape * (value - 1.0 - math.log(value))
        state[index] = value
        if filtering:
            _forget(scratch.matrices[_SPREAD], index)
            scratch.matrices[_SPREAD, index, index] = record[_VARIANCE]
    _nudge(machine, scratch)
    return total


@bare_inline
def _normal_mean(machine: Machine, point: int, noise: int, twist: Twist, scratch: Scratch) -> float:
    index, column = machine.noises[noise, steps.STATE], scratch.registers.shape[1] - WIDTH
    path = twist.path[point, index]
    pull, curvature, offset, ratio = steps.normal_twist(
        machine, twist, point, noise, scratch.registers, column, scratch.work
    )
    means = noises.normal_mean(path, pull, curvature)
    store(scratch.work, (steps.DISTANCE, index, column), offset + ratio * (means - path))
    return lanes.lane(means, machine.tracked % WIDTH)


@bare_inline
def _gamma_mean(machine: Machine, point: int, noise: int, shapes: Lanes, twist: Twist, scratch: Scratch) -> float:
    index, column = machine.noises[noise, steps.STATE], scratch.registers.shape[1] - WIDTH
    path, curvature = twist.path[point, index], twist.noise_curvatures[point, noise, index]
    pull = steps.pull(machine, twist, point, noise, column, scratch.work)
    means = noises.gamma_mean(shapes, path, pull, curvature, lanes.spread(1.0))
    store(scratch.work, (steps.DISTANCE, index, column), means - path)
    return lanes.lane(means, machine.tracked % WIDTH)


@bare_inline
def _anchor(machine: Machine, point: int, local: int, noise: int, value: float, scratch: Scratch) -> None:
    """Note where a normal's location and scale take the path, and the gradient of that."""
    registers, record, gradient = scratch.registers, scratch.noises[local, noise], scratch.anchor_slopes[local, noise]
    location, scale = machine.noises[noise, steps.LOCATION], machine.noises[noise, steps.SCALE]
    record[_INVERSE_SCALE] = 0.0
    if location < 0 or machine.stages[point] != steps.STEP or not registers[scale, machine.tracked] > 0.0:
        return
    for column in range(0, len(gradient), WIDTH):
        store(gradient, (column,), load(registers, (location, column)) + value * load(registers, (scale, column)))
    record[_ANCHOR] = _differentiate(gradient, gradient, scratch, machine.tracked)
    record[_INVERSE_SCALE] = 1.0 / registers[scale, machine.tracked]


@bare_inline
def _surviving(machine: Machine, point: int, local: int, group: int, scratch: Scratch) -> tuple[float, float]:
    """The softened heads in a set of carriers, and the variance of their step while they must survive, or else 0."""
    members, variance = machine.carriers[group], 0.0
    for flow in range(len(machine.flows) if machine.costs[point, group] > 0 else 0):
        variance += scratch.variances[local, flow] * dot(members, machine.moves[flow]) ** 2
    return _SOFTENING + dot(members, scratch.path[local]), variance


@outlined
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
        y, mean = registers[rows[0], base], _differentiate(gradient, registers[rows[1]], scratch, base)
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
                jump = surprise * shift[index]
                if machine.margins[index] < LINEAR_SCALE:
                    jump = max(jump, (_LEAST_KEPT - 1.0) * state[index])
                state[index] += jump
                scratch.jumps[local, index] += jump
        else:
            middle = max(mean, y / 2)
            noise = constant + middle * (linear + middle * square)
            score = (y - mean) / noise
            scratch.variances[local, site] = min(max(1.0 + score * (linear + 2 * middle * square), 0.0), 1.0) / noise
            add(scratch.gradients[local], score, gradient)
    return total + registers[machine.rough_density, base]


@outlined
def _backward(machine: Machine, group: int, twist: Twist, scratch: Scratch) -> tuple[float, float]:
    """Find the corrections and gains about the path.

    Returns what following them would add to its log likelihood, and Laplace's term for the spread of the real noise.
    """
    first, row, tracked = machine.edges[group, 0], machine.edges[group + 1, 1], machine.tracked
    slope, product, curvature = scratch.vectors[_SLOPE], scratch.vectors[_COLUMN], scratch.matrices[_SPREAD]
    clear(slope)
    for index in range(tracked):
        clear(curvature[index])
    gain, log_volume = 0.0, 0.0
    for point in range(machine.edges[group + 1, 0] - 1, first - 1, -1):
        local = point - first
        jacobian = scratch.jacobians[local]
        row = row if machine.lengths[point] > 0 else point
        for flow in range(len(machine.flows)):
            twist.tilts[point, flow] = twist.offsets[point, flow] = scratch.tilts[local, flow]
        for index in range(tracked):
            twist.path[point, index] = scratch.path[local, index]
            size = abs(twist.path[point if machine.lasting[index] else row, index])
            twist.scales[point, index] = size + machine.margins[index]
        if machine.lengths[point] > 0:
            gain += _step_back(machine, point, local, twist, scratch)
            for noise in range(len(machine.noises) - 1, -1, -1):
                if machine.drawn[machine.stages[point], noise]:
                    more, shrink = _noise_back(machine, point, local, noise, twist, scratch)
                    gain += more
                    log_volume += math.log(shrink) / 2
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
    return gain, log_volume


@bare_inline
def _noise_back(
    machine: Machine, point: int, local: int, noise: int, twist: Twist, scratch: Scratch
) -> tuple[float, float]:
    """Integrate out one noise. Returns its gain, and the share of its variance that the later rows leave."""
    slope, product, curvature = scratch.vectors[_SLOPE], scratch.vectors[_COLUMN], scratch.matrices[_SPREAD]
    index, variance = machine.noises[noise, steps.STATE], scratch.noises[local, noise, _VARIANCE]
    pull, sharpness = slope[index] - scratch.noises[local, noise, _SLOPE_OF_COST], curvature[index, index]
    sharpness = sharpness if 0.0 < sharpness < LINEAR_SCALE else 0.0
    clear(product)
    add(product, 1.0, curvature[index])
    twist.pulls[point, noise] = pull
    for other in range(index):
        twist.noise_curvatures[point, noise, other] = product[other]
        twist.anchor_slopes[point, noise, other] = scratch.anchor_slopes[local, noise, other]
    twist.anchors[point, noise, 0] = scratch.noises[local, noise, _ANCHOR]
    twist.anchors[point, noise, 1] = scratch.noises[local, noise, _INVERSE_SCALE]
    twist.noise_curvatures[point, noise, index] = sharpness
    shrink = 1.0 / (1.0 + variance * sharpness)
    add(slope, -variance * shrink * pull, product)
    add_square(curvature, -variance * shrink, product)
    slope[index] = 0.0
    _forget(curvature, index)
    return variance * shrink * pull * pull / 2, shrink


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
    _transform(scratch.matrices, machine.moves, jacobian, len(machine.moves))
    if flows:
        _keep(twist, point, slope, scratch.matrices[_PRODUCT])
    clear(product)
    for flow in range(flows):
        add(product, dot(slope, machine.moves[flow]) - twist.tilts[point, flow], jacobian[flow])
    for update in range(len(machine.moves) - flows):
        add(product, slope[machine.updates[update, 0]], jacobian[flows + update])
        slope[machine.updates[update, 0]] = 0.0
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
        sizes = _NUDGE * (lanes.absolute(load(state, (column,))) + load(machine.units, (column,)))
        store(scratch.vectors, (_PER_NUDGE, column), 1.0 / sizes)
        for index in range(tracked):
            nudges = sizes * load(scratch.matrices, (_IDENTITY, index, column))
            store(scratch.registers, (index, column), state[index] + nudges)


@bare_inline
def _differentiate(gradient: Floats, values: Floats, scratch: Scratch, base: int) -> float:
    """Turn the values in the lanes into their gradient, and return the value on the path."""
    value = values[base]
    for column in range(0, len(gradient), WIDTH):
        store(gradient, (column,), (load(values, (column,)) - value) * load(scratch.vectors, (_PER_NUDGE, column)))
    return value


@bare_inline
def _transform(matrices: Floats, left: Floats, right: Floats, parts: int) -> None:
    """With B the unchanged states plus left' right, replace the spread M by B' M B, and leave M B as the product."""
    size, width = matrices.shape[1:]
    for column in range(0, width, WIDTH):
        for index in range(size):
            values = load(matrices, (_UNCHANGED, index, column))
            for part in range(parts):
                values += left[part, index] * load(right, (part, column))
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
def _forget(matrix: Floats, index: int) -> None:
    clear(matrix[index])
    for other in range(len(matrix)):
        matrix[other, index] = 0.0


@bare_inline
def _forget_counters(machine: Machine, matrix: Floats) -> None:
    for index in range(len(matrix)):
        for other in range(len(matrix)):
            matrix[index, other] *= machine.lasting[index] * machine.lasting[other]
