"""The Euler likelihood of a diffusion, as a product over intervals of means of bridge weights."""

from functools import partial

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.files.series import Timeline
from bpm_cli.files.table import Table, counted
from bpm_cli.models.base import Estimator, Model, Request, WeightedEstimator
from bpm_cli.models.capabilities import Guide, Preferences, Separable
from bpm_cli.models.diffusion import bridge
from bpm_cli.models.diffusion.clock import Reading
from bpm_cli.models.diffusion.processes import Intervals, ProcessName, advance, approximate_log_likelihood, residuals
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.forecasts import Stepwise
from bpm_cli.posterior.paths import Innovations, Labels, simulated_afresh, some_draws
from bpm_cli.randomness.layout import Layout
from bpm_cli.sections import ReportSection

_BRIDGES = {"ou": bridge.ou_bridge, "cir": bridge.cir_bridge, "ckls": bridge.ckls_bridge}
_WORK_PER_STEP = {"ou": 0.3, "cir": 0.5, "ckls": 2.0}
"""Nanoseconds, for one Euler step of one bridge."""
_MOST_SIMULATED_ROWS = 200
"""Fresh paths are shown at so many of the series' times, which is as many as a plot can tell apart."""
_MISFIT = "The posterior may be right for this model, but the series has jumps, a trend or a changing volatility."


class DiffusionModel(Model, Stepwise):
    unit = "interval"
    separable = Separable(ragged=True)

    def __init__(
        self,
        space: ParameterSpace,
        process: ProcessName,
        intervals: Intervals,
        steps: int,
        places: list[str],
        reading: Reading,
        labels: Labels,
    ) -> None:
        """`places` says where each interval's end stands in the user's file, and `labels` when it is."""
        self.space, self.process, self.intervals, self.steps = space, process, intervals, steps
        self._places, self._reading, self._labels = places, reading, labels
        self.description = f"{process.upper()} diffusion: {len(places):,} intervals of {counted(steps, 'Euler step')}"
        if steps == 1:
            self.preferences = Preferences(samples=1)

    def layout(self, request: Request) -> Layout:
        # One Euler step needs no numbers, but u cannot be empty.
        width = max(self.steps - 1, 1)
        return Layout.even(len(self._places), request.samples, width=width, averaging="within_units")

    def estimator(self, layout: Layout) -> Estimator:
        return BridgeEstimator(layout, self.process, self.intervals, self.steps)

    def work(self, layout: Layout) -> float:
        return 3000.0 + layout.cell_count * (6.0 + _WORK_PER_STEP[self.process] * self.steps)

    def scratch_bytes(self, layout: Layout) -> float:
        return 40.0 * layout.cell_count

    def unit_name(self, index: int) -> str:
        return f"the interval that ends at {self._places[index]}"

    def guide(self) -> Guide:
        return Guide(partial(approximate_log_likelihood, self.process, self.intervals, self.steps))

    def read(self, table: Table) -> tuple[Timeline, Floats, Floats]:
        line, values, times, _ = self._reading(table)
        if self.process != "ou" and (wrong := values < 0).any():
            raise InputError(f"{line.table.where(int(wrong.argmax()))}: the process cannot go on from below zero.")
        return line, values, times

    def advance(
        self, thetas: Floats, starts: Floats, lengths: Floats, generator: np.random.Generator
    ) -> tuple[Floats, Floats]:
        expected, simulated = advance(self.process, thetas, starts * self._reading.scale, lengths, generator)
        return expected / self._reading.scale, simulated / self._reading.scale

    def innovations(self, posterior: Posterior) -> Innovations:
        thetas = posterior.theta[some_draws(len(posterior.theta), len(self._places))]
        found = (residuals(self.process, self.intervals, theta) for theta in thetas)
        scores = np.array([each.errors / np.sqrt(each.variances) for each in found])
        return Innovations(scores[np.newaxis], [self._reading.column], self._labels, self._places.__getitem__)

    def report_sections(self, posterior: Posterior, generator: np.random.Generator) -> list[ReportSection]:
        return [self._afresh(posterior, generator), self.innovations(posterior).section()]

    def _afresh(self, posterior: Posterior, generator: np.random.Generator) -> ReportSection:
        intervals, column, scale = self.intervals, self._reading.column, self._reading.scale
        rows = np.unique(np.linspace(0, len(self._places) - 1, _MOST_SIMULATED_ROWS).astype(int))
        thetas = posterior.theta[some_draws(len(posterior.theta), len(rows))]
        values = [np.full((len(thetas), 1), intervals.starts[0] / scale)]
        with np.errstate(all="ignore"):
            for length in np.diff(np.cumsum(intervals.lengths)[rows], prepend=0.0):
                values.append(self.advance(thetas, values[-1], np.array([length]), generator)[1])
        labels = {name: times[rows] for name, times in self._labels.items()}
        return simulated_afresh(labels, {column: np.hstack(values[1:])}, {column: intervals.ends[rows] / scale})

    def warnings(self, posterior: Posterior) -> list[str]:
        return self._step_warnings(posterior) + self.innovations(posterior).warnings(_MISFIT)

    def _step_warnings(self, posterior: Posterior) -> list[str]:
        """Euler's steps misstate the variance by about beta h, to be set against what the data resolve."""
        speed, lengths = float(np.median(posterior.theta[:, 1])), self.intervals.lengths
        reversion = speed * float(lengths.mean()) / self.steps
        sigma = posterior.theta[:, 2]
        resolution = max(float(sigma.std() / sigma.mean()), (2 * len(lengths)) ** -0.5)
        if reversion > resolution:
            enough = np.ceil(4 * self.steps * reversion / resolution)
            return [
                f"The series reverts {reversion:.1%} of the way to its level within one Euler step, which "
                f"biases beta and sigma. Raise model.M from {self.steps} to {enough:.0f}."
            ]
        longest = int(lengths.argmax())
        if speed * lengths[longest] / self.steps > 0.5:
            return [
                f"{self.steps} Euler steps are too few for {self.unit_name(longest)}, which is "
                f"{lengths[longest] / np.median(lengths):,.0f} times the usual length. Raise model.M, or "
                "keep one side of the gap with data.rows."
            ]
        return []


class BridgeEstimator(WeightedEstimator):
    def __init__(self, layout: Layout, process: ProcessName, intervals: Intervals, steps: int) -> None:
        super().__init__(layout)
        self._bridge, self._steps = _BRIDGES[process], steps
        table = np.array([intervals.starts, intervals.ends, np.sqrt(intervals.lengths / steps)])
        self._cells = np.repeat(table, layout.counts, axis=1)
        self._log_weights = np.empty(layout.cell_count)

    def log_weights(self, theta: Floats, u: Floats) -> Floats:
        self._bridge(self._cells, u, self._steps, theta, self._log_weights)
        return self._log_weights
