"""Small models with real noise, each beside a NumPy simulation of it that shares no code with the filter.

A simulation returns, for each of many paths from the model, the log density of the data and the last latent value.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from bpm_cli.workflow.prepare import prepare

PATHS = 200_000
TIMES = [1, 2, 3.5]
STEPS = [[1], [1], [0.75, 0.75]]


@dataclass(frozen=True)
class Noisy:
    keys: dict
    values: dict
    columns: dict
    simulate: Callable

    def model(self):
        keys = {"kind": "dynamics", "time": "day", "start": 0, "step": 1} | self.keys
        priors = {name: "log_normal(0, 1)" for name in self.values if "__" not in name}
        return prepare({"model": keys, "priors": priors}, pd.DataFrame({"day": TIMES} | self.columns)).model

    def theta(self, model):
        return np.array([self.values[name] for name in model.space.names])

    def paths(self):
        return self.simulate(np.random.default_rng(7), **self.values)


def _ricker(generator, r, sigma):
    size, total = generator.gamma(6, 1 / 4, PATHS), 0
    for steps, count in zip(STEPS, [12, 3, 9], strict=True):
        for _ in steps:
            size = r * size * np.exp(-size + sigma * generator.standard_normal(PATHS))
        total += stats.poisson.logpmf(count, 5 * size)
    return total, size


RICKER = Noisy(
    {
        "states": {"N": {"initial": "gamma(6, 4)", "next": "log_normal(log(r * N) - N, sigma)"}},
        "observe": {"y": "poisson(5 * N)"},
    },
    {"r": 6.0, "sigma": 0.3},
    {"y": [12, 3, 9]},
    _ricker,
)


def _subject(generator, a, k, sd_id__a, sd_id__k, cor_id__a__k):
    covariance = np.outer([sd_id__a, sd_id__k], [sd_id__a, sd_id__k]) * [[1, cor_id__a__k], [cor_id__a__k, 1]]
    a, k = generator.multivariate_normal([a, k], covariance, PATHS).T
    x, time, total = generator.normal(a, 0.3), 0, 0
    for steps, y in zip(STEPS, [0.6, 1.4, 2.2], strict=True):
        for h in steps:
            drift = a * np.interp(time, TIMES, [1, 0.5, 2]) - k * x
            x, time = x + h * drift + np.sqrt(h) * 0.2 * np.sqrt(1 + x**2) * generator.standard_normal(PATHS), time + h
        total += stats.t.logpdf(y, 4, x, 0.3 * np.exp(x / 4))
    return total, k


SUBJECT = Noisy(
    {
        "group": "id",
        "varying": ["a", "k"],
        "correlated": True,
        "interpolate": ["food"],
        "states": {"x": {"initial": "normal(a, 0.3)", "drift": "a * food - k * x", "noise": "0.2 * sqrt(1 + x^2)"}},
        "observe": {"y": "student_t(4, x, 0.3 * exp(x / 4))"},
    },
    {"a": 0.8, "k": 0.3, "sd_id__a": 0.3, "sd_id__k": 0.2, "cor_id__a__k": 0.6},
    {"id": 1, "food": [1, 0.5, 2], "y": [0.6, 1.4, 2.2]},
    _subject,
)


def _noisy_outbreak(generator, beta, s):
    susceptible, ill, total = np.full(PATHS, 60), np.rint(np.exp(generator.normal(1.5, 0.3, PATHS))).astype(int), 0
    for steps, cases in zip(STEPS, [2, 9, 7], strict=True):
        count = 0
        for h in steps:
            force = beta * ill / 60 * generator.gamma(h / s**2, s**2 / h, PATHS)
            infected = generator.binomial(susceptible, -np.expm1(-h * force))
            ill = ill + infected - generator.binomial(ill, -np.expm1(-h * 0.4))
            susceptible, count = susceptible - infected, count + infected
        total += stats.poisson.logpmf(cases, 0.8 * count + 0.3)
    return total, count


NOISY_OUTBREAK = Noisy(
    {
        "initial": {"S": 60, "I": "exp(seed)"},
        "states": {"seed": {"initial": "normal(1.5, 0.3)"}},
        "flows": {
            "recovery": {"from": "I", "rate": 0.4},
            "infection": {"from": "S", "to": "I", "rate": "beta * I / 60", "noise": "s"},
        },
        "observe": {"cases": "poisson(0.8 * infection + 0.3)"},
    },
    {"beta": 1.2, "s": 1.1},
    {"cases": [2, 9, 7]},
    _noisy_outbreak,
)


def _drifting_rate(generator, tau, s):
    """With the rate held still, the share of 100 that is left falls along a logistic curve."""
    left, log_beta, total = 0.95, generator.normal(0, 0.3, PATHS), 0
    for steps, cases in zip(STEPS, [5, 24, 35], strict=True):
        before = left
        for h in steps:
            rate = np.exp(log_beta) * generator.gamma(h / s**2, s**2 / h, PATHS)
            left, log_beta = left / (left + (1 - left) * np.exp(rate * h)), generator.normal(log_beta, tau)
        total += stats.nbinom.logpmf(cases, 20, 20 / (20 + 100 * (before - left)))
    return total, 100 * (before - left)


DRIFTING_RATE = Noisy(
    {
        "deterministic": True,
        "initial": {"S": 95, "I": 5},
        "states": {"log_beta": {"initial": "normal(0, 0.3)", "next": "normal(log_beta, tau)"}},
        "flows": {"infection": {"from": "S", "to": "I", "rate": "exp(log_beta) * I / 100", "noise": "s"}},
        "observe": {"cases": "negative_binomial(infection, 20)"},
    },
    {"tau": 0.25, "s": 0.2},
    {"cases": [5, 24, 35]},
    _drifting_rate,
)


def _drawn(text, draw):
    """A state that is drawn from a distribution at the start and in each step, and a lagged copy of it."""

    def simulate(generator, m):
        x, lag, total = draw(generator, np.full(PATHS, 2), m), 0, 0
        for steps, y in zip(STEPS, [4, 6, 3], strict=True):
            for _ in steps:
                x, lag = draw(generator, x, m), x
            total += stats.norm.logpdf(y, x + 0.2 * lag, 1.5)
        return total, lag

    states = {"x": {"initial": text.replace("x", "2"), "next": text}, "lag": {"next": "x"}}
    return Noisy(
        {"states": states, "observe": {"y": "normal(x + 0.2 * lag, 1.5)"}}, {"m": 0.6}, {"y": [4, 6, 3]}, simulate
    )


DRAWN = {
    text.partition("(")[0]: _drawn(text, draw)
    for text, draw in {
        "poisson(m * x + 2)": lambda g, x, m: g.poisson(m * x + 2),
        "negative_binomial(m * x + 2, 3)": lambda g, x, m: g.negative_binomial(3, 3 / (5 + m * x)),
        "binomial(x + 3, m)": lambda g, x, m: g.binomial(x + 3, m),
        "beta_binomial(x + 3, m, 4)": lambda g, x, m: g.binomial(x + 3, g.beta(4 * m, 4 - 4 * m, PATHS)),
        "student_t(3, m * x + 1, 1)": lambda g, x, m: m * x + 1 + g.standard_t(3, PATHS),
        "gamma(1 + x, 2 * m)": lambda g, x, m: g.gamma(1 + x) / (2 * m),
        "rounded_normal(m * x + 1, 2)": lambda g, x, m: np.maximum(np.rint(g.normal(m * x + 1, 2)), 0),
    }.items()
}
