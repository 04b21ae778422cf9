"""From draws of a predictor to predictions of the response, for every model with a formula and a family."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit

from bpm_cli.arrays import Floats, Ints
from bpm_cli.families.base import Auxiliary, Family
from bpm_cli.families.likelihood import ConditionalLikelihood, Likelihood
from bpm_cli.families.links import LINKS
from bpm_cli.families.response import Response
from bpm_cli.files.table import counted
from bpm_cli.formulas.design import Design, Part
from bpm_cli.posterior.marginal import Curve, growth_of, integrated
from bpm_cli.posterior.prediction import Pointwise, Question, draw_columns
from bpm_cli.sections import quantiles
from bpm_cli.terms.base import Term
from bpm_cli.terms.regression import Regression

_MOST_NAMED = 5
"""New groups that a note names."""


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


@dataclass(frozen=True)
class PredictedRows:
    """Draws of the predictor at some rows, and their outcomes with any effects that it lacks integrated out."""

    fitted: Likelihood
    rows: Design
    eta: Floats
    auxiliaries: Floats
    sds: Floats | None = None
    """Of the effects that are not in the predictor, shaped like it."""

    def means(self) -> Floats:
        """Of one trial, shaped (1, draws, rows)."""
        return self._integrated(lambda draws: mean_curve(self.fitted, self.rows, self.auxiliaries[draws]))

    def chances(self) -> Floats:
        """Of each level of an ordinal response, shaped (levels, draws, rows)."""
        return self._integrated(lambda draws: chances_curve(self.fitted.family, self.auxiliaries[draws]))

    def response_sds(self) -> Floats:
        """For a family whose predictor sets the sd, shaped (1, draws, rows)."""
        return self._integrated(lambda _: sd_curve(self.fitted.family))

    def _integrated(self, curve_at: Callable[[Ints], Curve]) -> Floats:
        growth = "curved" if self.sds is None else growth_of(curve_at(np.arange(1)))
        return integrated(curve_at, growth, self.eta, self.sds)


def mean_curve(fitted: Likelihood, rows: Design, auxiliaries: Floats) -> Curve:
    """`ConditionalLikelihood.mean` of one trial, for all these draws of the auxiliary parameters at once."""
    family, response = fitted.family, fitted.response
    dispersion: Any = auxiliaries[:, :1]
    if response.dispersion is not None and rows.dispersion is not None:
        dispersion = np.exp(auxiliaries[:, : len(rows.dispersion.names)] @ rows.dispersion.values.T)
    not_zero: Any = 1 - auxiliaries[:, -1:] if fitted.models_zeros else 1.0
    if response.zi is not None and rows.zi is not None:
        not_zero = expit(-auxiliaries[:, -len(rows.zi.names) :] @ rows.zi.values.T)
    given = Auxiliary(1.0, dispersion, auxiliaries.T[..., np.newaxis] if family.thresholds else np.empty(0))
    return lambda eta: (family.mean(eta, given) * not_zero)[np.newaxis]


def chances_curve(family: Family, thresholds: Floats) -> Curve:
    return lambda eta: np.array(list(level_chances(family, eta, thresholds)))


def sd_curve(family: Family) -> Curve:
    return lambda eta: np.asarray(family.sd(eta))[np.newaxis]


def sets_sd(family: Family) -> bool:
    """Whether the predictor sets the response's sd in place of its mean."""
    return family.sd(np.zeros(1)) is not None


@np.errstate(invalid="ignore", over="ignore")
def response_columns(predicted: PredictedRows, question: Question, generator: np.random.Generator) -> dict[str, Any]:
    """Those of the question, then each ordinal level's chance, or the sd of a family that has no mean to fit."""
    family, rows, eta = predicted.fitted.family, predicted.rows, predicted.eta
    if predicted.sds is not None:
        eta = eta + predicted.sds * generator.standard_normal(eta.shape)
    draw = partial(ConditionalLikelihood.draw, generator=generator)
    simulated = each_draw(likelihood_at(predicted.fitted, rows), eta, predicted.auxiliaries, draw)
    expected = predicted.means()[0] * (1.0 if rows.trials is None else rows.trials)
    columns = question.columns(expected / divisor(rows), simulated / divisor(rows), family.support.whole)
    others: dict[str, Floats] = {}
    if rows.response_levels:
        others = {f"p[{label}]": each for label, each in zip(rows.response_levels, predicted.chances(), strict=True)}
        columns |= {name: each.mean(axis=0) for name, each in others.items()}
    if sets_sd(family):
        others = {"sd": predicted.response_sds()[0]}
        figures = quantiles(others["sd"], [0.5, 0.025, 0.975])
        columns |= dict(zip(("sd_q50", "sd_q2.5", "sd_q97.5"), figures, strict=True))
    return columns | draw_columns(**others) if question.draws else columns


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


def new_group_notes(terms: Sequence[Term], parts: Sequence[Part]) -> list[str]:
    """Any parts beyond those of these terms are passed over."""
    notes = {}
    for term, part in zip(terms, parts, strict=False):
        count = int((part.group >= term.level_count).sum())
        if not count or not (term.independent_levels or part.is_called):
            continue
        names = [f"'{label[:40]}'" for label in part.group_labels[term.level_count :] if label]
        if len(names) > _MOST_NAMED:
            names[_MOST_NAMED:] = ["..."]
        shown = f" ({', '.join(names)})" if names else ""
        how = "given those of any relatives" if part.is_called else "afresh"
        notes[term.name] = f"For {counted(count, 'row')} the {term.name} is new{shown}, so its effects are drawn {how}."
    return list(notes.values())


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
