"""A regression as its user states it, apart from how its likelihood is estimated.

Theta holds the mean's coefficients as written, then each term's parameters, then those of any correlation of the
residuals, then the auxiliary parameters. Those include the coefficients of any predictor for the dispersion or the
zeros. A latent draw holds each term's effects.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.families.likelihood import Likelihood
from bpm_cli.files.table import Table
from bpm_cli.formulas.design import Design
from bpm_cli.formulas.new_rows import new_rows
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.terms.base import Term
from bpm_cli.terms.predictor import LinearPredictor
from bpm_cli.terms.residuals.base import ResidualCorrelation


@dataclass(frozen=True, eq=False)
class Regression:
    design: Design
    """It has a part for each term. A model that keeps its rows in a form of its own leaves none here."""
    likelihood: Likelihood
    """Of the design's rows, in their order."""
    space: ParameterSpace
    mean: LinearPredictor
    cautions: list[str]
    """What the data cannot estimate."""
    correlation: ResidualCorrelation | None = field(default=None, kw_only=True)
    """Of the residuals. With one, `likelihood` gives a row's mean, but neither its density nor its draws."""

    @property
    def terms(self) -> list[Term]:
        return self.mean.terms

    @property
    def predictors(self) -> list[LinearPredictor]:
        """That of the mean, and then those of the dispersion and the zeros if they have terms."""
        rows, auxiliary = self.likelihood.response, self.auxiliary
        predictors = [self.mean]
        if rows.dispersion is not None:
            span = slice(auxiliary.start, auxiliary.start + rows.dispersion.shape[1])
            predictors.append(LinearPredictor("dispersion", span))
        if rows.zi is not None:
            predictors.append(LinearPredictor("zi", slice(auxiliary.stop - rows.zi.shape[1], auxiliary.stop)))
        return predictors

    @property
    def coefficient_count(self) -> int:
        return len(self.design.fixed_names)

    @property
    def auxiliary(self) -> slice:
        """Where the family's parameters are in theta. Any thresholds come first."""
        return slice(len(self.space) - len(self.likelihood.parameters), len(self.space))

    @property
    def correlation_span(self) -> slice:
        """Where the parameters of the residuals' correlation are in theta."""
        count = len(self.correlation.parameters) if self.correlation else 0
        return slice(self.auxiliary.start - count, self.auxiliary.start)

    @property
    def residual_span(self) -> slice:
        """Those and the auxiliary parameters together."""
        return slice(self.correlation_span.start, self.auxiliary.stop)

    def variance_inflation(self, theta: Floats) -> float:
        """A residual's variance over sigma^2, which under `ar()` is only that of its innovation."""
        return self.correlation.variance(theta[self.correlation_span]) if self.correlation else 1.0

    @property
    def threshold_count(self) -> int:
        return sum(each.group == "coefficients" for each in self.likelihood.parameters)

    @property
    def latent_size(self) -> int:
        return sum(term.size * term.level_count for term in self.terms)

    @property
    def factors(self) -> dict[str, list[int]]:
        """For each grouping factor, the places of its terms."""
        factors: dict[str, list[int]] = {}
        for index, term in enumerate(self.terms):
            if not term.population_level:
                factors.setdefault(term.name, []).append(index)
        return factors

    def design_for(self, table: Table) -> Design:
        """Of those rows of any table that have every covariate."""
        rows = new_rows(self.design, table)
        return replace(rows, parts=[term.design(table, rows) for term in self.terms])

    def prior_latents(self, thetas: Floats, generator: np.random.Generator) -> Floats:
        """A latent draw for each theta, from the terms' priors. NaN where a term's covariance rounds to singular."""
        latents = np.full((len(thetas), self.latent_size), np.nan)
        for theta, row in zip(thetas, latents, strict=True):
            with suppress(np.linalg.LinAlgError):
                for term in self.terms:
                    row[term.latent_span] = term.draw(theta, generator).ravel()
        return latents

    def without_groups(self, names: list[str] | None = None) -> Self:
        """The same with the effects of these factors, or of all, at zero, so that a table needs no column for them."""
        names = list(self.factors) if names is None else names
        kept = [index for index, term in enumerate(self.terms) if term.population_level or term.name not in names]
        random = [part for part in self.design.formula.random if part.name not in names]
        formula = replace(self.design.formula, random=random)
        design = replace(self.design, formula=formula, parts=[self.design.parts[index] for index in kept])
        return replace(self, design=design, mean=replace(self.mean, terms=[self.terms[index] for index in kept]))

    def without_rows(self) -> Self:
        """For a model that keeps its rows in a form of its own. It can still predict any table."""
        return replace(self, design=self.design.take(self.design.rows[:0]))

    def reported(self, thetas: Floats) -> Floats:
        """Rows of theta as the outputs show them."""
        reported = np.array(thetas, order="C")
        for term in self.terms:
            if term.block is not None:
                term.block.report(reported)
        if self.correlation is not None:
            reported[:, self.correlation_span] = self.correlation.reported(reported[:, self.correlation_span])
        return reported
