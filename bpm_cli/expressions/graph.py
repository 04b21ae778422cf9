"""The compiled back end: expressions as one graph of the dozen primitive operations that `program` runs.

An expression is the number of its last node. Equal parts are one node, and parts without symbols are worked out.
"""

import ast
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

from bpm_cli.errors import InputError
from bpm_cli.expressions.evaluator import computed
from bpm_cli.expressions.functions import CONSTANTS, FUNCTIONS
from bpm_cli.expressions.interpreter import Interpreter
from bpm_cli.expressions.parser import LOOSE_MODULO, R_GRAMMAR, ExpressionError, function_of, name_of, parse

PRIMITIVES = ("+", "-", "*", "/", "<", "==", "where", "exp", "ln", "sqrt", "floor", "lgamma", "log_pnorm", "sin")
KNOWN = frozenset({"column", "time"})
"""The kinds of symbol whose values the data give. What depends on no other is computed with NumPy, beforehand."""

_INEXACT_WHEN_LOWERED = ("mod", "%/%", "pow", "round")
"""A last bit can move these by a whole step, so on the data they are computed as in a formula."""
_LARGEST_MULTIPLIED_POWER = 64
"""Beyond this, the products cost more than a logarithm and an exponential."""

_template = cache(parse)

Rewrite = Callable[[ast.expr], ast.expr]
"""A caller's change to a tree before it is read, such as writing out its indices."""


class Node(NamedTuple):
    operation: str
    """A function, or the kind of a leaf: `number`, `parameter`, `state`, `column` or `time`."""
    arguments: tuple[int, ...] = ()
    label: str = ""
    """A leaf's name, or its number in full."""


class Graph:
    """Unless `as_r`, `%%` groups like `*` and `round` takes a half upwards, as some stored runs need."""

    def __init__(self, as_r: bool = True) -> None:
        self.as_r = as_r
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

    def constants(self) -> dict[str, int]:
        """`pi`, `TRUE` and the like, for a caller to offer wherever a model has no such name of its own."""
        return {name: self.number(value) for name, value in CONSTANTS.items()}

    def symbol(self, kind: str, name: str) -> int:
        return self._add(Node(kind, label=name), [kind])

    def value(self, expression: int) -> float:
        """Of an expression without symbols."""
        return float(self.nodes[expression].label)

    def apply(self, function: str, *arguments: int) -> int:
        """One of `FUNCTIONS`, with all its arguments."""
        kinds = frozenset().union(*(self.kinds[argument] for argument in arguments))
        if (simpler := self._simplified(function, arguments)) is not None:
            return simpler
        is_direct = self.as_r and kinds <= KNOWN and function in _INEXACT_WHEN_LOWERED
        definition = FUNCTIONS[function]
        if definition.lowered and not is_direct:
            return self.fill(definition.lowered, dict(zip(definition.arguments, arguments, strict=True)))
        if not kinds:
            return self.number(computed(function, *map(self.value, arguments)))
        if function not in PRIMITIVES and not kinds <= KNOWN:
            raise ExpressionError(f"{function} can be taken only of numbers, columns and the time")
        return self._add(Node(function, arguments), kinds)

    def _simplified(self, function: str, arguments: tuple[int, ...]) -> int | None:
        """A shorter form, if a constant argument allows one."""
        first, last = arguments[0], arguments[-1]
        if function == "where" and not self.kinds[first]:
            return arguments[1 if self.value(first) else 2]
        if self.kinds[last]:
            return None
        constant = self.value(last)
        if function in ("*", "/") and constant == 1:
            return first
        if function == "pow" and constant.is_integer() and abs(constant) <= _LARGEST_MULTIPLIED_POWER:
            return self._multiplied(first, int(constant))
        if function == "round" and constant == 0 and not self.as_r:
            return self.fill("floor(x + 0.5)", {"x": first})
        return None

    def _multiplied(self, base: int, power: int) -> int:
        """A whole power, which is exact and takes a negative base."""
        if power < 0:
            return self.apply("/", self.number(1), self._multiplied(base, -power))
        if power < 2:
            return base if power else self.number(1)
        return self.apply("*", self._multiplied(base, power // 2), self._multiplied(base, power - power // 2))

    def fill(self, template: str, symbols: Mapping[str, int]) -> int:
        """One of the package's own expressions, with these in place of its names."""
        return _Lowering(self, (self.constants() | dict(symbols)).__getitem__, is_own=True).value(_template(template))

    def read(self, text: str, key: str, resolve: Callable[[str], int], rewrite: Rewrite | None = None) -> int:
        """A user's expression. `key` names it in messages, and `resolve` gives each name's expression."""
        with _refusing(text, key):
            return _Lowering(self, resolve).value(self._parsed(text, rewrite))

    def read_distribution(
        self,
        text: str,
        key: str,
        resolve: Callable[[str], int],
        signatures: Mapping[str, tuple[str, ...]],
        rewrite: Rewrite | None = None,
    ) -> tuple[str, list[int]]:
        """A text that is one call of a distribution: its name and its arguments."""
        with _refusing(text, key):
            tree = self._parsed(text, rewrite)
            spelling = function_of(tree) if isinstance(tree, ast.Call) else text
            name = spelling.lower()
            if not isinstance(tree, ast.Call) or name not in signatures:
                # The nearest spelling is no advice: log_normal is not a slip for normal.
                choices = ", ".join(signatures)
                raise ExpressionError(f"it must be a distribution, such as poisson(rho * I). Choose from: {choices}")
            if tree.keywords or len(tree.args) != len(signatures[name]):
                arguments = ", ".join(signatures[name])
                raise ExpressionError(f"it has the wrong arguments. Write {name}({arguments}), in order, without names")
            lowering = _Lowering(self, resolve)
            return name, [lowering.value(argument) for argument in tree.args]

    def _parsed(self, text: str, rewrite: Rewrite | None) -> ast.expr:
        tree = parse(text, R_GRAMMAR if self.as_r else LOOSE_MODULO)
        return rewrite(tree) if rewrite else tree

    def substituted(self, expressions: Iterable[int], replacements: Mapping[int, int]) -> list[int]:
        """The expressions with other nodes in place of some. A node that is its own replacement stays whole."""
        expressions = list(expressions)
        new = dict(replacements)
        for index in self.needed(expressions):
            if index not in new:
                operation, arguments, _ = self.nodes[index]
                changed = tuple(new[argument] for argument in arguments)
                new[index] = index if changed == arguments else self.apply(operation, *changed)
        return [new[index] for index in expressions]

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
        for index in self.needed(expressions):
            operation, arguments, label = self.nodes[index]
            if arguments:
                values[index] = 1.0 * computed(operation, *(values[argument] for argument in arguments))
            else:
                values[index] = float(label) if operation == "number" else scope[operation, label]
        return [values[index] for index in expressions]


class _Lowering(Interpreter):
    """Adds a tree to a graph. The jumps in the package's own expressions cancel, and do not count against `smooth`."""

    def __init__(self, graph: Graph, resolve: Callable[[str], int], is_own: bool = False) -> None:
        self._graph = graph
        self._resolve = resolve
        self._is_own = is_own

    def number(self, value: float) -> int:
        return self._graph.number(value)

    def name(self, node: ast.Name) -> int:
        return self._resolve(name_of(node))

    def apply(self, function: str, *arguments: int) -> int:
        graph = self._graph
        if FUNCTIONS[function].jumps and not self._is_own:
            graph.smooth &= not any("parameter" in graph.kinds[argument] for argument in arguments)
        return graph.apply(function, *arguments)


@contextmanager
def _refusing(text: str, key: str) -> Iterator[None]:
    try:
        yield
    except ExpressionError as error:
        ending = "" if str(error).endswith("?") else "."
        raise InputError(f"{key}: {text!r:.80} cannot be read: {error}{ending}") from None
