"""Whether a model would ever produce the path that its fit gave it.

A fitted path covers the data at any theta, so its band proves nothing. What gives a wrong fit away is the luck that the
path needed: its innovations, which are each step's departure from what the model expects of it, in sds. If the model is
right, those of any one posterior draw are independent and standard normal (Yuan and Johnson, 2012).

So stretches of every length L = 1, 2, 4, ... are tested for a drift and for too large a spread. With D the sum of a
stretch's innovations and S that of their squares, Chernoff's bounds on the two chances are

    -log p >= D^2 / 2 L    and    -log p >= (S - L - L log(S / L)) / 2,

and Bonferroni's bound allows for the number of tests. A path fails if most draws do, which at most doubles the chance.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats, Ints
from bpm_cli.sections import ReportSection, describe

Labels = Mapping[str, Any]
"""The columns that say which row is which: its group, if there are groups, and then its time."""

_LEVEL = 1e-3
"""The chance that one draw of a right model would fail, were there no margin."""
_MARGIN = 1.5
"""Innovations are tested against this variance, and not 1, since a model that is slightly wrong is still of use."""
_LARGEST = 4.0
"""An innovation counts as at most this, so that no lone outlier or rare jump condemns a path."""
CHECKED_DRAWS = 20
"""Of the path, where each draw's innovations take a simulation. Their median is all that decides."""
_MOST_DRAWS = 200
"""Of a band. Its ends are then good to about 0.15 sd."""
_FEWEST_DRAWS = 10
_MOST_VALUES = 500_000
"""Draws times rows, beyond which a band has fewer draws."""


class Stretch(NamedTuple):
    """Some consecutive innovations of one component."""

    surprise: float
    """A lower bound on minus the log of their chance."""
    component: int
    first: int
    last: int


@dataclass(frozen=True, eq=False)
class Innovations:
    values: Floats
    """Shape (components, draws, rows)."""
    names: list[str]
    labels: Labels
    place: Callable[[int], str]
    """Where a row stands in the user's file."""

    def least_likely(self) -> Stretch | None:
        """The worst stretch of the median draw, if the model would never produce it."""
        components, draws, rows = self.values.shape
        stretches = sorted(_worst_stretch(self.values[:, draw]) for draw in range(draws))
        median = stretches[(draws - 1) // 2]
        # Stretches overlap by half, so there are about three for each row, and each has three one-sided tests.
        return median if median.surprise > math.log(9 * components * rows / _LEVEL) else None

    def warnings(self, advice: str) -> list[str]:
        stretch = self.least_likely()
        if stretch is None:
            return []
        values = self.values[stretch.component, :, stretch.first : stretch.last + 1]
        size = float(np.median(np.sqrt((values**2).mean(axis=1))))
        return [
            f"The model would never produce the path that the fit gave it. From {self.place(stretch.first)} to "
            f"{self.place(stretch.last)}, {self.names[stretch.component]} strays {size:.1f} sds a row from what the "
            f"model expects, where about 1 is usual (see innovations.csv). {advice}"
        ]

    def section(self) -> ReportSection:
        caption = (
            "How far each step of the fitted path lies from what the model expects, in sds. They should scatter "
            "about 0, mostly within 2. A run of large values means that the path was forced through the data."
        )
        parts = {name: describe(values) for name, values in zip(self.names, self.values, strict=True)}
        return bands("innovations", "The path's innovations", caption, self.labels, parts)


def _worst_stretch(innovations: Floats) -> Stretch:
    """Of one draw, shaped (components, rows)."""
    scaled = np.nan_to_num(innovations).clip(-_LARGEST, _LARGEST) / math.sqrt(_MARGIN)
    sums, squares = np.pad(np.cumsum([scaled, scaled**2], axis=2), ((0, 0), (0, 0), (1, 0)))
    rows, worst = scaled.shape[1], Stretch(0.0, 0, 0, 0)
    for power in range((rows - 1).bit_length() + 1):
        length = min(2**power, rows)
        firsts = np.append(np.arange(0, rows - length, max(length // 2, 1)), rows - length)
        drift = (sums[:, firsts + length] - sums[:, firsts]) ** 2 / (2 * length)
        ratio = np.maximum((squares[:, firsts + length] - squares[:, firsts]) / length, 1.0)
        surprises = np.maximum(drift, length * (ratio - 1 - np.log(ratio)) / 2)
        component, index = np.unravel_index(surprises.argmax(), surprises.shape)
        first = int(firsts[index])
        worst = max(worst, Stretch(float(surprises.max()), int(component), first, first + length - 1))
    return worst


def some_draws(available: int, row_count: int, most: int = _MOST_DRAWS) -> Ints:
    """Evenly spread draws, as many as a band over so many rows can afford."""
    count = min(max(min(_MOST_VALUES // row_count, most), _FEWEST_DRAWS), available)
    return np.arange(count) * available // count


def simulated_afresh(labels: Labels, simulated: Mapping[str, Floats], observed: Mapping[str, Floats]) -> ReportSection:
    """For each observed column, its draws shaped (draws, rows) beside its data."""
    caption = (
        "The band holds 90% of new data, simulated from the start with the posterior's parameters and no regard to "
        "the fitted path. The points are the data. If they lie far outside it, the model does not explain them."
    )
    parts = {name: describe(draws) | {"observed": observed[name]} for name, draws in simulated.items()}
    return bands("simulations", "Simulated afresh", caption, labels, parts)


def bands(name: str, title: str, caption: str, labels: Labels, parts: Mapping[str, dict[str, Floats]]) -> ReportSection:
    """A band over time for each of the named parts, in each group."""
    taken = ("name", "panel", *next(iter(parts.values())))
    columns = {f"{key}_" if key in taken else key: values for key, values in labels.items()}
    table = pd.concat([pd.DataFrame(columns | {"name": key} | part) for key, part in parts.items()], ignore_index=True)
    *groups, time = columns
    if not groups:
        return ReportSection(name, title, caption, table, "band", time, "", "name")
    # The page shows the first few panels, so those are of one group.
    order = np.argsort(pd.factorize(table[groups[0]])[0], kind="stable")
    table = table.assign(panel=table["name"] + ", " + table[groups[0]]).iloc[order].reset_index(drop=True)
    return ReportSection(name, title, caption, table, "band", time, "", "panel")
