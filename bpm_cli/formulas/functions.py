"""The functions that a formula may call beyond those of single values, and what to say of those that it may not.

Each takes a `Call` and then R's arguments.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from bpm_cli.errors import suggestion
from bpm_cli.expressions.functions import CALLABLE
from bpm_cli.files.cells import Text
from bpm_cli.files.declared import Contrasts
from bpm_cli.formulas import bases, dates, factors
from bpm_cli.formulas.calls import Call
from bpm_cli.formulas.contrasts import NAMED_CONTRASTS, SUPPORTED

Use = Literal["numbers", "labels", "dates", "either"]
"""How a column is read. `either` is as whatever it holds."""


class Transform(NamedTuple):
    compute: Callable[..., Any]
    use: Use = "numbers"
    """Of a column that is its first argument."""
    learns: bool = False
    """Whether its value in one row depends on the numbers in the others."""


def _same(_: Call, x: Any) -> Any:
    """Numbers whose values Stata or SPSS labels are numbers, as in R."""
    is_labelled = isinstance(x, Text) and x.stores_numbers and not isinstance(x, factors.Factor)
    return factors.numbers_of(x) if is_labelled else x


def _as_integer(call: Call, x: Any) -> Any:
    return np.trunc(factors.as_numeric(call, x))


def _as_logical(_: Call, x: Any) -> Any:
    return np.asarray(x, np.float64) != 0


def _contrasts(name: str, _: Call, n: Any = None) -> Contrasts:
    return Contrasts(name)


TRANSFORMS: dict[str, Transform] = {
    "I": Transform(_same, "either"),
    "offset": Transform(factors.as_numeric),
    **dict.fromkeys(["as.numeric", "as.double", "numeric"], Transform(factors.as_numeric, "either")),
    **dict.fromkeys(["as.integer", "integer"], Transform(_as_integer, "either")),
    "as.logical": Transform(_as_logical),
    "as.character": Transform(factors.as_character, "labels"),
    "as.Date": Transform(dates.as_date, "dates"),
    "mean": Transform(bases.mean, learns=True),
    "median": Transform(bases.summary(np.median), learns=True),
    "sd": Transform(bases.summary(partial(np.std, ddof=1), is_a_date=False), learns=True),
    "var": Transform(bases.summary(partial(np.var, ddof=1), is_a_date=False), learns=True),
    "min": Transform(bases.extreme(np.min), learns=True),
    "max": Transform(bases.extreme(np.max), learns=True),
    "center": Transform(bases.center, learns=True),
    "scale": Transform(bases.scale, learns=True),
    "poly": Transform(bases.poly, learns=True),
    "bs": Transform(bases.b_spline, learns=True),
    "ns": Transform(bases.natural_spline, learns=True),
    **dict.fromkeys(["factor", "droplevels"], Transform(factors.factor, "labels")),
    "as.factor": Transform(factors.as_factor, "labels"),
    **dict.fromkeys(["ordered", "as.ordered"], Transform(factors.ordered, "labels")),
    "C": Transform(factors.with_contrasts, "labels"),
    "relevel": Transform(factors.relevel, "labels"),
    "dummy": Transform(factors.dummy, "labels"),
    **{name: Transform(partial(_contrasts, name)) for name in NAMED_CONTRASTS if name.startswith("contr.")},
    **dict.fromkeys(["Treatment", "contr.treatment"], Transform(factors.treatment)),
}
FACTORS = ("C", "factor", "as.factor", "droplevels", "ordered", "as.ordered", "relevel")
"""Of a column alone, these group its rows as the column itself does."""

_SAME_MODEL = {
    "ar1 corAR1": "Write ar(time = t, gr = g), which under family gaussian is the whole residual.",
    "cs homcs": "Equal correlations above 0 between the levels of f are (1 | group) + (1 | group:f), with one variance "
    "for all levels. For a brms cs(x), x alone is another model, with one effect for all thresholds.",
    "interaction paste paste0": "Join the columns with a colon, as in 0 + a:b or (1 | a:b).",
    "cut": "Compare with each edge, as in I(x > 10) + I(x > 20), which gives the step at each.",
    "Surv": "Write the response as time | cens(1 - status), with family weibull or lognormal.",
    "bf brmsformula": "Give the main formula alone, and the others with --dispersion and --zi.",
    "propto": 'Write (1 | gr(group, cov = "A.csv")).',
    "Error frailty": "Write the groups as random effects, as in (1 | block/plot).",
    "lag diff cumsum rank quantile ave is.na format months weekdays difftime": "Compute it as a column of the file.",
}
_TERMS = {
    "s": "y ~ z + s(x), or with s(x, by = f) for an interaction. Elsewhere use ns(x, df = 4), which has no penalty",
    "gr": 'y ~ x + (1 | gr(group, cov = "A.csv"))',
    "car": 'y ~ x + car("W.csv", gr = area, type = "bym2")',
}
"""Calls that only a mixed model's main formula takes, each with an example."""
_ANOTHER_MODEL = {
    "te ti t2": "s(scale(x), scale(z)), a surface that is equally smooth in both directions",
    "gp lo pspline smooth": "s(x), a penalised spline",
    "rcs": "ns(x, df = 4), a natural spline with other knots",
    "ma arma ou toep": "ar(time = t, gr = g), or for a gaussian response at a few visits unstr(time = t, gr = g)",
    "cosy": "(1 | group), which gives equal correlations above 0",
    "homdiag rr": "(terms | group) for any correlations, or (terms || group) for none, each with its own sds",
    "mo": "factor(x), which gives each level an effect of its own, without their order",
    "me mi": "the column alone, which ignores its error and drops the rows that lack it",
    "mm mmc": "(1 | group), with one group to a row",
    "sar mat gau fcor": 'car("W.csv", gr = area, type = "bym2") for areas with neighbours, or s(east, north)',
    "mvbind cbind": "one response at a time. Counts of successes are cbind(successes, failures) ~ terms",
    "strata cluster": "(1 | group), with random effects for the groups",
}


def is_allowed(name: str) -> bool:
    return name in TRANSFORMS or name in CALLABLE


def refusal(spelling: str, name: str) -> str:
    """Why a function cannot be called, and the nearest thing that works."""
    if name.startswith("contr.") or name in ("Sum", "Helmert", "Poly", "Diff"):
        return f"the contrasts `{spelling}()` are not supported. {SUPPORTED}"
    if name in _TERMS:
        return f"`{spelling}()` can only be added to the main formula of a mixed model, as in {_TERMS[name]}."
    for names, advice in _SAME_MODEL.items():
        if name in names.split():
            return f"`{spelling}()` is not supported. {advice}"
    for names, nearest in _ANOTHER_MODEL.items():
        if name in names.split():
            return f"`{spelling}()` is not supported. The nearest is a different model: {nearest}."
    return f"the function `{spelling}` is not allowed. {suggestion(name, [*TRANSFORMS, *CALLABLE])}"
