"""A user's simulator as a `Model`: the mean of a Gaussian kernel over N simulated data sets."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from numbers import Real
from typing import Any, ClassVar

import numba
import numpy as np
from numba.extending import is_jitted
from numpy.typing import ArrayLike

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError, suggestion
from bpm_cli.models.abc.kernel import MOST_AUTO_BLOCKS, log_mean_kernel, pilot_spreads
from bpm_cli.models.base import Estimator, Model, Request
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
from bpm_cli.models.custom.data import field_name
from bpm_cli.models.custom.definition import Definition, Setting, Size, UserModel, before_sampling
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.randomness.layout import Layout
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.randomness.source import Source

_MATCHING_ROUNDS = 2
_MATCHING_SAMPLES = 4
_MATCHING_CALLS_PER_PARAMETER = 60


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


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf


class AbcModel(UserModel):
    smooth = False
    preferences = Preferences(most_blocks=MOST_AUTO_BLOCKS)

    def __init__(self, definition: SimulatorModel, setting: Setting) -> None:
        units = setting.size("units", definition.units)
        if units is None:
            raise InputError("A SimulatorModel needs data, or else units= to give the length of u.")
        self.definition, self.units, self.data = definition, units, setting.data
        self.observed = self._observed_summaries()
        count = len(self.observed)
        super().__init__(definition, setting, f"ABC on {count} summar{'y' if count == 1 else 'ies'}")
        self.compiled = is_jitted(definition.simulator) and is_jitted(definition.summaries)
        # The scales are part of the target, so the experiment's seed must not move them.
        generator, theta = generator_for(0, "scales"), self.start
        with before_sampling(self.space, theta):
            self._summaries_in_python(theta, self._split(self._draw(1, generator)), call_checked)
        if definition.scales is None:
            self.scales = self._pilot_scales(generator)
        elif len(definition.scales) == count:
            self.scales = np.array(definition.scales, dtype=float)
        else:
            raise InputError(f"scales has {len(definition.scales)} values, but there are {count} summaries.")
        self.notes += (
            f"The posterior is approximate: ABC with a Gaussian kernel of variance {definition.epsilon:g}, "
            f"on summaries divided by {', '.join(f'{scale:.4g}' for scale in self.scales)}.",
        )

    def _observed_summaries(self) -> Floats:
        observed = self.definition.observed
        if isinstance(observed, str) and self.data is None:
            raise InputError(f"observed='{observed}' needs data. Give data.path or data.simulate.")
        if isinstance(observed, str) and field_name(observed) not in getattr(self.data, "_fields", ()):
            hint = suggestion(observed, getattr(self.data, "_fields", ()))
            raise InputError(f"observed: the data have no column '{observed}'. {hint}")
        with before_sampling():
            if isinstance(observed, str):
                values = getattr(self.data, field_name(observed)).copy()
            else:
                values = call("observed", observed, self.data)
            summaries = as_floats("summaries", call_checked("summaries", self.definition.summaries, values))
        if summaries.ndim > 1 or summaries.size == 0 or not np.isfinite(summaries).all():
            raise InputError(f"The observed summaries must be a vector of finite numbers, not {summaries!r:.200}.")
        return np.array(summaries, ndmin=1)

    def _pilot_scales(self, generator: np.random.Generator) -> Floats:
        """The summaries' spreads where simulations resemble the data, which becomes the model's start.

        The scales are part of the target, so a stored run needs these very steps, and not the general search.
        """
        from scipy.optimize import minimize

        def summaries_at(theta: Floats, u: Floats) -> Floats:
            with before_sampling(self.space, theta):
                return self.summaries(theta, u)

        def mismatch(position: Floats, scales: Floats) -> float:
            theta, log_prior = self.space.constrain(position)
            if log_prior == -math.inf:
                return math.inf
            gaps = (np.median(summaries_at(theta, u), axis=0) - self.observed) / scales
            return float(np.nan_to_num(0.5 * gaps @ gaps - log_prior, nan=math.inf))

        u, layout, theta = (self._draw(_MATCHING_SAMPLES, generator), self.layout(Request(1)), self.start)
        scales = pilot_spreads(summaries_at, theta, layout, generator)
        for _ in range(_MATCHING_ROUNDS):
            position, size = self.space.unconstrain(theta), len(theta)
            options = {
                "initial_simplex": position + 0.5 * np.eye(size + 1, size),
                "maxfev": _MATCHING_CALLS_PER_PARAMETER * size,
            }
            with np.errstate(invalid="ignore", over="ignore"):
                best = minimize(mismatch, position, (scales,), "Nelder-Mead", options=options)
            theta = self.space.constrain(best.x)[0]
            scales = pilot_spreads(summaries_at, theta, layout, generator)
        starts = [replace(old, start=new) for old, new in zip(self.space.parameters, theta, strict=True)]
        self.space = ParameterSpace(starts, self.space.priors)
        return scales

    def _draw(self, samples: int, generator: np.random.Generator) -> Floats:
        return Source(self.layout(Request(samples))).draw(generator)

    def _split(self, u: Floats) -> Floats:
        """One contiguous u for each data set, along the first axis."""
        sets = np.ascontiguousarray(u.reshape(len(u), self.units, -1).transpose(2, 0, 1))
        return read_only(sets.reshape(len(sets), -1) if self.definition.dimension is None else sets)

    def summaries(self, theta: Floats, u: Floats) -> Floats:
        """One row for each simulated data set."""
        sets = self._split(u)
        if self.compiled:
            rows = np.empty((len(sets), len(self.observed)))
            loop = _compiled_loop(self.definition.simulator, self.definition.summaries)
            try:
                if loop(read_only(theta), sets, self.data, rows):
                    return rows
            except Exception:  # The same steps, taken one by one, say which function failed and how.
                self._summaries_in_python(theta, sets, call)
                raise
        return self._summaries_in_python(theta, sets, call)

    def _summaries_in_python(self, theta: Floats, sets: Floats, caller: Callable[..., Any]) -> Floats:
        definition, theta = self.definition, read_only(theta)
        rows = np.empty((len(sets), len(self.observed)))
        for index, numbers in enumerate(sets):
            values = caller("simulator", definition.simulator, theta, numbers, self.data)
            row = as_floats("summaries", caller("summaries", definition.summaries, values))
            if row.size != len(self.observed) or row.ndim > 1:
                raise UserContractError(
                    f"summaries returned shape {row.shape} for simulated data, but {self.observed.shape} for "
                    "the observed data."
                )
            if any(map(math.isnan, row.flat)):
                if isinstance(values, np.ndarray) and values.dtype.kind == "f" and np.isnan(values).any():
                    raise locate_nan("simulator", definition.simulator, theta, numbers, self.data)
                raise locate_nan("summaries", definition.summaries, values)
            rows[index] = row
        return rows

    def layout(self, request: Request) -> Layout:
        width, uniform = self.definition.dimension or 1, self.definition.uniform
        return Layout.even(self.units, request.samples, width=width, uniform=uniform, averaging="across_units")

    def estimator(self, layout: Layout) -> Estimator:
        return AbcEstimator(self, layout)

    def work(self, layout: Layout) -> float:
        return 5000.0 + (300.0 if self.compiled else 25_000.0) * layout.samples + 15.0 * layout.size


class AbcEstimator(Estimator):
    def __init__(self, model: AbcModel, layout: Layout) -> None:
        super().__init__(layout)
        self._model = model

    def __call__(self, theta: Floats, u: Floats) -> float:
        model = self._model
        epsilon = float(model.definition.epsilon)
        return log_mean_kernel(model.summaries(theta, u), model.observed, model.scales, epsilon)


@lru_cache(maxsize=16)
def _compiled_loop(simulator: Callable[..., Any], summaries: Callable[..., Any]) -> Callable[..., bool]:
    def loop(theta: Floats, sets: Floats, data: Any, rows: Floats) -> bool:
        """Fill the rows, unless one has the wrong length or a NaN."""
        for index in range(len(sets)):
            row = np.asarray(summaries(simulator(theta, sets[index], data))).ravel()
            if len(row) != rows.shape[1]:
                return False
            for column in range(len(row)):
                rows[index, column] = row[column]
                if math.isnan(rows[index, column]):
                    return False
        return True

    return numba.njit(loop)


def simulated_column(definition: SimulatorModel, theta: Floats, size: int, generator: np.random.Generator) -> Floats:
    """The simulator's own output as the observed column, for a simulator that needs no data."""
    units = definition.units if isinstance(definition.units, int) else size
    u = Source(Layout.even(units, 1, width=definition.dimension or 1, uniform=definition.uniform)).draw(generator)
    try:
        numbers = read_only(u[0] if definition.dimension is None else u)
        return as_floats("simulator", call("simulator", definition.simulator, read_only(theta), numbers, None))
    except UserCodeError as error:
        hint = "It was asked to simulate the data, with data=None. If it needs data, give the model simulate=."
        raise type(error)(f"{error}\n{hint}") from error.__cause__
