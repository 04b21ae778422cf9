"""What a model or a term adds to a results folder, as tables and a description of how to draw them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats

Plot = Literal["forest", "risks", "estimates", "band", "bands", "intervals", "curves", "matrix", "residuals", "table"]
"""Each but `table` has a function in `results/plots.py`, which serves both the page and `bpm plot`."""


@dataclass(frozen=True)
class ReportSection:
    """A table, drawn in `report.html` and saved as `<name>.csv`.

    A plot reads the median `q50` and an interval, which is `q2.5` to `q97.5` if the table has those and otherwise `q5`
    to `q95`. It draws a column `observed` as points if there is one. With `facet`, each value of those columns gets
    axes of its own.

    - `forest` ranks the rows' intervals, which `x` names. `estimates` lists them from the top in the table's order.
    - `risks` is a `forest` of ratios, about 1. Beside either, a column `exceedance` is drawn against the medians.
    - `band` joins the intervals along `x`. `bands` does so on small axes side by side, such as one for each subject.
    - `intervals` sets them side by side.
    - `curves` is a band for each value of the column `curve` along `x`, or intervals where the rows have a `level`.
    - `matrix` shades and prints `q50` in a grid. `x` names a cell's column, and `y_label` is the column of its row.
    - `residuals` sets the column `residual` against normal quantiles and against `x`.
    - `table` is not drawn but printed, in the terminal too.
    """

    name: str
    title: str
    caption: str
    table: pd.DataFrame
    plot: Plot
    x: str = ""
    y_label: str = ""
    facet: str | tuple[str, ...] | None = None
    failure: str | None = None
    """If it is a check that the fit fails: a sentence that says how, for the page's banner."""


def describe(draws: Floats) -> dict[str, Floats]:
    """The summary columns of a report section, from draws along the first axis."""
    low, median, high = quantiles(draws, [0.05, 0.5, 0.95])
    return {"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "q5": low, "q50": median, "q95": high}


def tails(draws: Floats) -> dict[str, Floats]:
    """The columns of a 95% interval."""
    return dict(zip(("q2.5", "q97.5"), quantiles(draws, [0.025, 0.975]), strict=True))


def describe_95(draws: Floats) -> dict[str, Floats]:
    low, median, high = quantiles(draws, [0.025, 0.5, 0.975])
    return {"mean": draws.mean(axis=0), "q2.5": low, "q50": median, "q97.5": high}


def quantiles(draws: Floats, shares: list[float]) -> Floats:
    """NumPy's, along the first axis. One sort of contiguous rows is several times faster than its selection."""
    ordered = np.array(np.moveaxis(draws, 0, -1), float, order="C")
    ordered.sort()
    weights, below = np.modf(np.array(shares) * (len(draws) - 1))
    low, high = (ordered[..., np.minimum(below.astype(int) + step, len(draws) - 1)] for step in (0, 1))
    with np.errstate(invalid="ignore"):
        found = np.where(low == high, low, low + weights * (high - low))
    return np.moveaxis(np.where(np.isnan(ordered[..., -1:]), np.nan, found), -1, 0)
