"""Which rows are alternatives to each other, and which was chosen."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.files.table import Table
from bpm_cli.models.choice.wide import reshaping


@dataclass(frozen=True, eq=False)
class Situations:
    codes: Ints
    """Each row's situation, numbered from 0 without gaps."""

    @classmethod
    def of(cls, keys: Ints) -> "Situations":
        return cls(np.unique(keys, return_inverse=True)[1])

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.codes)

    @cached_property
    def order(self) -> Ints:
        """The rows, by situation."""
        return np.argsort(self.codes, kind="stable")

    @cached_property
    def starts(self) -> Ints:
        return self.sizes.cumsum() - self.sizes

    @property
    def first_rows(self) -> Ints:
        return self.order[self.starts]

    @property
    def places(self) -> Ints:
        """Each row's among those of its situation."""
        places = np.empty(len(self.codes), np.int64)
        places[self.order] = np.arange(len(places)) - np.repeat(self.starts, self.sizes)
        return places

    def reduced(self, operation: np.ufunc, values: Floats) -> Floats:
        """Over each situation's rows, which are the first axis."""
        return operation.reduceat(values[self.order], self.starts)

    def within(self, matrix: Floats) -> Floats:
        """Each column less its mean in the situation. Nothing else about it bears on a choice."""
        matrix = matrix - matrix[self.first_rows[self.codes]]  # Exactly zero if it does not vary.
        return matrix - (self.reduced(np.add, matrix) / self.sizes[:, np.newaxis])[self.codes]

    @np.errstate(invalid="ignore")  # New rows may have a situation with nothing on offer.
    def log_chances(self, utilities: Floats) -> Floats:
        utilities = utilities - self.reduced(np.maximum, utilities)[self.codes]
        return utilities - np.log(self.reduced(np.add, np.exp(utilities)))[self.codes]

    def draw(self, utilities: Floats, generator: np.random.Generator) -> Floats:
        """1 for each situation's chosen row, and 0 for the others."""
        noisy = utilities + generator.gumbel(size=utilities.shape)
        return 1.0 * (noisy == self.reduced(np.maximum, noisy)[self.codes])


def situation_keys(table: Table, columns: list[str]) -> Ints:
    """A number for each combination of the columns' labels, or -1. So each person's situations may count from 1."""
    codes = np.array([table.coded(name).codes for name in columns])
    keys = np.zeros(len(table), np.int64)
    for each in codes:
        keys = np.unique(keys * (each.max() + 2) + each + 1, return_inverse=True)[1]
    return np.where((codes < 0).any(axis=0), -1, keys)


def chosen_situations(table: Table, columns: list[str], rows: Ints, response: Floats, name: str) -> Ints:
    """For each row used, its situation's key, or -1 if the situation's chosen row was dropped for a missing value."""
    if (wrong := (response != 0) & (response != 1)).any():
        row = int(wrong.argmax())
        raise InputError(f"{table.where(rows[row])}: '{name}' is {response[row]:g}. {reshaping(table, name)}")
    everyone = situation_keys(table, columns)
    keys, size = everyone[rows], everyone.max() + 1
    sizes, chosen = np.bincount(keys, minlength=size), np.bincount(keys, response, minlength=size)
    if sizes.max() == 1:
        raise InputError(f"{table.source}: every value of {columns[-1]} has one row. {reshaping(table, name)}")
    lost = (chosen == 0) & (sizes < np.bincount(everyone[everyone >= 0], minlength=size))
    if (wrong := ((chosen != 1) & ~lost)[keys]).any():
        row, key = rows[wrong.argmax()], keys[wrong.argmax()]
        label = ", ".join(f"{column} {table.coded(column).at(row)[:60]}" for column in columns)
        found = f"{chosen[key]:.0f} chosen alternatives" if chosen[key] else "no chosen alternative"
        others = len(set(keys[wrong])) - 1
        more = f", and {others:,} more situations have none or several" if others else ""
        raise InputError(
            f"{table.where(row)}: the situation with {label} has {found} among its {sizes[key]} rows"
            f"{more}. '{name}' must be 1 in exactly "
            f"one row of each. Check that {columns[-1]} is the right column. If people may choose nothing, "
            "add a row for that."
        )
    if lost.any():
        table.note(f"{lost.sum():,} situations are left out whole, as a missing value left them no chosen row.")
    if (~lost & (sizes < np.bincount(everyone[everyone >= 0], minlength=size))).any():
        table.note("An alternative whose row was dropped counts as not having been on offer.")
    return np.where(lost[keys], -1, keys)
