"""What a model adds to a results folder, as tables and a description of how to draw them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats

_MOST_JOINT_DRAWS = 2000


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

    def joint(self) -> tuple[Floats, Floats]:
        """Draws of theta and of the latent variables, row by row. A model that has none gets some of theta's draws."""
        if len(self.latents):
            return self.latent_theta, self.latents
        theta = self.theta[:: -(-len(self.theta) // _MOST_JOINT_DRAWS)]
        return theta, np.empty((len(theta), 0))


@dataclass(frozen=True)
class Exhibit:
    """A table, drawn in `report.html` and saved as `<name>.csv`.

    Every plot reads the columns `q5`, `q50` and `q95`, and draws a column `observed` as points if there is one.
    `forest` ranks the rows' intervals, `band` joins them along `x`, and `intervals` sets them side by side,
    labelled by `x`. With `facet`, each value of that column gets axes of its own.
    """

    name: str
    title: str
    caption: str
    table: pd.DataFrame
    plot: Literal["forest", "band", "intervals"]
    x: str
    y_label: str
    facet: str | None = None
    failure: str | None = None
    """If it is a check that the fit fails: a sentence that says how, for the page's banner."""


def describe(draws: Floats) -> dict[str, Floats]:
    """The summary columns of an exhibit, from draws along the first axis."""
    low, median, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
    return {"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "q5": low, "q50": median, "q95": high}
