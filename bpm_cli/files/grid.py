"""Rows of text cells, from a text file or a spreadsheet, gathered into columns.

This is the reader that copes with everything: blank rows, comments, footers, ragged ends. Each column is
held as a few long strings, which cost about what the file does, and is split only when asked for.
"""

import re
from array import array
from collections.abc import Collection, Iterable, Sequence
from itertools import chain, pairwise

import numpy as np

from bpm_cli.arrays import Ints
from bpm_cli.errors import InputError
from bpm_cli.files.cells import END_ROWS, Cells, Source, Text, tidy
from bpm_cli.files.layout import Layout, Record, cell_kind, is_blank
from bpm_cli.files.numerals import is_number
from bpm_cli.files.quotes import Quotes
from bpm_cli.files.reading import Reading, counted

_ROWS_AT_ONCE = 20_000
_JOINT = "\0"
_MOST_FOOTER_LINES = 20
_COMPARED_LABELS = 20
_FURTHER_WORDS = 2
"""By how many words a label may be longer than those above it, before it is taken for a sentence."""


class GridSource(Source):
    """The data rows among `records`. `unit` is what the file's editor calls a line."""

    def __init__(
        self,
        records: Iterable[Record],
        layout: Layout,
        reading: Reading,
        unit: str = "line",
        quotes: Quotes | None = None,
    ) -> None:
        self.names, self.other_names, self.decimal = layout.names, layout.other_names, layout.decimal
        self._source, self._note, self._unit = reading.source, reading.note, unit
        self._quotes = quotes
        self._keeps_bare_labels = reading.conventions.keeps_clean_files
        self._lines = array("q")
        self._chunks: list[list[str]] = [[] for _ in self.names]
        self._pending: list[list[str]] = []
        self._ends: list[list[str]] = []
        rows = (record for record in records if record.line >= layout.start)
        if len(self.names) == 1:
            self._gather_one_column(rows)
        else:
            self._gather(rows)
        self._flush()
        self.row_count = len(self._lines)

    def read(self, positions: Sequence[int], as_text: bool) -> list[Cells]:
        return [self._column(position) for position in positions]

    def _column(self, position: int) -> Text:
        return Text.of(chain.from_iterable(chunk.split(_JOINT) for chunk in self._chunks[position]))

    def line(self, row: int) -> str:
        return f"{self._unit} {self._lines[row]}"

    def ends(self) -> list[list[str]]:
        return self._ends

    def marks_as_text(self, position: int) -> bool:
        return self.quotes(position)

    def quotes(self, position: int) -> bool:
        return self._quotes is not None and position in self._quotes.columns

    def quoted_rows(self, position: int, spellings: Collection[str]) -> Ints:
        lines = self._quotes.lines_with(position, spellings) if self._quotes else []
        return np.flatnonzero(np.isin(self._lines, lines))

    def _add(self, line: int, cells: list[str]) -> None:
        if len(self._pending) == _ROWS_AT_ONCE:
            self._flush()
        self._lines.append(line)
        self._pending.append(cells)

    def _flush(self) -> None:
        for chunks, column in zip(self._chunks, zip(*self._pending, strict=False), strict=False):
            chunks.append(_JOINT.join(column))
            if "\n" in chunks[-1] or chunks[-1].count(_JOINT) >= len(column):
                self._check_cells(column)
        rows = self._ends + self._pending
        self._ends, self._pending = rows[:END_ROWS] + rows[END_ROWS:][-END_ROWS:], []

    def _check_cells(self, column: Sequence[str]) -> None:
        """A stray quote silently swallows the rows after it into one cell."""
        for line, cell in zip(self._lines[-len(column) :], column, strict=True):
            if _JOINT in cell:
                raise InputError(f"{self._source}, {self._unit} {line}: holds a zero byte. It may be damaged.")
            for inner in cell.split("\n")[1:] if self._unit == "line" else ():
                parts = max((inner.split(mark) for mark in ",;\t|"), key=len)
                if len(parts) == len(self.names) and any(is_number(tidy(part)) for part in parts):
                    raise InputError(f"{self._source}, line {line}: a quote opens and is not closed.")

    def _gather(self, records: Iterable[Record]) -> None:
        width = len(self.names)
        loose: list[Record] = []  # lines of prose, which are a footer if no data follow them
        for record in records:
            cells = record.cells
            if len(cells) == width and not loose and cells[-1].strip():
                self._add(*record)
            elif is_blank(cells) or (cells[0].startswith("#") and len(cells) != width):
                continue
            elif not loose and self._is_bare_label(record):
                self._add(*record)
            elif self._is_prose(cells) and len(loose) < _MOST_FOOTER_LINES:
                loose.append(record)
            else:
                for row in (*loose, record):
                    self._add_checked(row)
                loose = []
        if loose and self._lines and not self._known_label(loose):
            self._note(f"Skipped the text below the data of {self._source}, at {self._unit} {loose[0].line}.")
        else:
            for row in loose:
                self._add_checked(row)

    def _is_prose(self, cells: list[str]) -> bool:
        if not re.search(r"[^\W\d]{3}|^[`=*_-]{3}", cells[0]):
            return False
        return is_blank(cells[1:]) or (len(cells) != len(self.names) and not any(map(is_number, cells)))

    def _is_bare_label(self, record: Record) -> bool:
        """Whether a row with only its first cell filled goes on from the rows above, as one more of their labels."""
        cells = record.cells
        if not (self._keeps_bare_labels and self._pending and len(cells) == len(self.names) and is_blank(cells[1:])):
            return False
        labels = [row[0] for row in self._pending[-_COMPARED_LABELS:]]
        if record.line > self._lines[-1] + 1 or not any(cell_kind(label) == "word" for label in labels):
            return False
        if ":" in cells[0] and not any(":" in label for label in labels):
            return False
        return len(cells[0].split()) <= max(len(label.split()) for label in labels) + _FURTHER_WORDS

    def _known_label(self, records: list[Record]) -> bool:
        """Whether what looks like a footer is a last row that has only its first cell."""
        return any(row[0] == records[0].cells[0] for row in self._pending)

    def _add_checked(self, record: Record) -> None:
        width = len(self.names)
        if len(record.cells) < width or not is_blank(record.cells[width:]):
            fix = "Give it a cell for every column, with NA for a missing value."
            if len(record.cells) > width:
                fix = "Quote any cell that holds the separator, or check data.separator and data.skip."
            if any("\n" in cell for cell in record.cells):
                fix = "Look for a quote that is not closed."
            raise InputError(
                f"{self._source}, {self._unit} {record.line}: has {counted(len(record.cells), 'cell')}, "
                f"but the table has {counted(width, 'column')}. {fix}"
            )
        self._add(*record)

    def _gather_one_column(self, records: Iterable[Record]) -> None:
        """A spreadsheet saves an empty cell of a lone column as a blank line, so that is a missing value."""
        rows = [record for record in records if not is_blank(record.cells) or record.cells == [""]]
        gaps = [later.line - row.line - 1 for row, later in pairwise(rows)]
        if len(gaps) > 1 and min(gaps) > 0:  # double spacing
            gaps = [(gap + 1) // (min(gaps) + 1) - 1 for gap in gaps]
        blanks: list[int] = []
        for row, gap in zip(rows, [*gaps, 0], strict=False):
            self._add_checked(row)
            for line in range(row.line + 1, row.line + 1 + gap):
                blanks.append(line)
                self._add(line, [""])
        if blanks:
            self._note(
                f"{self._source} has one column, so a blank {self._unit} between its values is a "
                f"missing value ({len(blanks):,} of them, the first at {self._unit} {blanks[0]})."
            )
