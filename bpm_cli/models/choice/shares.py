"""Market shares: each alternative's chance, summed over the situations and divided by their number.

Columns that vary within a situation say which rows are one alternative. The others describe the people, and may be
set, or divide the situations into markets.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.files.table import Table, Text, counted
from bpm_cli.formulas.new_rows import has_column
from bpm_cli.models.choice.offers import Offers
from bpm_cli.models.choice.predictions import ChanceDraws, offers_in
from bpm_cli.models.choice.tastes import Tastes
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.grids import (
    Covariates,
    Subgroups,
    check_mean_count,
    crossed,
    find_name,
    row_weights,
    set_levels,
    set_tables,
    setting_labels,
)
from bpm_cli.posterior.margins import (
    Means,
    MeansQuestion,
    Tables,
    affordable_draws,
    all_draws,
    averaged_sentence,
    listed,
)

_POSITION = "alternative"
"""The column that numbers each situation's rows, where no other says which alternative a row is."""


def market_shares(
    fitted: Offers,
    situation: str,
    tastes: Tastes,
    posterior: Posterior,
    question: MeansQuestion,
    tables: Tables,
    generator: np.random.Generator,
) -> Means:
    if question.grid == "balanced" or question.scale == "link":
        raise InputError("A choice model's means are shares of whole situations. Leave out --grid and --scale.")
    covariates = Covariates(fitted.design, tables.fitted)
    given = tables.given
    table = covariates.fitted if given is None else given
    question = _without_alternatives_set(question, fitted, covariates.fitted)
    settings = set_levels(question, covariates)
    first = next(set_tables(table, settings))
    if question.effects == "fitted" and not all(has_column(first, name) for name in covariates.groups):
        question = replace(question, effects="population")
    effects = question.effects
    offers, notes = offers_in(fitted, situation, first, needs_people=effects == "fitted")
    markets = _Markets(question, covariates, table, offers)
    combinations = math.prod(map(len, settings))
    check_mean_count(combinations * len(markets.subgroups))
    chances = ChanceDraws(tastes, effects, offers, fitted)
    draws = all_draws(posterior, chances.terms)
    evaluations = combinations * chances.evaluations
    picks = affordable_draws(len(draws.thetas), evaluations, combinations * len(markets.subgroups))
    pieces = []
    for each in set_tables(table, settings):
        offers = offers_in(fitted, situation, each, needs_people=effects == "fitted")[0]
        shares = np.zeros((len(markets.subgroups), len(picks)))
        for rows, values in replace(chances, offers=offers).pieces(draws.take(picks), copy.deepcopy(generator)):
            np.add.at(shares, markets.codes[rows], values * markets.shares[rows, np.newaxis])
        pieces.append(np.where(markets.has_weight, shares.T, np.nan))
    over = f"{counted(len(offers.situations.sizes), 'situation')} of {'the fit' if given is None else given.source}"
    what = f"the market share of one {listed(markets.alternatives)}"
    asked = replace(question, within=[name for name in question.within if name not in markets.alternatives])
    sentence = averaged_sentence(what, over, asked, [each.name for each in settings], chances.words)
    labels = crossed([setting_labels(settings), markets.subgroups.labels])
    return Means(labels, np.hstack(pieces), None if chances.terms else picks, sentence, notes)


def _varies(codes: Ints | Floats, offers: Offers) -> bool:
    """Whether the values of the offers' rows differ within any situation."""
    situations = offers.situations
    return bool((codes != codes[situations.first_rows[situations.codes]]).any())


def _without_alternatives_set(question: MeansQuestion, fitted: Offers, rows: Table) -> MeansQuestion:
    """Setting such a column would make the alternatives alike, so in `--by` it names them as in `--within`."""

    def describes_alternatives(name: str) -> bool:
        return has_column(rows, name) and _varies(rows.coded(name).codes, fitted)

    if name := next(filter(describes_alternatives, question.at), None):
        raise InputError(
            f"--at would give every alternative the same {name}. For the shares under other offers, give a file of "
            "those offers: bpm means RESULTS FILE."
        )
    named = list(question.by)
    if question.contrast is not None and not find_name(question.contrast, [*question.by, *question.within]):
        named.append(question.contrast)
    moved = [name for name in named if describes_alternatives(name)]
    by = [name for name in question.by if name not in moved]
    within = [*moved, *question.within]
    if question.contrast == _POSITION and not has_column(rows, _POSITION):
        return replace(question, by=by, within=within, contrast=None)
    return replace(question, by=by, within=within)


class _Markets:
    """For each row of some offers, its subgroup and its situation's share of the weight of its market."""

    def __init__(self, question: MeansQuestion, covariates: Covariates, table: Table, offers: Offers) -> None:
        rows, situations = offers.design.rows, offers.situations
        table = table.take(rows)
        columns = {name: covariates.subgroups(name, table) for name in question.within}
        self.alternatives = [name for name, text in columns.items() if _varies(text.codes, offers)]
        markets = Subgroups.of(_without(columns, self.alternatives), table)
        if not self.alternatives:
            self.alternatives = [_POSITION]
            columns[_POSITION] = _positions(offers)
        self.subgroups = Subgroups.of(columns, table)
        weights = row_weights(table, question.weights)
        if _varies(weights, offers):
            raise InputError(
                f"{table.source}: the weight '{question.weights}' differs within a situation. A weight belongs to a "
                "whole situation, so give all its rows the same."
            )
        firsts = situations.first_rows[markets.codes[situations.first_rows] >= 0]
        totals = markets.totals(firsts, weights[firsts])[markets.codes]
        counts = (self.subgroups.codes >= 0) & (totals > 0)
        self.codes = self.subgroups.codes.clip(min=0)
        self.shares = np.divide(weights, totals, out=np.zeros(len(rows)), where=counts)
        self.has_weight = np.bincount(self.codes, counts, minlength=len(self.subgroups)) > 0


def _without(columns: dict[str, Text], names: Sequence[str]) -> dict[str, Text]:
    return {name: text for name, text in columns.items() if name not in names}


def _positions(offers: Offers) -> Text:
    situations = offers.situations
    return Text(situations.places, [str(place + 1) for place in range(situations.sizes.max())])
