"""`kind: dynamics`: the model that its keys describe, and its simulated data."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import pandas as pd
from pydantic import BeforeValidator

from bpm_cli.errors import InputError
from bpm_cli.models.base import Inputs, Model, Simulated, Simulation
from bpm_cli.models.dynamics.keys import DynamicsKeys, as_list
from bpm_cli.models.dynamics.model import CompartmentModel
from bpm_cli.models.dynamics.parameters import own_parameters, parameter_space
from bpm_cli.models.dynamics.reading import checked_length, read_data
from bpm_cli.models.dynamics.series import SteppedSeries
from bpm_cli.models.dynamics.simulator import Simulator
from bpm_cli.models.dynamics.starts import is_date
from bpm_cli.models.dynamics.step_size import chosen_step
from bpm_cli.models.dynamics.system import System
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.spec.fields import Count, Number, Positive
from bpm_cli.spec.priors import Prior

_STEPS_IN_A_GAP = 10
"""The fewest that the default step makes."""
_MOST_SIMULATED_ROWS = 10**6


class OutbreakSimulation(Simulation):
    T: Count = 30
    """The number of rows of each series."""
    every: Positive = 1.0
    """The time from `start` to the first row, and between rows."""
    groups: Count = 1
    """The number of series, if the model has a `group`."""
    columns: dict[str, Annotated[list[Number], BeforeValidator(as_list)]] = {}  # noqa: RUF012
    """Each column that the expressions read: one number, or a list with one for each group or for each time."""

    def under(self, priors: Mapping[str, Prior]) -> Self:
        space = ParameterSpace(own_parameters(priors)) if priors else None
        middles = dict(zip(priors, space.start().tolist(), strict=True)) if space else self.parameters
        return self.model_copy(update={"parameters": self.truth(middles)})


class DynamicsSpec(DynamicsKeys):
    """Compartments and real states that change in time. The parameters are the keys of `priors`."""

    simulation: ClassVar[type[Simulation]] = OutbreakSimulation

    def system(self, parameters: Sequence[str], columns: Sequence[str], as_r: bool = True) -> System:
        return System(self, parameters, columns, as_r)

    def build(self, inputs: Inputs) -> Model:
        system = self.system(list(inputs.priors), inputs.table.columns, inputs.conventions.computes_as_r)
        if not system.parameters:
            raise InputError("priors: the model has no parameter. Put a name in a rate, and give it a prior.")
        _refuse_unbuilt(system)
        data = read_data(inputs.table, system, self.time, self.group, self.start, self.step, _STEPS_IN_A_GAP)
        model = CompartmentModel(parameter_space(system, inputs.priors), system, data)
        if self.step is None and not inputs.is_simulated:
            model = model.with_step(chosen_step(model, data.series.step))
        model.chosen = {"time": data.time, "step": model.data.series.step}
        return model

    def simulate(self, settings: Simulation, generator: np.random.Generator) -> Simulated:
        assert isinstance(settings, OutbreakSimulation)
        length, groups, truth = settings.T, settings.groups, settings.parameters
        if groups > 1 and self.group is None:
            raise InputError("data.simulate.groups needs model.group, the name of the column that tells them apart.")
        if length * groups > _MOST_SIMULATED_ROWS:
            raise InputError(f"data.simulate: T times groups is over {_MOST_SIMULATED_ROWS:,} rows. Lower them.")
        if isinstance(self.time, list):
            raise InputError("data.simulate writes one column of times. Give model.time one name.")
        time, first = self.time or "time", 0.0 if isinstance(self.start, str | None) else self.start
        times = np.tile(first + settings.every * np.arange(1, length + 1), groups)
        frame: dict[str, Any] = {self.group: np.repeat(np.arange(1, groups + 1), length)} if self.group else {}
        frame[time] = times
        for name, values in settings.columns.items():
            if len(values) not in (1, groups, length):
                raise InputError(f"data.simulate.columns.{name} needs 1 value, or one for each group or each time.")
            frame[name] = np.tile(values, groups) if len(values) not in (1, groups) else np.repeat(values, length)
            frame[name] = np.resize(frame[name], len(times))
        try:
            system = self.system(list(truth), list(frame))
        except InputError as error:
            raise InputError(f"{error} A column to simulate from goes under data.simulate.columns.") from None
        _refuse_unbuilt(system)
        step = self.step or settings.every / _STEPS_IN_A_GAP
        series = SteppedSeries(times, dict(frame), np.arange(groups + 1) * length, np.full(groups, first), step)
        simulator = Simulator(system, checked_length(series), np.array([list(truth.values())]), generator)
        states = simulator.run(simulator.initial())
        for observation in system.observations:
            frame[observation.column] = simulator.observe(observation, states)[1][0]
        table = pd.DataFrame(frame)
        table = table.astype({name: np.int64 for name, values in frame.items() if (values % 1 == 0).all()})
        if isinstance(self.start, str) and is_date(self.start):
            table[time] = (pd.Timestamp(self.start) + pd.to_timedelta(times, "D")).astype(str)
        elif isinstance(self.start, str):
            table[self.start] = 0
        return Simulated(table, dict(truth))


def _refuse_unbuilt(system: System) -> None:
    unbuilt = {
        "states": system.reals,
        "deterministic": system.deterministic,
        "varying": system.varying,
        "doses": system.doses,
        "flows: noise": any(flow.noise is not None for flow in system.flows),
    }
    for key, is_used in unbuilt.items():
        if is_used:
            raise InputError(f"model.{key} is not supported in this model. Leave it out.")
