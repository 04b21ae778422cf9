"""A table and a formula to the situations that people faced."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bpm_cli.arrays import Flags, Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.families.weights import note_survey_weights
from bpm_cli.files.table import Table, counted
from bpm_cli.formulas.design import Design, build_design
from bpm_cli.formulas.formula import parse_formula
from bpm_cli.formulas.variables import read_columns, without_exposure
from bpm_cli.models.choice.situations import Situations, chosen_situations
from bpm_cli.models.choice.tastes import Tastes
from bpm_cli.models.choice.wide import pandas_line, reshaping, wide_names


@dataclass(frozen=True, eq=False)
class Offers:
    design: Design
    situations: Situations

    @property
    def labels(self) -> list[str]:
        """Of the people. If no taste varies, they are all one."""
        return self.design.parts[0].group_labels if self.design.parts else [""]

    @property
    def people(self) -> Ints:
        """Each row's."""
        return self.design.parts[0].group if self.design.parts else np.zeros(len(self.design.rows), np.int64)

    @property
    def chosen(self) -> Ints:
        """Each situation's row."""
        return self.situations.order[self.design.response[self.situations.order] == 1]

    @property
    def weights(self) -> Floats:
        """Each situation's."""
        return np.ones(len(self.situations.sizes)) if self.design.weights is None else self.design.weights[self.chosen]

    def utilities(self, tastes: Tastes) -> Callable[[Floats], Floats]:
        """From tastes shaped (people, tastes) to each row's utility."""
        matrix, people, offset = tastes.matrix(self.design), self.people, self.design.offset
        return lambda values: offset + np.einsum("rt,rt->r", matrix, values[people])


@dataclass(frozen=True)
class Wording:
    """What the user wrote that says how to read a table."""

    formula: str
    situation: str | None
    weights: str | None
    offset: str | None

    def keys(self, table: Table) -> list[str]:
        """The columns that together name a situation."""
        parsed = parse_formula(self.formula, grouped=True)
        if len({part.group for part in parsed.random}) > 1:
            parsed.refuse("with family choice, tastes vary by one grouping: the people who choose. Keep one.")
        if set(parsed.modifiers) - {"weights"}:
            parsed.refuse("family choice takes no cbind(), trials or censoring. For repeated choices use weights.")
        if self.situation is None:
            raise InputError(
                "model.situation (--situation) is required: the column that says which rows are alternatives to each "
                f"other. {reshaping(table, parsed.spelt([parsed.response]))}"
            )
        with self._with_advice(table):
            return list(dict.fromkeys(table.resolve(name) for name in (*parsed.group, self.situation)))

    def read(self, table: Table) -> Offers:
        keys = self.keys(table)
        if (withheld := self._not_on_offer(table)).any() and not withheld.all():
            table.note(
                f"In {counted(int(withheld.sum()), 'row')} the offset is the log of 0, so that alternative counts as "
                "not on offer."
            )
            return self._read_rows(table, np.flatnonzero(~withheld))
        with self._with_advice(table):
            design = self._design(table)
        codes = chosen_situations(table, keys, design.rows, design.response, design.response_name)
        if (codes < 0).all():
            raise InputError(f"{table.source}: the chosen row of every situation has a missing value. Fill them in.")
        if (codes < 0).any():
            return self._read_rows(table, design.rows[codes >= 0])
        offers = Offers(design, Situations.of(codes))
        if design.parts and len(offers.labels) < 2:
            raise InputError(
                f"{table.source}: {design.parts[0].group_name} has one level. Tastes can vary only between several."
            )
        if design.weights is not None and (odd := design.weights != offers.weights[offers.situations.codes]).any():
            raise InputError(
                f"{table.where(design.rows[odd.argmax()])}: the weight differs from that of the situation's chosen "
                "row. A weight belongs to a whole situation, so give all its rows the same."
            )
        note_survey_weights(offers.weights, "situation", table)
        return offers

    def _not_on_offer(self, table: Table) -> Flags:
        parsed = parse_formula(self.formula, True, {"offset": self.offset}, table.conventions)
        columns = read_columns(parsed, parsed.offsets, [], table, logical_factors=False)
        return without_exposure(parsed, columns, len(table))

    def _read_rows(self, table: Table, rows: Ints) -> Offers:
        """Of these rows alone. The design's `rows` are still places in the whole table."""
        offers = self.read(table.take(rows))
        return replace(offers, design=replace(offers.design, rows=rows[offers.design.rows]))

    def _design(self, table: Table) -> Design:
        options: dict[str, Any] = {"weights": self.weights, "offset": self.offset, "logical_factors": False}
        return build_design(self.formula, table, grouped=True, labels=[self.situation or ""], modifiers=True, **options)

    @contextmanager
    def _with_advice(self, table: Table) -> Iterator[None]:
        """A refusal of data that look wide says how to reshape them."""
        try:
            yield
        except InputError as error:
            parsed = parse_formula(self.formula, grouped=True)
            response = parsed.spelt([parsed.response])
            lacking = {name for variable in parsed.variables.values() for name in variable.reads} - set(table.columns)
            is_wide = bool(lacking & wide_names(table) or pandas_line(table, response))
            if not is_wide and self.situation in table.columns:
                is_wide = len(table.coded(self.situation).levels) == len(table)
            if is_wide:
                raise InputError(f"{error} {reshaping(table, response)}") from None
            raise
