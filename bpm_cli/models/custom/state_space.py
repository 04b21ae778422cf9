"""A user's state space model as a `Model`: a bootstrap particle filter that is a function of (theta, u).

A unit is a step, with N + 1 cells: one for each particle's move, and one whose first number drives the
resampling. Particles are sorted before they are resampled, so that nearby (theta, u) give nearby estimates.
The loop is written once. It runs in Python over checked calls, or compiled if all three functions are.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar

import numba
import numpy as np
import pandas as pd
from numba.extending import is_jitted

from bpm_cli.arrays import Flags, Floats, Ints
from bpm_cli.compiled.jit import kernel
from bpm_cli.compiled.vector_math import normal_quantile
from bpm_cli.errors import InputError
from bpm_cli.files.series import TimeKey, check_time_key, timeline
from bpm_cli.files.time_columns import evident_time
from bpm_cli.integrate.particles.resampling import resample, trace_path
from bpm_cli.models.base import Estimator, Inputs, Model, Request
from bpm_cli.models.capabilities import Preferences
from bpm_cli.models.custom.calls import (
    UserCodeError,
    UserContractError,
    as_floats,
    call,
    call_checked,
    locate_nan,
    read_only,
)
from bpm_cli.models.custom.definition import Definition, Setting, Size, UserModel, before_sampling
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.sections import ReportSection, describe
from bpm_cli.randomness.layout import Layout
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.randomness.source import Source

Function = Callable[..., Any]


@dataclass(frozen=True, kw_only=True, eq=False)
class StateSpaceModel(Definition):
    """A hidden Markov process, whose likelihood a sorted bootstrap particle filter estimates.

    Each function handles all N particles at once. The states x have shape (N,) or (components, N), u has
    shape (N,) or (dimension, N), and steps count from 0.
    """

    initial: Callable[[Floats, Floats, Any], Floats]
    """(theta, u, data) to the states at step 0."""
    transition: Callable[[Floats, Floats, Floats, int, Any], Floats]
    """(theta, x, u, t, data) to the states at step t, given those at step t - 1."""
    observation: Callable[[Floats, Floats, int, Any], Floats]
    """(theta, x, t, data) to the log density of observation t under each state."""
    steps: Size = None
    """A number, or a function of data. Default: the data's rows."""
    time: TimeKey = None
    """A column of dates or step numbers, or False for the rows as they stand. Default: the one that is plainly
    the time, unless there is `steps` or `prepare`. Rows are put in order, and a step that has no row is given an
    empty one, for which `observation` is not called."""

    _signatures: ClassVar[dict[str, str]] = {
        "initial": "theta, u, data",
        "transition": "theta, x, u, t, data",
        "observation": "theta, x, t, data",
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_size("steps")
        try:
            check_time_key(self.time)
        except ValueError as error:
            raise InputError(f"StateSpaceModel: time {error}.") from None

    def _values(self) -> list[Any]:
        """Without a `time` at its default, so that a model keeps the digest that stored runs know it by."""
        return super()._values()[: -1 if self.time is None else None]

    def _frame(self, inputs: Inputs) -> tuple[pd.DataFrame, Flags | None]:
        table = inputs.table
        if self.time is False or not inputs.conventions.reads_calendars:
            return table.frame(), None
        if self.time is None and (self.steps or self.prepare):  # The user's code may keep the time itself.
            if names := evident_time(table):
                table.note(
                    f"The rows reach the model as they stand. To put them in order and count their gaps, give it "
                    f"time={names[0] if len(names) == 1 else names!r}; time=False silences this note."
                )
            return table.frame(), None
        line = timeline(table, self.time, discrete=True)
        steps = np.arange(line.steps[-1] + 1)
        frame, in_file = line.table.frame().set_axis(line.steps).reindex(steps), np.isin(steps, line.steps)
        if isinstance(line.column, str) and not in_file.all():
            name = table.resolve(line.column)
            if frame[name].dtype.kind == ("M" if line.dated else "f"):
                labels = line.grid().labels(steps)
                frame[name] = labels.astype(frame[name].dtype) if line.dated else labels
        return frame, None if in_file.all() else in_file

    def _build(self, setting: Setting) -> Model:
        return FilteredModel(self, setting)


class FilteredModel(UserModel):
    unit = "step"
    smooth = False
    preferences = Preferences(least_samples=2)

    def __init__(self, definition: StateSpaceModel, setting: Setting) -> None:
        steps = setting.size("steps", definition.steps)
        if steps is None:
            raise InputError("A StateSpaceModel needs data, or else steps= to give its length.")
        super().__init__(definition, setting, f"a particle filter over {steps:,} steps")
        self.definition, self.steps = definition, steps
        self.in_file = np.full(steps, True) if setting.in_file is None else setting.in_file
        if len(self.in_file) != steps:
            raise InputError(
                f"By its time the series has {len(self.in_file):,} steps, but steps or prepare makes {steps:,}. "
                "Keep one step for each row of the data, or give the model time=False."
            )
        self.compiled = all(is_jitted(getattr(definition, role)) for role in definition._signatures)
        self._first_pass()
        self.latent_size = steps * self.components

    def _first_pass(self) -> None:
        """Learn the states' shape, and run the functions with every check on."""
        samples = 11 if self.definition.dimension == 7 else 7  # So that transposed states show.
        layout, theta = self.layout(Request(samples)), self.start
        u = Source(layout).draw(generator_for(0, "first call"))
        with before_sampling(self.space, theta):
            arguments = read_only(theta), self.split(u)[0][0], self.data
            shape = as_floats("initial", call_checked("initial", self.definition.initial, *arguments)).shape
            if shape[-1:] != (samples,) or len(shape) > 2 or 0 in shape:
                raise InputError(
                    f"initial returned shape {shape} for {samples} particles. The states must have shape "
                    "(N,) or (components, N)."
                )
            self.state_axes, self.components = shape[:-1], math.prod(shape[:-1])
            FilterEstimator(self, layout).run_in_python(theta, u, call_checked)

    def split(self, u: Floats) -> tuple[Floats, Floats]:
        """For each step, the particles' numbers as the user sees them, and the normal that resamples."""
        moves, normals = _split(u, self.steps, self.definition.uniform)
        return read_only(moves.reshape(self.steps, -1) if self.definition.dimension is None else moves), normals

    def layout(self, request: Request) -> Layout:
        width, uniform = self.definition.dimension or 1, self.definition.uniform
        return Layout.even(self.steps, request.samples + 1, width=width, uniform=uniform, samples=request.samples)

    def estimator(self, layout: Layout) -> Estimator:
        return FilterEstimator(self, layout)

    def work(self, layout: Layout) -> float:
        per_particle = 20.0 if self.components == 1 else 40.0 * self.components
        return 5000.0 + self.steps * ((700.0 if self.compiled else 20_000.0) + per_particle * layout.samples)

    def scratch_bytes(self, layout: Layout) -> float:
        return 8.0 * (layout.size + (self.components + 1) * layout.cell_count)

    def report_sections(self, posterior: Posterior, generator: np.random.Generator) -> list[ReportSection]:
        if len(posterior.latents) == 0:
            return []
        table = pd.DataFrame(
            {
                "component": np.repeat(np.arange(self.components), self.steps),
                "t": np.tile(np.arange(self.steps), self.components),
                **describe(posterior.latents),
            }
        )
        caption = "The posterior median and 90% band of the state at each step, given all the data."
        facet = "component" if self.components > 1 else None
        return [ReportSection("states", "The hidden state", caption, table, "band", "t", "state", facet)]


class FilterEstimator(Estimator):
    def __init__(self, model: FilteredModel, layout: Layout) -> None:
        super().__init__(layout)
        self._model, count = model, int(layout.samples)
        self._states = np.empty((model.steps, *model.state_axes, count))
        self._ancestors = np.empty((model.steps, count), np.int64)

    def _arguments(self, theta: Floats, u: Floats) -> tuple[Any, ...]:
        model = self._model
        return read_only(theta), *model.split(u), model.data, model.in_file, self._states, self._ancestors

    def __call__(self, theta: Floats, u: Floats) -> float:
        definition = self._model.definition
        if self._model.compiled:
            run = _compiled_filter(definition.initial, definition.transition, definition.observation)
            try:
                if (estimate := run(*self._arguments(theta, u))) < math.inf:
                    return estimate
            except Exception:  # The same steps, taken one by one, say which function failed and how.
                self.run_in_python(theta, u, call)
                raise
        return self.run_in_python(theta, u, call)

    def run_in_python(self, theta: Floats, u: Floats, caller: Function) -> float:
        definition, shape = self._model.definition, self._states.shape[1:]
        run = _filter(
            _checked("initial", definition.initial, shape, caller),
            _checked("transition", definition.transition, shape, caller),
            _checked("observation", definition.observation, shape[-1:], caller),
        )
        try:
            return run(*self._arguments(theta, u))
        except UserCodeError as error:
            if self._model.in_file.all():
                raise
            advice = "Steps that have no row in the data have empty values; time=False leaves such steps out."
            raise type(error)(f"{error} {advice}") from error.__cause__

    def latent(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        self(theta, u)
        steps, path = self._model.steps, trace_path(self._ancestors, generator)
        return self._states.reshape(steps, self._model.components, -1)[np.arange(steps), :, path].T.ravel()


def _checked(role: str, function: Function, shape: tuple[int, ...], caller: Function) -> Function:
    def checked(*arguments: Any) -> Floats:
        try:
            values = as_floats(role, caller(role, function, *arguments))
            if values.shape != shape:
                raise UserContractError(f"{role} returned shape {values.shape}, but must return {shape}.")
            if _has_nan(values):
                raise locate_nan(role, function, *arguments)
        except UserCodeError as error:
            step = 0 if role == "initial" else arguments[-2]
            raise type(error)(f"at step t = {step}, {error}") from error.__cause__
        return values

    return checked


def _filter(initial: Function, transition: Function, observation: Function) -> Callable[..., float]:
    def run(
        theta: Floats, moves: Floats, normals: Floats, data: Any, in_file: Flags, states: Floats, ancestors: Ints
    ) -> float:
        """The log estimate. Fills `states` and `ancestors`, and gives NaN for a wrong shape."""
        total, count = 0.0, ancestors.shape[1]
        for step in range(len(moves)):
            if step == 0:
                stored = _store(initial(theta, moves[0], data), states[0])
            else:
                parents = _gather(states[step - 1], ancestors[step - 1])
                stored = _store(transition(theta, parents, moves[step], step, data), states[step])
            if not stored:
                return math.nan
            particles = states[step].reshape(-1, count)
            if not in_file[step]:
                resample(particles, np.zeros(count), normals[step], ancestors[step])
                continue
            # A copy, so that the function may do as it likes with x.
            log_weights = observation(theta, states[step].copy(), step, data)
            if len(log_weights) != count:
                return math.nan
            total += resample(particles, log_weights, normals[step], ancestors[step])
            if not math.isfinite(total):
                break
        return total

    return run


@lru_cache(maxsize=16)
def _compiled_filter(initial: Function, transition: Function, observation: Function) -> Callable[..., float]:
    return numba.njit(_filter(initial, transition, observation))


@kernel
def _split(u: Floats, steps: int, uniform: bool) -> tuple[Floats, Floats]:
    count = u.shape[1] // steps - 1
    moves, normals = np.empty((steps, len(u), count)), np.empty(steps)
    for step in range(steps):
        first = step * (count + 1)
        for row in range(len(u)):
            for particle in range(count):
                moves[step, row, particle] = u[row, np.uint64(first + particle)]
        normals[step] = normal_quantile(u[0, first + count]) if uniform else u[0, first + count]
    return moves, normals


@kernel
def _has_nan(values: Floats) -> bool:
    found = False
    for value in values.ravel():
        found |= math.isnan(value)
    return found


@kernel
def _store(states: Floats, out: Floats) -> bool:
    """Copy the states, unless they have the wrong shape or a NaN."""
    if states.shape != out.shape:
        return False
    origin, target = states.ravel(), out.ravel()
    for index in range(len(target)):
        target[index] = origin[index]
    return not _has_nan(target)


@kernel
def _gather(states: Floats, ancestors: Ints) -> Floats:
    parents = np.empty(states.shape)
    origin, target = states.ravel(), parents.ravel()
    for first in range(0, len(target), len(ancestors)):
        for particle in range(len(ancestors)):
            target[np.uint64(first + particle)] = origin[np.uint64(first + ancestors[particle])]
    return parents
