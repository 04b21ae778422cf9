"""A family, a link and the modifiers, bound to the rows of a response.

    likelihood = bind(parse_family("poisson"), design, table)  # binding.py
    conditional = likelihood.at(auxiliary)  # auxiliary: the values of likelihood.parameters
    conditional.log_density(eta, out)       # eta and out: (samples, rows)
    total = out.sum(axis=1) + conditional.constant

Weights, zero inflation, hurdles, censoring, known standard errors and a formula for the dispersion are written here
once, for all families.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import log_expit

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import Function
from bpm_cli.families import kernels
from bpm_cli.families.base import Auxiliary, Family
from bpm_cli.families.response import Response, run_starts
from bpm_cli.spec.parameter import Parameter

_LOG_DISPERSION_LIMIT = 230.0
"""Beyond a dispersion of about 1e100 or 1e-100, nothing changes but by overflow."""
_CENSORED_COST = 40.0
_DIFFERENCE_STEP = 1e-3
"""In units of the predictor. Rounding then leaves a second difference smooth enough to be differenced again."""


@dataclass(frozen=True, eq=False)
class Likelihood:
    family: Family
    response: Response
    parameters: list[Parameter]
    """The dispersion or its terms, then the family's others, then `zi` or its terms."""
    models_zeros: bool = False
    level: float = 0.0
    unit: float = 1.0
    """The predictor's typical value, less any offset, and the size of a large change in it."""
    estimates_dispersion: bool = True
    """False where known standard errors take the place of `sigma`."""
    unmerged: Response | None = None
    scatter: float = 0.0
    """Once rows are merged: the distinct rows before that, and their sum of squares about the merged ones."""

    def __len__(self) -> int:
        return len(self.response.y)

    @cached_property
    def inflated(self) -> bool:
        """Whether a zero may be structural or the family's own. Otherwise a model of the zeros is a hurdle."""
        return self.models_zeros and self.family.support.has_zero

    @property
    def concave(self) -> bool:
        return self.family.concave and not self.inflated

    @property
    def quadratic(self) -> bool:
        """Whether every row is exactly Gaussian in the predictor, so that its slopes anywhere tell the whole."""
        return self.family.quadratic and self.response.censoring is None

    @cached_property
    def compiles_tails(self) -> bool:
        """Whether there is censoring, and the compiled loops allow for it."""
        return self.response.censoring is not None and self.family.compiles_tails and not self.models_zeros

    @cached_property
    def trials_or_sides(self) -> Any:
        return self.response.censoring if self.compiles_tails else self.response.trials

    @property
    def cost(self) -> float:
        """Roughly, the nanoseconds of one row's log density."""
        censored = sum(len(rows) for rows, _, _ in self.censored) / len(self)
        return self.family.cost + 3.0 * self.inflated + 6.0 * self.compiles_tails + _CENSORED_COST * censored

    @property
    def fixed_cost(self) -> float:
        """Likewise those of `at`, with the terms and the constant, and of one call for the censored rows."""
        with_formula = not self.response.shares_dispersion or self.response.zi is not None
        auxiliary = (
            6000 + len(self) * (1.0 + 10.0 * with_formula) + 15.0 * len(self.distinct) if self.parameters else 0.0
        )
        return auxiliary + 25000.0 * len(self.censored)

    @property
    def title(self) -> str:
        family = self.family
        title = family.title + ("" if family.link == family.links[0] else f" ({family.link} link)")
        zeros = "zero-inflated" if self.inflated else "hurdle"
        return f"{title} {zeros}" if self.models_zeros else title

    def rough_predictor(self) -> Floats:
        """The predictor as each row alone suggests it."""
        y = self.response.y
        if self.models_zeros and not self.inflated:
            y = np.where(y == 0, y.max() if not y.any() else np.median(y[y != 0]), y)
        return self.family.rough(y, self.response.trials)

    def at(self, auxiliary: Floats) -> "ConditionalLikelihood":
        return ConditionalLikelihood(self, auxiliary) if self.parameters else self._only_conditional

    @cached_property
    def _only_conditional(self) -> "ConditionalLikelihood":
        return ConditionalLikelihood(self, np.empty(0))

    def compiled(self, template: Function, summing: bool = False) -> Function:
        """A loop of the caller's own as a kernel (see kernels.py). It gives the `censored` rows no weight."""
        if (found := self._compiled.get((template, summing))) is None:
            found = self._compiled[template, summing] = kernels.specialise(
                template, self.family, self.inflated, self.compiles_tails, summing
            )
        return found

    @cached_property
    def _compiled(self) -> dict[tuple[Any, bool], Any]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        """A worker finds the kernels in its own cache."""
        return {name: value for name, value in vars(self).items() if name != "_compiled"}

    def take(self, rows: Ints) -> "Likelihood":
        """These rows, in this order, with any repeats. Of merged rows, the result has no `constant`."""
        return self.with_response(self.response.take(rows))

    def with_response(self, response: Response) -> "Likelihood":
        """The same model of other rows. `mean` and `draw` do not read their y."""
        return replace(self, response=response, unmerged=None, scatter=0.0)

    def merged(self, keys: Sequence[Any]) -> tuple["Likelihood", Ints]:
        """Sort the rows by these columns, and merge those that agree in all of them as far as the family allows.

        Rows with equal keys must have equal predictors. The order is canonical, so a shuffled file gives the same
        result. Also returns one of the original rows for each new one.
        """
        rows = self.response
        order = np.lexsort([*rows.keys()[::-1], *keys[::-1]])
        averages = self.family.merges and not self.models_zeros and rows.censoring is None and rows.shares_dispersion
        starts = run_starts(keys if averages else [*keys, *rows.keys(weights=False)], order)
        if len(starts) == len(order):
            return self.take(order), order
        rows = rows.take(order)
        weights = np.broadcast_to(rows.weights, len(order))
        merged, scatter = replace(rows.take(starts), weights=np.add.reduceat(weights, starts)), 0.0
        if averages:
            lengths = np.diff(starts, append=len(order))
            shares = weights / np.repeat(np.where(merged.weights > 0, merged.weights, 1.0), lengths)
            y = np.add.reduceat(shares * rows.y, starts)
            trials = np.add.reduceat(shares * rows.trials, starts) if np.ndim(rows.trials) else rows.trials
            # A mean of equal values must equal them, or rounding would give a group of all successes a failure.
            y = np.where(np.logical_and.reduceat(rows.y == rows.trials, starts), trials, y)
            merged = replace(merged, y=y, trials=trials)
            scatter = float(weights @ (rows.y - np.repeat(y, lengths)) ** 2)
        return replace(self, response=merged, unmerged=rows.distinct(), scatter=scatter), order[starts]

    @cached_property
    def distinct(self) -> "Likelihood":
        """As few rows as have the same constant."""
        return self.with_response(self.unmerged or self.response.distinct())

    @cached_property
    def plain_weights(self) -> Any:
        """The weights, with zero for each row that the family's density does not score."""
        rows, weights = self.response, self.response.weights
        if rows.censoring is not None and not self.compiles_tails:
            weights = np.where(rows.censoring == 0, weights, 0.0)
        return np.where(rows.y == 0, 0.0, weights) if self.models_zeros and not self.inflated else weights

    @cached_property
    def observed_weights(self) -> Any:
        rows = self.response
        return rows.weights if rows.censoring is None else rows.weights * (rows.censoring == 0)

    def constants(self, auxiliary: Auxiliary, odds: Any, out: Floats) -> float:
        """Write each row's terms that are free of the predictor, and return their sum."""
        rows, (first, second) = self.response, self.family.arguments(self.response.y, auxiliary)
        total = self.compiled(kernels.fill_constants)(
            rows.y, self.trials_or_sides, first, second, self.plain_weights, out
        )
        return total + kernels.add_zero_terms(rows.y, self.observed_weights, odds, out) if self.models_zeros else total

    @cached_property
    def censored(self) -> list[tuple[Ints, "Likelihood", bool]]:
        """Those left to NumPy. For each side: the rows, their likelihood, and whether the true values lie above."""
        if (censoring := self.response.censoring) is None or self.compiles_tails:
            return []
        sides = [(np.flatnonzero((censoring == side) & (self.response.weights > 0)), side > 0) for side in (-1, 1)]
        return [(rows, self.uncensored.take(rows), upper) for rows, upper in sides if len(rows)]

    @property
    def uncensored(self) -> "Likelihood":
        return self.with_response(replace(self.response, censoring=None))

    def auxiliary_units(self, auxiliary: Floats) -> Floats:
        """A large change in each auxiliary parameter, or in the log or logit of one that is bounded."""
        units, rows = np.ones(len(auxiliary)), self.response
        if rows.dispersion is not None:
            units[: rows.dispersion.shape[1]] /= np.abs(rows.dispersion).max(axis=0)
        if rows.zi is not None:
            units[-rows.zi.shape[1] :] /= np.abs(rows.zi).max(axis=0)
        if self.family.thresholds:
            units = np.minimum(units, np.diff(auxiliary).min(initial=1.0))
        return units

    def split(self, auxiliary: Floats) -> tuple[Auxiliary, Any]:
        """What the family needs, and the log odds against a structural zero."""
        rows, first, last = self.response, 0, len(auxiliary)
        dispersion: Any = 1.0
        odds: Any = np.inf
        if rows.dispersion is not None:
            first = rows.dispersion.shape[1]
            dispersion = np.exp(
                (rows.dispersion @ auxiliary[:first]).clip(-_LOG_DISPERSION_LIMIT, _LOG_DISPERSION_LIMIT)
            )
        elif not self.estimates_dispersion:
            dispersion = 0.0
        elif self.family.dispersion:
            first, dispersion = 1, min(max(float(auxiliary[0]), 1e-100), 1e100)
        if rows.se is not None:
            dispersion = np.sqrt(dispersion**2 + rows.se**2)
        if rows.zi is not None:
            last -= rows.zi.shape[1]
            odds = -(rows.zi @ auxiliary[last:])
        elif self.models_zeros:
            last, chance = last - 1, min(max(float(auxiliary[-1]), 1e-300), 1 - 1e-16)
            odds = math.log((1 - chance) / chance)
        return Auxiliary(rows.trials, dispersion, auxiliary[first:last]), odds


class ConditionalLikelihood:
    """A likelihood at the values of its auxiliary parameters. The last axis of any predictor runs over its rows."""

    def __init__(self, likelihood: Likelihood, values: Floats) -> None:
        self.likelihood, self.values = likelihood, np.array(values)
        self.auxiliary, self._odds = likelihood.split(self.values)
        self._censored = [(rows, part.at(values), upper) for rows, part, upper in likelihood.censored]
        # A chain makes one of these at each iteration, and `cached_property` would take as long as the kernels.
        self._terms: Floats | None = None
        self._constant: float | None = None

    @property
    def terms(self) -> Floats:
        """Shape (5, rows): each row as `kernels.read_row` reads it."""
        if self._terms is None:
            likelihood, y = self.likelihood, self.likelihood.response.y
            self._terms, (first, second) = np.empty((5, len(y))), likelihood.family.arguments(y, self.auxiliary)
            fill = likelihood.compiled(kernels.fill_terms)
            fill(y, likelihood.trials_or_sides, first, second, likelihood.plain_weights, self._odds, self._terms)
        return self._terms

    def log_density(self, eta: Floats, out: Floats) -> None:
        """Write each row's log density, less the constant. Both arrays are C-contiguous, (samples, rows), and apart."""
        self.likelihood.compiled(kernels.fill_values)(eta, self.terms, out)
        for rows, part, upper in self._censored:
            out[:, rows] = part.weighted_tail(eta[:, rows], upper)

    def slopes(self, eta: Floats, slope: Floats, curvature: Floats) -> None:
        """Likewise write the first derivative in the predictor, and minus the second."""
        self.likelihood.compiled(kernels.fill_slopes)(eta, self.terms, slope, curvature)
        step = _DIFFERENCE_STEP * self.likelihood.unit
        for rows, part, upper in self._censored:
            below, middle, above = (part.weighted_tail(eta[:, rows] + shift, upper) for shift in (-step, 0.0, step))
            with np.errstate(invalid="ignore"):
                slope[:, rows], curvature[:, rows] = (
                    (above - below) / (2 * step),
                    (2 * middle - above - below) / step**2,
                )

    def expansion(self, eta: Floats) -> Floats:
        """The log density and its two slopes in a new array, shaped (3, *eta.shape)."""
        flat = np.ascontiguousarray(eta, dtype=float).reshape(-1, eta.shape[-1])
        out = np.empty((3, *flat.shape))
        self.log_density(flat, out[0])
        self.slopes(flat, out[1], out[2])
        return out.reshape(3, *eta.shape)

    def pointwise(self, eta: Floats) -> Floats:
        """Each row's whole log density, in a new array. The rows must not be merged."""
        flat = np.ascontiguousarray(eta, dtype=float).reshape(-1, eta.shape[-1])
        out, constants = np.empty(flat.shape), np.empty(flat.shape[1])
        self.log_density(flat, out)
        self.likelihood.constants(self.auxiliary, self._odds, constants)
        return (out + constants).reshape(eta.shape)

    @property
    def constant(self) -> float:
        """The sum over rows of the terms that are free of the predictor."""
        if self._constant is None:
            likelihood, distinct = self.likelihood, self.likelihood.distinct
            rows = distinct.response
            is_shared = rows.zi is None and rows.shares_dispersion
            auxiliary, odds = (self.auxiliary, self._odds) if is_shared else distinct.split(self.values)
            self._constant = distinct.constants(auxiliary, odds, np.empty(len(rows.y)))
            if likelihood.scatter:
                self._constant += likelihood.family.scatter_term(likelihood.scatter, self.auxiliary)
        return self._constant

    @np.errstate(over="ignore")
    def mean(self, eta: Floats) -> Floats:
        """The expected response, structural zeros included and censoring apart."""
        return self.likelihood.family.mean(eta, self.auxiliary) * np.exp(log_expit(self._odds))

    @np.errstate(all="ignore")
    def draw(self, eta: Floats, generator: np.random.Generator) -> Floats:
        """A new response for each predictor, uncensored."""
        y = self.likelihood.family.draw(eta, self.auxiliary, generator)
        return np.where(generator.logistic(size=y.shape) > self._odds, 0.0, y) if self.likelihood.models_zeros else y

    @np.errstate(all="ignore")
    def log_tail(self, eta: Floats, upper: bool) -> Floats:
        """log P(Y > y) if `upper`, or else log P(Y <= y), for each row's own y."""
        family, y = self.likelihood.family, self.likelihood.response.y
        tail = family.log_tail(y, eta, self.auxiliary, upper)
        if not self.likelihood.models_zeros:
            return tail
        tail = np.where(family.support.holds(y), tail, 0.0 if upper else -np.inf) + log_expit(self._odds)
        return np.where((y < 0) == upper, np.logaddexp(tail, log_expit(-self._odds)), tail)

    def weighted_tail(self, eta: Floats, upper: bool) -> Floats:
        return np.fmax(self.likelihood.response.weights * self.log_tail(eta, upper), -np.inf)

    def distribution(self, eta: Floats) -> tuple[Floats, Floats]:
        """P(Y < y) and P(Y <= y), or the like for a censored row. A uniform between them is a quantile residual."""
        likelihood, rows = self.likelihood, self.likelihood.response
        upper = np.exp(self.log_tail(eta, upper=False))
        lower = upper - np.exp(log_expit(-self._odds)) * (rows.y == 0)
        if likelihood.family.support.whole:
            unweighted = likelihood.with_response(replace(rows, weights=1.0, censoring=None))
            lower = np.maximum(upper - np.exp(unweighted.at(self.values).pointwise(eta)), 0)
        if rows.censoring is None:
            return lower, upper
        return np.where(rows.censoring == 0, lower, upper * (rows.censoring > 0)), np.maximum(upper, rows.censoring > 0)
