"""The data as the kernels read them: sorted into panels, with equal rows merged."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import summing_kernel
from bpm_cli.families.likelihood import ConditionalLikelihood, Likelihood


class Covariance(Protocol):
    """The prior of one panel's effects."""

    def factor(self, theta: Floats) -> Floats:
        """The lower Cholesky factor of their covariance."""

    @property
    def sds(self) -> Ints:
        """Where their sds are in theta."""

    @property
    def basis(self) -> Floats:
        """The matrix that takes them to the effects that are reported."""


@dataclass(frozen=True, eq=False)
class Rows:
    """Theta begins with the coefficients, and ends with the auxiliary parameters."""

    likelihood: Likelihood
    fixed: Floats
    random: Floats
    """Both shaped (columns, rows)."""
    offset: Floats
    panel_offsets: Ints

    @classmethod
    def of(cls, likelihood: Likelihood, fixed: Floats, random: Floats, offset: Floats, group: Ints) -> "Rows":
        """From matrices of rows by columns. The order is canonical, so a shuffled file gives the same draws."""
        merged, first = likelihood.merged([group, *fixed.T, *random.T, offset])
        fixed, random = (np.ascontiguousarray(matrix[first].T) for matrix in (fixed, random))
        return cls(merged, fixed, random, offset[first], np.searchsorted(group[first], np.arange(group.max() + 2)))

    def __len__(self) -> int:
        return len(self.offset)

    @property
    def panel_count(self) -> int:
        return len(self.panel_offsets) - 1

    @cached_property
    def panel_of_row(self) -> Ints:
        return np.repeat(np.arange(self.panel_count), np.diff(self.panel_offsets))

    def by_panel(self, values: Floats) -> Floats:
        """Sum the last axis over each panel's rows."""
        return np.add.reduceat(values, self.panel_offsets[:-1], axis=-1)

    def rows_of(self, panels: Ints) -> tuple[Ints, Ints]:
        """The rows of these panels, one panel after another, and for each its panel's place in `panels`."""
        lengths = np.diff(self.panel_offsets)[panels]
        places = np.repeat(np.arange(len(panels)), lengths)
        return np.arange(len(places)) + (self.panel_offsets[panels] - np.cumsum(lengths) + lengths)[places], places

    def at(self, theta: Floats, predictor: Floats) -> ConditionalLikelihood:
        """Write the predictor without the effects, and return the likelihood at this theta."""
        linear_predictor(theta, self.fixed, self.offset, predictor)
        return self.likelihood.at(theta[len(theta) - len(self.likelihood.parameters) :])


@summing_kernel
def linear_predictor(theta: Floats, fixed: Floats, offset: Floats, out: Floats) -> None:
    for row in range(len(out)):
        out[row] = offset[row]
    for column in range(0, len(fixed) - 1, 2):  # Two at a time, since storing the sums is most of the cost.
        first = theta[column]
        second = theta[column + 1]
        for row in range(len(out)):
            out[row] += first * fixed[column, row] + second * fixed[column + 1, row]
    if len(fixed) % 2:
        coefficient = theta[len(fixed) - 1]
        last = fixed[-1]
        for row in range(len(out)):
            out[row] += coefficient * last[row]
