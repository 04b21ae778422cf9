"""The logit as a `Model`: mixed if any taste varies between people, and otherwise with an exact likelihood."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.files.table import Table
from bpm_cli.models.base import Estimator, Model, Request
from bpm_cli.models.capabilities import Guide, Preferences
from bpm_cli.models.choice.likelihood import Choosers
from bpm_cli.models.choice.offers import Offers, Wording
from bpm_cli.models.choice.predictions import TasteDraws, predict_chances
from bpm_cli.models.choice.sections import predictive_check, willingness_to_pay
from bpm_cli.models.choice.shares import market_shares
from bpm_cli.models.choice.tastes import Tastes
from bpm_cli.models.vector.model import VectorModel
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.margins import Averaging, Means, MeansQuestion, Tables
from bpm_cli.posterior.prediction import Labelled, Pointwise, Prediction, Predictive, Question, Replicable
from bpm_cli.posterior.replicates import write_response
from bpm_cli.randomness.layout import Layout
from bpm_cli.sections import ReportSection


@dataclass(frozen=True, eq=False)
class Choices:
    wording: Wording
    offers: Offers
    tastes: Tastes
    price: int | None


class _Logit(Model, Pointwise, Predictive, Averaging, Replicable):
    observation = "situation"
    reports_evidence = True
    sets_effects = True

    def __init__(self, choices: Choices, space: ParameterSpace) -> None:
        self.space, self.wording, self.offers, self.tastes = space, choices.wording, choices.offers, choices.tastes
        self.price = choices.price
        offers, sizes = self.offers, self.offers.situations.sizes
        columns = np.column_stack([self.tastes.matrix(offers.design), offers.design.offset])
        self.choosers = Choosers(
            self.tastes, columns, offers.situations, offers.chosen, offers.people[offers.chosen], offers.weights
        )
        among = f"{sizes.min()} to {sizes.max()}" if np.ptp(sizes) else sizes[0]
        self.description = f"Logit: {len(sizes):,} choices among {among} alternatives"
        self.notes = tuple(
            f"The taste for {name} is {'-exp(z)' if sign < 0 else 'exp(z)'}, and its parameters are those of z."
            for name, sign in zip(self.tastes.names, self.tastes.signs.tolist(), strict=True)
            if sign
        )

    def report_sections(self, posterior: Posterior, generator: np.random.Generator) -> list[ReportSection]:
        paid = [] if self.price is None else [willingness_to_pay(self.tastes, self.price, posterior, generator)]
        return [*paid, predictive_check(self.offers, self.tastes, posterior, generator)]

    def predict(self, posterior: Posterior, question: Question, generator: np.random.Generator) -> Prediction:
        situation = question.table.resolve(self.wording.situation or "")
        return predict_chances(self.offers, situation, self.tastes, posterior, question, generator)

    def means(
        self, posterior: Posterior, question: MeansQuestion, tables: Tables, generator: np.random.Generator
    ) -> Means:
        rows = Tables(lambda: tables.fitted().take(self.offers.design.rows), tables.given)
        situation = self.wording.situation or ""
        return market_shares(self.offers, situation, self.tastes, posterior, question, rows, generator)

    def replicate(
        self, table: Table, values: Floats, generator: np.random.Generator, latents: Floats | None = None
    ) -> pd.DataFrame:
        offers = self.offers
        if (offers.weights != 1).any():
            raise InputError("A choice model with weights cannot be simulated. Give each choice its own situation.")
        people = self.tastes.simulate(values, len(offers.labels), generator)
        chosen = offers.situations.draw(offers.utilities(self.tastes)(people), generator)
        frame = table.frame().iloc[offers.design.rows].reset_index(drop=True)
        write_response(frame, table, offers.design, offers.design.response, chosen)
        return frame

    def observed(self) -> Floats:
        return self.offers.chosen.astype(float)

    def densities(self) -> int:
        return 0

    def weights(self) -> Floats:
        return self.offers.weights

    def log_likelihoods(self, posterior: Posterior, integrated: bool) -> Iterator[tuple[Ints, Floats]]:
        offers = self.offers
        for rows, log_chances in TasteDraws(self.tastes, posterior.draws_of(self.tastes.terms), offers).log_chances():
            chosen = offers.design.response[rows] == 1
            indices = offers.situations.codes[rows[chosen]]
            yield indices, log_chances[chosen].T * np.minimum(offers.weights[indices], 1.0)


class MixedLogit(_Logit, VectorModel):
    unit = "chooser"

    def __init__(self, choices: Choices, space: ParameterSpace, fitted: bool) -> None:
        super().__init__(choices, space)
        name, labels = self.offers.design.parts[0].group_name, self.offers.labels
        self.set_groups(self.choosers, self.tastes.population, name, labels, fitted)
        self.description = f"Mixed l{self.description[1:]}, by {len(labels):,} levels of {name}"

    def latent_variables(self, latents: Floats) -> dict[str, Labelled]:
        return self.labelled_effects(latents)

    def report_sections(self, posterior: Posterior, generator: np.random.Generator) -> list[ReportSection]:
        return [
            *VectorModel.report_sections(self, posterior, generator),
            *super().report_sections(posterior, generator),
        ]


class Logit(_Logit):
    preferences = Preferences(samples=1)

    def layout(self, request: Request) -> Layout:
        return Layout.even(1, 1)

    def estimator(self, layout: Layout) -> Estimator:
        return _Exact(layout, self.choosers)

    def work(self, layout: Layout) -> float:
        return self.choosers.work(1)

    def guide(self) -> Guide:
        return Guide(unimodal=self.choosers.log_concave)


class _Exact(Estimator):
    def __init__(self, layout: Layout, choosers: Choosers) -> None:
        super().__init__(layout)
        self._choosers, self._no_effects = choosers, np.empty((1, 0, choosers.count))

    def __call__(self, theta: Floats, u: Floats) -> float:
        return float(self._choosers.log_densities(theta, self._no_effects).sum())
