"""A user's state space model as a `Model`: a bootstrap particle filter that is a function of (theta, u).

A unit is a step, with N + 1 cells: one for each particle's move, and one whose first number drives the
resampling. Particles are sorted before they are resampled, so that nearby (theta, u) give nearby estimates.
The filter's loop runs in Python over checked calls, or compiled if all three functions are.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bpm_cli.arrays import Flags, Floats
from bpm_cli.errors import InputError
from bpm_cli.files.series import TimeKey, check_time_key, timeline
from bpm_cli.files.time_columns import evident_time
from bpm_cli.integrate.particles.forwards import SIMULATED_STEPS, run_forwards, simulated_innovations
from bpm_cli.models.base import Estimator, Inputs, Model, Request
from bpm_cli.models.capabilities import Preferences
from bpm_cli.models.custom.calls import (
    as_floats,
    call_checked,
    read_only,
)
from bpm_cli.models.custom.definition import Definition, Setting, Size, UserModel, before_sampling
from bpm_cli.models.custom.process import UserParticles, UserProcess
from bpm_cli.models.filtering import FilterEstimator
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.paths import CHECKED_DRAWS, Innovations, some_draws
from bpm_cli.randomness.layout import Layout
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.randomness.source import Source
from bpm_cli.sections import ReportSection, describe

_CALL_WORK = 5000.0
"""The nanoseconds of a call of the filter."""
_COMPILED_STEP_WORK = 700.0
"""The same for one step, where all three functions are compiled."""
_PYTHON_STEP_WORK = 20_000.0
"""The same where any is not."""
_SCALAR_WORK = 20.0
"""The same for one particle in one step, if its state is one number."""
_COMPONENT_WORK = 40.0
"""The same for each component of a longer state, which is sorted along a Hilbert curve."""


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
        in_file = np.full(steps, True) if setting.in_file is None else setting.in_file
        if len(in_file) != steps:
            raise InputError(
                f"By its time the series has {len(in_file):,} steps, but steps or prepare makes {steps:,}. "
                "Keep one step for each row of the data, or give the model time=False."
            )
        self.process = UserProcess(
            initial=definition.initial,
            transition=definition.transition,
            observation=definition.observation,
            data=self.data,
            in_file=in_file,
            uniform=definition.uniform,
            has_dimension=definition.dimension is not None,
        )
        self._first_pass()
        self.components = math.prod(self.process.state_axes)
        self.latent_size = steps * self.components

    def _first_pass(self) -> None:
        """Learn the states' shape, and run the functions with every check on."""
        samples = 11 if self.definition.dimension == 7 else 7  # So that transposed states show.
        layout, theta = self.layout(Request(samples)), self.start
        u = Source(layout).draw(generator_for(0, "first call"))
        with before_sampling(self.space, theta):
            arguments = read_only(theta), self.process.split(u)[0][0], self.data
            shape = as_floats("initial", call_checked("initial", self.definition.initial, *arguments)).shape
            if shape[-1:] != (samples,) or len(shape) > 2 or 0 in shape:
                raise InputError(
                    f"initial returned shape {shape} for {samples} particles. The states must have shape "
                    "(N,) or (components, N)."
                )
            self.process = replace(self.process, state_axes=shape[:-1])
            UserParticles(self.process, layout, call_checked).log_likelihood(theta, u)

    def layout(self, request: Request) -> Layout:
        width, uniform = self.definition.dimension or 1, self.definition.uniform
        return Layout.even(self.steps, request.samples + 1, width=width, uniform=uniform, samples=request.samples)

    def estimator(self, layout: Layout) -> Estimator:
        return FilterEstimator(UserParticles(self.process, layout))

    def work(self, layout: Layout) -> float:
        per_step = _COMPILED_STEP_WORK if self.process.is_compiled else _PYTHON_STEP_WORK
        per_particle = _SCALAR_WORK if self.components == 1 else _COMPONENT_WORK * self.components
        return _CALL_WORK + self.steps * (per_step + per_particle * layout.samples)

    def scratch_bytes(self, layout: Layout) -> float:
        return 8.0 * (2 * layout.size + (self.components + 1) * layout.cell_count)

    def innovations(self, posterior: Posterior) -> Innovations:
        picked = some_draws(len(posterior.latents), self.latent_size, CHECKED_DRAWS)
        paths = posterior.latents[picked].reshape(len(picked), self.components, self.steps).transpose(1, 0, 2)
        system = UserParticles(self.process, self.layout(Request(SIMULATED_STEPS)))
        scores = simulated_innovations(system, posterior.latent_theta[picked], paths, generator_for(0, "innovations"))
        names = [f"component {index}" for index in range(self.components)] if self.components > 1 else ["the state"]
        return Innovations(scores, names, {"t": np.arange(self.steps)}, "step {}".format)

    def warnings(self, posterior: Posterior) -> list[str]:
        advice = "Either the chains are at a false mode, or the transition has too little noise for these data."
        return self.innovations(posterior).warnings(advice) if len(posterior.latents) else []

    def prior_latents(self, thetas: Floats, generator: np.random.Generator) -> Floats:
        system = UserParticles(self.process, self.layout(Request(self.preferences.least_samples)))
        return run_forwards(system, thetas, np.arange(len(thetas)), generator).swapaxes(0, 1).reshape(len(thetas), -1)

    def report_sections(self, posterior: Posterior, generator: np.random.Generator) -> list[ReportSection]:
        if len(posterior.latents) == 0 or posterior.is_prior:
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
        states = ReportSection("states", "The hidden state", caption, table, "band", "t", "state", facet)
        return [states, self.innovations(posterior).section()]
