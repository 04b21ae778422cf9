"""Bases in which a smooth's penalty is the sum of its squared coefficients.

A smoothing spline is the posterior mean under a Gaussian process, and each basis holds that process's leading
eigenfunctions, times the roots of their eigenvalues.

- The thin plate spline of one or two variables (Wood, 2003) has the kernel |r|^3 or r^2 log r, and leaves straight
  lines or planes unpenalised. With E the kernel between the knots, and U D U' its part that is orthogonal to those,
  the basis at x is kernel(x, knots) U D^(-1/2).
- The periodic cubic spline has the basis sin(2 pi j t) / j^2 and cos(2 pi j t) / j^2, with t in periods.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from bpm_cli.arrays import Floats

_KNOTS = {1: 200, 2: 500}
"""By the number of variables. They are over twice the largest basis, and their eigenvectors take a moment."""
_GOLDEN = (5**0.5 - 1) / 2
"""Its multiples pick knots evenly from sorted points, without falling in step with a grid."""
_UNEVENNESS = 0.1
"""Of the knots' weights. On a symmetric grid, equal ones would tie some eigenvalues, and rounding would then choose the
basis. The draws that a run stores must mean the same on every machine."""
_LEAST_EIGENVALUE = 1e-13
"""As a share of the largest. Smaller ones are rounding, as when some knots all but coincide."""
_CELLS_AT_ONCE = 2**16
"""Points times knots, few enough to stay in the cache."""


@dataclass(frozen=True, eq=False)
class ThinPlate:
    centre: Floats
    scale: float
    knots: Floats
    """Shaped (knots, variables), less the centre and over the scale."""
    weights: Floats
    """Shaped (knots, functions)."""

    @classmethod
    def of(cls, distinct: Floats, size: int) -> "ThinPlate":
        """For sorted, distinct points. `size` counts the constant and the straight lines, which `penalised` lacks."""
        count, variables = distinct.shape
        if count > _KNOTS[variables]:
            places = (np.arange(_KNOTS[variables] - 1) * _GOLDEN % 1 * count).astype(np.int64)
            distinct = distinct[np.unique([*places, count - 1])]
        centre = distinct.mean(axis=0)
        scale = float(np.abs(distinct - centre).max())
        knots = (distinct - centre) / scale
        irregular = np.cos(np.arange(1, len(knots) + 1) ** 2)
        roots = np.sqrt(1 + _UNEVENNESS * irregular)[:, np.newaxis]
        straight = roots * np.column_stack([np.ones(len(knots)), knots])
        curved = roots * np.linalg.qr(straight, mode="complete").Q[:, variables + 1 :]
        values, vectors = np.linalg.eigh(curved.T @ _kernel(knots, knots) @ curved)
        kept = np.flatnonzero(values > _LEAST_EIGENVALUE * values[-1])[::-1][: size - variables - 1]
        weights = curved @ vectors[:, kept] / np.sqrt(values[kept])
        return cls(centre, scale, knots, weights * np.sign(irregular @ weights))

    def straight(self, points: Floats) -> Floats:
        return (points - self.centre) / self.scale

    def penalised(self, points: Floats) -> Floats:
        points = self.straight(points)
        pieces = np.array_split(points, 1 + len(points) * len(self.knots) // _CELLS_AT_ONCE)
        return np.concatenate([_kernel(piece, self.knots) @ self.weights for piece in pieces])


def _kernel(points: Floats, knots: Floats) -> Floats:
    gaps = [np.subtract.outer(ours, theirs) for ours, theirs in zip(points.T, knots.T, strict=True)]
    if len(gaps) == 1:
        return gaps[0] * gaps[0] * np.abs(gaps[0])
    squares = gaps[0] ** 2 + gaps[1] ** 2
    return xlogy(squares, squares)


@dataclass(frozen=True)
class Cyclic:
    origin: float
    period: float
    harmonics: int

    def straight(self, points: Floats) -> Floats:
        """It has none."""
        return points[:, :0]

    def penalised(self, points: Floats) -> Floats:
        orders = np.arange(1, self.harmonics + 1)
        angles = 2 * np.pi * (points - self.origin) / self.period * orders
        return (np.stack([np.sin(angles), np.cos(angles)], axis=2) / orders[:, np.newaxis] ** 2).reshape(
            len(points), -1
        )
