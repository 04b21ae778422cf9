"""Loops over rows, written once and compiled for the family in use.

A *template* is a plain function that calls the stand-ins below. `specialise` compiles a copy in which they are one
family's own. Numba can cache such a copy, which it cannot do for a kernel that takes functions as arguments.
"""

from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any, cast

import numpy as np
from numba import types
from numba.extending import overload

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import Function, inline, kernel, summing_kernel
from bpm_cli.compiled.vector_math import softplus
from bpm_cli.families.base import Family
from bpm_cli.families.links import logistic_chances

Row = tuple[float, float, float, float, float]
"""The family's three terms, the weight, and the log odds against a structural zero (infinite unless y is 0)."""

row_terms: Any = None
"""(y, trials, first, second, weight, odds) to a `Row`."""
row_constant: Any = None
"""(y, trials, first, second) to the unweighted terms that are free of the predictor."""
row_value: Any = None
"""(eta, Row) to the weighted log density without the constant. It is never NaN."""
row_slopes: Any = None
"""(eta, Row) to the first derivative of that, and minus the second."""


@cache
def specialise(template: Function, family: Family, inflated: bool, censored: bool, summing: bool) -> Function:
    """The template as a kernel. It must import the stand-ins by name, and call them itself."""
    # The cache keys generated code on the globals that it uses, which is what tells one family's copy from another's.
    code = template.__code__.replace(co_filename="<generated>")
    copy = FunctionType(code, template.__globals__ | _row_functions(family, inflated, censored))
    return cast(Function, (summing_kernel if summing else kernel)(copy))


@cache
def _row_functions(family: Family, inflated: bool, censored: bool) -> dict[str, Callable[..., Any]]:
    terms, constant, value, slopes = family.censored_density() if censored else family.density()

    @inline
    def row_terms(y: float, trials: float, first: float, second: float, weight: float, odds: float) -> Row:
        a, b, c = terms(y, trials, first, second)
        return a, b, c, weight, odds if y == 0 else np.inf

    @inline
    def row_value(eta: float, row: Row) -> float:
        a, b, c, weight, odds = row
        plain = value(eta, a, b, c)
        plain = plain if plain == plain else -np.inf  # Only an overflow gives NaN, far below the smallest float.
        if inflated:
            mixed = softplus(plain + odds)
            plain = mixed if odds < np.inf else plain
        return weight * plain if weight > 0 else 0.0

    @inline
    def row_slopes(eta: float, row: Row) -> tuple[float, float]:
        a, b, c, weight, odds = row
        slope, curvature = slopes(eta, a, b, c)
        if inflated:
            share, rest = logistic_chances(value(eta, a, b, c) + odds if odds < np.inf else np.inf)
            slope, curvature = (share * slope, share * (curvature - rest * slope * slope)) if share > 0 else (0.0, 0.0)
        return (weight * slope, weight * curvature) if weight > 0 else (0.0, 0.0)

    return {"row_terms": row_terms, "row_constant": constant, "row_value": row_value, "row_slopes": row_slopes}


def item(values: Any, index: int) -> float:
    """An array's entry, or a number that stands for all of them, which the compiler then lifts out of the loop."""
    return float(values[index] if np.ndim(values) else values)


@overload(item, jit_options={"forceinline": True})
def _compile_item(values: Any, index: Any) -> Any:
    def entry(values: Any, index: Any) -> Any:
        return values[index]

    def number(values: Any, index: Any) -> Any:
        return values

    return entry if isinstance(values, types.Array) else number


@inline
def read_row(terms: Floats, index: Any) -> Row:
    return terms[0, index], terms[1, index], terms[2, index], terms[3, index], terms[4, index]


def fill_terms(y: Floats, trials: Any, first: Any, second: Any, weights: Any, odds: Any, terms: Floats) -> None:
    for at in range(len(y)):
        row = row_terms(y[at], item(trials, at), item(first, at), item(second, at), item(weights, at), item(odds, at))
        terms[0, at], terms[1, at], terms[2, at], terms[3, at], terms[4, at] = row


def fill_constants(y: Floats, trials: Any, first: Any, second: Any, weights: Any, out: Floats) -> float:
    """Returns their sum."""
    for at in range(len(y)):
        constant = row_constant(y[at], item(trials, at), item(first, at), item(second, at))
        out[at] = item(weights, at) * constant if item(weights, at) > 0 else 0.0
    total = 0.0
    for at in range(len(y)):
        total += out[at]
    return total


def fill_values(eta: Floats, terms: Floats, out: Floats) -> None:
    for sample in range(len(eta)):
        for at in range(eta.shape[1]):
            out[sample, at] = row_value(eta[sample, at], read_row(terms, at))


def fill_slopes(eta: Floats, terms: Floats, slope: Floats, curvature: Floats) -> None:
    for sample in range(len(eta)):
        for at in range(eta.shape[1]):
            slope[sample, at], curvature[sample, at] = row_slopes(eta[sample, at], read_row(terms, at))


@summing_kernel
def add_zero_terms(y: Floats, weights: Any, odds: Any, out: Floats) -> float:
    """Add the log chance that each zero is structural, and that each other row is not. Returns their sum."""
    total = 0.0
    for at in range(len(y)):
        term = -item(weights, at) * softplus(item(odds, at) if y[at] == 0 else -item(odds, at))
        out[at], total = out[at] + term, total + term
    return total
