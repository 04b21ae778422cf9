"""An estimator whose N_i are chosen afresh at every theta, and which stays unbiased.

Raising N_i until the very weights that form the estimate look calm would bias it. Here N_i depends on theta
alone: the weights' variance is measured on pilot numbers that never change and never enter the estimate. The
chain's u is one key for each unit, and a unit's numbers are the first N_i of its key's endless stream, so a
block that is not refreshed sees the same numbers again.
"""

import math
from dataclasses import dataclass

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import summing_kernel
from bpm_cli.compiled.vector_math import exp
from bpm_cli.models.base import Estimator, Model, WeightedEstimator
from bpm_cli.randomness.layout import Layout
from bpm_cli.randomness.source import Numbers, Source

_MOST_GROWTH = 8.0
"""N_i stays within this factor of its central value, which bounds the memory and the cost of a wild proposal."""


@dataclass(frozen=True, eq=False)
class AdaptiveRule:
    pilot_layout: Layout
    pilot_u: Floats
    pilot_masses: Floats
    """The pilot's cells are spread wider than real ones, to see rare heavy weights; these undo that."""
    central_variances: Floats
    rate: float
    """The variance falls as N^(-2 rate)."""


class AdaptiveEstimator(Estimator):
    statistic_names = ("N",)

    def __init__(self, model: Model, central: Layout, numbers: Numbers, rule: AdaptiveRule) -> None:
        super().__init__(central)
        self._model, self._numbers, self._rule = model, numbers, rule
        self._pilot = model.estimator(rule.pilot_layout)
        self._samples = 0.0

    def take_samples(self) -> float:
        """The sum of N over the estimates made since this was last called."""
        samples, self._samples = self._samples, 0.0
        return samples

    def counts(self, theta: Floats) -> Ints:
        rule = self._rule
        variances = weight_variances(self._pilot, theta, rule.pilot_u, rule.pilot_masses)
        growth = np.nan_to_num((variances / rule.central_variances) ** (0.5 / rule.rate), nan=1.0)
        # In factors of two, because every sample that comes or goes adds noise to the acceptance ratio.
        growth = 2 ** np.rint(np.log2(growth.clip(1 / _MOST_GROWTH, _MOST_GROWTH)))
        return np.maximum(np.rint(self.layout.counts * growth), 1).astype(np.int64)

    def _expand(self, theta: Floats, keys: Floats) -> tuple[Estimator, Floats]:
        layout = self.layout.with_counts(self.counts(theta))
        self.statistics = (layout.samples,)
        unit_keys = (keys[0] * 2.0**52).astype(np.uint64) << np.uint64(12)
        return self._model.estimator(layout), Source(layout, self._numbers).read_streams(unit_keys)

    def __call__(self, theta: Floats, u: Floats) -> float:
        estimator, numbers = self._expand(theta, u)
        self._samples += estimator.layout.samples
        return estimator(theta, numbers)

    def latent(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        estimator, numbers = self._expand(theta, u)
        return estimator.latent(theta, numbers, generator)


def weight_variances(estimator: Estimator, theta: Floats, u: Floats, masses: Floats) -> Floats:
    """The relative variance of one weight in each unit, from equally many cells that have the given masses."""
    assert isinstance(estimator, WeightedEstimator)
    shape = estimator.layout.unit_count, -1
    return _relative_variances(estimator.log_weights(theta, u).reshape(shape), masses.reshape(shape))


@summing_kernel
def _relative_variances(log_weights: Floats, masses: Floats) -> Floats:
    variances = np.empty(len(log_weights))
    for unit in range(len(log_weights)):
        peak, mass, first, second = -math.inf, 0.0, 0.0, 0.0
        for cell in range(log_weights.shape[1]):
            peak = max(peak, log_weights[unit, cell])
        for cell in range(log_weights.shape[1]):
            weight = exp(log_weights[unit, cell] - peak)
            mass += masses[unit, cell]
            first += masses[unit, cell] * weight
            second += masses[unit, cell] * weight * weight
        variances[unit] = max(second * mass / (first * first) - 1, 1e-12)
    return variances
