"""The shape of an estimator's random numbers.

For every model, u is one C-ordered array of shape (width, cells). A *unit* is the smallest thing that can be
refreshed alone: a panel, an interval, a time step, a pseudo-observation. Unit i has `counts[i]` samples, and
each sample is a *cell*, one column of `width` numbers. The cells of a unit are adjacent and the units are in
order, so a block of consecutive units is a slice of columns, and a loop along a row vectorises whatever N is.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from bpm_cli.arrays import Ints

Averaging = Literal["within_units", "across_units", "none"]


@dataclass(frozen=True, eq=False)
class Layout:
    counts: Ints
    """The samples of each unit."""
    samples: float
    """N as users read it: the mean of `counts`, unless the model's N means something else."""
    width: int = 1
    uniform: bool = False
    """Whether the numbers are uniform on (0, 1) instead of standard normal."""
    averaging: Averaging = "none"
    """What the estimate averages linearly, which is where RQMC may run its points.

    `within_units`: it is a product over units of the mean over each unit's samples.
    `across_units`: it is the mean over j of a weight that uses sample j of every unit.
    """
    renewed: int = 0
    """Leading units that belong to no block. Every update redraws them, as plain MC, along with its block."""

    @classmethod
    def even(
        cls,
        units: int,
        count: int,
        *,
        width: int = 1,
        uniform: bool = False,
        averaging: Averaging = "none",
        samples: float | None = None,
    ) -> "Layout":
        """The same number of cells for every unit. Allocates nothing, so any size can be asked about."""
        counts = np.broadcast_to(np.int64(count), units)
        return cls(counts, count if samples is None else samples, width, uniform, averaging)

    def with_counts(self, counts: Ints) -> "Layout":
        return replace(self, counts=counts, samples=float(counts.mean()))

    @property
    def unit_count(self) -> int:
        return len(self.counts)

    @property
    def most_blocks(self) -> int:
        return max(self.unit_count - self.renewed, 1)

    @property
    def renewed_cells(self) -> int:
        return int(self.counts[: self.renewed].sum())

    @cached_property
    def cell_count(self) -> int:
        is_broadcast = self.counts.strides == (0,)
        return int(self.counts[0]) * self.unit_count if is_broadcast else int(self.counts.sum())

    @cached_property
    def most_samples(self) -> int:
        return int(self.counts[0] if self.counts.strides == (0,) else self.counts.max())

    def padded_cells(self) -> Ints:
        """Each unit's cells as a row of `most_samples`. A unit that has fewer repeats its last."""
        steps = np.minimum(np.arange(self.most_samples), self.counts[:, np.newaxis] - 1)
        return self.offsets[:-1, np.newaxis] + steps

    @property
    def shape(self) -> tuple[int, int]:
        return self.width, self.cell_count

    @property
    def size(self) -> int:
        return self.width * self.cell_count

    @cached_property
    def offsets(self) -> Ints:
        """Each unit's first cell, and then the number of cells."""
        return np.concatenate(([0], np.cumsum(self.counts)))

    def block_edges(self, block_count: int) -> Ints:
        """Each block's first unit, and then the number of units. Sizes differ by one unit at most."""
        return self.renewed + np.arange(block_count + 1) * (self.unit_count - self.renewed) // block_count
