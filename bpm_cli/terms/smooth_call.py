"""The arguments of `s()`, checked before any data are read."""

import math
import re
from dataclasses import dataclass
from typing import NoReturn

from bpm_cli.errors import InputError
from bpm_cli.terms.base import TermCall

_USUAL_SIZES = {1: 10, 2: 30}
"""By the number of variables, as in mgcv."""
_MOST_SIZES = {1: 100, 2: 200}
"""The knots resolve no more."""
_OPTIONS = ("k", "by", "bs", "period")
_OTHER_BASES = {
    "re": "For random effects write (1 | group).",
    "fs": "The nearest is a different model: f + s(x, by = f), in which each level has a smoothness of its own.",
    "mrf": 'For neighbouring areas write car("neighbours.csv", gr = area).',
}


@dataclass(frozen=True)
class SmoothCall:
    variables: list[str]
    by: str | None
    size: int
    """mgcv's `k`, which counts the constant."""
    is_cyclic: bool
    period: float | None

    @classmethod
    def of(cls, call: TermCall) -> "SmoothCall":
        variables = [call.as_variable(argument) for argument in call.arguments]
        options = call.options
        if len(variables) not in _USUAL_SIZES or len(set(variables)) < len(variables):
            _refuse(variables, "give one variable or two different ones, and name the other arguments, as in k = 20.")
        for key in sorted(options.keys() - _OPTIONS):
            _refuse(variables, f"`{key}` is not supported. The arguments are {', '.join(_OPTIONS)}.")
        basis = options.get("bs", "tp")
        if basis not in ("tp", "cr", "cc"):
            advice = _OTHER_BASES.get(basis, 'Leave it out for a thin plate spline, or write "cc" for a cyclic one.')
            _refuse(variables, f'bs = "{basis}" is not supported. {advice}')
        if basis != "tp" and len(variables) > 1:
            _refuse(variables, f'bs = "{basis}" takes one variable.')
        if "period" in options and basis != "cc":
            _refuse(variables, 'a period needs bs = "cc".')
        size = _number(options.get("k", "-1"))
        size = _USUAL_SIZES[len(variables)] if size == -1 else size
        least, most = len(variables) + 2, _MOST_SIZES[len(variables)]
        if size not in range(least, most + 1):
            _refuse(variables, f"k must be a whole number from {least} to {most}.")
        period = _number(options["period"]) if "period" in options else None
        if period is not None and not 0 < period < math.inf:
            _refuse(variables, "the period must be a number above 0.")
        by = call.as_variable(options["by"]) if "by" in options else None
        return cls(variables, by, int(size), basis == "cc", period)

    @property
    def label(self) -> str:
        """As mgcv prints it."""
        label = f"s({', '.join(self.variables)})"
        return (f"{label}:{self.by}" if self.by else label).replace("`", "")

    @property
    def name(self) -> str:
        """As brms abbreviates it."""
        return letters(self.label)

    def refuse(self, problem: str) -> NoReturn:
        _refuse(self.variables, problem)


def letters(text: str) -> str:
    return re.sub(r"[^\w.]", "", text)


def _number(text: str) -> float:
    try:
        return float(text.removesuffix("L"))
    except ValueError:
        return math.nan


def _refuse(variables: list[str], problem: str) -> NoReturn:
    raise InputError(f"In s({', '.join(variables)}) of model.formula: {problem}")
