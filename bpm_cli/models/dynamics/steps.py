"""One Euler step, tilted: what the particles and the likeliest path have in common.

Tilting a flow by a multiplies the odds of taking it by exp(a). The counts that leave a compartment stay multinomial,
and the ratio of their true chance to their tilted one is exp(K - sum of a × count), where K is their cumulant
generating function at the tilts. So any tilts that are fixed before the step leave the estimate unbiased.
"""

from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled import lanes
from bpm_cli.compiled.jit import bare_inline
from bpm_cli.compiled.lanes import Lanes, load, store, where

SOURCE, TARGET, COUNTER, RATE = range(4)
TILT, ODDS, LATER_ODDS, HEADS, DISTANCE, STRETCH, SLOPE = range(7)
"""The layers of a step's work. The first four have a row for each flow, and the later odds are those of staying or
of a later rival. The rest have a row for each state: its distance from the path, taken nearly as a log ratio since
outbreaks multiply; that distance's derivative; and the slope of the later rows' log likelihood along it."""
LARGEST_COUNT = 1e12
"""A flow whose mean in one step passes this has exploded, and counts as impossible."""
_LARGEST_TILT = 20.0
"""A larger one comes from a path that has gone astray, and is dropped."""
_LARGEST_CORRECTION = 2.0
"""Far from the path a linear correction overshoots, so it levels off at this."""
_LEAVING_SERIES = (1 / 720, -1 / 120, 1 / 24, -1 / 6, 1 / 2)
"""The chance of leaving over the hazard is 1 less the hazard times this polynomial, where 1 - exp would lose digits."""


class Machine(NamedTuple):
    """A point is a step or a row. Of the states, the first `tracked` are those that the future depends on."""

    theta_code: Ints
    initial_code: Ints
    rate_code: Ints
    density_code: Ints
    site_code: Ints
    inputs: Floats
    """What the code reads at each point."""
    lengths: Floats
    """Of each point: 0 for a row."""
    edges: Ints
    """Each group's first point and first row, and then the number of each."""
    row_points: Ints
    """The first of the points that lead up to each row, and then the number of points."""
    flows: Ints
    """The registers of each flow's source, target, counter and rate."""
    rivals: Ints
    """Where each run of flows with one source begins, and then the number of flows."""
    moves: Floats
    """What one head in each flow adds to the tracked states."""
    initial: Ints
    """The register of each state's initial value."""
    lasting: Floats
    """1 for a compartment, and 0 for a counter, which every row empties."""
    sites: Ints
    """The registers of each observed value, its mean, and the three coefficients of its variance."""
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


def no_twist(machine: Machine) -> Twist:
    """The twisting function that is 1 everywhere, and so leaves every step as the model has it."""
    points, flows, states = len(machine.lengths), len(machine.flows), machine.tracked
    return Twist(
        path=np.zeros((points, states)),
        tilts=np.zeros((points, flows)),
        offsets=np.zeros((points, flows)),
        scales=np.ones((points, states)),
        slopes=np.zeros((points, states)),
        curvatures=np.zeros((points, states, states)),
        flow_curvatures=np.zeros((points, flows, 3)),
    )


def work_for(machine: Machine, width: int) -> Floats:
    return lanes.aligned_zeros(SLOPE + 1, max(len(machine.flows), machine.tracked), width)


@bare_inline
def fill_slopes(twist: Twist, point: int, registers: Floats, column: int, work: Floats) -> None:
    """Fill the layers of `work` that have a row for each tracked state."""
    tracked = twist.path.shape[1]
    for state in range(tracked):
        gap, scale = load(registers, (state, column)) - twist.path[point, state], twist.scales[point, state]
        inverse = scale / ((scale + gap) * (scale + 0.5 * gap))
        store(work, (DISTANCE, state, column), gap * (scale + gap) * inverse)
        store(work, (STRETCH, state, column), (scale + 0.5 * gap) * inverse)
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
def tilted_odds(machine: Machine, length: float, registers: Floats, column: int, work: Floats) -> tuple[Lanes, Lanes]:
    """Fill `work`, given its tilts and the rates. Returns K, and the heads whose rate is negative or undefined."""
    cumulant, illegal = lanes.spread(0.0), lanes.spread(0.0)
    for run in range(len(machine.rivals) - 1):
        first, last = machine.rivals[run], machine.rivals[run + 1]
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
