"""What a model may offer after its fit: predictions, and the likelihood of each observation."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats, Ints
from bpm_cli.files.table import Table
from bpm_cli.posterior.draws import Posterior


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

    def total_weight(self) -> float:
        """The sum of what multiplies each observation's log density."""
        return len(self.observed())

    def latent_variables(self, latents: Floats) -> dict[str, Labelled]:
        """The latent part of the joint draws, by name."""
        labels = [str(index + 1) for index in range(latents.shape[1])]
        return {"effects": Labelled(latents, {"effect": labels})} if labels else {}

    @abstractmethod
    def log_likelihoods(self, posterior: Posterior, integrated: bool) -> Iterator[tuple[Ints, Floats]]:
        """Some observations' indices, and their log densities shaped (joint draws, observations), until all are done.

        The densities include every constant, and are given each draw of `Posterior.joint`. With `integrated`, a model
        may take more time to integrate out an effect that rests on few observations, given the others of them.
        """
