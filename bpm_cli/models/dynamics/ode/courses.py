"""The course that a model without noise takes through a series, and the log density of the data along it."""

import copy
from functools import cached_property
from typing import Any, Self

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.lanes import WIDTH, aligned_zeros
from bpm_cli.expressions.program import Assembler, split_reads
from bpm_cli.models.dynamics.dosing import ADDED
from bpm_cli.models.dynamics.observations import DISTRIBUTIONS
from bpm_cli.models.dynamics.ode import walk
from bpm_cli.models.dynamics.ode.arrays import Scratch, scratch_for
from bpm_cli.models.dynamics.ode.equations import build_ode
from bpm_cli.models.dynamics.ode.stops import Stops, jumps_in_time, stops_of
from bpm_cli.models.dynamics.series import SteppedSeries
from bpm_cli.models.dynamics.system import Observation, System, bolus_column

_LINE_WORK = 3.0
"""The nanoseconds of one instruction for eight lanes, on average."""
_READ_WORK = 6.0
"""The same for filling a register from eight rows."""
_STOP_WORK = 60.0
"""The same for a stop, apart from its instructions."""
_STAGE_WORK = 8.0
"""The same for one state in one stage of a step."""
_MATRIX_WORK = 6.0
"""The same for a matrix exponential, over the cube of its size."""
_STAGES = 6
_SEARCH_TOLERANCE = 1e-5
"""It takes under half the steps, and moves a mode by far less than its sd."""
_SEARCH_STEPS = 300
"""That a search may always take between two rows. It is some twenty turns of an oscillator, which no data follow."""
_NO_PATHS = np.empty((0, 0, 0))


def log_density_of(system: System, observation: Observation) -> int:
    """0 where the column is missing, and NaN where an argument is illegal."""
    distribution = DISTRIBUTIONS[observation.distribution]
    symbols = observation.arguments | {"y": system.graph.symbol("column", observation.column)}
    return system.graph.fill(
        f"where(y == y, where({distribution.valid}, {distribution.log_density}, 0 / 0), 0)", symbols
    )


class Courses:
    """Unless `traced`, it solves only for the states on which the observations depend, and cannot give paths."""

    def __init__(self, system: System, series: SteppedSeries, traced: bool = False) -> None:
        self.system = system
        self.series = series
        graph = system.graph
        assembler = Assembler(graph, system.states, system.parameters)
        wanted = system.states if traced else _observed_states(system)
        derivatives = {name: value for name, value in system.derivatives.items() if name in wanted}
        later = {state.name: state.next.mean for state in system.reals if state.next}
        jumps = [] if later else jumps_in_time(system, list(derivatives.values()))
        self._stops = stops = stops_of(system, series, jumps)
        self.ode = build_ode(assembler, system, derivatives, frozen=jumps)

        initial = dict.fromkeys((flow.name for flow in system.flows), graph.number(0))
        initial |= system.initial | {state.name: state.initial.mean for state in system.reals}
        is_possible = graph.number(1)
        for value in system.initial.values():
            is_possible = graph.fill("where(x >= 0, so_far, 0)", {"x": value, "so_far": is_possible})
        density = graph.number(0) if traced else _guarded_density(system, [*derivatives, *later])
        boluses, lags = (system.doses.boluses, system.doses.lags) if system.doses else ({}, {})
        boluses = {name: value for name, value in boluses.items() if series.columns[bolus_column(name)].any()}
        parts = [
            assembler.assemble([*initial.values(), is_possible]),
            np.vstack([self.ode.held_code, assembler.assemble(list(later.values()))]),
            assembler.assemble([density]),
            assembler.assemble([*boluses.values(), *lags.values()]),
        ]
        reads, codes = zip(*map(split_reads, [assembler.on_theta(), *parts]), strict=True)

        def table(rows: list[list[int]], width: int) -> Ints:
            return np.array(rows, np.int64).reshape(-1, width)

        register, position = assembler.register, system.states.index
        doses = [
            [position(name), register(boluses[name]), register(lags[name]) if name in lags else -1] for name in boluses
        ]
        rows = np.append(stops.rows, -1)
        is_added = np.append(series.columns.get(ADDED, np.zeros(len(series))), 1.0)
        self._route = walk.Route(
            reads=np.vstack(reads),
            code=np.vstack(codes),
            parts=np.cumsum([(0, 0), *zip(map(len, reads), map(len, codes), strict=True)], axis=0),
            start_inputs=self._inputs(
                assembler.inputs, series.scope(series.edges[:-1], series.starts), series.group_count
            ),
            stretch_inputs=self._stretch_inputs(assembler.inputs, stops, at_middle=bool(jumps)),
            row_inputs=self._row_inputs(assembler.inputs, rows, list(boluses)),
            lengths=np.append(stops.lengths, 0.0),
            events=np.append(self._events(list(boluses), traced), 0)[rows],
            rows=rows,
            kept_counts=is_added[rows],
            edges=stops.edges,
            initial=table([[position(name), register(value)] for name, value in initial.items()], 2),
            later=table([[position(name), register(value)] for name, value in later.items()], 2),
            doses=table(doses, 3),
            effects=np.array([position(name) for name in system.varying], np.int64),
            counts=np.array([position(flow.name) for flow in system.flows if flow.name in wanted], np.int64),
            is_possible=register(is_possible),
            density=register(density),
        )
        self._numbers = assembler.numbers()
        self.stop_counts = np.diff(stops.edges)
        self._most_stops = int(self.stop_counts.max())

    def _inputs(self, expressions: list[int], scope: dict[tuple[str, str], Any], count: int) -> Floats:
        unseen = {("column", observation.column): np.nan for observation in self.system.observations}
        inputs = np.zeros((count, len(expressions)))
        for index, values in enumerate(self.system.graph.evaluate(expressions, unseen | scope)):
            inputs[:, index] = values
        return inputs

    def _stretch_inputs(self, expressions: list[int], stops: Stops, at_middle: bool) -> Floats:
        """What jumps in time is taken in the middle of a stretch, where rounding cannot put it on the wrong side."""
        graph, series = self.system.graph, self.series
        inputs = self._inputs(expressions, series.scope(stops.holding, stops.times), len(stops.times))
        if at_middle:
            middles = self._inputs(
                expressions, series.scope(stops.holding, stops.times + stops.lengths / 2), len(inputs)
            )
            inputs = np.where([bool(graph.nodes[index].arguments) for index in expressions], middles, inputs)
        return np.vstack([inputs, inputs[-1]])

    def _row_inputs(self, expressions: list[int], rows: Ints, dosed: list[str]) -> Floats:
        """A stop without a row observes nothing and gives no dose."""
        scope = self.series.scope(rows, self.series.times[rows])
        blanks = {observation.column: np.nan for observation in self.system.observations}
        blanks |= {bolus_column(name): 0.0 for name in dosed}
        for name, blank in blanks.items():
            scope["column", name] = np.where(rows < 0, blank, scope.get(("column", name), blank))
        return self._inputs(expressions, scope, len(rows))

    def _events(self, dosed: list[str], traced: bool) -> Ints:
        columns, events = self.series.columns, np.zeros(len(self.series), np.int64)
        for observation in [] if traced else self.system.observations:
            events[~np.isnan(columns[observation.column])] |= walk.OBSERVES
        for name in dosed:
            events[columns[bolus_column(name)] != 0] |= walk.DOSES
        return events

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_scratch"}

    @cached_property
    def _scratch(self) -> tuple[walk.Walker, Scratch]:
        registers = aligned_zeros(len(self._numbers), WIDTH)
        registers[:] = self._numbers[:, np.newaxis]
        has_lags = (self._route.doses[:, 2] >= 0).any()
        walker = walk.Walker(
            registers=registers,
            places=np.zeros((walk.PLACES, WIDTH), np.int64),
            held=aligned_zeros(len(self.system.states), WIDTH),
            waiting=np.zeros((WIDTH if has_lags else 0, self._most_stops, 3)),
            left=aligned_zeros(WIDTH),
        )
        return walker, scratch_for(self.ode)

    def log_densities(self, thetas: Floats, effects: Floats, groups: Ints, most_stops: int | None = None) -> Floats:
        """Of each lane, as `walk` has it, up to so many stops of its group."""
        densities = np.empty(len(groups))
        stops = most_stops or self._most_stops
        walk.walk(self._route, self.ode, thetas, effects, groups, stops, *self._scratch, densities, _NO_PATHS)
        return densities

    def for_search(self, theta: Floats, effects: Floats) -> Self:
        """A copy that is less exact, and soon gives up where it needs far more steps than at these ordinary values."""
        rough = copy.copy(self)
        rough.ode = self.ode._replace(tolerance=_SEARCH_TOLERANCE)
        rough.ode = rough.ode._replace(most_steps=max(_SEARCH_STEPS, 2 * rough._steps(theta, effects)))
        return rough

    def _steps(self, theta: Floats, effects: Floats) -> int:
        """That eight lanes of an average group take, from its start to its end."""
        count, spent = self.series.group_count, self._scratch[1].spent
        spent[0] = 0
        self.log_densities(theta[np.newaxis], np.tile(effects, (count, 1)), np.arange(count))
        return int(spent[0]) // -(-count // WIDTH)

    def paths(self, thetas: Floats, effects: Floats) -> Floats:
        """Shape (states, draws, rows), from effects shaped (draws, effects, groups). NaN where a solve has failed."""
        series, thetas = self.series, np.array(thetas, float, order="C")
        groups = np.repeat(np.arange(series.group_count), len(thetas))
        of_lanes = np.array(effects.transpose(2, 0, 1), order="C").reshape(len(groups), effects.shape[1])
        paths = np.full((len(thetas), len(series), len(self.system.states)), np.nan)
        densities = np.empty(len(groups))
        walk.walk(self._route, self.ode, thetas, of_lanes, groups, self._most_stops, *self._scratch, densities, paths)
        paths[densities.reshape(series.group_count, -1).T[:, series.groups] == -np.inf] = np.nan
        return paths.transpose(2, 0, 1)

    def stops_to_observe(self, share: float) -> int:
        """How many of each group's first stops hold this share of the observed rows."""
        positions = np.arange(len(self._stops.rows)) - np.repeat(self._stops.edges[:-1], self.stop_counts)
        observed = positions[self._route.events[:-1] & walk.OBSERVES > 0]
        return int(np.quantile(observed, share, method="higher")) + 1

    def block_work(self, theta: Floats, effects: Floats) -> float:
        """The nanoseconds of eight lanes of an average group at these values, from the steps that they take."""
        route, ode = self._route, self.ode
        size = len(ode.states)
        stepping = self._steps(theta, effects) * _STAGES * (_LINE_WORK * len(ode.code) + _STAGE_WORK * (size + 2))
        stop = _STOP_WORK + _LINE_WORK * len(route.code) + _READ_WORK * len(route.reads)
        if ode.is_linear and size > 1:
            stop += _MATRIX_WORK * (size + 1) ** 3
        return float(stepping + stop * self.stop_counts.mean())


def _observed_states(system: System) -> list[str]:
    """Those that the observations read, those that move these, and so on."""
    moving = system.derivatives | {state.name: state.next.mean for state in system.reals if state.next}
    found = system.graph.names(system.observed, "state")
    for name in found:
        if name in moving:
            found += [other for other in system.graph.names([moving[name]], "state") if other not in found]
    return found


def _guarded_density(system: System, moving: list[str]) -> int:
    """A row's log density. It is NaN after a failed solve, even if the arguments hide that, as `max(x, 0)` may."""
    graph = system.graph
    density = graph.number(0)
    for observation in system.observations:
        term = log_density_of(system, observation)
        for name in graph.names(observation.arguments.values(), "state"):
            if name in moving:
                symbols = {"x": graph.symbol("state", name), "y": graph.symbol("column", observation.column)}
                term = graph.fill("term + where(y == y, 0 * x, 0)", symbols | {"term": term})
        density = graph.apply("+", density, term)
    return density
