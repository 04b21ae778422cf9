"""`kind: diffusion`: its config keys, the checks on its data, and its simulator."""

from typing import Annotated, ClassVar

import numpy as np
import pandas as pd
from pydantic import Field

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.files.series import TimeKey, Timeline
from bpm_cli.files.table import Table, counted
from bpm_cli.files.time_columns import only_numeric_column
from bpm_cli.models.base import Inputs, Model, ModelSpec, Simulated, Simulation
from bpm_cli.models.diffusion import processes
from bpm_cli.models.diffusion.clock import Reading
from bpm_cli.models.diffusion.model import DiffusionModel
from bpm_cli.models.diffusion.processes import Intervals, ProcessName
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.posterior.paths import Labels
from bpm_cli.spec.fields import Count, Number, Positive, Word

_FEWEST_VALUES = 4
_TRUTHS = {
    "ou": {"alpha": 0.05, "beta": 0.25, "sigma": 0.015},
    "cir": {"alpha": 0.05, "beta": 0.25, "sigma": 0.065},
    "ckls": {"alpha": 0.05, "beta": 0.25, "sigma": 0.14, "gamma": 0.75},
}


class PathSimulation(Simulation):
    T: Annotated[Count, Field(ge=_FEWEST_VALUES, le=10**7)] = 746
    """The number of values, which is one more than the number of intervals."""
    start: Number = 0.05
    """The first value, after scaling."""


class DiffusionSpec(ModelSpec):
    """dX = beta (alpha - X) dt + sigma X^gamma dW, observed at discrete times."""

    simulation: ClassVar[type[Simulation]] = PathSimulation
    process: Annotated[ProcessName, Word] = "cir"
    """gamma is 1/2 for `cir`, 0 for `ou`, and a parameter for `ckls`."""
    column: str | None = None
    """The series. Default: the only column of numbers."""
    time: TimeKey = None
    """A column of dates or numbers, or `false` for one step a row. Default: the column that is plainly the time."""
    scale: Positive = 1.0
    """Multiplies the series: 0.01 turns percent into fractions."""
    delta: Positive | None = None
    """The length of the usual step between rows. Default: 1, or as a given `time` measures it, in years if dates."""
    M: Annotated[Count, Field(le=100_000)] = 50
    """The Euler steps of each interval, however long it is."""

    def build(self, inputs: Inputs) -> Model:
        column = self.column or only_numeric_column(inputs.table)
        reading = Reading(column, self.scale, self.time, self.delta)
        line, values, times, delta = reading(inputs.table)
        table, rows = line.table, np.flatnonzero(~np.isnan(values))
        self._check_values(values[rows], table.take(rows), column)
        if len(missing := np.flatnonzero(np.isnan(values))):
            table.note(
                f"'{column}' has {counted(len(missing), 'missing value')}: {table.places(missing)}. "
                "The interval across each gap is longer, so no time is lost."
            )
        values = values[rows] * self.scale
        intervals = Intervals(values[:-1], values[1:], np.diff(times[rows]))
        space = ParameterSpace(processes.parameters(self.process, intervals), inputs.priors)
        if str(space.priors["alpha"]) == processes.PAPER_LEVEL_PRIOR:
            self._check_fractions(values, table.take(rows), column)
        places = [table.where(row) for row in rows[1:]]
        model = DiffusionModel(space, self.process, intervals, self.M, places, reading, _time_label(line, rows[1:]))
        model.chosen = line.chosen | ({"delta": delta} if line.chosen and delta else {})
        return model

    def _check_values(self, values: Floats, table: Table, column: str) -> None:
        if len(values) < _FEWEST_VALUES:
            raise InputError(
                f"{table.source} has {counted(len(values), 'value')} in column '{column}', and a diffusion "
                f"needs at least {_FEWEST_VALUES}."
            )
        if self.process != "ou" and (values <= 0).any():
            row, count = int(np.argmax(values <= 0)), int((values <= 0).sum())
            raise InputError(
                f"{table.where(row)}: '{column}' is {values[row]:g}, but a {self.process.upper()} process "
                f"stays above zero{f' ({count:,} rows do not)' if count > 1 else ''}. Use "
                "model.process: ou, which allows any sign."
            )
        if np.ptp(values) == 0:
            raise InputError(f"'{column}' is always {values[0]:g} in {table.source}, so it has no volatility.")
        row = int(np.abs(values).argmax())
        if not 1e-20 < abs(float(values[row])) * self.scale < 1e20:
            raise InputError(
                f"{table.where(row)}: '{column}' is {values[row]:g}, and with model.scale = {self.scale:g} "
                "that is beyond what can be computed with. Correct the value or the scale."
            )

    def _check_fractions(self, values: Floats, table: Table, column: str) -> None:
        above = values > 1
        if not above.any():
            return
        row = int(values.argmax())
        problem = (
            f"'{column}' looks like percent: with model.scale = {self.scale:g}, it is above 1 in "
            f"{counted(int(above.sum()), 'row')} and reaches {values[row]:g} at {table.where(row)}, but "
            f"the prior on its level alpha is {processes.PAPER_LEVEL_PRIOR}. Set model.scale: 0.01 to turn "
            "percent into fractions, or give priors.alpha on the scale of the data."
        )
        if above.mean() > 0.05:
            raise InputError(problem)
        table.note(problem)

    def simulate(self, settings: Simulation, generator: np.random.Generator) -> Simulated:
        assert isinstance(settings, PathSimulation)
        truth = settings.truth(_TRUTHS[self.process])
        for name, value in {**truth, "start": settings.start}.items():
            if value <= 0 and (self.process != "ou" or name in ("beta", "sigma")):
                raise InputError(f"data.simulate: {name} must be above 0 for process: {self.process}.")
        length = self.delta or 1.0
        path = processes.simulate_path(self.process, truth, settings.start, settings.T, length, self.M, generator)
        columns = {self.time: np.arange(settings.T) * length} if isinstance(self.time, str) else {}
        return Simulated(pd.DataFrame({**columns, self.column or "rate": path / self.scale}), truth)


def _time_label(line: Timeline, rows: Ints) -> Labels:
    """The times of these rows, as the file has them."""
    times = line.times[rows]
    name = line.column if isinstance(line.column, str) else "time"
    if line.dated:
        return {name: np.round(times * 86400).astype(np.int64).astype("datetime64[s]")}
    return {name: times.astype(np.int64) if (times % 1 == 0).all() else times}
