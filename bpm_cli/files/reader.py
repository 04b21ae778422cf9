"""The one way in for every data file.

The format is told from the file's first bytes, never from its name. Text goes through three steps:
`text_file` settles its encoding, `layout` finds the table in it, and `grid` or, for a large regular file,
`tall` gathers the columns. A small text file is read without importing pandas or Arrow.
"""

import hashlib
import lzma
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

from bpm_cli.errors import InputError, suggestion
from bpm_cli.files.cells import Source
from bpm_cli.files.formats import binary_source
from bpm_cli.files.grid import GridSource
from bpm_cli.files.layout import SAMPLE_LINES, find_layout, find_separator, split_lines
from bpm_cli.files.reading import Reading
from bpm_cli.files.table import Table
from bpm_cli.files.text_file import TextFile
from bpm_cli.memory import memory_limit
from bpm_cli.spec.data import DataSpec

TALL_BYTES = 4 * 2**20
"""From this size on, Arrow's speed repays its import."""


def read_table(path: Path, options: DataSpec, stored_format: int | None = None) -> Table:
    """The table in a file. What the file leaves in doubt is settled by `options`, or else refused."""
    notes: list[str] = []
    try:
        _check_is_file(path)
        # On an error the stream closes first, which ends the thread's work.
        with ThreadPoolExecutor(1) as thread, path.open("rb") as stream:
            digest = thread.submit(hashlib.file_digest, stream, "sha256")
            cells = binary_source(path, options, notes) or _text_source(path, options, notes)
            return Table(cells, digest.result().hexdigest(), Reading(path.name, options, stored_format, notes))
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        raise InputError(f"The data file {path} cannot be read: {cause}.") from None


def _check_is_file(path: Path) -> None:
    if path.is_file():
        return
    if path.exists():
        kind = "a folder" if path.is_dir() else "a pipe or a device"
        raise InputError(f"The data file {path} is {kind}. Give the path of a file.")
    nearby = [entry.name for entry in islice(path.parent.iterdir(), 1000)] if path.parent.is_dir() else []
    hint = suggestion(path.name, nearby)
    raise InputError(f"The data file {path} does not exist.{f' {hint}' if hint.endswith('?') else ''}")


def _text_source(path: Path, options: DataSpec, notes: list[str]) -> Source:
    file = TextFile.scan(path, options.encoding, notes, most_bytes=2 * memory_limit())
    head = list(islice(file.lines(), SAMPLE_LINES + min(options.skip or 0, file.size)))
    if head[0].lstrip()[:15].lower().startswith(("<!doctype", "<html", "<?xml", "version https:", "[{", '{"')):
        raise InputError(f"{path.name} is not a table: it starts `{head[0].strip()[:40]}`. Save the data as CSV.")
    separator = options.separator or find_separator(head, options, path.name)
    layout = find_layout(split_lines(head, separator, path.name), options, path.name, notes)
    # Semicolons are the mark of a country where 1.234 may be a whole number.
    layout = replace(layout, decimal=layout.decimal or (None if separator == ";" else "."))
    if file.size >= TALL_BYTES:
        from bpm_cli.files.tall import Irregular, TallSource

        with suppress(Irregular):
            return TallSource(file, separator, layout, options)
    if file.size > memory_limit() / 4:
        raise InputError(
            f"{path.name} holds {file.size / 1e9:.3g} GB of irregular text, over a quarter of this machine's "
            "memory. Save it as Parquet, or as CSV with one row on every line and no footer."
        )
    return GridSource(split_lines(file.lines(), separator, path.name), layout, path.name, notes)
