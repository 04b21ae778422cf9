"""The exponentials of those coefficients that are the log of a ratio between two rows that could occur.

That takes a column which can change by one while all others stay as they are, but for the interactions that contain it.
"""

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats
from bpm_cli.formulas.matrix import Matrix
from bpm_cli.posterior.draws import Posterior
from bpm_cli.sections import ReportSection, describe_95
from bpm_cli.spec.coefficients import level_columns
from bpm_cli.terms.regression import Regression

_MOST_NAMED = 6
"""Coefficients that the caption lists as left out."""


def ratios(regression: Regression, posterior: Posterior) -> list[ReportSection]:
    kinds = {"mean": regression.likelihood.family.ratio, "zi": "odds of a zero"}
    found: dict[int, str] = {}
    left_out: list[str] = []
    has_interactions = False
    for predictor in regression.predictors:
        if not (kind := kinds.get(predictor.role)):
            continue
        matrix = predictor.matrix(regression.design)
        columns = _Columns(matrix)
        for index, name in enumerate(matrix.names):
            place = predictor.coefficients.start + index
            if columns.has_ratio(index):
                found[place] = f"{kind} ratios" if columns.compares_ratios(index) else kind
                has_interactions |= bool(columns.containing(index))
            elif name != "Intercept":
                left_out.append(regression.space.names[place])
    if not found:
        return []
    summary = describe_95(posterior.theta.take(list(found), axis=1))
    quantiles = {name: np.exp(values) for name, values in summary.items() if name != "mean"}
    names = [regression.space.names[place] for place in found]
    table = pd.DataFrame({"parameter": names, "ratio_of": list(found.values()), **quantiles})
    caption = "The exponential of each coefficient: the factor for one more unit of its term, with the others fixed"
    caption += " and within a group." if regression.factors else "."
    if regression.threshold_count:
        caption += " The odds are those of a higher level."
    if has_interactions:
        caption += " A term that interacts is taken where its partners are zero, or at their first level."
    if left_out:
        more = f" and {len(left_out) - _MOST_NAMED:,} more" if len(left_out) > _MOST_NAMED else ""
        caption += f" Left out, as no ratio between rows like the data's: {', '.join(left_out[:_MOST_NAMED])}{more}."
    return [ReportSection("ratios", f"{(kinds['mean'] or 'odds').capitalize()} ratios", caption, table, "table")]


class _Columns:
    """A matrix's columns, by the covariates that each reads."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = matrix
        self._is_level = level_columns(matrix.values, matrix.columns)[0]
        self._by_reads: dict[frozenset[str], list[int]] = {}
        for index, column in enumerate(matrix.columns):
            self._by_reads.setdefault(column.reads, []).append(index)
        self._move_alone = {reads: self._can_move_alone(indices) for reads, indices in self._by_reads.items()}

    def _can_move_alone(self, indices: list[int]) -> bool:
        """True of a covariate, a factor's indicators, or their products. False of a basis, powers or contrasts."""
        values = self._matrix.values[:, indices]
        is_indicator = [not self._matrix.columns[index].numeric for index in indices]
        return bool(((values != 0).sum(axis=1) <= 1).all() and np.isin(values[:, is_indicator], (0, 1)).all())

    def containing(self, index: int) -> list[frozenset[str]]:
        """What each interaction that contains this column reads."""
        return [reads for reads in self._by_reads if reads > self._matrix.columns[index].reads]

    def has_ratio(self, index: int) -> bool:
        reads, values = self._matrix.columns[index].reads, self._matrix.values
        if self._is_level[index] or not reads or not self._move_alone[reads]:
            return False
        rows = np.flatnonzero(values[:, index])
        for wider in self.containing(index):
            partners = values[rows[:, np.newaxis], self._by_reads[wider]] / values[rows, index, np.newaxis]
            if not _reach_zero(partners, self._move_alone[wider]):
                return False
        return True

    def compares_ratios(self, index: int) -> bool:
        """Whether it is an interaction all of whose margins are in the model."""
        reads = self._matrix.columns[index].reads
        return len(reads) > 1 and all(reads - {name} in self._by_reads for name in reads)


def _reach_zero(partners: Floats, move_alone: bool) -> bool:
    """Whether the data come to where all these columns are zero, which is where a main effect holds."""
    if not move_alone:
        return bool((partners == 0).all(axis=1).any())
    total = partners.sum(axis=1)
    return bool(total.min() <= 0 <= total.max())
