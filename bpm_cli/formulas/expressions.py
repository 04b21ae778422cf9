"""An expression in R's syntax to a tree, with R's precedence. Python's spellings are read too.

The tree is made of Python's own node types, so that `ast.unparse` gives every expression one spelling.
"""

import ast
import re
from typing import Any

MOST_TOKENS = 300
NAME = r"(?:[^\W\d]|\.[^\W\d])[\w.]*"

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?"
_TOKEN = re.compile(rf"""{_NUMBER}|`[^`]+`|"[^"]*"|'[^']*'|(?:\w+::)?{NAME}|%(?:in|/)?%|[<>=!]=|\*\*|//|\S""")
_NOT, _COMPARISON, _SIGN, _POWER = 3, 4, 11, 12
_BINARY: dict[str, tuple[int, Any]] = {
    "|": (1, ast.BitOr),
    "&": (2, ast.BitAnd),
    **{"==": (4, ast.Eq), "!=": (4, ast.NotEq), "<": (4, ast.Lt), "<=": (4, ast.LtE)},
    **{">": (4, ast.Gt), ">=": (4, ast.GtE)},
    **{"+": (7, ast.Add), "-": (7, ast.Sub)},
    **{"*": (8, ast.Mult), "/": (8, ast.Div), "%": (8, ast.Mod), "//": (8, ast.FloorDiv)},
    **{"%%": (9, ast.Mod), "%/%": (9, ast.FloorDiv), "%in%": (9, ast.In)},
    **{"^": (12, ast.Pow), "**": (12, ast.Pow)},
}
"""Each operator's precedence and node."""
_AS_IN_PYTHON = {"|": (5, ast.BitOr), "&": (6, ast.BitAnd)}
_UNARY: dict[str, tuple[int, Any]] = {"-": (_SIGN, ast.USub), "+": (_SIGN, ast.UAdd), "!": (_NOT, ast.Not)}


def parse_expression(text: str, as_in_python: bool = False) -> ast.expr:
    """Raises a ValueError that says what is wrong. A name's `id` is as it was spelt, backticks included."""
    tokens = _TOKEN.findall(text)
    if len(tokens) > MOST_TOKENS:
        raise ValueError("it is too long, so compute it as a column of the file")
    parser = _Parser(tokens, _BINARY | _AS_IN_PYTHON if as_in_python else _BINARY)
    try:
        tree = parser.expression()
    except RecursionError:
        raise ValueError("its brackets nest too deep") from None
    parser.expect("")
    return tree


class _Parser:
    def __init__(self, tokens: list[str], binary: dict[str, tuple[int, Any]]) -> None:
        self.ahead, self.binary = ["", "", *reversed(tokens)], binary

    def takes(self, token: str) -> bool:
        found = self.ahead[-1] == token
        if found:
            self.ahead.pop()
        return found

    def expect(self, token: str) -> None:
        if not self.takes(token):
            raise _unexpected(self.ahead[-1])

    def expression(self, least: int = 0) -> ast.expr:
        tree, previous = self.operand(), 0
        while self.ahead[-1] in self.binary and self.binary[self.ahead[-1]][0] > least:
            rank, node = self.binary[self.ahead.pop()]
            if rank == previous == _COMPARISON:
                raise ValueError("comparisons cannot be chained, so write them as in `1 < x & x < 2`")
            right, previous = self.expression(rank - (rank == _POWER)), rank
            compares = issubclass(node, ast.cmpop)
            tree = ast.Compare(tree, [node()], [right]) if compares else ast.BinOp(tree, node(), right)
        return tree

    def operand(self) -> ast.expr:
        token = self.ahead.pop()
        if token in _UNARY:
            rank, node = _UNARY[token]
            return ast.UnaryOp(node(), self.expression(rank))
        if token == "(":
            tree = self.expression()
            self.expect(")")
            return tree
        if token == "[":
            return self.listed("]")
        if re.fullmatch(_NUMBER, token):
            digits = token.removesuffix("L")
            return ast.Constant(int(digits) if digits.isdigit() else float(digits))
        if len(token) > 1 and token[0] in "'\"":
            return ast.Constant(token[1:-1])
        if not re.match(rf"`.|{NAME}", token):
            raise _unexpected(token)
        if not self.takes("("):
            return ast.Name(token)
        if token == "c":
            return self.listed(")")
        return ast.Call(ast.Name(token), *self.arguments(")"), col_offset=len(self.ahead))

    def listed(self, closing: str) -> ast.List:
        items, named = self.arguments(closing)
        if named:
            raise _unexpected("=")
        return ast.List(items)

    def arguments(self, closing: str) -> tuple[list[ast.expr], list[ast.keyword]]:
        plain: list[ast.expr] = []
        named: list[ast.keyword] = []
        while not self.takes(closing):
            if plain or named:
                self.expect(",")
            if self.ahead[-2] == "=":
                name, _ = self.ahead.pop(), self.ahead.pop()
                named.append(ast.keyword(name, self.expression()))
            else:
                plain.append(self.expression())
        return plain, named


def _unexpected(token: str) -> ValueError:
    advice = {":": ": list numbers as c(1, 2, 3)", "$": ": name the column alone", "=": ": compare with `==`"}
    return ValueError(f"`{token}` cannot stand there{advice.get(token, '')}" if token else "it ends too soon")
