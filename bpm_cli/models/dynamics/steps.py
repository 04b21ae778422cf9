"""One Euler step, tilted: what the particles and the likeliest path have in common.

Tilting a flow by a multiplies the odds of taking it by exp(a). The counts that leave a compartment stay multinomial,
and the ratio of their true chance to their tilted one is exp(K - sum of a × count), where K is their cumulant
generating function at the tilts. So any tilts that are fixed before the step leave the estimate unbiased.

Before the flows move, a step draws its real noise and updates the real states, as `transition` describes.
"""

from typing import Any, NamedTuple

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled import lanes
from bpm_cli.compiled.addresses import address_of, call_at
from bpm_cli.compiled.jit import bare_inline
from bpm_cli.compiled.lanes import WIDTH, Lanes, load, store, where
from bpm_cli.compiled.references import dereferenced, outlined
from bpm_cli.expressions.program import run
from bpm_cli.models.dynamics.ode import Ode, Scratch, scratch_for, solve

SOURCE, TARGET, COUNTER, RATE = range(4)
STATE, SHAPE, LOCATION, SCALE = range(4)
STEP, START, DOSE = range(3)
"""The stages."""
TILT, ODDS, LATER_ODDS, HEADS, DISTANCE, STRETCH, SLOPE, PENDING = range(8)
"""The layers of a step's work. The first four have a row for each flow, and the later odds are those of staying or
of a later rival. The next three have a row for each state: its distance from the path, taken nearly as a log ratio if
it is positive, since outbreaks multiply; that distance's derivative; and the slope of the later rows' log likelihood
along it. The last has the next value of each updated state."""
LINEAR_SCALE = 1e100
"""Against a scale so large, a ratio is a plain difference."""
LARGEST_COUNT = 1e12
"""A flow whose mean in one step passes this has exploded, and counts as impossible."""
_LARGEST_TILT = 20.0
"""A larger one comes from a path that has gone astray, and is dropped."""
_LARGEST_CORRECTION = 2.0
"""Far from the path a linear correction overshoots, so it levels off at this."""
_LARGEST_OFFSET = 1e6
"""In sds of the noise. A particle that is further from the path has exploded."""
_ROUGH_TOLERANCE = 1e-5
"""Far below the noise of any data."""
_MOST_ROUGH_STEPS = 2000
"""An approximation is tried at absurd thetas, where it should give up soon."""
_LEAVING_SERIES = (1 / 720, -1 / 120, 1 / 24, -1 / 6, 1 / 2)
"""The chance of leaving over the hazard is 1 less the hazard times this polynomial, where 1 - exp would lose digits."""


class Machine(NamedTuple):
    """A point is a step or a row. Of the states, the first `tracked` are those that the future depends on."""

    theta_code: Ints
    initial_code: Ints
    noise_code: Ints
    """What the noises are drawn from."""
    step_code: Ints
    stage_lines: Ints
    """Where each stage's part of that code begins, and then its length."""
    density_code: Ints
    site_code: Ints
    plain_site_code: Ints
    ode: Ode
    """It has no states if the model has none."""
    inputs: Floats
    """What the code reads at each point."""
    lengths: Floats
    """Of each point: 0 for a row."""
    stages: Ints
    """Of each point."""
    edges: Ints
    """Each group's first point and first row, and then the number of each."""
    row_points: Ints
    """The first of the points that lead up to each row, and then the number of points."""
    flows: Ints
    """The registers of each flow's source, target, counter and rate."""
    rivals: Ints
    """Where each run of flows with one source begins, and then the number of flows."""
    noises: Ints
    """The registers of each noise, its shape if it is a gamma, and its location and scale in a step, or else -1."""
    drawn: Ints
    """For each stage, 1 at each noise that it draws."""
    updates: Ints
    """The register of each updated state, tracked ones first, and of its next value in each stage: -1 for the ODE's."""
    legal: Ints
    """For each stage, the register that is 0 where its arguments are illegal."""
    moves: Floats
    """What one head in each flow adds to the tracked states, and then a unit vector for each tracked update."""
    initial: Ints
    """The register of each state's initial value."""
    lasting: Floats
    """0 for a counter or a noise, which every row empties, and 1 for any other state."""
    lowest: Floats
    """Of each state: 0 or minus infinity."""
    whole: Floats
    """1 for each state that counts whole heads."""
    margins: Floats
    """What is added to each tracked state on the path, to give the scale of its ratios."""
    units: Floats
    """What is added to each tracked state's size, to give the scale of a finite difference in it."""
    sites: Ints
    """The registers of each site's value, its mean, and the three coefficients of its variance."""
    plain_sites: Ints
    """The same for each observed value on its own scale."""
    carriers: Floats
    """For each set of compartments that must not empty, 1 at each of its states."""
    costs: Floats
    """Of emptying each of those sets at each point, in log likelihood."""
    density: int
    rough_density: int
    tracked: int


class Twist(NamedTuple):
    """The twisting function: a likely path through the data, and the later rows' log likelihood as a quadratic
    about it. A tilt is the shift that this gives to a flow's natural parameter."""

    path: Floats
    """The tracked states at each point."""
    tilts: Floats
    """Of each flow at each point: those that make the path."""
    offsets: Floats
    """Of each flow at each point: the slope along it at which its tilt needs no correction. That is the tilt itself,
    unless Newton's step has been shortened."""
    scales: Floats
    """Of each state at each point: the size against which a particle's distance from the path is a ratio."""
    slopes: Floats
    """At each point, of the log likelihood of the later rows, in the states."""
    curvatures: Floats
    """How each of those slopes falls as each state rises above the path."""
    flow_curvatures: Floats
    """Of each flow at each point: how far the slope along it falls over half a head."""
    pulls: Floats
    """Of each noise at each point: the slope along it of its log density plus the later rows' log likelihood."""
    noise_curvatures: Floats
    """How each pull falls as each state, or each noise that is drawn no later, rises above the path."""
    anchors: Floats
    """Of each noise at each point: location + scale z on the path, and 1 / scale, which is 0 if it has none."""
    anchor_slopes: Floats
    """The gradient of that location + scale z in the states."""


def no_twist(machine: Machine) -> Twist:
    """The twisting function that is 1 everywhere, and so leaves every step as the model has it."""
    points, flows, states = len(machine.lengths), len(machine.flows), machine.tracked
    path = np.zeros((points, states))
    path[:, machine.noises[machine.noises[:, SHAPE] >= 0, STATE]] = 1.0
    return Twist(
        path=path,
        tilts=np.zeros((points, flows)),
        offsets=np.zeros((points, flows)),
        scales=np.full((points, states), LINEAR_SCALE),
        slopes=np.zeros((points, states)),
        curvatures=np.zeros((points, states, states)),
        flow_curvatures=np.zeros((points, flows, 3)),
        pulls=np.zeros((points, len(machine.noises))),
        noise_curvatures=np.zeros((points, len(machine.noises), states)),
        anchors=np.zeros((points, len(machine.noises), 2)),
        anchor_slopes=np.zeros((points, len(machine.noises), states)),
    )


class Solver(NamedTuple):
    """Of the ODE. It is called by address, so a model without one does not compile it."""

    equations: Ode
    scratch: Scratch
    address: int

    def __reduce__(self) -> tuple[Any, ...]:
        return solver_for, (self.equations,)


def solver_for(equations: Ode) -> Solver:
    scratch = scratch_for(equations)
    examples = equations, np.zeros((1, WIDTH)), np.zeros(1), 1.0, scratch
    return Solver(equations, scratch, address_of(solve, *examples) if len(equations.states) else 0)


def roughly(machine: Machine) -> Machine:
    """With the ODE solved only as closely as an approximation needs."""
    return machine._replace(ode=machine.ode._replace(tolerance=_ROUGH_TOLERANCE, most_steps=_MOST_ROUGH_STEPS))


def work_for(machine: Machine, width: int) -> Floats:
    return lanes.aligned_zeros(PENDING + 1, max(len(machine.flows), len(machine.updates), machine.tracked), width)


@bare_inline
def fill_distances(twist: Twist, point: int, registers: Floats, column: int, work: Floats) -> None:
    for state in range(twist.path.shape[1]):
        gap, scale = load(registers, (state, column)) - twist.path[point, state], twist.scales[point, state]
        inverse = scale / ((scale + gap) * (scale + 0.5 * gap))
        store(work, (DISTANCE, state, column), gap * (scale + gap) * inverse)
        store(work, (STRETCH, state, column), (scale + 0.5 * gap) * inverse)


@bare_inline
def pull(machine: Machine, twist: Twist, point: int, noise: int, column: int, work: Floats) -> Lanes:
    """After `fill_distances`, with the distances of the earlier noises as they were drawn."""
    value = lanes.spread(twist.pulls[point, noise])
    for state in range(machine.noises[noise, STATE]):
        value -= twist.noise_curvatures[point, noise, state] * load(work, (DISTANCE, state, column))
    return where(lanes.absolute(value) < np.inf, value, 0.0)


@bare_inline
def normal_twist(
    machine: Machine, twist: Twist, point: int, noise: int, registers: Floats, column: int, work: Floats
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """A normal's pull and curvature, and the offset and the ratio by which its distance follows from its value.

    The twist takes the step to be linear about the path, and sharp data would magnify that error. So the distance of a
    noise is that which would take the linear step to where the true one goes: offset + ratio (value - path).
    """
    state = machine.noises[noise, STATE]
    path, curvature = twist.path[point, state], twist.noise_curvatures[point, noise, state]
    slope, inverse = path + pull(machine, twist, point, noise, column, work), twist.anchors[point, noise, 1]
    offset, ratio = lanes.spread(0.0), lanes.spread(1.0)
    if inverse > 0.0:
        scale = load(registers, (machine.noises[noise, SCALE], column))
        gap = load(registers, (machine.noises[noise, LOCATION], column)) + scale * path - twist.anchors[point, noise, 0]
        for other in range(machine.noises[0, STATE]):
            gap -= twist.anchor_slopes[point, noise, other] * load(work, (DISTANCE, other, column))
        is_usable = (lanes.absolute(gap) + lanes.absolute(scale)) * inverse < _LARGEST_OFFSET
        offset, ratio = where(is_usable, gap * inverse, 0.0), where(is_usable, scale * inverse, 1.0)
    return ratio * (slope - curvature * offset) - path, curvature * ratio * ratio, offset, ratio


@bare_inline
def fill_slopes(twist: Twist, point: int, registers: Floats, column: int, work: Floats) -> None:
    """Fill the layers of `work` that have a row for each tracked state."""
    tracked = twist.path.shape[1]
    fill_distances(twist, point, registers, column, work)
    for state in range(tracked):
        slope = lanes.spread(twist.slopes[point, state])
        for other in range(tracked):
            slope -= twist.curvatures[point, state, other] * load(work, (DISTANCE, other, column))
        store(work, (SLOPE, state, column), slope)


@bare_inline
def tilt(machine: Machine, twist: Twist, point: int, flow: int, whole: float, column: int, work: Floats) -> Lanes:
    """After `fill_slopes`. `whole` is 1 for a particle, whose counts are whole, and 0 for the path."""
    change, stretch = lanes.spread(-twist.offsets[point, flow]), lanes.spread(0.0)
    for end in range(3):
        state = machine.flows[flow, end]
        if state < machine.tracked:
            moved = machine.moves[flow, state] * load(work, (STRETCH, state, column))
            change += moved * load(work, (SLOPE, state, column))
            stretch += moved * moved * twist.flow_curvatures[point, flow, end]
    change -= whole * stretch
    value = twist.tilts[point, flow] + change / lanes.sqrt(1.0 + change * change * _LARGEST_CORRECTION**-2)
    return where(lanes.absolute(value) < _LARGEST_TILT, value, 0.0)


@bare_inline
def prepare_step(machine: Machine, point: int, registers: Floats, work: Floats, solver: Solver) -> None:
    """Given the noise and its code's results, work out the rates and the pending updates. No state changes."""
    stage = machine.stages[point]
    if solver.address and stage == STEP:
        _solve_ahead(machine, point, registers, work, solver)
    code = machine.step_code[machine.stage_lines[stage] : machine.stage_lines[stage + 1]]
    run(code, registers, machine.inputs[point])
    for update in range(len(machine.updates)):
        value = machine.updates[update, 1 + stage]
        for column in range(0, registers.shape[1] if value >= 0 else 0, WIDTH):
            store(work, (PENDING, update, column), load(registers, (value, column)))


@outlined
def _solve_ahead(machine: Machine, point: int, registers: Floats, work: Floats, solver: Solver) -> None:
    """Leave the ODE's solution pending, and its states as they were."""
    updates = machine.updates
    for update in range(len(updates)):
        for column in range(0, registers.shape[1], WIDTH):
            store(work, (PENDING, update, column), load(registers, (updates[update, 0], column)))
    equations, scratch = dereferenced(solver.equations), dereferenced(solver.scratch)
    call_at(solver.address, (equations, registers, machine.inputs[point], machine.lengths[point], scratch))
    for update in range(len(updates)):
        for column in range(0, registers.shape[1], WIDTH):
            before = load(work, (PENDING, update, column))
            store(work, (PENDING, update, column), load(registers, (updates[update, 0], column)))
            store(registers, (updates[update, 0], column), before)


@bare_inline
def tilted_odds(machine: Machine, length: float, registers: Floats, column: int, work: Floats) -> tuple[Lanes, Lanes]:
    """Fill `work`, given its tilts and the rates. Returns K, and the heads whose rate is negative or undefined."""
    cumulant, illegal = lanes.spread(0.0), lanes.spread(0.0)
    for rivalry in range(len(machine.rivals) - 1):
        first, last = machine.rivals[rivalry], machine.rivals[rivalry + 1]
        heads, hazard = load(registers, (machine.flows[first, SOURCE], column)), lanes.spread(0.0)
        for flow in range(first, last):
            part = load(registers, (machine.flows[flow, RATE], column)) * length
            illegal += where(part >= 0.0, 0.0, heads)
            part = where(part > 1e100, 1e100, where(part > 0.0, part, 0.0))
            store(work, (ODDS, flow, column), part)
            hazard += part
        later, excess = lanes.exp(0.0 - hazard) + 1e-300, lanes.spread(0.0)
        leaving = where(hazard < 0.01, 1.0 - hazard * lanes.polynomial(hazard, _LEAVING_SERIES), (1.0 - later) / hazard)
        for flow in range(last - 1, first - 1, -1):
            chance = load(work, (ODDS, flow, column)) * leaving
            odds = chance * lanes.exp(load(work, (TILT, flow, column)))
            store(work, (ODDS, flow, column), odds)
            store(work, (LATER_ODDS, flow, column), later)
            store(work, (HEADS, flow, column), heads)
            later, excess = later + odds, excess + (odds - chance)
        cumulant += heads * lanes.log1p(excess)
    return cumulant, illegal


@bare_inline
def move(machine: Machine, flow: int, count: Lanes, registers: Floats, column: int) -> None:
    """Take so many heads from a flow's source to its target, and count them."""
    for end, sign in ((SOURCE, -1.0), (TARGET, 1.0), (COUNTER, 1.0)):
        place = machine.flows[flow, end], column
        store(registers, place, load(registers, place) + sign * count)
