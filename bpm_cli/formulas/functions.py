"""The functions that a formula may call, with R's arguments, and what to say of those that it may not.

Those in `LEARNING` take a dict first. In it they keep what they found in the fit's rows, and use that for new rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import suggestion
from bpm_cli.files.cells import Text, number_label

MOST_BASIS_COLUMNS = 100

Learnt = dict[str, Any]


@dataclass(frozen=True)
class Basis:
    """The several columns that `poly` or a spline makes of one."""

    columns: Floats
    first: int = 1
    """The number in the first column's name. Formulaic counts raw powers from 0."""


def _scale(learnt: Learnt, x: Floats, center: bool | float = True, scale: bool | float = True) -> Floats:
    if not learnt:
        if scale is True and np.ptp(x) == 0:
            raise ValueError("its values are all the same")
        origin = x.mean() if center is True else float(center)
        size = x.std(ddof=1) if center is True else np.sqrt(((x - origin) ** 2).sum() / (len(x) - 1))
        learnt.update(origin=origin, size=size if scale is True else 1.0 if scale is False else scale)
    return (x - learnt["origin"]) / learnt["size"]


def _summary(function: Callable[[Floats], Any]) -> Callable[..., Any]:
    return lambda learnt, x, na_rm=True: learnt.setdefault("value", learnt.get("value") if learnt else function(x))


def _check_width(learnt: Learnt, x: Floats, width: Any, what: str) -> int:
    most = MOST_BASIS_COLUMNS if learnt else min(MOST_BASIS_COLUMNS, len(np.unique(x)) - 1)
    if width not in range(1, most + 1):
        raise ValueError(f"{what} must be a whole number from 1 to {most} for these data")
    return int(width)


def _poly(learnt: Learnt, x: Floats, degree: float = 1, raw: bool = False) -> Basis:
    from formulaic.transforms import poly

    degree = _check_width(learnt, x, degree, "the degree")
    columns = poly(x, degree=degree, raw=bool(raw), _state=learnt.setdefault("state", {}))
    return Basis(np.asarray(columns), first=0 if raw else 1)


def _knots(learnt: Learnt, x: Floats, df: Any, knots: Any, ends: Any, least: int) -> tuple[list[float], Floats]:
    """A spline's inner knots and its two ends. With no inner knot it has `least` columns."""
    if not learnt:
        low, high = (x.min(), x.max()) if ends is None else sorted(ends)
        if knots is None:
            count = least if df is None else _check_width(learnt, x, df, "df")
            if count < least:
                raise ValueError(f"df must be at least {least}")
            knots = np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, count - least + 2)[1:-1])
        elif not all(low < knot < high for knot in np.atleast_1d(knots)):
            raise ValueError(f"its knots must lie between {low:g} and {high:g}")
        learnt.update(knots=np.atleast_1d(knots).tolist(), ends=np.array([low, high]))
    return learnt["knots"], learnt["ends"]


def _bs(
    learnt: Learnt, x: Floats, df: Any = None, knots: Any = None, degree: float = 3, *, boundary_knots: Any = None
) -> Basis:
    from formulaic.transforms import basis_spline

    degree = _check_width(learnt, x, degree, "the degree")
    inner, (low, high) = _knots(learnt, x, df, knots, boundary_knots, degree)
    columns = basis_spline(x, knots=inner, degree=degree, lower_bound=low, upper_bound=high, extrapolation="extend")
    return Basis(np.column_stack([columns[key] for key in columns if key != 0]))


def _ns(learnt: Learnt, x: Floats, df: Any = None, knots: Any = None, *, boundary_knots: Any = None) -> Basis:
    """Cubic B-splines, less the directions that bend at the ends. Beyond the ends they go on straight."""
    from scipy.interpolate import BSpline

    inner, ends = _knots(learnt, x, df, knots, boundary_knots, 1)
    splines = BSpline(np.sort([*ends.repeat(4), *inner]), np.eye(len(inner) + 4)[:, 1:], 3)
    within = x.clip(*ends)
    straight = np.linalg.qr(splines(ends, 2).T, mode="complete").Q[:, 2:]
    return Basis((splines(within) + (x - within)[:, None] * splines(within, 1)) @ straight)


def _factor(learnt: Learnt, x: Floats | Text, reference: Any = None, *, ref: Any = None, levels: Any = None) -> Text:
    text = x if isinstance(x, Text) else Text.of_numbers(x)
    if not learnt:
        reference, order = ref if reference is None else reference, in_level_order(text).levels
        if levels is not None or isinstance(reference, list):
            listed = [label_of(level) for level in levels or reference]
            if unlisted := [level for level in order if level not in listed]:
                raise ValueError(f"its levels leave out '{unlisted[0]}'")
            order = sorted(order, key=listed.index)
            learnt["stated"] = True
        elif reference is not None:
            first = level_of(text, reference)
            order = sorted(order, key=lambda level: level != first)
        learnt["levels"] = order
    if unseen := [level for level in text.levels if level not in learnt["levels"]]:
        raise ValueError(f"the fit had no level '{unseen[0]}'")
    text = text.ordered(learnt["levels"])
    if "stated" not in learnt:
        return text
    places = {level: float(place) for place, level in enumerate(text.levels)}
    return Text(text.codes, text.levels, True, places, ("term", "binary", "ordinal"))


def _relevel(learnt: Learnt, x: Floats | Text, ref: Any) -> Text:
    if isinstance(x, Text) and not learnt:
        learnt["levels"] = sorted(in_level_order(x).levels, key=lambda level: level != level_of(x, ref))
    return _factor(learnt, x, ref)


def _dummy(x: Floats | Text, level: Any) -> Floats:
    text = x if isinstance(x, Text) else Text.of_numbers(x)
    return 1.0 * (text.codes == text.levels.index(level_of(text, level)))


def in_level_order(text: Text) -> Text:
    """A factor with its levels in R's order if it is R's, by value if all are numbers, and else alphabetical."""
    if own := text.own_order("term"):
        return text.ordered(own)
    try:
        return text.ordered(sorted(text.levels, key=lambda level: (float(level.replace(",", ".")), level)))
    except ValueError:
        return text.ordered(sorted(text.levels))


def label_of(value: Any) -> str:
    return number_label(value) if isinstance(value, float) else str(value)


def level_of(text: Text, wanted: Any) -> str:
    if (label := label_of(wanted)) not in text.levels:
        raise ValueError(f"there is no level '{label}' among: {', '.join(text.levels[:20])}")
    return label


def _unary(function: Callable[..., Any]) -> Callable[..., Any]:
    """A ufunc without its `out` argument, through which a formula could overwrite a column."""
    return lambda x: function(x)


_AS_IN_NUMPY = ("log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sign", "sin", "cos", "tan", "tanh", "floor")
_RENAMED = {"ceiling": np.ceil, "asin": np.arcsin, "atan": np.arctan, "asinh": np.arcsinh, "integer": np.trunc}
LEARNING: dict[str, Callable[..., Any]] = {
    "center": lambda learnt, x: _scale(learnt, x, scale=False),
    "scale": _scale,
    **{name: _summary(getattr(np, name)) for name in ("mean", "median", "min", "max")},
    "sd": _summary(lambda x: np.std(x, ddof=1)),
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
    **dict.fromkeys(["C", "factor", "ordered"], _factor),
    "relevel": _relevel,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(float(base)),
    **{name: _unary(getattr(np, name)) for name in _AS_IN_NUMPY},
    **{name: _unary(function) for name, function in _RENAMED.items()},
    "round": lambda x, digits=0: np.round(x, int(digits)),
    "qlogis": lambda p: np.log(p) - np.log1p(-p),
    "plogis": lambda x: np.exp(-np.logaddexp(0, -x)),
    **dict.fromkeys(["pmin", "minimum"], lambda x, y: np.minimum(x, y)),
    **dict.fromkeys(["pmax", "maximum"], lambda x, y: np.maximum(x, y)),
    "ifelse": lambda test, yes, no: np.where(test, yes, no),
    **dict.fromkeys(["I", "offset", "numeric"], lambda x: x),
    "dummy": _dummy,
    **dict.fromkeys(
        ["Treatment", "contr.treatment"], lambda reference=None, *, base=None: base if reference is None else reference
    ),
    **LEARNING,
}
FACTORS = ("C", "factor", "ordered", "relevel")
OF_LABELS = (*FACTORS, "dummy", "Treatment", "contr.treatment")
"""Their arguments may be text."""

_NEAREST = {
    "s te ti t2 gp lo pspline rcs smooth": "A spline of fixed size works: ns(x, df = 4), or bs(x, df = 5).",
    "ar1 ar ma arma ou cosy unstr toep corAR1": "For a trend in each group write (1 + time | group). For one series "
    "with an AR(1) state use kind: state_space.",
    "cs homcs homdiag rr propto": "Write (terms | group) for any correlations, or (terms || group) for none. Equal "
    "correlations between the levels of f are (1 | group) + (1 | group:f). A brms cs(x) has no counterpart but x.",
    "mo": "factor(x) gives each level an effect of its own, without their order.",
    "me mi": "Give the column alone. Its error is then ignored, and rows that lack it are dropped.",
    "gr mm mmc": "Name one grouping column alone, as in (1 | group).",
    "car sar mat gau fcor": "Independent effects for the places work: (1 | place).",
    "interaction paste paste0": "Join the columns with a colon, as in a:b or (1 | a:b).",
    "cut": "Compare with each edge, as in I(x > 10) + I(x > 20).",
    "Surv": "Write the response as time | cens(1 - status), with family weibull or lognormal.",
    "bf brmsformula": "Give the main formula alone, and the others with --dispersion and --zi.",
    "mvbind cbind": "Fit one response at a time. Counts of successes are cbind(successes, failures) ~ terms.",
    "Error": "Write the strata as random effects, as in (1 | block/plot).",
    "strata cluster frailty": "Write the groups as random effects, as in (1 | group).",
    "lag diff cumsum rank quantile ave is.na": "Compute it as a column of the file.",
    "logit": "Write qlogis(p).",
}
CONTRASTS = "Write C(x, contr.sum), C(x, contr.helmert), ordered(x), factor(x) or relevel(x, ref = 'b')."


def refusal(spelling: str, name: str) -> str:
    """Why a function cannot be called, and the nearest thing that works."""
    if name.startswith("contr.") or name in ("Sum", "Helmert", "Poly", "Diff"):
        return f"the contrasts `{spelling}()` are not supported. {CONTRASTS}"
    for names, nearest in _NEAREST.items():
        if name in names.split():
            return f"`{spelling}()` is not supported. {nearest}"
    return f"the function `{spelling}` is not allowed. {suggestion(name, FUNCTIONS)}"
