"""Species whose effects are related by a known matrix, which is dense, or by a tree, which is sparse."""

from functools import partial

import numpy as np
import pandas as pd

from calibration.case import DEFAULT, Case, block_update
from calibration.trees import random_tree

_SPECIES = 20
_TREE, _LOADINGS = random_tree(_SPECIES, np.random.default_rng(1))
_FILES = {"tree": _TREE, "matrix": pd.DataFrame(_LOADINGS @ _LOADINGS.T)}
_FRAME = pd.DataFrame({"g": np.arange(30) % _SPECIES, "x": np.cos(np.arange(30) ** 2)})
_PRIORS = {"coefficients": "normal(0, 0.5)", "sd": "gamma(6, 6)"}


def _data(family: str, truth: dict[str, float], generator: np.random.Generator) -> pd.DataFrame:
    effects = _LOADINGS @ generator.normal(0, truth["sd_g__Intercept"], _LOADINGS.shape[1])
    eta = truth["Intercept"] + truth["x"] * _FRAME["x"] + effects[_FRAME["g"]]
    y = generator.poisson(np.exp(eta)) if family == "poisson" else generator.normal(eta, truth["sigma"])
    return _FRAME.assign(y=y)


CASES = [
    Case(
        f"{file}_{family}",
        f"{family.capitalize()}, {_SPECIES} species related by a {file}",
        {"kind": "panel", "formula": f"y ~ x + (1 | gr(g, cov = {file}))", "family": family},
        {},
        _PRIORS | priors,
        methods,
        data=partial(_data, family),
        example=dict.fromkeys(["Intercept", "x", "sd_g__Intercept", "sigma"], 0.5),
        data2=_FILES,
    )
    for file in _FILES
    for family, priors, methods in (
        ("poisson", {}, [*block_update(1, 4), DEFAULT]),
        ("gaussian", {"sigma": "gamma(6, 10)"}, [DEFAULT]),
    )
]
