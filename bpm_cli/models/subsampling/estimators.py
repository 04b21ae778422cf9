"""The two ways from a subsample of differences to an estimate of the likelihood.

With T rows, a subsample of N, differences d and control variates that sum to q:

- The corrected estimate is exp(q + d-hat - v-hat / 2), where d-hat estimates the sum of the differences and
  v-hat its variance. It would be unbiased if d-hat were normal and v known, so it is slightly biased.
- The block-Poisson estimate has lambda = N factors, each with a Poisson(1) number of batches, and the soft
  lower bound a = -lambda. A batch is one row: at a given cost the variance is the same for any batch size,
  and single rows make a negative factor rarest. It is exp(q) times the product of 1 + T d / N, unbiased but
  signed.

A chain on block-Poisson targets the expected size of the estimate. Far from the mode the control variates
fail, the lower bound with them, and that size outgrows the posterior's peak, so the chain would leave for
good. There the estimate is instead the full-data likelihood over p with a small chance p, and otherwise zero:
unbiased too.

A correlated move cannot shift a row number a little, so there each row has a normal of its own, which says
how often it is in the subsample.
"""

import math
from statistics import NormalDist

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.models.base import Estimator
from bpm_cli.models.subsampling import kernels
from bpm_cli.models.subsampling.control_variates import ControlVariates
from bpm_cli.models.subsampling.likelihood import TallLikelihood
from bpm_cli.randomness.layout import Layout

_NEGLIGIBLE = 1e-30
_TRUSTED_MARGIN = 4.0
"""Added to the root of the number of parameters, the radius outside which a normal has a mass under 1e-6."""
_AFFORDABLE_ROWS = 5000
"""With ten times N, the rows that an estimate outside that radius may cost on average."""


def poisson_tails(rate: float) -> Floats:
    """P(X > k) for k = 0, 1, ... and a rate of at most 1, until it is far below rounding."""
    masses = math.exp(-rate) * np.cumprod(rate / np.arange(1, 40))
    tails = masses[::-1].cumsum()[::-1]
    return tails[tails > _NEGLIGIBLE]


class SubsampleEstimator(Estimator):
    def __init__(self, layout: Layout, variates: ControlVariates, tails: Floats) -> None:
        """`tails` are the chances that one unit picks more than 0, 1, ... rows."""
        super().__init__(layout)
        self._row_count = len(variates.likelihood)
        self._rate = layout.samples / self._row_count
        self._evaluate = variates.evaluator()
        quantile = NormalDist().inv_cdf
        cuts = [1 - tail if layout.uniform else -quantile(tail) for tail in tails]
        self._thresholds = np.array([*cuts, math.inf])
        # Room for the most that any u could pick. Only the pages that get used take up memory.
        self._picks = np.empty(layout.unit_count * len(tails), np.int64)
        self._differences = np.empty(len(self._picks))

    def _subsample(self, theta: Floats, count: int) -> tuple[float, Floats]:
        """The sum of the control variates, and the differences of the rows just picked."""
        differences = self._differences[:count]
        return self._evaluate(theta, self._picks[:count], differences), differences


def _zero_if_overflowed(log_estimate: float) -> float:
    """Only a mean or a precision beyond 1e307 overflows, and the likelihood is then zero to any precision."""
    return log_estimate if log_estimate < math.inf else -math.inf


class CorrectedEstimator(SubsampleEstimator):
    statistic_names = ("estimate_variance", "subsample_size")

    def __init__(self, layout: Layout, variates: ControlVariates) -> None:
        chance = 1.0 if layout.uniform else layout.samples / len(variates.likelihood)
        super().__init__(layout, variates, np.array([chance]))

    def __call__(self, theta: Floats, u: Floats) -> float:
        if self.layout.uniform:
            count = kernels.pick_one_each(u, self._row_count, self._picks)
            known, differences = self._subsample(theta, count)
            total, variance = kernels.sum_with_replacement(differences, self._row_count)
        else:
            count = kernels.pick_by_row(u, self._thresholds, self._picks)
            known, differences = self._subsample(theta, count)
            total, variance = kernels.sum_by_inclusion(differences, self._rate)
        self.statistics = (variance, count)
        return _zero_if_overflowed(known + total - variance / 2)


class BlockPoissonEstimator(SubsampleEstimator):
    statistic_names = ("sign", "estimate_variance", "subsample_size")

    def __init__(self, layout: Layout, variates: ControlVariates) -> None:
        super().__init__(layout, variates, poisson_tails(layout.samples / layout.unit_count))
        self._likelihood = likelihood = variates.likelihood
        self._metric = np.array(likelihood.mixing), likelihood.mean_form, np.array(variates.ellipsoid)
        self._far_chance = min((_AFFORDABLE_ROWS + 10 * layout.samples) / self._row_count, 1.0)

    def _far_estimate(self, theta: Floats, u: Floats) -> float:
        uniform = u[0, 0] if self.layout.uniform else NormalDist().cdf(u[0, 0])
        self.statistics = (1.0, 1 / self._far_chance - 1, self._row_count)
        if uniform > self._far_chance:
            return -math.inf
        return _zero_if_overflowed(self._likelihood.value(theta) - math.log(self._far_chance))

    def __call__(self, theta: Floats, u: Floats) -> float:
        radius = math.sqrt(len(theta)) + _TRUSTED_MARGIN
        if kernels.squared_distance(theta, *self._metric) > radius * radius:
            return self._far_estimate(theta, u)
        if self.layout.uniform:
            count = kernels.pick_several_each(u, self._thresholds, self._row_count, self._picks)
        else:
            count = kernels.pick_by_row(u, self._thresholds, self._picks)
        known, differences = self._subsample(theta, count)
        size, sign, variance = kernels.poisson_product(differences, self._rate)
        self.statistics = (sign, variance, count)
        return _zero_if_overflowed(known + size)


class FullDataEstimator(Estimator):
    """For an N that reaches the number of rows, where a subsample would cost more than the exact answer."""

    def __init__(self, layout: Layout, likelihood: TallLikelihood, signed: bool) -> None:
        super().__init__(layout)
        self._likelihood = likelihood
        self.statistic_names = (BlockPoissonEstimator if signed else CorrectedEstimator).statistic_names
        self.statistics = (1.0, 0.0, len(likelihood))[-len(self.statistic_names) :]

    def __call__(self, theta: Floats, u: Floats) -> float:
        return _zero_if_overflowed(self._likelihood.value(theta))
