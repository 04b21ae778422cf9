"""A dynamics model as a twisted `Process`, eight particles at a time.

Each step owns a uniform for each noise and each flow of each particle, and each row one for resampling. The steps lean
towards the twisting function, as `steps` and `noises` describe. Particles are resampled only when they have grown
uneven, since resampling is what breaks the correlation between the estimates at nearby thetas.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled import lanes
from bpm_cli.compiled.jit import bare_inline, bare_kernel
from bpm_cli.compiled.lanes import WIDTH, Lanes, load, padded, store, where
from bpm_cli.compiled.references import outlined, referenced
from bpm_cli.expressions.program import run
from bpm_cli.integrate.particles.process import Process, Rows, loop_for
from bpm_cli.integrate.particles.resampling import Particles
from bpm_cli.integrate.particles.system import ParticleSystem
from bpm_cli.models.dynamics import noises, steps
from bpm_cli.models.dynamics.counts import binomial
from bpm_cli.models.dynamics.machine import Assembled
from bpm_cli.models.dynamics.steps import LARGEST_COUNT, START, Machine, Twist
from bpm_cli.randomness.layout import Layout

_ESS_THRESHOLD = 0.5
"""The usual choice in adaptive resampling."""
_QUADRATIC_REACH = 10.0
"""Beyond this squared distance from the path, the log of the twist falls linearly, in case it is too sharp."""
_LARGEST_LOG_TWIST = 1e9
"""It is added to a log weight and later taken off again, so a larger one would round that away."""
_LARGEST_STATE = 1e100
"""A real state that passes this has exploded, and counts as impossible."""


class _Given(NamedTuple):
    machine: Machine
    theta: Floats
    twist: Twist
    registers: Floats
    """Whose first rows are the particles' states."""
    work: Floats
    solver: steps.Solver
    offsets: Ints
    """Where each row's numbers begin in u."""
    illegal_point: Ints
    """One number: where a live particle met an illegal rate or argument."""
    is_fresh: Ints
    """One number: 1 if the particles hold their initial values, and so have yet to take their start's step."""


def numbers_by_row(machine: Machine, samples: int) -> Ints:
    draws = (len(machine.flows) + machine.drawn.sum(axis=1))[machine.stages] * (machine.lengths > 0)
    return np.add.reduceat(draws, machine.row_points[:-1]) * padded(samples) + 1


def filter_layout(machine: Machine, samples: int) -> Layout:
    """A unit is a whole group, or in a single series the steps up to a row."""
    counts, first_rows = numbers_by_row(machine, samples), machine.edges[:-1, 1]
    return Layout(np.add.reduceat(counts, first_rows) if len(first_rows) > 1 else counts, samples, uniform=True)


class Population(ParticleSystem):
    """`twist_at` gives the filter's twist at a theta. `object_to` hears of an illegal point: its theta and states."""

    keyed = True

    def __init__(
        self,
        assembled: Assembled,
        samples: int,
        twist_at: Callable[[Floats], Twist] | None = None,
        object_to: Callable[[Floats, int, Floats], None] | None = None,
    ) -> None:
        machine, registers = assembled.machine, assembled.registers(padded(samples))
        edges, states = machine.edges[:, 1].copy(), registers[: len(machine.initial)]
        super().__init__(filter_layout(machine, samples), edges, states, assembled.state_rows)
        self._machine, self._twist_at, self._object_to = machine, twist_at, object_to
        offsets = np.append(0, np.cumsum(numbers_by_row(machine, samples)))
        self._resampling_numbers = offsets[1:] - 1
        self._illegal_point = np.array([-1])
        work = steps.work_for(machine, registers.shape[1])
        self._scratch = registers, work, steps.solver_for(machine.ode), offsets, self._illegal_point, np.array([0])
        self._latest: tuple[bytes, Twist] | None = None

    @cached_property
    def _no_twist(self) -> Twist:
        return steps.no_twist(self._machine)

    def _twist_for(self, theta: Floats, rows: Rows) -> Twist:
        """The latest is kept, since a path is often drawn at the theta that was just accepted."""
        if self._twist_at is None or not rows.weighs:
            return self._no_twist
        if self._latest is None or self._latest[0] != theta.tobytes():
            self._latest = theta.tobytes(), self._twist_at(theta)
        return self._latest[1]

    def run(self, theta: Floats, u: Floats, rows: Rows, particles: Particles) -> float:
        twist, numbers = self._twist_for(theta, rows), u[0]
        given = _Given(self._machine, theta, twist, *self._scratch)
        estimate = _run(given, numbers, numbers[self._resampling_numbers], rows, particles)
        if (point := self._illegal_point.item()) < 0:
            return estimate
        particles.estimates[:] = -np.inf
        if self._object_to:
            self._object_to(theta, point, particles.states[self.components][:, particles.log_weights > -np.inf])
        return -np.inf

    def last_stand(self, theta: Floats, u: Floats) -> tuple[int, Floats]:
        """Where the estimate is zero: the first row that no particle survived, and their states there."""
        particles = self.traced(theta, u)
        row = int(particles.last_rows[particles.estimates.argmin()])
        return row, particles.history[row, self.components]


@bare_inline
def _initial(given: _Given, u: Floats, row: int, particles: Particles) -> bool:
    """An initial value out of range makes theta impossible, and is no error."""
    machine, registers, is_possible = given.machine, given.registers, True
    run(machine.initial_code, registers, machine.inputs[machine.row_points[row]])
    for state in range(len(machine.initial)):
        value = registers[machine.initial[state], 0]
        value = np.rint(value) if machine.whole[state] else value
        is_possible &= machine.lowest[state] <= value
        is_possible &= abs(value) <= (LARGEST_COUNT if machine.whole[state] else _LARGEST_STATE)
        for column in range(0, registers.shape[1], WIDTH):
            store(registers, (state, column), lanes.spread(value if is_possible else 0.0))
    given.is_fresh[0] = 1
    if not is_possible:
        for particle in range(particles.size):
            particles.log_weights[particle] = -np.inf
    return True


@outlined
def _step(given: _Given, u: Floats, row: int, particles: Particles) -> bool:
    """Empty the counters, and take all the Euler steps up to the row."""
    machine, registers = given.machine, given.registers
    for state in range(len(machine.initial)):
        for column in range(0, registers.shape[1], WIDTH):
            store(registers, (state, column), load(registers, (state, column)) * machine.lasting[state])
    used = given.offsets[row]
    for point in range(machine.row_points[row], machine.row_points[row + 1] - 1):
        if machine.stages[point] == START and not given.is_fresh[0]:
            continue
        if len(machine.noises):
            used = _draw_noise(given, point, u, used, particles.log_weights)
        if not _euler_step(given, point, u, used, particles.log_weights):
            given.illegal_point[0] = point
            return False
        used += len(machine.flows) * registers.shape[1]
    given.is_fresh[0] = 0
    return True


@outlined
def _draw_noise(given: _Given, point: int, u: Floats, used: int, log_weights: Floats) -> int:
    """Returns the place in u after the numbers that it took."""
    machine, twist, registers, work = given.machine, given.twist, given.registers, given.work
    run(machine.noise_code, registers, machine.inputs[point])
    for column in range(0, registers.shape[1], WIDTH):
        steps.fill_distances(twist, point, registers, column, work)
        weight = load(log_weights, (column,))
        for noise in range(len(machine.noises)):
            if not machine.drawn[machine.stages[point], noise]:
                continue
            state, shape_register = machine.noises[noise, steps.STATE], machine.noises[noise, steps.SHAPE]
            path = twist.path[point, state]
            if shape_register < 0:
                pull, curvatures, offset, ratio = steps.normal_twist(
                    machine, twist, point, noise, registers, column, work
                )
                value, correction = noises.twisted_normal(path, pull, curvatures, load(u, (used,)))
                distance = offset + ratio * (value - path)
            else:
                shape = noises.usable_shape(load(registers, (shape_register, column)))
                pull = steps.pull(machine, twist, point, noise, column, work)
                curvature = twist.noise_curvatures[point, noise, state]
                value, correction = noises.twisted_gamma(shape, path, pull, curvature, load(u, (used,)))
                distance = value - path
            store(registers, (state, column), value)
            store(work, (steps.DISTANCE, state, column), distance)
            weight += correction
            used += WIDTH
        store(log_weights, (column,), weight)
    return used


@bare_inline
def _update(machine: Machine, point: int, registers: Floats, column: int, work: Floats, weight: Lanes) -> Lanes:
    """Give the states their pending values. Returns the log weights, or NaN, having changed nothing, if illegal."""
    stage = machine.stages[point]
    is_illegal = load(registers, (machine.legal[stage], column)) == 0.0
    for update in range(len(machine.updates)):
        value = load(work, (steps.PENDING, update, column))
        is_illegal = is_illegal | (value != value)
    if lanes.any_lane(is_illegal & (weight > -np.inf)):
        return lanes.spread(np.nan)
    for update in range(len(machine.updates)):
        state, value = machine.updates[update, 0], load(work, (steps.PENDING, update, column))
        largest = _LARGEST_STATE
        if machine.whole[state]:
            value, largest = lanes.floor(value + 0.5), LARGEST_COUNT
        if stage == START:  # An initial value out of range is impossible, and no error.
            value = where(value >= machine.lowest[state], value, np.inf)
        else:  # The ODE's error may take an empty compartment just below 0.
            value = where(value < machine.lowest[state], machine.lowest[state], value)
        is_in_range = lanes.absolute(value) < largest
        weight = where(is_in_range, weight, -np.inf)
        store(registers, (state, column), where(is_in_range, value, load(registers, (state, column))))
    return where(weight > -np.inf, weight, -np.inf)


@bare_inline
def _euler_step(given: _Given, point: int, u: Floats, used: int, log_weights: Floats) -> bool:
    machine, twist = given.machine, given.twist
    registers, work = given.registers, given.work
    steps.prepare_step(machine, point, registers, work, given.solver)
    for column in range(0, registers.shape[1], WIDTH):
        if len(machine.flows):
            steps.fill_slopes(twist, point, registers, column, work)
        for flow in range(len(machine.flows)):
            store(work, (steps.TILT, flow, column), steps.tilt(machine, twist, point, flow, 1.0, column, work))
        cumulant, illegal = steps.tilted_odds(machine, machine.lengths[point], registers, column, work)
        weight = load(log_weights, (column,))
        if lanes.any_lane((illegal > 0.0) & (weight > -np.inf)):
            return False
        weight += cumulant
        if len(machine.updates) or len(machine.noises):
            weight = _update(machine, point, registers, column, work, weight)
            if lanes.any_lane(weight != weight):
                return False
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
        store(log_weights, (column,), weight)
    return True


@bare_inline
def _log_density(given: _Given, row: int, particles: Particles) -> bool:
    machine, registers = given.machine, given.registers
    point = machine.row_points[row + 1] - 1
    run(machine.density_code, registers, machine.inputs[point])
    for column in range(0, registers.shape[1], WIDTH):
        density, weight = load(registers, (machine.density, column)), load(particles.log_weights, (column,))
        if lanes.any_lane((density != density) & (weight > -np.inf)):
            given.illegal_point[0] = point
            return False
        store(particles.log_weights, (column,), where(density < np.inf, weight + density, -np.inf))
    return True


@bare_inline
def _twist(given: _Given, row: int, particles: Particles) -> None:
    """The quadratic about the path, less the cost of having died out."""
    machine, registers, work = given.machine, given.registers, given.work
    point = machine.row_points[row + 1] - 1
    for column in range(0, registers.shape[1], WIDTH):
        value, square = lanes.spread(0.0), lanes.spread(0.0)
        steps.fill_slopes(given.twist, point, registers, column, work)
        for state in range(machine.tracked):
            distance, slope = load(work, (steps.DISTANCE, state, column)), given.twist.slopes[point, state]
            value += slope * distance
            square += (slope - load(work, (steps.SLOPE, state, column))) * distance
        value -= _QUADRATIC_REACH * (lanes.sqrt(1.0 + square / _QUADRATIC_REACH) - 1.0)
        for group in range(len(machine.carriers)):
            heads = lanes.spread(0.0)
            for state in range(machine.tracked):
                heads += machine.carriers[group, state] * load(registers, (state, column))
            value -= where(heads > 0.0, 0.0, machine.costs[point, group])
        store(particles.log_twists, (column,), where(lanes.absolute(value) < _LARGEST_LOG_TWIST, value, 0.0))


@bare_inline
def _sort_keys(given: _Given, row: int, particles: Particles) -> None:
    """Along the direction in which the twist curves most, which is what the later rows tell apart."""
    machine, point = given.machine, given.machine.row_points[row + 1] - 1
    path, curvature = given.twist.path[point], given.twist.curvatures[point]
    sharpest, most = 0, 0.0
    for state in range(machine.tracked):
        sharpness = curvature[state, state] * (path[state] + 1.0 if machine.whole[state] else 1.0)
        if sharpness > most:
            sharpest, most = state, sharpness
    is_curved = most > 0.0
    for column in range(0, given.registers.shape[1], WIDTH):
        key = lanes.spread(0.0)
        for state in range(machine.tracked):
            key += (curvature[sharpest, state] if is_curved else state + 1.0) * load(given.registers, (state, column))
        store(particles.keys, (column,), key)


_loop = outlined(
    loop_for(
        Process(_initial, _step, _log_density, _twist, _sort_keys, starts_earlier=True, ess_threshold=_ESS_THRESHOLD)
    )
)


@bare_kernel
def _run(given: _Given, u: Floats, uniforms: Floats, rows: Rows, particles: Particles) -> float:
    given.illegal_point[0] = -1
    given.is_fresh[0] = 0
    run(given.machine.theta_code, given.registers, given.theta)
    return _loop(referenced(given), u, uniforms, rows, particles)
