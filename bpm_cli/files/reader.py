"""The one way in for every data file.

The format is told from the file's first bytes, never from its name. Text goes through three steps:
`text_file` settles its encoding, `layout` finds the table in it, and `grid` or, for a large regular file,
`tall` gathers the columns. A small text file is read without importing pandas or Arrow.
"""

import hashlib
import lzma
import shutil
import tempfile
import weakref
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

from bpm_cli.conventions import CURRENT, Conventions
from bpm_cli.errors import NO_ROOM, InputError, RunError
from bpm_cli.files import intake
from bpm_cli.files.cells import Source
from bpm_cli.files.formats import binary_source
from bpm_cli.files.grid import GridSource
from bpm_cli.files.layout import find_layout, find_separator, sample_lines, split_lines
from bpm_cli.files.quotes import Quotes
from bpm_cli.files.reading import Reading, with_notes
from bpm_cli.files.table import Table
from bpm_cli.files.text_file import TextFile
from bpm_cli.memory import memory_limit
from bpm_cli.spec.data import DataSpec

TALL_BYTES = 4 * 2**20
"""From this size on, Arrow's speed repays its import."""


def read_table(path: Path, options: DataSpec, conventions: Conventions = CURRENT) -> Table:
    """The table in a file, or in a pipe. What it leaves in doubt is settled by `options`, or else noted or refused.

    `conventions` are those of the run being continued, which keeps the reading that it began with.
    """
    reading = Reading(intake.source_name(path), options, conventions)
    try:
        with with_notes(reading.notes), ExitStack() as copies:
            file = path
            if intake.is_stream(path):
                intake.save_stream(path, file := _temporary(copies))
            intake.check_is_file(file)
            # On an error the stream closes first, which ends the thread's work.
            with ThreadPoolExecutor(1) as thread, file.open("rb") as stream:
                digest = thread.submit(hashlib.file_digest, stream, "sha256")
                content, reading = _unzipped(file, reading, copies)
                cells = binary_source(content, reading) or _text_source(content, reading)
                table = Table(cells, digest.result().hexdigest(), reading)
            table.piped = None if file is path else file
            weakref.finalize(cells, copies.pop_all().close)  # Columns are read only when they are asked for.
            return table
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        if isinstance(error, OSError) and error.errno in NO_ROOM:
            raise RunError(
                f"Could not write a copy of {reading.source} in {tempfile.gettempdir()}: {error.strerror}. "
                "Free some space there, or name another folder in TMPDIR."
            ) from None
        cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        raise InputError(f"The data file {path} cannot be read: {cause}.") from None


def _temporary(copies: ExitStack) -> Path:
    folder = tempfile.mkdtemp(prefix="bpm-")
    copies.callback(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder) / "data"


def _unzipped(path: Path, reading: Reading, copies: ExitStack) -> tuple[Path, Reading]:
    files = {file.filename: file for file in intake.archived_files(path, reading.source)}
    if not files:
        return path, reading
    name = next(iter(files))
    if len(files) > 1:
        name = intake.chosen(list(files), list(files), "file", reading)
        reading = replace(reading, options=reading.options.model_copy(update={"sheet": None}))
    intake.unpack(path, files[name], copy := _temporary(copies), reading.source)
    return copy, replace(reading, source=f"{name} in {reading.source}")


def _text_source(path: Path, reading: Reading) -> Source:
    source, options = reading.source, reading.options
    file = TextFile.scan(path, reading)
    head = sample_lines(file.lines(), min(options.skip or 0, file.size))
    if head[0].lstrip()[:15].lower().startswith(("<!doctype", "<html", "<?xml", "version https:", "[{", '{"')):
        raise InputError(f"{source} is not a table: it starts `{head[0].strip()[:40]}`. Save the data as CSV.")
    separator = options.separator or find_separator(head, options, source)
    layout = find_layout(split_lines(head, separator, source), reading)
    # Semicolons are the mark of a country where 1.234 may be a whole number.
    decimal = layout.decimal or (None if separator == ";" else ".")
    layout = replace(layout, decimal=decimal)
    quotes = Quotes.of(file, separator, head[layout.start - 1 :])
    if file.size >= TALL_BYTES:
        from bpm_cli.files.tall import Irregular, TallSource

        with suppress(Irregular):
            return TallSource(file, quotes, layout, reading)
    if file.size > memory_limit() / 4:
        raise InputError(
            f"{source} holds {file.size / 1e9:.3g} GB of irregular text, over a quarter of the memory "
            "available. Save it as Parquet, or as CSV with one row on every line and no footer."
        )
    return GridSource(split_lines(file.lines(), separator, source), layout, reading, quotes=quotes)
