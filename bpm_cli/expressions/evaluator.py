"""The NumPy back end: a tree's value, where names stand for numbers or arrays."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np

from bpm_cli.expressions.functions import CONSTANTS, FUNCTIONS
from bpm_cli.expressions.interpreter import Interpreter
from bpm_cli.expressions.parser import name_of


class Evaluator(Interpreter):
    """`resolve` gives a name's value. A comparison comes out as booleans, which count as 0 and 1 in arithmetic."""

    def __init__(self, resolve: Callable[[str], Any]) -> None:
        self._resolve = resolve

    def number(self, value: float) -> Any:
        return value

    def name(self, node: ast.Name) -> Any:
        return CONSTANTS[node.id] if node.id in CONSTANTS else self._resolve(name_of(node))

    def apply(self, function: str, *arguments: Any) -> Any:
        return computed(function, *arguments)


def computed(function: str, *arguments: Any) -> Any:
    """One of `FUNCTIONS` on numbers or arrays. What is undefined comes out as NaN, without a warning."""
    with np.errstate(all="ignore"):
        return FUNCTIONS[function].compute(*(np.asarray(argument, np.float64) for argument in arguments))
