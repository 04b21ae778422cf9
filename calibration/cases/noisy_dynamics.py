"""Dynamics with real noise. The data come from NumPy here, since `data.simulate` would take the filter's own steps."""

import numpy as np
import pandas as pd

from bpm_cli.spec.experiment import Method
from calibration.case import Case, block_update, partial_updates

_TIMES = np.arange(1, 5)
_KEYS = {"kind": "dynamics", "time": "time", "start": 0, "step": 1}
_SUBJECTS = 3


def _population(truth: dict[str, float], generator: np.random.Generator) -> pd.DataFrame:
    size, counts = generator.gamma(6, 1 / 4), []
    for _ in _TIMES:
        size *= truth["r"] * np.exp(truth["sigma"] * generator.standard_normal() - size)
        counts.append(generator.poisson(4 * size))
    return pd.DataFrame({"time": _TIMES, "count": counts})


def _branching(truth: dict[str, float], generator: np.random.Generator) -> pd.DataFrame:
    size, counts = generator.poisson(5), []
    for _ in _TIMES:
        size = generator.negative_binomial(5, 5 / (7 + truth["R"] * size))
        counts.append(generator.poisson(truth["rho"] * size + 0.1))
    return pd.DataFrame({"time": _TIMES, "count": counts})


def _noisy_rate(truth: dict[str, float], generator: np.random.Generator) -> pd.DataFrame:
    susceptible, ill, cases, variance = 80, 4, [], truth["s"] ** 2
    for _ in _TIMES:
        force = truth["beta"] * generator.gamma(1 / variance, variance) * ill / 80
        infected = generator.binomial(susceptible, -np.expm1(-force))
        ill += infected - generator.binomial(ill, -np.expm1(-0.4))
        susceptible -= infected
        cases.append(generator.poisson(infected + 0.3))
    return pd.DataFrame({"time": _TIMES, "cases": cases})


def _drifting_rate(truth: dict[str, float], generator: np.random.Generator) -> pd.DataFrame:
    """While the rate holds still, the susceptible share falls along a logistic curve."""
    share, log_beta, cases = 0.95, generator.normal(truth["level"], 0.2), []
    for _ in _TIMES:
        later = share / (share + (1 - share) * np.exp(np.exp(log_beta)))
        cases.append(generator.poisson(200 * (share - later) + 0.3))
        share, log_beta = later, generator.normal(log_beta, truth["tau"])
    return pd.DataFrame({"time": _TIMES, "cases": cases})


def _subjects(truth: dict[str, float], generator: np.random.Generator) -> pd.DataFrame:
    food = np.array([1.0, 2.0, 0.5])
    rates = generator.normal(truth["rate"], truth["sd_id__rate"], _SUBJECTS)
    x, seen = generator.normal(0, 0.3, _SUBJECTS), []
    for time in np.arange(6) / 2:
        drift = rates * np.interp(time, _TIMES[:3], food) - np.tanh(x)
        x = x + drift / 2 + truth["tau"] * generator.standard_normal(_SUBJECTS) / np.sqrt(2)
        seen.append(generator.normal(x, 0.3))
    rows = {
        "id": np.tile(np.arange(_SUBJECTS), 3),
        "time": _TIMES[:3].repeat(_SUBJECTS),
        "food": food.repeat(_SUBJECTS),
    }
    return pd.DataFrame(rows | {"y": np.ravel(seen[1::2])})


_IPM = Method(sampler="ipm", numbers="mc", N=3)

CASES = [
    Case(
        "dynamics_next",
        "A Ricker population with a random initial size, 4 rows",
        _KEYS
        | {
            "states": {"N": {"initial": "gamma(6, 4)", "next": "log_normal(log(r * N) - N, sigma)"}},
            "observe": {"count": "poisson(4 * N)"},
        },
        {},
        {"r": "log_normal(1.5, 0.3)", "sigma": "log_normal(-1, 0.3)"},
        [_IPM, *partial_updates(1, 2, nets=False)],
        data=_population,
        example={"r": 4.0, "sigma": 0.3},
    ),
    Case(
        "dynamics_counts",
        "A branching process whose next size is negative binomial, 4 rows",
        _KEYS
        | {
            "states": {"Z": {"initial": "poisson(5)", "next": "negative_binomial(R * Z + 2, 5)"}},
            "observe": {"count": "poisson(rho * Z + 0.1)"},
        },
        {},
        {"R": "log_normal(-0.3, 0.3)", "rho": "beta(12, 6)"},
        [_IPM, *block_update(2, 2)],
        data=_branching,
        example={"R": 0.8, "rho": 0.6},
    ),
    Case(
        "dynamics_gamma_noise",
        "An outbreak with gamma noise in its rate of infection, 4 rows",
        _KEYS
        | {
            "initial": {"S": 80, "I": 4},
            "flows": {
                "infection": {"from": "S", "to": "I", "rate": "beta * I / 80", "noise": "s"},
                "recovery": {"from": "I", "rate": 0.4},
            },
            "observe": {"cases": "poisson(infection + 0.3)"},
        },
        {},
        {"beta": "log_normal(0, 0.3)", "s": "log_normal(-0.5, 0.4)"},
        [Method(sampler="ipm", numbers="mc", N=6), *partial_updates(4, 2, nets=False)],
        data=_noisy_rate,
        example={"beta": 1.0, "s": 0.6},
    ),
    Case(
        "dynamics_drifting_rate",
        "Deterministic flows whose log rate takes a random walk, 4 rows",
        _KEYS
        | {
            "deterministic": True,
            "initial": {"S": 190, "I": 10},
            "states": {"log_beta": {"initial": "normal(level, 0.2)", "next": "normal(log_beta, tau)"}},
            "flows": {"infection": {"from": "S", "to": "I", "rate": "exp(log_beta) * I / 200"}},
            "observe": {"cases": "poisson(infection + 0.3)"},
        },
        {},
        {"level": "normal(-0.5, 0.2)", "tau": "log_normal(-1.6, 0.3)"},
        [_IPM, *block_update(1, 2)],
        data=_drifting_rate,
        example={"level": -0.5, "tau": 0.2},
    ),
    Case(
        "dynamics_varying",
        "A nonlinear SDE with an interpolated column and a rate that varies, 3 subjects of 3 rows",
        _KEYS
        | {
            "step": 0.5,
            "group": "id",
            "varying": ["rate"],
            "interpolate": ["food"],
            "states": {"x": {"initial": "normal(0, 0.3)", "drift": "rate * food - tanh(x)", "noise": "tau"}},
            "observe": {"y": "normal(x, 0.3)"},
        },
        {},
        {"rate": "normal(0.5, 0.3)", "tau": "log_normal(-1, 0.3)", "sd_id__rate": "log_normal(-1.2, 0.3)"},
        [_IPM, *block_update(1, _SUBJECTS)],
        data=_subjects,
        example={"rate": 0.5, "tau": 0.4, "sd_id__rate": 0.3},
    ),
]
