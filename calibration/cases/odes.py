"""Dynamics without noise. The doses' data come from closed forms written here, and the rest from the solver."""

from functools import partial

import numpy as np
import pandas as pd

from bpm_cli.spec.experiment import Method
from calibration.case import Case, partial_updates

_EXACT = [Method(sampler="ipm", numbers="mc", N=1)]
_SUBJECTS = 4
_SAMPLED = np.array([1.0, 3.0, 7.0, 12.0])
_DRUG = {
    "kind": "dynamics",
    "time": "TIME",
    "group": "ID",
    "states": {"central": {"drift": "-exp(log_k) * central"}},
    "doses": {"amount": "AMT", "into": "central"},
    "observe": {"DV": "log_normal(log(central) - log_v, sigma)"},
}
_DRUG_PRIORS = {"log_k": "normal(-1.5, 0.3)", "log_v": "normal(0, 0.5)", "sigma": "log_normal(-1, 0.3)"}
_DRUG_EXAMPLE = {"log_k": -1.5, "log_v": 0.0, "sigma": 0.3}


def _dosed(truth: dict[str, float], generator: np.random.Generator, varies: bool) -> pd.DataFrame:
    """Each subject has 10 units infused over two hours, at 0 and again at 6."""
    z = generator.standard_normal((2, _SUBJECTS, 1)) if varies else np.zeros((2, _SUBJECTS, 1))
    correlation = truth.get("cor_ID__log_k__log_v", 0.0)
    k = np.exp(truth["log_k"] + truth.get("sd_ID__log_k", 0.0) * z[0])
    mixed = correlation * z[0] + np.sqrt(1 - correlation**2) * z[1]
    log_v = truth["log_v"] + truth.get("sd_ID__log_v", 0.0) * mixed
    amounts = np.zeros((_SUBJECTS, len(_SAMPLED)))
    for time, rate in ((0, 5), (2, -5), (6, 5), (8, -5)):
        amounts -= rate / k * np.expm1(-k * np.maximum(_SAMPLED - time, 0))
    samples = {
        "ID": np.repeat(np.arange(_SUBJECTS), len(_SAMPLED)),
        "TIME": np.tile(_SAMPLED, _SUBJECTS),
        "DV": generator.lognormal(np.log(amounts) - log_v, truth["sigma"]).ravel(),
    }
    doses = {"ID": np.arange(_SUBJECTS), "TIME": 0.0, "AMT": 10.0, "RATE": 5.0, "II": 6.0, "ADDL": 1.0}
    return pd.concat([pd.DataFrame(doses), pd.DataFrame(samples)]).sort_values(["ID", "TIME"])


CASES = [
    Case(
        "ode_growth",
        "A logistic ODE seen through Student t, gamma and rounded normal errors, 4 rows",
        {
            "kind": "dynamics",
            "start": 0,
            "states": {"x": {"initial": 2, "drift": "r * x * (1 - x / K)"}},
            "observe": {"a": "student_t(4, x, 3)", "b": "gamma(5, 5 / x)", "count": "rounded_normal(x, 4)"},
        },
        {"T": 4},
        {"r": "log_normal(0, 0.3)", "K": "log_normal(2.5, 0.3)"},
        _EXACT,
    ),
    Case(
        "ode_strata",
        "A deterministic outbreak in two age groups with beta-binomial reports, 4 rows",
        {
            "kind": "dynamics",
            "start": 0,
            "deterministic": True,
            "index": {"a": 2},
            "tables": {"C": [[1.0, 0.3], [0.2, 0.6]]},
            "initial": {"S[a]": 95, "I[a]": 5},
            "flows": {
                "infection[a]": {"from": "S[a]", "to": "I[a]", "rate": "beta[a] * sum(b, C[a, b] * I[b]) / 100"},
                "recovery[a]": {"from": "I[a]", "rate": 0.5},
            },
            "observe": {"positive[a]": "beta_binomial(40, I[a] / 100, 30)"},
        },
        {"T": 4},
        {"beta[a]": "log_normal(0.2, 0.3)"},
        _EXACT,
    ),
    Case(
        "ode_doses",
        "Repeated infusions into one compartment, 4 subjects of 4 samples",
        _DRUG,
        {},
        _DRUG_PRIORS,
        _EXACT,
        data=partial(_dosed, varies=False),
        example=_DRUG_EXAMPLE,
    ),
    Case(
        "ode_varying",
        "The same with two correlated parameters that vary by subject",
        _DRUG | {"varying": ["log_k", "log_v"], "correlated": True},
        {},
        _DRUG_PRIORS | {"sd": "log_normal(-1.2, 0.3)", "cor": "lkj(2)"},
        partial_updates(1, 2, nets=False),
        data=partial(_dosed, varies=True),
        example=_DRUG_EXAMPLE | {"sd_ID__log_k": 0.3, "sd_ID__log_v": 0.3, "cor_ID__log_k__log_v": 0.0},
    ),
]
