"""A system and its data as the arrays that the kernels read."""

from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.lanes import aligned_zeros, padded
from bpm_cli.expressions.program import Assembler
from bpm_cli.models.dynamics.extinction import carriers
from bpm_cli.models.dynamics.ode import build_ode
from bpm_cli.models.dynamics.series import SteppedSeries
from bpm_cli.models.dynamics.sites import observed
from bpm_cli.models.dynamics.steps import LINEAR_SCALE, STEP, Machine
from bpm_cli.models.dynamics.system import Flow, System
from bpm_cli.models.dynamics.transition import STAGE, STEP_LENGTH, Stage, Transition

_OUTSIDE = "(outside)"
_OUTSIDE_COUNT = 2.0**100
"""Births come from a compartment so large that its binomial is a Poisson to rounding, and no count changes it."""
_HEADS_MARGIN = 2.5
"""Added to a count on the path, to give the scale of its ratios. Trials with few cases did best from 2 to 4."""
_POSITIVE_MARGIN = 1e-100
"""The same for a positive real state, which has no natural unit."""
_REAL_UNIT = 0.01
"""The size that a real state is taken to have near 0, for finite differences."""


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
    return _Builder(system).assembled(series, theta)


class _Builder:
    """The registers begin with the tracked states, the noises, and the other states, all of which particles carry."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._graph = graph = system.graph
        self._transition = transition = Transition(system)
        self._stages = transition.stages
        linear = {*system.lasting} - {*system.compartments, *transition.positive}
        self._observed = [observed(graph, each, linear) for each in system.observations]
        flows = [flow for stage in self._stages for flow in stage.flows]
        expressions = [expression for stage in self._stages for expression in stage.expressions]
        expressions += [*transition.derivatives.values(), *(each.density for each in self._observed)]
        read = {*graph.names(expressions, "state"), *(flow.source for flow in flows)}
        names = system.states
        self._tracked = [*(name for name in names if name in read), *transition.noises]
        self._carried = [*self._tracked, *(name for name in names if name not in read)]
        heads = [name for stage in self._stages for name in stage.heads]
        counters = [flow.name for flow in flows if flow.name not in names]
        self._states = [*self._carried, *counters, *heads, _OUTSIDE]
        self._assembler = Assembler(graph, self._states, system.parameters)
        # A flow takes from its source's register. So a binomial's n is copied at each step, by adding a state of 0.
        self._heads = {
            name: graph.apply("+", value, graph.symbol("state", name))
            for stage in self._stages
            for name, value in stage.heads.items()
        }
        self._flows = sorted(self._staged_flows(), key=lambda flow: self._states.index(flow.source or _OUTSIDE))
        updated = {*transition.derivatives, *(name for stage in self._stages for name in stage.updates)}
        self._updated = [name for name in self._carried if name in updated]

    def _staged_flows(self) -> list[Flow]:
        """With a rate for each head, which is 0 in the other stages."""
        graph, transition = self._graph, self._transition
        flows = []
        for number, stage in enumerate(self._stages):
            for flow in stage.flows:
                rate = flow.rate if flow.source else graph.apply("/", flow.rate, graph.number(_OUTSIDE_COUNT))
                if transition.start.updates or transition.dose.updates:
                    parts = {"stage": graph.symbol(*STAGE), "own": graph.number(number), "rate": rate}
                    rate = graph.fill("where(stage == own, rate, 0)", parts)
                flows.append(replace(flow, rate=rate))
        return flows

    def _legal(self, stage: Stage) -> int:
        return reduce(partial(self._graph.apply, "*"), stage.conditions, self._graph.number(1))

    def _stage_code(self, stage: Stage) -> Ints:
        heads = [self._heads[name] for name in stage.heads]
        rates = [flow.rate for flow in self._flows]
        return self._assembler.assemble([*rates, *heads, *stage.updates.values(), self._legal(stage)])

    def _noise_parts(self) -> list[tuple[int | None, ...]]:
        """The state, the shape, the location and the scale of each noise."""
        transition = self._transition
        shapes = transition.step.gammas | transition.start.gammas
        return [
            (self._graph.symbol("state", name), shapes.get(name), *transition.step.shifts.get(name, (None, None)))
            for name in transition.noises
        ]

    def _flow_registers(self) -> Ints:
        register, index = self._assembler.register, self._states.index
        table = np.zeros((len(self._flows), 4), np.int64)
        for row, flow in zip(table, self._flows, strict=True):
            source = (
                register(self._heads[flow.source]) if flow.source in self._heads else index(flow.source or _OUTSIDE)
            )
            row[:] = source, index(flow.target or _OUTSIDE), index(flow.name), register(flow.rate)
        return table

    def _update_registers(self) -> Ints:
        table = np.zeros((len(self._updated), 1 + len(self._stages)), np.int64)
        for row, name in zip(table, self._updated, strict=True):
            own = self._graph.symbol("state", name)
            values = [stage.updates.get(name, own) for stage in self._stages]
            row[:] = [self._assembler.register(expression) for expression in (own, *values)]
            if name in self._transition.derivatives:
                row[1] = -1
        return table

    def _moves(self, flows: Ints, updates: Ints) -> Floats:
        tracked = len(self._tracked)
        width = padded(tracked + 1)
        moves = np.zeros((len(flows), width))
        for move, rows in zip(moves, flows[:, :3], strict=True):
            np.add.at(move, rows[rows < tracked], np.array([-1, 1, 1])[rows < tracked])
        return np.vstack([moves, np.eye(width)[updates[updates[:, 0] < tracked, 0]]])

    def _scales(self) -> tuple[Floats, Floats]:
        """The margins and the units of the tracked states."""
        system, transition = self._system, self._transition
        counts = {*system.compartments, *(flow.name for flow in system.flows), *(flow.target for flow in self._flows)}
        margins = np.full(len(self._tracked), LINEAR_SCALE)
        units = np.ones(padded(len(self._tracked) + 1))
        for index, name in enumerate(self._tracked):
            if name in counts:
                margins[index] = _HEADS_MARGIN
            elif name in transition.positive:
                margins[index] = units[index] = _POSITIVE_MARGIN
            elif name in system.lasting:
                units[index] = _REAL_UNIT
        return margins, units

    def assembled(self, series: SteppedSeries, theta: Floats) -> Assembled:
        system, graph, transition, assembler = self._system, self._graph, self._transition, self._assembler
        register, nothing = assembler.register, graph.number(0)
        initial = [transition.initial.get(name, nothing) for name in self._carried]
        density = reduce(partial(graph.apply, "+"), [each.density for each in self._observed])
        rough = reduce(partial(graph.apply, "+"), [each.rough_density for each in self._observed])
        sites = [site for each in self._observed for site in each.sites]
        plain_sites = [each.plain_site for each in self._observed]
        noise_code = assembler.assemble([part for parts in self._noise_parts() for part in parts if part is not None])
        stage_codes = [self._stage_code(stage) for stage in self._stages]
        if not transition.derivatives:  # Solving the ODE may overwrite what the noise's code left.
            stage_codes[STEP] = stage_codes[STEP][~np.isin(stage_codes[STEP][:, 1], noise_code[:, 1])]
        codes = {
            "initial_code": assembler.assemble(initial),
            "noise_code": noise_code,
            "step_code": np.vstack(stage_codes),
            "stage_lines": np.cumsum([0, *map(len, stage_codes)]),
            "density_code": assembler.assemble([density]),
            "plain_site_code": assembler.assemble([part for site in plain_sites for part in site]),
            "site_code": assembler.assemble([rough, *(part for site in sites for part in site)]),
        }

        equations = build_ode(assembler, system, transition.derivatives, together=True)

        points, stages = transition.points(series)
        scope = series.scope(points.holding, points.times) | {STEP_LENGTH: points.lengths, STAGE: 1.0 * stages}
        inputs = np.zeros((len(points.times), len(assembler.inputs)))
        for index, values in enumerate(graph.evaluate(assembler.inputs, scope)):
            inputs[:, index] = values
        row_points = np.append(0, points.rows + 1)

        needed = carriers(system, series, theta)
        members = np.zeros((len(needed), padded(len(self._tracked) + 1)))
        costs = np.zeros((len(points.times), len(needed)))
        for index, (names, cost) in enumerate(needed.items()):
            members[index, [self._tracked.index(name) for name in names if name in self._tracked]] = 1.0
            costs[:, index] = np.repeat(cost, np.diff(row_points))

        flows, updates = self._flow_registers(), self._update_registers()
        noises = [[-1 if part is None else register(part) for part in parts] for parts in self._noise_parts()]
        counts = [*system.compartments, *(flow.name for flow in system.flows)]
        margins, units = self._scales()
        machine = Machine(
            theta_code=assembler.on_theta(),
            **codes,
            ode=equations,
            inputs=inputs,
            lengths=points.lengths,
            stages=stages,
            edges=np.column_stack([row_points[series.edges], series.edges]),
            row_points=row_points,
            flows=flows,
            rivals=np.flatnonzero(np.diff(flows[:, 0], prepend=-1, append=-1)) if len(flows) else np.zeros(1, np.int64),
            noises=np.array(noises, np.int64).reshape(-1, 4),
            drawn=np.array([[name in stage.noises for name in transition.noises] for stage in self._stages], np.int64),
            updates=updates,
            legal=np.array([register(self._legal(stage)) for stage in self._stages]),
            moves=self._moves(flows, updates),
            initial=np.array([register(value) for value in initial]),
            lasting=np.isin(self._carried, system.lasting).astype(float),
            lowest=np.where(np.isin(self._carried, counts), 0.0, -np.inf),
            whole=np.isin(self._carried, [] if system.deterministic else counts).astype(float),
            margins=margins,
            units=units,
            sites=np.array([[register(part) for part in site] for site in sites]),
            plain_sites=np.array([[register(part) for part in site] for site in plain_sites]),
            carriers=members,
            costs=costs,
            density=register(density),
            rough_density=register(rough),
            tracked=len(self._tracked),
        )
        numbers = assembler.numbers()
        numbers[self._states.index(_OUTSIDE)] = _OUTSIDE_COUNT
        return Assembled(machine, numbers, np.array([self._states.index(name) for name in system.states]))
