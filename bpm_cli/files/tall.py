"""Large, regular text files, streamed through Arrow's parser.

Nothing is kept but the layout: each request is one pass that converts just the columns asked for, block
by block, into arrays of their final size. Arrow's conversion is correctly rounded, like Python's. A file
with anything irregular is left to `grid.py`, which gives the same values more slowly.
"""

import re
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import IO, Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from bpm_cli.arrays import Flags, Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.files.cells import END_ROWS, SHEET_ERROR, USUAL_MISSING, Cells, Source, Text, tidied
from bpm_cli.files.intake import open_bytes
from bpm_cli.files.layout import ONE_COLUMN, SPACES, Layout, is_blank, split_lines
from bpm_cli.files.numerals import AmbiguousNumber, evident_decimal, is_number, parse_numbers
from bpm_cli.files.quotes import Quotes
from bpm_cli.files.reading import Reading
from bpm_cli.files.text_file import LONGEST_LINE, TextFile, whole_lines

_MOST_WORDS = 1000
_MOST_THREADS = 4
_BLOCK = 2**21
_Result = TypeVar("_Result")


class Irregular(Exception):
    """The file needs the general reader."""


class TallSource(Source):
    def __init__(self, file: TextFile, quotes: Quotes, layout: Layout, reading: Reading) -> None:
        options, separator = reading.options, quotes.separator
        self._quotes = quotes
        self.names, self.other_names, self.decimal = layout.names, layout.other_names, layout.decimal
        self._file, self._separator, self._layout, self._stated = file, separator, layout, options.decimal
        self._missing = ["", *(USUAL_MISSING if options.missing is None else options.missing)]
        self._any_nan_is_missing = not reading.conventions.repairs_data
        self._stamp = self._modified()
        self._words: dict[int, dict[int, str]] = {}
        if (
            separator == SPACES
            or not separator.isascii()
            or file.encoding.startswith(("utf-16", "utf-32"))
            or file.has_strays
            or not layout.first_rows
            or ((file.encoding != "utf-8" or options.encoding) and not file.decodes())
        ):
            raise Irregular
        self.row_count = file.line_count - layout.start + 1
        # Fewer rows than lines can be blank lines, or a stray quote that has swallowed rows.
        if not self._plainly_regular() and (self._has_spaced_quotes() or self._count_rows() != self.row_count):
            raise Irregular
        self._ends = self._end_rows()
        if not self._ends or any(len(row) < len(self.names) for row in self._ends):
            raise Irregular
        if is_blank(self._ends[-1][1:] or self._ends[-1]):  # a footer, perhaps
            raise Irregular

    def _end_rows(self) -> list[list[str]]:
        start, count = self._layout.start - 1, min(self.row_count, END_ROWS)
        first = list(islice(self._file.lines(), start, start + count))
        last = self._file.tail.rstrip(b"\r\n").splitlines()[::-1][: min(self.row_count - count, END_ROWS)]
        lines = first + [line.decode(self._file.encoding) for line in reversed(last)]
        return [record.cells for record in split_lines(lines, self._separator, self._file.source)]

    def ends(self) -> list[list[str]]:
        return self._ends

    def _plainly_regular(self) -> bool:
        """Whether counting bytes shows a full row on every line, which spares a pass of the parser."""
        separator, count = ord(self._separator), 0
        with open_bytes(self._file.path) as stream:
            self._preamble(stream)
            for chunk in whole_lines(stream):
                codes = np.frombuffer(chunk, np.uint8)
                separators = codes == separator
                blank = separators | (codes <= ord(" "))
                if b'"' in chunk or blank[0] or (blank[1:] & (codes[:-1] == ord("\n"))).any():
                    return False
                count += int(np.count_nonzero(separators))
        return count == self.row_count * (len(self.names) - 1) and self.row_count > 1

    def _has_spaced_quotes(self) -> bool:
        """Arrow takes a quote that follows spaces for part of the cell."""
        opening = re.compile(rb'(?:\A|[\r\n%b]) +"' % re.escape(self._separator.encode()))
        with open_bytes(self._file.path) as stream:
            self._preamble(stream)
            return any(b' "' in chunk and opening.search(chunk) for chunk in whole_lines(stream))

    def _preamble(self, stream: IO[bytes]) -> bytes:
        return b"".join(stream.readline(LONGEST_LINE) for _ in range(self._layout.start - 1))

    def _count_rows(self) -> int:
        """Also proves that every row has the same width, and that none is wholly empty."""
        count, gaps, width = 0, False, len(self._layout.first_rows[0])
        try:
            for batch in self._batches([0], nulls=False):
                count += batch.num_rows
                gaps = gaps or not _filled(batch[0]).all()
            if (gaps and width > 1) or width > len(self.names):
                for batch in self._batches(range(width), nulls=False):
                    filled = [_filled(cells) for cells in batch.columns]
                    if not np.any(filled, axis=0).all() or np.any(filled[len(self.names) :]):
                        raise Irregular
        except (pa.ArrowInvalid, UnicodeError):
            raise Irregular from None
        return count

    def line(self, row: int) -> str:
        return f"line {self._layout.start + row}"

    def word(self, position: int, row: int) -> str | None:
        return self._words.get(position, {}).get(row)

    def marks_as_text(self, position: int) -> bool:
        return self.quotes(position)

    def quotes(self, position: int) -> bool:
        return position in self._quotes.columns

    def quoted_rows(self, position: int, spellings: Collection[str]) -> Ints:
        rows = np.array(self._quotes.lines_with(position, spellings), dtype=np.int64) - self._layout.start
        return rows[rows >= 0]

    def _modified(self) -> tuple[int, int]:
        status = self._file.path.stat()
        return status.st_size, status.st_mtime_ns

    def _batches(
        self, positions: Sequence[int], nulls: bool = True, numeric: Sequence[int] = (), mark: str = "."
    ) -> Iterator[Any]:
        """Blocks of these columns, as text except for the `numeric` ones."""
        if not self._file.path.exists() or self._modified() != self._stamp:
            raise InputError(f"{self._file.path} changed while it was being read. Run again.")
        names = [str(index) for index in range(len(self._layout.first_rows[0]))]
        encoding = "utf8" if self._file.encoding.startswith("utf-8") else self._file.encoding
        parsing = csv.ParseOptions(delimiter="\x1f" if self._separator == ONE_COLUMN else self._separator)
        converting = csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()) | {names[each]: pa.float64() for each in numeric},
            decimal_point=mark,
            include_columns=[names[position] for position in positions],
            null_values=self._missing,
            strings_can_be_null=nulls,
        )

        def parse(chunk: bytes, skip: int = 0) -> list[Any]:
            if not chunk.lstrip(b"\r\n"):
                return []
            if chunk.count(b'"', chunk.rfind(b"\n", 0, -1) + 1) % 2:
                raise Irregular  # A quote left open would end with the block, unnoticed.
            reading = csv.ReadOptions(
                use_threads=False, block_size=len(chunk), skip_rows=skip, column_names=names, encoding=encoding
            )
            return csv.read_csv(pa.BufferReader(chunk), reading, parsing, converting).to_batches()

        with open_bytes(self._file.path) as stream:
            chunks = whole_lines(stream, _BLOCK)
            yield from parse(self._preamble(stream) + next(chunks, b""), skip=self._layout.start - 1)
            for batches in _in_threads(parse, chunks):
                yield from batches

    def read(self, positions: Sequence[int], as_text: bool) -> list[Cells]:
        marks = {position: None if as_text else self._decimal_mark(position) for position in positions}
        # Converting while parsing is fastest, but fails outright at the first cell that needs thought.
        try:
            columns = self._gather(marks, direct=True)
        except pa.ArrowInvalid:
            try:
                columns = self._gather(marks, direct=False)
            except pa.ArrowInvalid as error:
                raise InputError(f"{self._file.source} cannot be read ({error!s:.200}). Correct it.") from None
        return [columns[position] for position in positions]

    def _gather(self, marks: dict[int, str | None], direct: bool) -> dict[int, Cells]:
        """One pass. A column with a decimal mark is expected to hold numbers, and any other is text."""
        usual = self._stated or self.decimal or "."
        numeric = [position for position, mark in marks.items() if direct and mark == usual]
        columns: dict[int, Any] = {
            position: np.empty(self.row_count) if mark else [] for position, mark in marks.items()
        }
        self._words |= {position: {} for position in marks}
        start, doubtful = 0, set()
        for batch in self._batches(list(marks), nulls=any(marks.values()), numeric=numeric, mark=usual):
            for (position, mark), cells in zip(marks.items(), batch.columns, strict=True):
                if mark is None:
                    columns[position].append(cells)
                elif position not in doubtful:
                    numbers = self._numbers(cells, mark, position, start)
                    if numbers is None or len(self._words[position]) > _MOST_WORDS:
                        doubtful.add(position)
                    else:
                        columns[position][start : start + len(cells)] = numbers
            start += batch.num_rows
        for position, mark in marks.items():
            column = columns[position]
            if mark is None:
                columns[position] = _text(column)
            # With few distinct values, words may be the classes of a factor.
            elif position in doubtful or (self._words[position] and len(np.unique(column[:100_000])) < 100):
                columns[position] = self.read([position], as_text=True)[0]
        return columns

    def _decimal_mark(self, position: int) -> str | None:
        """The column's decimal mark, if its first rows are all numbers that leave no doubt about it."""
        if self.quotes(position):
            return None
        cells = list(set(tidied([row[position] for row in self._layout.first_rows])) - set(self._missing))
        try:
            if np.isnan(parse_numbers([*cells, "0"], self._stated, self.decimal)).any():
                return None
        except AmbiguousNumber:
            return None
        return self._stated or evident_decimal(cells) or self.decimal

    def _numbers(self, cells: Any, mark: str, position: int, start: int) -> Floats | None:
        """A block's numbers. A word becomes infinity, which the table refuses, asking `word` for its text."""
        if cells.type == pa.float64():
            return self._floats(cells)
        try:
            plain = pc.ascii_trim_whitespace(cells)
            if mark == ",":
                plain = pc.replace_substring(pc.replace_substring(plain, ".", "?"), ",", ".")
            return self._floats(plain.cast(pa.float64()))
        except pa.ArrowInvalid:
            text = _text([cells]).cleaned(self._missing)
        other = "," if mark == "." else "."
        if self._stated is None and any(other in level and is_number(level) for level in text.levels):
            return None  # what that mark means must be judged from the whole column
        if any(map(SHEET_ERROR.fullmatch, text.levels)):
            return None
        numbers = text.spread(parse_numbers([*text.levels, "0"], mark, None)[:-1])
        for row in np.flatnonzero(np.isnan(numbers) & (text.codes >= 0)).tolist():
            self._words[position][start + row] = text.at(row)
            numbers[row] = np.inf
        return numbers

    def _floats(self, cells: Any) -> Floats:
        # `to_numpy` imports pandas, so it is kept for blocks with gaps.
        numbers = np.asarray(cells.to_numpy(zero_copy_only=False) if cells.null_count else np.from_dlpack(cells))
        if np.count_nonzero(np.isnan(numbers)) > cells.null_count and not self._any_nan_is_missing:
            raise pa.ArrowInvalid("Arrow takes more spellings of NaN for numbers than the table does")
        return numbers


def _in_threads(function: Callable[[bytes], _Result], chunks: Iterable[bytes]) -> Iterator[_Result]:
    """Like `map`. Unlike an executor's own, it reads only a few chunks ahead."""
    width, pending = min(pa.cpu_count(), _MOST_THREADS), deque[Future[_Result]]()
    with ThreadPoolExecutor(width) as threads:
        for chunk in chunks:
            pending.append(threads.submit(function, chunk))
            if len(pending) > 2 * width:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def _filled(cells: Any) -> Flags:
    return pc.binary_length(pc.ascii_trim_whitespace(cells)).to_numpy() > 0


def _text(blocks: list[Any]) -> Text:
    coded = pa.chunked_array(blocks, pa.string()).dictionary_encode()
    codes = [block.indices.fill_null(-1).to_numpy() for block in coded.chunks]
    levels = coded.chunks[-1].dictionary.to_pylist()
    # Arrow, unlike Python's reader, keeps the quotes of a cell that has a space before them.
    levels = [level.strip()[1:-1] if level[:2] == ' "' and level.strip()[-1] == '"' else level for level in levels]
    return Text(np.concatenate(codes, dtype=np.int64), levels)
