"""The files of Stata, SAS and SPSS, with their value labels. What a file declares to be missing is missing."""

import io
import re
from contextlib import suppress
from typing import Any

from bpm_cli.errors import InputError
from bpm_cli.files.cells import Source
from bpm_cli.files.frames import FrameSource, LabelledSource
from bpm_cli.files.reading import Reading

_STATA_DATE = re.compile(r"%-?(t[cCdwmqh]|d)")
"""The display formats of dates. `%ty` is not among them: it marks a year, which is stored as itself."""
_RECORD = 80
"""A SAS transport file is written in records of this many bytes."""
_NEAREST_FAR_DATE = 500_000
"""A stored number nearer to 0 is a date between the years 1 and 9999, whichever unit and origin it has."""


def read_stata(content: bytes, reading: Reading) -> Source:
    """The values come through pandas, which is many times faster, and their labels through pyreadstat."""
    import pandas as pd

    if not reading.conventions.repairs_data:
        return _by_pandas(content, reading, "stata")
    encoding = reading.options.encoding
    about = _read("dta", content, reading, encoding=encoding, metadataonly=True)[1]
    frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False, convert_dates=False)
    frame.columns = about.column_names
    formats = [about.original_variable_types[name] or "" for name in about.column_names]
    if dated := [index for index, shown in enumerate(formats) if _STATA_DATE.match(shown)]:
        dates = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
        for index in dated:
            frame.isetitem(index, dates.iloc[:, index])
    # Files before Stata 14 do not name their encoding, and pandas knows only Latin-1.
    texts = [name for name, kind in about.readstat_variable_types.items() if kind == "string"]
    if texts and encoding:
        frame[texts] = _read("dta", content, reading, encoding=encoding, usecols=texts)[0]
    return LabelledSource(frame, about.variable_value_labels)


def read_sas(content: bytes, reading: Reading) -> Source:
    if not reading.conventions.repairs_data:
        return _by_pandas(content, reading, "sas7bdat")
    return FrameSource(_read("sas7bdat", content, reading, encoding=reading.options.encoding)[0])


def read_transport(content: bytes, reading: Reading) -> Source:
    if not reading.conventions.repairs_data:
        return _by_pandas(content, reading, "xport")
    if len(re.findall(rb"HEADER RECORD\*{7}MEMB", content)) > 1:
        raise InputError(f"{reading.source} holds several data sets. Export the one that you want by itself.")
    try:
        frame, about = _read("xport", content, reading, encoding=reading.options.encoding)
    except UnicodeDecodeError:
        frame, about = _read("xport", content, reading, encoding="cp1252")
        reading.note(f"{reading.source} is not UTF-8, and was read as cp1252. If that is wrong, set data.encoding.")
    # The format records no number of rows, but only blanks may follow the last whole row.
    start = content.index(b"HEADER RECORD*******OBS") + _RECORD
    end = start + len(frame) * sum(about.variable_storage_width.values())
    if len(content) % _RECORD or content[end:].strip(b" \0"):
        raise InputError(f"{reading.source} is cut short after data row {len(frame):,}. Copy or export it again.")
    return FrameSource(frame)


def read_spss(content: bytes, reading: Reading) -> Source:
    frame, about = _read("sav", content, reading, encoding=reading.options.encoding)
    return LabelledSource(frame, about.variable_value_labels)


def read_portable(content: bytes, reading: Reading) -> Source:
    frame, about = _read("por", content, reading)
    return LabelledSource(frame, about.variable_value_labels)


def _read(suffix: str, content: bytes, reading: Reading, **options: Any) -> tuple[Any, Any]:
    """The frame and what the file says of it. A column with a date that Python cannot hold stays numbers."""
    import pyreadstat

    def read(**more: Any) -> tuple[Any, Any]:
        return getattr(pyreadstat, f"read_{suffix}")(io.BytesIO(content), **(options | more))

    def overflows(name: str) -> bool:
        try:
            read(usecols=[name])
        except OverflowError:
            return True
        return False

    with suppress(OverflowError):
        return read()
    frame, about = read(disable_datetime_conversion=True)
    sizes = frame.select_dtypes("number").abs().max()
    far = [name for name in sizes.index[sizes > _NEAREST_FAR_DATE] if overflows(name)]
    if others := [name for name in frame.columns if name not in far]:
        frame[others] = read(usecols=others)[0]
    for name in far:
        reading.note(
            f"Column '{name}' of {reading.source} has a date outside the years 1 to 9999, in data row "
            f"{frame[name].abs().idxmax() + 1:,}, so it is read as the numbers that the file stores."
        )
    return frame, about


def _by_pandas(content: bytes, reading: Reading, kind: str) -> Source:
    """For a stored run that began without the repairs, and read these files with pandas alone."""
    import pandas as pd

    if kind != "sas7bdat":
        differences = "value labels and years" if kind == "stata" else "zeros and the last rows"
        reading.note(
            f"This run keeps the reading of the data that it began with. A new run may differ in {differences}."
        )
    if kind != "stata":
        return FrameSource(pd.read_sas(io.BytesIO(content), format=kind, encoding=reading.options.encoding))
    try:
        return FrameSource(pd.read_stata(io.BytesIO(content)))
    except ValueError:  # one label for several codes
        return FrameSource(pd.read_stata(io.BytesIO(content), convert_categoricals=False))
