"""Compartment models. The data come from NumPy's binomials, and the filter has its own."""

from bpm_cli.spec.experiment import Method
from calibration.case import Case

_MODEL = {
    "kind": "compartments",
    "start": 0,
    "step": 0.5,
    "initial": {"S": "60 * share", "I": 2},
    "flows": {
        "infection": {"from": "S", "to": "I", "rate": "beta * I / 40"},
        "vaccination": {"from": "S", "rate": 0.1},
        "recovery": {"from": "I", "rate": 0.5},
    },
}
_PRIORS = {"beta": "log_normal(0.3, 0.3)", "share": "beta(12, 6)"}

CASES = [
    Case(
        "compartments",
        "An outbreak with competing flows and an unknown susceptible share, 4 rows",
        _MODEL | {"observe": {"cases": "poisson(0.8 * infection + 0.05)"}},
        {"T": 4},
        _PRIORS,
        [
            Method(sampler="ipm", numbers="mc", N=3),
            Method(sampler="cpm", numbers="mc", N=2, correlation=0.8),
            Method(sampler="bpm", numbers="mc", N=2, G=2),
        ],
    ),
    Case(
        "compartments_towns",
        "The same in 3 towns of 2 rows",
        _MODEL | {"group": "town", "observe": {"cases": "poisson(infection + 0.05)"}},
        {"T": 2, "groups": 3},
        _PRIORS,
        [Method(sampler="bpm", numbers="mc", N=1, G=3)],
        "random_walk",
    ),
]
