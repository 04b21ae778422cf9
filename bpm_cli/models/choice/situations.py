"""Which rows are alternatives to each other, and which was chosen."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.files.table import Table

_RESHAPE = (
    "Family choice reads long data: a row for each alternative of each situation, with 1 or 0 for whether it was "
    "chosen. Wide data, with a row for each situation, must be reshaped first. In pandas: "
)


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

    def reduced(self, operation: np.ufunc, values: Floats) -> Floats:
        """Over each situation's rows, which are the first axis."""
        return operation.reduceat(values[self.order], self.starts)

    def within(self, matrix: Floats) -> Floats:
        """Each column less its mean in the situation. Nothing else about it bears on a choice."""
        matrix = matrix - matrix[self.first_rows[self.codes]]  # Exactly zero if it does not vary.
        return matrix - (self.reduced(np.add, matrix) / self.sizes[:, np.newaxis])[self.codes]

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
        raise InputError(
            f"{table.where(row)}: the situation with {label} has {found} among its {sizes[key]} rows"
            f"{f', and {others:,} more situations have none or several' * (others > 0)}. '{name}' must be 1 in exactly "
            f"one row of each. Check that {columns[-1]} is the right column. If people may choose nothing, "
            "add a row for that."
        )
    if lost.any():
        table.note(f"{lost.sum():,} situations are left out whole, as a missing value left them no chosen row.")
    if (~lost & (sizes < np.bincount(everyone[everyone >= 0], minlength=size))).any():
        table.note("An alternative whose row was dropped counts as not having been on offer.")
    return np.where(lost[keys], -1, keys)


def wide_stems(table: Table) -> list[str]:
    """Such as `price.`, if the columns include `price.bus` and `price.car`, or `price` for `price1` and `price2`."""
    found = (re.fullmatch(r"(.+?[._]|\D+(?=\d+$)).+", column) for column in table.columns)
    return [stem for stem, count in Counter(each[1] for each in found if each).items() if count > 1]


def reshaping(table: Table, response: str) -> str:
    stems = wide_stems(table) or ["price", "time"]
    separator = stems[0][-1] if stems[0][-1] in "._" else ""
    names = [stem.removesuffix(separator) for stem in stems if stem.endswith(separator)]
    return _RESHAPE + (
        f"long = pd.wide_to_long(wide.assign(situation=wide.index), {names}, 'situation', 'alternative', "
        f"sep={separator!r}, suffix='.+').reset_index(); long['chosen'] = long['alternative'] == long[{response!r}]"
    )
