"""R's `.rds` and `.rda` files: a data frame, a matrix, a time series or a vector. No R code is run."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bpm_cli.errors import InputError
from bpm_cli.files.cells import Source, tidy
from bpm_cli.files.declared import Contrasts, Declared
from bpm_cli.files.frames import LabelledSource
from bpm_cli.files.intake import chosen
from bpm_cli.files.reading import Reading

_CLASSES = ("data.frame", "factor", "Date", "POSIXct", "ts", "integer64", "haven_labelled", "labelled")


@dataclass(frozen=True)
class _Classed:
    """An R value of one of those classes, as it is stored."""

    value: Any
    attributes: Mapping[str, Any]

    def inherits(self, name: str) -> bool:
        return name in self.attributes.get("class", ())


def read_r(content: bytes, reading: Reading) -> Source:
    import pandas as pd

    found = _converted(content, reading)
    objects = {str(name): each for name, each in found.items()} if isinstance(found, dict) else {"value": found}
    frames = [name for name, each in objects.items() if isinstance(each, _Classed) and each.inherits("data.frame")]
    arrays = [name for name, each in objects.items() if isinstance(each, _Classed) or hasattr(each, "ndim")]
    if not arrays:
        raise InputError(f"{reading.source} holds no data frame. Save one with saveRDS(as.data.frame(x), file).")
    name = chosen(arrays, frames or arrays, "object", reading)
    columns = list(_columns(name, objects[name], top=True))
    frame = pd.DataFrame({index: _series(column) for index, (_, column) in enumerate(columns)})
    labels = {name: _labels(column) for name, column in columns if isinstance(column, _Classed)}
    declared = {name: each for name, column in columns if (each := _declared(column))}
    return LabelledSource(frame.set_axis([name for name, _ in columns], axis="columns"), labels, declared)


def _converted(content: bytes, reading: Reading) -> Any:
    import rdata

    try:
        parsed = rdata.parser.parse_data(content, extension=".rda" if content.startswith(b"RD") else ".rds")
        stated = reading.options.encoding
        encoding = stated or ("utf-8" if parsed.extra.encoding in (None, "ANSI_X3.4-1968") else None)
        return rdata.conversion.convert(parsed, dict.fromkeys(_CLASSES, _Classed), default_encoding=encoding)
    except (NotImplementedError, RecursionError, ValueError) as error:
        if isinstance(error, ValueError) and "RObjectType" not in str(error):
            raise
        raise InputError(
            f"{reading.source} holds an R object of a kind that cannot be read here, such as a fitted model or a "
            'function. In R, save the data frame alone: saveRDS(data, "data.rds").'
        ) from None


def _declared(column: Any) -> Declared | None:
    if not isinstance(column, _Classed):
        return None
    if column.inherits("POSIXct"):
        return Declared(holds_dates=True, zone=_zone(column))
    if not column.inherits("factor"):
        return None
    levels = tuple(tidy(str(level)) for level in np.asarray(column.attributes["levels"]))
    return Declared(levels, column.inherits("ordered"), _contrasts(column.attributes.get("contrasts")))


def _contrasts(stored: Any) -> Contrasts | None:
    """R stores the name of a function, or a matrix."""
    if stored is None:
        return None
    values = np.asarray(stored)
    if values.ndim != 2:
        return Contrasts(str(values.ravel()[0]) if values.dtype.kind == "U" else "a sparse matrix")
    names = stored.coords.get(stored.dims[1]) if hasattr(stored, "coords") else None
    is_named = names is not None and np.asarray(names).dtype.kind in "UO"
    column_names = tuple(map(str, np.asarray(names))) if is_named else ()
    return Contrasts(rows=tuple(map(tuple, values.astype(float).tolist())), column_names=column_names)


def _zone(column: _Classed) -> str:
    return str(np.asarray(column.attributes.get("tzone", [""]))[0]) or "UTC"


def _columns(name: str, value: Any, top: bool = False) -> Iterator[tuple[str, Any]]:
    """The named columns in a value. Those of a matrix inside a data frame are named as `write.csv` names them."""
    prefix = "" if top else f"{name}."
    if isinstance(value, _Classed) and value.inherits("data.frame"):
        rows = value.attributes.get("row.names")
        if top and np.asarray(rows).dtype.kind == "U" and "rownames" not in value.value:
            yield "rownames", rows
        for inner, column in value.value.items():
            yield from _columns(f"{prefix}{inner}", column)
    elif isinstance(value, _Classed) and value.inherits("ts"):
        if top:
            yield "time", _times(value.attributes["tsp"][0], value.attributes["tsp"][2], len(value.value))
        yield from _columns(name, value.value, top)
    elif getattr(value, "ndim", 1) == 2:
        names = value.coords.get(value.dims[1]) if hasattr(value, "coords") else None
        names = range(1, value.shape[1] + 1) if names is None else np.asarray(names)
        for index, inner in enumerate(names):
            yield (f"{prefix}{inner}" if top or len(names) > 1 else name), value[:, index]
    else:
        yield name, value


def _times(start: float, frequency: float, count: int) -> Any:
    """The times of a `ts`, as dates if they are months or quarters."""
    times = start + np.arange(count) / frequency
    if frequency not in (4, 12) or not 1000 < start < 3000:
        return times
    return np.round(12 * (times - 1970)).astype(np.int64).astype("datetime64[M]").astype("datetime64[s]")


def _series(column: Any) -> Any:
    import pandas as pd

    classed = column if isinstance(column, _Classed) else _Classed(column, {})
    if isinstance(classed.value, list | dict):  # a column of lists, or a date in pieces
        return pd.Series([], dtype=float)
    values = pd.Series(np.asanyarray(classed.value))
    if classed.inherits("factor"):
        levels = pd.Series(np.asarray(classed.attributes["levels"]))
        return values.map(dict(enumerate(levels, start=1))).astype(pd.CategoricalDtype(levels.dropna().unique()))
    if classed.inherits("integer64"):
        whole = values.to_numpy().view(np.int64)
        return pd.Series(whole, dtype="Int64").mask(whole == np.iinfo(np.int64).min)
    if classed.inherits("Date"):
        return pd.to_datetime(values, unit="D", errors="coerce")
    if classed.inherits("POSIXct"):
        moments = pd.to_datetime(values, unit="s", errors="coerce", utc=True)
        return moments.dt.tz_convert(_zone(classed)).dt.tz_localize(None)
    declared = values.isin(np.asarray(classed.attributes.get("na_values", [])))
    if "na_range" in classed.attributes:
        declared |= values.between(*classed.attributes["na_range"])
    return values.mask(declared) if declared.any() else values


def _labels(column: _Classed) -> dict[Any, str]:
    """The value labels that haven keeps from a file of Stata or SPSS."""
    labels: Any = column.attributes.get("labels")
    if not hasattr(labels, "coords"):
        return {}
    return dict(zip(labels.values.tolist(), map(str, labels.coords[labels.dims[0]].values), strict=True))
