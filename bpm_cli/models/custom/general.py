"""A user's estimator as a `Model`. What it returns on a first call decides which of three forms it has."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, get_args

import numpy as np
from numba.extending import is_jitted
from numpy.typing import ArrayLike

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.averages import log_mean_weights
from bpm_cli.errors import InputError
from bpm_cli.models.base import Estimator, Model, Request, WeightedEstimator
from bpm_cli.models.capabilities import Separable
from bpm_cli.models.custom.calls import UserContractError, as_floats, call, call_checked, locate_nan, read_only
from bpm_cli.models.custom.definition import Definition, Setting, Size, UserModel, before_sampling
from bpm_cli.randomness.layout import Averaging, Layout
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.randomness.source import Source

_ROLE = "log_estimate"
_FIRST_CALLS = 50
_MOST_CHECKED_TERMS = 300_000
"""Beyond this, one pass of a Numba function in Python would take many seconds."""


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


class GeneralModel(UserModel):
    def __init__(self, definition: CustomModel, setting: Setting) -> None:
        self.units = setting.size("units", definition.units) or 1
        super().__init__(definition, setting, f"an estimator over {self.units:,} unit{'s' * (self.units > 1)}")
        self.definition, self.smooth, self.averaging = definition, definition.smooth, definition.averaging
        self.rows = setting.rows or 1
        self.rank = self._first_rank()
        """The axes of what the function returns: 0 for the whole estimate, 1 for units', 2 for weights."""
        self.separable = Separable(ragged=self.rank == 2, padded=True) if self.rank > 0 else None
        if self.separable and self.averaging == "across_units":
            raise InputError(
                "averaging='across_units' is for an estimate that is returned whole, but log_estimate "
                "returns a term for each unit. Use averaging='within_units'."
            )
        if self.rank == 2:
            self.averaging = "within_units"

    def _first_rank(self) -> int:
        """A bare -inf does not show the form, so look further around the start until something else comes."""
        generator, centre = generator_for(0, "first call"), self.space.unconstrain(self.start)
        for spread in np.linspace(0, 3, _FIRST_CALLS):
            theta, log_prior = self.space.constrain(centre + spread * generator.standard_normal(len(centre)))
            if log_prior > -math.inf and (rank := self._rank_at(theta, generator)) is not None:
                return rank
        return 0

    def _rank_at(self, theta: Floats, generator: np.random.Generator) -> int | None:
        samples = 2 if self.units == 3 else 3  # So that the two axes cannot be taken for one another.
        u = Source(self.layout(Request(samples))).draw(generator)
        arguments = self.arguments(theta, u)
        caller = call_checked if max(self.rows, u.size) <= _MOST_CHECKED_TERMS else call
        with before_sampling(self.space, theta):
            values = as_floats(_ROLE, caller(_ROLE, self.definition.log_estimate, *arguments))
        shape = values.shape
        if shape == () and values == -math.inf:
            return None
        if shape != (self.units, samples)[: len(shape)]:
            raise InputError(
                f"log_estimate returned shape {shape} for a u of shape {arguments[1].shape}. It must "
                f"return one number, one for each unit, {(self.units,)}, or one for each unit and sample, "
                f"{(self.units, samples)}. If there are not {self.units} units, set units=."
            )
        return len(shape)

    def arguments(self, theta: Floats, u: Floats) -> tuple[Floats, Floats, Any]:
        dimension = self.definition.dimension
        shaped = u.reshape(self.units, -1) if dimension is None else u.reshape(dimension, self.units, -1)
        shaped.setflags(write=False)
        return read_only(theta), shaped, self.data

    def layout(self, request: Request) -> Layout:
        width, uniform = self.definition.dimension or 1, self.definition.uniform
        return Layout.even(self.units, request.samples, width=width, uniform=uniform, averaging=self.averaging)

    def estimator(self, layout: Layout) -> Estimator:
        return (GeneralWeights if self.rank == 2 else GeneralEstimator)(self, layout)

    def work(self, layout: Layout) -> float:
        return (4000.0 if is_jitted(self.definition.log_estimate) else 20_000.0) + 15.0 * self._terms(layout)

    def scratch_bytes(self, layout: Layout) -> float:
        return 40.0 * self._terms(layout)

    def _terms(self, layout: Layout) -> int:
        return max(layout.width * layout.unit_count, self.rows) * layout.most_samples


class GeneralEstimator(Estimator):
    def __init__(self, model: GeneralModel, layout: Layout) -> None:
        super().__init__(layout)
        self._function: Callable[..., Any] = model.definition.log_estimate
        self._arguments: Callable[[Floats, Floats], tuple[Floats, Floats, Any]] = model.arguments
        self._shape = (layout.unit_count, layout.most_samples)[: model.rank]

    def unit_estimates(self, theta: Floats, u: Floats) -> Floats:
        return self._terms(call(_ROLE, self._function, *self._arguments(theta, u))).copy()

    def __call__(self, theta: Floats, u: Floats) -> float:
        arguments = self._arguments(theta, u)
        estimate = call(_ROLE, self._function, *arguments)
        # An estimate of zero may be returned as one -inf, whatever the form.
        if not isinstance(estimate, float) or (self._shape and estimate != -math.inf):
            estimate = self._terms(estimate).sum()
        if math.isnan(estimate):
            raise locate_nan(_ROLE, self._function, *arguments)
        return float(estimate)

    def _terms(self, returned: Any) -> Floats:
        return self._checked(returned)

    def _checked(self, returned: Any) -> Floats:
        values = as_floats(_ROLE, returned)
        if values.shape == self._shape:
            return values
        if values.shape == () and values == -math.inf:
            return np.full(self._shape, -math.inf)
        raise UserContractError(
            f"log_estimate returned shape {values.shape}, where its first call implies {self._shape}."
        )


class GeneralWeights(GeneralEstimator, WeightedEstimator):
    """Where units differ in N, the function gets the largest, and the weights beyond a unit's own are not used."""

    def __init__(self, model: GeneralModel, layout: Layout) -> None:
        super().__init__(model, layout)
        self._used: Ints | slice = slice(None)
        if layout.most_samples * layout.unit_count > layout.cell_count:
            cells = layout.padded_cells().ravel()
            self._used = np.flatnonzero(np.diff(cells, prepend=-1))
            self._arguments = lambda theta, u: model.arguments(theta, u.take(cells, axis=1))

    def log_weights(self, theta: Floats, u: Floats) -> Floats:
        return self._checked(call(_ROLE, self._function, *self._arguments(theta, u))).flatten()[self._used]

    def _terms(self, returned: Any) -> Floats:
        return log_mean_weights(self._checked(returned).reshape(-1)[self._used], self.layout.offsets)
