"""Each alternative's probability, in any situations and for known or new people."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.files.table import Table, counted
from bpm_cli.formulas.new_rows import has_column, new_rows
from bpm_cli.models.choice.offers import Offers
from bpm_cli.models.choice.population import PopulationChances
from bpm_cli.models.choice.situations import Situations
from bpm_cli.models.choice.tastes import Tastes, signed
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.prediction import Effects, Prediction, Question, draw_columns, draw_count, summary_columns
from bpm_cli.terms.base import JointDraws, Term
from bpm_cli.terms.predictor import CELLS_AT_ONCE, term_draws

_LEVELS = 0.025, 0.975


class TasteDraws:
    """Joint draws of the tastes of the people in some offers. New people need a generator."""

    def __init__(
        self, tastes: Tastes, draws: JointDraws, offers: Offers, generator: np.random.Generator | None = None
    ) -> None:
        self._tastes = tastes
        self._offers = offers
        points = [tastes.population.at(theta) for theta in draws.thetas]
        self._means = np.array([np.r_[point.mean, point.shared] for point in points])
        # Every part has the same people.
        self._terms = term_draws(tastes.terms, draws, offers.design.parts[:1] * len(tastes.terms), generator)

    def log_chances(self) -> Iterator[tuple[Ints, Floats]]:
        """Some whole situations' rows, and their log probabilities shaped (rows, draws), until all are done."""
        offers, count = self._offers, len(self._means)
        situations, matrix = offers.situations, self._tastes.matrix(offers.design)
        cuts = np.unique(situations.starts // (CELLS_AT_ONCE // count), return_index=True)[1]
        for rows in np.split(situations.order, situations.starts[cuts[1:]]):
            people, owners = np.unique(offers.people[rows], return_inverse=True)
            departures = [effect for term in self._terms for effect in term.at(people).transpose(1, 2, 0)]
            utilities = np.tile(offers.design.offset[rows, np.newaxis], count)
            for index, column in enumerate(matrix[rows].T):
                values = self._means[:, index]
                if index < len(departures):
                    values = values + departures[index][owners]
                utilities += column[:, np.newaxis] * signed(values, self._tastes.signs[index])
            yield rows, Situations.of(situations.codes[rows]).log_chances(utilities)


@dataclass(frozen=True)
class ChanceDraws:
    """The chances of some offers, with people's tastes as fitted, at their centre, or integrated out."""

    tastes: Tastes
    effects: Effects
    offers: Offers
    fitted: Offers

    @property
    def terms(self) -> list[Term]:
        """Those whose fitted effects are needed."""
        return self.tastes.terms if self.effects == "fitted" else []

    @cached_property
    def _population(self) -> PopulationChances | None:
        if self.effects != "population" or not self.tastes.terms:
            return None
        return PopulationChances(self.tastes, self.offers, len(self.fitted.situations.sizes))

    @property
    def evaluations(self) -> int:
        """Of a chance, for each draw."""
        return len(self.offers.design.rows) if self._population is None else self._population.evaluations

    def pieces(self, draws: JointDraws, generator: np.random.Generator) -> Iterator[tuple[Ints, Floats]]:
        """Some whole situations' rows, and their chances shaped (rows, draws), until all are done."""
        if self._population is not None:
            yield from self._population.pieces(draws.thetas, generator)
            return
        tastes = replace(self.tastes, terms=self.terms)
        for rows, log_chances in TasteDraws(tastes, draws, self.offers, generator).log_chances():
            yield rows, np.exp(log_chances)

    @property
    def words(self) -> str:
        if not self.tastes.terms:
            return ""
        fate = {"population": "integrated out", "zero": "at their centre", "fitted": "as fitted"}[self.effects]
        return f"the tastes of each {self.fitted.design.parts[0].group_name} {fate}"


def offers_in(fitted: Offers, situation: str, table: Table, needs_people: bool) -> tuple[Offers, list[str]]:
    """The situations of any table, with notes on them. People tell situations apart even if their tastes are unused."""
    notes = []
    has_people = all(has_column(table, name) for name in fitted.design.formula.group)
    design = new_rows(fitted.design, table, grouped=needs_people or has_people)
    labels = table.coded(situation).codes[design.rows]
    if (labels < 0).all():
        raise InputError(f"{table.source}: '{situation}' is empty. It must say which rows are alternatives.")
    design, labels = design.take(np.flatnonzero(labels >= 0)), labels[labels >= 0]
    people = design.parts[0].group if design.parts else 0
    offers = Offers(design, Situations.of(people * (labels.max() + 1) + labels))
    notes += _larger_situations(fitted, offers, situation, table)
    if missing := len(table) - len(design.rows):
        notes.append(f"With a missing value, {counted(missing, 'row')} counted as not being on offer.")
    if lone := int((offers.situations.sizes == 1).sum()):
        notes.append(f"There is no other alternative in {counted(lone, 'situation')}, so its probability is 1.")
    if needs_people and design.parts and (new := int((offers.people >= len(fitted.labels)).sum())):
        name = design.parts[0].group_name
        notes.append(f"For {counted(new, 'row')} the {name} is new, so the tastes are drawn from the population's.")
    return offers, notes


def predict_chances(
    fitted: Offers,
    situation: str,
    tastes: Tastes,
    posterior: Posterior,
    question: Question,
    generator: np.random.Generator,
) -> Prediction:
    table = question.table
    offers, notes = offers_in(fitted, situation, table, needs_people=question.effects == "fitted")
    chance_draws = ChanceDraws(tastes, question.effects, offers, fitted)
    if chance_draws.words and question.effects != "fitted":
        notes.append(f"The predictions are with {chance_draws.words}.")
    draws = posterior.draws_of(chance_draws.terms, draw_count(chance_draws.evaluations))
    pieces = []
    for rows, values in chance_draws.pieces(draws, generator):
        chances = values.T
        # A new response is 1 with the mean probability, so its quantiles need no simulating.
        new_low, new_high = (np.heaviside(chances.mean(axis=0) - (1 - level), 0.0) for level in _LEVELS)
        columns = summary_columns(chances, new_low, new_high, discrete=True)
        if question.draws:
            with np.errstate(divide="ignore"):
                chosen = Situations.of(offers.situations.codes[rows]).draw(np.log(values), generator)
            columns |= draw_columns(expected=chances, predicted=chosen.T)
        pieces.append(pd.DataFrame(columns, offers.design.rows[rows]))
    return Prediction(pd.concat(pieces).reindex(range(len(table))), notes=notes)


def _larger_situations(fitted: Offers, offers: Offers, situation: str, table: Table) -> list[str]:
    """Labels that start again for each person would pool many people's situations once the person is left out."""
    sizes, most = offers.situations.sizes, int(fitted.situations.sizes.max())
    if sizes.max() <= most:
        return []
    first = offers.situations.first_rows[sizes.argmax()]
    row = int(offers.design.rows[first])
    finding = (
        f"the situation with {situation} {table.coded(situation).at(row)[:60]} has {sizes.max():,} rows, where the "
        f"fit had at most {most} alternatives"
    )
    if offers.design.parts and not offers.labels[offers.people[first]] and sizes.max() >= 2 * most:
        person = offers.design.parts[0].group_name
        raise InputError(
            f"{table.where(row)}: {finding}. Without {person}, labels that start again for each would be pooled. Keep "
            f"the column {person}, with labels that the fit did not have for people drawn from the population."
        )
    return [f"In {table.source} {finding}. If that joins several situations, give each a label of its own."]
