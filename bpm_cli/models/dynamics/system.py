"""A config's states, flows, doses and observations as expressions, with every name checked."""

import ast
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from bpm_cli.errors import InputError, suggestion
from bpm_cli.expressions.graph import Graph, Rewrite
from bpm_cli.expressions.parser import NAME, name_of
from bpm_cli.files.table import folded
from bpm_cli.models.dynamics.keys import DoseSpec, DynamicsKeys, FlowSpec, StateSpec
from bpm_cli.models.dynamics.observations import DISTRIBUTIONS
from bpm_cli.models.dynamics.strata import Bound, Entry, Strata, split_name
from bpm_cli.models.dynamics.tables import read_lookup
from bpm_cli.models.vector.varying import Varying
from bpm_cli.terms.covariance import pairs
from bpm_cli.terms.groups import MOST_EFFECTS

MOST_STATES = 400
_LONGEST_CHAIN = 10
"""Of initial values that are each written in terms of the next."""
IS_LABEL = " == "
"""Joins a column and a label in the name of the column that tests for that label."""
_SIGNATURES = {name: each.arguments for name, each in DISTRIBUTIONS.items()}


@dataclass(frozen=True)
class Flow:
    name: str
    source: str | None
    target: str | None
    rate: int
    noise: int | None = None


@dataclass(frozen=True)
class Law:
    """A distribution, or a plain expression, which is then the `mean`."""

    distribution: str | None
    arguments: dict[str, int]
    valid: int
    mean: int

    @property
    def expressions(self) -> list[int]:
        return [self.mean, *self.arguments.values()]


@dataclass(frozen=True)
class RealState:
    """It has a `next`, or a `drift` and perhaps a `noise`, or neither. A `noise` comes with a `drift`, if only 0."""

    name: str
    initial: Law
    drift: int | None
    noise: int | None
    next: Law | None

    @property
    def is_random(self) -> bool:
        laws = [self.initial, self.next]
        return self.noise is not None or any(law and law.distribution for law in laws)

    @property
    def expressions(self) -> list[int]:
        later = self.next.expressions if self.next else [part for part in (self.drift, self.noise) if part is not None]
        return [*self.initial.expressions, *later]


@dataclass(frozen=True)
class Observation:
    column: str
    distribution: str
    arguments: dict[str, int]
    valid: int
    mean: int


@dataclass(frozen=True)
class Doses:
    amount: str
    """The column."""
    into: str | dict[str, str] | None
    """One state, or a state for each value of CMT, or nothing if CMT names or numbers the states."""
    fractions: dict[str, int]
    """For every state that a dose may enter."""
    boluses: dict[str, int]
    """What each of those states gains once a row has been observed. They read the columns `bolus_column`."""
    infusions: dict[str, int]
    """The columns `infusion_column`, which the drifts and `System.derivatives` include."""
    lags: dict[str, int]
    """Only of the states that have one."""


def bolus_column(state: str) -> str:
    return f"(bolus into {state})"


def infusion_column(state: str) -> str:
    return f"(infusion into {state})"


class System:
    """`states` are the `compartments`, the `reals`, the `varying` parameters and then the `flows`.

    A flow's value is its count since the previous row. A varying parameter is a state that keeps its group's own value,
    and the parameter of the same name is the mean of those.
    """

    def __init__(self, keys: DynamicsKeys, prior_keys: Sequence[str], columns: Sequence[str], as_r: bool = True):
        self.graph = graph = Graph(as_r)
        self.deterministic = keys.deterministic
        self.group = keys.group
        self.correlated = keys.correlated
        self._has_varying = bool(keys.varying)
        self._columns = list(columns)
        sizes = {value if isinstance(value, int) else len(value) for value in keys.index.values()}
        tables = {name: read_lookup(name, source, sizes) for name, source in keys.tables.items()}
        self._strata = strata = Strata(keys.index, tables)

        self._initial: dict[str, Entry[Any]] = strata.entries("model.initial", keys.initial)
        self._reals = strata.entries("model.states", keys.states)
        flows = strata.entries("model.flows", keys.flows)
        constants: dict[str, Entry[Any]] = strata.entries("model.constants", keys.constants)
        derived = strata.entries("model.derived", keys.derived)
        priors = strata.entries("priors", {key: key for key in prior_keys if not self.is_spread(key)})
        self.prior_keys = {name: entry.value for name, entry in priors.items()}
        """The key under `priors` of each parameter, which for `beta[1]` may be `beta[a]`."""
        self.varying = self._varying(keys.varying)
        self.spread = Varying(keys.group or "", self.varying, keys.correlated)
        self.parameters = [*priors, *(each.name for each in self.spread.parameters())]
        """All of theta, which ends with the sds and the partial correlations of the varying parameters."""
        self.compartments = list(self._initial)
        self.lasting = [*self._initial, *self._reals, *self.varying]
        self.states = [*self.lasting, *flows]
        sections: dict[str, Mapping[str, Any]]
        sections = {"initial": self._initial, "states": self._reals, "flows": flows, "constants": constants}
        sections |= {"derived": derived, "tables": tables, "index": keys.index}
        _check_names({f"model.{key}": list(names) for key, names in sections.items()} | {"priors": list(priors)})
        self._check_size(keys)

        self._symbols = graph.constants() | {name: graph.symbol("column", name) for name in columns}
        self._symbols |= {name: graph.symbol("parameter", name) for name in priors}
        self._symbols |= {name: graph.symbol("state", name) for name in self.states} | {"t": graph.symbol("time", "t")}
        self._tables = list(tables)
        self._later = {*constants, *derived}
        for name, entry in constants.items():
            value = self._define(entry, f"model.constants.{name}")
            if graph.kinds[value] or not math.isfinite(graph.value(value)):
                raise InputError(f"model.constants.{name} must be a finite number. Put a formula under model.derived.")
        self.derived = {name: self._define(entry, f"model.derived.{name}") for name, entry in derived.items()}
        self._starts: dict[str, Law] = {}
        self.initial = {name: self._start(name, ()).mean for name in self.compartments}
        """Before rounding. These, and a real state's plain initial value, may read the states that start at random."""
        self.doses = self._doses(keys.doses) if keys.doses else None
        self.reals = [self._real(entry) for entry in self._reals.values()]
        self.flows = [self._flow(entry) for entry in flows.values()]
        observed = strata.entries("model.observe", keys.observe, declares=False)
        self.observations = [self._observation(entry) for entry in observed.values()]
        self.interpolated = [self._column_named("model.interpolate", name) for name in keys.interpolate]
        used = graph.needed([*self.dynamics, *self.observed, *self.derived.values()])
        if unused := [name for name in priors if self._symbols[name] not in used]:
            raise InputError(f"priors: no expression of the model uses '{unused[0]}'. Use it, or remove its prior.")

    @property
    def dynamics(self) -> list[int]:
        """All that decides the states."""
        found = [*self.initial.values(), *(flow.rate for flow in self.flows)]
        found += [flow.noise for flow in self.flows if flow.noise is not None]
        found += [expression for state in self.reals for expression in state.expressions]
        if self.doses:
            found += [*self.doses.boluses.values(), *self.doses.infusions.values(), *self.doses.lags.values()]
        return found

    @property
    def observed(self) -> list[int]:
        return [argument for observation in self.observations for argument in observation.arguments.values()]

    @property
    def is_random(self) -> bool:
        """Whether the states have any noise, given the parameters."""
        has_random_flows = any(not self.deterministic or flow.noise is not None for flow in self.flows)
        return has_random_flows or any(state.is_random for state in self.reals)

    @property
    def takes_steps(self) -> bool:
        """Whether `step` plays any part."""
        return self.is_random or any(state.next for state in self.reals)

    @cached_property
    def derivatives(self) -> dict[str, int]:
        """The ODE: the drifts without noise and, if `deterministic`, the compartments and the flows' counts."""
        return self.derivatives_at({flow.name: flow.rate for flow in self.flows})

    def derivatives_at(self, rates: Mapping[str, int]) -> dict[str, int]:
        """The same with these expressions for the flows' rates, in the order of `states`."""
        graph = self.graph
        found = {state.name: state.drift for state in self.reals if state.drift is not None and state.noise is None}
        for flow in self.flows if self.deterministic else []:
            moved = rates[flow.name]
            if flow.source:
                moved = graph.apply("*", moved, self._symbols[flow.source])
                found[flow.source] = graph.apply("-", found.get(flow.source, graph.number(0)), moved)
            if flow.target:
                found[flow.target] = graph.apply("+", found[flow.target], moved) if flow.target in found else moved
            found[flow.name] = moved
        for name, infusion in self.doses.infusions.items() if self.doses else []:
            if name in self.compartments:
                found[name] = graph.apply("+", found[name], infusion) if name in found else infusion
        return {name: found[name] for name in self.states if name in found}

    def effects(self, normals: Sequence[int]) -> dict[str, int]:
        """Each varying parameter's value in a group, from as many standard normals. `effect_factor` is the same."""
        graph = self.graph
        spreads = [graph.symbol("parameter", each.name) for each in self.spread.parameters()]
        left = spreads[: len(self.varying)]
        values = [graph.symbol("parameter", name) for name in self.varying]
        for (column, row), partial_correlation in zip(pairs(len(left)), spreads[len(left) :], strict=False):
            symbols = {"x": values[row], "sd": left[row], "r": partial_correlation, "z": normals[column]}
            values[row] = graph.fill("x + r * sd * z", symbols)
            left[row] = graph.fill("sd * sqrt((1 - r) * (1 + r))", symbols)
        return {
            name: graph.fill("x + sd * z", {"x": value, "sd": sd, "z": normal})
            for name, value, sd, normal in zip(self.varying, values, left, normals, strict=True)
        }

    def is_spread(self, prior_key: str) -> bool:
        """Whether a key of `priors` is for the sds or the correlations of the varying parameters."""
        return self._has_varying and bool(re.fullmatch(r"(sd|cor)(_.+__.+)?", prior_key))

    def _check_size(self, keys: DynamicsKeys) -> None:
        if not self.lasting:
            raise InputError("model.initial or model.states is required. Give the compartments, or the real states.")
        if keys.initial and not keys.flows and not keys.states:
            raise InputError("model.flows is required: nothing moves between the compartments. Add a flow.")
        if len(self.states) > MOST_STATES:
            raise InputError(
                f"model: there are {len(self.states):,} compartments and flows and other states; "
                f"the limit is {MOST_STATES}."
            )

    def _resolve(self, key: str, name: str) -> int:
        if name in self._later:
            raise InputError(f"{key}: '{name}' is used before it is defined. Define it on an earlier line.")
        if name in self._symbols:
            return self._symbols[name]
        if IS_LABEL in name:
            tested, _, label = name.partition(IS_LABEL)
            return self.graph.symbol("column", self._column_named(key, tested) + IS_LABEL + label)
        if (column := self._column_of_stratum(name)) is not None:
            return self.graph.symbol("column", column)
        # A column may be spelt as loosely as anywhere else, unless that could be a slip for another symbol.
        alike = [other for other in (*self._symbols, *self._later) if folded(other) == folded(name)]
        if len(alike) == 1 and self._symbols.get(alike[0]) == self.graph.symbol("column", alike[0]):
            return self._symbols[alike[0]]
        base, subscripts = split_name(name)
        if name in self._tables or any(other.startswith(f"{name}[") for other in (*self._symbols, *self._later)):
            raise InputError(f"{key}: '{name}' has strata. Write {name}[a] for one, or sum(b, {name}[b]) for all.")
        if subscripts and base in self._symbols:
            raise InputError(f"{key}: '{base}' has no strata. Drop its index, or give it one where it is declared.")
        if self.is_spread(name):
            raise InputError(f"{key}: with model.varying, '{name}' is for the spread between groups. Use another name.")
        raise InputError(
            f"{key}: unknown symbol '{name:.60}'. {suggestion(name, self._symbols)} "
            "A parameter needs a line under priors, and a fixed number one under model.constants."
        )

    def _column_of_stratum(self, name: str) -> str | None:
        """`cases[old]` may be the column `cases_old`."""
        base, labels = split_name(name)
        spellings = [name, *(mark.join([base, *labels]) for mark in ("_", "", "."))] if labels else []
        return next((spelling for spelling in spellings if spelling in self._columns), None)

    def _rewrite(self, bound: Bound) -> Rewrite:
        return lambda tree: self._strata.written_out(_with_label_tests(tree), bound)

    def _read(self, text: str, key: str, bound: Bound) -> int:
        return self.graph.read(text, key, partial(self._resolve, key), self._rewrite(bound))

    def _moving(self, text: str, key: str, bound: Bound) -> int:
        """An expression that moves the states, and so cannot read a flow's count."""
        expression = self._read(text, key, bound)
        self._refuse_counts([expression], key)
        return expression

    def _refuse_counts(self, expressions: list[int], key: str) -> None:
        if counts := [state for state in self.graph.names(expressions, "state") if state not in self.lasting]:
            raise InputError(f"{key} uses the flow '{counts[0]}', which only model.observe can. Use compartments.")

    def _define(self, entry: Entry[str], key: str) -> int:
        self._symbols[entry.name] = self._read(entry.value, key, entry.bound)
        self._later.remove(entry.name)
        return self._symbols[entry.name]

    def _law(self, text: str, key: str, bound: Bound, resolve: Callable[[str], int]) -> Law:
        if not _is_distribution(text):
            return Law(None, {}, self.graph.number(1), self.graph.read(text, key, resolve, self._rewrite(bound)))
        return self._distribution(text, key, bound, resolve)

    def _distribution(self, text: str, key: str, bound: Bound, resolve: Callable[[str], int]) -> Law:
        name, given = self.graph.read_distribution(text, key, resolve, _SIGNATURES, self._rewrite(bound))
        distribution = DISTRIBUTIONS[name]
        arguments = dict(zip(distribution.arguments, given, strict=True))
        valid, mean = (self.graph.fill(template, arguments) for template in (distribution.valid, distribution.mean))
        # Every argument of every distribution may be 1, so this judges those that are numbers.
        known = {part: self.graph.number(1) if self.graph.kinds[value] else value for part, value in arguments.items()}
        if not self.graph.value(self.graph.fill(distribution.valid, known)):
            raise InputError(f"{key}: {text!r:.80} is not a legal {name}: {distribution.rule}.")
        return Law(name, arguments, valid, mean)

    def _starts_at_random(self, name: str) -> bool:
        return name in self._reals and _is_distribution(self._reals[name].value.initial)

    def _start(self, name: str, waiting: tuple[str, ...]) -> Law:
        """A state's initial value, which may be written in terms of the others'."""
        is_real = name in self._reals
        key = f"model.states.{name}.initial" if is_real else f"model.initial.{name}"
        if name in waiting or len(waiting) > _LONGEST_CHAIN:
            raise InputError(f"{key} depends on itself, or on too long a chain of others. Write it without them.")

        def resolve(other: str) -> int:
            if other not in (*self._initial, *self._reals) or self._starts_at_random(other):
                return self._resolve(key, other)
            value = self._start(other, (*waiting, name)).mean
            is_whole = other in self._initial and not self.deterministic
            return self.graph.fill("round(x)", {"x": value}) if is_whole else value

        if name not in self._starts:
            if is_real:
                law = self._law(self._reals[name].value.initial, key, self._reals[name].bound, resolve)
            else:
                entry = self._initial[name]
                value = self.graph.read(entry.value, key, resolve, self._rewrite(entry.bound))
                law = Law(None, {}, self.graph.number(1), value)
            for state in self.graph.names(law.expressions, "state"):
                if state not in self.varying and (law.distribution or not self._starts_at_random(state)):
                    raise InputError(f"{key} depends on '{state}', which has no value yet. Write it without that.")
            self._starts[name] = law
        return self._starts[name]

    def _real(self, entry: Entry[StateSpec]) -> RealState:
        name, keys, bound = entry.name, entry.value, entry.bound
        key = f"model.states.{name}"
        drift = noise = later = None
        if keys.next is not None:
            if keys.drift is not None or keys.noise is not None:
                raise InputError(f"{key} has `next` beside `drift` or `noise`. Give it one way to move.")
            later = self._law(keys.next, f"{key}.next", bound, partial(self._resolve, f"{key}.next"))
            self._refuse_counts(later.expressions, f"{key}.next")
        elif keys.drift is not None or keys.noise is not None:
            drift = self._moving(keys.drift or "0", f"{key}.drift", bound)
            noise = self._noise(keys.noise, f"{key}.noise", bound)
        if self.doses and name in self.doses.infusions:
            drift = self.graph.apply("+", self.graph.number(0) if drift is None else drift, self.doses.infusions[name])
        return RealState(name, self._start(name, ()), drift, noise, later)

    def _noise(self, text: str | None, key: str, bound: Bound) -> int | None:
        """None if there is none, or if it is the number 0."""
        if text is None:
            return None
        noise = self._moving(text, key, bound)
        if self.graph.kinds[noise]:
            return noise
        if not self.graph.value(noise) >= 0:
            raise InputError(f"{key} is {self.graph.value(noise):g}, but an sd cannot be negative. Correct it.")
        return noise if self.graph.value(noise) else None

    def _state_named(self, text: str, key: str, bound: Bound, known: list[str], advice: str) -> str:
        name = text
        if "[" in text:
            expression = self.graph.read(text, key, partial(self.graph.symbol, "state"), self._rewrite(bound))
            name = self.graph.nodes[expression].label
        if name not in known:
            raise InputError(f"{key}: there is no {advice.format(f'{text:.60}', suggestion(name, known))}")
        return name

    def _flow(self, entry: Entry[FlowSpec]) -> Flow:
        keys, key = entry.value, f"model.flows.{entry.name}"
        advice = "compartment '{}'. {} Each needs a value under model.initial."
        source, target = (
            None if text is None else self._state_named(text, f"{key}.{end}", entry.bound, self.compartments, advice)
            for end, text in (("from", keys.source), ("to", keys.to))
        )
        if source == target:
            raise InputError(f"{key} moves nobody. Give it a `from`, a `to`, or both, and make them differ.")
        rate = self._moving(keys.rate, f"{key}.rate", entry.bound)
        return Flow(entry.name, source, target, rate, self._noise(keys.noise, f"{key}.noise", entry.bound))

    def _observation(self, entry: Entry[str]) -> Observation:
        column, key = entry.name, f"model.observe.{entry.name}"
        if entry.bound and not self._is_long_form(column):
            base, labels = split_name(column)
            column = self._column_of_stratum(column) or "_".join([base.removesuffix("_"), *labels])
        else:
            column = self._column_of_stratum(column) or column
        law = self._distribution(entry.value, key, entry.bound, partial(self._resolve, key))
        if folded(column) in map(folded, self.graph.names(law.expressions, "column")):
            raise InputError(f"{key} explains the column '{column}' by itself. Name a compartment or a flow instead.")
        assert law.distribution is not None
        return Observation(column, law.distribution, law.arguments, law.valid, law.mean)

    def _is_long_form(self, name: str) -> bool:
        """Whether `DV[cp]` would be some rows of a column DV, as `records.selection` reads it."""
        return (
            self._column_of_stratum(name) is None
            and split_name(name)[0] in self._columns
            and "dvid" in map(folded, self._columns)
        )

    def _doses(self, keys: DoseSpec) -> Doses:
        graph = self.graph
        entered = [*(self.compartments if self.deterministic else [])]
        entered += [name for name, entry in self._reals.items() if entry.value.next is None]
        advice = "state '{}' that can take a dose. {} It needs a `drift`, or to be a deterministic compartment."

        def state(text: str, key: str) -> str:
            return self._state_named(text, f"model.doses.{key}", {}, entered, advice)

        into: str | dict[str, str] | None = None
        if isinstance(keys.into, str):
            into = state(keys.into, "into")
            # A column CMT may send some doses elsewhere.
            entered = entered if "cmt" in map(folded, self._columns) else [into]
        elif keys.into:
            numbered = keys.into.items() if isinstance(keys.into, dict) else enumerate(keys.into, 1)
            into = {str(number): state(name, "into") for number, name in numbered}
            entered = list(dict.fromkeys(into.values()))

        def by_state(given: str | dict[str, str], key: str, default: str) -> dict[str, int]:
            texts = dict.fromkeys(entered, given if isinstance(given, str) else default)
            if isinstance(given, dict):
                texts |= {state(name, key): text for name, text in given.items()}
            found = {name: self._read(text, f"model.doses.{key}", {}) for name, text in texts.items()}
            if set(graph.names(found.values(), "state")) - set(self.varying):
                raise InputError(f"model.doses.{key} cannot depend on a state. Use parameters and columns.")
            return found

        fractions = by_state(keys.fraction, "fraction", "1")
        boluses = {
            name: graph.fill(
                "where(x, x * share, 0)", {"x": graph.symbol("column", bolus_column(name)), "share": share}
            )
            for name, share in fractions.items()
        }
        infusions = {name: graph.symbol("column", infusion_column(name)) for name in entered}
        lags = {name: lag for name, lag in by_state(keys.lag, "lag", "0").items() if lag != graph.number(0)}
        return Doses(keys.amount, into, fractions, boluses, infusions, lags)

    def _column_named(self, key: str, name: str) -> str:
        node = self.graph.nodes[self._resolve(key, name)]
        if node.operation != "column":
            raise InputError(f"{key}: '{name}' is not a column of the data, which it must be here.")
        return node.label

    def _varying(self, keys: list[str]) -> list[str]:
        names = list(self._strata.entries("model.varying", dict.fromkeys(keys), declares=False))
        if names and self.group is None:
            raise InputError("model.varying needs model.group. Name the column that tells the subjects apart.")
        if self.correlated and not names:
            raise InputError("model.correlated is for the parameters under model.varying. List them, or leave it out.")
        if len(names) > MOST_EFFECTS or len(set(keys)) < len(keys):
            raise InputError(f"model.varying must list at most {MOST_EFFECTS} parameters, each of them once.")
        for name in names:
            if name not in self.prior_keys:
                raise InputError(
                    f"model.varying: there is no parameter '{name:.60}'. {suggestion(name, self.prior_keys)} "
                    "Each needs a line under priors."
                )
        return names


def _with_label_tests(tree: ast.expr) -> ast.expr:
    """`sex == "male"` becomes a test of one name, which stands for a column of ones and zeros."""
    for node in ast.walk(tree):
        match node:
            case ast.Compare(
                left=ast.Name() as column, ops=[ast.Eq() | ast.NotEq()], comparators=[ast.Constant(str(label))]
            ):
                node.left = ast.Name(f"`{name_of(column)}{IS_LABEL}{label}`")
                node.comparators = [ast.Constant(1)]
    return tree


def _is_distribution(text: str) -> bool:
    return text.partition("(")[0].strip().lower() in DISTRIBUTIONS and "(" in text


def _check_names(sections: Mapping[str, list[str]]) -> None:
    homes = {"t": "the time"}
    for section, names in sections.items():
        for name in names:
            if not re.fullmatch(NAME, split_name(name)[0]):
                raise InputError(f"{section}: {name!r:.60} cannot be a name. Use a letter, then letters, digits or _.")
            if name in homes:
                raise InputError(f"{section}: '{name}' already names {homes[name]}. Rename one of them.")
            homes[name] = f"something under {section}"
