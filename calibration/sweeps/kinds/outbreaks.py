"""Compartment models of 100 to 10 million heads, with 2 to 8 unknowns and sharp or loose observations.

The data come from a simulator of the Euler-multinomial scheme that shares no code with `bpm`. They are drawn again
until something happens in them, which is a choice by the data alone and so changes no posterior.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from calibration.sweeps.problem import Kind, Problem, log_uniform, pick
from calibration.sweeps.unknowns import Unknowns

_MOST_UNKNOWNS = 8
_MOST_STEPS = 160
"""The cost of a fit is in proportion to this."""
_MOST_ROWS = 80
_LEAST_TOTAL = 25
"""Of the first observed column. Less is not an outbreak that anyone would fit."""
_FUNCTIONS = {"cos": math.cos, "pi": math.pi, "ifelse": lambda test, yes, no: yes if test else no}


class _Draft:
    """A model as it is put together. Each of its quantities is either an unknown or a constant."""

    def __init__(self, generator: np.random.Generator, step: float) -> None:
        self.generator = generator
        self.step = step
        self.unknowns = Unknowns(generator)
        self.heads = round(log_uniform(generator, 100, 1e7))
        self.constants: dict[str, float] = {"N": self.heads}
        self.initial: dict[str, str] = {}
        self.flows: dict[str, dict[str, str]] = {}
        self.observe: dict[str, str] = {}
        self.noise = pick(generator, "poisson", "poisson", "binomial", "negative_binomial", "negative_binomial")
        self._unknown_share = pick(generator, 0.0, 0.3, 0.6, 1.0)

    def maybe(self, declare: Callable[[str, float], float], name: str, value: float) -> float:
        value = float(f"{value:.3g}")
        if len(self.unknowns.truth) < _MOST_UNKNOWNS and self.generator.random() < self._unknown_share:
            return declare(name, value)
        self.constants[name] = value
        return value

    def flow(self, name: str, source: str | None, target: str | None, rate: str) -> None:
        self.flows[name] = {key: value for key, value in {"from": source, "to": target, "rate": rate}.items() if value}

    def report(self, column: str, counted: str) -> None:
        """A share `rho` of a flow or a compartment is observed."""
        if not self.observe:
            self.unknowns.share("rho", log_uniform(self.generator, 0.02 if self.heads > 5000 else 0.3, 0.95))
            if self.noise == "negative_binomial":
                self.maybe(self.unknowns.positive, "k", log_uniform(self.generator, 2, 100))
        self.observe[column] = {
            "poisson": f"poisson(rho * {counted} + 0.01)",
            "binomial": f"binomial({counted}, rho)",
            "negative_binomial": f"negative_binomial(rho * {counted} + 0.01, k)",
        }[self.noise]

    def simulate(self, steps_per_row: int, rows: int) -> pd.DataFrame:
        """The expressions are this file's own, and are valid Python."""
        generator = self.generator
        values: dict[str, Any] = _FUNCTIONS | self.constants | self.unknowns.truth
        values |= {name: round(eval(text, {}, values)) for name, text in self.initial.items()}
        rates = {name: compile(flow["rate"], name, "eval") for name, flow in self.flows.items()}
        observers = {
            "poisson": generator.poisson,
            "binomial": generator.binomial,
            "negative_binomial": lambda mean, shape: generator.negative_binomial(shape, shape / (shape + mean)),
        }
        records = []
        for row in range(rows):
            values |= dict.fromkeys(self.flows, 0)
            for step in range(row * steps_per_row, (row + 1) * steps_per_row):
                values["t"] = step * self.step
                self._advance(values, {name: self.step * eval(rate, {}, values) for name, rate in rates.items()})
            seen = {column: eval(text, observers, values) for column, text in self.observe.items()}
            records.append({"time": round((row + 1) * steps_per_row * self.step), **seen})
        return pd.DataFrame(records)

    def _advance(self, values: dict[str, Any], hazards: dict[str, float]) -> None:
        counts = {name: self.generator.poisson(hazards[name]) for name in hazards if "from" not in self.flows[name]}
        for source in self.initial:
            rivals = [name for name, flow in self.flows.items() if flow.get("from") == source]
            if (total := sum(hazards[name] for name in rivals)) > 0:
                leaving = self.generator.binomial(values[source], -math.expm1(-total))
                shares = [hazards[name] / total for name in rivals]
                counts |= zip(rivals, self.generator.multinomial(leaving, shares), strict=True)
        for name, count in counts.items():
            values[name] += int(count)
            if source := self.flows[name].get("from"):
                values[source] -= int(count)
            if target := self.flows[name].get("to"):
                values[target] += int(count)

    def problem(self, frame: pd.DataFrame) -> Problem | None:
        if frame.iloc[:, 1].sum() < _LEAST_TOTAL or len(frame) < 8:
            return None
        model = {
            "kind": "compartments",
            "time": "time",
            "start": 0,
            "step": self.step,
            "constants": self.constants,
            "initial": self.initial,
            "flows": self.flows,
            "observe": self.observe,
        }
        return self.unknowns.problem(model, frame, heads=self.heads, noise=self.noise)


def _epidemic(generator: np.random.Generator, latent: bool) -> Problem | None:
    """One wave, in days, which is followed to its end or cut short."""
    recovery = log_uniform(generator, 0.1, 0.5)
    draft = _Draft(generator, step=1.0 if recovery < 0.25 else 0.5)
    unknowns = draft.unknowns
    unknowns.positive("beta", recovery * log_uniform(generator, 1.4, 6))
    draft.report("cases", pick(generator, "onset" if latent else "infection", "infection", "I"))
    draft.maybe(unknowns.positive, "gamma", recovery)
    draft.maybe(unknowns.positive, "I0", round(log_uniform(generator, 2, min(draft.heads / 25, 300))))
    draft.initial = {"S": "N", "I": "I0"}
    force = "beta * I / N"
    if generator.random() < 0.25:
        draft.maybe(unknowns.share, "share", generator.uniform(0.5, 0.95))
        draft.initial["S"] = "share * N"
    if generator.random() < 0.25:
        draft.maybe(unknowns.share, "cut", generator.uniform(0.2, 0.8))
        force += f" * ifelse(t < {generator.integers(10, 40)}.1, 1, cut)"
    draft.flow("infection", "S", "E" if latent else "I", force)
    draft.flow("recovery", "I", None, "gamma")
    if latent:
        draft.maybe(unknowns.positive, "sigma", log_uniform(generator, 0.15, 0.33 / draft.step))
        draft.initial["E"] = "0"
        draft.flow("onset", "E", "I", "sigma")
    if generator.random() < 0.25:
        draft.maybe(unknowns.share, "fatality", log_uniform(generator, 0.01, 0.2))
        draft.observe["deaths"] = "poisson(fatality * recovery + 0.01)"
    steps_per_row = round(pick(generator, 1, 2, 2, 4, 7) / draft.step)
    frame = draft.simulate(steps_per_row, min(_MOST_STEPS // steps_per_row, _MOST_ROWS))
    last = np.flatnonzero(frame["cases"] >= 0.01 * frame["cases"].max())[-1] + 2
    return draft.problem(frame.iloc[: round(last * pick(generator, 1, 1, generator.uniform(0.5, 1)))])


def _seasonal(generator: np.random.Generator) -> Problem | None:
    """Two or three years, in weeks, of a disease whose immunity wanes and which is imported now and then."""
    draft = _Draft(generator, step=1.0)
    unknowns = draft.unknowns
    recovery, reproduction = generator.uniform(0.2, 0.35), log_uniform(generator, 1.5, 5)
    unknowns.positive("beta", recovery * reproduction)
    draft.report("cases", "infection")
    draft.maybe(unknowns.share, "amplitude", generator.uniform(0.1, 0.6))
    draft.maybe(unknowns.share, "phase", generator.uniform(0.05, 0.95))
    draft.maybe(unknowns.positive, "waning", log_uniform(generator, 0.01, 0.06))
    draft.maybe(unknowns.share, "share", min(generator.uniform(0.9, 1.4) / reproduction, 0.9))
    draft.maybe(unknowns.positive, "gamma", recovery)
    draft.constants["I0"] = math.ceil(draft.heads * log_uniform(generator, 0.002, 0.03))
    draft.initial = {"S": "share * (N - I0)", "I": "I0", "R": "(1 - share) * (N - I0)"}
    draft.flow("infection", "S", "I", "beta * (1 + amplitude * cos(2 * pi * (t / 52 - phase))) * (I + 1) / N")
    draft.flow("recovery", "I", "R", "gamma")
    draft.flow("loss", "R", "S", "waning")
    return draft.problem(draft.simulate(4, pick(generator, 26, 39)))


def _predator_prey(generator: np.random.Generator) -> Problem | None:
    """Two or three cycles of Lotka and Volterra's model with crowding, in which N sets the size of both species."""
    draft = _Draft(generator, step=0.2)
    unknowns = draft.unknowns
    birth = unknowns.positive("birth", generator.uniform(0.5, 1.2))
    draft.report("prey", "X")
    death = draft.maybe(unknowns.positive, "death", generator.uniform(0.4, 1.0))
    draft.maybe(unknowns.positive, "attack", birth * log_uniform(generator, 1, 3))
    draft.maybe(unknowns.positive, "growth", death * log_uniform(generator, 0.7, 1.5))
    draft.maybe(unknowns.positive, "crowding", birth * generator.uniform(0.1, 0.25))
    draft.maybe(unknowns.positive, "X0", log_uniform(generator, 0.4, 2.5))
    draft.maybe(unknowns.positive, "Y0", log_uniform(generator, 0.15, 0.8))
    draft.initial = {"X": "X0 * N", "Y": "Y0 * N"}
    draft.flow("born", None, "X", "birth * X")
    draft.flow("eaten", "X", None, "(attack * Y + crowding * X) / N")
    draft.flow("bred", None, "Y", "growth * X * Y / N")
    draft.flow("died", "Y", None, "death")
    if generator.random() < 0.6:
        draft.report("predators", "Y")
    return draft.problem(draft.simulate(5, int(generator.integers(15, 26))))


def _eventful(draw: Callable[[np.random.Generator], Problem | None], generator: np.random.Generator) -> Problem:
    while (problem := draw(generator)) is None:
        pass
    return problem


KINDS = [
    Kind("sir", "wide_priors", 45, partial(_eventful, partial(_epidemic, latent=False))),
    Kind("seir", "wide_priors", 45, partial(_eventful, partial(_epidemic, latent=True))),
    Kind("seasonal", "wide_priors", 30, partial(_eventful, _seasonal)),
    Kind("predator_prey", "wide_priors", 30, partial(_eventful, _predator_prey)),
]
