"""The model in NumPy: the values of its expressions, its observations, and the steps that make simulated data.

The filter and the forecasts take their steps in `process`, whose twin this is for plain compartments. A stored run of
simulated data needs the same data again, so the order of these steps' draws is part of its format.
"""

from typing import Any

import numpy as np

from bpm_cli.arrays import Flags, Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.models.dynamics.observations import DISTRIBUTIONS
from bpm_cli.models.dynamics.series import SteppedSeries
from bpm_cli.models.dynamics.steps import LARGEST_COUNT
from bpm_cli.models.dynamics.system import Flow, Law, Observation, System
from bpm_cli.models.dynamics.transition import law_validity


class Simulator:
    """States are shaped (states, draws, rows or groups), with a draw for each row of `thetas`."""

    def __init__(
        self, system: System, series: SteppedSeries, thetas: Floats, generator: np.random.Generator | None = None
    ) -> None:
        self._system, self._series, self._thetas = system, series, thetas
        self._generator = generator or np.random.default_rng(0)

    def values(self, expressions: list[int], states: Floats, rows: Ints | None = None, times: Any = None) -> Floats:
        """Of expressions, with the columns of these rows. The default is every row at its own time."""
        system, rows = self._system, np.arange(len(self._series)) if rows is None else rows
        scope = self._series.scope(rows, self._series.times[rows] if times is None else times)
        scope |= {("parameter", name): self._thetas[:, [index]] for index, name in enumerate(system.parameters)}
        scope |= {("state", name): values for name, values in zip(system.states, states, strict=True)}
        return np.array(
            [np.broadcast_to(value, states.shape[1:]) for value in system.graph.evaluate(expressions, scope)]
        )

    def initial(self, checked: bool = True) -> Floats:
        """With whatever is random at its mean."""
        system, series = self._system, self._series
        states = np.zeros((len(system.states), len(self._thetas), series.group_count))
        means = {name: system.graph.symbol("parameter", name) for name in system.varying}
        means |= {state.name: state.initial.mean for state in system.reals if state.initial.distribution}
        means |= {state.name: state.initial.mean for state in system.reals} | system.initial
        for name, mean in means.items():
            value = self.values([mean], states, series.edges[:-1], series.starts)[0]
            is_whole = name in system.initial and not system.deterministic
            states[system.states.index(name)] = np.rint(value) if is_whole else value
        for name, heads in zip(system.compartments if checked else [], states, strict=False):
            rule = f"It must lie from 0 to {LARGEST_COUNT:g}. Correct it, or narrow the priors."
            self._require(
                (heads >= 0) & (heads <= LARGEST_COUNT), f"model.initial.{name}", [heads], series.starts, rule
            )
        return states

    def run(self, starts: Floats) -> Floats:
        """The states at every row, from those at each group's start. The system must be a plain one."""
        series, compartments = self._series, len(self._system.compartments)
        states, current = np.zeros((*starts.shape[:2], len(series))), starts.copy()
        lengths = np.diff(series.edges)
        for position in range(lengths.max()):
            groups = np.flatnonzero(lengths > position)
            rows = series.edges[groups] + position
            current[compartments:] = 0
            for step in range(series.steps[rows].max()):
                going = rows[series.steps[rows] > step]
                length = series.gaps[going] / series.steps[going]
                times = series.times[going] - length * (series.steps[going] - step)
                moving = series.groups[going]
                current[..., moving] = self._step(current[..., moving], series.previous[going], times, length)
            states[..., rows] = current[..., groups]
        return states

    def rates(self, states: Floats, rows: Ints, times: Floats) -> Floats:
        """Of each flow, and 0 where there is nobody to move."""
        system = self._system
        rates = self.values([flow.rate for flow in system.flows], states, rows, times)
        for flow, rate in zip(system.flows, rates, strict=True):
            if flow.source and not system.deterministic:
                rate[states[system.states.index(flow.source)] == 0] = 0.0
            rule = "A rate cannot be negative or undefined. Correct it, narrow the priors, or write max(..., 0)."
            self._require(rate >= 0, f"model.flows.{flow.name}.rate", [rate], times, rule)
        return rates

    def check_step(self, states: Floats, rows: Ints, times: Floats) -> None:
        """Refuse whatever makes a step from these states illegal."""
        system = self._system
        self.rates(states, rows, times)
        noises = {f"model.flows.{flow.name}.noise": flow.noise for flow in system.flows}
        noises |= {f"model.states.{state.name}.noise": state.noise for state in system.reals}
        for key, noise in noises.items():
            if noise is not None:
                value = self.values([noise], states, rows, times)[0]
                rule = "An sd cannot be negative or undefined. Give it a positive prior, or write sqrt(max(..., 0))."
                self._require(value >= 0, key, [value], times, rule)
        for state in system.reals:
            if state.next is not None:
                self._check_law(state.next, f"model.states.{state.name}.next", states, rows, times)
            if state.drift is not None:
                self._check_number(state.drift, f"model.states.{state.name}.drift", states, rows, times)

    def check_start(self) -> None:
        """Refuse an illegal initial value of a real state."""
        states, series = self.initial(checked=False), self._series
        for state in self._system.reals:
            key = f"model.states.{state.name}.initial"
            self._check_law(state.initial, key, states, series.edges[:-1], series.starts)

    def _check_law(self, law: Law, key: str, states: Floats, rows: Ints, times: Floats) -> None:
        if law.distribution is None:
            self._check_number(law.mean, key, states, rows, times)
            return
        valid, *values = self.values([law_validity(self._system, law), *law.arguments.values()], states, rows, times)
        key = f"{key}: the {' and '.join(law.arguments)} of {law.distribution}"
        self._require(valid != 0, key, values, times, f"But {DISTRIBUTIONS[law.distribution].rule}.")

    def _check_number(self, expression: int, key: str, states: Floats, rows: Ints, times: Floats) -> None:
        value = self.values([expression], states, rows, times)[0]
        rule = "A state may have left the range of a log, a root or a power. Write max(..., 0), or model its log."
        self._require(~np.isnan(value), key, [value], times, rule)

    def _step(self, states: Floats, rows: Ints, times: Floats, length: Floats) -> Floats:
        system, generator, index = self._system, self._generator, self._system.states.index
        rivals: dict[str | None, list[tuple[Flow, Floats]]] = {}
        for flow, rate in zip(system.flows, self.rates(states, rows, times), strict=True):
            rivals.setdefault(flow.source, []).append((flow, np.minimum(rate * length, 1e100)))
        after = states.copy()
        for source, pairs in rivals.items():
            hazards = np.stack([hazard for _, hazard in pairs], axis=-1)
            if source is None:
                counts = generator.poisson(np.minimum(hazards, LARGEST_COUNT))
            else:
                total = hazards.sum(axis=-1, keepdims=True)
                leaving = generator.binomial(states[index(source)].astype(np.int64), -np.expm1(-total[..., 0]))
                counts = generator.multinomial(leaving, hazards / np.where(total > 0, total, 1.0))
                after[index(source)] -= leaving
            for (flow, _), count in zip(pairs, np.moveaxis(counts, -1, 0), strict=True):
                after[[index(name) for name in (flow.name, flow.target) if name]] += count
        return after

    def illegal_arguments(self, observation: Observation, states: Floats, rows: Ints) -> Flags:
        """Where an observed column has a value, but its arguments are not legal."""
        series = self._series
        asked = ~np.isnan(series.columns.get(observation.column, series.times)[rows])
        for name in self._system.graph.names(observation.arguments.values(), "column"):
            asked &= ~np.isnan(series.columns[name][rows])
        return asked & (self.values([observation.valid], states, rows)[0] == 0)

    def arguments(self, observation: Observation, states: Floats, rows: Ints) -> tuple[Flags, Floats]:
        """Where the arguments of an observed column are legal, and their values. They must be where it has a value."""
        distribution, series = DISTRIBUTIONS[observation.distribution], self._series
        values = self.values([observation.valid, *observation.arguments.values()], states, rows)
        names = " and ".join(distribution.arguments)
        key = f"model.observe.{observation.column}: the {names} of {observation.distribution}"
        is_legal = ~self.illegal_arguments(observation, states, rows)
        self._require(is_legal, key, list(values[1:]), series.times[rows], f"But {distribution.rule}.")
        return values[0] != 0, values[1:]

    def observe(self, observation: Observation, states: Floats) -> tuple[Floats, Floats]:
        """The mean of an observed column at every row, and a draw. Both are NaN where a column that it needs is."""
        usable, arguments = self.arguments(observation, states, np.arange(len(self._series)))
        drawn = np.full(usable.shape, np.nan)
        drawn[usable] = DISTRIBUTIONS[observation.distribution].draw(self._generator, *arguments[:, usable])
        mean = self.values([observation.mean], states)[0]
        if observation.distribution == "normal":  # An error in proportion to the mean is none before the first dose.
            is_sure = arguments[1] == 0
            drawn[is_sure] = mean[is_sure]
            usable = usable | is_sure
        return np.where(usable, mean, np.nan), drawn

    def _require(self, holds: Flags, key: str, values: list[Floats], times: Floats, rule: str) -> None:
        if not holds.all():
            draw, place = np.argwhere(~holds)[0]
            theta = ", ".join(map("{} = {:.4g}".format, self._system.parameters, self._thetas[draw]))
            shown = ", ".join(f"{value[draw, place]:.4g}" for value in values)
            raise InputError(f"{key} would be {shown} at t = {times[place]:g}, with {theta}. {rule}")
