"""Files that are not text. Each is known by its first bytes, and its library is imported only then."""

import io
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from bpm_cli.files import packages
from bpm_cli.files.cells import Cells, Source
from bpm_cli.files.frames import FrameSource, series_cells
from bpm_cli.files.intake import check_size, decoding, open_bytes, refuse_password
from bpm_cli.files.r_objects import read_r
from bpm_cli.files.reading import Reading
from bpm_cli.files.workbook import read_workbook
from bpm_cli.memory import memory_limit

_PARQUET = rb"PAR1.{0,8}[\x00-\x08\x15]"
_ENCRYPTED = rb".{8}ENCRYPTED(SAV|SPS)|PARE.{0,8}[\x00-\x08\x15]"


def _read_feather(content: bytes, _: Reading) -> Source:
    import pandas as pd

    return FrameSource(pd.read_feather(io.BytesIO(content)))


_FORMATS: dict[str, tuple[bytes, Callable[[bytes, Reading], Source]]] = {
    "a workbook": (rb"PK\x03\x04|\xd0\xcf\x11\xe0", read_workbook),
    "Feather": (rb"ARROW1\0\0", _read_feather),
    "Stata": (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", packages.read_stata),
    "SAS": (rb"\x00{12}\xc2\xea\x81\x60", packages.read_sas),
    "SAS transport": (rb"HEADER RECORD\*{7}LIB", packages.read_transport),
    "SPSS": (rb"\$FL[23]@\(#\)", packages.read_spss),
    "SPSS portable": (rb".{40}ASCII SPSS PORT FILE", packages.read_portable),
    "R data": (
        rb"RD[XAB][23]\r?\n[XAB]\r?\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
        read_r,
    ),
}


def binary_source(path: Path, reading: Reading) -> Source | None:
    """The columns of a file in one of these formats, or None for any other file."""
    with open_bytes(path) as stream:
        head = stream.read(80)
        if re.match(_ENCRYPTED, head, re.S):
            refuse_password(reading.source)
        if re.match(_PARQUET, head, re.S):
            return ParquetSource(path, reading.source)
        for kind, (signature, read) in _FORMATS.items():
            if re.match(signature, head, re.S):
                content, most = io.BytesIO(), memory_limit() / 2
                stream.seek(0)
                while chunk := stream.read(2**20):
                    content.write(chunk)
                    check_size(content.tell(), reading.source, most)
                with decoding(reading.source, kind):
                    return read(content.getvalue(), reading)
    return None


class ParquetSource(Source):
    """Reads one column at a time."""

    def __init__(self, path: Path, source: str) -> None:
        from pyarrow.parquet import ParquetFile

        self._path, self._source = path, source
        with decoding(source, "Parquet"), open_bytes(path) as stream:
            file = ParquetFile(stream)
            self.names, self.row_count = file.schema_arrow.names, file.metadata.num_rows

    def read(self, positions: Sequence[int], as_text: bool) -> list[Cells]:
        from pyarrow.parquet import ParquetFile

        with decoding(self._source, "Parquet"), open_bytes(self._path) as stream:
            file = ParquetFile(stream)
            columns = (file.read([self.names[position]], use_threads=False)[0] for position in positions)
            return [series_cells(each.to_pandas(integer_object_nulls=as_text), as_text) for each in columns]
