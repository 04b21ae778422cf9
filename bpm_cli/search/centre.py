"""A normal approximation to the posterior, or to one of its modes, on the unconstrained scale."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bpm_cli.arrays import Floats

_LEAST_SD = 1e-100
"""A climb on a very steep surface can lose an axis to rounding. With this in its place, the factor has an inverse."""


@dataclass(frozen=True, eq=False)
class Centre:
    position: Floats
    factor: Floats
    """The Cholesky factor of the posterior covariance."""

    def draw(self, generator: np.random.Generator, count: int, spread: float = 1.0) -> Floats:
        steps: Floats = generator.standard_normal((count, len(self.position))) @ self.factor.T
        return self.position + spread * steps

    @cached_property
    def _whitening(self) -> Floats:
        return np.linalg.inv(self.factor.T).T.astype(float)  # An upper triangle needs no pivots, which could be 0.

    @property
    def log_volume(self) -> float:
        return float(np.log(np.diag(self.factor)).sum())

    def distance(self, position: Floats) -> float:
        """In posterior sds."""
        return float(np.linalg.norm(self._whitening @ (position - self.position)))

    def widened(self, rows: Floats) -> Floats:
        """The factor of the covariance plus the outer product of each row."""
        return lower_factor(np.hstack([self.factor, rows.T]))

    def learnt_from(self, draws: Floats, information: float) -> "Centre":
        """That of draws worth `information` independent ones, with this covariance counted as a few more."""
        trust = information / (information + len(self.position) + 4)
        mean = draws.mean(axis=0)
        deviations = math.sqrt(trust / max(len(draws) - 1, 1)) * (draws - mean)
        return Centre(mean, lower_factor(np.hstack([math.sqrt(1 - trust) * self.factor, deviations.T])))


@dataclass(frozen=True, eq=False)
class Mode(Centre):
    height: float
    """The log posterior there, up to a constant."""
    is_peak: bool = True
    """False if the climb was cut short."""

    @property
    def log_mass(self) -> float:
        """Laplace's approximation, up to a constant."""
        return self.height + self.log_volume


def lower_factor(axes: Floats) -> Floats:
    """The Cholesky factor of axes @ axes.T, without forming a product that would square its condition."""
    upper = np.linalg.qr(axes.T).R
    lower = upper.T * np.where(np.diag(upper) < 0, -1.0, 1.0)
    np.fill_diagonal(lower, np.maximum(np.diag(lower), _LEAST_SD))
    return np.ascontiguousarray(lower)
