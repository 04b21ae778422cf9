"""The data as the kernels read them: sorted into panels, with equal rows merged."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import kernel, summing_kernel
from bpm_cli.formulas.design import Design
from bpm_cli.models.panel.families import DISPERSION, FORMS, Family


@dataclass(frozen=True, eq=False)
class Rows:
    family: Family
    fixed: Floats
    random: Floats
    """Both shaped (columns, rows)."""
    offset: Floats
    y: Floats
    size: Floats
    """The trials, or the number of rows that were merged."""
    panel_offsets: Ints
    constant: float
    """The part of the log likelihood that holds no parameter."""
    tally: Floats
    """Negative binomial: the distinct counts and their frequencies. Gaussian: rows, and the merged rows' scatter."""

    @classmethod
    def of(cls, family: Family, design: Design, trials: Floats) -> "Rows":
        """The order is canonical, so a shuffled file gives the same draws."""
        keys = [design.group, *design.fixed.T, *design.random.T, design.offset]
        order = np.lexsort([trials, design.response, *reversed(keys)])
        y, trials = design.response[order], trials[order]
        starts = np.flatnonzero(np.r_[True, np.any([np.diff(key[order]) != 0 for key in keys], axis=0)])
        first, total, size = order[starts], np.add.reduceat(y, starts), np.add.reduceat(trials, starts)
        tally = np.zeros((2, 1))
        if family == "gaussian":
            total = total / size
            tally[:, 0] = len(y), ((y - np.repeat(total, size.astype(int))) ** 2).sum()
            constant = -len(y) * math.log(2 * math.pi) / 2
        elif family in ("bernoulli", "binomial"):
            constant = (gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)).sum()
        else:
            tally, constant = np.array(np.unique(y, return_counts=True), float), -gammaln(y + 1).sum()
        fixed, random = (np.ascontiguousarray(matrix[first].T) for matrix in (design.fixed, design.random))
        offsets = np.searchsorted(design.group[first], np.arange(len(design.group_labels) + 1))
        return cls(family, fixed, random, design.offset[first], total, size, offsets, float(constant), tally)

    @property
    def form(self) -> int:
        return FORMS[self.family]

    @property
    def panel_count(self) -> int:
        return len(self.panel_offsets) - 1

    @cached_property
    def collapses(self) -> bool:
        """Whether this is a Poisson random intercept, where a panel enters only by its total count and rate."""
        return self.family == "poisson" and len(self.random) == 1 and bool((self.random == 1).all())

    @cached_property
    def totals(self) -> Floats:
        return self.by_panel(self.y)

    @cached_property
    def panel_of_row(self) -> Ints:
        return np.repeat(np.arange(self.panel_count), np.diff(self.panel_offsets))

    def by_panel(self, values: Floats) -> Floats:
        """Sum the last axis over each panel's rows."""
        return np.add.reduceat(values, self.panel_offsets[:-1], axis=-1)

    def at(self, theta: Floats, predictor: Floats) -> tuple[Floats, float]:
        """Write the predictor without the effects. Return the rows' weights and the terms free of the predictor."""
        linear_predictor(theta, self.fixed, self.offset, predictor)
        if self.family not in DISPERSION:
            return self.size, self.constant
        dispersion = min(max(float(theta[-1]), 1e-100), 1e100)  # Beyond these, nothing changes but by overflow.
        if self.family == "gaussian":
            count, scatter = self.tally[:, 0]
            return self.size / dispersion**2, self.constant - count * math.log(dispersion) - scatter / 2 / dispersion**2
        predictor -= math.log(dispersion)
        return self.y + dispersion * self.size, self.constant + _log_rising_factorials(dispersion, self.tally)


@summing_kernel
def linear_predictor(theta: Floats, fixed: Floats, offset: Floats, out: Floats) -> None:
    for row in range(len(out)):
        out[row] = offset[row]
    for column in range(0, len(fixed) - 1, 2):  # Two at a time, since storing the sums is most of the cost.
        first, second = theta[column], theta[column + 1]
        for row in range(len(out)):
            out[row] += first * fixed[column, row] + second * fixed[column + 1, row]
    if len(fixed) % 2:
        coefficient, last = theta[len(fixed) - 1], fixed[-1]
        for row in range(len(out)):
            out[row] += coefficient * last[row]


@kernel
def _log_rising_factorials(shape: float, tally: Floats) -> float:
    """The sum of log Gamma(y + shape) - log Gamma(shape); by Stirling's series where that would cancel."""
    total, base = 0.0, math.lgamma(shape)
    for index in range(tally.shape[1]):
        y = tally[0, index]
        if shape < 1e5:
            term = math.lgamma(y + shape) - base
        else:
            term = y * math.log(shape) + (y + shape - 0.5) * math.log1p(y / shape) - y - y / (12 * shape * (y + shape))
        total += tally[1, index] * term
    return total
