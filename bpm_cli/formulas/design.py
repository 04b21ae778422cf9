"""A formula and a table to the arrays of a regression: response, fixed and random terms, offset, groups."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bpm_cli.arrays import Flags, Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.files.cells import Cells, Text, is_missing, natural_key
from bpm_cli.files.numerals import is_number
from bpm_cli.files.table import MOST_NUMBERED_LEVELS, Table, counted
from bpm_cli.formulas.formula import Formula, parse_formula, placeholders
from bpm_cli.formulas.matrix import build_matrix, check_rank
from bpm_cli.formulas.transforms import NotFinite, Value, evaluate, in_level_order

Columns = dict[tuple[str, str], Cells]
"""Columns by name and by use: as `numbers`, as `labels`, or as `either`."""


@dataclass(frozen=True)
class Design:
    """The rows that a model uses, in the table's order. Matrices are C-contiguous, rows by columns."""

    response: Floats
    response_name: str
    fixed: Floats
    fixed_names: list[str]
    offset: Floats
    rows: Ints
    """Each row's index in the table, for `table.where`."""
    extra: dict[str, Floats]
    group_name: str = ""
    group_labels: list[str] = field(default_factory=list)
    group: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    """Each row's index in `group_labels`."""
    random: Floats = field(default_factory=lambda: np.empty((0, 0)))
    random_names: list[str] = field(default_factory=list)


def build_design(
    formula: str, table: Table, *, grouped: bool = False, keep_missing: bool = False, extra: Sequence[str] = ()
) -> Design:
    """The arrays of `formula` on `table`, with the further numeric columns named in `extra`.

    A row that lacks a value in a used column is dropped. With `keep_missing` it stays, as a time step
    with no observation: its response is NaN, and a term that cannot be computed is zero.
    """
    parsed = parse_formula(formula, grouped)
    terms = placeholders([*parsed.fixed, *parsed.random])
    columns = _read_columns(parsed, [parsed.response, *terms, *parsed.offsets], extra, table)
    complete = _complete_rows(columns, table, keep_missing)
    if keep_missing:
        # Covariates are wanted wherever they are known, so that smoothed states can be drawn there too.
        used = {read for key in [*terms, *parsed.offsets] for read in parsed.variables[key].reads.items()}
        known = _present([columns[read] for read in used], len(table))
    else:
        known = complete
    response = _response(parsed, _values(parsed, [parsed.response], columns, table, complete), table)
    extras = {name: _kept(table.as_numbers(name, columns[name, "numbers"]), complete) for name in extra}
    groups = _groups([columns[name, "labels"] for name in parsed.group], known) if grouped else None
    values = _values(parsed, [*terms, *parsed.offsets], columns, table, known)
    del columns
    for key in terms:
        _check_levels(parsed, key, values[key], table)

    row_count = int(known.sum())
    fixed, fixed_names = build_matrix(parsed, parsed.fixed, values, row_count)
    random, random_names = build_matrix(parsed, parsed.random, values, row_count) if grouped else (fixed[:0], [])
    offset = _offset(parsed, values, row_count)
    del values
    check_rank(parsed, _kept(fixed, complete[known]), fixed_names, table.source)
    if grouped and not random_names:
        parsed.refuse("the `(terms | group)` part has no terms. Write `(1 | group)` for a random intercept.")
    check_rank(parsed, random[:, : len(random_names)], random_names, table.source)
    if keep_missing:
        response = _spread(response, complete, np.nan)
        extras = {name: _spread(numbers, complete, np.nan) for name, numbers in extras.items()}
        fixed, offset = _spread(fixed, known, 0), _spread(offset, known, 0)
    rows = np.arange(len(table)) if keep_missing else np.flatnonzero(complete)
    arrays = (response, parsed.spelt([parsed.response]), fixed, fixed_names, offset, rows, extras)
    if groups is None:
        return Design(*arrays)
    return Design(*arrays, ":".join(parsed.group), groups.levels, groups.codes, random, random_names)


def _kept(values: Floats, rows: Flags) -> Floats:
    return values if rows.all() else values[rows]


def _spread(values: Floats, rows: Flags, filler: float) -> Floats:
    spread = np.full((len(rows), *values.shape[1:]), filler, dtype=np.float64)
    spread[rows] = values
    return spread


def _read_columns(formula: Formula, keys: list[str], extra: Sequence[str], table: Table) -> Columns:
    reads = [read for key in keys for read in formula.variables[key].reads.items()]
    reads += [(name, "numbers") for name in extra] + [(name, "labels") for name in formula.group]
    reads = list(dict.fromkeys(reads))
    for name, _ in reads:
        _check_column(formula, name, table)
    columns: Columns = {(name, use): table.coded(name) for name, use in reads if use == "labels"}
    reads = [read for read in reads if read not in columns]
    for (name, use), cells in zip(reads, table.cells(name for name, _ in reads), strict=True):
        if use == "either" and table.is_factor(cells):
            columns[name, use] = cells
        else:
            term = use == "either" and name != formula.spelt([formula.response])
            advice = f" If the column holds categories, write C({name})." if term else ""
            columns[name, use] = table.as_numbers(name, cells, advice)
    return columns


def _check_column(formula: Formula, name: str, table: Table) -> None:
    try:
        table.resolve(name)
    except InputError as error:
        for column in table.columns:
            if name in column and not column.isidentifier() and re.search(rf"(?<!`){re.escape(column)}", formula.text):
                raise InputError(f"{error} In a formula write it in backticks: `{column}`.") from None
        raise


def _present(columns: list[Cells], row_count: int) -> Flags:
    present = np.ones(row_count, dtype=bool)
    for cells in columns:
        present &= ~is_missing(cells)
    return present


def _complete_rows(columns: Columns, table: Table, keep_missing: bool) -> Flags:
    complete = _present(list(columns.values()), len(table))
    if complete.all():
        return complete
    gaps = {name: int(is_missing(cells).sum()) for (name, _), cells in columns.items()}
    causes = ", ".join(f"{count:,} in '{name}'" for name, count in gaps.items() if count)
    if not complete.any():
        raise InputError(f"Every row of {table.source} lacks a value that the model uses ({causes}).")
    rows = np.flatnonzero(~complete)
    outcome = "Kept {} as time steps with no observation" if keep_missing else "Dropped {}"
    table.note(
        f"{outcome.format(f'{len(rows):,} of the {len(table):,} rows of {table.source}')}, "
        f"for missing values ({causes}): {table.places(rows)}."
    )
    return complete


def _values(formula: Formula, keys: list[str], columns: Columns, table: Table, rows: Flags) -> dict[str, Value]:
    """These variables on these rows. Plain columns leave `columns` once used, to keep tall data lean."""
    values = {}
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
            raise InputError(
                f"{table.where(np.flatnonzero(rows)[row])}: {variable.name} is not a finite number at "
                f"{', '.join(given)}. Correct the row, or change the transform (log1p(x) allows zero)."
            ) from None
        values[key] = in_level_order(value) if isinstance(value, Text) and not variable.function else value
        if not variable.function and key != formula.response:
            del columns[variable.name, "either"]
    return values


def _response(formula: Formula, values: dict[str, Value], table: Table) -> Floats:
    name, value = formula.spelt([formula.response]), values[formula.response]
    if isinstance(value, np.ndarray):
        return value
    if not isinstance(value, Text):
        formula.refuse("the response must be one column.")
    levels = sorted(value.levels, key=natural_key)
    if len(levels) == 2:
        table.note(f"In the response '{name}', '{levels[1]}' counts as 1 and '{levels[0]}' as 0.")
        return value.ordered(levels).codes.astype(np.float64)
    if len(levels) == 1:
        raise InputError(f"The response '{name}' has no variation in {table.source}: it is always '{levels[0]}'.")
    rarest = value.levels[int(np.bincount(value.codes).argmin())]
    row = int(np.argmax(table.labels(next(iter(formula.variables[formula.response].reads))) == rarest))
    raise InputError(
        f"{table.where(row)}: the response '{name}' is '{rarest[:60]}', the rarest of its {len(levels)} "
        f"labels ({', '.join(levels[:6])[:200]}{', ...' * (len(levels) > 6)}). It must hold numbers or two "
        f"labels: correct the file, or choose one label with I({name} == '{levels[-1][:60]}')."
    )


def _check_levels(formula: Formula, key: str, value: Value, table: Table) -> None:
    if not isinstance(value, Text):
        return
    name, levels = formula.spelt([key]), value.levels
    if len(levels) == 1:
        formula.refuse(f"'{name}' has only one level, '{levels[0]}', in the rows used. Remove it.")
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
            f"without units, or write C({name}) if they are categories."
        )
    if len({level.casefold() for level in levels}) < len(levels):
        table.note(f"Some levels of '{name}' differ only in letter case, and count as different levels.")


def _offset(formula: Formula, values: dict[str, Value], row_count: int) -> Floats:
    offset = np.zeros(row_count)
    for key in formula.offsets:
        offset += np.asarray(values[key])
    return offset


def _groups(factors: list[Cells], rows: Flags) -> Text:
    """The combinations of these columns' labels that occur, in order."""
    texts = [factor[rows] for factor in factors if isinstance(factor, Text)]
    if len(texts) == 1:
        return texts[0]
    combinations, codes = np.unique(np.column_stack([text.codes for text in texts]), axis=0, return_inverse=True)
    labels = [":".join(text.levels[code] for text, code in zip(texts, row, strict=True)) for row in combinations]
    return Text(codes.ravel(), labels)
