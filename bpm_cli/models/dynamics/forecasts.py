"""Predictions of a dynamics model: the fitted rows from its paths, and later ones by running those paths on."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.lanes import WIDTH
from bpm_cli.errors import InputError, suggestion
from bpm_cli.files.calendars import Calendar, as_dates
from bpm_cli.files.series import timeline
from bpm_cli.files.table import Table, counted
from bpm_cli.integrate.particles.forwards import Starts, run_forwards
from bpm_cli.models.dynamics import faults
from bpm_cli.models.dynamics.machine import assemble
from bpm_cli.models.dynamics.observations import DISTRIBUTIONS
from bpm_cli.models.dynamics.process import Population
from bpm_cli.models.dynamics.reading import Data, checked_length, input_names, read_groups, read_inputs
from bpm_cli.models.dynamics.series import SteppedSeries
from bpm_cli.models.dynamics.simulator import Simulator
from bpm_cli.models.dynamics.system import System
from bpm_cli.models.dynamics.transition import is_plain
from bpm_cli.posterior.forecasts import MOST_AHEAD
from bpm_cli.posterior.prediction import Prediction, Question, draw_columns, intervals

_MOST_DRAWS = 4000
"""At this many, a 2.5% quantile is good to about 0.04 sd."""
_FEWEST_DRAWS = 100
_MOST_VALUES = 3 * 10**7
"""Of all states, draws and rows. Beyond it there are fewer draws than the most."""


def simulated_states(system: System, series: SteppedSeries, theta: Floats, generator: np.random.Generator) -> Floats:
    """One path from the start, shaped (states, 1, rows)."""
    simulator = Simulator(system, series, theta[np.newaxis], generator)
    starts = simulator.initial()
    if is_plain(system):
        return simulator.run(starts)
    return run_forwards(_forward_population(system, series, theta), theta[np.newaxis], np.zeros(1, int), generator)


def _forward_population(system: System, series: SteppedSeries, theta: Floats) -> Population:
    """For rows that need have no observed values. An illegal step is an error."""
    unseen = {each.column: np.full(len(series), np.nan) for each in system.observations}
    assembled = assemble(system, replace(series, columns=unseen | series.columns), theta)
    return Population(assembled, WIDTH, object_to=partial(faults.refuse_illegal, system, series))


class Forecaster:
    """`states` holds a path through the fitted rows for each row of `thetas`."""

    def __init__(
        self, system: System, data: Data, thetas: Floats, states: Floats, generator: np.random.Generator
    ) -> None:
        self._system, self._data, self._thetas, self._states, self._generator = system, data, thetas, states, generator
        self._keeps_draws = False

    def predict(self, question: Question) -> Prediction:
        self._keeps_draws = question.draws
        if not question.ahead:
            return self._of_rows(question.table)
        if not question.fitted:
            raise InputError("--ahead goes on from the fitted data. Leave it out to predict the file's later rows.")
        if question.ahead > MOST_AHEAD:
            raise InputError(f"--ahead is {question.ahead:,}, and the limit is {MOST_AHEAD:,} rows. Lower it.")
        series, ahead = self._data.series, np.arange(1, question.ahead + 1)
        groups, times = np.repeat(np.arange(series.group_count), len(ahead)), self._times_ahead(ahead).ravel()
        held = {name: values[series.edges[1:] - 1][groups] for name, values in series.columns.items()}
        moving = [name for name in input_names(self._system) if self._varies(series.columns[name])]
        notes = [f"'{name}' keeps its last value. To change it, give a file of later rows." for name in moving]
        labels = pd.DataFrame(self._data.labels(groups, times) | {"ahead": np.tile(ahead, series.group_count)})
        return Prediction(pd.concat([labels, self._later(groups, times, held)], axis="columns"), False, notes)

    def _varies(self, values: Floats) -> bool:
        return bool((values != values[self._data.series.previous]).any())

    def _times_ahead(self, ahead: Ints) -> Floats:
        """For each group, at the usual gap, which may be a number of calendar months."""
        series, origin = self._data.series, self._data.origin
        lasts, gap = series.times[series.edges[1:] - 1, np.newaxis], series.usual_gap
        if origin is None or Calendar.of(np.unique(series.times) + origin, dated=True).tick != "month":
            return lasts + gap * ahead
        dates = as_dates(lasts + origin)
        months = dates.astype("datetime64[M]")
        later = months + round(gap / 30.44) * ahead
        from_the_end = (dates - months).astype(np.int64) > 25
        days = np.where(from_the_end, later + 1 - (months + 1 - dates), later + (dates - months))
        return days.astype(np.int64) - origin

    def _of_rows(self, table: Table) -> Prediction:
        data, series = self._data, self._data.series
        codes, names = read_groups(table, data.group)
        if unknown := [name for name in names if name not in data.group_names]:
            raise InputError(
                f"{table.source}: the fit has no group '{unknown[0]}'. {suggestion(unknown[0], data.group_names)}"
            )
        groups = np.array([data.group_names.index(name) for name in names])[codes]
        has_ties = bool((series.gaps[series.previous < np.arange(len(series))] == 0).any())
        line = timeline(table, data.time, groups=groups, ties=has_ties)
        if line.dated != (data.origin is not None):
            raise InputError(
                f"{table.source}: the times must be {'numbers' if line.dated else 'dates'}, as in the fit."
            )
        order = np.arange(len(table)) if line.order is None else line.order
        groups, times = groups[order], line.times - (data.origin or 0)
        rows = self._fitted_rows(groups, times)
        later = np.flatnonzero(times > series.times[series.edges[1:] - 1][groups])
        draws = self._draws(len(series))
        fitted = self._summary(
            Simulator(self._system, series, self._thetas[draws], self._generator), self._states[:, draws]
        )
        result = fitted.reindex(rows).reset_index(drop=True)
        if len(later):
            columns = read_inputs(line.table.take(later), self._system)
            result.iloc[later] = self._later(groups[later], times[later], columns).to_numpy()
        skipped = int((rows < 0).sum()) - len(later)
        notes = (
            [f"Left empty: {counted(skipped, 'row')} at times that the fit passed without a row."] if skipped else []
        )
        return Prediction(result.set_axis(order.tolist()).sort_index(), notes=notes)

    def _fitted_rows(self, groups: Ints, times: Floats) -> Ints:
        """The series' row for each of these, or -1. Rows that share a time are matched in their order."""

        def keys(groups: Ints, times: Floats) -> pd.MultiIndex:
            ranks = pd.Series(times).groupby([groups, times]).cumcount()
            return pd.MultiIndex.from_arrays([groups, times, ranks])

        series, own = self._data.series, np.flatnonzero(self._data.file_rows >= 0)
        places = keys(series.groups[own], series.times[own]).get_indexer(keys(groups, times))
        return np.where(places >= 0, own[places], -1)

    def _draws(self, rows: int) -> Ints:
        count = int(np.clip(_MOST_VALUES // (rows * len(self._states)), _FEWEST_DRAWS, _MOST_DRAWS))
        return np.arange(count) * len(self._thetas) // count

    def _later(self, groups: Ints, times: Floats, columns: dict[str, Floats]) -> pd.DataFrame:
        """For rows after the data, in order. Each group's last fitted row goes first, as its columns still hold."""
        if self._system.doses:
            raise InputError("A model with both doses and noise cannot forecast. Predict only its fitted rows.")
        series, draws = self._data.series, self._draws(len(times))
        present, firsts = np.unique(groups, return_index=True)
        lasts = series.edges[present + 1] - 1
        edges = np.append(firsts + np.arange(len(firsts)), len(times) + len(firsts))
        columns = {name: np.insert(values, firsts, series.columns[name][lasts]) for name, values in columns.items()}
        times = np.insert(times, firsts, series.times[lasts])
        future = checked_length(replace(series, times=times, columns=columns, edges=edges, starts=series.times[lasts]))
        starts = Starts(edges[:-1], self._states[..., lasts])
        population = _forward_population(self._system, future, self._thetas[0])
        states = run_forwards(population, self._thetas, draws, self._generator, starts)
        states[..., starts.rows] = starts.states[:, draws]
        simulator = Simulator(self._system, future, self._thetas[draws], self._generator)
        return self._summary(simulator, states).drop(index=edges[:-1]).reset_index(drop=True)

    def _summary(self, simulator: Simulator, states: Floats) -> pd.DataFrame:
        """The first observed column has the plain names. The others, and the states, have theirs in front."""
        columns: dict[str, Floats] = {}
        for each in self._system.observations:
            expected, simulated = simulator.observe(each, states)
            found = intervals(expected, simulated, discrete=DISTRIBUTIONS[each.distribution].counts)
            if self._keeps_draws:
                found |= draw_columns(expected=expected, predicted=simulated)
            columns |= {f"{each.column}_{key}" if columns else key: values for key, values in found.items()}
        for name, draws in zip(self._system.states, states, strict=True):
            low, high = np.quantile(draws, [0.025, 0.975], axis=0, method="inverted_cdf")
            columns |= {
                f"state_{name}_{key}": part
                for key, part in (("mean", draws.mean(axis=0)), ("q2.5", low), ("q97.5", high))
            }
            if self._keeps_draws:
                columns |= draw_columns(**{f"state_{name}": draws})
        return pd.DataFrame(columns)
