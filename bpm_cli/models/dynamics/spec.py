"""`kind: dynamics`: which model its keys describe."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from bpm_cli.errors import InputError
from bpm_cli.models.base import Inputs, Model, Simulated, Simulation
from bpm_cli.models.dynamics.keys import DynamicsKeys
from bpm_cli.models.dynamics.model import CompartmentModel
from bpm_cli.models.dynamics.ode.models import ExactModel, VaryingModel
from bpm_cli.models.dynamics.parameters import parameter_space
from bpm_cli.models.dynamics.reading import read_data
from bpm_cli.models.dynamics.simulation import DynamicsSimulation, simulated, with_truth
from bpm_cli.models.dynamics.step_size import chosen_step
from bpm_cli.models.dynamics.system import System
from bpm_cli.spec.priors import Prior


class DynamicsSpec(DynamicsKeys):
    """Compartments and real states that change in time. The parameters are the keys of `priors`."""

    simulation: ClassVar[type[Simulation]] = DynamicsSimulation

    def system(self, parameters: Sequence[str], columns: Sequence[str], as_r: bool = True) -> System:
        return System(self, parameters, columns, as_r)

    def build(self, inputs: Inputs) -> Model:
        system = self.system(list(inputs.priors), inputs.table.columns, inputs.conventions.computes_as_r)
        if not system.parameters:
            raise InputError("priors: the model has no parameter. Put a name in a rate, and give it a prior.")
        if system.is_random:
            _refuse_doses(system)
        data = read_data(inputs.table, system, self.time, self.group, self.start, self.step)
        space = parameter_space(system, inputs.priors)
        if not system.is_random:
            return VaryingModel(space, system, data) if system.varying else ExactModel(space, system, data)
        model = CompartmentModel(space, system, data)
        if self.step is None and not inputs.is_simulated and not model.is_discrete:
            model = model.with_step(chosen_step(model, data.series.step))
        model.chosen = {"time": data.time, "step": model.data.series.step}
        return model

    def simulation_under(self, settings: Simulation, priors: Mapping[str, Prior]) -> Simulation:
        assert isinstance(settings, DynamicsSimulation)
        return with_truth(self, settings, priors)

    def simulate(self, settings: Simulation, generator: np.random.Generator) -> Simulated:
        assert isinstance(settings, DynamicsSimulation)
        return simulated(self, settings, generator)


def _refuse_doses(system: System) -> None:
    """The filter steps from row to row, and each row ends the flows' counts."""
    if system.doses and system.doses.lags:
        raise InputError("model.doses.lag is not supported in a model with noise. Add the lag to the doses' times.")
    flows = [flow.name for flow in system.flows]
    if system.doses and (counted := [name for name in system.graph.names(system.observed, "state") if name in flows]):
        raise InputError(
            f"model.observe uses the flow '{counted[0]}', which is not supported in a model with both doses and noise. "
            "Observe a compartment instead."
        )
