"""A formula and a table to the arrays of a regression: response, fixed and random terms, offset, groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bpm_cli.arrays import Flags, Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.files.cells import Cells, Text
from bpm_cli.files.table import Table, counted
from bpm_cli.formulas.aliases import Alias, find_aliases
from bpm_cli.formulas.evaluation import Value
from bpm_cli.formulas.factors import in_order_of, in_shown_order
from bpm_cli.formulas.formula import BARS, Formula, Specials, Tokens, parse_formula
from bpm_cli.formulas.groups import Grouping, GroupKey
from bpm_cli.formulas.matrix import Column, Matrix, build_matrix
from bpm_cli.formulas.response import Reading, read_outcome
from bpm_cli.formulas.variables import (
    check_levels,
    complete_rows,
    in_rows,
    note_learning,
    present,
    read_columns,
    variable_values,
    with_weight,
)

_COVARIATE_ROWS = 5000
"""Enough to tell a column's range and its typical value."""
_MOST_ALIASES_SHOWN = 5


@dataclass(frozen=True)
class Part:
    """Effects that vary together by group, independently of those of every other part."""

    group_name: str
    group_labels: list[str]
    group: Ints
    """Each row's index in `group_labels`."""
    random: Floats
    random_names: list[str]
    columns: list[Column]
    is_called: bool = False
    """Whether a call stood for its group. Its levels are then related, and one row for each is enough."""


@dataclass(frozen=True)
class Design:
    """The rows that a model uses, in the table's order. Matrices are C-contiguous, rows by columns."""

    response: Floats
    """With trials, the successes. If ordinal, each row's index in `response_levels`."""
    response_name: str
    fixed: Floats
    """An ordinal response has thresholds in place of an intercept, so then this has none."""
    fixed_names: list[str]
    offset: Floats
    rows: Ints
    """Each row's index in the table, for `table.where`."""
    extra: dict[str, Floats]
    fixed_columns: list[Column] = field(default_factory=list)
    parts: list[Part] = field(default_factory=list)
    """In the formula's order. `||` gives one for each column, and `a/b` one for `a` and one for `a:b`."""
    labels: dict[str, Text] = field(default_factory=dict)
    trials: Floats | None = None
    weights: Floats | None = None
    censoring: Floats | None = None
    """0 for an observed row, 1 if the true value is above the response, and -1 if it is below."""
    se: Floats | None = None
    """The response's known standard errors."""
    series: Ints | None = None
    """Where the residuals are correlated: each row's series and time, as two columns."""
    response_levels: list[str] | None = None
    zi: Matrix | None = None
    dispersion: Matrix | None = None
    formula: Formula = field(default_factory=lambda: Formula(""))
    covariates: dict[tuple[str, str], Cells] = field(default_factory=dict)
    """A spread of the rows of each column that a term or an offset reads, by name and use, with all its levels."""
    group_keys: dict[str, list[GroupKey]] = field(default_factory=dict)
    """What stands behind the `group_labels` of each `group_name`."""
    shown_groups: dict[str, list[str]] = field(default_factory=dict)
    """For each column of groups, the file's own order of its labels if it has one. Tables keep to that."""
    aliases: dict[str, list[Alias]] = field(default_factory=dict)
    """The columns that were dropped from `fixed`, `zi` and `dispersion`."""
    inestimable: Flags | None = None
    """Of rows other than the fit's: whether each would need the coefficient of such a column."""
    inputs: dict[str, Matrix] = field(default_factory=dict)
    """The columns of each of the formula's `inputs`."""

    @property
    def is_share(self) -> bool:
        """Whether the user's response is `response` over `trials`."""
        return self.trials is not None and not {"trials", "failures"} & self.formula.modifiers.keys()

    def canonical_order(self) -> Ints:
        """An order of the rows that depends on their values alone."""
        keys = [self.response, self.offset, self.trials, self.weights, self.censoring, self.se, *self.fixed.T]
        keys += [column for matrix in (self.zi, self.dispersion) if matrix for column in matrix.values.T]
        keys += [column for matrix in self.inputs.values() for column in matrix.values.T]
        keys += [column for part in self.parts for column in (*part.random.T, part.group)]
        return np.lexsort([key for key in keys if key is not None])

    def take(self, rows: Ints) -> "Design":
        """These rows, without `extra` and `labels`."""
        arrays = {name: value[rows] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        matrices = {name: replace(m, values=m.values[rows]) for name, m in vars(self).items() if isinstance(m, Matrix)}
        parts = [replace(part, group=part.group[rows], random=part.random[rows]) for part in self.parts]
        inputs = {text: replace(matrix, values=matrix.values[rows]) for text, matrix in self.inputs.items()}
        changes: dict[str, Any] = {**arrays, **matrices, "inputs": inputs}
        return replace(self, **changes, parts=parts, extra={}, labels={})

    @property
    def _only(self) -> Part:
        if len(self.parts) != 1:
            raise InputError("This model needs exactly one `(terms | group)` part.")
        return self.parts[0]

    @property
    def group_name(self) -> str:
        return self._only.group_name

    @property
    def group_labels(self) -> list[str]:
        return self._only.group_labels

    @property
    def group(self) -> Ints:
        return self._only.group

    @property
    def random(self) -> Floats:
        return self._only.random

    @property
    def random_names(self) -> list[str]:
        return self._only.random_names


def build_design(
    formula: str,
    table: Table,
    *,
    grouped: bool = False,
    keep_missing: bool = False,
    extra: Sequence[str] = (),
    labels: Sequence[str] = (),
    specials: Specials | None = None,
    modifiers: bool = False,
    reading: Reading = "numbers",
    log_link: bool = False,
    logical_factors: bool = True,
    levels: Sequence[str] | None = None,
    trials: str | None = None,
    weights: str | None = None,
    offset: str | None = None,
    zi: str | None = None,
    dispersion: str | None = None,
) -> Design:
    """The arrays of `formula` on `table`, with the further columns of numbers in `extra` and of `labels`.

    `grouped` allows `(terms | group)` parts, and `modifiers` allows trials, weights and censoring. `reading` and
    `log_link` describe the family. The keywords from `levels` on are the user's options, as typed. Without
    `logical_factors` a logical column is 0 and 1 in every term, which suits a model in which only differences matter.

    A row that lacks a value in a used column is dropped. With `keep_missing` it stays, as a time step
    with no observation: its response is NaN, a term that cannot be computed is zero, and its label's code is -1.
    """
    options = {"trials": trials, "weights": weights, "offset": offset, "zi": zi, "dispersion": dispersion}
    parsed = parse_formula(formula, grouped, options, table.conventions, specials)
    if parsed.has_bare_bar and table.conventions.codes_as_r:
        parsed.refuse(BARS)
    if "se" in parsed.modifiers and not (modifiers and grouped):
        parsed.refuse("this kind of model takes no se(). Use kind: panel.")
    if parsed.modifiers and not modifiers:
        parsed.refuse("this kind of model takes no cbind(), trials, weights or censoring.")
    left = [parsed.response, *parsed.modifiers.values()]
    right = [*parsed.terms, *parsed.offsets]
    further = [(name, "numbers") for name in extra] + [(name, "labels") for name in (*parsed.group, *labels)]
    columns = read_columns(parsed, left + right, further, table, logical_factors)
    complete = complete_rows(columns, table, keep_missing)
    if "weights" in parsed.modifiers and table.conventions.codes_as_r:
        complete = with_weight(parsed, columns, table, complete)
    known = complete
    used = list(dict.fromkeys(read for key in right for read in parsed.variables[key].reads.items()))
    if keep_missing:
        # Covariates are wanted wherever they are known, so that smoothed states can be drawn there too.
        known = present([columns[read] for read in used], len(table))
    observed = variable_values(parsed, left, dict(columns), table, complete)
    rows = np.flatnonzero(complete)
    outcome = read_outcome(parsed, observed, table, rows, reading, levels or ())
    extras = {name: _kept(table.as_numbers(name, columns[name, "numbers"]), complete) for name in extra}
    texts = {name: in_rows(columns[name, "labels"], complete | keep_missing) for name in labels}
    groups = {
        part.group: Grouping.of([in_rows(columns[name, "labels"], known) for name in part.group])
        for part in parsed.random
    }
    shown_groups = {name: in_rows(columns[name, "labels"], known).own_order("ordinal") or [] for name in parsed.group}
    covariates = {read: _some_rows(columns[read], known, rows) for read in used}
    note_learning(parsed, right, columns, table, known)
    values = variable_values(parsed, right, columns, table, known)
    del columns, observed
    for key in parsed.terms:
        check_levels(parsed, key, values[key], table)
        for read in parsed.variables[key].reads.items():
            covariates[read] = in_order_of(covariates[read], values[key])
    for variable in parsed.variables.values():
        for sentence in variable.notes:
            table.note(sentence)
    row_count = int(known.sum())
    aliases: dict[str, list[Alias]] = {}

    def matrix(tokens: Tokens, role: str | None = None) -> Matrix:
        made = build_matrix(parsed, tokens, values, row_count)
        found = _aliases(parsed, made, complete[known], table, may_drop=role is not None)
        if role and found:
            aliases[role] = found
            dropped = {alias.name for alias in found}
            made = made.named([name for name in made.names if name not in dropped])
        return replace(made, values=_spread(made.values, known, 0)) if keep_missing else made

    def padded(numbers: Floats, filler: float) -> Floats:
        return _spread(numbers, complete, filler) if keep_missing else numbers

    fixed = matrix(parsed.fixed, "fixed")
    if reading == "ordinal":
        if fixed.names[:1] != ["Intercept"]:
            parsed.refuse("an ordinal response's thresholds are its intercepts, which cannot be removed.")
        fixed = fixed.take(range(1, len(fixed.names)))
    total = total_offset(parsed, values, row_count)
    return Design(
        padded(outcome.response, np.nan),
        parsed.spelt([parsed.response]),
        fixed.values,
        fixed.names,
        _spread(total, known, 0) if keep_missing else total,
        np.arange(len(table)) if keep_missing else rows,
        {name: padded(numbers, np.nan) for name, numbers in extras.items()},
        fixed.columns,
        _parts(parsed, [matrix(part.terms) for part in parsed.random], groups, table),
        texts,
        trials=None if outcome.trials is None else padded(outcome.trials, 1),
        weights=None if outcome.weights is None else padded(outcome.weights, 1),
        censoring=None if outcome.censoring is None else padded(outcome.censoring, 0),
        se=outcome.se,
        response_levels=outcome.levels,
        formula=parsed,
        covariates=covariates,
        group_keys={":".join(names): grouping.keys for names, grouping in groups.items()},
        shown_groups=shown_groups,
        aliases=aliases,
        inputs={text: build_matrix(parsed, tokens, values, row_count) for text, tokens in parsed.inputs.items()},
        zi=matrix(parsed.further["zi"], "zi") if "zi" in parsed.further else None,
        dispersion=matrix(parsed.further["dispersion"], "dispersion") if "dispersion" in parsed.further else None,
    )


def _aliases(formula: Formula, matrix: Matrix, rows: Flags, table: Table, may_drop: bool) -> list[Alias]:
    """The columns to drop, with a note. Those of a `(terms | group)` part are refused instead."""
    for sentence in matrix.notes:
        table.note(sentence)
    if len(matrix.names) > rows.sum():
        formula.refuse(
            f"it has {len(matrix.names)} coefficients, but {table.source} has only {rows.sum()} usable rows."
        )
    found = find_aliases(matrix, rows)
    if not found:
        return []
    reasons = "; ".join(alias.reason for alias in found[:_MOST_ALIASES_SHOWN])
    if len(found) > _MOST_ALIASES_SHOWN:
        reasons += f"; and {len(found) - _MOST_ALIASES_SHOWN:,} more"
    if not may_drop:
        formula.refuse(f"among the terms that vary by group, {reasons} in {table.source}. Remove a term there.")
    table.note(
        f"Dropped {counted(len(found), 'coefficient')} that {table.source} cannot tell from the others, as R does: "
        f"{reasons}. The others are estimated as if {'it' if len(found) == 1 else 'these'} were 0."
    )
    return found


def _parts(
    formula: Formula, matrices: list[Matrix], groups: Mapping[tuple[str, ...], Grouping], table: Table
) -> list[Part]:
    parts: list[Part] = []
    for written, matrix in zip(formula.random, matrices, strict=True):
        name, group = written.name, groups[written.group]
        if not matrix.names:
            formula.refuse("a `(terms | group)` part has no terms. Write `(1 | group)` for a random intercept.")
        earlier = [effect for part in parts if part.group_name == name for effect in part.random_names]
        if twice := next((effect for effect in matrix.names if effect in earlier), None):
            formula.refuse(
                f"'{twice}' varies by {name} in two parts. Give it in one: a part has an intercept unless it "
                f"begins with `0 +`, as in `(1 | {name}) + (0 + x | {name})`."
            )
        if written.independent and any("[" in effect for effect in matrix.names):
            table.note(
                f"With `|| {name}` each column of a factor has an independent effect, as in brms and glmmTMB. "
                "lme4 would keep a factor's effects correlated."
            )
        blocks = [matrix.take([index]) for index in range(len(matrix.names))] if written.independent else [matrix]
        is_called = written.called is not None
        parts += [
            Part(name, group.labels, group.codes, each.values, each.names, each.columns, is_called) for each in blocks
        ]
    return parts


def _some_rows(cells: Cells, known: Flags, rows: Ints) -> Cells:
    some = rows[:: -(-len(rows) // _COVARIATE_ROWS)]
    if not isinstance(cells, Text):
        return cells[some]
    levels = in_shown_order(cells if known.all() else cells[known])
    return replace(levels, codes=cells[some].ordered(levels.levels).codes)


def _kept(values: Floats, rows: Flags) -> Floats:
    return values if rows.all() else values[rows]


def _spread(values: Floats, rows: Flags, filler: float) -> Floats:
    spread = np.full((len(rows), *values.shape[1:]), filler, dtype=np.float64)
    spread[rows] = values
    return spread


def total_offset(formula: Formula, values: dict[str, Value], row_count: int) -> Floats:
    offset = np.zeros(row_count)
    for key in formula.offsets:
        offset += np.asarray(values[key])
    return offset
