"""Files that are not text: workbooks, Parquet, Stata and SAS. Each is known by its first bytes."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from bpm_cli.errors import InputError, suggestion
from bpm_cli.files.cells import Cells, Source
from bpm_cli.files.frames import FrameSource, cell_text, series_cells
from bpm_cli.files.grid import GridSource
from bpm_cli.files.layout import Record, find_layout, is_blank
from bpm_cli.files.text_file import open_bytes
from bpm_cli.spec.data import DataSpec

_SIGNATURES = {
    "a workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1.{0,8}[\x00-\x08\x15]",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
}


def binary_source(path: Path, options: DataSpec, notes: list[str]) -> Source | None:
    """The columns of a file in one of these formats, or None for any other file."""
    with open_bytes(path) as stream:
        head = stream.read(32)
    kind = next((kind for kind, signature in _SIGNATURES.items() if re.match(signature, head, re.S)), None)
    if kind is None:
        return None
    with _reading(path, kind):
        if kind == "Parquet":
            return ParquetSource(path)
        with open_bytes(path) as stream:
            content = io.BytesIO(stream.read())
        if kind == "a workbook":
            return _workbook(content, path.name, options, notes)
        import pandas as pd

        if kind == "Stata":
            return FrameSource(_stata(content, path.name, notes))
        layout = "sas7bdat" if kind == "SAS" else "xport"
        return FrameSource(pd.read_sas(content, format=layout, encoding=options.encoding))


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    """These libraries fail on a damaged file with errors of every type."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        advice = "It may be damaged or cut short" + (", or a zip archive to unpack" * (kind == "a workbook"))
        raise InputError(f"{path.name} cannot be read as {kind} ({error!s:.200}). {advice}.") from None


def _stata(content: io.BytesIO, source: str, notes: list[str]) -> Any:
    import pandas as pd

    try:
        return pd.read_stata(io.BytesIO(content.getvalue()))
    except ValueError:  # one label for several codes
        frame = pd.read_stata(content, convert_categoricals=False)
    notes.append(f"The value labels of {source} repeat, so its codes are used in their place.")
    return frame


def _workbook(content: io.BytesIO, source: str, options: DataSpec, notes: list[str]) -> Source:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(content)
    names = book.sheet_names
    if options.sheet is None:
        shown = [sheet.name for sheet in book.sheets_metadata if sheet.visible == SheetVisibleEnum.Visible]
        filled = [name for name in shown if book.get_sheet_by_name(name).height > 0] or names[:1]
        if len(filled) > 1:
            raise InputError(f"{source} has several sheets: {', '.join(filled)}. Set data.sheet to one.")
        name = filled[0]
    else:
        known = {str(number): name for number, name in enumerate(names, start=1)}
        known |= {name.casefold(): name for name in names}
        if (wanted := str(options.sheet).casefold()) not in known:
            raise InputError(f"data.sheet: {source} has no sheet '{options.sheet}'. {suggestion(wanted, names)}")
        name = known[wanted]
    sheet = book.get_sheet_by_name(name)
    top = sheet.start[0] if sheet.start else 0
    rows = ([cell_text(cell) for cell in row] for row in sheet.to_python())
    records = [Record(line, cells) for line, cells in enumerate(rows, start=top + 1) if not is_blank(cells)]
    layout = find_layout(records, options, source, notes)
    if options.decimal == ",":
        # That setting describes numbers stored as text. Those stored as numbers must follow it.
        stored = sheet.to_python()
        for line, cells in records:
            for index, cell in enumerate(stored[line - top - 1]):
                cells[index] = cells[index].replace(".", ",") if isinstance(cell, float) else cells[index]
    return GridSource(records, replace(layout, decimal="."), source, notes, unit="row")


class ParquetSource(Source):
    """Reads one column at a time."""

    def __init__(self, path: Path) -> None:
        from pyarrow.parquet import ParquetFile

        self._path = path
        with open_bytes(path) as stream:
            file = ParquetFile(stream)
            self.names: list[str] = file.schema_arrow.names
            self.row_count: int = file.metadata.num_rows

    def read(self, positions: Sequence[int], as_text: bool) -> list[Cells]:
        from pyarrow.parquet import ParquetFile

        with _reading(self._path, "Parquet"), open_bytes(self._path) as stream:
            file = ParquetFile(stream)
            columns = (file.read([self.names[position]], use_threads=False)[0] for position in positions)
            return [series_cells(each.to_pandas(integer_object_nulls=as_text), as_text) for each in columns]
