"""Known standard errors, and normal residuals that are correlated in time."""

import numpy as np
import pandas as pd

from calibration.case import DEFAULT, Case, block_update
from calibration.residuals import visits, with_response

_COEFFICIENTS = {"Intercept": 0.0, "x": 0.0}


def _studies(truth: dict[str, float], generator: np.random.Generator) -> pd.DataFrame:
    return with_response(visits(8, [1], 0.0, generator), truth, True, generator)


def _series(truth: dict[str, float], generator: np.random.Generator) -> pd.DataFrame:
    return with_response(visits(6, [1, 2, 3, 4, 6, 7], 0.2, generator), truth, False, generator)


def _trial(truth: dict[str, float], generator: np.random.Generator) -> pd.DataFrame:
    return with_response(visits(15, [1, 2, 3], 0.2, generator), truth, False, generator)


CASES = [
    Case(
        "meta_analysis",
        "8 studies with known standard errors",
        {"kind": "panel", "formula": "y | se(s) ~ x + (1 | g)"},
        {},
        {"coefficients": "normal(0, 1)", "sd": "half_normal(1)"},
        [DEFAULT],
        data=_studies,
        example=_COEFFICIENTS | {"sd_g__Intercept": 0.5},
    ),
    Case(
        "meta_analysis_student",
        "12 studies with Student-t errors of a known scale",
        {"kind": "panel", "formula": "y | se(s) ~ x + (1 | g)", "family": "student"},
        {"panels": 12, "rows": 1},
        {"coefficients": "normal(0, 1)", "sd": "gamma(4, 6)", "nu": "gamma(12, 2)"},
        [*block_update(2, 4), DEFAULT],
    ),
    Case(
        "ar_residuals",
        "6 series with gaps, an AR(1) residual and an intercept each",
        {"kind": "panel", "formula": "y ~ x + ar(time = t, gr = g) + (1 | g)"},
        {},
        {"coefficients": "normal(0, 1)", "sd": "half_normal(1)", "sigma": "gamma(6, 6)", "ar": "uniform(-1, 1)"},
        [DEFAULT],
        data=_series,
        example=_COEFFICIENTS | {"sd_g__Intercept": 0.5, "ar[1]": 0.5, "sigma": 1.0},
    ),
    Case(
        "unstructured_residuals",
        "15 patients at up to 3 visits, with any correlation and a formula for sigma",
        {"kind": "panel", "formula": "y ~ x + unstr(time = t, gr = g)", "dispersion": "~ x"},
        {},
        {
            "Intercept": "normal(0, 1)",
            "x": "student_t(4, 0, 1)",
            "cortime": "lkj(2)",
            "sigma_Intercept": "normal(0, 0.5)",
            "sigma_x": "normal(0, 0.3)",
        },
        [DEFAULT],
        data=_trial,
        example=_COEFFICIENTS | {"sigma": 1.0},
    ),
]
