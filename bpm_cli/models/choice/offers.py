"""A table and a formula to the situations that people faced."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.files.table import Table
from bpm_cli.formulas.design import Design, build_design
from bpm_cli.formulas.formula import parse_formula
from bpm_cli.models.choice.situations import Situations, chosen_situations, reshaping, wide_stems
from bpm_cli.models.choice.tastes import Tastes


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
        return list(dict.fromkeys(table.resolve(name) for name in (*parsed.group, self.situation)))

    def read(self, table: Table) -> Offers:
        keys = self.keys(table)
        design = self._design(table)
        codes = chosen_situations(table, keys, design.rows, design.response, design.response_name)
        if (codes < 0).all():
            raise InputError(f"{table.source}: the chosen row of every situation has a missing value. Fill them in.")
        if (codes < 0).any():
            return self.read(table.take(design.rows[codes >= 0]))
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
        return offers

    def _design(self, table: Table) -> Design:
        options: dict[str, Any] = {"weights": self.weights, "offset": self.offset, "logical_factors": False}
        try:
            return build_design(
                self.formula, table, grouped=True, labels=[self.situation or ""], modifiers=True, **options
            )
        except InputError as error:
            parsed = parse_formula(self.formula, grouped=True)
            reads = {name for variable in parsed.variables.values() for name in variable.reads} - set(table.columns)
            is_wide = reads & {stem.rstrip("._") for stem in wide_stems(table)}
            if is_wide or (table.coded(self.situation or "").codes.max() + 1 == len(table)):
                raise InputError(f"{error} {reshaping(table, parsed.spelt([parsed.response]))}") from None
            raise
