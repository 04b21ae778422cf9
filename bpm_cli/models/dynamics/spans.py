"""Notes on what a compartment model takes its times to mean, wherever a user could well mean something else."""

from itertools import pairwise

import numpy as np

from bpm_cli.files.series import Timeline
from bpm_cli.files.table import counted
from bpm_cli.models.dynamics.series import SteppedSeries
from bpm_cli.models.dynamics.system import System

_UNUSUAL = 1.25
"""A span that differs from the usual one by this ratio is named. Calendar months differ by less."""


def time_notes(system: System, series: SteppedSeries, places: list[str], line: Timeline) -> list[str]:
    notes, usual = _restart_notes(series, places, line), series.usual_gap
    if line.dated and usual != 1:
        notes.append(
            f"The times are read as dates, usually {usual:g} days apart, so rates are per day and model.step is in "
            "days. For rates in another unit, give model.time a column of plain numbers in that unit."
        )
    for observation in system.observations:
        states = system.graph.names(observation.arguments.values(), "state")
        if any(name not in system.lasting for name in states):
            notes += _span_notes(observation.column, series, places, "days" if line.dated else "units of time")
    return notes


def _restart_notes(series: SteppedSeries, places: list[str], line: Timeline) -> list[str]:
    """For a series whose numbers rise, fall once to below the first, and rise again, as weeks do over a new year."""
    for first, end in pairwise(series.edges if not line.dated else []):
        order = line.order[first:end]
        if len(order) > 2 and (np.diff(order) < 0).sum() == 1 and order[-1] < order[0]:
            return [
                f"The times start again at {places[first]}, so that row and those below it were put first. If they "
                "belong to a new year, number the rows straight on, or give model.time the year too, as [year, week]."
            ]
    return []


def _span_notes(column: str, series: SteppedSeries, places: list[str], unit: str) -> list[str]:
    """For a column that counts a flow."""
    notes, gaps, usual = [], series.gaps, series.usual_gap
    rows, is_seen = np.arange(len(series)), ~np.isnan(series.columns[column])
    is_first = series.previous == rows
    is_unusual = is_seen & (gaps > 0) & ((gaps > usual * _UNUSUAL) | (gaps < usual / _UNUSUAL))
    if len(firsts := rows[is_unusual & is_first]):
        row = firsts[0]
        remedy = "add an empty row that long before it" if gaps[row] > usual else "make model.start earlier"
        notes.append(
            f"The first count of '{column}', in {places[row]}, covers the {gaps[row]:g} {unit} since model.start, "
            f"where the usual gap is {usual:g}. If it covers the usual gap, {remedy}."
        )
    if len(later := rows[is_unusual & ~is_first]):
        row = later[gaps[later].argmax()]
        notes.append(
            f"'{column}' in {places[row]} is taken to cover the gap of {gaps[row]:g} {unit} since the previous row, "
            f"where the usual gap is {usual:g} ({counted(len(later), 'such row')} in all). If a report is absent, "
            "add an empty row at its time."
        )
    if len(after_empty := rows[is_seen & ~is_seen[series.previous]]):
        row = after_empty[0]
        notes.append(
            f"'{column}' in {places[row]} is taken to cover only the time since the previous row, although that row "
            f"is empty ({counted(len(after_empty), 'such row')} in all). If it is a total since the last value, "
            "remove the empty rows."
        )
    return notes
