"""All of a model's effects integrated as one dense vector: in closed form, or by importance sampling about its mode."""

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.special import expit, logsumexp

from bpm_cli.arrays import Floats
from calibration.sweeps.problem import log_uniform

_NEWTON_STEPS = 30
_DRAWS = 48
"""For one estimate. It is unbiased, so its noise only lowers the reference's ESS."""
_LEAST_EVENTS = 8
"""Data with fewer rows that differ from the commonest are drawn again."""


def _expansion(family: str, y: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
    """The log likelihood but for a constant, and each row's slope and curvature."""
    if family == "poisson":
        means = np.exp(eta)
        return (y * eta - means).sum(axis=-1), y - means, means
    chances = expit(eta)
    return (y * eta - np.logaddexp(0, eta)).sum(axis=-1), y - chances, chances * (1 - chances)


def _integrated(family: str, y: Floats, base: Floats, columns: Floats, generator: np.random.Generator) -> float:
    """Over standard normal multipliers of the columns."""
    identity, mode = np.eye(columns.shape[1]), np.zeros(columns.shape[1])
    for _ in range(_NEWTON_STEPS):
        _, slopes, curvatures = _expansion(family, y, base + columns @ mode)
        precision = identity + columns.T * curvatures @ columns
        step = np.linalg.solve(precision, slopes @ columns - mode)
        longest = np.abs(columns @ step).max()
        mode += step / max(longest / 2, 1)
        if not longest > 0.05:
            break
    factor = np.linalg.cholesky(precision)
    normals = generator.standard_normal((_DRAWS // 2, len(mode)))
    normals = np.r_[normals, -normals]
    draws = mode + solve_triangular(factor.T, normals.T, check_finite=False).T
    logs = _expansion(family, y, base + draws @ columns.T)[0] + (normals**2 - draws**2).sum(axis=1) / 2
    return float(logsumexp(logs) - np.log(factor.diagonal()).sum())


def dense_log_likelihood(
    family: str, y: Floats, base: Floats, columns: Floats, sigma: float | None, generator: np.random.Generator
) -> float:
    """But for a constant, where the predictor is the base plus the columns times standard normals."""
    if sigma is None:
        return _integrated(family, y, base, columns, generator)
    factor = np.linalg.cholesky(columns @ columns.T + sigma**2 * np.eye(len(y)))
    white = solve_triangular(factor, y - base, lower=True, check_finite=False)
    return float(-white @ white / 2 - np.log(factor.diagonal()).sum())


def with_response(frame: pd.DataFrame, family: str, eta: Floats, generator: np.random.Generator) -> pd.DataFrame:
    if family == "gaussian":
        return frame.assign(y=generator.normal(eta, log_uniform(generator, 0.1, 2)))
    while True:
        shifted = eta - eta.mean() + generator.uniform(-1, 1)
        y = generator.poisson(np.exp(shifted)) if family == "poisson" else generator.binomial(1, expit(shifted))
        if len(y) - np.bincount(y).max() >= _LEAST_EVENTS:
            return frame.assign(y=y)
