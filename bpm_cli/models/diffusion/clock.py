"""When each row was observed, in the unit of time that beta and sigma refer to.

`delta` is always the length of the series' usual step. Without it, dates count in years and numbers as they
are.
"""

from dataclasses import dataclass

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.files.calendars import DAYS_A_YEAR, usual_step
from bpm_cli.files.series import TimeKey, Timeline, timeline
from bpm_cli.files.table import Table


@dataclass(frozen=True)
class Reading:
    """How a config reads a table as a series."""

    column: str
    scale: float
    time: TimeKey
    delta: float | None

    def __call__(self, table: Table) -> tuple[Timeline, Floats, Floats, float | None]:
        """The rows in order, their values as written, their times, and the `delta` that gives those."""
        line = timeline(table, self.time, besides=[self.column])
        if len(table) < 2:
            raise InputError(f"{table.source} has one row, and a diffusion needs at least two.")
        return line, line.table.numbers(self.column), *_model_times(line, self.delta, named=bool(self.time))


def _model_times(line: Timeline, delta: float | None, named: bool) -> tuple[Floats, float | None]:
    """Unless the config `named` a time, the unit is one step."""
    calendar, note = line.calendar, line.table.note
    ticks, usual = calendar.ticks, usual_step(np.diff(calendar.ticks))
    if delta is None and not named and usual is not None:
        note(f"With neither model.delta nor model.time, the unit of time is one {'step' if line.column else 'row'}.")
        return ticks / usual, 1.0
    if delta is None:
        if line.dated:
            bases = {"month": "equal months", "day": f"{DAYS_A_YEAR} days"}
            basis = bases.get(calendar.tick, f"{calendar.per_year:.0f} trading days")
            note(f"Time is in years of {basis}, so beta is a rate per year.")
        return ticks / calendar.per_year, None
    if usual is None:
        raise InputError(
            f"model.delta is the length of the usual step, but the times in {line.name} are too irregular to have "
            "one. Remove model.delta: dates then count in years, and numbers as they stand. Setting model.time to "
            "false takes one step a row."
        )
    if named or np.ptp(np.diff(ticks)) > usual / 2:
        year = f", so a calendar year has length {calendar.per_year * delta / usual:.4g}" if line.dated else ""
        note(f"The usual step of {line.name}, {calendar.spell(usual)}, has length delta = {delta:.6g}{year}.")
    return ticks * delta / usual, delta
