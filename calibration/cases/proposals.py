"""The proposals for posteriors that are far from normal, and a run that has tuned itself again."""

from bpm_cli.spec.experiment import Method
from calibration.broken import WRONG_HASTINGS
from calibration.case import DEFAULT, Case

_WITH_BROKEN_COPY = [DEFAULT, Method(name=WRONG_HASTINGS)]

CASES = [
    Case(
        "transport",
        "Steps through a map, in the funnel of 6 Poisson panels",
        {"kind": "panel", "formula": "y ~ x + (1 | g)", "family": "poisson"},
        {"panels": 6, "rows": 3},
        {"coefficients": "normal(0, 0.7)", "sd": "half_normal(1)"},
        _WITH_BROKEN_COPY,
        "transport",
    ),
    Case(
        "surrogate",
        "Trajectories on independent levels, 8 levels with three correlated effects crossed with 4",
        {"kind": "panel", "formula": "y ~ x + (1 + x + z | a) + (1 | b)", "family": "gaussian"},
        {"panels": 8, "rows": 8, "levels": 4},
        {"coefficients": "normal(0, 1)", "sd": "gamma(3, 3)", "cor": "lkj(2)", "sigma": "gamma(8, 8)"},
        _WITH_BROKEN_COPY,
        "surrogate",
    ),
    Case(
        "restarted",
        "Tuned again from its own chains, 15 binary panels of 3",
        {"kind": "panel", "formula": "y ~ 1 + (1 | g)", "family": "bernoulli"},
        {"panels": 15, "rows": 3},
        {"Intercept": "normal(0, 1.5)", "sd": "half_normal(3)"},
        [DEFAULT],
        restarts=True,
    ),
]
