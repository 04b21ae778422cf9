"""A series' hidden state: a stationary AR(1), with a level for each time step.

    x[t] = phi x[t - 1] + sigma e[t],    e[t] standard normal

Its precision is tridiagonal, and its new levels are the steps after the series' end.
"""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.files.series import Timeline, time_columns
from bpm_cli.files.table import Table, folded
from bpm_cli.files.times import read_times
from bpm_cli.formulas.design import Design, Part
from bpm_cli.spec.coefficients import WIDTH
from bpm_cli.spec.parameter import Parameter
from bpm_cli.terms.base import JointDraws, NewLevels, Term, TermCall, TermContext

if TYPE_CHECKING:
    from scipy.sparse import sparray

MOST_AHEAD = 10_000
"""Steps. A path is held for each draw, and this many take 320 MB."""


class State(Term):
    name = "time"
    independent_levels = False

    def __init__(self, context: TermContext, line: Timeline, phi: float, largest_sigma: float) -> None:
        """`phi` is a first guess."""
        super().__init__(context, TermCall("state"))
        self.effects = ["state"]
        self.grid = line.grid()
        self.steps = line.steps[np.argsort(line.order)]
        """Of each fitted row, in the order of the user's table."""
        self._time = line.column
        self._checksum = line.table.checksum
        sigma = context.spread * math.sqrt(1 - phi**2)
        self.parameters = [
            Parameter("phi", "uniform(-1, 1)", low=-1, high=1, start=phi),
            Parameter("sigma", f"half_normal({WIDTH * context.unit:.3g})", 0, largest_sigma, "sd", start=sigma),
        ]

    @property
    def level_count(self) -> int:
        return int(self.grid.steps[-1]) + 1

    @cached_property
    def levels(self) -> list[str]:  # type: ignore[override]
        return [str(label) for label in self.grid.labels(np.arange(self.level_count))]

    def is_fitted(self, table: Table) -> bool:
        return table.checksum == self._checksum and len(table) == len(self.steps)

    def design(self, table: Table, rows: Design) -> Part:
        return self.design_at(self.steps_of(table)[rows.rows])

    def design_at(self, steps: Ints) -> Part:
        return Part(self.name, [], steps, np.ones((len(steps), 1)), self.effects, [])

    def steps_of(self, table: Table) -> Ints:
        """Each row's: by its time, or else one after another from the series' end."""
        if self.is_fitted(table):
            return self.steps
        names, grid = time_columns(self._time), self.grid
        if not names or not {folded(name) for name in names} <= {folded(name) for name in table.columns}:
            if len(table) > MOST_AHEAD:
                raise InputError(f"{table.source} has {len(table):,} steps ahead, and the limit is {MOST_AHEAD:,}.")
            table.note(f"The rows of {table.source} are taken as the steps after the series' end, in order.")
            return self.level_count + np.arange(len(table))
        times = read_times(table, names)
        steps = grid.steps_at(times.values, MOST_AHEAD) if times.dated == grid.dated else np.full(len(table), -1)
        if (outside := steps < 0).any():
            first, last = grid.labels(grid.steps[[0, -1]])
            raise InputError(
                f"{table.where(int(outside.argmax()))}: the series runs from {first} to {last}, and this time is "
                f"neither within it nor up to {MOST_AHEAD:,} steps after it. Correct the time, or remove the row."
            )
        return steps

    def factor(self, theta: Floats) -> Floats:
        phi, sigma = theta[self.span]
        return np.array([[sigma / math.sqrt(1 - phi**2)]])

    def precision(self, theta: Floats) -> "sparray":
        from scipy import sparse

        phi, sigma = theta[self.span]
        diagonal = np.full(self.level_count, 1 + phi**2)
        diagonal[[0, -1]] = 1.0
        beside = np.full(self.level_count, -phi)
        bands = np.array([beside, diagonal, beside]) / sigma**2
        return sparse.dia_array((bands, [-1, 0, 1]), shape=(self.level_count, self.level_count))

    def draw(self, theta: Floats, generator: np.random.Generator) -> Floats:
        phi, sigma = theta[self.span]
        return stationary_path(phi, sigma, self.level_count, generator)[np.newaxis]

    def new_levels(self, draws: JointDraws, part: Part, generator: np.random.Generator) -> NewLevels:
        """Each draw's path runs on from its last state, straight from one step that is asked for to the next."""
        last = self.level_count - 1
        phi, sigma = draws.thetas[:, self.span].T
        later = np.unique(part.group[part.group > last])
        states = draws.effects(self, np.array([last]))[:, 0, 0]
        paths = np.empty((len(states), 1, len(later)))
        for index, length in enumerate(np.diff(later, prepend=last)):
            kept = phi**length
            sds = sigma * np.sqrt((1 - kept**2) / (1 - phi**2))
            states = kept * states + sds * generator.standard_normal(len(states))
            paths[:, 0, index] = states
        return lambda levels: paths[..., np.searchsorted(later, levels)]


def stationary_path(phi: float, sigma: float, length: int, generator: np.random.Generator) -> Floats:
    states = sigma * generator.normal(size=length)
    states[0] /= math.sqrt(1 - phi**2)
    for step in range(1, length):
        states[step] += phi * states[step - 1]
    return states
