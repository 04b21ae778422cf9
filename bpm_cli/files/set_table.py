"""A table in which some columns are set to one value in every row."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from bpm_cli.files.table import Cells, Table, Text


class SetTable(Table):
    """Each of `values` is a column of one row, which the table need not have. Messages still point into its file."""

    def __init__(self, table: Table, values: Mapping[str, Cells]) -> None:
        vars(self).update(vars(table))
        self._values = values

    def resolve(self, name: str) -> str:
        return name if name in self._values else super().resolve(name)

    def cells(self, names: Iterable[str], as_text: bool = False) -> list[Cells]:
        names = list(names)
        read = iter(super().cells([name for name in names if name not in self._values], as_text))
        return [self._repeated(self._values[name]) if name in self._values else next(read) for name in names]

    def _repeated(self, value: Cells) -> Cells:
        if isinstance(value, Text):
            return replace(value, codes=np.repeat(value.codes, len(self)))
        return np.repeat(value, len(self))
