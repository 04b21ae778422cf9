"""A conditional likelihood's `terms` and `constant` for a chain's inner loop, where making one would take too long."""

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.families import kernels
from bpm_cli.families.likelihood import Likelihood


class Terms:
    """Holds the terms at the auxiliary parameters that it was last moved to, so each estimator needs its own."""

    def __init__(self, likelihood: Likelihood) -> None:
        rows, distinct = likelihood.response, likelihood.distinct
        self.values = np.empty((5, len(likelihood)))
        self._likelihood, self._arguments = likelihood, likelihood.family.arguments
        self._rows = rows.y, likelihood.trials_or_sides, likelihood.plain_weights
        self._distinct = distinct.response.y, distinct.trials_or_sides, distinct.plain_weights, np.empty(len(distinct))
        self._fill_terms = likelihood.compiled(kernels.fill_terms)
        self._fill_constants = likelihood.compiled(kernels.fill_constants)
        is_alike = rows.zi is None and rows.shares_dispersion and not likelihood.family.thresholds
        self._is_quick = is_alike and bool(likelihood.parameters)
        """Whether all rows share their arguments and odds. With no parameters, the likelihood keeps its terms."""

    def move(self, values: Floats) -> float:
        """Returns the constant."""
        likelihood = self._likelihood
        if not self._is_quick:
            conditional = likelihood.at(values)
            self.values = conditional.terms
            return conditional.constant
        (auxiliary, odds), (y, trials, weights) = likelihood.split(values), self._rows
        first, second = self._arguments(y, auxiliary)
        self._fill_terms(y, trials, first, second, weights, odds, self.values)
        y, trials, weights, out = self._distinct
        constant = self._fill_constants(y, trials, first, second, weights, out)
        if likelihood.models_zeros:
            constant += kernels.add_zero_terms(y, likelihood.distinct.observed_weights, odds, out)
        return (
            constant + likelihood.family.scatter_term(likelihood.scatter, auxiliary) if likelihood.scatter else constant
        )
