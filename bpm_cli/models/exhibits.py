"""What a model adds to a results folder, as tables and a description of how to draw them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats

_MOST_JOINT_DRAWS = 2000
_FAR = 2.0
"""An observed value fails at this many times the reach of its 95% interval: about four sds, among dozens of bins."""


@dataclass(frozen=True)
class Posterior:
    """The pooled draws of the method that mixed best."""

    theta: Floats
    """Shape (draws, parameters), as the estimator takes them."""
    statistics: dict[str, Floats]
    """The estimator's statistics at each draw."""
    latent_theta: Floats
    latents: Floats
    """Exact joint draws of theta and the latent variables: a few hundred rows each, or none."""

    def some(self, count: int) -> Floats:
        """This many draws of theta, evenly spread over the chains."""
        return self.theta[np.linspace(0, len(self.theta) - 1, count).astype(int)]

    def joint(self) -> tuple[Floats, Floats]:
        """Draws of theta and of the latent variables, row by row. A model that has none gets some of theta's draws."""
        if len(self.latents):
            return self.latent_theta, self.latents
        theta = self.theta[:: -(-len(self.theta) // _MOST_JOINT_DRAWS)]
        return theta, np.empty((len(theta), 0))


@dataclass(frozen=True)
class Exhibit:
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
    """The summary columns of an exhibit, from draws along the first axis."""
    low, median, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
    return {"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "q5": low, "q50": median, "q95": high}


def tails(draws: Floats) -> dict[str, Floats]:
    """The columns of a 95% interval."""
    return dict(zip(("q2.5", "q97.5"), np.quantile(draws, [0.025, 0.975], axis=0), strict=True))


def describe_95(draws: Floats) -> dict[str, Floats]:
    low, median, high = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
    return {"mean": draws.mean(axis=0), "q2.5": low, "q50": median, "q97.5": high}


def predictive_failure(table: pd.DataFrame, step: Floats | float = 0.0) -> str | None:
    """A sentence on the bins whose `observed` value is far outside its simulated ones, if there are any.

    `step` is the change that one observation makes, which counts as the least sd.
    """
    gap = table["observed"] - table["q50"]
    reach = np.where(gap > 0, table["q97.5"] - table["q50"], table["q50"] - table["q2.5"])
    excess = gap.abs() / np.maximum(reach, 2 * np.maximum(table["sd"], step))
    if not (count := int((excess > _FAR).sum())):
        return None
    worst = table.loc[excess.idxmax()]
    seen, low, high = (
        f"{worst[name]:,.0f}" if abs(worst[name]) >= 100 else f"{worst[name]:.3g}"
        for name in ("observed", "q2.5", "q97.5")
    )
    return (
        f"{count} of {len(table)} observed values {'is' if count == 1 else 'are'} far outside what the fit simulates. "
        f"The furthest is at {worst['bin']} in '{worst['check']}': {seen}, where {low} to {high} is expected."
    )
