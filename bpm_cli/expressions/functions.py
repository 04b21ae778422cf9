"""The operators and the functions of single values, each defined for both back ends in one place."""

import ast
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Function(NamedTuple):
    compute: Callable[..., Any]
    """With NumPy, on numbers or arrays."""
    arguments: tuple[str, ...] = ("x",)
    """As R names them."""
    lowered: str | None = None
    """The same in terms of the functions that kernels have, unless it is one of those or they cannot compute it."""
    defaults: tuple[float, ...] = ()
    """Of the last arguments."""
    jumps: bool = False
    """Whether it is discontinuous."""


def _lgamma(x: Any) -> Any:
    from scipy.special import gammaln

    return np.where(x > 0, gammaln(x), np.nan)


def _log_pnorm(q: Any) -> Any:
    from scipy.special import log_ndtr

    return log_ndtr(q)


def _round(x: Any, digits: Any) -> Any:
    """R's: the nearer of the two decimals on either side as doubles measure it, and the even one in a tie."""
    scale = 10.0 ** np.floor(digits + 0.5)
    units = np.floor(np.abs(x) * scale)
    below = units / scale
    above = np.ceil(np.abs(x) * scale) / scale
    excess = (np.abs(x) - below) - (above - np.abs(x))
    goes_down = (excess < 0) | ((excess == 0) & (units % 2 == 0))
    return np.copysign(np.where(goes_down, below, above), x)


def _truth(test: Callable[..., Any], lowered: str | None = None) -> Function:
    return Function(test, _TWO, lowered, jumps=True)


_TWO = ("x", "y")

FUNCTIONS: dict[str, Function] = {
    "+": Function(np.add, _TWO),
    "-": Function(np.subtract, _TWO),
    "*": Function(np.multiply, _TWO),
    "/": Function(np.divide, _TWO),
    "%/%": Function(np.floor_divide, _TWO, "floor(x / y)", jumps=True),
    "mod": Function(np.mod, _TWO, "x - y * floor(x / y)", jumps=True),
    "pow": Function(
        np.power,
        _TWO,
        "where(y == 0, 1, exp(y * log(abs(x))) * where(x < 0, where(y == floor(y), 1 - 2 * mod(y, 2), 0 / 0), 1))",
    ),
    "<": _truth(np.less),
    "==": _truth(np.equal),
    ">": _truth(np.greater, "y < x"),
    "<=": _truth(np.less_equal, "(x < y) + (x == y)"),
    ">=": _truth(np.greater_equal, "y <= x"),
    "!=": _truth(np.not_equal, "1 - (x == y)"),
    "&": Function(np.logical_and, _TWO, "where(x, y != 0, 0)"),
    "|": Function(np.logical_or, _TWO, "where(x, 1, y != 0)"),
    "!": Function(np.logical_not, lowered="x == 0"),
    "where": Function(lambda test, yes, no: np.where(test != 0, yes, no), ("test", "yes", "no")),
    "pmin": Function(np.minimum, _TWO, "where(y < x, y, x)"),
    "pmax": Function(np.maximum, _TWO, "where(x < y, y, x)"),
    "abs": Function(np.abs, lowered="where(x < 0, -x, x)"),
    "sign": Function(np.sign, lowered="(0 < x) - (x < 0)", jumps=True),
    "floor": Function(np.floor, jumps=True),
    "ceil": Function(np.ceil, lowered="-floor(-x)", jumps=True),
    "trunc": Function(np.trunc, lowered="where(x < 0, ceil(x), floor(x))", jumps=True),
    "rint": Function(np.rint, lowered="floor(x) + (x - floor(x) > 0.5) + (mod(x, 2) == 1.5)", jumps=True),
    "round": Function(_round, ("x", "digits"), "rint(x * 10^digits) / 10^digits", (0.0,), jumps=True),
    "sqrt": Function(np.sqrt),
    "exp": Function(np.exp),
    "expm1": Function(np.expm1, lowered="where(abs(x) < 1e-5, x + x * x / 2, exp(x) - 1)"),
    "ln": Function(np.log),
    "log": Function(lambda x, base: np.log(x) / np.log(base), ("x", "base"), "ln(x) / ln(base)", (np.e,)),
    "log2": Function(np.log2, lowered="log(x, 2)"),
    "log10": Function(np.log10, lowered="log(x, 10)"),
    "log1p": Function(np.log1p, lowered="where(1 + x == 1, x, log(1 + x) * x / ((1 + x) - 1))"),
    "lgamma": Function(_lgamma),
    "log_pnorm": Function(_log_pnorm, ("q",)),
    "pnorm": Function(lambda q: np.exp(_log_pnorm(q)), ("q",), "exp(log_pnorm(q))"),
    "logistic": Function(lambda q: np.exp(-np.logaddexp(0, -q)), ("q",), "1 / (1 + exp(-q))"),
    "logit": Function(lambda p: np.log(p) - np.log1p(-p), ("p",), "log(p / (1 - p))"),
    "sin": Function(np.sin),
    "cos": Function(np.cos, lowered="sin(x + pi / 2)"),
    "tan": Function(np.tan, lowered="sin(x) / cos(x)"),
    "tanh": Function(np.tanh, lowered="1 - 2 / (exp(2 * x) + 1)"),
    "asinh": Function(np.arcsinh, lowered="sign(x) * log1p(abs(x) + x * x / (1 + sqrt(1 + x * x)))"),
    "asin": Function(np.arcsin),
    "acos": Function(np.arccos),
    "atan": Function(np.arctan),
}
ALIASES = {
    "ifelse": "where",
    "ceiling": "ceil",
    "plogis": "logistic",
    "expit": "logistic",
    "inv_logit": "logistic",
    "qlogis": "logit",
    "min": "pmin",
    "minimum": "pmin",
    "max": "pmax",
    "maximum": "pmax",
}
CALLABLE = [name for name in (*FUNCTIONS, *ALIASES) if name.isidentifier()]
OF_ANY_NUMBER = ("pmin", "pmax")
"""These take two arguments or more."""
OPERATORS: dict[type, str] = {
    ast.Add: "+",
    ast.UAdd: "+",
    ast.Sub: "-",
    ast.USub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "%/%",
    ast.Mod: "mod",
    ast.Pow: "pow",
    ast.BitAnd: "&",
    ast.BitOr: "|",
    ast.Not: "!",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
}
CONSTANTS = {"pi": np.pi, "np.pi": np.pi, "TRUE": True, "True": True, "FALSE": False, "False": False}
