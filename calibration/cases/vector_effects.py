"""The mixed logit and a user's `PanelModel`."""

from calibration.case import DEFAULT, Case, block_update

CASES = [
    Case(
        "choice",
        "Mixed logit, a log-normal taste correlated with a normal one, 10 people of 4 choices",
        {
            "kind": "panel",
            "family": "choice",
            "formula": "chosen ~ a + b + (a + b | person)",
            "situation": "task",
            "negative": ["a"],
        },
        {"panels": 10, "situations": 4},
        {"coefficients": "normal(0, 0.5)", "sd": "gamma(8, 8)", "cor": "lkj(3)"},
        [*block_update(1, 5), DEFAULT],
    ),
    Case(
        "custom_panel",
        "`PanelModel`: a drug's concentration, three effects, 5 subjects",
        {"kind": "custom", "file": "custom_panel.py"},
        {"size": 5},
        {
            "log_ka": "normal(0.5, 0.3)",
            "log_cl": "normal(-3, 0.3)",
            "log_v": "normal(-0.7, 0.3)",
            "sigma": "gamma(16, 20)",
            "sd": "gamma(9, 30)",
        },
        [DEFAULT],
    ),
]
