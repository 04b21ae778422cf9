"""Whether a regression's residuals are correlated along time within its groups.

At one joint draw of the parameters and effects, a right model's quantile residuals z are independent standard normals,
in any order that does not depend on the response. Over the n pairs of rows that are k apart in one group,

    r[k] = sum of z[i] z[i + k] / sqrt(sum of z[i]^2 * sum of z[i + k]^2)

is then about normal with variance 1 / n. Residuals from fitted effects would instead have a correlation of about -1 / m
in groups of m rows. The verdict is on the median of r[1] over a few draws, which varies less than one draw's.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bpm_cli.arrays import Floats, Ints
from bpm_cli.files.row_times import RowTimes
from bpm_cli.posterior.checks import MOST_RESIDUALS, RARE, quantile_residuals
from bpm_cli.posterior.draws import Posterior
from bpm_cli.sections import ReportSection
from bpm_cli.terms.regression import Regression

_MOST_LAGS = 8
_MOST_FACTORS = 4
_FEWEST_PAIRS = 20
"""With fewer, no correlation could fail the check."""
_LEAST_CORRELATION = 0.1
"""Enough rows would show a smaller one, which changes a standard error by under a tenth."""
_MOST_TIES = 0.1
"""The share of a group's neighbouring rows that may have the same time."""
_MOST_ONE_WAY = 0.9
"""If this share of the response's steps down the file go one way, the file may have been sorted by it."""
_LARGEST_SCORE = 3.0
"""A residual counts as at most this, so that two neighbouring outliers do not decide."""


@dataclass(frozen=True)
class _Ordering:
    factor: str | None
    """None if all the rows are one series."""
    time: str | None
    """None for the order of the file."""
    rows: Ints
    """Of the design, by group and then by time."""
    groups: Ints
    """Of each of those."""

    @property
    def title(self) -> str:
        along = f"along {self.time}" if self.time else "in the file's order"
        return f"within {self.factor}, {along}" if self.factor else along

    def pairs(self, lag: int) -> Ints:
        """The first of each two places that are so far apart in one group."""
        return np.flatnonzero(self.groups[lag:] == self.groups[:-lag])


def autocorrelation_check(
    regression: Regression, times: Sequence[RowTimes], posterior: Posterior, generator: np.random.Generator
) -> list[ReportSection]:
    has_effects = posterior.joint()[1].shape[1] == regression.latent_size
    is_modelled = regression.correlation is not None or any(term.models_autocorrelation for term in regression.terms)
    if posterior.is_prior or is_modelled or not has_effects or np.any(regression.likelihood.response.weights != 1):
        return []
    pieces, failures = [], []
    for ordering in _orderings(regression, times):
        uniforms = quantile_residuals(regression, ordering.rows, posterior, generator)[1]
        piece = _correlations(ordering, ndtri(uniforms).clip(-_LARGEST_SCORE, _LARGEST_SCORE))
        pieces.append(piece)
        first, pair_count = piece["observed"].iloc[0], piece["pairs"].iloc[0]
        if abs(first) > max(_LEAST_CORRELATION, -ndtri(RARE / 2) / np.sqrt(pair_count)):
            failures.append(_failure(ordering, first))
    if not pieces:
        return []
    caption = (
        "The correlation between the quantile residuals of rows that are so many apart. Under a right model the points "
        "lie in or near their bars."
    )
    table = pd.concat(pieces, ignore_index=True)
    failure = " ".join(failures) or None
    title = "Autocorrelation of the residuals"
    return [
        ReportSection("autocorrelation", title, caption, table, "intervals", "lag", "correlation", "check", failure)
    ]


def _orderings(regression: Regression, times: Sequence[RowTimes]) -> list[_Ordering]:
    """Each factor with the first time that orders its groups. Failing any, the finest whose rows stand together."""
    design, response = regression.design, regression.likelihood.response.y
    factors = {name: design.parts[places[0]].group for name, places in regression.factors.items()}
    found = []
    for name, group in list(factors.items())[:_MOST_FACTORS]:
        orderings = (_ordering(name, group, time.column, time.values) for time in times)
        found.append(next(filter(None, orderings), None))
    if not factors:  # A number under a time's name may be a duration, unless the file is in its order.
        series = [time for time in times if time.dated or (np.diff(time.values) >= 0).all()]
        found = [_ordering(None, np.zeros(len(response), np.int64), time.column, time.values) for time in series][:1]
    if any(found):
        return [each for each in found if each]
    for name, group in sorted(factors.items(), key=lambda item: -item[1].max()):
        is_together = np.count_nonzero(np.diff(group)) + 1 == len(np.unique(group))
        if is_together and (ordering := _ordering(name, group, None, np.arange(len(group), dtype=float))):
            return [] if _is_sorted_by(response[ordering.rows], ordering) else [ordering]
    return []


def _ordering(factor: str | None, group: Ints, time: str | None, values: Floats) -> _Ordering | None:
    rows = np.lexsort([values, group])[:MOST_RESIDUALS]
    ordering = _Ordering(factor, time, rows, group[rows])
    firsts = ordering.pairs(1)
    if len(firsts) < _FEWEST_PAIRS or (np.diff(values[rows])[firsts] == 0).mean() > _MOST_TIES:
        return None
    return ordering


def _is_sorted_by(response: Floats, ordering: _Ordering) -> bool:
    steps = np.diff(response)[ordering.pairs(1)]
    return max((steps > 0).sum(), (steps < 0).sum()) >= _MOST_ONE_WAY * np.count_nonzero(steps)


def _correlations(ordering: _Ordering, scores: Floats) -> pd.DataFrame:
    """`scores` are shaped (draws, the ordering's rows)."""
    rows = []
    for lag in range(1, _MOST_LAGS + 1):
        firsts = ordering.pairs(lag)
        if len(firsts) < _FEWEST_PAIRS:
            break
        earlier, later = scores[:, firsts], scores[:, firsts + lag]
        found = (earlier * later).sum(axis=1) / np.sqrt((earlier**2).sum(axis=1) * (later**2).sum(axis=1))
        reach = ndtri(0.975) / np.sqrt(len(firsts))
        rows.append((f"Residuals {ordering.title}", lag, np.median(found), -reach, 0.0, reach, len(firsts)))
    return pd.DataFrame(rows, columns=["check", "lag", "observed", "q2.5", "q50", "q97.5", "pairs"])


def _failure(ordering: _Ordering, correlation: float) -> str:
    arguments = [f"time = {_in_formula(ordering.time)}" if ordering.time else "time = t"]
    if ordering.factor:
        arguments.append(f"gr = {_in_formula(ordering.factor)}")
    advice = f"Add ar({', '.join(arguments)}) to the formula"
    if not ordering.time:
        advice += ", where the column t counts each group's steps"
    return (
        f"Neighbouring residuals {ordering.title}{',' if ordering.factor else ''} have a correlation of "
        f"{correlation:.2f}, where the model assumes none, so its intervals may mislead. {advice}, or any trend or "
        "slope by group that is missing."
    )


def _in_formula(name: str) -> str:
    return name if all(part.replace(".", "_").isidentifier() for part in name.split(":")) else f"`{name}`"
