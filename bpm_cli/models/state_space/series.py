"""The observations, with every family written in one form.

Up to a constant, one observation's log density is `gain * eta - load * cumulant(eta)`:

    family              eta              gain   load        cumulant
    poisson             the predictor    y      1           exp(eta)
    volatility          minus it         1/2    y^2 / 2     exp(eta)
    negative_binomial   the predictor    y      y + shape   log(1 + exp(eta) / shape)

A missing observation has no gain and no load. The state is symmetric about zero, so the change of sign costs
nothing, and the kernels need only know whether the shape is finite.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import inline, kernel, summing_kernel
from bpm_cli.compiled.vector_math import exp, softplus

Family = Literal["poisson", "negative_binomial", "volatility"]

# Below this sigma the likelihood no longer changes, and its square would soon underflow.
_LEAST_SIGMA = 1e-100
_LARGE_SHAPE = 1e5


class Terms(NamedTuple):
    """The series at one theta."""

    level: Floats
    """eta where the state is zero."""
    gains: Floats
    loads: Floats
    phi: float
    sigma: float
    shape: float
    """Infinite except for the negative binomial."""
    constant: float


class Series:
    def __init__(self, family: Family, response: Floats, covariates: Floats, offset: Floats) -> None:
        """A missing response is NaN. Theta is the coefficients, phi, sigma and then any shape."""
        self.family, self.response, self.covariates, self.offset = family, response, covariates, offset
        self.observed = ~np.isnan(response)
        self.direction = -1.0 if family == "volatility" else 1.0
        self._signed_rows = np.ascontiguousarray(self.direction * covariates.T)
        self._signed_offset = self.direction * offset
        self._present = self.observed.astype(float)
        values = np.where(self.observed, response, 0.0)
        if family == "volatility":
            self._gains, self._loads = 0.5 * self._present, 0.5 * values**2
            self._constant = -0.5 * math.log(2 * math.pi) * float(self._present.sum())
        else:
            self._gains, self._loads = values, self._present
            self._counts, repeats = np.unique(response[self.observed], return_counts=True)
            self._repeats = repeats.astype(float)
            self._constant = -float(self._repeats @ [math.lgamma(count + 1) for count in self._counts])

    def __len__(self) -> int:
        return len(self.response)

    def at(self, theta: Floats) -> Terms:
        level = _predict(self._signed_rows, self._signed_offset, theta)
        phi, sigma, *rest = theta[len(self._signed_rows) :].tolist()
        shape, loads, constant = math.inf, self._loads, self._constant
        if rest:
            shape = rest[0]
            loads = self._gains + shape * self._present
            constant += _log_rising_ratio(self._counts, self._repeats, shape)
        return Terms(level, self._gains, loads, phi, max(sigma, _LEAST_SIGMA), shape, constant)

    def drawn_terms(self) -> Floats:
        """The covariates and then the offset as rows, interpolated over steps that lack them, for plots."""
        terms = np.vstack([self.covariates.T, self.offset])
        known = np.flatnonzero(self.observed | terms.any(axis=0))
        return np.array([np.interp(np.arange(len(self)), known, row[known]) for row in terms])

    def rough_predictor(self) -> Floats:
        """The predictor as each observation alone suggests it, or for volatility as its neighbours do."""
        if self.family != "volatility":
            return np.log(self._gains + 0.5)
        window = np.ones(min(len(self), 11))
        typical = float(np.median(self._loads[self._loads > 0]))
        squares = np.convolve(2 * self._loads, window, "same") + 2 * typical
        return np.log(squares / (np.convolve(self._present, window, "same") + 1))


@kernel
def _predict(rows: Floats, offset: Floats, theta: Floats) -> Floats:
    level = offset.copy()
    for term in range(len(rows)):
        coefficient = theta[term]
        for step in range(len(level)):
            level[step] += coefficient * rows[term, step]
    return level


@kernel
def _log_rising_ratio(counts: Floats, repeats: Floats, shape: float) -> float:
    """The sum of log(Gamma(y + shape) / (Gamma(shape) shape^y)), which tends to 0 as the shape grows."""
    total, base = 0.0, math.lgamma(shape)
    for index in range(len(counts)):
        count = counts[index]
        if shape < _LARGE_SHAPE:
            term = math.lgamma(count + shape) - base - count * math.log(shape)
        else:  # Stirling's series, since the two log gammas would cancel each other's digits.
            term = (count + shape - 0.5) * math.log1p(count / shape) - count
            term -= count / (12 * shape * (count + shape))
        total += repeats[index] * term
    return total


@inline
def add_log_observation(
    states: Floats, level: float, gain: float, load: float, log_shape: float, log_weights: Floats
) -> None:
    """Add one observation's log density given each of many states, without the constant."""
    if load == 0.0:
        for index in range(len(states)):
            log_weights[index] += gain * (level + states[index])
    elif log_shape == np.inf:
        for index in range(len(states)):
            log_weights[index] += gain * (level + states[index]) - load * exp(level + states[index])
    else:
        for index in range(len(states)):
            eta = level + states[index]
            log_weights[index] += gain * eta - load * softplus(eta - log_shape)


@summing_kernel
def log_observations(states: Floats, level: Floats, gains: Floats, loads: Floats, shape: float) -> float:
    """The log density of all observations given one path of the state, without the constant."""
    total = 0.0
    if shape == np.inf:
        for step in range(len(states)):
            eta = level[step] + states[step]
            total += gains[step] * eta - (loads[step] * exp(eta) if loads[step] > 0.0 else 0.0)
    else:
        log_shape = math.log(shape)
        for step in range(len(states)):
            eta = level[step] + states[step]
            total += gains[step] * eta - loads[step] * softplus(eta - log_shape)
    return total
