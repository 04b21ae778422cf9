"""The `data` section of a config: where the data come from, and how to read an ambiguous file."""

import codecs
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, field_validator, model_validator

from bpm_cli.spec.fields import Count, Spec, Whole, Word

MARK_NAMES = {
    "comma": ",",
    "semicolon": ";",
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "whitespace": " ",
    "pipe": "|",
    "point": ".",
    "dot": ".",
}


def _to_mark(value: Any) -> Any:
    """A punctuation mark, which may be given by its name."""
    return MARK_NAMES.get(value.lower(), value) if isinstance(value, str) else value


def _to_list(value: Any) -> Any:
    """A list, which on a command line is easier to write as `a, b, c`."""
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")]
    return [value] if isinstance(value, int | float) else value


class DataSpec(Spec):
    """The data: a file, or a simulation."""

    path: str | None = None
    """The data file, relative to the config: text, a workbook, Parquet, or a file of Stata, SAS, SPSS or R."""

    simulate: dict[str, Any] | None = None
    """Settings of a simulated data set, in place of `path`. Each kind of model has its own."""

    columns: Annotated[list[str], BeforeValidator(_to_list)] | None = None
    """Names for all the columns, in order, for a file that has no header."""

    rows: Annotated[tuple[Count, Count], BeforeValidator(_to_list)] | None = None
    """`[first, last]`: keep only these data rows, counted from 1 in the file's order, both included."""

    encoding: str | None = None
    """The text encoding, such as `utf-8` or `cp1250`. Detected when left out."""

    separator: Annotated[str, BeforeValidator(_to_mark)] | None = None
    """What divides the cells: `comma`, `semicolon`, `tab`, `space` or one character. Detected if left out."""

    decimal: Annotated[Literal[".", ","], BeforeValidator(_to_mark)] | None = None
    """The decimal mark, `point` or `comma`. It settles what `1,234` means. Detected when left out."""

    skip: Whole | None = None
    """The number of lines above the header (above the data, with `columns`). Detected when left out."""

    sheet: int | str | None = None
    """A workbook's sheet, an R file's object or a zip archive's file, by name or by number from 1."""

    date_format: str | None = None
    """How dates are written, such as `'%d/%m/%Y'`. It settles what `01/02/2024` means."""

    missing: Annotated[list[str], BeforeValidator(_to_list)] | None = None
    """The spellings of a missing value, such as `[NA, -999]`, in place of the usual ones."""

    summary_rows: Annotated[Literal["skip", "keep"], Word] | None = None
    """For rows of sums or means: `keep` skips none, and `skip` also skips those that a note calls doubtful."""

    similar_labels: Annotated[Literal["join", "keep"], Word] | None = None
    """`join` makes one label of those that differ only in letter case or spacing. `keep` joins none."""

    fill_down: Annotated[list[str], BeforeValidator(_to_list)] | None = None
    """The columns in which an empty cell repeats the value above it; `[]` for none. Detected when left out."""

    def for_another_file(self) -> Self:
        """These settings without those that describe where things stand in one file."""
        return self.model_copy(
            update=dict.fromkeys(["path", "simulate", "columns", "rows", "skip", "sheet", "fill_down"])
        )

    @field_validator("columns")
    @classmethod
    def _distinct_names(cls, columns: list[str] | None) -> list[str] | None:
        if columns is not None and not (columns and all(columns)):
            raise ValueError("must give a name for every column")
        seen = set()
        for name in columns or ():
            if name in seen:
                raise ValueError(f"names '{name}' twice")
            seen.add(name)
        return columns

    @field_validator("rows")
    @classmethod
    def _ordered_rows(cls, rows: tuple[int, int] | None) -> tuple[int, int] | None:
        if rows is not None and rows[0] > rows[1]:
            raise ValueError(f"must be [first, last], but {rows[0]} comes after {rows[1]}")
        return rows

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        if encoding is None:
            return None
        try:
            "a".encode(encoding)
        except (LookupError, ValueError):
            raise ValueError(f"must be an encoding such as utf-8 or cp1252, not '{encoding}'") from None
        return codecs.lookup(encoding).name

    @field_validator("separator")
    @classmethod
    def _one_character(cls, separator: str | None) -> str | None:
        if separator is not None and (len(separator) != 1 or separator in '"\r\n\0'):
            raise ValueError(f"must be comma, semicolon, tab, space or one character, not {separator!r}")
        return separator

    @field_validator("date_format")
    @classmethod
    def _has_a_year(cls, date_format: str | None) -> str | None:
        if date_format is not None and "%y" not in date_format.lower():
            raise ValueError(f"must be a pattern such as '%d/%m/%Y' or '%m/%d/%Y', not '{date_format}'")
        return date_format

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.path is not None and self.simulate is not None:
            raise ValueError("give either `path` or `simulate`, not both")
        return self
