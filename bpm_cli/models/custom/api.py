"""The three ways to bring a model of your own. Each describes a model; `bpm_cli.run` samples it.

In all three, theta is a read-only array in the order of `parameters`, `data` is a named tuple of the data's
columns (or what `prepare` made of them, or None), and every random number must come from u.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, get_args

import numpy as np
from numpy.typing import ArrayLike

from bpm_cli.arrays import Floats
from bpm_cli.models.base import Model
from bpm_cli.models.custom.definition import Definition, Setting, Size
from bpm_cli.models.custom.general import GeneralModel
from bpm_cli.models.custom.simulator import AbcModel, simulated_column
from bpm_cli.models.custom.state_space import FilteredModel
from bpm_cli.randomness.layout import Averaging


@dataclass(frozen=True, kw_only=True, eq=False)
class CustomModel(Definition):
    """A model given by an unbiased estimator of its likelihood."""

    log_estimate: Callable[[Floats, Floats, Any], ArrayLike]
    """(theta, u, data), with u of shape (units, N) or (dimension, units, N), to one of: log weights
    of shape (units, N); each unit's log estimate; the log of the whole estimate."""
    units: Size = None
    """The parts of u that can be refreshed apart: a number, or a function of data. Default: the rows."""
    averaging: Averaging = "none"
    """What a returned estimate is a plain mean over, which allows RQMC. Log weights need not say."""
    smooth: bool = True
    """Whether, at a fixed u, the estimate is differentiable in theta."""

    _signatures: ClassVar[dict[str, str]] = {"log_estimate": "theta, u, data"}

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_size("units")
        self._check_flag("smooth")
        if self.averaging not in get_args(Averaging):
            raise self._refuse("averaging", f"one of {', '.join(get_args(Averaging))}", self.averaging)

    def _build(self, setting: Setting) -> Model:
        return GeneralModel(self, setting)


@dataclass(frozen=True, kw_only=True, eq=False)
class SimulatorModel(Definition):
    """A model that can only be simulated, for approximate Bayesian computation with a Gaussian kernel."""

    simulator: Callable[[Floats, Floats, Any], Any]
    """(theta, u, data), with u of shape (units,) or (dimension, units), to one simulated data set."""
    summaries: Callable[[Any], ArrayLike]
    """A data set, simulated or observed, to a vector of summaries."""
    observed: str | Callable[[Any], Any]
    """The data set to compare with: a column's name, or a function of data."""
    epsilon: float = 0.1
    """The kernel's variance, for summaries that have been divided by `scales`."""
    scales: Sequence[float] | None = None
    """One for each summary. Default: its spread over simulations that resemble the observed data."""
    units: Size = None
    """The parts of u that can be refreshed apart: a number, or a function of data. Default: the rows."""

    _signatures: ClassVar[dict[str, str]] = {"simulator": "theta, u, data", "summaries": "values"}

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_size("units")
        if callable(self.observed):
            self._check_function("observed", "data")
        elif not isinstance(self.observed, str):
            raise self._refuse("observed", "a column's name or a function of (data)", self.observed)
        if not _is_positive(self.epsilon):
            raise self._refuse("epsilon", "a positive number", self.epsilon)
        is_list = isinstance(self.scales, list | tuple) or np.ndim(self.scales) == 1  # type: ignore[arg-type]
        if self.scales is not None and not (is_list and all(map(_is_positive, self.scales))):
            raise self._refuse("scales", "a list of positive numbers", self.scales)

    def _build(self, setting: Setting) -> Model:
        return AbcModel(self, setting)

    def _simulated_columns(self, theta: Floats, size: int, generator: np.random.Generator) -> Any:
        if self.simulate is None and self.prepare is None and isinstance(self.observed, str):
            return {self.observed: simulated_column(self, theta, size, generator)}
        return super()._simulated_columns(theta, size, generator)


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

    _signatures: ClassVar[dict[str, str]] = {
        "initial": "theta, u, data",
        "transition": "theta, x, u, t, data",
        "observation": "theta, x, t, data",
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_size("steps")

    def _build(self, setting: Setting) -> Model:
        return FilteredModel(self, setting)


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf
