"""From draws of a predictor to predictions of the response, for every model with a formula and a family."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.families.base import Family
from bpm_cli.families.likelihood import ConditionalLikelihood, Likelihood
from bpm_cli.families.links import LINKS
from bpm_cli.families.response import Response
from bpm_cli.formulas.design import Design
from bpm_cli.posterior.prediction import Pointwise, intervals
from bpm_cli.posterior.sections import quantiles
from bpm_cli.terms.regression import Regression


def likelihood_at(fitted: Likelihood, rows: Design) -> Likelihood:
    """The fit's family on other rows, for their means and draws."""
    response, trials = fitted.response, 1.0 if rows.trials is None else rows.trials
    matrices = {
        name: getattr(rows, name).values for name in ("zi", "dispersion") if getattr(response, name) is not None
    }
    return fitted.with_response(Response(np.full(len(rows.rows), response.y[0]), trials, se=rows.se, **matrices))


def divisor(rows: Design) -> Floats | float:
    """What turns successes back into the user's proportions."""
    return np.where(rows.trials > 0, rows.trials, np.nan) if rows.is_share and rows.trials is not None else 1.0


def each_draw(
    likelihood: Likelihood, eta: Floats, auxiliaries: Floats, compute: Callable[[ConditionalLikelihood, Floats], Floats]
) -> Floats:
    """`compute(given, eta)` along the draws of the predictor and of the auxiliary parameters, which may repeat."""
    starts = np.flatnonzero(np.r_[True, np.diff(auxiliaries, axis=0).any(axis=1)])
    pieces = zip(auxiliaries[starts], np.split(eta, starts[1:]), strict=True)
    return np.concatenate([compute(likelihood.at(auxiliary), piece) for auxiliary, piece in pieces])


def response_columns(
    fitted: Likelihood, rows: Design, eta: Floats, auxiliaries: Floats, generator: np.random.Generator
) -> dict[str, Floats]:
    """Those of `intervals`, then each ordinal level's chance, or the sd of a family that has no mean to fit."""
    family = fitted.family

    def mean_and_draw(conditional: ConditionalLikelihood, eta: Floats) -> Floats:
        return np.stack([conditional.mean(eta), conditional.draw(eta, generator)], axis=1)

    both = each_draw(likelihood_at(fitted, rows), eta, auxiliaries, mean_and_draw)
    with np.errstate(invalid="ignore"):
        expected, simulated = (both / divisor(rows)).swapaxes(0, 1)
    columns = intervals(expected, simulated, discrete=family.support.whole)
    if rows.response_levels:
        chances = zip(rows.response_levels, level_chances(family, eta, auxiliaries), strict=True)
        columns |= {f"p[{label}]": chance.mean(axis=0) for label, chance in chances}
    if (sds := family.sd(eta)) is not None:
        columns |= dict(zip(("sd_q50", "sd_q2.5", "sd_q97.5"), quantiles(sds, [0.5, 0.025, 0.975]), strict=True))
    return columns


def expected_responses(fitted: Likelihood, rows: Design, eta: Floats, auxiliaries: Floats) -> Floats:
    """On the scale of the formula's left side, shaped (draws, rows) like the predictor."""
    means = each_draw(likelihood_at(fitted, rows), eta, auxiliaries, ConditionalLikelihood.mean)
    return means / divisor(rows)


def level_chances(family: Family, eta: Floats, thresholds: Floats) -> Iterator[Floats]:
    """For each level of an ordinal response, its chance shaped (draws, rows)."""
    below = np.zeros_like(eta)
    for threshold in thresholds.T:
        up_to = LINKS[family.link].inverse(threshold[:, np.newaxis] - eta)
        yield up_to - below
        below = up_to
    yield 1 - below


def response_notes(regression: Regression) -> list[str]:
    """What the predictions are of, where that is not plain."""
    fitted, values = regression.design, regression.likelihood.family.levels
    notes = []
    if labels := fitted.response_levels:
        note = "The columns p[...] are the chances of the levels."
        if labels != [f"{value:g}" for value in values]:
            scores = ", ".join(f"{label} as {value:g}" for label, value in zip(labels, values, strict=True))
            note += f" The others count {scores}."
        notes.append(note)
    if fitted.formula.variables[fitted.formula.response].function and fitted.trials is None:
        notes.append(f"The predictions are of {fitted.response_name}, and are not transformed back.")
    if fitted.censoring is not None:
        notes.append("The predictions are of the response before any censoring.")
    return notes


def one_copy(likelihood: Likelihood) -> Likelihood:
    """A row whose weight is above 1 counts as that many copies. This is the likelihood of one of each."""
    rows = likelihood.response
    if not np.any(rows.weights > 1):
        return likelihood
    return likelihood.with_response(replace(rows, weights=np.minimum(rows.weights, 1.0)))


class ScoredRows(Pointwise):
    """A model whose observations are the rows of a family."""

    @property
    @abstractmethod
    def scored(self) -> Likelihood:
        """The rows that the fit used, in the order of the user's table."""

    def observed(self) -> Floats:
        return self.scored.response.y

    def densities(self) -> int:
        likelihood, rows = self.scored, self.scored.response
        if likelihood.family.support.whole:
            return 0
        is_chance = (rows.y == 0) & likelihood.models_zeros
        return int((~is_chance if rows.censoring is None else ~is_chance & (rows.censoring == 0)).sum())

    def weights(self) -> Floats:
        return np.broadcast_to(self.scored.response.weights, len(self.scored))
