"""The walk over a tree that both back ends share: every operator and call comes down to one of `FUNCTIONS`."""

import ast
from abc import ABC, abstractmethod
from functools import reduce
from typing import Any

from bpm_cli.errors import suggestion
from bpm_cli.expressions.functions import ALIASES, CALLABLE, FUNCTIONS, OF_ANY_NUMBER, OPERATORS
from bpm_cli.expressions.parser import ExpressionError, function_of


class Interpreter(ABC):
    """A back end says what a number, a name and a function are. To add syntax, extend `value` or `call`."""

    @abstractmethod
    def number(self, value: float) -> Any: ...

    @abstractmethod
    def name(self, node: ast.Name) -> Any: ...

    @abstractmethod
    def apply(self, function: str, *arguments: Any) -> Any:
        """One of `FUNCTIONS`, with all its arguments."""

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Name():
                return self.name(node)
            case ast.Constant(value=int(number) | float(number)):
                return self.number(float(number))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return self.apply("!", self.value(operand))
            case ast.UnaryOp(op=sign, operand=operand):
                return self.apply(OPERATORS[type(sign)], self.number(0.0), self.value(operand))
            case ast.BinOp():
                return self._arithmetic(node)
            case ast.Compare():
                return self._comparison(node)
            case ast.Call():
                return self.call(node)
            case ast.Subscript():
                raise ExpressionError(f"it has the index `{ast.unparse(node):.60}`, and takes none")
        raise ExpressionError(f"it has `{ast.unparse(node):.60}` where one number should come")

    def _arithmetic(self, node: ast.expr) -> Any:
        """A long sum is a deep tree, so its left edge is followed in a loop."""
        steps = []
        while isinstance(node, ast.BinOp):
            steps.append(node)
            node = node.left
        result = self.value(node)
        for step in reversed(steps):
            result = self.apply(OPERATORS[type(step.op)], result, self.value(step.right))
        return result

    def _comparison(self, node: ast.Compare) -> Any:
        """`1 < x < 2` is `1 < x & x < 2`."""
        left = self.value(node.left)
        tests = []
        for sign, comparator in zip(node.ops, node.comparators, strict=True):
            if isinstance(sign, ast.In):
                items = comparator.elts if isinstance(comparator, ast.List) else [comparator]
                return self.membership(left, [self.value(item) for item in items])
            right = self.value(comparator)
            tests.append(self.apply(OPERATORS[type(sign)], left, right))
            left = right
        return self._folded("&", tests)

    def membership(self, value: Any, items: list[Any]) -> Any:
        if not items:
            raise ExpressionError("nothing is listed after %in%")
        return self._folded("|", [self.apply("==", value, item) for item in items])

    def _folded(self, function: str, values: list[Any]) -> Any:
        return reduce(lambda left, right: self.apply(function, left, right), values)

    def call(self, node: ast.Call) -> Any:
        spelling = function_of(node)
        if spelling not in CALLABLE:
            raise ExpressionError(
                f"it calls '{spelling:.30}', which is no function (to multiply, write *). "
                + suggestion(spelling, CALLABLE).removesuffix(".")
            )
        name = ALIASES.get(spelling, spelling)
        plain = [self.value(argument) for argument in node.args]
        if name in OF_ANY_NUMBER and len(plain) > 1 and not node.keywords:
            return self._folded(name, plain)
        function = FUNCTIONS[name]
        given = {keyword.arg: self.value(keyword.value) for keyword in node.keywords}
        unnamed = [argument for argument in function.arguments if argument not in given]
        given |= zip(unnamed, plain, strict=False)
        fits = len(given) == len(plain) + len(node.keywords)
        for argument, default in zip(reversed(function.arguments), reversed(function.defaults), strict=False):
            given.setdefault(argument, self.number(default))
        if not fits or given.keys() != set(function.arguments):
            raise ExpressionError(
                f"it gives {spelling} the wrong arguments. Write {spelling}({', '.join(function.arguments)})"
            )
        return self.apply(name, *(given[argument] for argument in function.arguments))
