"""Each alternative's probability, in any situations and for known or new people."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.files.table import counted
from bpm_cli.formulas.design import Design
from bpm_cli.formulas.new_rows import new_rows
from bpm_cli.models.choice.offers import Offers
from bpm_cli.models.choice.situations import Situations
from bpm_cli.models.choice.tastes import Tastes, signed
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.forecasts import spread_of_draws
from bpm_cli.posterior.prediction import Prediction, Question

_LEVELS = 0.025, 0.975
_MOST_VALUES = 2_000_000
"""The draws times rows that are held at once."""


class TasteDraws:
    """Joint draws of each fitted person's tastes, and with a generator those of one new person too."""

    def __init__(
        self, tastes: Tastes, posterior: Posterior, row_count: int = 0, generator: np.random.Generator | None = None
    ) -> None:
        thetas, latents = posterior.joint()
        if tastes.varying and not latents.shape[1]:
            raise InputError("The run kept no draws of people's tastes. Run it for longer.")
        points = [tastes.population.at(theta) for theta in thetas]
        self._tastes, self._means = tastes, np.array([np.r_[point.mean, point.shared] for point in points])
        self._departures = latents.reshape(len(thetas), tastes.varying, latents.shape[1] // max(tastes.varying, 1))
        self._picks = spread_of_draws(len(thetas), row_count) if generator else np.arange(len(thetas))
        self._fresh = np.zeros((len(self), tastes.varying))
        if generator:
            factors = np.array([point.factor for point in points])[self._picks]
            self._fresh = np.einsum("sij,sj->si", factors, generator.standard_normal(self._fresh.shape))

    def __len__(self) -> int:
        return len(self._picks)

    def log_chances(self, offers: Offers) -> Iterator[tuple[Ints, Floats]]:
        """Some whole situations' rows, and their log probabilities shaped (rows, draws), until all are done."""
        situations, matrix = offers.situations, self._tastes.matrix(offers.design)
        cuts = np.unique(situations.starts // (_MOST_VALUES // len(self)), return_index=True)[1]
        for rows in np.split(situations.order, situations.starts[cuts[1:]]):
            people, owners = np.unique(offers.people[rows], return_inverse=True)
            utilities = np.tile(offers.design.offset[rows, np.newaxis], len(self))
            for index, column in enumerate(matrix[rows].T):
                utilities += column[:, np.newaxis] * self._taste(index, people)[owners]
            yield rows, Situations.of(situations.codes[rows]).log_chances(utilities)

    def _taste(self, index: int, people: Ints) -> Floats:
        """Shape (people, draws)."""
        values = np.tile(self._means[self._picks, index], (len(people), 1))
        if index < self._tastes.varying:
            known = people < self._departures.shape[2]
            values[known] += self._departures[:, index, people[known]][self._picks].T
            values[~known] += self._fresh[:, index]
        return signed(values, self._tastes.signs[index])


def predict_chances(
    fitted: Design,
    situation: str,
    tastes: Tastes,
    posterior: Posterior,
    question: Question,
    generator: np.random.Generator,
) -> Prediction:
    table, notes = question.table, []
    design = new_rows(fitted, table)
    labels = table.coded(situation).codes[design.rows]
    if (labels < 0).all():
        raise InputError(f"{table.source}: '{situation}' is empty. It must say which rows are alternatives.")
    design, labels = design.take(np.flatnonzero(labels >= 0)), labels[labels >= 0]
    people = design.parts[0].group if design.parts else 0
    offers = Offers(design, Situations.of(people * (labels.max() + 1) + labels))
    if missing := len(table) - len(design.rows):
        notes.append(f"With a missing value, {counted(missing, 'row')} counted as not being on offer.")
    if lone := int((offers.situations.sizes == 1).sum()):
        notes.append(f"There is no other alternative in {counted(lone, 'situation')}, so its probability is 1.")
    if design.parts and (new := int((offers.people >= len(fitted.parts[0].group_labels)).sum())):
        name = design.parts[0].group_name
        notes.append(f"For {counted(new, 'row')} the {name} is new, so the tastes are drawn from the population's.")
    values = np.full((len(table), 5), np.nan)
    for rows, log_chances in TasteDraws(tastes, posterior, len(table), generator).log_chances(offers):
        chances = np.exp(log_chances)
        means = chances.mean(axis=1)
        # A new response is 1 with the mean probability, so its quantiles need no simulating.
        new_ones = [means > 1 - level for level in _LEVELS]
        values[design.rows[rows]] = np.column_stack([means, *np.quantile(chances, _LEVELS, axis=1), *new_ones])
    columns = ["mean", "q2.5", "q97.5", "predicted_q2.5", "predicted_q97.5"]
    return Prediction(pd.DataFrame(values, columns=columns), notes=notes)
