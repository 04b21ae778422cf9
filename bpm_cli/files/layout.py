"""Where the table stands in a file: what separates its cells, which line is its header, where data start.

Everything is judged from the first rows. The data show themselves by their regularity: rows of one width,
with numbers or dates in the same columns. The header is the row of that width above them.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

from bpm_cli.errors import InputError
from bpm_cli.files.cells import USUAL_MISSING, tidied, tidy
from bpm_cli.files.dates import is_date
from bpm_cli.files.header_rows import joined_names, possible_names
from bpm_cli.files.numerals import evident_decimal, is_number
from bpm_cli.files.reading import Reading
from bpm_cli.spec.data import DataSpec

SAMPLE_LINES = 400
_LONG_LINE = 1000
_MOST_LONG_LINES = 50
"""A few long lines show as many cells as the whole sample of a narrow file does."""
_MOST_HEADER_ROWS = 4
SPACES = " "
ONE_COLUMN = "\0"
_SEPARATORS = ("\t", ";", "|", ",", SPACES)
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"(?!\S)|([^ \t\n]+)')


class Record(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Layout:
    names: list[str]
    start: int
    """The first line that may hold data."""
    first_rows: list[list[str]]
    decimal: str | None
    other_names: Mapping[str, int] = field(default_factory=dict)
    """The column that each cell of a header of several rows would name."""


def sample_lines(lines: Iterator[str], skip: int) -> list[str]:
    """The lines to skip, and those that the layout is judged from."""
    sample, long = list(islice(lines, skip)), 0
    for line in islice(lines, SAMPLE_LINES):
        sample.append(line)
        if (long := long + (len(line) > _LONG_LINE)) == _MOST_LONG_LINES:
            break
    return sample


def split_lines(lines: Iterable[str], separator: str, source: str) -> Iterator[Record]:
    """Each row's cells, with the line that it starts on. A blank line has no cells."""
    if separator == SPACES:
        for number, line in enumerate(lines, start=1):
            quoted = (bare or text.replace('""', '"') for text, bare in _SPACED_CELL.findall(line * ('"' in line)))
            yield Record(number, list(quoted) if '"' in line else line.split())
        return
    reader, number = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    try:
        for cells in reader:
            yield Record(number, cells)
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{source}, line {number}: a cell has no end. Look for a quote that is not closed.") from None


def is_blank(cells: list[str]) -> bool:
    return not tidy("".join(cells))


@lru_cache(maxsize=4096)
def cell_kind(cell: str) -> str:
    """`missing`, `number`, `date` or `word`."""
    cell = tidy(cell)
    if not cell or cell in USUAL_MISSING:
        return "missing"
    return "number" if is_number(cell) else "date" if is_date(cell) else "word"


def _holds_values(cells: list[str]) -> bool:
    return any(cell_kind(cell) in ("number", "date") for cell in cells)


def _body(records: list[Record]) -> tuple[list[Record], float]:
    """The rows that look like data, and their share of the rows that could be."""
    filled = [record for record in records if not is_blank(record.cells)]
    valued = [record for record in filled if _holds_values(record.cells)] or filled
    # Later rows count for more, since prose stands above the data.
    weights: Counter[int] = Counter()
    for index, record in enumerate(valued, start=1):
        weights[len(record.cells)] += index
    width = max(weights, key=weights.__getitem__, default=0)
    body = [record for record in valued if len(record.cells) == width]
    return body, sum(record in body[-40:] for record in filled[-20:]) / max(len(filled[-20:]), 1)


def find_separator(lines: list[str], options: DataSpec, source: str) -> str:
    """The separator that gives regular rows, the most numbers, and a header of the same width."""
    scores: dict[str, tuple[float, ...]] = {}
    for separator in (*_SEPARATORS, ONE_COLUMN):
        try:
            records = list(split_lines(lines, separator, source))[options.skip or 0 :]
        except InputError:
            continue
        body, share = _body(records)
        if not body or (len(body[0].cells) > 1) == (separator == ONE_COLUMN):
            continue
        last, width = body[-10:], len(body[0].cells)
        valued = any(_holds_values(record.cells) for record in last)
        # A cell that still holds a stronger separator shows that the wrong one was used.
        stronger = "\t;|" if separator in (",", SPACES, ONE_COLUMN) else ""
        cut_badly = all(any(mark in tidy(cell) for cell in row.cells for mark in stronger) for row in last)
        if options.columns:
            named = len(options.columns) == width
        else:
            above = (row.cells for row in records[:100] if row.line < body[0].line or not _holds_values(row.cells))
            named = any(len(cells) == width and not is_blank(cells) for cells in above)
            named |= separator != "," and len(records[0].cells) == width - 1 and _names_rows(body)
        if separator == SPACES and all(any(cell[-1:] == "," for cell in row.cells) for row in last):
            continue
        scores[separator] = (valued and share > 0.25, not cut_badly or named, named, not cut_badly)
    return max(scores, key=scores.__getitem__, default=",")


def find_layout(records: Iterable[Record], reading: Reading) -> Layout:
    options, source = reading.options, reading.source
    sample = list(islice((record for record in records if record.line > (options.skip or 0)), SAMPLE_LINES))
    filled = [record for record in sample if not is_blank(record.cells)]
    if not filled:
        raise InputError(f"{source} is empty{' below the lines of data.skip' if options.skip else ''}.")
    body, _ = _body(filled)
    width = len(body[0].cells)
    used = max(_filled_width(record.cells) for record in body)
    kinds = [_usual_kind([record.cells[index] for record in body[len(body) // 2 :]]) for index in range(width)]
    if not any(kinds):
        first = body[0] if options.columns else None
        header = None if options.columns else max(body, key=lambda row: _filled_width(row.cells))
    else:
        first = next((record for record in body if _agreement(record.cells, kinds) > 0.5), body[0])
        header = _header([record for record in filled if record.line < first.line], used, width, kinds)
    if options.skip is not None and not options.columns:
        header = filled[0]
    if options.columns:
        return _named_layout(filled, header, first or body[0], kinds, used, reading)
    if header is None:
        line = (first or body[0]).line
        raise InputError(
            f"{source} has no header that names the {used} columns of its data, which start at line {line}. "
            "Name them with data.columns: [first, second, ...]. If it has a header, check that it has a name "
            "for each column, and set data.skip to the number of lines above it."
        )
    names = header.cells[: max(used, _filled_width(header.cells))]
    if len(names) == used - 1 and _names_rows(body):
        names = ["rownames", *names]
        reading.note(f"The header of {source} is one name short, so its first column is taken for row names.")
    _note_skipped(filled, header.line, reading)
    lower = _lower_header([record for record in filled if record.line > header.line], body, kinds)
    others: dict[str, int] = {}
    if lower and reading.mends(
        f"{source}, line {lower[0].line}{f' to {lower[-1].line}' * (len(lower) > 1)}: taken for units or "
        f"further names, and not for data ({', '.join(filter(None, lower[0].cells))[:60]})."
    ):
        below = [record.cells for record in lower]
        names, others, header = joined_names(names, below), possible_names(names, below), lower[-1]
    rows = [record.cells for record in body if record.line > header.line]
    start = header.line + 1 + sum(cell.count("\n") for cell in header.cells)
    return Layout(names, start, rows, _decimal(rows), other_names=others)


def _decimal(rows: list[list[str]]) -> str | None:
    return evident_decimal(tidied([cell for row in rows for cell in row]))


def _filled_width(cells: list[str]) -> int:
    return next((width for width in range(len(cells), 0, -1) if tidy(cells[width - 1])), 0)


def _usual_kind(cells: list[str]) -> str | None:
    counts = Counter(map(cell_kind, cells[:: len(cells) // 30 + 1]))
    kind = max(("number", "date"), key=counts.__getitem__)
    return kind if counts[kind] and counts[kind] >= counts["word"] else None


def _agreement(cells: list[str], kinds: list[str | None]) -> float:
    """The share of a row's filled cells, in columns of numbers or dates, that hold what the column does."""
    pairs = [(cell_kind(cell), kind) for cell, kind in zip(cells, kinds, strict=False) if kind]
    matches = [found == kind for found, kind in pairs if found != "missing"]
    return sum(matches) / len(matches) if matches else 0.0


def _names_rows(body: list[Record]) -> bool:
    """Whether the first column could be the row names that R's `write.table` gives no heading."""
    first = [tidy(record.cells[0]) for record in body]
    if len(body[0].cells) == 2 and first[0].isdigit():  # `1 234` and `2 345` are more likely to be thousands.
        return first == [str(number) for number in range(1, len(first) + 1)]
    return len(set(first)) == len(first) and all(cell.isdigit() or cell_kind(cell) != "number" for cell in first)


def _lower_header(below: list[Record], body: list[Record], kinds: list[str | None]) -> list[Record]:
    """The rows between a header and the data: with no number or date, and words where the data have those."""
    rows: list[Record] = []
    for record in below[:_MOST_HEADER_ROWS]:
        cells = record.cells
        if _holds_values(cells) or (len(cells) != len(kinds) and not rows):
            break
        data = (row.cells for row in body if _holds_values(row.cells))
        if any(
            cell == label and cell_kind(cell) == "word" for row in data for cell, label in zip(cells, row, strict=False)
        ):
            break
        worded = any(kind and cell_kind(cell) == "word" for cell, kind in zip(cells, kinds, strict=False))
        if not worded and not (rows and is_blank(cells[1:])):
            break
        rows.append(record)
    return rows


def _header(above: list[Record], used: int, width: int, kinds: list[str | None]) -> Record | None:
    """The row above the data that best names them. Of equals the first, so that no data row is lost."""
    best, best_score = None, (False, 0, False, False)
    gap_below = False
    for record, below in zip(above[::-1], [None, *above[::-1]], strict=False):
        cells = [tidy(cell) for cell in record.cells]
        gap_below |= best is not None and below is not None and below.line > record.line + 1
        count = sum(
            cell_kind(cell) == "word" or (cell != "" and not kind) for cell, kind in zip(cells, kinds, strict=False)
        )
        if len(cells) < max(used - 1, 1):
            if best is None and cells[0].startswith("#"):
                continue
            if best is not None or not _holds_values(cells):
                break
            continue
        prose = any(re.search("[:=`]", cell) or cell.count(" ") >= (3 if used > 1 else 1) for cell in cells)
        fits = used <= len(cells) and _filled_width(cells) <= width
        score = (fits, count, not (prose or cells[0].startswith("#")), not gap_below)
        if count >= used / 2 and score >= best_score and (fits or len(cells) == used - 1):
            best, best_score = record, score
    return best


def _named_layout(
    filled: list[Record],
    header: Record | None,
    first: Record,
    kinds: list[str | None],
    used: int,
    reading: Reading,
) -> Layout:
    """The layout under `data.columns`, where the first row is data unless it is plainly a header."""
    options, source, columns = reading.options, reading.source, reading.options.columns or []
    if header is not None and _agreement(header.cells, kinds) > 0:
        header = None
    # A first row with a stray word, or with only missing values, is still data.
    start = first.line
    for record in reversed([record for record in filled if record.line < first.line]):
        if len(record.cells) != len(first.cells) or record is header:
            break
        if _agreement(record.cells, kinds) == 0 and any(
            kind and cell_kind(cell) == "word" for cell, kind in zip(record.cells, kinds, strict=True)
        ):
            break
        if _filled_width(record.cells) == 1 < used and cell_kind(record.cells[0]) == "word":
            break
        start = record.line
    if header is not None:
        found = [tidy(cell).casefold() for cell in header.cells[: len(columns)]]
        given = [name.casefold() for name in columns]
        if found != given and sorted(found) == sorted(given):
            raise InputError(
                f"{source}, line {header.line}: the header has the names of data.columns in another order. "
                "Remove data.columns, which is for files that have no header."
            )
    if options.skip is not None and header is None:
        start = filled[0].line
    if header is None:
        _note_skipped(filled, start, reading, "data")
    else:
        reading.note(f"Line {header.line} of {source} is taken for a header, which data.columns replaces.")
    rows = [record.cells for record in filled if record.line >= start and len(record.cells) == len(first.cells)]
    width = len(columns) if used <= len(columns) <= len(first.cells) else used
    return Layout([""] * width, start, rows, _decimal(rows))


def _note_skipped(filled: list[Record], start: int, reading: Reading, what: str = "header") -> None:
    if filled[0].line < start:
        reading.note(f"Skipped the text above the {what} of {reading.source}, at line {start}.")
