"""A config's compartments, flows and observations as expressions, with every name checked."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from bpm_cli.errors import InputError, suggestion
from bpm_cli.expressions.graph import Graph
from bpm_cli.expressions.parser import NAME
from bpm_cli.files.table import folded
from bpm_cli.models.dynamics.observations import DISTRIBUTIONS

MOST_STATES = 400


@dataclass(frozen=True)
class Flow:
    name: str
    source: str | None
    target: str | None
    rate: int


@dataclass(frozen=True)
class Observation:
    column: str
    distribution: str
    arguments: dict[str, int]
    valid: int
    mean: int


class System:
    """`states` are the compartments and then the flows, whose value is their count since the previous row."""

    def __init__(
        self,
        *,
        constants: Mapping[str, str],
        derived: Mapping[str, str],
        initial: Mapping[str, str],
        flows: Mapping[str, tuple[str | None, str | None, str]],
        observe: Mapping[str, str],
        parameters: Sequence[str],
        columns: Sequence[str],
        as_r: bool = True,
    ) -> None:
        self.graph = graph = Graph(as_r)
        self.parameters, self.compartments, self.states = list(parameters), list(initial), [*initial, *flows]
        sections = {"initial": initial, "flows": flows, "constants": constants, "derived": derived}
        _check_names({f"model.{key}": list(names) for key, names in sections.items()} | {"priors": self.parameters})
        if len(self.states) > MOST_STATES:
            raise InputError(
                f"model: there are {len(self.states):,} compartments and flows; the limit is {MOST_STATES}."
            )
        self._symbols = graph.constants() | {name: graph.symbol("column", name) for name in columns}
        self._symbols |= {name: graph.symbol("parameter", name) for name in parameters}
        self._symbols |= {name: graph.symbol("state", name) for name in self.states} | {"t": graph.symbol("time", "t")}
        self._later = {*constants, *derived}
        for name, text in constants.items():
            value = self._define(name, text, f"model.constants.{name}")
            if graph.kinds[value] or not math.isfinite(graph.value(value)):
                raise InputError(f"model.constants.{name} must be a finite number. Put a formula under model.derived.")
        self.derived = {name: self._define(name, text, f"model.derived.{name}") for name, text in derived.items()}
        self.initial: dict[str, int] = {}
        """Before rounding."""
        for name in initial:
            self._start(name, initial, ())
        self.flows = [self._flow(name, *parts) for name, parts in flows.items()]
        self.observations = [self._observation(column, text) for column, text in observe.items()]
        used = graph.names([*self.dynamics, *self.observed, *self.derived.values()], "parameter")
        if unused := [name for name in parameters if name not in used]:
            raise InputError(f"priors: no expression of the model uses '{unused[0]}'. Use it, or remove its prior.")

    @property
    def dynamics(self) -> list[int]:
        return [*self.initial.values(), *(flow.rate for flow in self.flows)]

    @property
    def observed(self) -> list[int]:
        return [argument for observation in self.observations for argument in observation.arguments.values()]

    def _resolve(self, key: str, name: str) -> int:
        if name in self._later:
            raise InputError(f"{key}: '{name}' is used before it is defined. Define it on an earlier line.")
        if name not in self._symbols:
            # A column may be spelt as loosely as anywhere else, unless that could be a slip for another symbol.
            alike = [other for other in (*self._symbols, *self._later) if folded(other) == folded(name)]
            if len(alike) == 1 and self._symbols.get(alike[0]) == self.graph.symbol("column", alike[0]):
                return self._symbols[alike[0]]
            raise InputError(
                f"{key}: unknown symbol '{name:.60}'. {suggestion(name, self._symbols)} "
                "A parameter needs a line under priors, and a fixed number one under model.constants."
            )
        return self._symbols[name]

    def _read(self, text: str, key: str) -> int:
        return self.graph.read(text, key, partial(self._resolve, key))

    def _define(self, name: str, text: str, key: str) -> int:
        self._symbols[name] = self._read(text, key)
        self._later.remove(name)
        return self._symbols[name]

    def _start(self, name: str, texts: Mapping[str, str], waiting: tuple[str, ...]) -> int:
        """A compartment's initial value, which may be written in terms of the others'."""
        key = f"model.initial.{name}"
        if name in waiting or len(waiting) > 10:
            raise InputError(f"{key} depends on itself, or on too long a chain of others. Write it without them.")

        def resolve(other: str) -> int:
            if other in texts:
                return self.graph.fill("round(x)", {"x": self._start(other, texts, (*waiting, name))})
            return self._resolve(key, other)

        if name not in self.initial:
            self.initial[name] = self.graph.read(texts[name], key, resolve)
            if states := self.graph.names([self.initial[name]], "state"):
                raise InputError(f"{key} depends on '{states[0]}', which has no value yet. Write it without that.")
        return self.initial[name]

    def _flow(self, name: str, source: str | None, target: str | None, text: str) -> Flow:
        key = f"model.flows.{name}"
        for end, compartment in (("from", source), ("to", target)):
            if compartment is not None and compartment not in self.compartments:
                raise InputError(
                    f"{key}.{end}: there is no compartment '{compartment:.60}'. "
                    f"{suggestion(compartment, self.compartments)} Each needs a value under model.initial."
                )
        if source == target:
            raise InputError(f"{key} moves nobody. Give it a `from`, a `to`, or both, and make them differ.")
        rate = self._read(text, f"{key}.rate")
        if counts := [state for state in self.graph.names([rate], "state") if state not in self.compartments]:
            raise InputError(f"{key}.rate uses the flow '{counts[0]}', which only model.observe can. Use compartments.")
        return Flow(name, source, target, rate)

    def _observation(self, column: str, text: str) -> Observation:
        key = f"model.observe.{column}"
        signatures = {name: each.arguments for name, each in DISTRIBUTIONS.items()}
        name, given = self.graph.read_distribution(text, key, partial(self._resolve, key), signatures)
        if folded(column) in map(folded, self.graph.names(given, "column")):
            raise InputError(f"{key} explains the column '{column}' by itself. Name a compartment or a flow instead.")
        distribution = DISTRIBUTIONS[name]
        arguments = dict(zip(distribution.arguments, given, strict=True))
        valid, mean = (self.graph.fill(template, arguments) for template in (distribution.valid, distribution.mean))
        return Observation(column, name, arguments, valid, mean)


def _check_names(sections: Mapping[str, list[str]]) -> None:
    homes = {"t": "the time"}
    for section, names in sections.items():
        for name in names:
            if not re.fullmatch(NAME, name):
                raise InputError(f"{section}: {name!r:.60} cannot be a name. Use a letter, then letters, digits or _.")
            if name in homes:
                raise InputError(f"{section}: '{name}' already names {homes[name]}. Rename one of them.")
            homes[name] = f"something under {section}"
