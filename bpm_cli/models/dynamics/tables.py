"""The small tables of numbers that a stratified model reads, such as a contact matrix."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.files.attachments import Attachment
from bpm_cli.files.table import counted

_MOST_BYTES = 2**22
"""A table of the most strata each way is smaller."""


@dataclass(frozen=True, eq=False)
class Lookup:
    values: Floats
    """A vector or a matrix."""
    labels: list[list[str]]
    """Along each axis, as far as the file has them."""

    @property
    def shape_in_words(self) -> str:
        if self.values.ndim == 1:
            return f"is a list of {counted(len(self.values), 'number')}"
        return f"has {counted(self.values.shape[0], 'row')} and {counted(self.values.shape[1], 'column')} of numbers"

    def position(self, axis: int, strata: tuple[str, ...], position: int) -> int:
        """By label if the file has the strata's own labels, in any order. Otherwise by position."""
        labels = self.labels[axis]
        return labels.index(strata[position]) if sorted(labels) == sorted(strata) else position


def read_lookup(name: str, source: str | list[float] | list[list[float]], sizes: set[int]) -> Lookup:
    """`sizes` are those of the indices, which tell labels that are numbers from values."""
    key = f"model.tables.{name}"
    if not isinstance(source, str):
        if not source or len({np.size(row) for row in source}) > 1:
            raise InputError(f"{key} is empty, or its rows differ in length. Give each a number for each stratum.")
        return Lookup(np.array(source, float), [[], []])
    rows = _cells(key, Path(source))
    has_header = any(map(_is_text, rows[0][1:] or rows[0])) or (rows[0][0] == "" and len(rows) > 1)
    has_header |= len(rows) > 1 and len(rows) not in sizes and len(rows) - 1 in sizes and _counts_up(rows[0])
    header, body = (rows[0], rows[1:]) if has_header else ([], rows)
    if not body or len({len(row) for row in body}) > 1:
        raise InputError(f"{key}: {source} has no numbers, or its rows differ in length. Correct the file.")
    firsts, width = [row[0] for row in body], len(body[0])
    has_names = any(map(_is_text, firsts)) or header[:1] == [""]
    has_names |= width not in sizes and (width - 1 in sizes or width == 2) and _counts_up(firsts)
    has_names &= width > 1
    numbers = [row[1:] if has_names else row for row in body]
    for number, row in enumerate(numbers, 2 if has_header else 1):
        if wrong := [cell for cell in row if _is_text(cell)]:
            raise InputError(f"{key}: row {number} of {source} has {wrong[0]!r:.40}, which is no number. Correct it.")
    values = np.array(numbers, float)
    labels = [firsts if has_names else [], header[-values.shape[1] :]]
    if 1 in values.shape:
        return Lookup(values.ravel(), [labels[0] if values.shape[1] == 1 else labels[1]])
    return Lookup(values, labels)


def _cells(key: str, path: Path) -> list[list[str]]:
    try:
        if not path.is_file() or path.stat().st_size > _MOST_BYTES:
            raise InputError(f"{key}: {path} is not there, or is not a small file. Give a CSV file or a list.")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{key}: {path} cannot be read: {error.strerror}.") from None
    rows = [[cell.strip() for cell in row] for row in Attachment(f"{key}: {path}", content).rows()]
    if not rows:
        raise InputError(f"{key}: {path} is empty. Give it a number for each stratum.")
    return rows


def _is_text(cell: str) -> bool:
    try:
        return not math.isfinite(float(cell))
    except ValueError:
        return True


def _counts_up(cells: list[str]) -> bool:
    """Whether they number rows or columns, from 0 or from 1."""
    return any(cells == [str(first + step) for step in range(len(cells))] for first in (0, 1))
