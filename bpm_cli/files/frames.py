"""A pandas DataFrame as a source of columns: simulated data, the API's input, and the files of other programs."""

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.files.cells import Cells, Source, Text, number_label, tidy
from bpm_cli.files.declared import Declared

_ROWS_AT_ONCE = 2**18
"""Bounds the memory that numbers take while they are text."""


class FrameSource(Source):
    """The columns of a DataFrame."""

    def __init__(self, frame: Any) -> None:
        import pandas as pd

        # A series often has its dates, and a panel its groups, in the index.
        named = [name for name in frame.index.names if name is not None]
        if (named or isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)) and not any(
            name in frame.columns for name in named or ["index"]
        ):
            frame = frame.reset_index()
        self.frame = frame
        self.names = [str(name) for name in frame.columns]
        self.row_count = len(frame)

    def read(self, positions: Sequence[int], as_text: bool) -> list[Cells]:
        return [series_cells(self.frame.iloc[:, position], as_text) for position in positions]

    def checksum(self) -> str:
        """A hash of the names and values that does not depend on the version of pandas."""
        digest = hashlib.sha256(repr(self.names).encode())
        for position in range(len(self.names)):
            series = self.frame.iloc[:, position]
            if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biufM":
                digest.update(series.dtype.str.encode() + series.to_numpy().tobytes())
            else:
                text = _series_text(series)
                digest.update(repr(text.levels).encode() + text.codes.tobytes())
        return digest.hexdigest()


class LabelledSource(FrameSource):
    """A frame from a statistics package, with the labels of each column's values.

    `from_r` is what R's attributes declare of a column. The order of an R factor's levels sets its reference level.
    """

    def __init__(
        self, frame: Any, labels: Mapping[str, Mapping[Any, str]], from_r: Mapping[str, Declared] | None = None
    ) -> None:
        super().__init__(frame)
        self._labels = labels
        self._from_r = from_r or {}

    def read(self, positions: Sequence[int], as_text: bool) -> list[Cells]:
        return [self._column(position, as_text) for position in positions]

    def _column(self, position: int, as_text: bool) -> Cells:
        name = self.names[position]
        labels = self._labels.get(name)
        cells = series_cells(self.frame.iloc[:, position], as_text and not labels)
        if isinstance(cells, Text):
            if name in self._from_r:
                cells = replace(cells, declared=self._from_r[name])
                return replace(cells, orders=("term", "binary", "ordinal")) if cells.categorical else cells
            return cells.renamed(_label_names(cells.levels, labels)) if labels else cells
        spelt = {number_label(code): label for code, label in (labels or {}).items() if not isinstance(code, str)}
        if not spelt or not np.isin(cells, [float(code) for code in spelt]).any():
            return cells
        # Labels on only some of the values, such as `99 or more` among ages, do not make a factor.
        text = Text.of_numbers(cells)
        whole = all(level in spelt for level in text.levels)
        stored = {level: float(level) for level in text.levels}
        text = Text(text.codes, text.levels, whole, stored, ("binary", "ordinal"), stores_numbers=True)
        return text.renamed(_label_names(text.levels, spelt))


def _label_names(codes: list[str], labels: Mapping[Any, str]) -> list[str]:
    """The label of each code, or the code itself. Codes that share a label stay apart."""
    names = [tidy(labels.get(code, code)) or code for code in codes]
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name} ({code})" for name, code in zip(names, codes, strict=True)]


def series_cells(series: Any, as_text: bool) -> Cells:
    kind = series.dtype.kind
    # Identifiers can be whole numbers too long for a float. A logical column stays False and True, to be known as one.
    if kind == "f" or (kind in "iu" and not as_text):
        numbers = series.to_numpy(dtype=np.float64, na_value=np.nan)
        return _as_typed(numbers) if kind == "f" and series.dtype.itemsize == 4 else numbers
    return _series_text(series)


def _series_text(series: Any) -> Text:
    try:
        codes, distinct = series.factorize()
    except (TypeError, NotImplementedError):  # cells that hold lists
        codes, distinct = series.map(str).factorize()
    text = Text(codes.astype(np.int64), [cell_text(cell) for cell in distinct], series.dtype == "category")
    if not text.categorical:
        holds_dates = len(distinct) > 0 and all(isinstance(cell, date) for cell in distinct)
        return replace(text, declared=Declared(holds_dates=holds_dates))
    categories = [cell_text(cell) for cell in series.cat.categories]
    # pandas sorts the categories that it is not given, and that order means nothing.
    chosen = series.cat.ordered or categories != sorted(categories)
    stored = {level: float(code) for code, level in enumerate(categories)}
    declared = Declared(tuple(map(tidy, categories)), is_ordered=bool(series.cat.ordered))
    return replace(text, stored=stored, orders=("binary", "ordinal") if chosen else (), declared=declared)


def cell_text(cell: Any) -> str:
    """A stored value as it would stand in a CSV file."""
    if isinstance(cell, float | np.floating):
        return number_label(float(cell))
    if isinstance(cell, bytes):
        try:
            return cell.decode()
        except UnicodeDecodeError:
            return cell.decode("cp1252", errors="backslashreplace")
    return str(cell).removesuffix(" 00:00:00") if hasattr(cell, "hour") else str(cell)


def _as_typed(numbers: Floats) -> Floats:
    """Single-precision values as the decimals that were typed: 0.1, not 0.10000000149."""
    import pyarrow as pa

    for start in range(0, len(numbers), _ROWS_AT_ONCE):
        part = numbers[start : start + _ROWS_AT_ONCE]
        decimals = pa.array(part.astype(np.float32)).cast(pa.string()).cast(pa.float64()).to_numpy()
        np.copyto(part, decimals, where=part != np.trunc(part))
    return numbers
