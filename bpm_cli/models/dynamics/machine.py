"""A system and its data as the arrays that the kernels read."""

from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.lanes import aligned_zeros, padded
from bpm_cli.expressions.program import Assembler
from bpm_cli.models.dynamics.extinction import carriers
from bpm_cli.models.dynamics.observations import DISTRIBUTIONS
from bpm_cli.models.dynamics.series import SteppedSeries
from bpm_cli.models.dynamics.steps import Machine
from bpm_cli.models.dynamics.system import Observation, System

_OUTSIDE = "(outside)"
_OUTSIDE_COUNT = 2.0**100
"""Births come from a compartment so large that its binomial is a Poisson to rounding, and no count changes it."""


class Assembled(NamedTuple):
    machine: Machine
    numbers: Floats
    """What each register starts with."""
    state_rows: Ints
    """The register of each of the system's states."""

    def registers(self, width: int) -> Floats:
        registers = aligned_zeros(len(self.numbers), width)
        registers[:] = self.numbers[:, np.newaxis]
        return registers


def assemble(system: System, series: SteppedSeries, theta: Floats) -> Assembled:
    """`theta` is any ordinary one."""
    graph, points = system.graph, series.points()
    read = {*graph.names([*system.dynamics, *system.observed], "state"), *(flow.source for flow in system.flows)}
    tracked = [name for name in system.states if name in read]
    states = [*tracked, *(name for name in system.states if name not in read), _OUTSIDE]
    assembler = Assembler(graph, states, system.parameters)

    flows = sorted(system.flows, key=lambda flow: states.index(flow.source or _OUTSIDE))
    outside, nothing = graph.number(_OUTSIDE_COUNT), graph.number(0)
    rates = [flow.rate if flow.source else graph.apply("/", flow.rate, outside) for flow in flows]
    ends = np.array(
        [[states.index(end or _OUTSIDE) for end in (flow.source, flow.target, flow.name)] for flow in flows]
    )
    moves = np.zeros((len(flows), padded(len(states))))
    for move, rows in zip(moves, ends, strict=True):
        np.add.at(move, rows, [-1, 1, 1])
    moves[:, len(tracked) :] = 0

    initial = [system.initial.get(name, nothing) for name in states[:-1]]
    density, rough, sites = nothing, nothing, []
    for observation in system.observations:
        exact, softened, site = _observed(system, observation)
        density, rough = graph.apply("+", density, exact), graph.apply("+", rough, softened)
        sites.append(site)
    sections = initial, rates, [density], [rough, *(part for site in sites for part in site)]
    initial_code, rate_code, density_code, site_code = map(assembler.assemble, sections)
    inputs = np.zeros((len(points.times), len(assembler.inputs)))
    for index, values in enumerate(graph.evaluate(assembler.inputs, series.scope(points.holding, points.times))):
        inputs[:, index] = values

    needed = carriers(system, series, theta)
    members, costs = np.zeros((len(needed), padded(len(states)))), np.zeros((len(points.times), len(needed)))
    for index, (names, cost) in enumerate(needed.items()):
        members[index, [tracked.index(name) for name in names if name in tracked]] = 1.0
        costs[:, index] = np.repeat(cost, series.steps + 1)

    machine = Machine(
        theta_code=assembler.on_theta(),
        initial_code=initial_code,
        rate_code=rate_code,
        density_code=density_code,
        site_code=site_code,
        inputs=inputs,
        lengths=points.lengths,
        edges=np.column_stack([np.append(0, points.rows + 1)[series.edges], series.edges]),
        row_points=np.append(0, points.rows + 1),
        flows=np.column_stack([ends, [assembler.register(rate) for rate in rates]]),
        rivals=np.flatnonzero(np.diff(ends[:, 0], prepend=-1, append=-1)),
        moves=moves,
        initial=np.array([assembler.register(value) for value in initial]),
        lasting=np.array([float(name in system.compartments) for name in states[:-1]]),
        sites=np.array([[assembler.register(part) for part in site] for site in sites]),
        density=assembler.register(density),
        carriers=members,
        costs=costs,
        rough_density=assembler.register(rough),
        tracked=len(tracked),
    )
    numbers = assembler.numbers()
    numbers[len(states) - 1] = _OUTSIDE_COUNT
    return Assembled(machine, numbers, np.array([states.index(name) for name in system.states]))


def _observed(system: System, observation: Observation) -> tuple[int, int, list[int]]:
    """The log density (NaN for illegal arguments), its softened form, and the parts of a site."""
    graph, distribution = system.graph, DISTRIBUTIONS[observation.distribution]
    y = graph.symbol("column", observation.column)
    given = observation.arguments | {"y": y}
    soft = {
        name: graph.fill(text, given) for name, text in zip(distribution.arguments, distribution.softened, strict=True)
    }
    exact = f"where({distribution.valid}, {distribution.log_density}, 0 / 0)"
    softened = graph.apply(
        "-", graph.fill(distribution.log_density, given | soft), graph.fill(distribution.shortfall, given)
    )
    return (
        graph.fill(f"where(y == y, {exact}, 0)", given),
        graph.fill("where(y == y, softened, 0)", {"y": y, "softened": softened}),
        [y, observation.mean, *(graph.fill(text, given) for text in distribution.variance)],
    )
