"""Transforms of numbers that learn from the fitted rows: summaries, scaling, polynomials and splines, as in R."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.formulas.calls import Call
from bpm_cli.formulas.dates import Dates

MOST_BASIS_COLUMNS = 100


@dataclass(frozen=True)
class Basis:
    """The several columns that `poly` or a spline makes of one."""

    columns: Floats
    first: int = 1
    """The number in the first column's name. Formulaic counts raw powers from 0."""


def _one_column(x: Any) -> Floats:
    if isinstance(x, Basis):
        if x.columns.shape[1] > 1:
            raise ValueError("a polynomial or a spline of several columns is not supported")
        return x.columns[:, 0]
    return np.asarray(x.numbers if isinstance(x, Dates) else x, np.float64)


def summary(function: Callable[[Floats], Any], is_a_date: bool = True) -> Callable[..., Any]:
    """One number from the fitted rows. With `is_a_date`, that of dates is itself a date."""

    def summarise(call: Call, x: Any, na_rm: bool = True) -> Any:
        if isinstance(x, list | str | float):
            raise ValueError("only a column, or a transform of columns, can be summarised")
        if not call.found:
            call.found["value"] = function(x.columns if isinstance(x, Basis) else _one_column(x))
        value = call.found["value"]
        return replace(x, numbers=value) if is_a_date and isinstance(x, Dates) else value

    return summarise


def mean(call: Call, x: Any, trim: float = 0.0, na_rm: bool = True) -> Any:
    """`trim` is the share of values that is left out at each end."""

    def trimmed(values: Floats) -> Any:
        if not trim or not call.conventions.codes_as_r:
            return values.mean()
        if not 0 < trim < 0.5:
            raise ValueError("the share to trim must be from 0 to below 0.5")
        cut = int(values.size * trim)
        return np.sort(values, axis=None)[cut : values.size - cut].mean()

    return summary(trimmed)(call, x)


def extreme(function: Callable[[Floats], Any]) -> Callable[..., Any]:
    """R's `min` or `max`, which is one number over all its arguments."""

    def summarise(call: Call, x: Any, *others: Any, na_rm: bool = True) -> Any:
        if others:
            call.notes.append(
                f"`{call.spelling}` is one number for all rows, as in R. For a value in each row write pmin or pmax."
            )
            if call.conventions.codes_as_r:
                x = np.hstack([_one_column(each) for each in (x, *others)])
        return summary(function)(call, x)

    return summarise


def scale(call: Call, x: Any, center: bool | float = True, scale: bool | float = True) -> Floats | Basis:
    """Each column by itself."""
    values = x.columns if isinstance(x, Basis) else _one_column(x)
    if not call.found:
        if scale is True and (np.ptp(values, axis=0) == 0).any():
            raise ValueError("its values are all the same")
        origin = values.mean(axis=0) if center is True else float(center)
        if scale is True:
            size = np.sqrt(((values - origin) ** 2).sum(axis=0) / (len(values) - 1))
        else:
            size = 1.0 if scale is False else float(scale)
        call.found.update(origin=origin, size=size)
    scaled = (values - call.found["origin"]) / call.found["size"]
    return replace(x, columns=scaled) if isinstance(x, Basis) else scaled


def center(call: Call, x: Any) -> Floats | Basis:
    return scale(call, x, scale=False)


def _checked_width(call: Call, x: Floats, width: Any, what: str) -> int:
    if np.ndim(width):
        raise ValueError(f"{what} must be one number: several variables in one basis are not supported")
    most = MOST_BASIS_COLUMNS if call.found else min(MOST_BASIS_COLUMNS, len(np.unique(x)) - 1)
    if width not in range(1, most + 1):
        raise ValueError(f"{what} must be a whole number from 1 to {most} for these data")
    return int(width)


def poly(call: Call, x: Any, degree: float = 1, raw: bool = False) -> Basis:
    from formulaic.transforms import poly

    x = _one_column(x)
    degree = _checked_width(call, x, degree, "the degree")
    columns = poly(x, degree=degree, raw=bool(raw), _state=call.found.setdefault("state", {}))
    return Basis(np.asarray(columns), first=0 if raw else 1)


def _knots(call: Call, x: Floats, df: Any, knots: Any, ends: Any, least: int) -> tuple[list[float], Floats]:
    """A spline's inner knots and its two ends. With no inner knot it has `least` columns."""
    if not call.found:
        low, high = (x.min(), x.max()) if ends is None else sorted(ends)
        if knots is None:
            count = least if df is None else _checked_width(call, x, df, "df")
            if count < least:
                raise ValueError(f"df must be at least {least}")
            knots = np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, count - least + 2)[1:-1])
        elif not all(low < knot < high for knot in np.atleast_1d(knots)):
            raise ValueError(f"its knots must lie between {low:g} and {high:g}")
        call.found.update(knots=np.atleast_1d(knots).tolist(), ends=np.array([low, high]))
    return call.found["knots"], call.found["ends"]


def b_spline(
    call: Call, x: Any, df: Any = None, knots: Any = None, degree: float = 3, *, boundary_knots: Any = None
) -> Basis:
    from formulaic.transforms import basis_spline

    x = _one_column(x)
    degree = _checked_width(call, x, degree, "the degree")
    inner, (low, high) = _knots(call, x, df, knots, boundary_knots, degree)
    columns = basis_spline(x, knots=inner, degree=degree, lower_bound=low, upper_bound=high, extrapolation="extend")
    return Basis(np.column_stack([columns[key] for key in columns if key != 0]))


def natural_spline(call: Call, x: Any, df: Any = None, knots: Any = None, *, boundary_knots: Any = None) -> Basis:
    """Cubic B-splines, less the directions that have curvature at the ends. Beyond the ends they go on straight."""
    from scipy.interpolate import BSpline

    x = _one_column(x)
    inner, ends = _knots(call, x, df, knots, boundary_knots, 1)
    splines = BSpline(np.sort([*ends.repeat(4), *inner]), np.eye(len(inner) + 4)[:, 1:], 3)
    within = x.clip(*ends)
    straight = np.linalg.qr(splines(ends, 2).T, mode="complete").Q[:, 2:]
    return Basis((splines(within) + (x - within)[:, None] * splines(within, 1)) @ straight)
