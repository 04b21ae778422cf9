"""Every family under the default method. The links and the modifiers are shared out among them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bpm_cli.errors import InputError
from calibration.case import DEFAULT, Case

_PANELS, _ROWS = 10, 4
_PRIORS = {"coefficients": "normal(0.3, 0.6)", "sd": "gamma(8, 8)"}
_SPREAD, _SIZE, _ZEROS = "log_normal(-0.5, 0.3)", "log_normal(1.2, 0.4)", "beta(5, 15)"


def _case(name: str, title: str, family: str, priors: dict[str, str], **keys: Any) -> Case:
    model = {"kind": "panel", "formula": "y ~ 1 + (1 | g)", "family": family, **keys}
    description = f"{title}, {_PANELS} panels of {_ROWS}"
    return Case(f"family_{name}", description, model, {"panels": _PANELS, "rows": _ROWS}, _PRIORS | priors, [DEFAULT])


def _lifetimes(truth: dict[str, float], generator: np.random.Generator) -> pd.DataFrame:
    """Weibull times, of which those below 0.3 or above 2.5 are known only to be so."""
    group, shape = np.repeat(np.arange(_PANELS), _ROWS), truth["shape"]
    means = np.exp(generator.normal(truth["Intercept"], truth["sd_g__Intercept"], _PANELS))[group]
    times = means / special.gamma(1 + 1 / shape) * generator.weibull(shape, len(group))
    return pd.DataFrame({"y": times.clip(0.3, 2.5), "side": 1 * (times > 2.5) - (times < 0.3), "g": group})


def _grades(truth: dict[str, float], generator: np.random.Generator) -> pd.DataFrame:
    group = np.repeat(np.arange(_PANELS), _ROWS)
    x = generator.normal(size=len(group))
    latent = generator.normal(truth["x"] * x + generator.normal(0, truth["sd_g__Intercept"], _PANELS)[group])
    y = np.searchsorted([truth["Intercept[1]"], truth["Intercept[2]"]], latent)
    if len(set(y)) < 3:
        raise InputError("A level has no rows, so the fit would have one threshold fewer.")
    return pd.DataFrame({"y": y, "x": x, "g": group})


CASES = [
    _case("bernoulli", "Bernoulli", "bernoulli", {}),
    _case("beta", "Beta", "beta_family", {"phi": "log_normal(2.5, 0.4)"}),
    _case("betabinomial", "Beta-binomial", "betabinomial", {"phi": _SIZE}, trials="n"),
    _case("binomial", "Binomial, cloglog link", "binomial(cloglog)", {"Intercept": "normal(-1, 0.5)"}, trials="n"),
    Case(
        "family_cumulative",
        f"Ordinal, probit link, {_PANELS} panels of {_ROWS}",
        {"kind": "panel", "formula": "y ~ x + (1 | g)", "family": "cumulative(probit)"},
        {},
        _PRIORS | {"coefficients": "normal(0, 1)"},
        [DEFAULT],
        data=_grades,
        example={"x": 0.5, "sd_g__Intercept": 1.0, "Intercept[1]": -0.5, "Intercept[2]": 0.5},
    ),
    _case("gamma", "Gamma with a hurdle", "Gamma(log)", {"shape": _SIZE, "zi": _ZEROS}, zi="~ 1"),
    _case("gaussian", "Gaussian, log link", "gaussian(log)", {"sigma": _SPREAD}),
    _case(
        "lognormal",
        "Lognormal with a formula for sigma",
        "lognormal",
        {"sigma_Intercept": "normal(-0.5, 0.3)", "sigma_x": "normal(0, 0.3)"},
        dispersion="~ x",
    ),
    _case("nbinom1", "Negative binomial (nbinom1)", "nbinom1", {"phi": "log_normal(0, 0.4)"}),
    _case("nbinom2", "Zero-inflated negative binomial", "nbinom2", {"shape": _SIZE, "zi": _ZEROS}, zi="~ 1"),
    _case(
        "poisson",
        "Poisson with a formula for its zeros",
        "poisson",
        {"zi_Intercept": "normal(-1, 0.5)", "zi_x": "normal(0, 0.5)"},
        zi="~ x",
    ),
    _case("student", "Student-t", "student", {"sigma": _SPREAD, "nu": "uniform(2, 8)"}),
    _case("truncated_nbinom2", "Truncated negative binomial", "truncated_nbinom2", {"shape": _SIZE}),
    _case("truncated_poisson", "Poisson with a hurdle", "truncated_poisson", {"zi": _ZEROS}, zi="~ 1"),
    Case(
        "family_weibull",
        f"Weibull, censored on both sides, {_PANELS} panels of {_ROWS}",
        {"kind": "panel", "formula": "y | cens(side) ~ 1 + (1 | g)", "family": "weibull"},
        {},
        _PRIORS | {"shape": "log_normal(0.5, 0.3)"},
        [DEFAULT],
        data=_lifetimes,
        example={"Intercept": 0.0, "sd_g__Intercept": 1.0, "shape": 1.5},
    ),
]
