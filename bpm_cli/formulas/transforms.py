"""One variable of a formula, which is a column or a transform of columns: its tree, and the columns that it reads."""

import ast
import re
from dataclasses import dataclass, field
from typing import Any, NoReturn

from bpm_cli.conventions import CURRENT, Conventions
from bpm_cli.errors import InputError
from bpm_cli.expressions.evaluator import Evaluator
from bpm_cli.expressions.functions import CONSTANTS
from bpm_cli.expressions.parser import (
    BITWISE_LOGIC,
    NAME,
    R_GRAMMAR,
    ExpressionError,
    function_of,
    name_of,
    parse,
    tokens_of,
)
from bpm_cli.formulas.contrasts import NAMED_CONTRASTS, SUPPORTED
from bpm_cli.formulas.functions import FACTORS, TRANSFORMS, Use, is_allowed, refusal

_MOST_TOKENS = 300
"""A variable's tree is spelt out by recursion, and becomes a coefficient's name."""
_WITH_SWITCHES = ("scale", "poly", "factor", "mean", "median", "min", "max", "sd", "var")
"""After the first argument of these, `T` and `F` are true and false, and not columns."""
_PRECEDENCE: tuple[Use, ...] = ("either", "numbers", "dates", "labels")
"""A column that a variable uses in several ways is read in the last of them."""


@dataclass(frozen=True)
class Variable:
    name: str
    tree: ast.expr
    reads: dict[str, str]
    """The `Use` of each column."""
    conventions: Conventions = CURRENT
    learnt: dict[int, dict[str, Any]] = field(default_factory=dict)
    """What each call found when the variable was first evaluated, such as a mean or knots."""
    notes: list[str] = field(default_factory=list)
    """What that evaluation has to tell the user."""

    @property
    def function(self) -> str | None:
        return function_of(self.tree) if isinstance(self.tree, ast.Call) else None

    @property
    def learns(self) -> bool:
        """Whether its value in one row depends on the numbers in the others."""
        called = (function_of(node) for node in ast.walk(self.tree) if isinstance(node, ast.Call))
        return any(name in TRANSFORMS and TRANSFORMS[name].learns for name in called)

    @property
    def column(self) -> str | None:
        """The column, if the variable is nothing more than it or `factor` of it."""
        tree = self.tree
        if isinstance(tree, ast.Call) and self.function in FACTORS and len(tree.args) == 1:
            tree = tree.args[0]
        return next(iter(self.reads), None) if isinstance(tree, ast.Name) else None


def names_contrasts(call: ast.Call, argument: ast.expr) -> bool:
    """Whether an argument is the `contr.sum` of `C(x, contr.sum)`."""
    is_bare = isinstance(argument, ast.Name) and argument.id not in CONSTANTS
    return is_bare and function_of(call) == "C" and argument not in call.args[:1]


def parse_variable(text: str, expression: bool = False, conventions: Conventions = CURRENT) -> Variable:
    """Check one variable of a formula, which as an `expression` may be a constant. No column is looked at.

    Under old `conventions`, `&` and `|` group as in Python, and knots are taken in the order given.
    """
    if re.fullmatch(rf"`[^`]+`|{NAME}", text):
        name = text.strip("`")
        return Variable(name, ast.Name(f"`{name}`"), {name: "either"}, conventions)
    try:
        if len(tokens_of(text)) > _MOST_TOKENS:
            raise ExpressionError("it is too long, so compute it as a column of the file")
        tree = parse(text, R_GRAMMAR if conventions.parses_as_r else BITWISE_LOGIC)
    except ExpressionError as error:
        if (called := re.match(r"([\w.:]+) ?\(", text)) and called[1] != "c":
            _checked_function(ast.Call(ast.Name(called[1]), [], []))
        raise InputError(f"`{text[:80]}` is not allowed: {error}.") from None
    reads: dict[str, str] = {}
    for name, use in sorted(_uses(tree, "numbers"), key=lambda read: _PRECEDENCE.index(read[1])):
        reads[name] = use if use != "either" or conventions.codes_as_r else "numbers"
    if not reads and not expression:
        raise InputError(f"`{text[:80]}` uses no column.")
    for call in ast.walk(tree):
        if isinstance(call, ast.Call) and function_of(call) in ("bs", "ns") and conventions.parses_as_r:
            _sort_knots(call)
    return Variable(ast.unparse(tree), tree, reads, conventions)


def _checked_function(call: ast.Call) -> str:
    if not is_allowed(function := function_of(call)):
        raise InputError(refusal(ast.unparse(call.func), function))
    return function


def _sort_knots(call: ast.Call) -> None:
    def refuse(_: str = "") -> NoReturn:
        raise InputError("a spline's knots must be numbers. For knots at quantiles give df alone.")

    for node in (*call.args, *(keyword.value for keyword in call.keywords)):
        if isinstance(node, ast.List):
            try:
                node.elts.sort(key=Evaluator(refuse).value)
            except ExpressionError:
                refuse()


def _uses(node: ast.expr, use: Use) -> list[tuple[str, Use]]:
    """The columns under a node, each with how it is used. Every function on the way is checked."""
    children: list[tuple[ast.expr, Use]]
    match node:
        case ast.Subscript():
            raise InputError(f"the index `{ast.unparse(node)[:80]}` is not allowed. Name a whole column.")
        case ast.Name(id=spelling):
            return [] if spelling in CONSTANTS else [(name_of(node), use)]
        case ast.Compare(left=left, comparators=others):
            children = [(side, _compared_as(node)) for side in (left, *others)]
        case ast.Call():
            children = _arguments(node)
        case _:
            children = [(child, "numbers") for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
    return [found for child, child_use in children for found in _uses(child, child_use)]


def _compared_as(comparison: ast.Compare) -> Use:
    sides = [item for side in (comparison.left, *comparison.comparators) for item in getattr(side, "elts", [side])]
    words = [side.value for side in sides if isinstance(side, ast.Constant) and isinstance(side.value, str)]
    tests_order = not isinstance(comparison.ops[0], ast.Eq | ast.NotEq | ast.In)
    if any(isinstance(side, ast.Call) and function_of(side) == "as.Date" for side in sides):
        return "dates"
    if words:
        return "dates" if tests_order and re.match(r"\d{4}-\d\d-\d\d", words[0]) else "labels"
    return "either"


def _arguments(call: ast.Call) -> list[tuple[ast.expr, Use]]:
    function = _checked_function(call)
    values = [*call.args, *(keyword.value for keyword in call.keywords)]
    arguments: list[tuple[ast.expr, Use]] = []
    for place, value in enumerate(values):
        if place and function in _WITH_SWITCHES and isinstance(value, ast.Name) and value.id in ("T", "F"):
            value.id = "TRUE" if value.id == "T" else "FALSE"
        if names_contrasts(call, value):
            if ast.unparse(value) not in NAMED_CONTRASTS:
                raise InputError(f"the contrasts `{ast.unparse(value)}` are not supported. {SUPPORTED}")
        elif function == "ifelse" and place and any(isinstance(getattr(each, "value", 0), str) for each in values):
            arguments.append((value, "labels"))
        else:
            is_subject = place == 0 and function in TRANSFORMS
            arguments.append((value, TRANSFORMS[function].use if is_subject else "numbers"))
    return arguments
