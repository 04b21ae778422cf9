"""What a model may offer for `bpm means`: its expected response, averaged over rows, draw by draw."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats, Ints
from bpm_cli.files.table import Table
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.prediction import FEWEST_DRAWS, Effects
from bpm_cli.terms.base import JointDraws, Term

Scale = Literal["response", "link"]
GridKind = Literal["rows", "balanced"]

_MOST_EVALUATIONS = 3 * 10**8
"""Of an inverse link, over all rows and draws: a few seconds. Beyond it only some of the draws are used."""
_MOST_VALUES = 10**7
"""Means times draws, which take 80 MB."""


@dataclass(frozen=True)
class MeansQuestion:
    """What `bpm means` was asked. Columns are named as the user typed them."""

    by: Sequence[str] = ()
    at: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    within: Sequence[str] = ()
    weights: str | None = None
    grid: GridKind = "rows"
    effects: Effects = "population"
    scale: Scale = "response"
    contrast: str | None = None
    """It counts as one of `by`, unless it is among the others."""


@dataclass(frozen=True)
class Tables:
    fitted: Callable[[], Table]
    """Reads the fit's own data."""
    given: Table | None = None
    """The rows to average over, if not those."""


@dataclass(frozen=True)
class Means:
    labels: pd.DataFrame
    """A row for each mean, and a categorical column for each thing that tells them apart."""
    draws: Floats
    """Shaped (draws, means)."""
    picks: Ints | None
    """Which draws of theta those are. None if they are the joint draws with the effects."""
    sentence: str
    """What was averaged, and over what."""
    notes: list[str] = field(default_factory=list)


class Averaging(ABC):
    """A base of any model that `bpm means` works on."""

    @abstractmethod
    def means(
        self, posterior: Posterior, question: MeansQuestion, tables: Tables, generator: np.random.Generator
    ) -> Means: ...


def all_draws(posterior: Posterior, terms: Sequence[Term]) -> JointDraws:
    """Each draw once: every one of theta, unless terms need their effects, of which a run keeps far fewer."""
    return posterior.draws_of(terms, None if terms else len(posterior.theta))


def affordable_draws(available: int, evaluations: float, mean_count: int) -> Ints:
    """All the draws, or an even spread of them if each takes too many evaluations or gives too many means."""
    most = min(_MOST_EVALUATIONS / max(evaluations, 1), _MOST_VALUES / mean_count)
    count = min(available, max(int(most), FEWEST_DRAWS))
    return np.arange(count) * available // count


def averaged_sentence(what: str, over: str, question: MeansQuestion, settings: list[str], effects: str) -> str:
    """`settings` are the columns that were set, and `effects` says what became of those of groups."""
    sentence = f"Each mean is {what}, averaged over {over}"
    if question.weights is not None:
        sentence += f", weighted by {question.weights}"
    if question.within:
        sentence += f", separately for each {listed(question.within)}"
    clauses = [f"{listed(settings)} set as shown in every row"] if settings else []
    if effects:
        clauses.append(effects)
    return f"{sentence}, with {', and '.join(clauses)}." if clauses else f"{sentence}."


def listed(words: Sequence[str]) -> str:
    """Such as `a, b and c`."""
    return " and ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else "".join(words)
