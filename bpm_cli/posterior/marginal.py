"""A regression's expected response with its groups' effects as fitted, at zero, or integrated out.

Given theta, the effects of a new group add to a row's predictor a normal variable whose variance is the sum over terms
of z' S z, for the row's columns z and the covariance S of one level's effects. However many terms there are, the
population's mean is thus one integral:

    E[y] = integral of mean(eta + sd x) phi(x) dx

That is mean(eta) if the mean is linear in the predictor, and mean(eta + sd^2 / 2) if it is exponential. Otherwise the
trapezoid rule takes it. Its error falls exponentially with the nodes' spacing, which follows the sd, whereas a
Gauss-Hermite rule of fixed size fails once the sd is large beside the width of the link's curve.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Literal

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.files.table import Table
from bpm_cli.formulas.design import Design
from bpm_cli.formulas.new_rows import has_column, new_rows
from bpm_cli.posterior.margins import listed
from bpm_cli.posterior.prediction import Effects
from bpm_cli.terms.base import Term
from bpm_cli.terms.regression import Regression

Growth = Literal["linear", "exponential", "curved"]
Curve = Callable[[Floats], Floats]
"""From a predictor shaped (draws, rows) to some outcomes of it, shaped (outcomes, draws, rows)."""

_WIDEST_STEP = 0.9
"""Between nodes, in sds. The rule then takes a normal density to ten digits."""
_PREDICTOR_STEP = 0.8
"""The most between nodes, in units of the predictor. Every link's mean is then good to about five digits."""
_REACH = 5.0
"""In sds, on either side of the integrand's peak, which a mean that grows exponentially moves to x = sd."""
_LARGEST_SD = 30.0
"""The nodes stop following the sd here, where a chance is a step and its error is still under 0.005."""
_PROBES = np.array([-3.0, -1.0, 1.0, 3.0])[:, np.newaxis, np.newaxis]
"""Predictors at which a mean shows how it grows."""
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Marginal:
    """A regression's terms, divided into those that keep their fitted effects and those that are integrated out."""

    whole: Regression
    kept: Regression
    """With only the first kind."""
    integrated: list[int]
    """The places of the second kind among the terms of the whole."""

    @classmethod
    def of(cls, regression: Regression, effects: Effects, table: Table | None = None) -> "Marginal":
        """With a `table`, groups that it has no column for are integrated out even where the others are `fitted`."""
        names = list(regression.factors)
        if effects == "fitted":
            names = [] if table is None else _groups_lacking(regression, table)
        integrated = [] if effects == "zero" else sorted({at for name in names for at in regression.factors[name]})
        return cls(regression, regression.without_groups(names) if names else regression, integrated)

    @property
    def words(self) -> str:
        """What has become of the effects of groups, if there are any."""
        fitted = list(self.kept.factors)
        integrated_out = list(dict.fromkeys(term.name for term in self.integrated_terms))
        zero = [name for name in self.whole.factors if name not in fitted + integrated_out]
        fates = {"as fitted": fitted, "integrated out": integrated_out, "at zero": zero}
        return " and ".join(f"the effects of {listed(names)} {fate}" for fate, names in fates.items() if names)

    @property
    def integrated_terms(self) -> list[Term]:
        return [self.whole.terms[place] for place in self.integrated]

    def design_for(self, table: Table) -> Design:
        """Its parts are those of the kept terms, and then those of the integrated ones, whose levels mean nothing."""
        rows = self.kept.design_for(table)
        fitted = [self.whole.design.parts[place] for place in self.integrated]
        ungrouped = cache(lambda: new_rows(self.whole.design, table, grouped=False))
        levels = np.zeros(len(rows.rows), np.int64)
        parts = []
        for term, part in zip(self.integrated_terms, fitted, strict=True):
            if any(column.reads for column in part.columns):
                random = term.design(table, ungrouped()).random
            else:
                random = np.ones((len(levels), term.size))
            parts.append(replace(part, group=levels, random=random))
        return replace(rows, parts=[*rows.parts, *parts])

    def arranged(self, rows: Design) -> Design:
        """Likewise, from a design of the whole regression."""
        kept = [self.whole.terms.index(term) for term in self.kept.terms]
        return replace(rows, parts=[rows.parts[place] for place in [*kept, *self.integrated]])


def _groups_lacking(regression: Regression, table: Table) -> list[str]:
    parts = regression.design.formula.random
    return [part.name for part in parts if not all(has_column(table, name) for name in part.group)]


class Spread:
    """The sd that the integrated terms add to a row's predictor, at each of some draws of theta."""

    def __init__(self, marginal: Marginal, thetas: Floats) -> None:
        self._terms = marginal.integrated_terms
        self._first = len(marginal.kept.terms)
        self._thetas = thetas

    @cached_property
    def _covariances(self) -> list[Floats]:
        factors = [term.written_factors(self._thetas) for term in self._terms]
        return [(each @ each.swapaxes(1, 2)).reshape(len(each), -1) for each in factors]

    def sds(self, rows: Design) -> Floats | None:
        """Shaped (draws, rows), for any rows of `Marginal.design_for`. None if no term is integrated."""
        if not self._terms:
            return None
        variances = np.zeros((len(self._thetas), len(rows.rows)))
        for covariance, part in zip(self._covariances, rows.parts[self._first :], strict=True):
            products = part.random[:, :, np.newaxis] * part.random[:, np.newaxis]
            variances += covariance @ products.reshape(len(products), -1).T
        return np.sqrt(variances.clip(min=0))


def growth_of(curve: Curve) -> Growth:
    """How the outcomes of a curve for one draw depend on the predictor."""
    values = np.array([curve(probe) for probe in _PROBES])
    probes = _PROBES[..., np.newaxis]
    if np.allclose(values, probes, rtol=_ROUNDING, atol=0):
        return "linear"
    scaled = values * np.exp(-probes)
    return "exponential" if scaled.all() and np.allclose(scaled, scaled[0], rtol=_ROUNDING, atol=0) else "curved"


def nodes_for(sd: float) -> tuple[Floats, Floats]:
    """The nodes of the rule, and their weights, for any sd up to this."""
    sd = min(sd, _LARGEST_SD)
    step = _PREDICTOR_STEP / max(sd, _PREDICTOR_STEP / _WIDEST_STEP)
    nodes = step * np.arange(-np.ceil(_REACH / step), np.ceil((_REACH + sd) / step) + 1)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


@np.errstate(over="ignore")
def integrated(curve_at: Callable[[Ints], Curve], growth: Growth, eta: Floats, sds: Floats | None) -> Floats:
    """The outcomes' means over a normal predictor. `curve_at` gives the curve of some of the draws."""
    every = np.arange(len(eta))
    if sds is None or growth == "linear":
        return curve_at(every)(eta)
    if growth == "exponential":
        return curve_at(every)(eta + sds**2 / 2)
    # Draws of like sd share their nodes, so that the few large ones do not make all of them dear.
    bounds = np.ceil(2 * np.nan_to_num(sds.max(axis=1)).clip(0.5, _LARGEST_SD)) / 2
    order = np.argsort(bounds, kind="stable")
    totals = []
    for draws in np.split(order, np.flatnonzero(np.diff(bounds[order])) + 1):
        curve, centres, widths = curve_at(draws), eta[draws], sds[draws]
        nodes, weights = nodes_for(bounds[draws[0]])
        total = weights[0] * curve(centres + nodes[0] * widths)
        for node, weight in zip(nodes[1:], weights[1:], strict=True):
            total += weight * curve(centres + node * widths)
        totals.append(total)
    return np.concatenate(totals, axis=1)[:, np.argsort(order)]
