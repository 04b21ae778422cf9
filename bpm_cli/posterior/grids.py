"""The rows that a mean averages over: the columns that are set in them, their subgroups and their weights."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError, suggestion
from bpm_cli.files.frames import cell_text
from bpm_cli.files.numerals import parse_numbers
from bpm_cli.files.set_table import SetTable
from bpm_cli.files.table import Cells, Table, Text, counted, folded, number_label
from bpm_cli.formulas.dates import date_constant
from bpm_cli.formulas.design import Design, total_offset
from bpm_cli.formulas.factors import in_shown_order
from bpm_cli.formulas.formula import Formula
from bpm_cli.formulas.new_rows import as_fitted
from bpm_cli.formulas.variables import Columns, column_numbers, present, variable_values, without_exposure
from bpm_cli.posterior.margins import MeansQuestion, listed
from bpm_cli.spec.data import DataSpec

MOST_MEANS = 10_000
"""In one table. Nobody reads more, and each holds all its draws."""
_MOST_VALUES = 50
"""A column of numbers with more is a measurement, whose values the user must choose."""
_MOST_GRID_ROWS = 10**6
"""Of a balanced grid, which grows as the product of the factors' levels."""


@dataclass(frozen=True)
class Levels:
    """Some values of one column."""

    name: str
    cells: Cells
    """A row for each value."""
    labels: list[Any]
    """As a table shows them."""

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, places: Ints) -> "Levels":
        return Levels(self.name, self.cells[places], [self.labels[place] for place in places.tolist()])


def find_name(name: str, names: Iterable[str]) -> str | None:
    """The one that a user means, who may vary its case and punctuation as in a formula."""
    names = list(names)
    matches = [name] if name in names else [each for each in names if folded(each) == folded(name)]
    return matches[0] if len(matches) == 1 else None


def _text_levels(name: str, text: Text) -> Levels:
    return Levels(name, replace(text, codes=np.arange(len(text.levels))), list(text.levels))


class Covariates:
    """The columns that a fitted model reads, and the values that they took."""

    def __init__(self, design: Design, fitted_rows: Callable[[], Table]) -> None:
        self.design = design
        self._fitted_rows = fitted_rows
        self._factors = {name: seen for (name, _), seen in design.covariates.items() if isinstance(seen, Text)}
        of_terms = [column for part in design.parts for column in part.columns]
        self._numeric = {name for name, _ in design.covariates} | {name for each in of_terms for name in each.numeric}
        self._numeric -= self._factors.keys()
        names = [*(name for name, _ in design.covariates), *(name for each in of_terms for name in sorted(each.reads))]
        self.names = list(dict.fromkeys(names))
        self.groups = [name for name in design.formula.group if name not in self.names]
        """The columns that do nothing but label groups."""

    @cached_property
    def fitted(self) -> Table:
        return self._fitted_rows()

    def numbers(self, name: str, table: Table) -> Floats | None:
        """None for a factor."""
        return column_numbers(self.design.formula, name, table) if name in self._numeric else None

    def levels(self, name: str) -> Levels:
        """All that the fit had, in the order of its tables."""
        if name in self._factors:
            return _text_levels(name, self._factors[name])
        numbers = self.numbers(name, self.fitted)
        if numbers is None:
            return _text_levels(name, in_shown_order(self.fitted.coded(name)))
        return self._number_levels(name, np.unique(numbers[~np.isnan(numbers)]))

    def _number_levels(self, name: str, numbers: Floats) -> Levels:
        formula = self.design.formula
        labels: list[Any] = numbers.tolist()
        if name in formula.logical_columns:
            labels = (numbers != 0).tolist()
        elif name in formula.date_columns:
            zone = formula.date_columns[name]
            times = pd.to_datetime(numbers, unit="s" if zone else "D", utc=True).tz_convert(zone).tz_localize(None)
            labels = [cell_text(each) for each in times]
        elif (numbers % 1 == 0).all():
            labels = [int(each) for each in labels]
        return Levels(name, numbers, labels)

    def chosen(self, name: str, values: Sequence[Any]) -> Levels:
        """The values of `--at`."""
        words = [cell_text(value).strip() for value in values]
        if not words:
            raise InputError(f"--at gives no value for {name}. Write them as in --at {name}=0,10.")
        if name in self._numeric:
            levels = self._number_levels(name, np.array([self._number(name, word) for word in words]))
        else:
            known = self.levels(name)
            levels = known.take(np.array([_place(known, word) for word in words]))
        if len(set(levels.labels)) < len(levels):
            raise InputError(f"--at gives a value of {name} twice. Give each once.")
        return levels

    def _number(self, name: str, word: str) -> float:
        formula = self.design.formula
        if name in formula.date_columns:
            try:
                return float(date_constant(word, formula.date_columns[name]).numbers)
            except ValueError as error:
                raise InputError(f"--at {name}: {error}.") from None
        [number] = parse_numbers([word], ".", None)
        if not math.isfinite(number):
            raise InputError(f"--at {name}: '{word[:60]}' is not a number. Write them as in --at {name}=0,2.5.")
        return number

    def subgroups(self, name: str, table: Table) -> Text:
        """A column's labels in any table, in the fit's order if it is a factor of the model."""
        if (own := find_name(name, self._factors)) is not None:
            return as_fitted(table, own, self._factors[own])
        return in_shown_order(table.coded(name))


def _place(levels: Levels, word: str) -> int:
    if word not in levels.labels:
        raise InputError(f"--at {levels.name}: the fit has no level '{word[:60]}'. {suggestion(word, levels.labels)}")
    return levels.labels.index(word)


def set_levels(question: MeansQuestion, covariates: Covariates) -> list[Levels]:
    """Those of `--by`, and then of any other column of `--at` or `--contrast`."""
    asked = [*question.by, *question.within]
    if twice := next((name for index, name in enumerate(asked) if find_name(name, asked[:index])), None):
        raise InputError(f"'{twice}' is named twice in --by and --within. Name it once.")
    at = {_settable(name, question, covariates): values for name, values in question.at.items()}
    names = [*(_settable(name, question, covariates) for name in question.by), *at]
    if question.contrast is not None and not find_name(question.contrast, question.within):
        names.append(_settable(question.contrast, question, covariates))
    found = []
    for name in dict.fromkeys(names):
        if find_name(name, question.within):
            raise InputError(f"'{name}' is set by --at, so it cannot be in --within too. Keep one.")
        levels = covariates.chosen(name, at[name]) if name in at else covariates.levels(name)
        if name not in at and not isinstance(levels.cells, Text) and len(levels) > _MOST_VALUES:
            low, high = (str(levels.labels[end]) for end in (0, -1))
            raise InputError(f"'{name}' has {len(levels):,} values. Choose some, as in --at {name}={low},{high}.")
        found.append(levels)
    return found


def _settable(name: str, question: MeansQuestion, covariates: Covariates) -> str:
    """The column's name as the formula has it."""
    if (found := find_name(name, covariates.names)) is not None:
        return found
    if (group := find_name(name, covariates.groups)) is None:
        choices = f" {suggestion(name, covariates.names)}" if covariates.names else ""
        raise InputError(
            f"The model has no covariate '{name[:60]}', so setting it would change nothing.{choices} To average the "
            "rows that have each level of any other column, give it to --within."
        )
    if question.effects != "fitted":
        raise InputError(
            f"'{group}' labels groups, whose means are all alike under --effects {question.effects}. For each "
            "group's own, give --effects fitted."
        )
    return group


def check_mean_count(count: int) -> None:
    if count > MOST_MEANS:
        raise InputError(f"That would be {count:,} means, and the limit is {MOST_MEANS:,}. Ask for fewer levels.")


def set_tables(table: Table, settings: Sequence[Levels]) -> Iterator[Table]:
    """The table under each combination of the levels. The last column changes fastest."""
    for places in itertools.product(*(range(len(levels)) for levels in settings)):
        values = {levels.name: levels.cells[np.array([place])] for levels, place in zip(settings, places, strict=True)}
        yield SetTable(table, values)


def setting_labels(settings: Sequence[Levels]) -> pd.DataFrame:
    """A row for each table of `set_tables`."""
    return crossed(pd.DataFrame({each.name: pd.Categorical(each.labels, each.labels)}) for each in settings)


def crossed(frames: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Every combination of their rows. Those of the last change fastest."""
    result = pd.DataFrame(index=range(1))
    for frame in frames:
        earlier, later = np.divmod(np.arange(len(result) * len(frame)), len(frame))
        halves = [result.iloc[earlier].reset_index(drop=True), frame.iloc[later].reset_index(drop=True)]
        result = pd.concat(halves, axis="columns")
    return result


@dataclass(frozen=True)
class Subgroups:
    """The rows that have each combination of the levels of some columns. With no columns, all rows are one."""

    codes: Ints
    """Each row's subgroup, or -1 if it lacks a level."""
    labels: pd.DataFrame

    @classmethod
    def of(cls, columns: Mapping[str, Text], table: Table) -> "Subgroups":
        if not columns:
            return cls(np.zeros(len(table), np.int64), pd.DataFrame(index=range(1)))
        known = np.all([text.codes >= 0 for text in columns.values()], axis=0)
        if not known.any():
            raise InputError(f"Every row of {table.source} lacks a value of {listed(list(columns))}.")
        if not known.all():
            lacking = np.flatnonzero(~known)
            table.note(
                f"Left out {counted(len(lacking), 'row')} with a missing value in {listed(list(columns))}: "
                f"{table.places(lacking)}."
            )
        keys = np.zeros(int(known.sum()), np.int64)
        for text in columns.values():
            combined = keys * len(text.levels) + text.codes[known]
            _, firsts, keys = np.unique(combined, return_index=True, return_inverse=True)
        codes = np.full(len(table), -1)
        codes[known] = keys
        labels = {
            name: pd.Categorical.from_codes(text.codes[known][firsts], pd.Index(_typed(text.levels)))
            for name, text in columns.items()
        }
        return cls(codes, pd.DataFrame(labels))

    def __len__(self) -> int:
        return len(self.labels)

    def totals(self, rows: Ints, weights: Floats) -> Floats:
        """Each subgroup's weight among these rows of the table."""
        return np.bincount(self.codes[rows], weights, minlength=len(self)).astype(float)


def _typed(labels: list[str]) -> list[Any]:
    """Numbers, if all the labels are spelt as numbers are, so that a result can be joined to its input."""
    numbers = parse_numbers(labels, ".", None)
    if not all(map(math.isfinite, numbers)) or [number_label(each) for each in numbers] != labels:
        return labels
    return [int(each) for each in numbers] if all(each.is_integer() for each in numbers) else numbers


def row_weights(table: Table, name: str | None) -> Floats:
    if name is None:
        return np.ones(len(table))
    weights = table.numbers(name)
    if (wrong := ~(weights >= 0)).any():
        raise InputError(
            f"{table.where(int(wrong.argmax()))}: the weight '{name}' is missing or negative. Write 0 for a row that "
            "should not count."
        )
    return weights


@dataclass(frozen=True)
class BalancedGrid:
    """The reference grid of emmeans: each combination of the factors once, with numbers at their means."""

    table: Table
    words: str
    """What was done with which column."""
    offset: float | None
    """The mean of the rows' offsets, which takes the place of the table's unless a column that they read is set."""

    @classmethod
    def of(cls, covariates: Covariates, source: Table, question: MeansQuestion, taken: Sequence[str]) -> "BalancedGrid":
        """The means are those of `source`. The columns in `taken` are left to be set."""
        factors: list[pd.DataFrame] = []
        means: dict[str, float] = {}
        for name in (name for name in covariates.names if name not in taken):
            numbers = covariates.numbers(name, source)
            levels = covariates.levels(name)
            if numbers is None:
                factors.append(pd.DataFrame({name: pd.Categorical(levels.labels)}))
            elif len(levels) == 2:  # As emmeans does, since such a column is nearly always an indicator.
                factors.append(pd.DataFrame({name: levels.cells}))
            elif np.isnan(numbers).all():
                raise InputError(f"Every row of {source.source} lacks a value of {name}.")
            else:
                means[name] = float(np.nanmean(numbers))
        groups = [name for name in covariates.groups if name not in taken and question.effects == "fitted"]
        if groups:
            labels = pd.DataFrame({name: source.labels(name) for name in groups})
            factors.append(labels.dropna().drop_duplicates().astype("category"))
        if (size := math.prod(map(len, factors))) > _MOST_GRID_ROWS:
            raise InputError(
                f"A balanced grid would have {size:,} rows, and the limit is {_MOST_GRID_ROWS:,}. Leave out --grid to "
                "average over the rows themselves."
            )
        frame = crossed(factors).assign(**means)
        names = [name for each in factors for name in each]
        if outside := next((name for name in question.within if not find_name(name, names)), None):
            raise InputError(f"--within {outside}: a balanced grid has only the model's factors. Leave out --grid.")
        clauses = [f"equal weights for the levels of {listed(names)}"] if names else []
        formula = covariates.design.formula
        offset = _mean_offset(formula, source, list(means))
        in_terms = {name for key in formula.terms for name in formula.variables[key].reads}
        shown = {name: value for name, value in means.items() if offset is None or name in in_terms}
        if offset is not None:
            shown["the offset"] = offset
        clauses += [f"{name} at its mean of {value:.6g}" for name, value in shown.items()]
        options = DataSpec(missing=[], similar_labels="keep", summary_rows="keep", fill_down=[])
        table = Table.from_frame(frame if len(frame.columns) else frame.assign(row=0), "the grid", options)
        return cls(table, f"a balanced grid ({'; '.join(clauses)})" if clauses else "a balanced grid", offset)


def _mean_offset(formula: Formula, source: Table, averaged: list[str]) -> float | None:
    """As emmeans takes it: the mean of log(exposure), and not the log of its mean. It must read `averaged` columns."""
    reads = {read for key in formula.offsets for read in formula.variables[key].reads.items()}
    if not reads or any(name not in averaged for name, _ in reads):
        return None
    columns: Columns = {(name, use): column_numbers(formula, name, source) for name, use in reads}
    rows = present(list(columns.values()), len(source)) & ~without_exposure(formula, columns, len(source))
    if not rows.any():
        return None
    values = variable_values(formula, formula.offsets, columns, source, rows)
    return float(total_offset(formula, values, int(rows.sum())).mean())
