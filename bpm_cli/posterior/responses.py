"""From draws of a predictor to predictions of the response, for every model with a formula and a family."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.families.base import Family
from bpm_cli.families.likelihood import ConditionalLikelihood, Likelihood
from bpm_cli.families.links import LINKS
from bpm_cli.families.response import Response
from bpm_cli.formulas.design import Design
from bpm_cli.posterior.prediction import Pointwise, intervals


def likelihood_at(fitted: Likelihood, rows: Design) -> Likelihood:
    """The fit's family on other rows, for their means and draws."""
    response, trials = fitted.response, 1.0 if rows.trials is None else rows.trials
    matrices = {
        name: getattr(rows, name).values for name in ("zi", "dispersion") if getattr(response, name) is not None
    }
    return fitted.with_response(Response(np.full(len(rows.rows), response.y[0]), trials, **matrices))


def divisor(rows: Design) -> Floats | float:
    """What turns successes back into the user's proportions."""
    return np.where(rows.trials > 0, rows.trials, np.nan) if rows.is_share and rows.trials is not None else 1.0


def each_draw(
    likelihood: Likelihood, eta: Floats, auxiliaries: Floats, compute: Callable[[ConditionalLikelihood, Floats], Floats]
) -> Floats:
    """`compute(given, eta)` along the draws of the predictor and of the family's own parameters, which may repeat."""
    starts = np.flatnonzero(np.r_[True, np.diff(auxiliaries, axis=0).any(axis=1)])
    pieces = zip(auxiliaries[starts], np.split(eta, starts[1:]), strict=True)
    return np.concatenate([compute(likelihood.at(auxiliary), piece) for auxiliary, piece in pieces])


def response_columns(
    fitted: Likelihood, rows: Design, eta: Floats, auxiliaries: Floats, generator: np.random.Generator
) -> dict[str, Floats]:
    """Those of `intervals`, and for an ordinal response the chance of each level."""
    family, likelihood = fitted.family, likelihood_at(fitted, rows)
    both = each_draw(
        likelihood,
        eta,
        auxiliaries,
        lambda conditional, at: np.stack([conditional.mean(at), conditional.draw(at, generator)], 1),
    )
    with np.errstate(invalid="ignore"):
        expected, simulated = (both / divisor(rows)).swapaxes(0, 1)
        found = intervals(expected, simulated, discrete=family.support.whole)
    if not rows.response_levels:
        return found
    below = [LINKS[family.link].inverse(threshold[:, np.newaxis] - eta).mean(axis=0) for threshold in auxiliaries.T]
    chances = np.diff(below, axis=0, prepend=0.0, append=1.0)
    return found | {f"p[{label}]": chance for label, chance in zip(rows.response_levels, chances, strict=True)}


def response_notes(family: Family, fitted: Design) -> list[str]:
    """What the predictions are of, where that is not plain."""
    notes = []
    if labels := fitted.response_levels:
        scores = ", ".join(f"{label} as {value:g}" for label, value in zip(labels, family.levels, strict=True))
        is_plain = labels == [f"{value:g}" for value in family.levels]
        notes.append(
            "The columns p[...] are the chances of the levels." + f" The others count {scores}." * (not is_plain)
        )
    if fitted.formula.variables[fitted.formula.response].function and fitted.trials is None:
        notes.append(f"The predictions are of {fitted.response_name}, and are not transformed back.")
    if fitted.censoring is not None:
        notes.append("The predictions are of the response before any censoring.")
    return notes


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

    def total_weight(self) -> float:
        return float(np.broadcast_to(self.scored.response.weights, len(self.scored)).sum())
