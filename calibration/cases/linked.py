"""Effects on a map of several parts and an island, and an autoregression on the predictor."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from calibration.case import DEFAULT, Case, block_update, partial_updates
from calibration.maps import area_root, field_root, random_map, state_root

_AREAS = 16
_MAP = random_map(_AREAS, 2, np.random.default_rng(1))
_FIELDS = {"bym2": field_root(_MAP, scaled=True), "icar": field_root(_MAP, scaled=False)}
_ROWS = np.arange(30)
_FRAME = pd.DataFrame({"area": 1 + _ROWS % 15, "g": _ROWS // 6, "t": 4 * _ROWS // 3, "x": np.cos(_ROWS**2)})
"""The first area has no rows, and the series have gaps."""
_PRIORS = {
    "bym2": {"sdcar": "gamma(6, 8)", "rhocar": "beta(2, 2)"},
    "icar": {"sdcar": "gamma(6, 8)"},
    "ar": {"ar[1]": "uniform(-0.8, 0.8)", "sderr": "gamma(6, 10)"},
}
_EXAMPLE = dict.fromkeys(["Intercept", "x", "sdcar", "rhocar", "ar[1]", "sderr", "sigma"], 0.5)


def _data(family: str, term: str, truth: dict[str, float], generator: np.random.Generator) -> pd.DataFrame:
    if term == "ar":
        root = state_root(_FRAME["g"].to_numpy(), _FRAME["t"].to_numpy(), truth)
    else:
        root = area_root(_FIELDS[term], truth)[_FRAME["area"]]
    eta = truth["Intercept"] + truth["x"] * _FRAME["x"] + root @ generator.standard_normal(root.shape[1])
    if family == "gaussian":
        return _FRAME.assign(y=generator.normal(eta, truth["sigma"]))
    return _FRAME.assign(y=generator.poisson(np.exp(eta)) if family == "poisson" else generator.binomial(1, expit(eta)))


def _case(term: str, family: str, methods: list) -> Case:
    written = "ar(time = t, gr = g)" if term == "ar" else f"car(W, gr = area, type = '{term}')"
    subject = "an AR(1) in 5 series" if term == "ar" else f"{term.upper()} on {_AREAS} areas"
    sigma = {"sigma": "gamma(6, 10)"} if family == "gaussian" else {}
    return Case(
        f"{term}_{family}",
        f"{family.capitalize()}, {subject}",
        {"kind": "panel", "formula": f"y ~ x + {written}", "family": family},
        {},
        {"coefficients": "normal(0, 0.5)"} | _PRIORS[term] | sigma,
        methods,
        data=partial(_data, family, term),
        example=_EXAMPLE,
        data2={"W": pd.DataFrame(_MAP)},
    )


CASES = [
    _case("bym2", "poisson", [*partial_updates(1, 4, nets=True), DEFAULT]),
    _case("bym2", "gaussian", [DEFAULT]),
    _case("icar", "bernoulli", [*block_update(2, 4), DEFAULT]),
    _case("icar", "gaussian", [DEFAULT]),
    _case("ar", "poisson", [*block_update(1, 4), DEFAULT]),
]
