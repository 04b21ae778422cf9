"""One step of any system, as flows and as expressions in independent noise.

Every real noise is a state of its own, which is drawn afresh before a step: a standard normal, or a gamma of mean 1.
The step is then a function of the states. So x + h drift + sqrt(h) noise z is an update that reads the state z, a noisy
rate is the rate times a gamma state, and a count, such as `next: poisson(m)`, is a flow into an emptied state.

A varying parameter is a state that never changes. It is drawn, with any random initial value, in one further step at
each group's start, and a dose is added by one after its row. So the filter, the twisting function and the skeleton know
one kind of step, in three *stages*, and no distribution.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from bpm_cli.arrays import Ints
from bpm_cli.errors import InputError
from bpm_cli.models.dynamics.series import Points, SteppedSeries
from bpm_cli.models.dynamics.steps import DOSE, START, STEP
from bpm_cli.models.dynamics.system import Flow, Law, System, bolus_column

STEP_LENGTH = ("time", "(step)")
STAGE = ("time", "(stage)")
"""Two further inputs of each point, as `Graph.evaluate` names them."""

_REAL_DRAWS = {
    "normal": ("y", ()),
    "log_normal": ("exp(y)", ()),
    "rounded_normal": ("max(floor(y + 0.5), 0)", ()),
    "student_t": ("location + scale * z / sqrt(g)", ("df / 2",)),
    "gamma": ("g * shape / rate", ("shape",)),
}
"""In terms of a gamma g, a standard normal z, or a normal y with the two arguments; and the shape of g."""
_COUNT_DRAWS = {
    "poisson": ("mean", ()),
    "negative_binomial": ("mean * g", ("shape",)),
    "binomial": ("-log1p(-p)", ()),
    "beta_binomial": ("log1p(g * p / (g2 * (1 - p)))", ("p * phi", "(1 - p) * phi")),
}
"""The hazard of a flow from n heads or, if there is no n, from outside; and the shapes of the gammas that it reads."""
_POSITIVE = ("log_normal", "gamma")
_WITH_SD = {"normal": "mean == mean & sd >= 0", "log_normal": "mu == mu & sd >= 0"}
"""A state's sd may be 0, though an observation's may not."""


def is_plain(system: System) -> bool:
    """Whether it has nothing but whole heads that flow at their rates."""
    has_noise = any(flow.noise is not None for flow in system.flows)
    return not (has_noise or system.reals or system.varying or system.deterministic or system.doses)


def noisy_states(system: System) -> list[str]:
    """The flows and the real states that have noise of their own in every step."""
    flows = [flow.name for flow in system.flows if flow.noise is not None or not system.deterministic]
    reals = [
        state.name for state in system.reals if state.noise is not None or (state.next and state.next.distribution)
    ]
    return flows + reals


def law_validity(system: System, law: Law) -> int:
    """Whether a state can be drawn from it."""
    if law.distribution in _WITH_SD:
        return system.graph.fill(_WITH_SD[law.distribution], law.arguments)
    return law.valid


@dataclass
class Stage:
    """What an ordinary step does, or the one at a group's start, or a dose."""

    conditions: list[int] = field(default_factory=list)
    """Each must hold, or the step is illegal."""
    updates: dict[str, int] = field(default_factory=dict)
    """The next values of states, before any flow moves."""
    normals: list[str] = field(default_factory=list)
    """All stages begin with the same ones, so that there are fewer states."""
    shifts: dict[str, tuple[int, int]] = field(default_factory=dict)
    """For each normal z that the step reads only as location + scale z, those two. They read no other noise."""
    gammas: dict[str, int] = field(default_factory=dict)
    """With their shapes."""
    flows: list[Flow] = field(default_factory=list)
    heads: dict[str, int] = field(default_factory=dict)
    """The n of each binomial, under the name that its flow takes as a source."""

    @property
    def noises(self) -> list[str]:
        return [*self.normals, *self.gammas]

    @property
    def expressions(self) -> list[int]:
        rates = [flow.rate for flow in self.flows]
        return [*self.conditions, *self.updates.values(), *self.gammas.values(), *self.heads.values(), *rates]


class Transition:
    def __init__(self, system: System) -> None:
        self._system = system
        self._graph = graph = system.graph
        self._length = graph.symbol(*STEP_LENGTH)
        self.stages = self.step, self.start, self.dose = Stage(), Stage(), Stage()
        self.initial: dict[str, int] = {}
        """The values that hold before the start's step, where they are not 0."""
        self.positive = {state.name for state in system.reals if state.next and state.next.distribution in _POSITIVE}
        """The real states that change by ratios."""
        self._add_initial_values()
        self._add_real_steps()
        rates = {flow.name: self._noisy_rate(flow) for flow in system.flows}
        if system.deterministic:
            self.step.conditions += [graph.fill("rate >= 0", {"rate": rate}) for rate in rates.values()]
        else:
            self.step.flows += [replace(flow, rate=rates[flow.name]) for flow in system.flows]
        self.derivatives = system.derivatives_at(rates)
        for name, bolus in system.doses.boluses.items() if system.doses else []:
            self.dose.updates[name] = graph.apply("+", graph.symbol("state", name), bolus)

    @property
    def noises(self) -> list[str]:
        return list(dict.fromkeys([*self.start.noises, *self.step.noises]))

    def points(self, series: SteppedSeries) -> tuple[Points, Ints]:
        """The series' points with the steps of the other stages, whose length is 1, and the stage of each point."""
        points, firsts = series.points(), series.edges[:-1]
        is_dosed = np.zeros(len(series), bool)
        for name in self.dose.updates:
            is_dosed |= series.columns[bolus_column(name)] != 0
        is_dosed[series.edges[1:] - 1] = False
        starting, dosed = firsts if self.start.updates else firsts[:0], np.flatnonzero(is_dosed)
        following = np.append(starting, dosed + 1)
        places = np.append(0, points.rows + 1)[following]
        times = np.append(series.starts[: len(starting)], series.times[dosed])
        extended = replace(
            points,
            times=np.insert(points.times, places, times),
            lengths=np.insert(points.lengths, places, 1.0),
            holding=np.insert(points.holding, places, np.append(starting, dosed)),
            rows=points.rows + np.cumsum(np.bincount(following, minlength=len(series))),
        )
        stages = np.repeat([START, DOSE], [len(starting), len(dosed)])
        return extended, np.insert(np.full(len(points.times), STEP), places, stages)

    def _normal(self, stage: Stage) -> int:
        stage.normals.append(f"(normal {len(stage.normals)})")
        return self._graph.symbol("state", stage.normals[-1])

    def _shifted_normal(self, stage: Stage, location: int, scale: int) -> int:
        parts = {"location": location, "scale": scale, "z": self._normal(stage)}
        stage.shifts[stage.normals[-1]] = location, scale
        return self._graph.fill("location + scale * z", parts)

    def _gamma(self, stage: Stage, shape: int) -> int:
        name = f"(gamma {len(self.start.gammas) + len(self.step.gammas)})"
        stage.gammas[name] = shape
        return self._graph.symbol("state", name)

    def _add_initial_values(self) -> None:
        """Whatever is random, or reads something that is, belongs to the start's step."""
        system, graph = self._system, self._graph
        self.start.updates |= system.effects([self._normal(self.start) for _ in system.varying])
        drawn = {graph.symbol("state", name): value for name, value in self.start.updates.items()}
        plain = dict(system.initial)
        for state in system.reals:
            if state.initial.distribution is None:
                plain[state.name] = state.initial.mean
                continue
            self._draw(self.start, state.name, state.initial, drawn)
            if state.initial.distribution in _REAL_DRAWS:
                drawn[graph.symbol("state", state.name)] = self.start.updates[state.name]
        for name, expression in plain.items():
            for other in graph.names([expression], "state"):
                if graph.symbol("state", other) not in drawn:
                    raise InputError(
                        f"model: the initial value of '{name}' reads '{other}', which starts as a random count. "
                        f"Start '{other}' from log_normal or gamma instead."
                    )
            (value,) = graph.substituted([expression], drawn)
            if value == expression:
                self.initial[name] = value
            else:
                self.start.updates[name] = value

    def _add_real_steps(self) -> None:
        graph, step = self._graph, self.step
        for state in self._system.reals:
            if state.next is not None:
                self._draw(step, state.name, state.next, {})
            elif state.drift is not None and state.noise is not None:
                parts = {
                    "x": graph.symbol("state", state.name),
                    "h": self._length,
                    "drift": state.drift,
                    "noise": state.noise,
                }
                location, scale = graph.fill("x + h * drift", parts), graph.fill("sqrt(h) * noise", parts)
                step.updates[state.name] = self._shifted_normal(step, location, scale)
                step.conditions.append(graph.fill("noise >= 0", parts))

    def _noisy_rate(self, flow: Flow) -> int:
        graph = self._graph
        if flow.noise is None:
            return flow.rate
        parts = {"h": self._length, "noise": flow.noise}
        self.step.conditions.append(graph.fill("noise >= 0", parts))
        factor = self._gamma(self.step, graph.fill("h / noise^2", parts))
        return graph.apply("*", flow.rate, factor)

    def _draw(self, stage: Stage, name: str, law: Law, symbols: Mapping[int, int]) -> None:
        """Give the state a value from this law, in which `symbols` are replaced."""
        graph = self._graph
        if law.distribution is None:
            stage.updates[name] = law.mean
            return
        valid, *arguments = graph.substituted([law_validity(self._system, law), *law.arguments.values()], symbols)
        stage.conditions.append(valid)
        parts = dict(zip(law.arguments, arguments, strict=True))
        template, shapes = (_REAL_DRAWS | _COUNT_DRAWS)[law.distribution]
        for key, shape in zip(("g", "g2"), shapes, strict=False):
            parts[key] = self._gamma(stage, graph.fill(shape, parts))
        if law.distribution == "student_t":
            parts["z"] = self._normal(stage)
        elif "sd" in parts:
            parts["y"] = self._shifted_normal(stage, *arguments)
        value = graph.fill(template, parts)
        if law.distribution in _REAL_DRAWS:
            stage.updates[name] = value
            return
        label = f"(count {len(self.start.flows) + len(self.step.flows)})"
        source = f"(heads of {label})" if "n" in parts else None
        if source:
            stage.heads[source] = parts["n"]
        stage.updates[name] = graph.number(0)
        stage.flows.append(Flow(label, source, name, graph.apply("/", value, self._length)))
