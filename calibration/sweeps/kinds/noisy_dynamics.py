"""Dynamics with real noise: populations, drifting and noisy rates, and SDEs whose parameters vary by subject.

Each has a simulator of its own here, which shares no code with `bpm`. Data are drawn again until something happens in
them, which is a choice by the data alone and so changes no posterior.
"""

import math

import numpy as np
import pandas as pd
from scipy.integrate import odeint

from bpm_cli.arrays import Floats
from calibration.sweeps.problem import Kind, Problem, log_uniform, pick
from calibration.sweeps.unknowns import Unknowns

_KEYS = {"kind": "dynamics", "time": "time", "start": 0}
_LEAST_TOTAL = 100
"""Of the reported cases. Fewer say nothing of a rate's noise."""
_RECOVERY = 0.3


def _population(generator: np.random.Generator) -> Problem:
    """Ricker's model, from stable to chaotic, written in the size or in its logarithm."""
    unknowns = Unknowns(generator)
    r = unknowns.positive("r", generator.uniform(0.3, 3.2))
    capacity = unknowns.positive("K", log_uniform(generator, 10, 5000))
    sigma = unknowns.positive("sigma", log_uniform(generator, 0.08, 0.5))
    first = round(math.log(capacity) + generator.uniform(-1.5, 0), 1)
    logs = [generator.normal(first, 0.3)]
    for _ in range(pick(generator, 25, 50, 100)):
        logs.append(generator.normal(logs[-1] + r * (1 - math.exp(logs[-1]) / capacity), sigma))
    form = pick(generator, "size", "log")
    states, size = (
        {"x": {"initial": f"normal({first}, 0.3)", "next": "normal(x + r * (1 - exp(x) / K), sigma)"}},
        "exp(x)",
    )
    if form == "size":
        states = {"N": {"initial": f"log_normal({first}, 0.3)", "next": "log_normal(log(N) + r * (1 - N / K), sigma)"}}
        size = "N"
    frame = pd.DataFrame({"time": np.arange(1, len(logs)), "count": generator.poisson(np.exp(logs[1:]))})
    model = _KEYS | {"step": 1, "states": states, "observe": {"count": f"poisson({size})"}}
    return unknowns.problem(model, frame, form=form)


def _reported(generator: np.random.Generator, unknowns: Unknowns, infections: Floats) -> tuple[Floats, dict[str, str]]:
    shape = unknowns.positive("k", log_uniform(generator, 10, 100))
    cases = generator.negative_binomial(shape, shape / (shape + 0.3 * infections + 0.01))
    return cases.astype(float), {"cases": "negative_binomial(0.3 * infection + 0.01, k)"}


def _sir_flows(rate: str, **noise: str) -> dict[str, dict[str, object]]:
    return {"infection": {"from": "S", "to": "I", "rate": rate, **noise}, "recovery": {"from": "I", "rate": _RECOVERY}}


def _sir_slopes(state: Floats, time: float, contact: float) -> list[float]:
    infection = contact * state[0] * state[1]
    return [-infection, infection - _RECOVERY * state[1]]


def _drifting_rate(generator: np.random.Generator) -> Problem:
    """Deterministic flows, with a log rate that takes a random walk from one report to the next."""
    while True:
        unknowns, heads = Unknowns(generator), round(log_uniform(generator, 1e4, 1e7))
        tau = unknowns.positive("tau", log_uniform(generator, 0.04, 0.25))
        level = unknowns.real("level", math.log(_RECOVERY * generator.uniform(1.3, 2.2)), (0.5, 1, 2.5))
        state = np.array([heads, unknowns.positive("I0", log_uniform(generator, 10, 300))])
        log_beta, infections = generator.normal(level, 0.1), []
        for _ in range(pick(generator, 15, 30)):
            later = odeint(_sir_slopes, state, [0, 4], (math.exp(log_beta) / heads,), rtol=1e-10)[1]
            infections.append(state[0] - later[0])
            state, log_beta = later, generator.normal(log_beta, tau)
        cases, observe = _reported(generator, unknowns, np.maximum(infections, 0))
        if cases.sum() >= _LEAST_TOTAL:
            break
    model = _KEYS | {
        "step": 4,
        "deterministic": True,
        "initial": {"S": heads, "I": "I0"},
        "states": {"log_beta": {"initial": "normal(level, 0.1)", "next": "normal(log_beta, tau)"}},
        "flows": _sir_flows(f"exp(log_beta) * I / {heads}"),
        "observe": observe,
    }
    return unknowns.problem(
        model, pd.DataFrame({"time": 4 * np.arange(1, len(cases) + 1), "cases": cases}), heads=heads
    )


def _noisy_rate(generator: np.random.Generator) -> Problem:
    """Whole heads, with gamma noise in the daily rate of infection."""
    while True:
        unknowns, heads = Unknowns(generator), round(log_uniform(generator, 2000, 1e6))
        beta = unknowns.positive("beta", _RECOVERY * generator.uniform(1.4, 3))
        variance = unknowns.positive("s", log_uniform(generator, 0.15, 1.2)) ** 2
        susceptible, ill, infections = heads, 20, []
        for _ in range(60):
            force = beta * generator.gamma(1 / variance, variance) * ill / heads
            infections.append(generator.binomial(susceptible, -math.expm1(-force)))
            susceptible -= infections[-1]
            ill += infections[-1] - generator.binomial(ill, -math.expm1(-_RECOVERY))
        cases, observe = _reported(generator, unknowns, np.reshape(infections, (-1, 3)).sum(axis=1))
        if cases.sum() >= _LEAST_TOTAL:
            break
    model = _KEYS | {
        "step": 1,
        "initial": {"S": heads, "I": 20},
        "flows": _sir_flows(f"beta * I / {heads}", noise="s"),
        "observe": observe,
    }
    return unknowns.problem(
        model, pd.DataFrame({"time": 3 * np.arange(1, len(cases) + 1), "cases": cases}), heads=heads
    )


def _subjects(generator: np.random.Generator) -> Problem:
    """Logistic growth in the log of a size, with a rate and perhaps a limit of each subject's own."""
    unknowns, count = Unknowns(generator), pick(generator, 8, 20, 40)
    varying = pick(generator, ["log_r"], ["log_r", "limit"])
    values = {
        "log_r": np.full(count, unknowns.real("log_r", generator.uniform(-1.2, -0.3), (1, 2.5))),
        "limit": np.full(count, unknowns.real("limit", generator.uniform(2, 4), (2.5, 5))),
    }
    tau = unknowns.positive("tau", log_uniform(generator, 0.03, 0.2))
    sigma = unknowns.positive("sigma", log_uniform(generator, 0.03, 0.3))
    for name in varying:
        values[name] += generator.normal(0, unknowns.positive(f"sd_id__{name}", generator.uniform(0.1, 0.3)), count)
    x, path = generator.normal(0, 0.1, count), []
    for _ in range(20):
        drift = np.exp(values["log_r"]) * (1 - np.exp(x - values["limit"]))
        x = generator.normal(x + drift / 2, tau / math.sqrt(2))
        path.append(x)
    sizes = generator.lognormal(np.array(path[1::2]), sigma).ravel()
    frame = pd.DataFrame({"id": np.tile(np.arange(count), 10), "time": np.arange(1, 11).repeat(count), "size": sizes})
    model = _KEYS | {
        "step": 0.5,
        "group": "id",
        "varying": varying,
        "states": {"x": {"initial": "normal(0, 0.1)", "drift": "exp(log_r) * (1 - exp(x - limit))", "noise": "tau"}},
        "observe": {"size": "log_normal(x, sigma)"},
    }
    return unknowns.problem(model, frame, subjects=count)


KINDS = [
    Kind("ricker", "wide_priors", 30, _population),
    Kind("drifting_rate", "wide_priors", 20, _drifting_rate),
    Kind("noisy_rate", "wide_priors", 20, _noisy_rate),
    Kind("subject_sde", "wide_priors", 20, _subjects),
]
