"""`kind: compartments`: its config keys, and its simulated data."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, ConfigDict, Field

from bpm_cli.errors import InputError
from bpm_cli.files.series import TimeKey
from bpm_cli.models.base import Inputs, Model, ModelSpec, Simulated, Simulation
from bpm_cli.models.dynamics.model import CompartmentModel
from bpm_cli.models.dynamics.reading import Start, checked_length, is_date, read_data
from bpm_cli.models.dynamics.series import SteppedSeries
from bpm_cli.models.dynamics.simulator import Simulator
from bpm_cli.models.dynamics.step_size import chosen_step
from bpm_cli.models.dynamics.system import System
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.spec.fields import Count, Number, Positive, Spec
from bpm_cli.spec.parameter import Parameter
from bpm_cli.spec.priors import Prior

_STEPS_IN_A_GAP = 10
"""The fewest that the default step makes."""
_MOST_SIMULATED_ROWS = 10**6


class FlowSpec(Spec):
    """Heads that move from one compartment to another."""

    model_config = ConfigDict(serialize_by_alias=True)
    source: str | None = Field(None, alias="from")
    """Where they come from. Left out, they are births or arrivals."""
    to: str | None = None
    """Where they go. Left out, they leave the population."""
    rate: str
    """For each head in `from`, in a unit of time. With no `from`, the total."""


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


class OutbreakSimulation(Simulation):
    T: Count = 30
    """The number of rows of each series."""
    every: Positive = 1.0
    """The time from `start` to the first row, and between rows."""
    groups: Count = 1
    """The number of series, if the model has a `group`."""
    columns: dict[str, Annotated[list[Number], BeforeValidator(_as_list)]] = {}  # noqa: RUF012
    """Each column that the expressions read: one number, or a list with one for each group or for each time."""

    def under(self, priors: Mapping[str, Prior]) -> Self:
        middles = dict(zip(priors, _space(priors).start().tolist(), strict=True)) if priors else self.parameters
        return self.model_copy(update={"parameters": self.truth(middles)})


class CompartmentSpec(ModelSpec):
    """Whole numbers of heads that flow between compartments at random. The parameters are the keys of `priors`."""

    simulation: ClassVar[type[Simulation]] = OutbreakSimulation
    time: TimeKey = None
    """A column of numbers or dates, which count in days. Default: the column that is plainly the time."""
    start: Start = None
    """When `initial` holds: a number, a date, or a column. Default: one usual gap before each series' first row."""
    step: Positive | None = None
    """The longest Euler step, in the unit of `time`. Default: a tenth of the usual gap, halved while that matters."""
    group: str | None = None
    """A column that divides the rows into independent series, which share the parameters."""
    constants: dict[str, str] = {}  # noqa: RUF012
    """Names for fixed numbers."""
    derived: dict[str, str] = {}  # noqa: RUF012
    """Names for expressions, such as `R0: beta / gamma`. Others may use them, and the outputs summarise them."""
    initial: Annotated[dict[str, str], Field(min_length=1)]
    """Every compartment, and its value at `start`, which is rounded to a whole number."""
    flows: Annotated[dict[str, FlowSpec], Field(min_length=1)]
    """Each flow by name, with its `from`, `to` and `rate`."""
    observe: Annotated[dict[str, str], Field(min_length=1)]
    """Each observed column, and its distribution, such as `poisson(rho * I)`."""

    def system(self, parameters: Sequence[str], columns: Sequence[str], as_r: bool = True) -> System:
        return System(
            constants=self.constants,
            derived=self.derived,
            initial=self.initial,
            flows={name: (flow.source, flow.to, flow.rate) for name, flow in self.flows.items()},
            observe=self.observe,
            parameters=parameters,
            columns=columns,
            as_r=as_r,
        )

    def build(self, inputs: Inputs) -> Model:
        system = self.system(list(inputs.priors), inputs.table.columns, inputs.conventions.computes_as_r)
        if not inputs.priors:
            raise InputError("priors: the model has no parameter. Put a name in a rate, and give it a prior.")
        data = read_data(inputs.table, system, self.time, self.group, self.start, self.step, _STEPS_IN_A_GAP)
        model = CompartmentModel(_space(inputs.priors), system, data)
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


def _space(priors: Mapping[str, Prior]) -> ParameterSpace:
    """A prior on 0 to 1 makes its parameter a share, which no wider prior could suit."""
    return ParameterSpace(
        [
            Parameter(name, prior, 0.0, 1.0) if prior.support == (0, 1) else Parameter(name, prior)
            for name, prior in priors.items()
        ]
    )
