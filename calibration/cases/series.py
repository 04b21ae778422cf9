"""The default method on series and subsampled regressions, where each differs most from the paper's models."""

from calibration.case import DEFAULT, Case

CASES = [
    Case(
        "series_volatility",
        "Volatility with a covariate, up to a unit root, 60 steps",
        {"kind": "state_space", "family": "volatility", "formula": "y ~ x"},
        {"T": 60},
        {"Intercept": "normal(-1, 1)", "x": "normal(0, 0.5)", "phi": "beta(12, 1.5)", "sigma": "gamma(8, 16)"},
        [DEFAULT],
    ),
    Case(
        "series_binary",
        "Binary, with a state so wide that its paths are summed on a lattice, 110 steps",
        {"kind": "state_space", "family": "bernoulli"},
        {"T": 110},
        {"Intercept": "normal(0, 1)", "phi": "uniform(0.3, 0.95)", "sigma": "gamma(6, 2)"},
        [DEFAULT],
    ),
    Case(
        "series_student",
        "Student-t, whose log density is not concave, 20 steps",
        {"kind": "state_space", "family": "student"},
        {"T": 20},
        {
            "Intercept": "normal(0, 1)",
            "phi": "uniform(0, 0.9)",
            "sigma": "gamma(20, 40)",
            "obs_sigma": "gamma(20, 30)",
            "nu": "gamma(20, 4)",
        },
        [DEFAULT],
    ),
    Case(
        "subsampling_gamma",
        "Gamma, corrected, expanded at the mode in the shape too, 500 rows",
        {"kind": "subsampling", "formula": "y ~ x", "family": "Gamma(link = log)"},
        {"T": 500},
        {"coefficients": "normal(0, 0.5)", "shape": "log_normal(1, 0.5)"},
        [DEFAULT],
    ),
]
