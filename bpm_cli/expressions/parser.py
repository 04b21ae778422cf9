"""An expression in R's syntax to a tree, by precedence climbing. Python's spellings of the operators are read too.

The tree is made of Python's own node types, so that `ast.unparse` gives every expression one spelling. The parser
gives no meaning to a name, a call or an index: the back ends do.
"""

import ast
import re
from collections.abc import Iterable, Mapping
from enum import IntEnum
from typing import Any, NamedTuple

NAME = r"(?:[^\W\d]|\.[^\W\d])[\w.]*"
LONGEST = 10_000
"""In characters. It bounds the time that reading an expression takes."""
DEEPEST = 100
"""Brackets, signs and powers within one another. It keeps the back ends inside Python's limit on recursion."""

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?"
_TOKEN = rf"""{_NUMBER}|`[^`]+`|"[^"]*"|'[^']*'|(?:\w+::)?{NAME}|%(?:in|/)?%|[<>=!]=|\*\*|//|&&|\|\||\S"""
_MOST_DIGITS = 300
"""Of a whole number that a float can hold."""


class ExpressionError(ValueError):
    """Its text is a clause that says what is wrong, for the caller to put after the place of the expression."""


class Rank(IntEnum):
    """How tightly an operator binds, as in R's `?Syntax`."""

    NONE = 0
    OR = 1
    AND = 2
    NOT = 3
    COMPARISON = 4
    BITWISE_OR = 5
    BITWISE_AND = 6
    SUM = 7
    PRODUCT = 8
    SPECIAL = 9
    SIGN = 10
    POWER = 11


class Operator(NamedTuple):
    rank: Rank
    node: Any


Grammar = Mapping[str, Operator]
"""The binary operators, by their spelling."""

R_GRAMMAR: Grammar = {
    **dict.fromkeys(["|", "||", "or"], Operator(Rank.OR, ast.BitOr)),
    **dict.fromkeys(["&", "&&", "and"], Operator(Rank.AND, ast.BitAnd)),
    "==": Operator(Rank.COMPARISON, ast.Eq),
    "!=": Operator(Rank.COMPARISON, ast.NotEq),
    "<": Operator(Rank.COMPARISON, ast.Lt),
    "<=": Operator(Rank.COMPARISON, ast.LtE),
    ">": Operator(Rank.COMPARISON, ast.Gt),
    ">=": Operator(Rank.COMPARISON, ast.GtE),
    "+": Operator(Rank.SUM, ast.Add),
    "-": Operator(Rank.SUM, ast.Sub),
    "*": Operator(Rank.PRODUCT, ast.Mult),
    "/": Operator(Rank.PRODUCT, ast.Div),
    "%": Operator(Rank.PRODUCT, ast.Mod),
    "//": Operator(Rank.PRODUCT, ast.FloorDiv),
    "%%": Operator(Rank.SPECIAL, ast.Mod),
    "%/%": Operator(Rank.SPECIAL, ast.FloorDiv),
    "%in%": Operator(Rank.SPECIAL, ast.In),
    **dict.fromkeys(["^", "**"], Operator(Rank.POWER, ast.Pow)),
}
BITWISE_LOGIC: Grammar = {
    **R_GRAMMAR,
    "|": Operator(Rank.BITWISE_OR, ast.BitOr),
    "&": Operator(Rank.BITWISE_AND, ast.BitAnd),
}
"""For stored runs whose formulas group `&` and `|` as Python does."""
LOOSE_MODULO: Grammar = {**R_GRAMMAR, "%%": R_GRAMMAR["%"]}
"""For stored runs whose rates group `%%` like `*`."""

_UNARY = {
    "-": Operator(Rank.SIGN, ast.USub),
    "+": Operator(Rank.SIGN, ast.UAdd),
    "!": Operator(Rank.NOT, ast.Not),
}
_ADVICE = {
    ":": "; list numbers as c(1, 2, 3)",
    "$": "; name the column alone",
    "=": "; compare with `==`",
}


def tokens_of(text: str, names: Iterable[str] = ()) -> list[str]:
    """Each of `names` is one token wherever it stands whole, and comes out in backticks."""
    unusual = sorted((name for name in names if not re.fullmatch(NAME, name)), key=len, reverse=True)
    whole = "|".join(map(re.escape, unusual)) or "(?!)"
    found = re.finditer(rf"({whole})(?![\w.])|{_TOKEN}", text)
    return [f"`{each[1]}`" if each[1] else each[0] for each in found]


def parse(text: str, grammar: Grammar = R_GRAMMAR, names: Iterable[str] = ()) -> ast.expr:
    """The tree of a text, in which `names` such as `ar[1]` or `sd_a:b__Intercept` need no backticks.

    `c(1, 2)` is an `ast.List`, `S[a]` an `ast.Subscript`, and `1 < x < 2` one `ast.Compare`. A call's `col_offset`
    tells it from the other calls of the text.
    """
    if len(text) > LONGEST:
        raise ExpressionError(f"it is longer than {LONGEST:,} characters")
    parser = _Parser(tokens_of(text, names), grammar)
    tree = parser.expression(Rank.NONE)
    parser.expect("")
    return tree


def name_of(node: ast.Name) -> str:
    """Without backticks, which its `id` keeps."""
    return node.id[1:-1] if node.id.startswith("`") else node.id


def function_of(call: ast.Call) -> str:
    """Without a prefix such as `splines::` or `np.`."""
    return re.sub(r"^(\w+::)?((np|numpy)\.)?", "", ast.unparse(call.func))


class _Parser:
    def __init__(self, tokens: list[str], grammar: Grammar) -> None:
        self._ahead = ["", "", *reversed(tokens)]
        self._grammar = grammar
        self._depth = 0

    def _takes(self, token: str) -> bool:
        found = self._ahead[-1] == token
        if found:
            self._ahead.pop()
        return found

    def expect(self, token: str) -> None:
        if not self._takes(token):
            raise _unexpected(self._ahead[-1], f"`{token}`" if token else "an operator")

    def expression(self, least: int) -> ast.expr:
        """As far as the next operator that binds no more tightly than `least`."""
        self._depth += 1
        if self._depth > DEEPEST:
            raise ExpressionError("it is nested too deeply")
        tree = self._operand()
        previous = Rank.NONE
        while (operator := self._grammar.get(self._ahead[-1])) and operator.rank > least:
            self._ahead.pop()
            right = self.expression(Rank.SIGN if operator.rank == Rank.POWER else operator.rank)
            if isinstance(tree, ast.Compare) and operator.rank == previous == Rank.COMPARISON:
                tree.ops.append(operator.node())
                tree.comparators.append(right)
            elif issubclass(operator.node, ast.cmpop):
                tree = ast.Compare(tree, [operator.node()], [right])
            else:
                tree = ast.BinOp(tree, operator.node(), right)
            previous = operator.rank
        self._depth -= 1
        return tree

    def _operand(self) -> ast.expr:
        token = self._ahead.pop()
        if token in _UNARY:
            operator = _UNARY[token]
            return ast.UnaryOp(operator.node(), self.expression(operator.rank))
        if token == "(":
            tree = self.expression(Rank.NONE)
            self.expect(")")
            return tree
        if token == "[":
            return ast.List(self._items("]"))
        if re.fullmatch(_NUMBER, token):
            digits = token.removesuffix("L")
            is_whole = digits.isdigit() and len(digits) <= _MOST_DIGITS
            return ast.Constant(int(digits) if is_whole else float(digits))
        if len(token) > 1 and token[0] in "'\"":
            return ast.Constant(token[1:-1])
        if not re.match(rf"`.|{NAME}", token):
            raise _unexpected(token, "a number or a name")
        if self._takes("["):
            return ast.Subscript(ast.Name(token), ast.Tuple(self._items("]")))
        if not self._takes("("):
            return ast.Name(token)
        if token == "c":
            return ast.List(self._items(")"))
        plain, named = self._arguments(")")
        return ast.Call(ast.Name(token), plain, named, col_offset=len(self._ahead))

    def _items(self, closing: str) -> list[ast.expr]:
        items, named = self._arguments(closing)
        if named:
            raise _unexpected("=", "a comma")
        return items

    def _arguments(self, closing: str) -> tuple[list[ast.expr], list[ast.keyword]]:
        plain: list[ast.expr] = []
        named: list[ast.keyword] = []
        while not self._takes(closing):
            if (plain or named) and not self._takes(","):
                raise _unexpected(self._ahead[-1], f"`{closing}`")
            if self._ahead[-2] == "=":
                name = self._ahead.pop()
                self.expect("=")
                named.append(ast.keyword(name, self.expression(Rank.NONE)))
            else:
                plain.append(self.expression(Rank.NONE))
        return plain, named


def _unexpected(token: str, wanted: str) -> ExpressionError:
    found = f"has `{token:.30}`" if token else "ends"
    return ExpressionError(f"it {found} where {wanted} should come{_ADVICE.get(token, '')}")
