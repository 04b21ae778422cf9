"""The regression without random effects: starting values, and whether the data separate."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from bpm_cli.arrays import Floats
from bpm_cli.models.panel.rows import Rows

_STEPS = 25


@dataclass(frozen=True, eq=False)
class Pooled:
    coefficients: Floats
    covariance: Floats
    residual_sd: float
    """On the scale of the predictor."""
    separating: list[int]
    """The columns along which the likelihood rises without end."""


def fit_pooled(rows: Rows) -> Pooled:
    # An orthonormal basis makes the fit indifferent to the covariates' units and origins.
    scales = np.sqrt((rows.fixed**2).mean(axis=1))
    basis, triangle = np.linalg.qr(rows.fixed.T / scales)
    back = np.linalg.inv(triangle) / scales[:, np.newaxis]
    if rows.family == "gaussian":
        coordinates = basis.T @ (rows.y - rows.offset)
        spread = max(float(np.std(rows.y - rows.offset - basis @ coordinates)), 1e-3 * float(np.std(rows.y)), 1e-100)
        return Pooled(back @ coordinates, spread**2 * back @ back.T, spread, [])
    # Half a success added to each row keeps this fit finite whatever the data.
    padding = min(0.5, len(scales) / len(rows.y))
    coordinates, information, _ = _iterate(rows, basis, padding)
    drift = _iterate(rows, basis, 0.0)[2]
    separating = []
    if np.abs(basis @ drift).max(initial=0) > 0.1:
        reach = np.abs(back @ drift) * rows.fixed.std(axis=1)
        separating = np.flatnonzero(reach > 0.05 * reach.max()).tolist()
    return Pooled(back @ coordinates, back @ np.linalg.inv(information) @ back.T, 1.0, separating)


def _iterate(rows: Rows, basis: Floats, padding: float) -> tuple[Floats, Floats, Floats]:
    """Iteratively reweighted least squares: the coordinates, their information, and the last step."""
    is_count = rows.family in ("poisson", "negative_binomial")
    y, size = rows.y + padding, rows.size + (0 if is_count else 2 * padding)
    eta = np.log((y + 0.5) / (size if is_count else size - y + 0.5))
    coordinates = np.zeros(basis.shape[1])
    for _ in range(_STEPS):
        bounded = eta.clip(-30, 40 if is_count else 30)
        mean = size * (np.exp(bounded) if is_count else expit(bounded))
        bend = mean if is_count else mean * expit(-bounded)
        information = (basis.T * bend) @ basis
        information += 1e-15 * np.trace(information) * np.eye(len(coordinates))
        step = np.linalg.solve(information, basis.T @ (bend * (eta - rows.offset) + y - mean)) - coordinates
        coordinates = coordinates + step
        eta = rows.offset + basis @ coordinates
        if np.abs(basis @ step).max(initial=0) < 1e-3:
            break
    return coordinates, information, step
