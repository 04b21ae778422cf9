"""A formula's variables on a table: the columns that they read, the rows that are complete, and their values."""

import re
from collections.abc import Sequence

import numpy as np

from bpm_cli.arrays import Flags
from bpm_cli.errors import InputError
from bpm_cli.files.cells import Cells, Text, is_missing
from bpm_cli.files.numerals import is_number
from bpm_cli.files.table import MOST_NUMBERED_LEVELS, Table, counted
from bpm_cli.formulas.contrasts import MOST_POLYNOMIAL_LEVELS
from bpm_cli.formulas.formula import Formula
from bpm_cli.formulas.functions import in_level_order
from bpm_cli.formulas.transforms import NotFinite, Value, evaluate

Columns = dict[tuple[str, str], Cells]
"""Columns by name and by use: as `numbers`, as `labels`, or as `either`."""

_NO_EXPOSURE = (
    "A row with no exposure and no events says nothing about a rate, so remove such rows, and correct any that has "
    "events. Adding a constant to the exposure would bias the rates."
)


def read_columns(formula: Formula, keys: list[str], further: Sequence[tuple[str, str]], table: Table) -> Columns:
    """What these variables read, and the `further` columns, each with its use."""
    reads = list(dict.fromkeys([*(read for key in keys for read in formula.variables[key].reads.items()), *further]))
    for name, _ in reads:
        _check_column(formula, name, table)
    _check_signs(formula, table)
    columns: Columns = {(name, use): table.coded(name) for name, use in reads if use == "labels"}
    reads = [read for read in reads if read not in columns]
    for (name, use), cells in zip(reads, table.cells(name for name, _ in reads), strict=True):
        term = any(formula.variables[key].name == name for key in formula.terms)
        columns[name, use] = table.as_variable(name, cells, term) if use == "either" else table.as_numbers(name, cells)
    return columns


def _check_column(formula: Formula, name: str, table: Table) -> None:
    try:
        table.resolve(name)
    except InputError as error:
        for column in table.columns:
            if name in column and not column.isidentifier() and re.search(rf"(?<!`){re.escape(column)}", formula.text):
                raise InputError(f"{error} In a formula write it in backticks: `{column}`.") from None
        raise


def _check_signs(formula: Formula, table: Table) -> None:
    """A column's name may hold a sign that a formula reads as its own, as `b-foo` does."""
    bare = re.sub(r"`[^`]*`", "`", formula.text)
    for column in table.columns:
        if re.search(r"\w ?[-+*/:^] ?\w", column) and re.search(rf"(?<![\w.]){re.escape(column)}(?![\w.])", bare):
            table.note(
                f"The formula reads {column} as separate names with a sign between them, though {table.source} has "
                f"a column of that name. To use the column, write it in backticks: `{column}`."
            )


def present(columns: list[Cells], row_count: int) -> Flags:
    known = np.ones(row_count, dtype=bool)
    for cells in columns:
        known &= ~is_missing(cells)
    return known


def _spelt_as(table: Table, name: str) -> str:
    spellings = table.missing_spellings(name)
    return " written as " + " or ".join(f"'{spelling}'" for spelling in spellings[:3]) if spellings else ""


def complete_rows(columns: Columns, table: Table, keep_missing: bool) -> Flags:
    complete = present(list(columns.values()), len(table))
    if complete.all():
        return complete
    gaps = {name: int(is_missing(cells).sum()) for (name, _), cells in columns.items()}
    causes = ", ".join(f"{count:,} in '{name}'{_spelt_as(table, name)}" for name, count in gaps.items() if count)
    if not complete.any():
        raise InputError(f"Every row of {table.source} lacks a value that the model uses ({causes}).")
    rows = np.flatnonzero(~complete)
    outcome = "Kept {} as time steps with no observation" if keep_missing else "Dropped {}"
    table.note(
        f"{outcome.format(f'{len(rows):,} of the {len(table):,} rows of {table.source}')}, "
        f"for missing values ({causes}): {table.places(rows)}."
    )
    return complete


def variable_values(formula: Formula, keys: list[str], columns: Columns, table: Table, rows: Flags) -> dict[str, Value]:
    """These variables on these rows. Plain columns leave `columns` once used, to keep tall data lean."""
    values, terms = {}, formula.terms
    for key in dict.fromkeys(keys):
        variable = formula.variables[key]
        inputs = {name: columns[name, use] for name, use in variable.reads.items()}
        if not rows.all():
            inputs = {name: cells[rows] for name, cells in inputs.items()}
        try:
            value = evaluate(variable, inputs, int(rows.sum()))
        except NotFinite as error:
            row = error.args[0]
            given = [f"{name} = {cells[row]:g}" for name, cells in inputs.items() if not isinstance(cells, Text)]
            fix = (
                _NO_EXPOSURE
                if key in formula.offsets
                else "Correct the row, or change the transform (log1p(x) allows zero)."
            )
            raise InputError(
                f"{table.where(np.flatnonzero(rows)[row])}: {variable.name} is not a finite number at "
                f"{', '.join(given)}. {fix}"
            ) from None
        values[key] = (
            in_level_order(value) if isinstance(value, Text) and key in terms and not variable.function else value
        )
        if variable.name in variable.reads and key in terms:
            del columns[variable.name, "either"]
    return values


def check_levels(formula: Formula, key: str, value: Value, table: Table) -> None:
    if not isinstance(value, Text):
        return
    name, levels = formula.spelt([key]), value.levels
    if len(levels) == 1:
        formula.refuse(f"'{name}' has only one level, '{levels[0]}', in the rows used. Remove it.")
    if formula.variables[key].coding == "poly" and len(levels) > MOST_POLYNOMIAL_LEVELS:
        formula.refuse(f"'{name}' has over {MOST_POLYNOMIAL_LEVELS} levels. Use poly() or ns() of a number instead.")
    if formula.variables[key].function or value.categorical:
        return
    numerals = [level for level in levels if re.match(r"[-+($€£¥ ]*\d", level)]
    if len(numerals) > max(MOST_NUMBERED_LEVELS, len(levels) / 2) or all(
        re.fullmatch(r"[-$€£¥ ]*[\d., ]+[$€£¥%]|-?[$€£¥] ?-?[\d., ]+", level) for level in levels
    ):
        word = next(level for level in (*numerals, *levels) if not is_number(level))
        row = int(np.argmax(table.labels(name) == word))
        raise InputError(
            f"{table.where(row)}: column '{name}' holds text such as '{word[:60]}', which "
            f"would make a factor with {counted(len(levels), 'level')}. Write plain numbers in the file, "
            f"without units, or write factor({name}) if they are categories."
        )


def combinations_of(factors: list[Cells], rows: Flags) -> Text:
    """The combinations of these columns' labels that occur, in order."""
    texts = [factor[rows] for factor in factors if isinstance(factor, Text)]
    if len(texts) == 1:
        return texts[0]
    combinations, codes = np.unique(np.column_stack([text.codes for text in texts]), axis=0, return_inverse=True)
    labels = [":".join(text.levels[code] for text, code in zip(texts, row, strict=True)) for row in combinations]
    return Text(codes.ravel(), labels)
