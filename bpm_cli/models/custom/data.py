"""The `data` that a user's functions receive: a named tuple of read-only arrays, which Numba accepts."""

import keyword
import re
import unicodedata
from collections import namedtuple
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from bpm_cli.errors import InputError

_PREFIX = "Data__"
_SEPARATOR = "+"


def as_data(value: Any) -> Any:
    """A data frame or a dict as a named tuple. Anything else is the user's own object, and is left alone."""
    if not isinstance(value, pd.DataFrame | Mapping):
        return value
    names: dict[str, str] = {}
    fields = []
    for column, values in value.items():
        name = field_name(str(column))
        if name in names:
            raise InputError(f"'{names[name]}' and '{column}' would both be data.{name}. Rename one of them.")
        names[name] = str(column)
        fields.append(_field(values))
    return _data_class(tuple(names))(*fields)


def field_name(column: str) -> str:
    """The attribute for a column: `unit price` is `unit_price`, `class` is `class_`, `2020` is `x2020`."""
    name = re.sub(r"\W+", "_", unicodedata.normalize("NFKC", column)).strip("_")
    name = name if name.isidentifier() else f"x{name}"
    return f"{name}_" if keyword.iskeyword(name) else name


def _field(values: Any) -> Any:
    if isinstance(values, pd.Series) and isinstance(values.dtype, pd.CategoricalDtype):
        values = pd.Series(np.asarray(values))
    if isinstance(values, pd.Series) and pd.api.types.is_numeric_dtype(values):
        is_whole = pd.api.types.is_integer_dtype(values) and not values.hasnans
        values = values.to_numpy(np.int64) if is_whole else values.to_numpy(np.float64, na_value=np.nan)
    elif isinstance(values, pd.Series) and not pd.api.types.is_datetime64_dtype(values):
        values = values.astype(object).where(values.notna(), "").to_numpy(str)
    if not isinstance(values, pd.Series | pd.DataFrame | np.ndarray):
        return values
    array = np.asarray(values, order="C").view()
    array.setflags(write=False)
    return array


@cache
def _data_class(fields: tuple[str, ...]) -> Any:
    made: Any = namedtuple("Data", fields, module=__name__)  # type: ignore[misc]
    made.__qualname__ = _PREFIX + _SEPARATOR.join(fields)
    return made


def __getattr__(name: str) -> Any:
    """Lets pickle find a data class by name, without which Numba's disk cache would never match one."""
    if not name.startswith(_PREFIX):
        raise AttributeError(name)
    return _data_class(tuple(filter(None, name.removeprefix(_PREFIX).split(_SEPARATOR))))
