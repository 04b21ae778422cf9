"""A sheet of a workbook as a source of columns, with its merged cells and its formulas' errors."""

import io
from dataclasses import replace
from typing import Any

from bpm_cli.files.cells import Source
from bpm_cli.files.frames import cell_text
from bpm_cli.files.grid import GridSource
from bpm_cli.files.intake import chosen, refuse_password
from bpm_cli.files.layout import SAMPLE_LINES, Record, find_layout, is_blank
from bpm_cli.files.numerals import is_number
from bpm_cli.files.reading import Reading
from bpm_cli.files.sheet_marks import sheet_marks


def read_workbook(content: bytes, reading: Reading) -> Source:
    name, sheet = _sheet(content, reading)
    top, left = sheet.start or (0, 0)
    stored = sheet.to_python()
    rows = [[cell_text(cell) for cell in row] for row in stored]
    records = [Record(line, cells) for line, cells in enumerate(rows, start=top + 1) if not is_blank(cells)]
    layout = find_layout(records, reading)
    if reading.options.decimal == ",":
        # That setting describes numbers stored as text. Those stored as numbers must follow it.
        for cells, values in zip(rows, stored, strict=True):
            for index, value in enumerate(values):
                cells[index] = cells[index].replace(".", ",") if isinstance(value, float) else cells[index]

    def in_data(row: int, column: int) -> bool:
        return layout.start - 1 <= row < top + len(rows) and 0 <= column - left < len(layout.names)

    errors, merges = sheet_marks(content, name, sheet)
    for (row, column), error in errors.items():
        if in_data(row, column) and reading.conventions.repairs_data:
            rows[row - top][column - left] = error
    merges = [(first, last, column) for first, last, column in merges if last > first and in_data(first, column)]
    if merges and reading.mends(f"A merged cell of {reading.source} gives its value to every row that it spans."):
        # From the bottom up, and only as far as the next, because pandas writes spans that overlap.
        limits: dict[int, int] = {}
        for first, last, column in sorted(merges, reverse=True):
            last, limits[column] = min(last, limits.get(column, last)), first - 1
            for cells in rows[first - top + 1 : last - top + 1]:
                if not is_blank(cells):
                    cells[column - left] = rows[first - top][column - left]
    return GridSource(records, replace(layout, decimal="."), reading, unit="row")


def _sheet(content: bytes, reading: Reading) -> tuple[str, Any]:
    from python_calamine import CalamineWorkbook, PasswordError, SheetVisibleEnum

    # An encrypted .xlsx is an older kind of container, with a part of this name.
    if not content.startswith(b"PK") and "EncryptedPackage".encode("utf-16-le") in content:
        refuse_password(reading.source)
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    except PasswordError:
        refuse_password(reading.source)
    shown = [each.name for each in book.sheets_metadata if each.visible == SheetVisibleEnum.Visible]
    sheets = {name: book.get_sheet_by_name(name) for name in shown if reading.options.sheet is None}
    filled = [name for name, sheet in sheets.items() if sheet.height > 0]
    if len(filled) > 1 and len(tables := [name for name in filled if _holds_numbers(sheets[name])]) == 1:
        reading.note(f"Read the sheet '{tables[0]}' of {reading.source}, the only one with numbers. See data.sheet.")
        filled = tables
    name = chosen(book.sheet_names, filled or book.sheet_names[:1], "sheet", reading)
    return name, sheets[name] if name in sheets else book.get_sheet_by_name(name)


def _holds_numbers(sheet: Any) -> bool:
    """In several rows, which tells a table from a sheet of notes."""
    rows = sheet.to_python(nrows=SAMPLE_LINES)
    return sum(any(is_number(cell_text(cell)) for cell in row) for row in rows) > 1
