"""A mixed model's predictor, expected response and new responses, at any rows and with any number of parts."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.families.likelihood import Likelihood
from bpm_cli.files.table import counted
from bpm_cli.formulas.design import Design
from bpm_cli.formulas.new_rows import new_rows
from bpm_cli.models.regression.mixed import Mixed
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.forecasts import in_pieces, spread_of_draws
from bpm_cli.posterior.prediction import Prediction, Question
from bpm_cli.posterior.responses import divisor, each_draw, likelihood_at, response_columns, response_notes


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
        used, inverse = np.unique(self._picks, return_inverse=True)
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
        return each_draw(likelihood, eta, self.thetas[:, self.mixed.auxiliary], compute)

    def expected(self, design: Design) -> Floats:
        """The expected response, shaped (draws, rows)."""
        means = self.each(
            likelihood_at(self.mixed.likelihood, design), self.eta(design), lambda given, eta: given.mean(eta)
        )
        return means / divisor(design)


def _stratified_normals(count: int, size: int, generator: np.random.Generator) -> Floats:
    """Standard normals whose every column has the same even spread, so that a skewed mean is steady."""
    return generator.permuted(np.tile(ndtri((np.arange(count) + 0.5) / count)[:, np.newaxis], size), axis=0)


def predict_rows(mixed: Mixed, posterior: Posterior, question: Question, generator: np.random.Generator) -> Prediction:
    design, notes = _rows_asked(mixed.design, question)
    picks = spread_of_draws(len(posterior.joint()[0]), len(design.rows) * len(design.response_levels or [0]))
    predictor = Predictor(mixed, posterior, picks, generator)

    def columns(piece: slice) -> dict[str, Floats]:
        rows = design.take(np.arange(len(design.rows))[piece])
        return response_columns(
            mixed.likelihood, rows, predictor.eta(rows), predictor.thetas[:, mixed.auxiliary], generator
        )

    notes += response_notes(mixed.likelihood.family, mixed.design)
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
