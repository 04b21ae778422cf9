"""From the path that a user gave to bytes that can be read more than once: pipes, archives and compression."""

import bz2
import gzip
import lzma
import re
import shutil
import sys
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO, NoReturn, cast

from bpm_cli.errors import NO_ROOM, BpmError, InputError, suggestion
from bpm_cli.files.reading import Reading
from bpm_cli.memory import memory_limit

_BESIDE_THE_DATA = re.compile(r"^(\.|readme|licen[cs]e|thumbs\.db)|\.(pdf|docx?|md|html?|png|jpe?g)$", re.IGNORECASE)


def is_stream(path: Path) -> bool:
    """Whether the path is `-`, for standard input, or a pipe. Resolving such a path would spoil it."""
    return str(path) == "-" or str(path).startswith(("/dev/fd/", "/dev/stdin")) or path.is_fifo()


def source_name(path: Path) -> str:
    if str(path) in ("-", "/dev/stdin"):
        return "standard input"
    return "the piped data" if str(path).startswith("/dev/fd/") else path.name


def check_is_file(path: Path) -> None:
    if path.is_file():
        return
    if path.exists():
        raise InputError(f"The data file {path} is a {'folder' if path.is_dir() else 'device'}. Give a file's path.")
    nearby = [entry.name for entry in islice(path.parent.iterdir(), 1000)] if path.parent.is_dir() else []
    hint = suggestion(path.name, nearby)
    raise InputError(f"The data file {path} does not exist.{f' {hint}' if hint.endswith('?') else ''}")


def check_size(size: int, source: str, most: float) -> None:
    if size > most:
        raise InputError(f"{source} holds over {most / 1e9:.3g} GB, too much for the memory available.")


def save_stream(path: Path, copy: Path) -> None:
    if str(path) == "-" and (sys.stdin is None or sys.stdin.isatty()):
        raise InputError("`-` stands for standard input, and nothing is piped to it. Give the path of a file.")
    with nullcontext(sys.stdin.buffer) if str(path) == "-" else path.open("rb") as stream, copy.open("wb") as target:
        most = 2 * memory_limit()
        while chunk := stream.read(2**20):
            target.write(chunk)
            check_size(target.tell(), source_name(path), most)


def archived_files(path: Path, source: str) -> list[zipfile.ZipInfo]:
    """The files that may hold data, if this is a zip archive and not a workbook."""
    with path.open("rb") as stream:
        if stream.read(4) != b"PK\x03\x04":
            return []
    with decoding(source, "a zip archive or a workbook"), zipfile.ZipFile(path) as archive:
        files = [file for file in archive.infolist() if not file.is_dir()]
    if any(file.filename in ("[Content_Types].xml", "xl/workbook.xml", "content.xml") for file in files):
        return []
    return [file for file in files if not _BESIDE_THE_DATA.search(PurePosixPath(file.filename).name)] or files


def unpack(path: Path, file: zipfile.ZipInfo, copy: Path, source: str) -> None:
    if file.flag_bits & 1:
        refuse_password(source)
    check_size(file.file_size, source, 2 * memory_limit())
    with decoding(source, "a zip archive"), zipfile.ZipFile(path) as archive, copy.open("wb") as target:
        shutil.copyfileobj(archive.open(file), target)


def chosen(names: Sequence[str], likely: Sequence[str], noun: str, reading: Reading) -> str:
    """The sheet, file or object that `data.sheet` names, or else the only `likely` one."""
    source, sheet = reading.source, reading.options.sheet
    if sheet is None:
        if len(likely) > 1:
            raise InputError(f"{source} has several {noun}s: {', '.join(likely[:30])}. Set data.sheet to one.")
        return likely[0]
    known = {str(number): name for number, name in enumerate(names, start=1)}
    known |= {name.casefold(): name for name in names} | {name: name for name in names}
    if (found := known.get(str(sheet), known.get(str(sheet).casefold()))) is None:
        raise InputError(f"data.sheet: {source} has no {noun} '{sheet}'. {suggestion(str(sheet), names)}")
    return found


def open_bytes(path: Path) -> IO[bytes]:
    """The file's content, unpacked if its first bytes show that it is compressed."""
    with path.open("rb") as stream:
        head = stream.read(10)
    if head.startswith(b"\x1f\x8b"):
        return cast(IO[bytes], gzip.open(path))
    if re.match(rb"BZh\d1AY&SY", head):
        return bz2.open(path)
    return lzma.open(path) if head.startswith(b"\xfd7zXZ\0") else path.open("rb")


def refuse_password(source: str) -> NoReturn:
    raise InputError(f"{source} is protected by a password. Open it, and save a copy without one.") from None


@contextmanager
def decoding(source: str, kind: str) -> Iterator[None]:
    """The libraries that read binary formats fail on a damaged file with errors of every type."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except MemoryError:
        raise InputError(f"{source} is too large for the memory available, or it is damaged.") from None
    except BaseException as error:
        # A panic in a Rust library is no `Exception`.
        is_failure = isinstance(error, Exception) or "Panic" in type(error).__name__
        if not is_failure or isinstance(error, BpmError) or getattr(error, "errno", None) in NO_ROOM:
            raise
        raise InputError(
            f"{source} cannot be read as {kind} ({error!s:.200}). It may be damaged or cut short."
        ) from None
