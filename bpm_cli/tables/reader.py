"""Reading a data file."""

import csv
import hashlib
from collections.abc import Sequence
from pathlib import Path

from bpm_cli.errors import InputError
from bpm_cli.spec.data import DataSpec
from bpm_cli.tables.cells import Cells, Text
from bpm_cli.tables.table import Table


class _Plain:
    def __init__(self, rows: list[list[str]]) -> None:
        self.names, self.rows, self.row_count = rows[0], rows[1:], len(rows) - 1
        self.decimal: str | None = "."

    def read(self, positions: Sequence[int], as_text: bool) -> list[Cells]:
        return [Text.of(row[position] for row in self.rows) for position in positions]

    def line(self, row: int) -> str:
        return f"line {row + 2}"


def read_table(path: Path, options: DataSpec) -> Table:
    if not path.is_file():
        raise InputError(f"The data file {path} does not exist.")
    content = path.read_bytes()
    rows = list(csv.reader(content.decode("utf-8-sig").splitlines()))
    return Table(_Plain(rows), path.name, hashlib.sha256(content).hexdigest(), options, [])
