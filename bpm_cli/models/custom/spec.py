"""`kind: custom`, the one kind whose config runs Python."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import ClassVar

import numpy as np
from pydantic import PrivateAttr

from bpm_cli.errors import InputError, suggestion
from bpm_cli.models.base import Inputs, Model, ModelSpec, Simulated, Simulation
from bpm_cli.models.custom.loading import import_file
from bpm_cli.spec.fields import Count

_IN_MEMORY = "in memory"
_CLASSES = "a PanelModel, CustomModel, SimulatorModel or StateSpaceModel"


class CustomSimulation(Simulation):
    size: Count = 100
    """Passed to the model's `simulate`."""


class UserDefined(ABC):
    """What this kind asks of the object that a user makes."""

    def as_spec(self) -> ModelSpec:
        """This model as the `model` section of an experiment."""
        spec = CustomSpec(kind="custom", name=f"{_IN_MEMORY}, a {type(self).__name__} ({self._digest()})")
        spec._definition = self
        return spec

    @abstractmethod
    def _digest(self) -> str:
        """Changes when an argument or a function's own code does, so that such a run is not resumed."""

    @abstractmethod
    def _model(self, name: str, inputs: Inputs) -> Model: ...

    @abstractmethod
    def _simulated(self, settings: CustomSimulation, generator: np.random.Generator) -> Simulated: ...


class CustomSpec(ModelSpec):
    """A model written in Python."""

    simulation: ClassVar[type[Simulation]] = CustomSimulation

    file: str | None = None
    """The Python file, relative to the config. It is run, so it must be one that you trust."""
    name: str | None = None
    """The variable in that file that holds the model. Default: the only one there is."""

    _definition: UserDefined | None = PrivateAttr(None)

    def located(self, folder: Path) -> "CustomSpec":
        if self.file is None:
            return self
        return self.model_copy(update={"file": str((folder / Path(self.file).expanduser()).resolve())})

    def files(self) -> dict[str, Path]:
        return {} if self.file is None else {"file": Path(self.file)}

    def build(self, inputs: Inputs) -> Model:
        definition = self._load()
        name = type(definition).__name__ if self.file is None else Path(self.file).name
        return definition._model(name, inputs)

    def simulate(self, settings: Simulation, generator: np.random.Generator) -> Simulated:
        assert isinstance(settings, CustomSimulation)
        return self._load()._simulated(settings, generator)

    def _load(self) -> UserDefined:
        if self._definition is None:
            self._definition = self._from_file()
        return self._definition

    def _from_file(self) -> UserDefined:
        if self.file is None and (self.name or "").startswith(_IN_MEMORY):
            raise InputError(
                "This config comes from a run whose model lived in memory, so it cannot hold the model. In "
                "Python, read the config into a dict and call bpm_cli.run({**config, 'model': your_model}); "
                "or save the model in a file, and set model.file to its path and model.name to its variable."
            )
        if self.file is None:
            raise InputError(f"model.file is required: the Python file that defines {_CLASSES}.")
        variables = vars(import_file(Path(self.file).resolve()))
        found = {name: value for name, value in variables.items() if isinstance(value, UserDefined)}
        if self.name in found:
            return found[self.name]
        if self.name in variables:
            given = type(variables[self.name]).__name__
            raise InputError(f"model.name: '{self.name}' in {self.file} is a {given}. It must be {_CLASSES}.")
        if not found:
            raise InputError(f"model.file: {self.file} defines no model. Assign {_CLASSES} to a variable.")
        if self.name is not None:
            raise InputError(f"model.name: {self.file} has no '{self.name}'. {suggestion(self.name, found)}")
        if len(set(found.values())) > 1:
            raise InputError(f"model.name is required, as {self.file} defines several: {', '.join(found)}.")
        return next(iter(found.values()))
