"""A formula's variables on a table: the columns that they read, the rows that are complete, and their values."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from bpm_cli.arrays import Flags, Floats
from bpm_cli.errors import InputError
from bpm_cli.files.cells import Cells, Text, is_missing
from bpm_cli.files.dates import is_date
from bpm_cli.files.numerals import is_number
from bpm_cli.files.table import MOST_NUMBERED_LEVELS, Table, counted
from bpm_cli.formulas.dates import Dates, read_dates
from bpm_cli.formulas.evaluation import NotFinite, Value, evaluate, is_minus_infinity
from bpm_cli.formulas.formula import Formula

Columns = dict[tuple[str, str], Cells]
"""Columns by name and by `Use`. Dates and logical columns are numbers here."""

_NO_EXPOSURE = (
    "A row with no exposure and no events says nothing about a rate, so remove such rows, and correct any that has "
    "events. Adding a constant to the exposure would bias the rates."
)


def read_columns(
    formula: Formula, keys: list[str], further: Sequence[tuple[str, str]], table: Table, logical_factors: bool
) -> Columns:
    """What these variables read, and the `further` columns, each with its use. `formula` learns their types."""
    own = [read for key in keys for read in formula.variables[key].reads.items()]
    reads = list(dict.fromkeys([*own, *further]))
    for name, _ in reads:
        _check_column(formula, name, table)
    _check_signs(formula, table)
    columns: Columns = {(name, use): table.coded(name) for name, use in reads if use == "labels"}
    reads = [read for read in reads if read not in columns]
    terms = {formula.variables[key].name for key in formula.terms}
    for (name, use), cells in zip(reads, table.cells(name for name, _ in reads), strict=True):
        is_typed = (name, use) in own and formula.conventions.codes_as_r
        if is_typed and (use == "dates" or (isinstance(cells, Text) and cells.declared.holds_dates)):
            formula.date_columns[name] = cells.declared.zone if isinstance(cells, Text) else None
            columns[name, use] = column_numbers(formula, name, table, cells)
            continue
        if is_typed and logical_factors and _is_logical(cells):
            formula.logical_columns.add(name)
        if use == "either":
            columns[name, use] = table.as_variable(name, cells, name in terms)
            continue
        columns[name, use] = table.as_numbers(name, cells, _advice_for_numbers(name, cells))
        if is_typed and isinstance(cells, Text) and cells.declared.levels:
            table.note(
                f"'{name}' is a factor in {table.source}, and the numbers in its labels are used where the formula "
                f"computes with it. R would take its codes, or refuse: for the codes write as.numeric(factor({name}))."
            )
    return columns


def column_numbers(formula: Formula, name: str, table: Table, cells: Cells | None = None) -> Floats:
    """A column as numbers. If the formula reads it as dates, any that it spells are counted in the formula's unit."""
    cells = table.cells([name])[0] if cells is None else cells
    if name in formula.date_columns and isinstance(cells, Text):
        return read_dates(table, name, cells, formula.date_columns[name])
    return table.as_numbers(name, cells)


def _is_logical(cells: Cells) -> bool:
    if not isinstance(cells, Text) or cells.categorical:
        return False
    return all(level.lower() in ("true", "false") for level in cells.levels)


def _spells_dates(cells: Cells) -> bool:
    if not isinstance(cells, Text) or not cells.levels or cells.categorical:
        return False
    return all(is_date(level) and not is_number(level) for level in cells.levels)


def _advice_for_numbers(name: str, cells: Cells) -> str:
    if isinstance(cells, Text) and cells.declared.levels:
        return f" It is a factor: for its codes write as.numeric({name})."
    return f" For its days since 1970 write as.Date({name})." if _spells_dates(cells) else ""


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


def _typed(formula: Formula, name: str, cells: Cells) -> Any:
    if isinstance(cells, Text):
        return cells
    if name in formula.date_columns:
        return Dates(cells, formula.date_columns[name])
    return cells != 0 if name in formula.logical_columns else cells


def without_exposure(formula: Formula, columns: Columns, row_count: int) -> Flags:
    """The rows in which an offset is the log of zero, as for no time at risk or an alternative that is not on offer."""
    rows = np.zeros(row_count, dtype=bool)
    for offset in (formula.variables[key] for key in formula.offsets):
        inputs = {name: _typed(formula, name, columns[name, use]) for name, use in offset.reads.items()}
        rows |= is_minus_infinity(offset, inputs)
    return rows


def with_weight(formula: Formula, columns: Columns, table: Table, complete: Flags) -> Flags:
    """The complete rows, less any of weight zero, which the long form of a table of counts would not have."""
    key = formula.modifiers["weights"]
    weights = variable_values(formula, [key], dict(columns), table, complete)[key]
    if not isinstance(weights, np.ndarray) or weights.all() or not weights.any():
        return complete
    empty = np.flatnonzero(complete)[weights == 0]
    table.note(
        f"Left out {counted(len(empty), 'row')} of {table.source} with a weight of 0 in {formula.spelt([key])}: "
        f"{table.places(empty)}."
    )
    kept = complete.copy()
    kept[empty] = False
    return kept


def variable_values(formula: Formula, keys: list[str], columns: Columns, table: Table, rows: Flags) -> dict[str, Value]:
    """These variables on these rows. A column leaves `columns` after its last use, to keep tall data lean."""
    values = {}
    terms = formula.terms
    keys = list(dict.fromkeys(keys))
    last_use = {read: key for key in keys for read in formula.variables[key].reads.items()}
    for key in keys:
        variable = formula.variables[key]
        inputs = {name: columns[name, use] for name, use in variable.reads.items()}
        if not rows.all():
            inputs = {name: cells[rows] for name, cells in inputs.items()}
        typed = {name: _typed(formula, name, cells) for name, cells in inputs.items()}
        try:
            values[key] = evaluate(variable, typed, int(rows.sum()), is_term=key in terms)
        except NotFinite as error:
            row = error.args[0]
            given = [
                f"{name} = {cells.at(row)[:60] if isinstance(cells, Text) else format(cells[row], 'g')}"
                for name, cells in inputs.items()
            ]
            fix = (
                _NO_EXPOSURE
                if key in formula.offsets
                else "Correct the row, or change the transform (log1p(x) allows zero)."
            )
            raise InputError(
                f"{table.where(np.flatnonzero(rows)[row])}: {variable.name} is not a finite number at "
                f"{', '.join(given)}. {fix}"
            ) from None
        for read in variable.reads.items():
            if last_use[read] == key:
                del columns[read]
    return values


def note_learning(formula: Formula, keys: list[str], columns: Columns, table: Table, rows: Flags) -> None:
    """R computes each variable first and drops incomplete rows afterwards, so its means and knots are others."""
    for variable in (formula.variables[key] for key in keys):
        own = [columns[read] for read in variable.reads.items()]
        if variable.learns and (present(own, len(table)) & ~rows).any():
            table.note(
                f"{variable.name} is computed from the {rows.sum():,} rows that are fitted. R would count the dropped "
                "rows too, so its coefficients may differ a little."
            )


def check_levels(formula: Formula, key: str, value: Value, table: Table) -> None:
    if not isinstance(value, Text):
        return
    name, levels = formula.spelt([key]), value.levels
    if len(levels) == 1:
        formula.refuse(f"'{name}' has only one level, '{levels[0]}', in the rows used. Remove it.")
    if formula.variables[key].function or value.categorical:
        return
    if _spells_dates(value):
        if len(levels) > MOST_NUMBERED_LEVELS:
            formula.refuse(
                f"'{name}' holds dates as text, which would make a factor with {len(levels):,} levels. For a trend "
                f"in days write as.Date({name}), and for a level for each date factor({name})."
            )
        table.note(
            f"The dates in '{name}' are text in {table.source}, so they count as a factor. For a trend in days write "
            f"as.Date({name})."
        )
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


def in_rows(cells: Cells, rows: Flags) -> Text:
    """A column of labels on these rows, with only the levels that they use."""
    assert isinstance(cells, Text)
    return cells[rows]
