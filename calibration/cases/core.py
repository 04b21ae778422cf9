"""Every update, on the paper's models and on users' own."""

from typing import Any

from bpm_cli.spec.experiment import Method
from calibration.broken import BROKEN_UNDER_ANY_PROPOSAL
from calibration.case import DEFAULT, Case, Kernel, block_update, partial_updates, updates


def _adaptive(sampler: Any, numbers: Any, blocks: int, target: float) -> Method:
    name = f"{sampler}-{numbers}".upper() + ", adaptive N"
    return Method(name=name, sampler=sampler, numbers=numbers, N="adaptive", G=blocks, target_variance=target)


_CORRELATED_BLOCKS = Method(name="BPM-MC, correlated", numbers="mc", N=4, G=2, correlation=0.6)
_PAPER_PANEL = {"kind": "panel", "formula": "y ~ 1 + (1 | g)", "family": "poisson", "importance": "prior"}
_PAPER_PANEL_PRIORS = {"Intercept": "normal(0.3, 0.4)", "sd": "uniform(0.3, 0.9)"}
_DIFFUSION_PRIORS = {"alpha": "gamma(20, 20)", "beta": "gamma(8, 10)", "sigma": "log_normal(-0.6, 0.2)"}
_SERIES_PRIORS = {"Intercept": "normal(0.5, 0.5)", "phi": "uniform(0, 0.8)", "sigma": "gamma(16, 20)"}
# Fitted densities are at their noisiest with a wide state and many zeros.
_SPARSE_SERIES_PRIORS = {"Intercept": "normal(-2, 0.7)", "phi": "uniform(0, 0.7)", "sigma": "gamma(25, 10)"}
_CLUSTERED = {"kind": "subsampling", "control_variates": "data", "clusters": 8}
_CLUSTERED_PRIORS = {"beta0": "normal(0, 0.3)", "beta1": "uniform(0.2, 0.8)"}

CASES = [
    Case(
        "toy",
        "Variance 4",
        {"kind": "toy", "variance": 4},
        {},
        {"theta": "normal(0, 1)"},
        [*updates(4, 1, 5, nets=False), _CORRELATED_BLOCKS, DEFAULT],
    ),
    Case(
        "panel_prior",
        "Poisson, prior density, 16 panels of 3",
        _PAPER_PANEL,
        {"panels": 16, "rows": 3},
        _PAPER_PANEL_PRIORS,
        [
            *updates(32, 8, 4, nets=True),
            _CORRELATED_BLOCKS.model_copy(update={"N": 8}),
            Method(sampler="ipm", numbers="rqmc", N=16),
            _adaptive("ipm", "mc", 1, 0.7),
            _adaptive("bpm", "mc", 4, 0.8),
            # Broken copies of BPM-MC.
            *(Method(name=name, numbers="mc", N=8, G=4) for name in BROKEN_UNDER_ANY_PROPOSAL),
        ],
        "random_walk",
    ),
    Case(
        "panel_slope",
        "Binomial, fitted density, correlated slope, 12 panels of 2",
        {"kind": "panel", "formula": "y ~ 1 + (1 + x | g)", "family": "binomial", "trials": "n"},
        {"panels": 12, "rows": 2},
        {"Intercept": "normal(0, 1)", "sd": "gamma(12, 3)", "cor": "lkj(2)"},
        [*partial_updates(1, 4, nets=True), DEFAULT],
    ),
    Case(
        "panel_poisson",
        "Poisson, fitted density, 10 panels of 3",
        {"kind": "panel", "formula": "y ~ x + (1 | g)", "family": "poisson"},
        {"panels": 10, "rows": 3},
        {"coefficients": "normal(0, 0.5)", "sd": "gamma(8, 5)"},
        [*block_update(1, 2), DEFAULT],
    ),
    Case(
        "diffusion_cir",
        "CIR, 12 intervals of 4 steps",
        {"kind": "diffusion", "process": "cir", "M": 4},
        {"T": 13, "start": 1.0},
        _DIFFUSION_PRIORS,
        [
            *partial_updates(1, 4, nets=True),
            _adaptive("bpm", "rqmc", 2, 0.3),
            DEFAULT,
        ],
    ),
    Case(
        "diffusion_ckls",
        "CKLS, 12 intervals of 4 steps",
        {"kind": "diffusion", "process": "ckls", "M": 4},
        {"T": 13, "start": 1.0},
        _DIFFUSION_PRIORS | {"gamma": "uniform(0.2, 1)"},
        block_update(2, 3),
        "random_walk",
    ),
    Case(
        "series_fitted",
        "Poisson, fitted density, 20 steps",
        {"kind": "state_space", "family": "poisson"},
        {"T": 20},
        _SPARSE_SERIES_PRIORS,
        [*partial_updates(1, 4, nets=True), DEFAULT],
    ),
    Case(
        "series_laplace",
        "Negative binomial, Laplace density, 20 steps",
        {"kind": "state_space", "family": "negative_binomial", "importance": "laplace"},
        {"T": 20},
        _SPARSE_SERIES_PRIORS | {"shape": "log_normal(1.5, 0.4)"},
        block_update(1, 2),
        "random_walk",
    ),
    Case(
        "series_filter",
        "Volatility, particle filter, 15 steps",
        {"kind": "state_space", "family": "volatility", "estimator": "particle_filter"},
        {"T": 15},
        _SERIES_PRIORS,
        partial_updates(3, 3, nets=False),
        "random_walk",
    ),
    Case(
        "subsampling_corrected",
        "Student-t AR(1), corrected, 8 clusters, 200 rows",
        _CLUSTERED,
        {"T": 200},
        _CLUSTERED_PRIORS,
        partial_updates(60, 4, nets=False),
        "random_walk",
    ),
    Case(
        "subsampling_default",
        "Poisson, corrected, expanded at the mode, 500 rows",
        {"kind": "subsampling", "formula": "y ~ x", "family": "poisson"},
        {"T": 500},
        {"Intercept": "normal(-1, 0.5)", "x": "normal(0, 0.5)"},
        [DEFAULT],
    ),
    Case(
        "subsampling_signed",
        "Student-t AR(1), block-Poisson, 20 clusters, 200 rows",
        _CLUSTERED | {"estimator": "block_poisson", "clusters": 20},
        {"T": 200},
        _CLUSTERED_PRIORS,
        partial_updates(6, 3, nets=False),  # Few enough rows that some estimates are negative.
        "random_walk",
    ),
    Case(
        "abc",
        "Alpha-stable, 20 values",
        {"kind": "abc", "epsilon": 1, "scaling": "none", "reference_scale": 1},
        {"n": 20},
        {
            "alpha": "uniform(1.4, 2)",
            "beta": "uniform(-1, 1)",
            "gamma": "gamma(10, 10)",
            "delta": "normal(0, 1)",
        },
        [*partial_updates(1, 4, nets=True), DEFAULT],
        kernel=Kernel(1.0, (1.5, 0.4, 0.6, 0.6)),
    ),
    Case(
        "custom_estimator",
        "`CustomModel`: mixed logit, 4 people",
        {"kind": "custom", "file": "custom_mixed_logit.py"},
        {"size": 4},
        {"price": "normal(-1, 0.4)", "quality": "normal(1, 0.5)", "sd_quality": "gamma(10, 12)"},
        partial_updates(2, 2, nets=True),
    ),
    Case(
        "custom_simulator",
        "`SimulatorModel`: log-normal, 12 values",
        {"kind": "custom", "file": "custom_abc.py"},
        {"size": 12},
        {"mu": "normal(0, 1)", "sigma": "gamma(10, 10)"},
        [*partial_updates(1, 3, nets=True), DEFAULT],
        kernel=Kernel(1.0, (0.35, 0.25)),
    ),
    Case(
        "custom_filter",
        "`StateSpaceModel`: noisy AR(1), 10 steps",
        {"kind": "custom", "file": "custom_state_space.py"},
        {"size": 10},
        {"phi": "uniform(0, 0.8)", "sigma": "gamma(10, 12)"},
        partial_updates(5, 3, nets=False),
    ),
]
