"""A config's expressions, read into one graph of a dozen primitive operations. They never run as Python.

An expression is the number of its last node. Equal parts are one node, and parts without symbols are worked out.
"""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np
from scipy.special import gammaln

from bpm_cli.errors import InputError, suggestion

PRIMITIVES: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "<": lambda a, b: 1.0 * np.less(a, b),
    "==": lambda a, b: 1.0 * np.equal(a, b),
    "where": lambda test, a, b: np.where(test != 0, a, b),
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "lgamma": lambda a: np.where(a > 0, gammaln(a), np.nan),
    "sin": np.sin,
}
_ARITIES = {"where": 3, "exp": 1, "log": 1, "sqrt": 1, "floor": 1, "lgamma": 1, "sin": 1}
_COMPOSED = {
    "cos": "sin(a + pi / 2)",
    "tan": "sin(a) / cos(a)",
    "tanh": "1 - 2 / (exp(2 * a) + 1)",
    "abs": "where(a < 0, -a, a)",
    "min": "where(b < a, b, a)",
    "max": "where(a < b, b, a)",
    "ceil": "-floor(-a)",
    "round": "floor(a + 0.5)",
    "mod": "a - b * floor(a / b)",
    "pow": "where(b == 0, 1, exp(b * log(a)))",
    "log10": "log(a) / log(10)",
    "log1p": "where(1 + a == 1, a, log(1 + a) * a / ((1 + a) - 1))",
    "expm1": "where(abs(a) < 1e-5, a + a * a / 2, exp(a) - 1)",
    "logistic": "1 / (1 + exp(-a))",
    "logit": "log(a / (1 - a))",
    ">": "b < a",
    "<=": "(a < b) + (a == b)",
    ">=": "b <= a",
    "!=": "1 - (a == b)",
    "&": "where(a, b != 0, 0)",
    "|": "where(a, 1, b != 0)",
}
_ALIASES = {"ifelse": "where", "expit": "logistic", "plogis": "logistic", "inv_logit": "logistic", "qlogis": "logit"}
_ALIASES |= {"ceiling": "ceil", "**": "pow", "^": "pow", "%": "mod", "%%": "mod"}
_ALIASES |= {"and": "&", "&&": "&", "or": "|", "||": "|"}
FUNCTIONS = [name for name in (*_ARITIES, *_COMPOSED) if name.isidentifier()]
_COMPARING, _SIGN = 3, 6
_BINDING = {"|": 1, "&": 2, "+": 4, "-": 4, "*": 5, "/": 5, "mod": 5, "pow": 7}
_BINDING |= dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARING)
_STEPPED = {"<", "<=", ">", ">=", "==", "!=", "floor", "ceil", "round", "mod"}
NAME = re.compile(r"[^\W\d][\w.]*")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|`[^`]+`|\*\*|%%|&&|\|\||[<>=!]=|\S")
_LONGEST = 10_000
_DEEPEST = 60
_LARGEST_MULTIPLIED_POWER = 64


class Node(NamedTuple):
    operation: str
    """A primitive, or the kind of a leaf: `number`, `parameter`, `state`, `column` or `time`."""
    arguments: tuple[int, ...] = ()
    label: str = ""
    """A leaf's name, or its number in full."""


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.kinds: list[frozenset[str]] = []
        """The kinds of symbol that each node depends on."""
        self.smooth = True
        """Whether no expression that a user wrote jumps as a parameter changes."""
        self._numbered: dict[Node, int] = {}

    def _add(self, node: Node, kinds: Iterable[str]) -> int:
        if node not in self._numbered:
            self._numbered[node] = len(self.nodes)
            self.nodes.append(node)
            self.kinds.append(frozenset(kinds))
        return self._numbered[node]

    def number(self, value: float) -> int:
        return self._add(Node("number", label=repr(float(value))), ())

    def symbol(self, kind: str, name: str) -> int:
        return self._add(Node(kind, label=name), [kind])

    def value(self, expression: int) -> float:
        """Of an expression without symbols."""
        return float(self.nodes[expression].label)

    def apply(self, function: str, *arguments: int) -> int:
        if function == "pow" and not self.kinds[arguments[1]]:
            power = self.value(arguments[1])
            if power.is_integer() and abs(power) <= _LARGEST_MULTIPLIED_POWER:
                return self._multiplied(arguments[0], int(power))
        if function in _COMPOSED:
            return self.fill(_COMPOSED[function], dict(zip("ab", arguments, strict=False)))
        if function == "where" and not self.kinds[arguments[0]]:
            return arguments[1 if self.value(arguments[0]) else 2]
        kinds = frozenset().union(*(self.kinds[argument] for argument in arguments))
        if kinds:
            return self._add(Node(function, arguments), kinds)
        with np.errstate(all="ignore"):
            return self.number(PRIMITIVES[function](*map(self.value, arguments)))

    def _multiplied(self, base: int, power: int) -> int:
        """A whole power, which is exact and takes a negative base."""
        if power < 0:
            return self.apply("/", self.number(1), self._multiplied(base, -power))
        if power < 2:
            return base if power else self.number(1)
        return self.apply("*", self._multiplied(base, power // 2), self._multiplied(base, power - power // 2))

    def fill(self, template: str, symbols: Mapping[str, int]) -> int:
        """One of the package's own expressions, with these in place of its names."""
        return Parser(self, template, template, {"pi": self.number(math.pi), **symbols}.__getitem__, own=True).whole()

    def needed(self, expressions: Iterable[int]) -> list[int]:
        """The nodes behind these expressions, each after its arguments."""
        found, waiting = set(), list(expressions)
        while waiting:
            if (index := waiting.pop()) not in found:
                found.add(index)
                waiting += self.nodes[index].arguments
        return sorted(found)

    def names(self, expressions: Iterable[int], kind: str) -> list[str]:
        """The symbols of one kind that these expressions read."""
        return [self.nodes[index].label for index in self.needed(expressions) if self.nodes[index].operation == kind]

    def evaluate(self, expressions: list[int], scope: Mapping[tuple[str, str], Any]) -> list[Any]:
        """With NumPy, given a number or an array for each (kind, name)."""
        values: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for index in self.needed(expressions):
                operation, arguments, label = self.nodes[index]
                if arguments:
                    values[index] = PRIMITIVES[operation](*(values[argument] for argument in arguments))
                else:
                    values[index] = float(label) if operation == "number" else scope[operation, label]
        return [values[index] for index in expressions]


class Parser:
    """Reads one text by precedence climbing. `key` names it in messages, and `resolve` gives a name's expression."""

    def __init__(self, graph: Graph, text: str, key: str, resolve: Callable[[str], int], own: bool = False) -> None:
        self._graph, self._text, self._key, self._resolve, self._own = graph, text, key, resolve, own
        if len(text) > _LONGEST:
            self._refuse(f"is longer than {_LONGEST:,} characters", "Name its parts under model.derived.")
        self._tokens = ["", *reversed(_TOKEN.findall(text))]

    def whole(self) -> int:
        expression = self._expression(0, 0)
        self._expect("")
        return expression

    def call(self, signatures: Mapping[str, tuple[str, ...]]) -> tuple[str, list[int]]:
        """A text that is one call of a distribution: its name and arguments."""
        name = self._tokens.pop()
        if name.lower() not in signatures:
            self._refuse("must be a distribution, such as poisson(rho * I)", suggestion(name, signatures))
        name = name.lower()
        arguments = self._arguments(0)
        self._expect("")
        if len(arguments) != len(signatures[name]):
            self._refuse("has the wrong number of arguments", f"Write {name}({', '.join(signatures[name])}).")
        return name, arguments

    def _refuse(self, problem: str, fix: str) -> NoReturn:
        raise InputError(f"{self._key}: {self._text!r:.80} {problem}. {fix}")

    def _unexpected(self, token: str, wanted: str) -> NoReturn:
        found = f"has '{token:.30}'" if token else "ends"
        fixes = {"=": "Give arguments in order, without names, and compare with ==.", "[": "Use round brackets."}
        self._refuse(f"{found} where {wanted} should come", fixes.get(token, "Write it like beta * I / N."))

    def _expect(self, token: str) -> None:
        if self._tokens[-1] != token:
            self._unexpected(self._tokens[-1], f"'{token}'" if token else "an operator")
        self._tokens.pop()

    def _apply(self, function: str, *arguments: int) -> int:
        if function in _STEPPED and not self._own:
            self._graph.smooth &= not any("parameter" in self._graph.kinds[argument] for argument in arguments)
        return self._graph.apply(function, *arguments)

    def _expression(self, least: int, depth: int) -> int:
        if depth > _DEEPEST:
            self._refuse("is nested too deeply", "Name its parts under model.derived.")
        left, compared = self._operand(depth), None
        while True:
            operator = _ALIASES.get(self._tokens[-1], self._tokens[-1])
            binding = 0 if self._tokens[-1] in FUNCTIONS else _BINDING.get(operator, 0)
            if binding <= least:
                return left
            self._tokens.pop()
            right = self._expression(_SIGN if operator == "pow" else binding, depth + 1)
            if binding == _COMPARING and compared is not None:  # 10 < t < 20
                left = self._apply("&", left, self._apply(operator, compared, right))
            else:
                left = self._apply(operator, left, right)
            compared = right if binding == _COMPARING else None

    def _operand(self, depth: int) -> int:
        token = self._tokens.pop()
        if token in ("-", "+"):
            return self._apply(token, self._graph.number(0), self._expression(_SIGN, depth + 1))
        if token == "(":
            inner = self._expression(0, depth + 1)
            self._expect(")")
            return inner
        if _NUMBER.fullmatch(token):
            return self._graph.number(float(token))
        if len(token) > 2 and token[0] == "`":
            return self._resolve(token[1:-1])
        if not NAME.fullmatch(token):
            self._unexpected(token, "a number or a name")
        return self._function(token, depth) if self._tokens[-1] == "(" else self._resolve(token)

    def _function(self, name: str, depth: int) -> int:
        function = _ALIASES.get(name, name)
        if function not in FUNCTIONS:
            self._refuse(
                f"calls '{name:.30}', which is no function (to multiply, write *)", suggestion(name, FUNCTIONS)
            )
        arguments = self._arguments(depth)
        while function in ("min", "max") and len(arguments) > 2:
            arguments.append(self._apply(function, arguments.pop(), arguments.pop()))
        arity = _ARITIES.get(function) or 1 + ("b" in NAME.findall(_COMPOSED[function]))
        if len(arguments) != arity:
            self._refuse(f"gives {name} the wrong number of arguments", f"Give it {arity}.")
        return self._apply(function, *arguments)

    def _arguments(self, depth: int) -> list[int]:
        self._expect("(")
        arguments = [self._expression(0, depth + 1)]
        while self._tokens[-1] == ",":
            self._tokens.pop()
            arguments.append(self._expression(0, depth + 1))
        self._expect(")")
        return arguments
