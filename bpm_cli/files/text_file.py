"""A text file's bytes to its lines: its encoding, and the counts that one pass can gather."""

import io
import re
from codecs import BOM_UTF8
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from bpm_cli.errors import InputError
from bpm_cli.files.intake import check_size, open_bytes
from bpm_cli.files.reading import Reading
from bpm_cli.memory import memory_limit
from bpm_cli.spec.yaml_text import marked_encoding

LONGEST_LINE = 2**22
_CHUNK = 2**16
"""Small enough for the allocator to reuse, where a larger one would be mapped anew each time."""
_TAIL_CHUNKS = 8
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp949", "cp950"]


def whole_lines(stream: IO[bytes], size: int = _CHUNK) -> Iterator[bytes]:
    """The rest of a stream, in chunks that end where a line does."""
    while chunk := stream.read(size) + stream.readline(LONGEST_LINE):
        yield chunk


@dataclass(frozen=True)
class TextFile:
    """A text file whose encoding is settled."""

    path: Path
    source: str
    encoding: str
    size: int
    """In bytes, unpacked."""
    line_count: int
    """Up to the last line that is not blank, if lines end in LF or CRLF."""
    tail: bytes
    """The last few hundred kilobytes, from the start of a line."""
    has_strays: bool
    """Whether it has a zero byte, a lone CR or an inner byte-order mark, which parsers treat in different ways."""

    @classmethod
    def scan(cls, path: Path, reading: Reading) -> "TextFile":
        source, stated, most_bytes = reading.source, reading.options.encoding, 2 * memory_limit()
        size, line_ends, foreign, strays = 0, 0, b"", False
        last = deque[bytes](maxlen=_TAIL_CHUNKS)
        with open_bytes(path) as stream:
            head = stream.read(400)
            stream.seek(0)
            encoding = marked_encoding(head) or stated
            if encoding is None and b"\0" in head:
                raise InputError(f"{source} is not in a format that bpm reads. Save it as CSV, Excel or Parquet.")
            for chunk in whole_lines(stream):
                strays = strays or _has_strays(chunk if size else chunk.removeprefix(BOM_UTF8))
                size += len(chunk)
                check_size(size, source, most_bytes)
                line_ends += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
                last.append(chunk)
                if encoding is None and not foreign and not _is_text(chunk, "utf-8"):
                    foreign = b"\n".join(line for line in chunk.splitlines() if not line.isascii())
        if foreign:
            encoding = _code_page(foreign[:100_000])
            word = re.search(r"[\w ]{0,12}[^\0-\x7f][\w ]{0,12}", foreign.decode(encoding, errors="replace"))
            reading.note(
                f"{source} is not UTF-8, and was read as {encoding}. "
                f"If '{word[0].strip() if word else ''}' is misspelt, set data.encoding."
            )
        tail = b"".join(last)
        trailing = tail[len(tail.rstrip(b"\r\n")) :].count(b"\n")
        return cls(path, source, encoding or "utf-8", size, line_ends - trailing + 1, tail, strays)

    def lines(self) -> Iterator[str]:
        """Each line, whatever ends it, with `\\n` as its end."""
        with io.TextIOWrapper(open_bytes(self.path), self.encoding, newline=None) as stream:
            try:
                yield stream.readline(LONGEST_LINE).lstrip("\ufeff")
                while line := stream.readline(LONGEST_LINE):
                    yield line
            except UnicodeError:
                raise InputError(
                    f"{self.source}, line {self._first_undecodable()}: is not {self.encoding} text. "
                    "Set data.encoding to the file's encoding, or save it as UTF-8."
                ) from None

    def decodes(self) -> bool:
        """Whether all of the file is text in its encoding."""
        with open_bytes(self.path) as stream:
            return all(_is_text(chunk, self.encoding) for chunk in whole_lines(stream))

    def _first_undecodable(self) -> int:
        with io.TextIOWrapper(open_bytes(self.path), self.encoding, errors="replace") as stream:
            try:
                return next((number for number, line in enumerate(stream, 1) if "\ufffd" in line), 1)
            except UnicodeError:  # UTF-16 was stated, and its byte-order mark is absent
                return 1


def _has_strays(chunk: bytes) -> bool:
    if b"\0" in chunk or (not chunk.isascii() and BOM_UTF8 in chunk):
        return True
    codes = np.frombuffer(chunk, np.uint8)
    return b"\r" in chunk and bool(((codes[:-1] == ord("\r")) & (codes[1:] != ord("\n"))).any())


def _is_text(chunk: bytes, encoding: str) -> bool:
    try:
        return chunk.isascii() or bool(chunk.decode(encoding))
    except UnicodeError:
        return False


def _code_page(sample: bytes) -> str:
    """The likeliest Windows code page. Detection needs whole words: a few accents are taken as Western."""
    # A doubled accent, or two together inside a Latin word, as in Finnish or Portuguese, count as one.
    singled = re.sub(rb"([\x80-\xff])(?=\1)|(?<=[A-Za-z])[\xe0-\xff](?=[\xe0-\xff])", b"", sample)
    runs = re.findall(rb"[\x80-\xff]+", singled)
    if sum(map(len, runs)) < 1.5 * len(runs) and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "latin-1"
