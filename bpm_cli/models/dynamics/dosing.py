"""A dosing record as plain rows: one more for each further dose of ADDL, and one for the end of each infusion.

An added row observes nothing, and has the columns that hold at its time. It follows the file's own rows of that time,
so a sample taken when a further dose is due is a trough.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.models.dynamics import records
from bpm_cli.models.dynamics.series import SteppedSeries
from bpm_cli.models.dynamics.system import System, bolus_column, infusion_column

ADDED = "(added row)"
"""A column that is 1 in such rows, at which a flow's count does not start again."""
_MOST_ADDED = 1_000_000
_ROUNDING = 1e-12
"""A time that is this near one of the file's, as a share of it, is that time."""


class Expanded(NamedTuple):
    series: SteppedSeries
    own_rows: Ints
    """Where the rows that were given stand in it."""


def with_rows(system: System, series: SteppedSeries, groups: Ints, times: Floats) -> tuple[SteppedSeries, Ints]:
    """With rows added at these times. Also returns where each row stands: first the old ones, and then the new."""
    all_groups, all_times = np.append(series.groups, groups), np.append(series.times, times)
    order = np.lexsort([all_times, all_groups])
    is_added = order >= len(series)
    holding = np.maximum(np.maximum.accumulate(np.where(is_added, 0, order)), series.edges[all_groups[order]])
    scope = series.scope(holding, all_times[order])
    columns = {name: np.array(scope["column", name]) for name in series.columns}
    is_early = all_times[order] < series.times[holding]
    for name in system.doses.boluses if system.doses else []:
        for column, emptied in ((bolus_column(name), is_added), (infusion_column(name), is_early)):
            columns[column] = np.where(emptied, 0.0, columns.get(column, 0.0))
    for name in columns.keys() & records.DOSE_COLUMNS:
        columns[name][is_added] = 0.0
    for name in columns.keys() & [observation.column for observation in system.observations]:
        columns[name][is_added] = np.nan
    columns[ADDED] = np.where(is_added, 1.0, columns.get(ADDED, 0.0))
    edges = np.searchsorted(all_groups[order], np.arange(series.group_count + 1))
    return replace(series, times=all_times[order], columns=columns, edges=edges), np.argsort(order)


def expanded(system: System, series: SteppedSeries) -> Expanded:
    """From the `records.DOSE_COLUMNS`: the columns of boluses and infusions that the system reads."""
    if system.doses is None:
        return Expanded(series, np.arange(len(series)))
    lasts = series.times[series.edges[1:] - 1][series.groups]
    rows, times = _all_doses(series, lasts)
    groups = series.groups[rows]
    amounts, states, rates = (
        series.columns[name][rows] for name in (records.DOSE_AMOUNT, records.DOSE_STATE, records.DOSE_RATE)
    )
    is_further = np.diff(rows, prepend=-1) == 0
    ends = _snapped(times + amounts / np.where(rates > 0, rates, np.nan), series.times)
    has_end = ends <= lasts[rows]
    # A first row's columns hold back to the start, and its infusion must not.
    early = groups[(rates > 0) & ~is_further & (rows == series.edges[groups]) & (series.gaps[rows] > 0)]
    whole, places = with_rows(
        system,
        series,
        np.concatenate([groups[is_further], groups[has_end], early]),
        np.concatenate([times[is_further], ends[has_end], series.starts[early]]),
    )
    own, further, ended, _ = np.split(places, np.cumsum([len(series), is_further.sum(), has_end.sum()]))
    given_at = own[rows]
    given_at[is_further] = further
    stopped_at = whole.edges[groups + 1]
    stopped_at[has_end] = ended
    for name in system.doses.boluses:
        enters = states == system.states.index(name)
        whole.columns[bolus_column(name)][given_at[enters & (rates == 0)]] = amounts[enters & (rates == 0)]
        for dose in np.flatnonzero(enters & (rates > 0)):
            whole.columns[infusion_column(name)][given_at[dose] : stopped_at[dose]] += rates[dose]
    return Expanded(whole, own)


def _all_doses(series: SteppedSeries, lasts: Floats) -> tuple[Ints, Floats]:
    """The row and the time of each dose, up to its group's last row."""
    intervals, repeats = series.columns[records.DOSE_INTERVAL], series.columns[records.DOSE_REPEATS]
    due = np.floor((lasts - series.times) / np.where(repeats > 0, intervals, np.inf))
    counts = np.where(series.columns[records.DOSE_AMOUNT] > 0, 1 + np.minimum(repeats, due), 0)
    if counts.sum() > _MOST_ADDED:
        raise InputError(f"With ADDL there are {counts.sum():,.0f} doses, and the limit is {_MOST_ADDED:,}. Check II.")
    rows = np.repeat(np.arange(len(series)), counts.astype(np.int64))
    numbers = np.arange(len(rows)) - np.searchsorted(rows, rows)
    times = series.times[rows] + numbers * intervals[rows]
    return rows, np.where(numbers > 0, np.minimum(_snapped(times, series.times), lasts[rows]), times)


def _snapped(times: Floats, known: Floats) -> Floats:
    known = np.unique(known)
    nearest = known[np.minimum(np.searchsorted(known, times - _ROUNDING * np.abs(times)), len(known) - 1)]
    return np.where(np.abs(nearest - times) <= _ROUNDING * np.abs(times), nearest, times)
