"""`kind: custom`, the one kind whose config runs Python."""

from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd
from pydantic import PrivateAttr

from bpm_cli.errors import InputError, suggestion
from bpm_cli.models.base import Inputs, Model, ModelSpec, Simulated, Simulation
from bpm_cli.models.custom.definition import Definition, Setting, before_sampling
from bpm_cli.models.custom.loading import import_file
from bpm_cli.models.parameters import ParameterSpace
from bpm_cli.spec.fields import Count

_IN_MEMORY = "in memory"
_CLASSES = "a CustomModel, SimulatorModel or StateSpaceModel"


class CustomSimulation(Simulation):
    size: Count = 100
    """Passed to the model's `simulate`."""


class CustomSpec(ModelSpec):
    """A model written in Python."""

    simulation: ClassVar[type[Simulation]] = CustomSimulation

    file: str | None = None
    """The Python file, relative to the config. It is run, so it must be one that you trust."""
    name: str | None = None
    """The variable in that file that holds the model. Default: the only one there is."""

    _definition: Definition | None = PrivateAttr(None)

    @classmethod
    def holding(cls, definition: Definition) -> "CustomSpec":
        spec = cls(kind="custom", name=f"{_IN_MEMORY}, a {type(definition).__name__} ({definition._digest()})")
        spec._definition = definition
        return spec

    def located(self, folder: Path) -> "CustomSpec":
        if self.file is None:
            return self
        return self.model_copy(update={"file": str((folder / Path(self.file).expanduser()).resolve())})

    def files(self) -> dict[str, Path]:
        return {} if self.file is None else {"file": Path(self.file)}

    def build(self, inputs: Inputs) -> Model:
        definition = self._load()
        name = type(definition).__name__ if self.file is None else Path(self.file).name
        return definition._build(Setting.of(definition, name, inputs))

    def simulate(self, settings: Simulation, generator: np.random.Generator) -> Simulated:
        assert isinstance(settings, CustomSimulation)
        definition = self._load()
        space = ParameterSpace(definition._declared())
        truth = settings.truth(dict(zip(space.names, space.start().tolist(), strict=True)))
        for parameter in space.parameters:
            if not parameter.low <= truth[parameter.name] <= parameter.high:
                raise InputError(
                    f"data.simulate.parameters.{parameter.name} must lie between {parameter.low:g} and "
                    f"{parameter.high:g}; it is {truth[parameter.name]:g}."
                )
        theta = np.array(list(truth.values()))
        with before_sampling(space, theta):
            columns = definition._simulated_columns(theta, settings.size, generator)
        try:
            if not isinstance(columns, dict | pd.DataFrame):
                raise ValueError(f"it returned {type(columns).__name__}")
            return Simulated(pd.DataFrame(columns), truth)
        except ValueError as error:
            raise InputError(
                f"simulate must return a data frame, or a dict of columns of one length: {error}."
            ) from None

    def _load(self) -> Definition:
        if self._definition is None:
            self._definition = self._from_file()
        return self._definition

    def _from_file(self) -> Definition:
        if self.file is None and (self.name or "").startswith(_IN_MEMORY):
            raise InputError(
                "This config comes from a run whose model lived in memory, so it cannot hold the model. In "
                "Python, read the config into a dict and call bpm_cli.run({**config, 'model': your_model}); "
                "or save the model in a file, and set model.file to its path and model.name to its variable."
            )
        if self.file is None:
            raise InputError(f"model.file is required: the Python file that defines {_CLASSES}.")
        variables = vars(import_file(Path(self.file).resolve()))
        found = {name: value for name, value in variables.items() if isinstance(value, Definition)}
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
