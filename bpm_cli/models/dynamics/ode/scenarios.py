"""Predictions of a model without noise. Any rows are solved for from the start, so they may have any times and doses.

A group of the fit keeps its own parameters, and a new group's are drawn afresh. Its fitted rows before the first new
one are its history, unless the new rows are a dosing record that begins within the fitted time, and so replaces it.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.files.series import timeline
from bpm_cli.files.table import Table, counted
from bpm_cli.models.dynamics import records
from bpm_cli.models.dynamics.dosing import expanded, with_rows
from bpm_cli.models.dynamics.forecasts import Forecaster
from bpm_cli.models.dynamics.ode import failures
from bpm_cli.models.dynamics.ode.courses import Courses
from bpm_cli.models.dynamics.parameters import population_of
from bpm_cli.models.dynamics.reading import Data, checked_length, input_names, read_groups, read_inputs, read_starts
from bpm_cli.models.dynamics.series import SteppedSeries
from bpm_cli.models.dynamics.simulator import Simulator
from bpm_cli.models.dynamics.system import System, bolus_column
from bpm_cli.posterior.prediction import Prediction, Question

_CURVE_POINTS = 60
"""That are added to each group's rows, so that its curve looks smooth."""
_MOST_CURVE_POINTS = 20_000
"""For all groups."""


def fresh_effects(system: System, thetas: Floats, count: int, generator: np.random.Generator) -> Floats:
    """The varying parameters of so many new groups, shaped (draws, effects, groups)."""
    normals = generator.standard_normal((len(thetas), len(system.varying), count))
    if not system.varying:
        return normals
    population = population_of(system)
    return np.array([population.at(theta).coloured(own) for theta, own in zip(thetas, normals, strict=True)])


def solved_paths(courses: Courses, thetas: Floats, effects: Floats) -> Floats:
    """`Courses.paths`, where a failure is an error."""
    states = courses.paths(thetas, effects)
    if len(failed := np.flatnonzero(~np.isfinite(states).all(axis=(0, 2)))):
        failures.refuse(courses.system, courses.series, thetas[failed[0]], effects[failed[0]])
    return states


def finer(system: System, data: Data) -> Data:
    """With a row just after each dose, and rows between the others unless states move in steps."""
    series = data.series
    count = min(_CURVE_POINTS, _MOST_CURVE_POINTS // series.group_count)
    if any(state.next for state in system.reals):
        count = 0
    ends = series.times[series.edges[1:] - 1]
    grid = series.starts[:, np.newaxis] + np.outer(ends - series.starts, np.arange(count) / max(count, 1))
    boluses = [series.columns[bolus_column(name)] for name in (system.doses.boluses if system.doses else [])]
    dosed = np.flatnonzero(np.any(boluses, axis=0))
    groups = np.append(np.repeat(np.arange(series.group_count), count), series.groups[dosed])
    return replace(data, series=with_rows(system, series, groups, np.append(grid, series.times[dosed]))[0])


class Scenarios(Forecaster):
    def __init__(
        self, system: System, data: Data, thetas: Floats, effects: Floats, generator: np.random.Generator
    ) -> None:
        super().__init__(system, data, thetas, np.empty((len(system.states), len(thetas), 0)), generator)
        self._effects = effects
        self._read = [*input_names(system), *(records.DOSE_COLUMNS if system.doses else ())]

    def predict(self, question: Question) -> Prediction:
        self._question = question
        return super().predict(question)

    def _later(self, groups: Ints, times: Floats, columns: dict[str, Floats]) -> pd.DataFrame:
        """The further doses of the fitted record go on, and there are no others."""
        columns = columns | dict.fromkeys(records.DOSE_COLUMNS, np.zeros(len(times)))
        starts = self._data.series.starts
        return self._solved(groups, times, columns, starts, np.full(len(starts), np.inf))

    def _of_rows(self, table: Table) -> Prediction:
        system, data, series = self._system, self._data, self._data.series
        has_doses = system.doses is not None and records.has_column(table, system.doses.amount)
        if has_doses:
            records.refuse_unsupported(table)
        is_anonymous = data.group is not None and not records.has_column(table, data.group)
        codes, names = read_groups(table, None if is_anonymous else data.group)
        new = [name for name in names if name not in data.group_names]
        groups = np.array([[*data.group_names, *new].index(name) for name in names])[codes]
        line = timeline(table, data.time, groups=groups, ties=True)
        if line.dated != (data.origin is not None):
            raise InputError(
                f"{table.source}: the times must be {'numbers' if line.dated else 'dates'}, as in the fit."
            )
        groups, times = groups[line.order], line.times - (data.origin or 0)
        present, firsts = np.unique(groups, return_index=True)
        is_new = present >= series.group_count
        starts = np.append(series.starts, np.zeros(len(new)))
        if new:
            lead = 0.0 if system.doses else series.usual_gap
            starts[present[is_new]] = read_starts(line, data.start, lead)[firsts[is_new]] - (data.origin or 0)
        if len(early := firsts[times[firsts] < starts[present]]):
            raise InputError(f"{line.table.where(early[0])}: this row comes before the model's start. Leave it out.")
        history = np.full(len(starts), -np.inf)
        history[present] = times[firsts]
        columns, notes = read_inputs(line.table, system), []
        if system.doses:
            known = present[~is_new]
            first_fitted, last_fitted = series.times[series.edges[known]], series.times[series.edges[known + 1] - 1]
            continues = (history[known] >= last_fitted) & (history[known] > first_fitted)
            history[known] = np.where(continues, np.inf, -np.inf)
            if has_doses:
                columns |= records.read_doses(line.table, system)
            elif new or not continues.all():
                raise InputError(
                    f"{table.source} has no column '{system.doses.amount}'. Rows of a new group, or within a group's "
                    "fitted time, must be a whole dosing record. Add the doses."
                )
            if continues.any():
                notes.append(f"The rows follow on from the fitted doses in {counted(int(continues.sum()), 'group')}.")
            if (replaced := int((~continues).sum())) and not self._question.fitted:
                notes.append(f"The rows take the place of the fitted doses in {counted(replaced, 'group')}.")
        if new and system.varying:
            notes.append(f"The varying parameters were drawn afresh for {counted(len(new), 'new group')}.")
        result = self._solved(groups, times, columns, starts, history)
        return Prediction(result.set_axis(line.order.tolist()).sort_index(), notes=notes)

    def _solved(
        self, groups: Ints, times: Floats, columns: dict[str, Floats], starts: Floats, history: Floats
    ) -> pd.DataFrame:
        """For these rows in order. `starts` and `history`, the time up to which fitted rows count, are by group."""
        system, fitted = self._system, self._data.series
        present = np.unique(groups)
        is_kept = (
            (self._data.file_rows >= 0) & np.isin(fitted.groups, present) & (fitted.times < history[fitted.groups])
        )
        all_groups = np.append(fitted.groups[is_kept], groups)
        order = np.argsort(all_groups, kind="stable")
        joined = {
            name: np.append(fitted.columns[name][is_kept], columns.get(name, np.zeros(len(times))))[order]
            for name in self._read
        }
        edges = np.append(np.searchsorted(all_groups[order], present), len(order))
        all_times = np.append(fitted.times[is_kept], times)[order]
        series, own_rows = expanded(
            system, SteppedSeries(all_times, joined, edges, starts[present], fitted.step, fitted.interpolated)
        )
        asked = own_rows[order >= is_kept.sum()]
        draws = self._draws(len(series))
        thetas = self._thetas[draws]
        effects = fresh_effects(system, thetas, len(present), self._generator)
        if self._question.effects == "fitted":
            is_known = present < fitted.group_count
            effects[..., is_known] = self._effects[..., present[is_known]][draws]
        elif self._question.effects == "zero":
            effects[:] = thetas[:, [system.parameters.index(name) for name in system.varying], np.newaxis]
        states = solved_paths(Courses(system, checked_length(series), traced=True), thetas, effects)
        # No row is taken as observed, so one whose arguments are illegal is left empty.
        unseen = {each.column: np.full(len(asked), np.nan) for each in system.observations}
        rows = replace(series, times=series.times[asked], edges=np.searchsorted(asked, series.edges))
        rows = replace(rows, columns={name: values[asked] for name, values in series.columns.items()} | unseen)
        return self._summary(Simulator(system, rows, thetas, self._generator), states[..., asked])
