"""What a model adds to a results folder, as tables and a description of how to draw them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats

_FAR_ALONE = 4.0
"""The sds at which one of dozens of bins fails a predictive check on its own."""
_FAR_TOGETHER = 2.5
"""Likewise when the data as a whole are further out than every simulated set."""


@dataclass(frozen=True)
class ReportSection:
    """A table, drawn in `report.html` and saved as `<name>.csv`.

    A plot reads the median `q50` and an interval, which is `q2.5` to `q97.5` if the table has those and otherwise `q5`
    to `q95`. It draws a column `observed` as points if there is one. With `facet`, each value of those columns gets
    axes of its own.

    - `forest` ranks the rows' intervals, `band` joins them along `x`, and `intervals` sets them side by side.
    - `curves` is a band for each `curve` along `x`, or intervals where the rows have a `level`.
    - `residuals` sets the column `residual` against normal quantiles and against `x`.
    - `table` is not drawn but printed, in the terminal too.
    """

    name: str
    title: str
    caption: str
    table: pd.DataFrame
    plot: Literal["forest", "band", "intervals", "curves", "residuals", "table"]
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


def predictive_failure(table: pd.DataFrame, draws: Floats, step: Floats) -> str | None:
    """How the `observed` values stand out from the simulated `draws` that the table describes, if they do.

    `step` is the change that one observation makes, which counts as the least sd.
    """
    observed, sd, low, median, high = table[["observed", "sd", "q2.5", "q50", "q97.5"]].to_numpy().T
    gaps = np.vstack([observed, draws]) - median
    reach = np.where(gaps > 0, high - median, median - low)  # A skewed statistic reaches further on one side.
    scores = np.abs(gaps) / np.maximum(reach / 2, np.maximum(sd, step))
    # With a cap, no single long-tailed statistic decides which set is worst.
    is_worst_of_all = (scores.clip(max=_FAR_TOGETHER) ** 2).sum(axis=1).argmax() == 0
    if not scores[0].max() > (_FAR_TOGETHER if is_worst_of_all else _FAR_ALONE):
        return None
    count, worst = int(((observed < low) | (observed > high)).sum()), int(scores[0].argmax())
    seen, *ends = (
        f"{each[worst]:,.0f}" if abs(each[worst]) >= 100 else f"{each[worst]:.3g}" for each in (observed, low, high)
    )
    return (
        f"{count} of {len(table)} observed values {'is' if count == 1 else 'are'} outside the simulated 95% intervals. "
        f"The furthest is at '{table['bin'][worst]}' in '{table['check'][worst]}': {seen}, where "
        f"{' to '.join(dict.fromkeys(ends))} is expected."
    )
