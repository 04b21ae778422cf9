"""One column as a file holds it, and what its cells mean as numbers or as labels.

A column is `Floats` when its format stores numbers, and otherwise `Text`: each distinct spelling once,
with a code per row. Every judgement about a spelling is then made once, however many rows share it.
"""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any, Literal

import numpy as np

from bpm_cli.arrays import Flags, Floats, Ints
from bpm_cli.files.declared import Declared

USUAL_MISSING = (
    *("NA", "N/A", "n/a", "na", ".", "#N/A", "#NA", "NULL", "null", "<NA>", "\\N"),
    *("NaN", "nan", "NAN", "-nan", "-NaN", "-nan(ind)"),
)
SHEET_ERROR = re.compile(r"#(¡?[A-Z/0]{3,9}!|¿?[A-Z]{3,6}\?|N/[AD]|NV)|Err:\d{3}")
"""What a spreadsheet shows, and saves, where a formula has failed."""
END_ROWS = 200
Use = Literal["term", "binary", "ordinal"]
_NUMERAL = re.compile(r"[-+]?[0-9]+(?:[.,][0-9]+)?(?:[eE][-+]?[0-9]+)?")
_DIGITS = re.compile(r"([0-9]{1,99})")
_PADDING = " \t\r\n\xa0\u2007\u2009\u202f\u3000\u200b\ufeff\x1a"


def tidy(text: str) -> str:
    """A cell without its padding, and with one spelling for each accented letter."""
    text = text.strip(_PADDING)
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def tidied(texts: list[str]) -> list[str]:
    """Each of many cells tidy, with one look at them all for the usual case that they already are."""
    return texts if is_plain(texts) else list(map(tidy, texts))


def is_plain(texts: list[str]) -> bool:
    """Whether these cells hold only visible ASCII characters, and no space."""
    return bool(re.fullmatch("[!-~]*", "".join(texts)))


def number_label(number: float) -> str:
    """A stored number as a person would have typed it: 100034.0 is `100034`."""
    return repr(float(number) + 0.0).removesuffix(".0")


def natural_key(label: str) -> tuple[Any, ...]:
    """Orders numbers by value, before words, and `site2` before `site10`."""
    if _NUMERAL.fullmatch(label):
        return (0, float(label.replace(",", ".")), label)
    parts: list[Any] = _DIGITS.split(label.casefold())
    parts[1::2] = map(int, parts[1::2])
    return (1, tuple(parts), label)


@dataclass(frozen=True)
class Text:
    """Row i holds `levels[codes[i]]`, or is missing where the code is -1."""

    codes: Ints
    levels: list[str]
    categorical: bool = False
    """Whether the file itself declares the column a factor."""
    stored: dict[str, float] = field(default_factory=dict)
    """The file's own code for each level, if it has codes."""
    orders: tuple[Use, ...] = ()
    """The uses in which those codes order the levels."""
    stores_numbers: bool = False
    """Whether those codes are the data and the levels only their labels, as in Stata and SPSS."""
    declared: Declared = field(default_factory=Declared)

    @classmethod
    def of(cls, cells: Iterable[str]) -> "Text":
        seen: dict[str, int] = {}
        codes = np.array([seen.setdefault(cell, len(seen)) for cell in cells], dtype=np.int64)
        return cls(codes, list(seen))

    @classmethod
    def of_numbers(cls, numbers: Floats) -> "Text":
        distinct, codes = np.unique(numbers, return_inverse=True)
        return cls(codes, [number_label(number) for number in distinct]).cleaned(["nan"])

    def __getitem__(self, rows: Any) -> "Text":
        """The chosen rows, with only the levels that they use."""
        codes = self.codes[rows]
        used = np.zeros(len(self.levels) + 1, dtype=bool)
        used[codes] = True
        kept = [level if use else None for level, use in zip(self.levels, used, strict=False)]
        return replace(self, codes=codes).renamed(kept)

    def renamed(self, names: Sequence[str | None]) -> "Text":
        """With a new name for each level. Levels of one name merge, and None is missing."""
        if names == self.levels and len(set(names)) == len(names):
            return self
        seen: dict[str, int] = {}
        codes = [-1 if name is None else seen.setdefault(name, len(seen)) for name in names]
        pairs = zip(self.levels, names, strict=True) if self.stored else ()
        stored = {name: self.stored[level] for level, name in pairs if name is not None}
        return replace(self, codes=np.array([*codes, -1], dtype=np.int64)[self.codes], levels=list(seen), stored=stored)

    def cleaned(self, missing: Collection[str]) -> "Text":
        """Without padding, and with empty cells and the spellings in `missing` marked as missing."""
        gone = {"", *missing}
        return self.renamed([None if level in gone else level for level in tidied(self.levels)])

    def ordered(self, levels: list[str]) -> "Text":
        """The same cells, coded in the order of `levels`."""
        place = {level: index for index, level in enumerate(levels)}
        codes = np.array([*(place[level] for level in self.levels), -1], dtype=np.int64)
        return replace(self, codes=codes[self.codes], levels=levels)

    def own_order(self, use: Use) -> list[str] | None:
        """The levels in the file's own order, if it has one that counts for this use."""
        return sorted(self.levels, key=self.stored.__getitem__) if use in self.orders else None

    def spread(self, values: Any) -> Floats:
        """A number for each level becomes a number for each row, NaN where the cell is missing."""
        return np.append(np.asarray(values, dtype=np.float64), np.nan)[self.codes]

    def at(self, row: int) -> str:
        return self.levels[self.codes[row]] if self.codes[row] >= 0 else ""


Cells = Floats | Text


def is_missing(cells: Cells) -> Flags:
    return cells.codes < 0 if isinstance(cells, Text) else np.isnan(cells)


class Source(ABC):
    """The columns of a file or a frame, which are parsed only when asked for."""

    names: list[str]
    other_names: Mapping[str, int] = MappingProxyType({})
    """Further names that a header gives, each with the position of its column."""
    row_count: int
    decimal: str | None = "."
    """The decimal mark that the file as a whole shows, or None if `1.234` would be ambiguous in it."""

    @abstractmethod
    def read(self, positions: Sequence[int], as_text: bool) -> list[Cells]:
        """These columns. With `as_text`, never as `Floats` if that would lose how a cell is spelt."""

    def line(self, row: int) -> str | None:
        """Where an editor shows this data row, such as `line 14`, if the format has such places."""
        return None

    def word(self, position: int, row: int) -> str | None:
        """The text of a cell that is not a number, if `read` gave an infinity in its place."""
        return None

    def ends(self) -> list[list[str]]:
        """The cells of the first and the last few hundred rows, if a person may have laid the rows out."""
        return []

    def marks_as_text(self, position: int) -> bool:
        """Whether a column that `read` gives as `Text` is text by the file's own account, whatever it spells."""
        return True

    def quotes(self, position: int) -> bool:
        """Whether a column's cells stand in quotes, in a file whose numbers do not."""
        return False

    def quoted_rows(self, position: int, spellings: Collection[str]) -> Ints:
        """The rows in which such a column has one of these spellings in quotes."""
        return np.empty(0, dtype=np.int64)
