"""`unstr(time, gr)`: the residuals of each series have any correlation between its visits.

Theta holds the canonical partial correlations, as it does for a group's effects (see `terms/covariance.py`). A series
that misses some visits has the rows and columns of the others.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.parameters.constants import partial_correlations
from bpm_cli.sections import ReportSection, describe_95
from bpm_cli.spec.parameter import Parameter
from bpm_cli.spec.priors import Prior
from bpm_cli.terms.covariance import correlations, effect_factor, factor_of, pairs
from bpm_cli.terms.groups import is_matrix_prior
from bpm_cli.terms.residuals.base import ResidualCorrelation, rough_correlation
from bpm_cli.terms.series import Series

MOST_VISITS = 12
"""Their correlations are already 66 parameters."""
_MOST_NAMED = 3
"""Pairs of visits that a caution names."""


class Unstructured(ResidualCorrelation):
    def __init__(self, series: Series, residuals: Floats, priors: Mapping[str, Prior]) -> None:
        """`residuals` are those of a rough fit."""
        super().__init__(series)
        visits = series.visits
        self._size = size = len(visits)
        if size > MOST_VISITS:
            raise InputError(
                f"model.formula: unstr() has {size:,} visits in {series.call.time}, and the limit is {MOST_VISITS}. "
                "Name the scheduled visit and not its day, or use ar(), which takes any number."
            )
        earlier, later = self.neighbours()
        shared = max(rough_correlation(residuals[earlier], residuals[later]), 0.0)
        self.parameters = [
            Parameter(
                f"cortime__{visits[first]}__{visits[second]}",
                "lkj(1)",
                low=-1,
                high=1,
                group="cortime",
                start=shared / (1 + first * shared),  # All plain correlations are then equal.
                lkj_excess=(size - 2 - first) / 2,
            )
            for first, second in pairs(size)
        ]
        stated = {priors.get(each.name) or priors.get("cortime") for each in self.parameters}
        given = {prior for prior in stated if prior is not None}
        if size > 2 and given and (None in stated or not is_matrix_prior(given)):
            raise InputError(
                "priors: three or more visits have one prior for their whole correlation matrix. Write "
                "cortime: lkj(eta), or give each correlation a constant."
            )
        self._sds = np.ones(size)
        self.cautions += self._unseen_pairs()

    def _unseen_pairs(self) -> list[str]:
        series = self.series
        is_seen = np.zeros((len(self.sizes), self._size), bool)
        is_seen[series.places] = True
        together = is_seen.T @ is_seen
        names = [each.name for each, pair in zip(self.parameters, pairs(self._size), strict=True) if not together[pair]]
        if not names:
            return []
        if len(names) > _MOST_NAMED:
            names[_MOST_NAMED:] = ["..."]
        return [
            f"no {series.call.group_name} has both visits of {', '.join(names)}, so the prior and the other "
            "correlations decide there."
        ]

    def cells(self, times: Ints, other_times: Ints) -> Ints:
        return times * self._size + other_times

    def entries(self, values: Floats, cells: Ints) -> Floats:
        factor = effect_factor(np.concatenate([self._sds, values]), 0, self._size)
        return (factor @ factor.T).take(cells)

    def reported(self, values: Floats) -> Floats:
        return correlations(values, self._size)

    def from_reported(self, reported: Floats) -> Floats:
        return partial_correlations(factor_of(np.r_[self._sds, reported], self._size))

    def report_section(self, reported: Floats) -> ReportSection:
        visits = np.array(self.series.visits)
        firsts, seconds = np.array(pairs(self._size)).T
        table = pd.DataFrame({"visit": visits[firsts], "later_visit": visits[seconds], **describe_95(reported)})
        caption = (
            f"The median correlation between the residuals of one {self.series.call.group_name} at two levels of "
            f"{self.series.call.time}."
        )
        title = "Correlation of the residuals"
        return ReportSection("residual_correlations", title, caption, table, "matrix", "visit", "later_visit")
