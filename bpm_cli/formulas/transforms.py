"""One variable of a formula: a column, or a transform of columns.

Its text is parsed to a tree, whose functions are checked against a list and then interpreted here. It is never
passed to `eval`.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.conventions import CURRENT, Conventions
from bpm_cli.errors import InputError
from bpm_cli.expressions.parser import BITWISE_LOGIC, NAME, R_GRAMMAR, parse
from bpm_cli.files.cells import Text
from bpm_cli.formulas import functions
from bpm_cli.formulas.contrasts import CODINGS
from bpm_cli.formulas.functions import FACTORS, FUNCTIONS, LEARNING, OF_LABELS, Basis, Learnt, level_of

Value = Floats | Text | Basis

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Not: np.logical_not,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: np.isin,
}
_CONSTANTS = {"pi": np.pi, "np.pi": np.pi, "True": True, "False": False, "TRUE": True, "FALSE": False}
_SWITCHES = ("raw", "center", "scale", "na.rm")
"""Arguments for which `T` and `F` are true and false, and not columns."""


@dataclass(frozen=True)
class Variable:
    name: str
    tree: ast.expr
    reads: dict[str, str]
    """How it uses each column: as `numbers`, as `labels`, or as `either`, whichever the column holds."""
    learnt: dict[int, Learnt] = field(default_factory=dict)
    """What each call found when the variable was first evaluated, such as a mean or knots."""

    @property
    def function(self) -> str | None:
        return _function(self.tree) if isinstance(self.tree, ast.Call) else None

    @property
    def coding(self) -> str | None:
        """A factor's contrasts, unless they are against a reference level."""
        if not isinstance(self.tree, ast.Call):
            return None
        return "poly" if self.function == "ordered" else CODINGS.get(_named_coding(self.tree) or "")

    @property
    def logical(self) -> bool:
        """Whether it is true or false, as `I(x > 2)` is."""
        tree = self.tree
        if isinstance(tree, ast.Call) and self.function == "I" and tree.args:
            tree = tree.args[0]
        return isinstance(tree, ast.Compare) or isinstance(getattr(tree, "op", None), ast.BitAnd | ast.BitOr | ast.Not)

    @property
    def column(self) -> str | None:
        """The column, if the variable is nothing more than it or `factor` of it."""
        tree = self.tree
        if isinstance(tree, ast.Call) and self.function in FACTORS and len(tree.args) == 1:
            tree = tree.args[0]
        return next(iter(self.reads), None) if isinstance(tree, ast.Name) else None


def _function(call: ast.Call) -> str:
    return re.sub(r"^(\w+::)?((np|numpy|as)\.)?", "", ast.unparse(call.func))


def _named_coding(call: ast.Call) -> str | None:
    """The second argument of `C(x, contr.sum)`."""
    name = getattr(call.args[1], "id", None) if _function(call) == "C" and len(call.args) == 2 else None
    return name if name in (*CODINGS, "contr.treatment", "treatment", "Treatment") else None


def _plain_arguments(call: ast.Call) -> list[ast.expr]:
    return call.args[:1] if _named_coding(call) else call.args


def parse_variable(text: str, expression: bool = False, conventions: Conventions = CURRENT) -> Variable:
    """Check one variable of a formula, which as an `expression` may be a constant. Nothing is evaluated.

    Under old `conventions`, `&` and `|` group as in Python, and knots are taken in the order given.
    """
    if re.fullmatch(rf"`[^`]+`|{NAME}", text):
        name = text.strip("`")
        return Variable(name, ast.Name(f"`{name}`"), {name: "either"})
    called = re.match(r"([\w.:]+) ?\(", text)
    try:
        tree = parse(text, R_GRAMMAR if conventions.parses_as_r else BITWISE_LOGIC)
    except ValueError as error:
        if called and called[1] != "c":
            _check_function(ast.Call(ast.Name(called[1]), [], []))
        raise InputError(f"`{text[:80]}` is not allowed: {error}.") from None
    reads: dict[str, str] = {}
    for name, use in _uses(tree, "numbers"):
        if reads.setdefault(name, use) != use:
            raise InputError(f"`{text[:80]}` uses '{name}' as numbers and as labels.")
    if not reads and not expression:
        raise InputError(f"`{text[:80]}` uses no column.")
    for call in ast.walk(tree):
        if isinstance(call, ast.Call) and _function(call) in ("bs", "ns") and conventions.parses_as_r:
            _sort_knots(call)
    return Variable(ast.unparse(tree), tree, reads)


def _check_function(call: ast.Call) -> str:
    if (function := _function(call)) not in FUNCTIONS:
        raise InputError(functions.refusal(ast.unparse(call.func), function))
    return function


def _sort_knots(call: ast.Call) -> None:
    for node in (*call.args, *(keyword.value for keyword in call.keywords)):
        if isinstance(node, ast.List):
            if _uses(node, "numbers"):
                raise InputError("a spline's knots must be numbers. For knots at quantiles give df alone.")
            node.elts.sort(key=lambda item: np.ravel(evaluate(Variable(ast.unparse(item), item, {}), {}, 1))[0])  # type: ignore[call-overload, arg-type]


def _uses(node: ast.expr, use: str) -> list[tuple[str, str]]:
    """The columns under a node, each with how it is used. Every function on the way is checked."""
    children: list[tuple[ast.expr, str]]
    match node:
        case ast.Subscript() | ast.Compare(ops=[_, _, *_]):
            raise InputError(f"`{ast.unparse(node)}` is not allowed.")
        case ast.Name(id=spelling):
            return [] if spelling in _CONSTANTS else [(spelling.strip("`"), use)]
        case ast.Compare(left=left, comparators=[right]):
            sides = [left, right, *getattr(right, "elts", [])]
            textual = any(isinstance(getattr(side, "value", None), str) for side in sides)
            children = [(side, "labels" if textual else "numbers") for side in (left, right)]
        case ast.Call(keywords=keywords):
            function = _check_function(node)
            for keyword in keywords:
                if keyword.arg in _SWITCHES and (short := getattr(keyword.value, "id", None)) in ("T", "F"):
                    keyword.value = ast.Name("TRUE" if short == "T" else "FALSE")
            values = [*_plain_arguments(node), *(keyword.value for keyword in keywords)]
            for value in values[1:] if function == "C" else ():
                if isinstance(value, ast.Name) and value.id not in _CONSTANTS:
                    raise InputError(f"the contrasts `{value.id}` are not supported. {functions.CONTRASTS}")
            children = [
                (each, "labels" if each is values[0] and function in OF_LABELS else "numbers") for each in values
            ]
        case _:
            children = [(child, "numbers") for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
    return [found for child, child_use in children for found in _uses(child, child_use)]


class NotFinite(Exception):
    """A transform gave NaN or an infinity in the row that is this exception's argument."""


def evaluate(variable: Variable, columns: Mapping[str, Floats | Text], row_count: int) -> Value:
    """A variable's values, given the columns that it reads, none of which has a missing value."""
    try:
        with np.errstate(all="ignore"):
            value = _interpret(variable.tree, variable.learnt, columns)
        if isinstance(value, Text | Basis) or (isinstance(value, np.ndarray) and value.shape == (row_count,)):
            return value
        if isinstance(value, float) and not variable.reads:
            return np.full(row_count, value)
        raise TypeError
    except NotFinite:
        if variable.reads:
            raise
        raise InputError(f"The formula's `{variable.name}` is not a finite number.") from None
    except (TypeError, AttributeError, IndexError, OverflowError):
        raise InputError(
            f"The formula's `{variable.name}` has arguments of the wrong number or kind. Examples: "
            "log(x + 1), I(x^2), I(arm == 'a'), poly(x, 2), ns(x, df = 4), relevel(arm, ref = 'a')."
        ) from None
    except ValueError as error:
        raise InputError(f"The formula's `{variable.name}` cannot be computed: {error}.") from None


def _interpret(node: ast.expr, learnt: dict[int, Learnt], columns: Mapping[str, Floats | Text]) -> Any:
    def inner(child: ast.expr) -> Any:
        return _interpret(child, learnt, columns)

    def number(child: ast.expr) -> Any:
        """R would recycle a list along the rows, which is never what is meant."""
        if isinstance(value := inner(child), Text | Basis | str | list):
            raise TypeError
        return value

    match node:
        case ast.Name(id=spelling):
            return _CONSTANTS[spelling] if spelling in _CONSTANTS else columns[spelling.strip("`")]
        case ast.Constant(value=constant):
            return float(constant) if isinstance(constant, int | float) else constant
        case ast.List(elts=items):
            return [each if isinstance(each, str) else float(each) for each in map(inner, items)]
        case ast.UnaryOp(op=sign, operand=operand):
            value = _OPERATORS[type(sign)](1.0 * number(operand))
        case ast.BinOp(left=left, op=sign, right=right):
            value = _OPERATORS[type(sign)](1.0 * number(left), number(right))
        case ast.Compare(left=left, ops=[sign], comparators=[right]):
            one, other = inner(left), inner(right)
            if isinstance(one, str):
                one, other = other, one
            if not isinstance(one, Text):
                value = _OPERATORS[type(sign)](number(left), other if isinstance(sign, ast.In) else number(right))
            elif isinstance(sign, ast.Eq | ast.NotEq | ast.In):
                wanted = other if isinstance(other, list) and isinstance(sign, ast.In) else [other]
                codes = [one.levels.index(level_of(one, each)) for each in wanted]
                value = np.isin(one.codes, codes, invert=isinstance(sign, ast.NotEq))
            else:
                raise ValueError("labels can be compared only by ==, != and %in%")
        case ast.Call(keywords=keywords):
            name = _function(node)
            read = inner if name in (*OF_LABELS, "bs", "ns") else number
            first = [learnt.setdefault(node.col_offset, {})] if name in LEARNING else []
            named = {str(each.arg).lower().replace(".", "_"): read(each.value) for each in keywords}
            value = FUNCTIONS[name](*first, *map(read, _plain_arguments(node)), **named)
    if isinstance(value, Basis):
        _finite(value.columns)
    return _finite(np.asarray(value))[()] if isinstance(value, np.ndarray | np.generic | bool) else value


def _finite(value: Any) -> Any:
    """Checked at every step, since a comparison or a mean further on would hide the row at fault."""
    if (bad := ~np.isfinite(value)).any():
        raise NotFinite(int(np.argwhere(np.atleast_1d(bad))[0, 0]))
    return value.astype(np.float64, copy=False)
