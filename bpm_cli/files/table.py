"""The table that every model reads: named columns as numbers or labels, and messages that name the row.

A column is parsed when it is asked for and is not kept, so whatever stands in an unused column never
matters, and a tall file costs only the memory of the arrays that the model holds.
"""

import copy
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.conventions import CURRENT, Conventions
from bpm_cli.errors import InputError, suggestion
from bpm_cli.files.blocks import filled_down, heads_blocks, plainly_heads_blocks
from bpm_cli.files.cells import (
    SHEET_ERROR,
    USUAL_MISSING,
    Cells,
    Source,
    Text,
    is_missing,
    natural_key,
    number_label,
    tidy,
)
from bpm_cli.files.dates import column_dates
from bpm_cli.files.frames import FrameSource
from bpm_cli.files.labels import joined_spellings
from bpm_cli.files.numerals import AmbiguousNumber, is_number, parse_numbers
from bpm_cli.files.reading import Reading, counted
from bpm_cli.files.summaries import summary_rows
from bpm_cli.spec.data import DataSpec

if TYPE_CHECKING:
    from numpy.typing import NDArray
    from pandas import DataFrame

__all__ = [
    "MOST_NUMBERED_LEVELS",
    "Cells",
    "Table",
    "Text",
    "counted",
    "folded",
    "is_missing",
    "is_number",
    "natural_key",
    "number_label",
]

MOST_NUMBERED_LEVELS = 20
_MOST_ROWS_READ_AGAIN = 10**5
"""To learn how a missing value was spelt. Of a larger file, only the first and last rows are asked."""
_COUNTER_COLUMNS = 8
"""How many columns, from the left, are searched for one that counts the rows of each block."""
_WHOLE_FLOAT = re.compile(r"-?[0-9]+[.,]0")


def folded(name: str) -> str:
    """A column's name without what people vary: letter case, spaces, dots, dashes and underscores."""
    return re.sub(r"[\s._-]+", "", tidy(name).casefold())


def _in_quotes(spellings: list[str]) -> str:
    return ", ".join(f"'{spelling[:60]}'" for spelling in spellings[:5])


class Table:
    """Rows of data. Made by `read_table` or `Table.from_frame`."""

    def __init__(self, cells: Source, checksum: str, reading: Reading):
        source, options = reading.source, reading.options
        self.source = source
        self.options = options
        self.conventions = reading.conventions
        self.checksum = checksum
        self.notes = reading.notes
        """Sentences for the run to print. Tables derived from this one add to the same list."""
        self.piped: Path | None = None
        """A copy of data that came through a pipe, which lasts as long as the table."""
        self._reading = reading
        names = options.columns or cells.names
        if len(names) != len(cells.names):
            raise InputError(
                f"data.columns gives {counted(len(names), 'name')}, but {source} has "
                f"{counted(len(cells.names), 'column')}. Name every column, in order."
            )
        self.columns = [tidy(name) or f"column{index + 1}" for index, name in enumerate(names)]
        self._cells = cells
        self._rows: Ints | None = None
        if cells.row_count == 0 or not names:
            raise InputError(f"{source} has no data rows.")
        if options.rows is not None:
            first, last = options.rows
            if last > cells.row_count:
                raise InputError(
                    f"data.rows ends at {last}, but {source} has only {counted(cells.row_count, 'data row')}."
                )
            self._rows = np.arange(first - 1, last)
        if len(summaries := summary_rows(cells, reading)):
            rows = np.arange(cells.row_count) if self._rows is None else self._rows
            self._rows = rows[~np.isin(rows, summaries)]
            if not len(self._rows):
                raise InputError(f"data.rows keeps only summary rows of {source}. Set data.summary_rows to `keep`.")
        self._filled = {self._position(name) for name in options.fill_down or ()}

    @classmethod
    def from_frame(
        cls, frame: "DataFrame", source: str, options: DataSpec | None = None, conventions: Conventions = CURRENT
    ) -> "Table":
        cells = FrameSource(frame)
        return cls(cells, cells.checksum(), Reading(source, options or DataSpec(), conventions))

    def __len__(self) -> int:
        return self._cells.row_count if self._rows is None else len(self._rows)

    def take(self, rows: Ints) -> "Table":
        """A table of these rows, whose messages still point into the file."""
        table = copy.copy(self)
        table._rows = rows if self._rows is None else self._rows[rows]
        return table

    def note(self, sentence: str) -> None:
        self._reading.note(sentence)

    def where(self, index: int) -> str:
        """The place of a row, such as `skin.csv, line 14 (data row 13)`."""
        return f"{self.source}, {self._place(index)}"

    def places(self, indices: Ints) -> str:
        """The places of the first few of these rows."""
        rest = f" and {len(indices) - 5:,} more" if len(indices) > 5 else ""
        return ", ".join(self._place(index) for index in indices[:5]) + rest

    @property
    def file_rows(self) -> Ints:
        """Each row's place in the file, which stays the same in a table that is taken from this one."""
        return np.arange(len(self)) if self._rows is None else self._rows

    def _file_row(self, index: int) -> int:
        return int(index if self._rows is None else self._rows[index])

    def _place(self, index: int) -> str:
        row = self._file_row(index)
        line = self._cells.line(row)
        return f"{line} (data row {row + 1})" if line else f"data row {row + 1}"

    def resolve(self, name: str) -> str:
        """The column that `name` means, in the file's own spelling."""
        matches = [tidy(name)] * self.columns.count(tidy(name))
        matches = matches or [column for column in self.columns if folded(column) == folded(name)]
        if not matches:
            for other, position in self._cells.other_names.items():
                if folded(other) == folded(name):
                    self.columns[position] = other  # The row of the header that the user goes by holds the names.
                    return other
            raise InputError(f"{self.source} has no column '{name}'. {suggestion(name, self.columns)}")
        if len(matches) > 1:
            raise InputError(
                f"{self.source} has {len(matches)} columns that '{name}' could mean: {', '.join(matches)}. "
                "Spell it as the file does, or give each column a name of its own in the file."
            )
        return matches[0]

    def _position(self, name: str) -> int:
        return self.columns.index(self.resolve(name))

    def cells(self, names: Iterable[str], as_text: bool = False) -> list[Cells]:
        """Several columns in one pass over the file, with missing values marked but otherwise unjudged."""
        return self._read([self._position(name) for name in names], as_text)

    def all_cells(self) -> list[Cells]:
        """Every column as it is spelt, even two of one name."""
        return self._read(range(len(self.columns)), as_text=True)

    def _read(self, positions: Sequence[int], as_text: bool) -> list[Cells]:
        columns = self._cells.read(positions, as_text) if positions else []
        for index, position in enumerate(positions):
            column = filled_down(self._whole(position)) if position in self._filled else columns[index]
            columns[index] = self._marked(position, column)
        return columns

    def _whole(self, position: int) -> Text:
        """A column as it is spelt in every row of the file."""
        cells = self._cells.read([position], as_text=True)[0]
        return cells if isinstance(cells, Text) else Text.of_numbers(cells)

    def _marked(self, position: int, cells: Cells) -> Cells:
        """This table's rows of a whole column, with missing values marked."""
        if not isinstance(cells, Text):
            return self._blanked(cells if self._rows is None else cells[self._rows])
        text = self._without_missing(position, cells)
        text = text if self._rows is None else text[self._rows]
        text = text if self.conventions.repairs_data else replace(text, orders=())
        if text.stores_numbers:
            gone = np.isnan(self._blanked(np.array([text.stored[level] for level in text.levels])))
            return text.cleaned({text.levels[index] for index in np.flatnonzero(gone)})
        errors = {level for level in text.levels if level[0] in "#E" and SHEET_ERROR.fullmatch(level)}
        if errors:
            rows = np.flatnonzero(text.spread([level in errors for level in text.levels]) == 1)
            if self._reading.mends(
                f"In column '{self.columns[position]}' of {self.source}, a spreadsheet's error "
                f"({', '.join(sorted(errors))}) counts as a missing value: {self.places(rows)}."
            ):
                text = text.cleaned(errors)
        return self._with_quoted_classes(position, text)

    def _without_missing(self, position: int, cells: Text) -> Text:
        """A whole column with its missing values marked. `NA` is a label where the file declares it to be one."""
        if self.options.missing is not None:
            return cells.cleaned(self.options.missing)
        usual = cells.cleaned(USUAL_MISSING)
        if not self.conventions.keeps_declared_labels or not (cells.categorical or self._cells.quotes(position)):
            return usual
        spelt = cells.cleaned(())
        spellings = set(spelt.levels) - set(usual.levels)
        if not spellings or not (cells.categorical or self.is_factor(usual)):
            return usual
        if not cells.categorical:
            declared = usual.codes >= 0
            declared[self._cells.quoted_rows(position, spellings)] = True
            spelt = replace(spelt, codes=np.where(declared, spelt.codes, -1))[:]
        if labels := sorted(spellings.intersection(spelt.levels)):
            self.note(
                f"{self.source} marks {_in_quotes(labels)} in column '{self.columns[position]}' as a label, so it is "
                "no missing value. List it in data.missing if it is one."
            )
        return spelt

    def _with_quoted_classes(self, position: int, text: Text) -> Text:
        """Numbers and words such as `01`, `23` and `7p` are a factor if the file quotes them."""
        if len(text.levels) > MOST_NUMBERED_LEVELS or not self._cells.quotes(position):
            return text
        words = [level for level in text.levels if not is_number(level)]
        if not words or self.is_factor(text) or not np.isnan(parse_numbers(words, ".", None)).all():
            return text
        self.note(
            f"Column '{self.columns[position]}' of {self.source} is in quotes and has {_in_quotes(words)} among its "
            "numbers, so it holds categories. If that marks a missing value, list it in data.missing."
        )
        return replace(text, categorical=True)

    def missing_spellings(self, name: str) -> list[str]:
        """How a column spells its missing values, other than by an empty cell."""
        position = self._position(name)
        if self._cells.row_count > _MOST_ROWS_READ_AGAIN:
            missing = USUAL_MISSING if self.options.missing is None else self.options.missing
            return sorted({tidy(row[position]) for row in self._cells.ends()}.intersection(missing))
        cells = self._cells.read([position], as_text=True)[0]
        if not isinstance(cells, Text):
            return []
        marked = self._marked(position, cells)
        spelt = (cells if self._rows is None else cells[self._rows]).cleaned(())
        return sorted(spelt[is_missing(marked)].levels)

    def _blanked(self, numbers: Floats) -> Floats:
        """With NaN for codes such as -999 that `data.missing` lists."""
        for code in parse_numbers(self.options.missing or [], self.options.decimal or ".", None):
            numbers = np.where(numbers == code, np.nan, numbers)
        return numbers

    def numbers(self, name: str) -> Floats:
        """A column as numbers, NaN where missing. A word or an infinity is refused by row."""
        return self.as_numbers(name, self.cells([name])[0])

    def labels(self, name: str) -> "NDArray[np.object_]":
        """A column as text, None where missing."""
        text = self.coded(name)
        return np.array([*text.levels, None], dtype=object)[text.codes]

    def coded(self, name: str) -> Text:
        """A column's labels as codes, in an order that depends on neither row order nor file format."""
        cells = self.cells([name], as_text=True)[0]
        text = cells if isinstance(cells, Text) else Text.of_numbers(cells)
        # Programs write 17 as 17.0 once its column has had a missing value.
        whole = [level[:-2] if _WHOLE_FLOAT.fullmatch(level) else level for level in text.levels]
        text = text.renamed(whole) if len(set(whole)) == len(whole) else text
        text = joined_spellings(name, self._blocks_filled(name, text, groups=True), self._reading)
        return text.ordered(sorted(text.levels, key=natural_key))

    def as_variable(self, name: str, cells: Cells, term: bool = True) -> Cells:
        """What `cells` gave for a column, as a factor if it holds categories, and otherwise as numbers.

        For a `term`, as opposed to a response, a note says where the other reading was likely too.
        """
        if isinstance(cells, Text) and self.is_factor(cells):
            if term:
                cells = self._blocks_filled(name, cells, groups=False)
            return joined_spellings(name, cells, self._reading)
        spelt = name if name.isidentifier() else f"`{name}`"
        advice = f" If the column holds categories, write factor({spelt})."
        numbers = self.as_numbers(name, cells, advice * term)
        if isinstance(cells, Text) and cells.stores_numbers:
            labels = [(number_label(code), level) for level, code in cells.stored.items()]
            if shown := [f"{code} is '{level[:60]}'" for code, level in labels if code != level]:
                self.note(
                    f"Only some values of '{name}' have labels ({', '.join(shown[:5])}), so it is read as numbers. "
                    f"List in data.missing any that marks a missing value.{advice * term}"
                )
        elif term and self._holds_codes(name, cells, numbers):
            self.note(f"{self.source} marks the numbers in '{name}' as text. They are used as numbers.{advice}")
        if term and self._in_blocks(name, numbers):
            self._note_blocks(name)
        return numbers

    def _holds_codes(self, name: str, cells: Cells, numbers: Floats) -> bool:
        """Whether whole numbers are quoted, as R quotes a factor. Zeros and ones mean the same either way."""
        if not isinstance(cells, Text) or not self._cells.marks_as_text(self._position(name)):
            return False
        known = numbers[~np.isnan(numbers)]
        return bool((known == np.trunc(known)).all() and not np.isin(known, (0, 1)).all())

    def _in_blocks(self, name: str, cells: Cells) -> bool:
        """Whether a person wrote a column's value once for each block of rows."""
        if self.options.fill_down is not None or not self._cells.line(0) or is_missing(cells).mean() < 1 / 4:
            return False
        return heads_blocks(self._whole(self._position(name)).cleaned(()))

    def _note_blocks(self, name: str) -> None:
        self.note(
            f"Column '{name}' is empty in the rows below each of its values, and those cells count as missing. If a "
            "value holds until the next, list the column in data.fill_down. If an empty cell means none, write that "
            "in it."
        )

    def _blocks_filled(self, name: str, text: Text, groups: bool) -> Text:
        """Only a column of `groups` is filled unasked, and only if it plainly comes in blocks."""
        if not self._in_blocks(name, text):
            return text
        position = self._position(name)
        whole = self._whole(position)
        if self.conventions.keeps_clean_files and not (
            groups and plainly_heads_blocks(whole.cleaned(()), self._first_numbers())
        ):
            self._note_blocks(name)
            return text
        if not self._reading.mends(
            f"Column '{name}' of {self.source} has a label only at the top of each block of rows, and it is used "
            "for the whole block. Set data.fill_down to [] if the empty cells are missing values."
        ):
            return text
        return cast(Text, self._marked(position, filled_down(whole)))

    def _first_numbers(self) -> Iterator[Floats]:
        """The first columns in every row of the file, with NaN for what is not a plain number."""
        for position in range(min(_COUNTER_COLUMNS, len(self.columns))):
            cells = self._cells.read([position], as_text=False)[0]
            if isinstance(cells, Text):
                text = cells.cleaned(())
                cells = text.spread(
                    parse_numbers(text.levels, self.options.decimal or self._cells.decimal or ",", None)
                )
            yield cells

    def as_numbers(self, name: str, cells: Cells, advice: str = "") -> Floats:
        """What `cells` gave for a column, as numbers. `advice` is added to the refusal of a word."""
        if isinstance(cells, Text):
            numbers = cells.spread(self._level_values(name, cells))
            faults = ~np.isfinite(numbers) & (cells.codes >= 0)
            numbers = self._blanked(numbers)
        else:
            numbers, faults = cells, np.isinf(cells)
        if not faults.any():
            return numbers
        row = int(faults.argmax())
        if isinstance(cells, Text):
            word = cells.at(row) if np.isnan(numbers[row]) else None
        else:
            word = self._cells.word(self._position(name), self._file_row(row))
        if word is None:
            raise InputError(f"{self.where(row)}: column '{name}' is infinite. Correct it, or leave it empty.")
        others = f" ({faults.sum():,} cells are not)" if faults.sum() > 1 else ""
        fix = "Correct it, or list it in data.missing if it marks a missing value."
        if self._file_row(row) == 0 and self._cells.line(0):
            fix += " If that row is the header, set data.skip."
        if is_number(word):
            fix = "Its decimal mark is not the column's: correct it, or check data.decimal."
        raise InputError(f"{self.where(row)}: '{word[:60]}' in column '{name}' is not a number{others}. {fix}{advice}")

    def _level_values(self, name: str, text: Text) -> list[float]:
        if text.stores_numbers:
            return [text.stored[level] for level in text.levels]
        try:
            return parse_numbers(text.levels, self.options.decimal, self._cells.decimal)
        except AmbiguousNumber as error:
            row = int(np.argmax(text.codes == text.levels.index(str(error))))
            raise InputError(
                f"{self.where(row)}: '{error}' in column '{name}' could have a decimal mark or a thousands "
                "separator. Set data.decimal to `point` or `comma`, whichever the file uses for decimals."
            ) from None

    def is_factor(self, cells: Cells) -> bool:
        """Whether a column holds categories, rather than numbers with some cells gone wrong.

        Mostly words is a factor. So are a few numbers with a common class such as `3+` among them.
        """
        if not isinstance(cells, Text) or not cells.levels:
            return False
        if cells.stores_numbers:
            return cells.categorical
        words = np.isnan(parse_numbers(cells.levels, ".", None))
        if words.any():
            words &= np.isnan(parse_numbers(cells.levels, ",", None))
        if not words.any() or (cells.categorical and len(words) <= MOST_NUMBERED_LEVELS):
            return cells.categorical
        rows = np.bincount(cells.codes[cells.codes >= 0], minlength=len(words))
        share = rows[words].sum() / rows.sum()
        if words.mean() > 0.5 and share > 0.5:
            return True
        classes = all(
            re.fullmatch(r"[<>≤≥]=? ?\d+|\d+ ?(\+|or more|(-|\u2013|to) ?\d+)", cells.levels[index])
            for index in np.flatnonzero(words)
        )
        return classes and len(words) <= MOST_NUMBERED_LEVELS and rows[words].sum() > 1

    def frame(self) -> "DataFrame":
        """Every column, typed: whole numbers, floats, dates, or else text. Missing values are NaN or NaT."""
        import pandas as pd

        columns = self._read(range(len(self.columns)), as_text=False)
        typed = [self._typed(name, cells) for name, cells in zip(self.columns, columns, strict=True)]
        return pd.DataFrame(dict(enumerate(typed)), copy=False).set_axis(self.columns, axis="columns")

    def _typed(self, name: str, cells: Cells) -> Any:
        if not isinstance(cells, Text):
            whole = np.abs(cells).max() < 2**53 and (cells == np.trunc(cells)).all()
            return cells.astype(np.int64) if whole else cells
        if cells.stores_numbers and not cells.categorical:
            return self._typed(name, self.as_numbers(name, cells))
        # Leading zeros and very long digits mark identifiers, which numbers would merge.
        identifiers = any(re.fullmatch(r"0[0-9]+|[0-9]{16,}", level) for level in cells.levels)
        if not identifiers and not self.is_factor(cells):
            try:
                return self._typed(name, self.as_numbers(name, cells))
            except InputError as error:
                self.note(f"Column '{name}' is kept as text. {error}")
        if (days := column_dates(cells, self.options.date_format)) is not None:
            return np.round(days * 86400e3).astype("datetime64[ms]")
        cells = joined_spellings(name, cells, self._reading)
        return np.array([*cells.levels, None], dtype=object)[cells.codes]
