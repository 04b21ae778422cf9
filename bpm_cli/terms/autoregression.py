"""`ar(time = t, gr = g)` on the predictor: a stationary AR(1) in each series, with a level for each row.

    x[t] = ar[1] x[t - 1] + sderr e[t],    e[t] standard normal

Steps without a row are integrated out. Two rows that are d steps apart have the correlation ar[1]^d, and each row
depends on the others only through the one before it and the one after. So a gap costs nothing, however long it is.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import kernel
from bpm_cli.errors import InputError
from bpm_cli.files.table import Table
from bpm_cli.formulas.design import Design, Part
from bpm_cli.sections import ReportSection, describe_95
from bpm_cli.spec.coefficients import WIDTH
from bpm_cli.spec.parameter import Parameter
from bpm_cli.terms.base import JointDraws, NewLevels, TermCall, TermContext, TermFit
from bpm_cli.terms.groups import check_effect_priors
from bpm_cli.terms.linked import Between, LinkedTerm
from bpm_cli.terms.series import Series, SeriesCall

MOST_STATES = 200_000
"""Rows. The stored draws of their states then take most of a gigabyte."""
MOST_NEW_STATES = 20_000
"""In one table of predictions. Each has a value for every draw."""
_START = 0.5
"""A first guess at ar[1], and at sderr as a share of the term's spread."""
_LEAST_UNEXPLAINED = 1e-12
"""The share of a state's variance that the one before leaves is kept above this, so that no precision overflows."""


@dataclass(frozen=True, kw_only=True)
class _States(Part):
    """The fitted levels and any new ones, and where each is."""

    series: Ints
    times: Ints


class Autoregression(LinkedTerm):
    """Its levels are in order of series, and then of time."""

    models_autocorrelation = True
    sd_index = 1

    def __init__(self, context: TermContext, call: TermCall) -> None:
        super().__init__(context, call)
        if len(context.rows) > MOST_STATES:
            raise InputError(
                f"model.formula: ar() has a state for each of {len(context.rows):,} rows, and the limit is "
                f"{MOST_STATES:,}. Add rows up over longer steps, or fit fewer series."
            )
        self._read = read = Series.read(SeriesCall.of(call), context.table, context.rows)
        self.name = f"ar_{read.call.group_name}".rstrip("_")
        self.effects = ["state"]
        order = np.lexsort([read.places.times, read.places.series])
        self._series, self._times = read.places.series[order], read.places.times[order]
        self._checksum = context.table.checksum
        self._file_rows = context.table.file_rows[context.rows[order]]
        owners = [f"{label}:" for label in read.labels] if read.call.group else [""]
        self.levels = [f"{owners[each]}{time}" for each, time in zip(self._series, self._times, strict=True)]
        earlier = np.flatnonzero(np.diff(self._series) == 0)
        if not len(earlier):
            raise InputError(
                f"{context.table.source}: no level of {read.call.group_name or 'the series'} has two rows, so ar() "
                "has nothing to correlate. Check its gr."
            )
        self.neighbours = np.array([earlier, earlier + 1])
        self._gaps, self._pair_gaps = np.unique(np.diff(self._times)[earlier], return_inverse=True)
        if (step := int(np.gcd.reduce(self._gaps))) > 1:
            context.table.note(
                f"The times of ar() are all {step:,} steps apart or a multiple of that, so the data show only "
                f"ar[1]^{step}. Divide {read.call.time} by {step:,} to estimate that correlation itself."
            )
        self.parameters = [
            Parameter("ar[1]", "uniform(-1, 1)", low=-1, high=1, group="ar", start=_START ** (1 / self._gaps[0])),
            Parameter("sderr", f"student_t(3, 0, {WIDTH * context.unit:.3g})", low=0, start=_START * context.spread),
        ]
        check_effect_priors(
            self.parameters[1:], {key: each for key, each in context.priors.items() if key == "sderr"}, 1
        )

    @classmethod
    def reads(cls, call: TermCall) -> Mapping[str, Literal["numbers", "labels"]]:
        return SeriesCall.of(call).reads

    def design(self, table: Table, rows: Design) -> Part:
        series, times = self._read.locate(table, rows.rows)
        if table.checksum == self._checksum:  # It need have no column of times.
            levels = np.full(max(self._file_rows.max(), table.file_rows.max()) + 1, -1)
            levels[self._file_rows] = np.arange(self.level_count)
            levels = levels[table.file_rows[rows.rows]]
            series = np.where(levels < 0, series, self._series[levels])
            times = np.where(levels < 0, times, self._times[levels])
        places = np.r_[np.column_stack([self._series, self._times]), np.column_stack([series, times])]
        distinct, firsts, codes = np.unique(places, axis=0, return_index=True, return_inverse=True)
        order = np.argsort(firsts >= self.level_count, kind="stable")
        if (new := len(order) - self.level_count) > MOST_NEW_STATES:
            raise InputError(
                f"{table.source} has {new:,} times that ar() did not fit, and the limit is {MOST_NEW_STATES:,}. "
                "Predict it in parts."
            )
        levels = np.argsort(order)[codes.ravel()[self.level_count :]]
        labels = [*self.levels, *[""] * new]
        series, times = distinct[order].T
        ones = np.ones((len(levels), 1))
        return _States(self.name, labels, levels, ones, self.effects, [], series=series, times=times)

    def factor(self, theta: Floats) -> Floats:
        correlation, sd = theta[self.span]
        return np.array([[sd / math.sqrt(max(1 - correlation**2, _LEAST_UNEXPLAINED))]])

    def between(self, theta: Floats) -> Between:
        correlations = theta[self.first] ** self._gaps
        return Between(*_between(correlations, self._pair_gaps, self.neighbours[0], self.level_count))

    def draw(self, theta: Floats, generator: np.random.Generator) -> Floats:
        with_previous = np.zeros(self.level_count)
        with_previous[self.neighbours[1]] = (theta[self.first] ** self._gaps)[self._pair_gaps]
        return self.factor(theta) * _colour(with_previous, generator.standard_normal(self.level_count))

    def new_levels(self, draws: JointDraws, part: Part, generator: np.random.Generator) -> NewLevels:
        """In order of time, each is drawn given the state before it and the next fitted one, if its series has them."""
        assert isinstance(part, _States)
        count, series, times = self.level_count, part.series, part.times
        correlation = draws.thetas[:, self.first]
        sds = self.written_factors(draws.thetas)[:, 0, 0]
        order = np.lexsort([times, series])
        fitted_places = np.flatnonzero(order < count)
        states = np.empty((len(order) - count, len(sds)))

        def beside(level: int, place: int) -> tuple[Floats, Floats]:
            """The correlation of this level with the one at a place in the order, and that one's state."""
            if not 0 <= place < len(order) or series[other := order[place]] != series[level]:
                return np.zeros(len(sds)), np.zeros(len(sds))
            state = states[other - count] if other >= count else draws.effects(self, np.array([other]))[:, 0, 0]
            return correlation ** abs(times[level] - times[other]), state

        next_fitted = np.r_[fitted_places, len(order)][np.searchsorted(fitted_places, np.arange(len(order)))]
        for place in np.flatnonzero(order >= count).tolist():
            level = order[place]
            before, earlier = beside(level, place - 1)
            after, later = beside(level, next_fitted[place])
            spread = np.maximum(1 - (before * after) ** 2, _LEAST_UNEXPLAINED)
            mean = (before * (1 - after**2) * earlier + after * (1 - before**2) * later) / spread
            unexplained = (1 - before**2) * (1 - after**2) / spread
            states[level - count] = mean + sds * np.sqrt(unexplained) * generator.standard_normal(len(sds))
        return lambda levels: states[levels - count].T[:, np.newaxis]

    def report_sections(self, fit: TermFit, generator: np.random.Generator) -> list[ReportSection]:
        states = fit.draws.effects(self, np.arange(self.level_count))[:, 0]
        series = np.array(self._read.labels, object)[self._series]
        table = pd.DataFrame({"series": series, "time": self._times, **describe_95(states)})
        caption = "What ar() adds to the predictor at each time: median and 95% interval."
        if not self._read.call.group:
            return [
                ReportSection("states", "The autoregression", caption, table.drop(columns="series"), "band", "time")
            ]
        title = f"The autoregression of each {self._read.call.group_name}"
        return [ReportSection("states", title, caption, table, "bands", "time", facet="series")]


@kernel
def _between(correlations: Floats, pair_gaps: Ints, earlier: Ints, count: int) -> tuple[Floats, float]:
    """The inverse of the states' correlation matrix, from the correlation across each length of gap."""
    precisions = np.empty(len(correlations))
    logs = np.empty(len(correlations))
    for gap in range(len(correlations)):
        precisions[gap] = 1 / max(1 - correlations[gap] ** 2, _LEAST_UNEXPLAINED)
        logs[gap] = math.log(precisions[gap])
    values = np.ones(count + len(earlier))
    log_det = 0.0
    for pair, gap in enumerate(pair_gaps):
        values[earlier[pair]] += precisions[gap] - 1
        values[earlier[pair] + 1] += precisions[gap] - 1
        values[count + pair] = -correlations[gap] * precisions[gap]
        log_det += logs[gap]
    return values, log_det


@kernel
def _colour(with_previous: Floats, white: Floats) -> Floats:
    """States of variance 1, each of which has this correlation with the one before."""
    states = np.empty(len(white))
    state = 0.0
    for level in range(len(white)):
        state = with_previous[level] * state + math.sqrt(1 - with_previous[level] ** 2) * white[level]
        states[level] = state
    return states
