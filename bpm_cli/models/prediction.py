"""What a model may offer after its fit: predictions, and the likelihood of each observation."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats, Ints
from bpm_cli.files.table import Table
from bpm_cli.models.exhibits import Posterior


@dataclass(frozen=True)
class Question:
    """What `bpm predict` was asked."""

    table: Table
    """The rows to predict, which need not hold the response."""
    fitted: bool
    """Whether no rows were given, so that `table` is the fit's own data."""
    ahead: int | None = None
    """How many steps to forecast."""


@dataclass(frozen=True)
class Prediction:
    columns: pd.DataFrame
    """Those of `intervals`, and any of the model's own."""
    of_rows: bool = True
    """Whether there is a row for each of the table's, in order, so that the table's columns go in front."""
    notes: list[str] = field(default_factory=list)


class Predictive(ABC):
    """A base of any model that `bpm predict` works on."""

    forecasts: bool = False
    """Whether `Question.ahead` may be set."""

    @abstractmethod
    def predict(self, posterior: Posterior, question: Question, generator: np.random.Generator) -> Prediction:
        """The model is as `ModelSpec.build` made it. A row that cannot be predicted is NaN, with a note."""


def intervals(expected: Floats, simulated: Floats, discrete: bool = False) -> dict[str, Floats]:
    """The columns of a prediction, from draws along the first axis of the expected response and of a new one."""
    low, high = np.quantile(expected, [0.025, 0.975], axis=0)
    new = np.quantile(simulated, [0.025, 0.975], axis=0, method="inverted_cdf" if discrete else "median_unbiased")
    return {
        "mean": expected.mean(axis=0),
        "q2.5": low,
        "q97.5": high,
        "predicted_q2.5": new[0],
        "predicted_q97.5": new[1],
    }


class Pointwise(ABC):
    """A base of any model whose observations are independent given a joint draw, so that one can be left out."""

    observation: str = "row"
    """What is left out, in the singular."""

    @abstractmethod
    def observed(self) -> Floats:
        """A value for each observation. Fits are compared only if theirs are the same."""

    @abstractmethod
    def log_likelihoods(self, posterior: Posterior, integrated: bool) -> Iterator[tuple[Ints, Floats]]:
        """Some observations' indices, and their log densities shaped (joint draws, observations), until all are done.

        The densities include every constant, and are given each draw of `Posterior.joint`. With `integrated`, a model
        may take more time to integrate out an effect that rests on few observations, given the others of them.
        """
