"""What a text file declares by its quotes. R's `write.csv` quotes labels, and neither numbers nor a missing value."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from bpm_cli.files.layout import cell_kind, split_lines
from bpm_cli.files.text_file import TextFile

_QUOTED = re.compile(r'"((?:[^"]|"")*+)"')
_MARK = "\ufdd0"
"""Put at the end of each quoted cell, to outlast the parser. Unicode reserves it for such uses."""
_SAMPLED_LINES = 100


def _marked(line: str) -> str:
    return _QUOTED.sub(rf'"\1{_MARK}"', line)


@dataclass(frozen=True)
class Quotes:
    file: TextFile
    separator: str
    columns: frozenset[int]
    """Those whose cells all stand in quotes, if other columns have numbers that do not."""

    @classmethod
    def of(cls, file: TextFile, separator: str, data_lines: list[str]) -> "Quotes":
        lines = data_lines[:_SAMPLED_LINES]
        if not any('"' in line for line in lines):
            return cls(file, separator, frozenset())
        records = split_lines(map(_marked, lines), separator, file.source)
        rows = [record.cells for record in records if len(record.cells) > 1]
        columns = [[cell for cell in column if cell_kind(cell) != "missing"] for column in zip(*rows, strict=False)]
        if not any(cell_kind(cell) == "number" for column in columns for cell in column):
            return cls(file, separator, frozenset())
        quoted = (index for index, column in enumerate(columns) if all(cell.endswith(_MARK) for cell in column))
        return cls(file, separator, frozenset(quoted))

    def lines_with(self, position: int, spellings: Collection[str]) -> list[int]:
        """The lines on which a column has one of these spellings in quotes."""
        occurs = re.compile("|".join(re.escape(f'"{spelling}"') for spelling in spellings)).search
        wanted, found = {spelling + _MARK for spelling in spellings}, []
        for number, line in enumerate(self.file.lines(), start=1):
            if occurs(line):
                cells = next(split_lines([_marked(line)], self.separator, self.file.source)).cells
                if wanted.intersection(cells[position : position + 1]):
                    found.append(number)
        return found
