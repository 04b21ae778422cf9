"""Penalised smooths. The straight part's prior follows the data, so here it is a term with a stated prior."""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats
from bpm_cli.workflow.prepare import prepare
from calibration.case import DEFAULT, Case, block_update

_ROWS = 48
_PLACES = np.arange(_ROWS)
_FRAME = pd.DataFrame({"x": np.cos(_PLACES**2), "hour": _PLACES * 5 % 24, "g": _PLACES % 8, "y": _PLACES % 3})
_FORMULA = 'y ~ x + s(x, k = 8) + s(hour, bs = "cc", k = 7, period = 24) + (1 | g)'
_PRIORS = {"coefficients": "normal(0, 0.5)", "sd": "gamma(6, 10)", "sds": "gamma(3, 5)"}
_EXAMPLE = dict.fromkeys(["Intercept", "x", "sd_g__Intercept", "sds_sx_1", "sds_shour_1", "sigma"], 0.5)


@cache
def _bases() -> list[Floats]:
    model: Any = prepare({"model": {"kind": "panel", "formula": _FORMULA}}, _FRAME).model
    return [part.random for part in model.design.parts[1:]]


def _data(family: str, truth: dict[str, float], generator: np.random.Generator) -> pd.DataFrame:
    eta = truth["Intercept"] + truth["x"] * _FRAME["x"] + generator.normal(0, truth["sd_g__Intercept"], 8)[_FRAME["g"]]
    for name, columns in zip(("sds_sx_1", "sds_shour_1"), _bases(), strict=True):
        eta += columns @ generator.normal(0, truth[name], columns.shape[1])
    y = generator.poisson(np.exp(eta)) if family == "poisson" else generator.normal(eta, truth["sigma"])
    return _FRAME.assign(y=y)


CASES = [
    Case(
        f"smooths_{family}",
        f"{family.capitalize()}, a thin plate and a cyclic spline beside 8 groups",
        {"kind": "panel", "formula": _FORMULA, "family": family},
        {},
        _PRIORS | priors,
        methods,
        data=partial(_data, family),
        example=_EXAMPLE,
    )
    for family, priors, methods in (
        ("poisson", {}, [*block_update(1, 4), DEFAULT]),
        ("gaussian", {"sigma": "gamma(6, 10)"}, [DEFAULT]),
    )
]
