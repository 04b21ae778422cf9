"""Nested and crossed factors, where the chain carries the coefficients in u."""

from calibration.case import DEFAULT, Case, block_update, updates

CASES = [
    Case(
        "nested",
        "Bernoulli, 8 groups of 3 subgroups",
        {"kind": "panel", "formula": "y ~ x + (1 | a/b)", "family": "bernoulli"},
        {"panels": 8, "rows": 6},
        {"Intercept": "normal(0, 1)", "x": "student_t(4, 0, 1)", "sd": "gamma(8, 4)"},
        [*block_update(1, 4), DEFAULT],
    ),
    Case(
        "crossed",
        "Poisson, 10 levels crossed with 4",
        {"kind": "panel", "formula": "y ~ x + (1 | a) + (1 | b)", "family": "poisson"},
        {"panels": 10, "rows": 3, "levels": 4},
        {"coefficients": "normal(0, 0.5)", "sd": "gamma(6, 6)"},
        [*updates(1, 1, 3, nets=False)[:3], DEFAULT],
    ),
]
