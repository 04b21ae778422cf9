"""Groups that several columns name together, as in `(1 | a:b)`."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Ints
from bpm_cli.files.cells import Text

GroupKey = tuple[str, ...]
"""A group's label in each of the columns. Rows that lack one have the empty key."""


class Grouping(NamedTuple):
    codes: Ints
    """Each row's index in `keys`."""
    keys: list[GroupKey]

    @classmethod
    def of(cls, columns: list[Text]) -> "Grouping":
        """The combinations of these columns' labels that occur, in the order of their levels."""
        if len(columns) == 1 and columns[0].codes.min(initial=0) >= 0:
            return cls(columns[0].codes, [(level,) for level in columns[0].levels])
        cells = np.column_stack([column.codes for column in columns])
        cells[(cells < 0).any(axis=1)] = -1
        combinations, codes = np.unique(cells, axis=0, return_inverse=True)
        keys = [
            tuple(column.levels[code] for column, code in zip(columns, row, strict=True) if code >= 0)
            for row in combinations.tolist()
        ]
        return cls(codes.ravel(), keys)

    def after(self, known: list[GroupKey]) -> "Grouping":
        """The same rows, with the `known` groups first."""
        places = {key: place for place, key in enumerate(dict.fromkeys([*known, *self.keys]))}
        return Grouping(np.array([places[key] for key in self.keys], np.int64)[self.codes], list(places))

    @property
    def labels(self) -> list[str]:
        """Joined by colons. Where colons within labels would make two alike, such labels are quoted."""
        plain = [":".join(key) for key in self.keys]
        counts = Counter(plain)
        return [
            label if counts[label] == 1 else ":".join(repr(part) if ":" in part else part for part in key)
            for label, key in zip(plain, self.keys, strict=True)
        ]
