"""`bpm means` for every model with a formula and a family.

For each combination of the set columns, each subgroup of the rows and each draw,

    mean = sum over rows of weight * E[y | row, draw] / sum of weights

Rows that must have one value are merged first, and the rest are taken a piece at a time.
"""

import copy
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.families.response import run_starts
from bpm_cli.files.table import Table, counted
from bpm_cli.formulas.design import Design
from bpm_cli.formulas.new_rows import has_column
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.grids import (
    BalancedGrid,
    Covariates,
    Levels,
    Subgroups,
    check_mean_count,
    crossed,
    find_name,
    row_weights,
    set_levels,
    set_tables,
    setting_labels,
)
from bpm_cli.posterior.marginal import Curve, Growth, Marginal, Spread, growth_of, integrated, nodes_for
from bpm_cli.posterior.margins import (
    Means,
    MeansQuestion,
    Tables,
    affordable_draws,
    all_draws,
    averaged_sentence,
    listed,
)
from bpm_cli.posterior.responses import chances_curve, mean_curve, new_group_notes, sd_curve, sets_sd
from bpm_cli.terms.predictor import PredictorDraws
from bpm_cli.terms.regression import Regression

_MOST_SET_ROWS = 2 * 10**8
"""Rows times combinations of the set columns. Their designs alone would take minutes."""
_PILOT_DRAWS = 20
"""Enough to tell the typical sd, and so the cost of an integral."""
_INESTIMABLE = (
    "A mean is left empty where it averages rows that the fit cannot estimate. To average only rows such as were "
    "observed, use --within in place of --by."
)


@dataclass(frozen=True)
class _Rows:
    """Distinct rows in the order of their subgroups."""

    design: Design
    subgroups: Ints
    shares: Floats
    """Of its subgroup's weight."""
    inestimable: Ints
    """The subgroups with a row that would need a coefficient which the fit dropped."""


class _Outcome:
    """What is averaged: the predictor, each ordinal level's chance, or else the mean of one trial or response."""

    def __init__(self, regression: Regression, on_link: bool, theta: Floats) -> None:
        self._regression = regression
        self._family = regression.likelihood.family
        self._on_link = on_link
        self.levels = [] if on_link else regression.design.response_levels or []
        self.count = len(self.levels) or 1
        self._auxiliary = theta[np.newaxis, regression.auxiliary]

    @property
    def labels(self) -> pd.DataFrame:
        """A row for each outcome."""
        if not self.levels:
            return pd.DataFrame(index=range(1))
        return pd.DataFrame({self._regression.design.response_name: pd.Categorical(self.levels, self.levels)})

    def growth(self, rows: Design) -> Growth:
        return growth_of(self.curve(rows.take(np.arange(1)), self._auxiliary, np.arange(1)))

    def curve(self, rows: Design, auxiliaries: Floats, draws: Ints) -> Curve:
        if self._on_link:
            return lambda eta: eta[np.newaxis]
        if self.levels:
            return chances_curve(self._family, auxiliaries[draws])
        if sets_sd(self._family):
            return sd_curve(self._family)
        return mean_curve(self._regression.likelihood, rows, auxiliaries[draws])

    @property
    def words(self) -> str:
        design = self._regression.design
        if self._on_link:
            return f"the linear predictor of {design.response_name}"
        if self.levels:
            return f"the chance of each level of {design.response_name}"
        if self._family.takes_trials:
            return f"the chance of a success in one trial of {design.response_name}"
        if sets_sd(self._family):
            return f"the standard deviation of {design.response_name}"
        zeros = ", zeros included" if self._regression.likelihood.models_zeros else ""
        censoring = ", before any censoring" if design.censoring is not None else ""
        return f"the expected {design.response_name}{zeros}{censoring}"


def regression_means(
    regression: Regression,
    posterior: Posterior,
    question: MeansQuestion,
    tables: Tables,
    generator: np.random.Generator,
) -> Means:
    # A mean is of one trial and has no sampling error, so the rows need columns for neither.
    regression = replace(regression, design=replace(regression.design, trials=None, se=None))
    covariates = Covariates(regression.design, tables.fitted)
    settings = set_levels(question, covariates)
    given = tables.given
    source = covariates.fitted if given is None else given
    grid = _balanced(regression, question, covariates, settings, source) if question.grid == "balanced" else None
    table = source if grid is None else grid.table
    earlier_notes = len(table.notes)
    subgroups = Subgroups.of({name: covariates.subgroups(name, table) for name in question.within}, table)
    weights = np.where(subgroups.codes < 0, 0.0, row_weights(table, question.weights))
    outcome = _Outcome(regression, question.scale == "link", posterior.theta[0])
    combinations = _checked_combinations(settings, table, len(subgroups) * outcome.count)
    marginal = Marginal.of(regression, question.effects, next(set_tables(table, settings)))

    averager: _Averager | None = None
    pieces = []
    notes = _advice(regression, question, covariates, given)
    for each in set_tables(table, settings):
        design = marginal.design_for(each)
        if grid is not None and grid.offset is not None:
            design = replace(design, offset=np.full(len(design.rows), grid.offset))
        if not weights[design.rows].any():
            raise InputError(f"No row of {table.source} has both a weight above 0 and every covariate.")
        growth = outcome.growth(design)
        rows = _merged(design, subgroups, weights, is_linear=growth == "linear", kept=len(marginal.kept.terms))
        averager = averager or _Averager(marginal, outcome, growth, posterior, rows, combinations, len(subgroups))
        pieces.append(averager.means(rows, copy.deepcopy(generator)))
        if len(rows.inestimable):
            notes.append(_INESTIMABLE)
    assert averager is not None

    labels = crossed([setting_labels(settings), subgroups.labels, outcome.labels])
    notes += new_group_notes(marginal.kept.terms, design.parts) + table.notes[earlier_notes:]
    used = f"{counted(int((weights[design.rows] > 0).sum()), 'row')} of {'the fit' if given is None else given.source}"
    names = [levels.name for levels in settings]
    sentence = averaged_sentence(outcome.words, grid.words if grid else used, question, names, marginal.words)
    return Means(labels, np.hstack(pieces), averager.picks, sentence, notes)


def _checked_combinations(settings: list[Levels], table: Table, means_of_each: int) -> int:
    combinations = math.prod(map(len, settings))
    check_mean_count(combinations * means_of_each)
    if combinations * len(table) > _MOST_SET_ROWS:
        raise InputError(
            f"Setting {len(table):,} rows to each of {combinations:,} combinations would take too long. Ask for fewer "
            "levels, or use --grid balanced or --within."
        )
    return combinations


def _balanced(
    regression: Regression, question: MeansQuestion, covariates: Covariates, settings: list[Levels], source: Table
) -> BalancedGrid:
    unlabelled = [name for name in regression.factors if name not in regression.design.group_keys]
    if question.effects == "fitted" and unlabelled:
        raise InputError(
            f"A balanced grid has no {unlabelled[0]}, so it has no fitted effects. Leave out --grid or --effects."
        )
    return BalancedGrid.of(covariates, source, question, [levels.name for levels in settings])


def _merged(design: Design, subgroups: Subgroups, weights: Floats, is_linear: bool, kept: int) -> _Rows:
    """Equal rows of a subgroup become one. Under a linear mean so do all that share their levels, at their average."""
    design = design.take(np.flatnonzero(weights[design.rows] > 0))
    weights, codes = weights[design.rows], subgroups.codes[design.rows]
    inestimable = codes[:0] if design.inestimable is None else np.unique(codes[design.inestimable])
    keys: list[np.ndarray] = [part.group for part in design.parts[:kept]]
    if not is_linear:
        matrices = [design.fixed, *(part.random for part in design.parts)]
        matrices += [each.values for each in (design.zi, design.dispersion) if each is not None]
        # An offset of minus infinity must equal itself when the rows are differenced.
        keys += [np.nan_to_num(design.offset, neginf=-1e300), *(column for each in matrices for column in each.T)]
    keys = [key for key in keys if (key != key[0]).any()] + [codes]
    order = np.lexsort(keys)
    starts = run_starts(keys, order)
    totals = np.add.reduceat(weights[order], starts)
    merged = design.take(order[starts])
    if is_linear:

        def averaged(matrix: Floats) -> Floats:
            return np.add.reduceat((weights[:, np.newaxis] * matrix)[order], starts) / totals[:, np.newaxis]

        parts = [
            replace(part, random=averaged(whole.random)) for part, whole in zip(merged.parts, design.parts, strict=True)
        ]
        offset = averaged(design.offset[:, np.newaxis])[:, 0]
        merged = replace(merged, fixed=averaged(design.fixed), offset=offset, parts=parts)
    codes = codes[order[starts]]
    return _Rows(merged, codes, totals / subgroups.totals(merged.rows, totals)[codes], inestimable)


class _Averager:
    """Holds the draws that every mean of a table shares, so that their differences are joint draws too."""

    def __init__(
        self,
        marginal: Marginal,
        outcome: _Outcome,
        growth: Growth,
        posterior: Posterior,
        first: _Rows,
        combinations: int,
        subgroup_count: int,
    ) -> None:
        """The `first` combination's rows tell how many draws can be afforded."""
        self._kept = marginal.kept
        self._outcome = outcome
        self._growth = growth
        self._subgroup_count = subgroup_count
        draws = all_draws(posterior, self._kept.terms)
        evaluations = combinations * outcome.count * len(first.shares)
        if growth == "curved" and marginal.integrated:
            some = first.design.take(np.arange(0, len(first.shares), -(-len(first.shares) // _PILOT_DRAWS)))
            sds = Spread(marginal, posterior.some(_PILOT_DRAWS)).sds(some)
            evaluations *= len(nodes_for(float(np.median(np.asarray(sds).max(axis=1))))[0])
        picks = affordable_draws(len(draws.thetas), evaluations, combinations * subgroup_count * outcome.count)
        self.picks = None if self._kept.terms else picks
        self._draws = draws.take(picks)
        self._spread = Spread(marginal, self._draws.thetas)
        self._auxiliaries = self._draws.thetas[:, marginal.whole.auxiliary]

    def means(self, rows: _Rows, generator: np.random.Generator) -> Floats:
        """Shaped (draws, subgroups * outcomes). A subgroup that has no weight or is inestimable is NaN."""
        predictor = PredictorDraws(self._kept.mean, self._draws, rows.design, generator)
        totals = np.zeros((self._outcome.count, len(predictor), self._subgroup_count))
        for some, piece, eta in predictor.pieces(copies=self._outcome.count):
            sds = None if self._growth == "linear" else self._spread.sds(piece)
            values = integrated(partial(self._outcome.curve, piece, self._auxiliaries), self._growth, eta, sds)
            present, starts = np.unique(rows.subgroups[some], return_index=True)
            totals[..., present] += np.add.reduceat(values * rows.shares[some], starts, axis=-1)
        totals[..., np.setdiff1d(np.arange(self._subgroup_count), rows.subgroups)] = np.nan
        totals[..., rows.inestimable] = np.nan
        return totals.transpose(1, 2, 0).reshape(len(predictor), -1)


def _advice(regression: Regression, question: MeansQuestion, covariates: Covariates, given: Table | None) -> list[str]:
    """Where a default may not be what was meant."""
    design, notes = regression.design, []
    has_groups = given is not None and any(has_column(given, name) for name in covariates.groups)
    has_own_subgroups = not all(find_name(name, covariates.names) for name in question.within)
    if question.effects == "population" and regression.factors and (has_groups or has_own_subgroups):
        notes.append(
            f"The rows differ by their covariates alone. For each {listed(list(regression.factors))}'s own effects, as "
            "in post-stratification, give --effects fitted."
        )
    counts = [role for role in ("weights", "trials", "failures") if role in design.formula.modifiers]
    if counts and given is None and question.grid == "rows" and question.weights is None:
        role = "weight" if counts == ["weights"] else "trials"
        notes.append(f"Each row counts once, whatever its {role}. To weight the rows, give a column to --weights.")
    return notes
