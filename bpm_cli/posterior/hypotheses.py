"""A statement about a model's parameters, at each of their draws."""

import ast
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bpm_cli.arrays import Flags, Floats
from bpm_cli.errors import InputError, suggestion
from bpm_cli.expressions.evaluator import Evaluator
from bpm_cli.expressions.functions import CONSTANTS
from bpm_cli.expressions.parser import ExpressionError, name_of, parse, tokens_of


class Judged(NamedTuple):
    difference: Floats | None
    """The left side less the right, or the value of an expression with no sides. None for several conditions."""
    holds: Flags | None
    """None for an equation, whose probability is zero whatever the data."""


class _Parameters(Evaluator):
    """A parameter's name wins over a constant's. What is undefined is refused, since a comparison would hide it."""

    def __init__(self, draws: Mapping[str, Floats]) -> None:
        super().__init__(draws.__getitem__)
        self._draws = draws
        self.is_used = False

    def name(self, node: ast.Name) -> Any:
        name = name_of(node)
        if name in self._draws:
            self.is_used = True
            return self._draws[name]
        if name in CONSTANTS:
            return CONSTANTS[name]
        advice = suggestion(name, self._draws).removesuffix(".")
        raise ExpressionError(f"the model has no parameter '{name[:60]}'. {advice}")

    def apply(self, function: str, *arguments: Any) -> Any:
        if function in ("<", "<=", ">", ">=", "==", "!="):
            for each in arguments:
                _check_defined(each)
        return super().apply(function, *arguments)


def _check_defined(values: Any) -> None:
    if (share := np.isnan(values).mean()) > 0:
        raise ExpressionError(f"it is undefined in {100 * share:.3g}% of the draws, as the log of a negative number is")


def judge(text: str, draws: Mapping[str, Floats]) -> Judged:
    """An expression without a comparison is taken to claim that it is above zero."""
    evaluator = _Parameters(draws)
    try:
        judged = _judged(parse(_with_comparing_equals(text, draws), names=draws), evaluator)
        if not evaluator.is_used:
            raise ExpressionError("it names no parameter")
    except ExpressionError as error:
        ending = "" if str(error).endswith("?") else "."
        raise InputError(f"The hypothesis `{text[:200]}` cannot be used: {error}{ending}") from None
    return judged


def _with_comparing_equals(text: str, names: Mapping[str, Floats]) -> str:
    """brms writes an equation with one `=`. Within brackets that names an argument."""
    tokens = tokens_of(text, names)
    depths = np.cumsum([(token == "(") - (token == ")") for token in tokens])
    return " ".join("==" if token == "=" and not depth else token for token, depth in zip(tokens, depths, strict=True))


def _judged(tree: ast.expr, evaluator: _Parameters) -> Judged:
    value = np.asarray(evaluator.value(tree))
    match tree:
        case ast.Compare(left=left, ops=[sign], comparators=[right]) if not isinstance(sign, ast.In):
            difference = evaluator.apply("-", evaluator.value(left), evaluator.value(right))
            return Judged(difference, None if isinstance(sign, ast.Eq | ast.NotEq) else value)
    if value.dtype == np.bool_:
        return Judged(None, value)
    _check_defined(value)
    return Judged(value, value > 0)
