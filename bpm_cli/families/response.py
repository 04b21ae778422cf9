"""The rows of a response, with all that modifies them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from bpm_cli.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Response:
    """Each field is an array with one entry a row, or else one value that holds for them all."""

    y: Floats
    trials: Any = 1.0
    weights: Any = 1.0
    """They multiply the log density. A missing response has a weight of zero, and any y that the family can give."""
    censoring: Floats | None = None
    """0 if observed, 1 if the true value is above y, and -1 if it is y or below."""
    zi: Floats | None = None
    dispersion: Floats | None = None
    """The two formulas' matrices, rows by columns. None for a formula without terms, as for none at all."""
    se: Floats | None = None
    """Known standard errors. Their squares are added to that of `sigma`, if there is one."""

    @property
    def shares_dispersion(self) -> bool:
        """Whether all rows have the same."""
        return self.dispersion is None and self.se is None

    def _arrays(self) -> dict[str, Floats]:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}

    def take(self, rows: Ints) -> "Response":
        return replace(self, **{name: value[rows] for name, value in self._arrays().items()})

    def keys(self, weights: bool = True) -> list[Floats]:
        """Columns in which equal rows agree."""
        arrays = [value for name, value in self._arrays().items() if weights or name != "weights"]
        return [column for value in arrays for column in value.reshape(len(self.y), -1).T]

    def distinct(self) -> "Response":
        """Each different row once, with the total weight of its copies."""
        keys = self.keys(weights=False)
        order = np.lexsort(keys)
        starts = run_starts(keys, order)
        weights = np.add.reduceat(np.broadcast_to(self.weights, len(order))[order], starts)
        return replace(self.take(order[starts]), weights=weights)


def run_starts(keys: Sequence[Any], order: Ints) -> Ints:
    """Where, in this order, a row differs from the one before in some key."""
    differs = np.zeros(len(order) - 1, bool)
    for key in keys:
        differs |= np.diff(key[order]) != 0
    return np.flatnonzero(np.r_[True, differs])
