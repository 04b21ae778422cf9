"""Simulated data of a dynamics model: on rows that are made up, or on those of a real table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.files.table import Table
from bpm_cli.models.base import Simulated, Simulation
from bpm_cli.models.dynamics import records
from bpm_cli.models.dynamics.dosing import expanded
from bpm_cli.models.dynamics.forecasts import simulated_states
from bpm_cli.models.dynamics.keys import DynamicsKeys, as_list
from bpm_cli.models.dynamics.ode.courses import Courses
from bpm_cli.models.dynamics.ode.scenarios import fresh_effects, solved_paths
from bpm_cli.models.dynamics.parameters import parameter_space
from bpm_cli.models.dynamics.reading import Data, checked_length, default_step, input_names
from bpm_cli.models.dynamics.series import SteppedSeries
from bpm_cli.models.dynamics.simulator import Simulator
from bpm_cli.models.dynamics.starts import is_date
from bpm_cli.models.dynamics.system import System
from bpm_cli.spec.fields import Count, Number, Positive
from bpm_cli.spec.priors import Prior
from bpm_cli.terms.covariance import factor_of, pairs

_MOST_ROWS = 10**6


class DynamicsSimulation(Simulation):
    T: Count = 30
    """The number of rows of each series."""
    every: Positive = 1.0
    """The time from `start` to the first row, and between rows."""
    times: Annotated[list[Number], Field(min_length=1)] | None = None
    """The time of each row of a series, in place of `T` and `every`."""
    groups: Count = 1
    """The number of series, if the model has a `group`."""
    columns: dict[str, Annotated[list[Number], BeforeValidator(as_list)]] = {}  # noqa: RUF012
    """Each column that the model reads, doses too: one number, or a list with one for each group or for each time."""


def with_truth(keys: DynamicsKeys, settings: DynamicsSimulation, priors: Mapping[str, Prior]) -> DynamicsSimulation:
    """A parameter without a stated value takes the middle of its prior."""
    system = _system(keys, settings, list(priors or settings.parameters))
    flat = dict.fromkeys(system.prior_keys.values(), Prior("normal", (0.0, 1.0)))
    space = parameter_space(system, priors or flat)
    middles = dict(zip(space.names, space.start().tolist(), strict=True))
    return settings.model_copy(update={"parameters": settings.truth(middles)})


def _time_column(keys: DynamicsKeys) -> str:
    if isinstance(keys.time, list):
        raise InputError("data.simulate writes one column of times. Give model.time one name.")
    return keys.time or "time"


def _system(keys: DynamicsKeys, settings: DynamicsSimulation, prior_keys: list[str]) -> System:
    try:
        return System(keys, prior_keys, [*filter(None, [keys.group]), _time_column(keys), *settings.columns])
    except InputError as error:
        raise InputError(f"{error} A column to simulate from goes under data.simulate.columns.") from None


def simulated(keys: DynamicsKeys, settings: DynamicsSimulation, generator: np.random.Generator) -> Simulated:
    length, groups, truth = len(settings.times or []) or settings.T, settings.groups, settings.parameters
    if groups > 1 and keys.group is None:
        raise InputError("data.simulate.groups needs model.group, the name of the column that tells them apart.")
    if length * groups > _MOST_ROWS:
        raise InputError(f"data.simulate: T times groups is over {_MOST_ROWS:,} rows. Lower them.")
    system, time = _system(keys, settings, list(truth)), _time_column(keys)
    own_times, start, gap = _times(keys, settings)
    times = np.tile(own_times, groups)
    frame: dict[str, Any] = {keys.group: np.repeat(np.arange(1, groups + 1), length)} if keys.group else {}
    frame[time] = times
    for name, values in settings.columns.items():
        if len(values) not in (1, groups, length):
            raise InputError(f"data.simulate.columns.{name} needs 1 value, or one for each group or each time.")
        is_by_time = len(values) not in (1, groups) or (len(values) == length and keys.doses is not None)
        frame[name] = np.resize(values if is_by_time else np.repeat(values, length), len(times))
    table = Table.from_frame(pd.DataFrame(frame), "data.simulate.columns")
    if system.doses:
        records.refuse_unsupported(table)
    columns = {name: records.input_values(table, name) for name in input_names(system)}
    columns |= records.read_doses(table, system)
    step = keys.step if keys.step and system.takes_steps else default_step(system, gap)
    edges = np.arange(groups + 1) * length
    series = SteppedSeries(times, columns, edges, np.full(groups, start), step, tuple(system.interpolated))
    series, rows = expanded(system, series)
    wanted = {each.column: records.observing_rows(table, system, each.column) for each in system.observations}
    stated = np.array([truth[name] for name in system.parameters])
    frame |= _observations(system, checked_length(series), stated, rows, wanted, table, generator)
    made = pd.DataFrame(frame).astype({name: np.int64 for name, cells in frame.items() if (cells % 1 == 0).all()})
    if isinstance(keys.start, str) and is_date(keys.start):
        made[time] = (pd.Timestamp(keys.start) + pd.to_timedelta(times, "D")).astype(str)
    elif isinstance(keys.start, str):
        made[keys.start] = 0
    return Simulated(made, dict(truth))


def _times(keys: DynamicsKeys, settings: DynamicsSimulation) -> tuple[Floats, float, float]:
    """Those of a series' rows, its start as the fit will take it, and the usual gap."""
    start = 0.0 if isinstance(keys.start, str | None) else keys.start
    times, gap = start + settings.every * np.arange(1, settings.T + 1), settings.every
    if settings.times:
        times = np.array(settings.times)
        gaps = np.diff(times)
        gap = float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0
        start = times[0] - gap if keys.start is None else start
        if (gaps < 0).any() or times[0] < start:
            raise InputError("data.simulate.times must be in order, and none before model.start. Correct them.")
    return times, times[0] if keys.doses and keys.start is None else start, gap


def replicated(
    system: System, data: Data, table: Table, values: Floats, generator: np.random.Generator
) -> pd.DataFrame:
    """The table with new values wherever it has an observed one."""
    own = np.flatnonzero(data.file_rows >= 0)
    rows = own[np.argsort(data.file_rows[own])]
    wanted = {each.column: ~np.isnan(data.series.columns[each.column][rows]) for each in system.observations}
    frame = table.frame()
    for name, drawn in _observations(system, data.series, values, rows, wanted, table, generator).items():
        column = table.resolve(name)
        new = np.where(np.isnan(drawn), table.numbers(column), drawn)
        frame[column] = new.astype(np.int64) if (new % 1 == 0).all() else new
    return frame


def _observations(
    system: System,
    series: SteppedSeries,
    values: Floats,
    rows: Ints,
    wanted: Mapping[str, Any],
    table: Table,
    generator: np.random.Generator,
) -> dict[str, Floats]:
    """Each observed column of a table whose rows are these of the series. It is NaN where it is not wanted."""
    thetas = _theta(system, values)[np.newaxis]
    columns = dict(series.columns)
    for name, is_wanted in wanted.items():
        columns[name] = np.full(len(series), np.nan)
        columns[name][rows[is_wanted]] = 0.0
    if system.is_random:
        states = simulated_states(system, series, thetas[0], generator)
    else:
        effects = fresh_effects(system, thetas, series.group_count, generator)
        states = solved_paths(Courses(system, series, traced=True), thetas, effects)
    simulator = Simulator(system, replace(series, columns=columns), thetas, generator)
    found: dict[str, Floats] = {}
    for observation in system.observations:
        picked = records.selection(table, observation.column)
        name = picked.column if picked else observation.column
        drawn = simulator.observe(observation, states)[1][0, rows]
        found[name] = np.where(wanted[observation.column], drawn, found.get(name, np.nan))
    return found


def _theta(system: System, values: Floats) -> Floats:
    """From values as the outputs show them, whose correlations are plain and not partial."""
    size, first = len(system.varying), len(system.prior_keys)
    if (values[first : first + size] < 0).any():
        raise InputError("data.simulate.parameters: an sd cannot be negative. Correct it.")
    if not system.correlated:
        return values
    factor = factor_of(np.append(np.ones(size), values[first + size :]), size)
    partials = [factor[row, column] / np.linalg.norm(factor[row, column:]) for column, row in pairs(size)]
    return np.append(values[: first + size], partials)
