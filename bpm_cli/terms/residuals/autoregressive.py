"""`ar(time, gr)` under a normal response: the residuals of each series are a stationary AR(1).

With `sigma` the sd of an innovation, two rows that are k steps apart have the covariance

    sigma^2 ar^k / (1 - ar^2)
"""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats, Ints
from bpm_cli.sections import ReportSection, describe_95
from bpm_cli.spec.parameter import Parameter
from bpm_cli.spec.priors import Prior
from bpm_cli.terms.residuals.base import ResidualCorrelation, rough_correlation
from bpm_cli.terms.series import Series

_LARGEST = 1 - 1e-12
"""The size of `ar[1]` is kept below this, so that the variance is finite."""
_LEAST_START = 0.05
"""In size, for the correlation of neighbours. At zero the likelihood is flat, if they are several steps apart."""
_SHOWN_LAGS = 12
"""Multiples of the commonest gap."""


class Autoregressive(ResidualCorrelation):
    is_markov = True

    def __init__(self, series: Series, residuals: Floats, priors: Mapping[str, Prior]) -> None:
        """`residuals` are those of a rough fit."""
        super().__init__(series)
        earlier, later = self.neighbours()
        gaps = series.places.times[later] - series.places.times[earlier]
        distinct, counts = np.unique(gaps, return_counts=True)
        self._usual_gap = int(distinct[counts.argmax()])
        rough = rough_correlation(residuals[earlier], residuals[later])
        start = max(abs(rough), _LEAST_START) ** (1 / self._usual_gap)
        has_sign = bool((gaps % 2).any())
        if has_sign and self._usual_gap % 2:
            start = math.copysign(start, rough)
        prior = "uniform(-1, 1)" if has_sign else "uniform(0, 1)"
        self.parameters = [Parameter("ar[1]", prior, -1, 1, group="ar", start=start)]
        stated = priors.get("ar[1]") or priors.get("ar")
        if not has_sign and stated and not stated.is_constant and stated.support[0] < 0 < stated.support[1]:
            self.cautions.append(
                f"every gap in {series.call.time} is an even number of steps, so the data cannot tell the sign of "
                "ar[1]. Count the time in longer steps, or give it a prior above 0."
            )

    def cells(self, times: Ints, other_times: Ints) -> Ints:
        return np.abs(times - other_times)

    def entries(self, values: Floats, cells: Ints) -> Floats:
        return _bounded(values) ** cells * self.variance(values)

    def variance(self, values: Floats) -> float:
        ar = _bounded(values)
        return 1 / ((1 - ar) * (1 + ar))

    def report_section(self, reported: Floats) -> ReportSection:
        lags = self._usual_gap * np.arange(1, _SHOWN_LAGS + 1)
        table = pd.DataFrame({"lag": lags, **describe_95(reported**lags)})
        caption = (
            "The correlation between two residuals of one series, by the steps between them: median and 95% interval. "
            "sigma is the sd of each step's innovation, and a residual's own is sigma / sqrt(1 - ar[1]^2)."
        )
        title = "Correlation of the residuals"
        return ReportSection("residual_correlations", title, caption, table, "intervals", "lag", "correlation")


def _bounded(values: Floats) -> float:
    return min(max(float(values[0]), -_LARGEST), _LARGEST)
