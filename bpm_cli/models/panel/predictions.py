"""A mixed model's predictor, expected response and new responses, at any rows and with any number of parts."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.families.likelihood import Likelihood
from bpm_cli.families.links import LINKS
from bpm_cli.families.response import Response
from bpm_cli.files.table import counted
from bpm_cli.formulas.design import Design
from bpm_cli.formulas.new_rows import new_rows
from bpm_cli.models.exhibits import Posterior
from bpm_cli.models.forecasts import in_pieces, spread_of_draws
from bpm_cli.models.panel.mixed import Mixed
from bpm_cli.models.prediction import Prediction, Question, intervals


class Predictor:
    """Joint draws of the parameters and effects. A design that it is given has the fit's groups first."""

    def __init__(
        self,
        mixed: Mixed,
        posterior: Posterior,
        picks: Ints | None = None,
        generator: np.random.Generator | None = None,
    ) -> None:
        """`picks` chooses among the joint draws, in order and with any repeats. New groups need a `generator`."""
        thetas, latents = posterior.joint()
        if latents.shape[1] != mixed.latent_size:
            raise InputError("The run kept no draws of its effects. Run it for longer.")
        self.mixed, self._picks = mixed, np.arange(len(thetas)) if picks is None else picks
        self.thetas = thetas[self._picks]
        self.effects = mixed.split_latents(latents)
        """For each part, all joint draws, shaped (draws, effects, groups)."""
        used, self._starts, inverse = np.unique(self._picks, return_index=True, return_inverse=True)
        self._fresh = []
        if generator is not None:
            for factors in zip(*(mixed.written_factors(theta) for theta in thetas[used]), strict=True):
                normals = _stratified_normals(len(self), len(factors[0]), generator)
                self._fresh.append(np.einsum("sij,sj->si", np.array(factors)[inverse], normals))

    def __len__(self) -> int:
        return len(self._picks)

    def eta(self, design: Design) -> Floats:
        """Shaped (draws, rows). All of a factor's new groups share one fresh draw, so only a row's own law is right."""
        eta = self.thetas[:, : self.mixed.coefficient_count] @ design.fixed.T + design.offset
        for index, (part, effects) in enumerate(zip(design.parts, self.effects, strict=True)):
            known = part.group < effects.shape[2]
            groups = np.where(known, part.group, 0)
            for effect, column in enumerate(part.random.T):
                eta += effects[:, effect][np.ix_(self._picks, groups)] * (column * known)
            if not known.all():
                eta += self._fresh[index] @ (part.random * ~known[:, np.newaxis]).T
        return eta

    def each(self, likelihood: Likelihood, eta: Floats, compute: Callable[..., Floats]) -> Floats:
        """`compute(given, eta)` at each draw's own parameters of the family, stacked along the first axis."""
        if not likelihood.parameters:
            return compute(likelihood.at(np.empty(0)), eta)
        pieces = zip(self.thetas[self._starts, self.mixed.own], np.split(eta, self._starts[1:]), strict=True)
        return np.concatenate([compute(likelihood.at(own), piece) for own, piece in pieces])

    def expected(self, design: Design) -> Floats:
        """The expected response, shaped (draws, rows)."""
        means = self.each(likelihood_at(self.mixed, design), self.eta(design), lambda given, eta: given.mean(eta))
        return means / _divisor(design)


def _stratified_normals(count: int, size: int, generator: np.random.Generator) -> Floats:
    """Standard normals whose every column has the same even spread, so that a skewed mean is steady."""
    return generator.permuted(np.tile(ndtri((np.arange(count) + 0.5) / count)[:, np.newaxis], size), axis=0)


def likelihood_at(mixed: Mixed, design: Design) -> Likelihood:
    """The fit's family on other rows, for their means and draws."""
    fitted = mixed.likelihood.response
    matrices = {
        name: getattr(design, name).values for name in ("zi", "dispersion") if getattr(fitted, name) is not None
    }
    trials = 1.0 if design.trials is None else design.trials
    return mixed.likelihood.with_response(Response(np.full(len(design.rows), fitted.y[0]), trials, **matrices))


def _divisor(design: Design) -> Floats | float:
    return np.where(design.trials > 0, design.trials, np.nan) if design.is_share and design.trials is not None else 1.0


def predict_rows(mixed: Mixed, posterior: Posterior, question: Question, generator: np.random.Generator) -> Prediction:
    design, notes = _rows_asked(mixed.design, question)
    family, labels = mixed.likelihood.family, design.response_levels
    picks = spread_of_draws(len(posterior.joint()[0]), len(design.rows) * len(labels or [0]))
    predictor = Predictor(mixed, posterior, picks, generator)

    def columns(piece: slice) -> dict[str, Floats]:
        rows = design.take(np.arange(len(design.rows))[piece])
        likelihood, eta = likelihood_at(mixed, rows), predictor.eta(rows)
        both = predictor.each(
            likelihood, eta, lambda given, eta: np.stack([given.mean(eta), given.draw(eta, generator)], 1)
        )
        with np.errstate(invalid="ignore"):
            found = intervals(*(both / _divisor(rows)).swapaxes(0, 1), discrete=family.support.whole)
        return found | _level_chances(predictor, likelihood, eta, labels) if labels else found

    if labels:
        scores = ", ".join(f"{label} as {value:g}" for label, value in zip(labels, family.levels, strict=True))
        is_plain = labels == [f"{value:g}" for value in family.levels]
        notes.append(
            "The columns p[...] are the chances of the levels." + f" The others count {scores}." * (not is_plain)
        )
    if mixed.design.formula.variables[mixed.design.formula.response].function and design.trials is None:
        notes.append(f"The predictions are of {design.response_name}, and are not transformed back.")
    if mixed.design.censoring is not None:
        notes.append("The predictions are of the response before any censoring.")
    table: pd.DataFrame = in_pieces(columns, design.rows, len(question.table), len(picks))
    return Prediction(table, notes=notes + _new_groups(mixed.design, design))


def _rows_asked(fitted: Design, question: Question) -> tuple[Design, list[str]]:
    table = question.table
    if not question.fitted:
        return new_rows(fitted, table), []
    if len(fitted.rows) == len(table):
        return fitted, []
    try:  # A row that lacks only its response can be predicted.
        design, reason = new_rows(fitted, table), "a missing covariate"
    except InputError:
        design, reason = fitted, "a missing value"
    left = np.setdiff1d(np.arange(len(table)), design.rows)
    return design, [f"There is no prediction for {counted(len(left), 'row')} with {reason}."] * bool(len(left))


def _level_chances(predictor: Predictor, likelihood: Likelihood, eta: Floats, labels: list[str]) -> dict[str, Floats]:
    inverse, thresholds = LINKS[likelihood.family.link].inverse, predictor.thetas[:, predictor.mixed.own]
    below = [inverse(threshold[:, np.newaxis] - eta).mean(axis=0) for threshold in thresholds.T]
    chances = np.diff(below, axis=0, prepend=0.0, append=1.0)
    return {f"p[{label}]": chance for label, chance in zip(labels, chances, strict=True)}


def _new_groups(fitted: Design, design: Design) -> list[str]:
    notes = {}
    for old, part in zip(fitted.parts, design.parts, strict=True):
        if count := int((part.group >= len(old.group_labels)).sum()):
            names = [f"'{label[:40]}'" for label in part.group_labels[len(old.group_labels) :] if label]
            shown = f" ({', '.join(names[:5])}{', ...' * (len(names) > 5)})" if names else ""
            notes[part.group_name] = (
                f"For {counted(count, 'row')} the {part.group_name} is new{shown}, so its effects are drawn afresh."
            )
    return list(notes.values())
