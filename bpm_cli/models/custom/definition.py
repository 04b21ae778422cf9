"""What the ways in share: their arguments' checks, and the steps from a definition to a `Model`."""

import hashlib
import inspect
import pickle
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields
from types import CodeType
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from numba.extending import is_jitted

from bpm_cli.arrays import Flags, Floats
from bpm_cli.errors import InputError, RunError
from bpm_cli.models.base import Inputs, Model, Request, Simulated
from bpm_cli.models.capabilities import Audited, Guide
from bpm_cli.models.custom.audit import audit, quick_audit
from bpm_cli.models.custom.calls import UserCodeError, UserContractError, call, plain, read_only
from bpm_cli.models.custom.data import as_data
from bpm_cli.models.custom.loading import dumps_by_value, own_modules
from bpm_cli.models.custom.spec import CustomSimulation, UserDefined
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.randomness.source import Source
from bpm_cli.spec.parameter import Parameter
from bpm_cli.spec.priors import Prior, parse_prior

if TYPE_CHECKING:
    from types import ModuleType

Size = int | Callable[[Any], int] | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Definition(UserDefined):
    parameters: Mapping[str, str | Mapping[str, str | float]]
    """In theta's order, each name's prior, or a dict of `prior` and any of `low`, `high` and `start`."""
    dimension: int | None = None
    """How many random numbers one sample of one unit needs. If given, it is the first axis of u."""
    uniform: bool = False
    """Whether u is uniform on (0, 1) instead of standard normal."""
    prepare: Callable[[pd.DataFrame], Any] | None = None
    """Makes `data` from the data frame, once. A dict becomes a named tuple."""
    simulate: Callable[[Floats, int, np.random.Generator], Any] | None = None
    """(theta, size, generator) to a data frame or a dict of columns, for `data: {simulate: ...}`."""

    _signatures: ClassVar[dict[str, str]] = {}
    """The arguments of each function that this way in requires."""

    def __post_init__(self) -> None:
        self._declared()
        self._check_count("dimension")
        self._check_flag("uniform")
        for role, arguments in self._signatures.items():
            self._check_function(role, arguments)
        for role, arguments in ("prepare", "frame"), ("simulate", "theta, size, generator"):
            if getattr(self, role) is not None:
                self._check_function(role, arguments)

    def _model(self, name: str, inputs: Inputs) -> Model:
        return self._build(Setting.of(self, name, inputs))

    def _simulated(self, settings: CustomSimulation, generator: np.random.Generator) -> Simulated:
        space = self._space()
        truth = settings.truth(dict(zip(space.names, space.start().tolist(), strict=True)))
        for parameter in space.parameters:
            if not parameter.low <= truth[parameter.name] <= parameter.high:
                raise InputError(
                    f"data.simulate.parameters.{parameter.name} must lie between {parameter.low:g} and "
                    f"{parameter.high:g}; it is {truth[parameter.name]:g}."
                )
        theta = np.array(list(truth.values()))
        with before_sampling(space, theta):
            columns = self._simulated_columns(theta, settings.size, generator)
        try:
            if not isinstance(columns, dict | pd.DataFrame):
                raise ValueError(f"it returned {type(columns).__name__}")
            return Simulated(pd.DataFrame(columns), truth)
        except ValueError as error:
            raise InputError(
                f"simulate must return a data frame, or a dict of columns of one length: {error}."
            ) from None

    @abstractmethod
    def _build(self, setting: "Setting") -> Model: ...

    def _space(self, priors: Mapping[str, Prior] | None = None) -> ParameterSpace:
        return ParameterSpace(self._declared(), priors)

    def _frame(self, inputs: Inputs) -> tuple[pd.DataFrame, Flags | None]:
        """The data as the user's code gets them, and which rows are the file's, if some are not."""
        return inputs.table.frame(), None

    def _simulated_columns(self, theta: Floats, size: int, generator: np.random.Generator) -> Any:
        if self.simulate is None:
            raise InputError(
                "data.simulate: this model cannot simulate its data. Give data.path, or give the model "
                "simulate=, a function of (parameters, size, generator) that returns a data frame."
            )
        return call("simulate", self.simulate, read_only(theta), size, generator)

    def _refuse(self, argument: str, rule: str, value: Any) -> InputError:
        return InputError(f"{type(self).__name__}: {argument} must be {rule}, not {value!r:.60}.")

    def _check_count(self, name: str) -> None:
        if getattr(self, name) is not None and not _is_count(getattr(self, name)):
            raise self._refuse(name, "a whole number from 1", getattr(self, name))

    def _check_size(self, name: str) -> None:
        if callable(getattr(self, name)):
            self._check_function(name, "data")
        else:
            self._check_count(name)

    def _check_flag(self, name: str) -> None:
        if not isinstance(getattr(self, name), bool):
            raise self._refuse(name, "True or False", getattr(self, name))

    def _check_function(self, role: str, arguments: str) -> None:
        function = getattr(self, role)
        if not callable(function):
            raise self._refuse(role, f"a function of ({arguments})", function)
        try:
            signature = inspect.signature(plain(function))
        except (TypeError, ValueError):  # Functions written in C need not have one.
            return
        try:
            signature.bind(*arguments.split(", "))
        except TypeError:
            raise InputError(
                f"{type(self).__name__}: {role} must take ({arguments}), but it takes {signature}."
            ) from None

    def _declared(self) -> list[Parameter]:
        if not isinstance(self.parameters, Mapping) or not self.parameters:
            raise self._refuse("parameters", "a dict such as {'mu': 'normal(0, 10)'}", self.parameters)
        declared = []
        for name, entry in self.parameters.items():
            if not isinstance(name, str) or not name.strip() or not name.isprintable():
                raise self._refuse("a parameter's name", "printable text", name)
            try:
                declared.append(_parameter(name, entry))
            except ValueError as error:
                reason = str(error) if str(error).endswith((".", "?")) else f"{error}."
                raise InputError(f"{type(self).__name__}: parameter '{name}' {reason}") from None
        return declared

    def _values(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)]

    def _digest(self) -> str:
        outline = repr([_outline(value) for value in self._values()])
        return hashlib.blake2b(outline.encode(), digest_size=4).hexdigest()


def _outline(value: Any) -> Any:
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, [_outline(constant) for constant in value.co_consts]
    if callable(value):
        return _outline(getattr(plain(value), "__code__", type(value).__name__))
    return sorted(map(repr, value)) if isinstance(value, frozenset) else value


def _is_count(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool) and bool(value >= 1)


def _parameter(name: str, entry: Any) -> Parameter:
    """A definition's bounds and start are the model's own, and so outlast a config's prior."""
    prior = parse_prior(entry)
    plain = Prior(prior.family, prior.arguments, prior.centred)
    return Parameter(name, plain, prior.low, prior.high, start=prior.start)


@dataclass(frozen=True)
class Setting:
    """A definition's data and priors."""

    name: str
    space: ParameterSpace
    data: Any
    rows: int | None
    notes: tuple[str, ...]
    in_file: Flags | None = None

    @classmethod
    def of(cls, definition: Definition, name: str, inputs: Inputs) -> "Setting":
        space = definition._space(inputs.priors)
        if inputs.data is None and definition.prepare is None:
            return cls(name, space, None, None, ())
        frame, in_file = definition._frame(inputs)
        rows, gaps = len(frame), (frame if in_file is None else frame[in_file]).isna().sum()
        notes = tuple(
            f"Column '{column}' is missing in {count:,} of {rows:,} rows, which are passed on to the model."
            for column, count in gaps[gaps > 0].items()
        )
        with before_sampling():
            prepared = call("prepare", definition.prepare, frame) if definition.prepare else frame
        if prepared is None:
            raise InputError("prepare returned None. It must return the data, such as a dict of arrays.")
        rows = len(prepared) if isinstance(prepared, pd.DataFrame) else rows
        return cls(name, space, as_data(prepared), rows, notes, in_file)

    def size(self, role: str, size: Size) -> int | None:
        """A number of units or steps; by default the data's rows, if there are data."""
        if not callable(size):
            return self.rows if size is None else int(size)
        with before_sampling():
            count = call(role, size, self.data)
        if not _is_count(count):
            raise InputError(f"{role} must return a whole number from 1, not {count!r:.60}.")
        return int(count)


@contextmanager
def before_sampling(space: ParameterSpace | None = None, theta: Floats | None = None) -> Iterator[None]:
    """Report a failure of the user's code while the model is being built, with the theta if there is one."""
    try:
        yield
    except UserCodeError as error:
        if space is None or theta is None:
            raise InputError(str(error)) from error.__cause__
        where = ", ".join(f"{name} = {float(value)!r}" for name, value in zip(space.names, theta, strict=True))
        kind = InputError if isinstance(error, UserContractError) else RunError
        raise kind(f"The model failed at {where}: {error}") from error.__cause__


class UserModel(Model, Audited):
    """A model whose pickle carries the user's code, whichever pickler asks for it."""

    smooth = True

    def __init__(self, definition: Definition, setting: Setting, summary: str) -> None:
        self.space, self.data, self.notes = setting.space, setting.data, setting.notes
        self.description = f"{setting.name}: {summary}"
        self.start = self.space.start()
        """Kept, since finding it imports `scipy.stats`, which workers can otherwise do without."""
        self._has_numba = any(map(is_jitted, definition._values()))
        self._modules: list[ModuleType] = own_modules(definition._values())

    def guide(self) -> Guide:
        return Guide(smooth=self.smooth)

    def audit(self, seed: int, *, thorough: bool) -> list[str]:
        if thorough:
            return audit(self, seed)
        quick_audit(self, seed)
        return []

    def __getstate__(self) -> tuple[bytes, list[Any]]:
        return dumps_by_value({**vars(self), "_modules": []}, self._modules)

    def __setstate__(self, state: tuple[bytes, list[Any]]) -> None:
        vars(self).update(pickle.loads(state[0], buffers=state[1]))
        if self._has_numba:
            self._warm_up()

    def _warm_up(self) -> None:
        """Have Numba compile now, off a chain's clock. A chain will report any failure that matters."""
        layout = self.layout(Request(self.preferences.least_samples))
        with suppress(UserCodeError):
            self.estimator(layout)(self.start, Source(layout).draw(generator_for(0, "warm up")))
