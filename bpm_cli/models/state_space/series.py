"""A series on equal steps. Theta is the coefficients, phi, sigma, and then the auxiliary parameters."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bpm_cli.arrays import Flags, Floats, Ints
from bpm_cli.families.likelihood import Likelihood
from bpm_cli.formulas.design import Design
from bpm_cli.integrate.chain.density import Chain

_LEAST_SIGMA = 1e-100  # Below it the likelihood no longer changes, and its square would soon underflow.
_NEIGHBOURS = 11
"""One return says next to nothing of its variance, so a first guess averages this many squares."""


@dataclass(frozen=True, eq=False)
class Series:
    likelihood: Likelihood
    """With a row for each step, of no weight where it is not observed."""
    observed: Flags
    terms: Floats
    """A row for each covariate and a last for the offset. Steps that lack them are interpolated, for plots."""

    @classmethod
    def of(cls, design: Design, likelihood: Likelihood, steps: Ints) -> Self:
        """The design has a row for each of the `steps`, which may skip some."""
        every = np.arange(steps[-1] + 1)
        rows, scored = np.searchsorted(steps, every), ~np.isnan(design.response)
        observed, terms = scored[rows] & (steps[rows] == every), np.vstack([design.fixed.T, design.offset])
        known = scored | terms.any(axis=0)
        if not observed.all():
            response = likelihood.response.take(np.where(observed, rows, scored.argmax()))
            likelihood = likelihood.with_response(replace(response, weights=response.weights * observed))
        return cls(likelihood, observed, np.array([np.interp(every, steps[known], row[known]) for row in terms]))

    def __len__(self) -> int:
        return len(self.observed)

    @property
    def term_count(self) -> int:
        return len(self.terms) - 1

    @property
    def values(self) -> Floats:
        return np.where(self.observed, self.likelihood.response.y, np.nan)

    def at(self, theta: Floats) -> Chain:
        count, weights = len(self.terms) - 1, theta[: len(self.terms)].copy()
        phi, weights[count] = theta.item(count), 1.0
        sigma = max(theta.item(count + 1), _LEAST_SIGMA)
        return Chain(weights.dot(self.terms), phi, sigma, self.likelihood.at(theta[count + 2 :]))

    def levels(self, thetas: Floats) -> Floats:
        """For each row of theta, the predictor at each step were the state zero."""
        return thetas[:, : self.term_count] @ self.terms[:-1] + self.terms[-1]

    def noise(self, auxiliary: Floats) -> float:
        """Roughly, the variance of the predictor given one step's observation alone."""
        curvatures = self.likelihood.at(auxiliary).expansion(self.likelihood.level + self.terms[-1])[2]
        return 1 / float(np.clip(np.fmax(curvatures, 0).mean(), 1e-200, 1e200))

    def rough_predictor(self) -> Floats:
        """The predictor as each observation alone suggests it, or for volatility as its neighbours do."""
        rough, steps = self.likelihood.rough_predictor(), np.flatnonzero(self.observed)
        if self.likelihood.family.name == "volatility":
            window = np.ones(min(len(self), _NEIGHBOURS))
            squares = np.maximum(self.likelihood.response.y**2, np.exp(rough) / _NEIGHBOURS)  # Never zero.
            sums, counts = (np.convolve(each * self.observed, window, "same") for each in (squares, 1.0))
            return np.interp(np.arange(len(self)), steps, np.log(sums[steps] / counts[steps]))
        return np.interp(np.arange(len(self)), steps, rough[steps])
