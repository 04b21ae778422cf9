"""The full-data likelihood, in the one form that serves the autoregression and both regressions.

Up to a constant, row i adds `response[i] * index + curve(index)` to the log likelihood, where the index is
the row times the coefficients. A last column beyond the parameters is an offset, with coefficient 1. For the
autoregression a row is (1, y[t-1], -y[t]), so the index is minus the residual, and the response is zero.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bpm_cli.arrays import Floats
from bpm_cli.models.subsampling import kernels

_CELLS_AT_ONCE = 2**15
"""Passes over the data take pieces that stay in the processor's cache, and so need no memory of their own."""


@dataclass(frozen=True)
class Expansion:
    """A function of the coefficients, to second order."""

    value: float
    gradient: Floats
    hessian: Floats


@dataclass(frozen=True, eq=False)
class Likelihood:
    rows: Floats
    response: NDArray[Any]
    family: int
    df: float = 0.0
    mean_form: bool = False
    """Whether theta is (mu, rho), for the coefficients (mu (1 - rho), rho)."""

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def width(self) -> int:
        return self.rows.shape[1]

    def of_rows(self, rows: slice | NDArray[Any]) -> "Likelihood":
        return replace(self, rows=np.ascontiguousarray(self.rows[rows]), response=self.response[rows])

    def pieces(self) -> Iterator[slice]:
        step = max(_CELLS_AT_ONCE // self.width, 256)
        return (slice(start, start + step) for start in range(0, len(self), step))

    def coefficients(self, theta: Floats) -> Floats:
        coefficients = np.empty(self.width)
        kernels.write_coefficients(theta, self.mean_form, coefficients)
        return coefficients

    def jacobian(self, theta: Floats) -> Floats:
        """The derivative of each coefficient, down, by each parameter, across."""
        jacobian = np.eye(self.width, len(theta))
        if self.mean_form:
            jacobian[0] = 1 - theta[1], -theta[0]
        return jacobian

    def curve(self, indices: Floats) -> Floats:
        return kernels.curve(self.family, self.df, indices)

    @cached_property
    def linear(self) -> Floats:
        """The sum of response times row: all that the part that is linear in the coefficients needs."""
        return sum(
            (self.response[piece].astype(float) @ self.rows[piece] for piece in self.pieces()), np.zeros(self.width)
        )

    def value(self, theta: Floats) -> float:
        """The log likelihood, in one pass."""
        coefficients = self.coefficients(theta)
        with np.errstate(over="ignore", invalid="ignore"):
            curves = sum(self.curve(self.rows[piece] @ coefficients)[0].sum() for piece in self.pieces())
            return float(curves + self.linear @ coefficients)

    def expand_curves(self, coefficients: Floats) -> Expansion:
        """The sum of every row's curve, in one pass."""
        value, gradient, hessian = 0.0, np.zeros(self.width), np.zeros((self.width, self.width))
        for piece in self.pieces():
            rows = self.rows[piece]
            values, slopes, bends = self.curve(rows @ coefficients)
            value += values.sum()
            gradient += slopes @ rows
            hessian += np.einsum("ij,i->ij", rows, bends).T @ rows
        return Expansion(value, gradient, hessian)

    def expand(self, coefficients: Floats) -> Expansion:
        """The log likelihood, to second order."""
        curves = self.expand_curves(coefficients)
        return Expansion(
            curves.value + float(self.linear @ coefficients), curves.gradient + self.linear, curves.hessian
        )
