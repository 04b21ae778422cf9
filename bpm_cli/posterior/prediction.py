"""What a model may offer after its fit: predictions, and the likelihood of each observation."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from bpm_cli.arrays import Flags, Floats, Ints
from bpm_cli.files.table import Table
from bpm_cli.posterior.draws import Posterior
from bpm_cli.sections import quantiles

Effects = Literal["population", "zero", "fitted"]
"""What becomes of the effects of groups: integrated over their distribution, set to zero, or each group's own."""

DRAWS_SUFFIX = " draws"
"""Ends the name of a column of a prediction whose cells are arrays of draws."""

_MOST_DRAWS = 4000
"""For each row. A 2.5% quantile is then good to about 0.04 sd."""
FEWEST_DRAWS = 500
"""A mean is then good to a twentieth of its sd."""
_MOST_CELLS = 10**8
"""Draws times rows, beyond which each row gets fewer draws."""
_FEW = 0.01
"""A share of the draws. If those furthest from the median move the mean more than all the rest do, they decide it. For
a log-normal that begins at an sd of 2.3, where the mean of 4,000 draws has a standard error of a quarter of itself."""
_LEAST_SHIFT = 0.05
"""Of the width of a new response's interval. A smaller move of the mean misleads no one, as with a rare event's."""


@dataclass(frozen=True)
class Question:
    """What `bpm predict` was asked."""

    table: Table
    """The rows to predict, which need not hold the response."""
    fitted: bool
    """Whether no rows were given, so that `table` is the fit's own data."""
    ahead: int | None = None
    """How many steps to forecast."""
    effects: Effects = "fitted"
    draws: bool = False
    """Whether the draws are wanted, as well as their intervals."""

    def columns(self, expected: Floats, simulated: Floats, discrete: bool = False) -> dict[str, Any]:
        """Those of `intervals`, and those of `draw_columns` if they are wanted."""
        columns = intervals(expected, simulated, discrete)
        return columns | draw_columns(expected=expected, predicted=simulated) if self.draws else columns


@dataclass(frozen=True)
class Prediction:
    columns: pd.DataFrame
    """Those of `Question.columns`, and any of the model's own."""
    of_rows: bool = True
    """Whether there is a row for each of the table's, in order, so that the table's columns go in front."""
    notes: list[str] = field(default_factory=list)


class Predictive(ABC):
    """A base of any model that `bpm predict` works on."""

    forecasts: bool = False
    """Whether `Question.ahead` may be set."""
    sets_effects: bool = False
    """Whether `Question.effects` may be other than `fitted`."""

    @abstractmethod
    def predict(self, posterior: Posterior, question: Question, generator: np.random.Generator) -> Prediction:
        """The model is as `ModelSpec.build` made it. A row that cannot be predicted is NaN, with a note."""


class Replicable(ABC):
    """A base of any model that can simulate new responses for the rows that it was built on."""

    @abstractmethod
    def replicate(
        self, table: Table, values: Floats, generator: np.random.Generator, latents: Floats | None = None
    ) -> pd.DataFrame:
        """The rows that it uses of its own table, with new effects and responses at these values of the parameters.

        The values are as the outputs show them. Effects of the whole population, such as a smooth's, are those of
        `latents` if they are given.
        """


def draw_count(row_count: int) -> int:
    """How many draws to predict this many rows from."""
    return int(np.clip(_MOST_CELLS // max(row_count, 1), FEWEST_DRAWS, _MOST_DRAWS))


def intervals(expected: Floats, simulated: Floats, discrete: bool = False) -> dict[str, Floats]:
    """The columns of a prediction, from draws along the first axis of the expected response and of a new one."""
    method: Any = "inverted_cdf" if discrete else "median_unbiased"
    with np.errstate(invalid="ignore"):
        new_low, new_high = np.quantile(simulated, [0.025, 0.975], axis=0, method=method)
    return summary_columns(expected, new_low, new_high, discrete)


@np.errstate(invalid="ignore", over="ignore")
def summary_columns(expected: Floats, new_low: Floats, new_high: Floats, discrete: bool) -> dict[str, Floats]:
    """Likewise, given the interval of a new response. A `mean` that a few draws decide is NaN."""
    low, median, high = quantiles(expected, [0.025, 0.5, 0.975])
    is_decided = decided_by_few(expected, median, np.maximum(new_high - new_low, 1.0 if discrete else 0.0))
    mean = expected.mean(axis=0)
    return {
        "mean": np.where(is_decided | np.isinf(mean), np.nan, mean),
        "q2.5": low,
        "q97.5": high,
        "predicted_q2.5": new_low,
        "predicted_q97.5": new_high,
        "q50": median,
    }


@np.errstate(invalid="ignore", over="ignore")
def decided_by_few(draws: Floats, median: Floats, width: Floats) -> Flags:
    """Whether a few draws decide each column's mean, and move it by an amount that matters beside the `width`.

    Under a log link, a new group's mean is infinite if the posterior of its sd has a tail heavier than a normal's.
    The mean of any sample is finite, but it follows the sample's largest values and so the seed.
    """
    moves = np.abs(draws - median) / len(draws)
    rest = len(moves) - int(_FEW * len(moves))
    moves.partition(rest - 1, axis=0)
    by_few = moves[rest:].sum(axis=0)
    return (by_few > moves[:rest].sum(axis=0)) & (by_few > _LEAST_SHIFT * width)


def draw_columns(**draws: Floats) -> dict[str, Any]:
    """Arrays shaped (draws, rows) as columns, so that they follow their rows wherever a model puts those."""
    return {name + DRAWS_SUFFIX: pd.Series(list(each.T), dtype=object).to_numpy() for name, each in draws.items()}


class Labelled(NamedTuple):
    draws: Floats
    labels: dict[str, list[str]]
    """For each axis after the first, by its name."""


class Pointwise(ABC):
    """A base of any model whose observations are independent given a joint draw, so that one can be left out."""

    observation: str = "row"
    """What is left out, in the singular."""

    @abstractmethod
    def observed(self) -> Floats:
        """A value for each observation. Fits are compared only if theirs are the same."""

    def places(self) -> Ints:
        """Each observation's index among the data's, some of which the fit may have dropped."""
        return np.arange(len(self.observed()))

    def densities(self) -> int | None:
        """How many of the observations have a density and not a probability, if that is known."""
        return None

    def weights(self) -> Floats:
        """What multiplies each observation's log density."""
        return np.ones(len(self.observed()))

    def copies(self) -> Floats:
        """How many observations each stands for. One of them is left out at a time."""
        return np.maximum(self.weights(), self.weights() > 0)

    def latent_variables(self, latents: Floats) -> dict[str, Labelled]:
        """The latent part of the joint draws, by name."""
        labels = [str(index + 1) for index in range(latents.shape[1])]
        return {"effects": Labelled(latents, {"effect": labels})} if labels else {}

    @abstractmethod
    def log_likelihoods(self, posterior: Posterior, integrated: bool) -> Iterator[tuple[Ints, Floats]]:
        """Some observations' indices, and their log densities shaped (joint draws, observations), until all are done.

        The densities are of one of an observation's `copies`, and include every constant. They are given each draw of
        `Posterior.joint`. With `integrated`, a model may take more time to integrate out an effect that rests on few
        observations, given the others of them.
        """
