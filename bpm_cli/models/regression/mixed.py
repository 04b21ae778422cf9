"""A regression with any terms, and the pooled fit from which its integrators start."""

from dataclasses import dataclass, field, replace

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.families.base import Family
from bpm_cli.families.binding import bind
from bpm_cli.families.weights import default_weights
from bpm_cli.files.row_times import RowTimes, possible_times
from bpm_cli.formulas.design import Design
from bpm_cli.models.base import Inputs
from bpm_cli.models.regression.declaration import Guess, declare_regression
from bpm_cli.models.regression.identification import separation
from bpm_cli.models.regression.pooled import Pooled, fit_pooled
from bpm_cli.models.regression.residuals import declare_correlation
from bpm_cli.spec.coefficients import Centring, centre_columns
from bpm_cli.spec.parameter import Parameter
from bpm_cli.terms.calls import TermCalls
from bpm_cli.terms.covariance import Block
from bpm_cli.terms.regression import Regression

_GUESSED_SD = 0.1
"""Of a parameter that the pooled fit says nothing about, as a share of its starting value."""
_NOISE_SHARE = 0.8
"""A first guess at sigma, as a share of the pooled fit's residual sd. The terms are left the other 0.6."""


@dataclass(frozen=True, eq=False)
class Mixed(Regression):
    centring: Centring
    pooled: Pooled
    times: list[RowTimes] = field(default_factory=list, kw_only=True)
    """Columns that may order the rows, along which the residuals are checked."""

    @property
    def blocks(self) -> list[Block]:
        """Of the terms that have one."""
        return [term.block for term in self.terms if term.block is not None]

    @property
    def description(self) -> str:
        title = self.likelihood.title
        rows = f"{len(self.design.response):,} rows"
        sizes = {name: len(self.terms[places[0]].shown_levels) for name, places in self.factors.items()}
        if not sizes:
            return f"{title} regression: {rows}"
        if len(sizes) == 1:
            [(name, count)] = sizes.items()
            return f"{title} mixed model: {rows} in {count:,} groups by {name}"
        levels = ", ".join(f"{count:,} levels of {name}" for name, count in sizes.items())
        return f"{title} mixed model: {rows}; {levels}"

    def loadings(self, term: int) -> Floats:
        """The columns, rows by effects, of the effects that the term's `factor` describes."""
        return self.design.parts[term].random @ self.terms[term].basis

    def guessed_sds(self, parameters: list[Parameter]) -> Floats:
        """Rough posterior sds of parameters other than the coefficients."""
        sds = np.array([_GUESSED_SD * ((each.start or 1.0) if each.low == 0 else 1.0) for each in parameters])
        for index, each in enumerate(parameters):
            if (each.low, each.high) == (-1, 1):  # A correlation has less room near its bounds.
                sds[index] *= 1 - (each.start or 0.0) ** 2
            for prefix, matrix in (("zi", self.design.zi), (self.likelihood.family.dispersion, self.design.dispersion)):
                if matrix is not None and (name := each.name.removeprefix(f"{prefix}_")) in matrix.names:
                    sds[index] /= np.sqrt(np.sort(matrix.values[:, matrix.names.index(name)] ** 2).mean())
        return sds

    def start_covariance(self) -> Floats:
        """A guess at the posterior covariance of theta."""
        count, first = self.coefficient_count, self.auxiliary.start
        covariance = np.diag(np.r_[np.zeros(count), self.guessed_sds(self.space.parameters[count:]) ** 2])
        covariance[:count, :count] = self.pooled.covariance
        uncentre = np.eye(len(covariance))
        uncentre[:count, :count] = self.centring.basis
        uncentre[first : first + self.threshold_count, :count] = self.centring.means
        return uncentre @ covariance @ uncentre.T


def build_mixed(design: Design, calls: TermCalls, family: Family, inputs: Inputs) -> Mixed:
    """Sums over rows are taken in a canonical order, so that a shuffled file gives the same priors and starts."""
    order = design.canonical_order()
    ordered = design.take(order)
    likelihood = bind(family, ordered, inputs.table)
    weights = default_weights(ordered, inputs.table)
    centring = centre_columns(ordered.fixed, ordered.fixed_columns, family.thresholds, weights)
    pooled = fit_pooled(likelihood, ordered.fixed, ordered.offset, centring)
    guess = Guess(centring, pooled.coefficients, pooled.residual_sd, _NOISE_SHARE * pooled.residual_sd)
    makers = calls.makers(ordered)
    correlation = None
    if calls.correlation is not None:
        residuals = design.response - design.offset - centring.apply(design.fixed) @ pooled.coefficients
        correlation = declare_correlation(calls.correlation, design, residuals, inputs)
        design = replace(design, series=np.column_stack(correlation.series.places))
    checks_noise = inputs.conventions.checks_noise
    declared = declare_regression(ordered, likelihood, makers, guess, inputs, checks_noise, correlation)
    response = design.formula.variables[design.formula.response]
    return Mixed(
        replace(design, parts=[term.design(inputs.table, design) for term in declared.terms]),
        likelihood.take(np.argsort(order)),
        declared.space,
        declared.mean,
        declared.cautions + separation(ordered, pooled.separating, declared.space),
        centring,
        pooled,
        correlation=correlation,
        times=possible_times(inputs.table, design.rows, response.reads, design.formula.date_columns),
    )
