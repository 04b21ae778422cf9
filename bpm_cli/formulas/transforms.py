"""The transforms that a formula may use, and nothing else.

A variable's text is parsed to a Python syntax tree, which is checked against a short list of node types
and functions and then interpreted here. It is never passed to `eval`.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.files.cells import Text, number_label

MOST_BASIS_COLUMNS = 100
MOST_NODES = 200


@dataclass(frozen=True)
class Basis:
    """The several columns that `poly` or `bs` makes of one."""

    columns: Floats
    first: int = 1
    """The number in the first column's name. Formulaic counts raw powers from 0."""


Value = Floats | Text | Basis


def _center(x: Floats) -> Floats:
    return x - x.mean()


def _scale(x: Floats) -> Floats:
    if np.ptp(x) == 0:
        raise ValueError("its values are all the same")
    return _center(x) / x.std(ddof=1)


def _check_width(x: Floats, width: Any, what: str) -> int:
    most = min(MOST_BASIS_COLUMNS, len(np.unique(x)) - 1)
    if width not in range(1, most + 1):
        raise ValueError(f"{what} must be a whole number from 1 to {most} for these data")
    return int(width)


def _poly(x: Floats, degree: float = 1, raw: bool = False) -> Basis:
    from formulaic.transforms import poly

    columns = poly(x, degree=_check_width(x, degree, "the degree"), raw=bool(raw))
    return Basis(_finite(np.asarray(columns)), first=0 if raw else 1)


def _bs(x: Floats, df: float | None = None, knots: list[float] | None = None, degree: float = 3) -> Basis:
    from formulaic.transforms import basis_spline

    count = None if df is None else _check_width(x, df, "df")
    columns = basis_spline(x, df=count, knots=knots, degree=_check_width(x, degree, "the degree"))
    return Basis(np.column_stack([columns[key] for key in columns if key != 0]))


def _factor(x: Floats | Text, reference: Any = None, *, ref: Any = None) -> Text:
    text = in_level_order(x if isinstance(x, Text) else Text.of_numbers(x))
    reference = ref if reference is None else reference
    if reference is None:
        return text
    first = _level(text, reference)
    return text.ordered([first, *(level for level in text.levels if level != first)])


def _treatment(reference: Any = None, *, base: Any = None) -> Any:
    return base if reference is None else reference


def in_level_order(text: Text) -> Text:
    """A factor with its levels in R's order if it is R's, by value if all are numbers, and else alphabetical."""
    if own := text.own_order("term"):
        return text.ordered(own)
    try:
        return text.ordered(sorted(text.levels, key=lambda level: (float(level.replace(",", ".")), level)))
    except ValueError:
        return text.ordered(sorted(text.levels))


def _level(text: Text, wanted: Any) -> str:
    label = number_label(wanted) if isinstance(wanted, float) else str(wanted)
    if label not in text.levels:
        raise ValueError(f"there is no level '{label}' among: {', '.join(text.levels[:20])}")
    return label


def _unary(function: Callable[..., Any]) -> Callable[..., Any]:
    """A ufunc without its `out` argument, through which a formula could overwrite a column."""
    return lambda x: function(x)


_ELEMENTWISE = ("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sin", "cos", "tanh", "floor")
_OF_NUMBERS: dict[str, Callable[..., Any]] = {
    **{name: _unary(getattr(np, name)) for name in _ELEMENTWISE},
    "minimum": lambda x, y: np.minimum(x, y),
    "maximum": lambda x, y: np.maximum(x, y),
    "center": _center,
    "scale": _scale,
    "poly": _poly,
    "bs": _bs,
    "I": lambda x: x,
    "offset": lambda x: x,
}
_OF_LABELS = ("C", "factor")
_TREATMENTS = ("Treatment", "contr.treatment")
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_CONSTANTS = {"pi": np.pi, "np.pi": np.pi, "True": True, "False": False, "TRUE": True, "FALSE": False}
_WORD = re.compile(r"""("[^"]*"|'[^']*'|\.?\d[\w.]*)|`([^`]+)`|((?:[^\W\d]|\.[^\W\d])[\w.]*)( ?\(| ?=(?!=))?""")


@dataclass(frozen=True)
class Variable:
    """A column, or a transform of columns. The tree's names are keys of `words`, the text they stand for."""

    name: str
    tree: ast.expr
    words: dict[str, str]
    reads: dict[str, str]
    """How it uses each column: as `numbers`, as `labels`, or as `either`, whichever the column holds."""

    @property
    def function(self) -> str | None:
        return _function(self.tree, self.words) if isinstance(self.tree, ast.Call) else None

    @property
    def logical(self) -> bool:
        """Whether it is true or false, as `I(x > 2)` is."""
        tree = (
            self.tree.args[0]
            if isinstance(self.tree, ast.Call) and self.function == "I" and self.tree.args
            else self.tree
        )
        return isinstance(tree, ast.Compare) or isinstance(getattr(tree, "op", None), ast.BitAnd | ast.BitOr)

    @property
    def column(self) -> str | None:
        """The column, if the variable is nothing more than it or `factor` of it."""
        tree = self.tree
        if isinstance(tree, ast.Call) and self.function in _OF_LABELS and len(tree.args) == 1:
            tree = tree.args[0]
        return next(iter(self.reads), None) if isinstance(tree, ast.Name) else None


def _function(call: ast.Call, words: dict[str, str]) -> str:
    name = words[call.func.id] if isinstance(call.func, ast.Name) else ""
    return re.sub(r"^(np|numpy|as)\.", "", name)


def parse_variable(text: str, expression: bool = False) -> Variable:
    """Check one variable of a formula, which as an `expression` may be a constant. Nothing is evaluated."""
    if re.fullmatch(r"`[^`]+`|(?:[^\W\d]|\.[^\W\d])[\w.]*", text):
        name = text.strip("`")
        return Variable(name, ast.Name("w0"), {"w0": name}, {name: "either"})
    words: dict[str, str] = {}
    spellings: dict[str, str] = {}

    # Column names need not be Python names: `class`, `Sepal.Length` and backticked ones are all fine.
    def hide(match: re.Match[str]) -> str:
        if match[1] or "=" in (match[4] or ""):
            return match[0]
        key = f"w{len(words)}"
        words[key], spellings[key] = match[2] or match[3], match[3] or f"`{match[2]}`"
        return key + (match[4] or "")

    hidden = re.sub(r"""("[^"]*"|'[^']*')|\^""", lambda match: match[1] or "**", _WORD.sub(hide, text))
    try:
        tree = ast.parse(hidden, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"`{text[:80]}` is not a valid expression. {_allowed()}") from None
    if sum(1 for _ in ast.walk(tree)) > MOST_NODES:
        raise InputError(f"`{text[:80]}` is too long. Compute it as a column of the file.")
    checker = _Checker(text, words, spellings)
    checker.check(tree, "numbers")
    if not checker.reads and not expression:
        raise InputError(f"`{text[:80]}` uses no column.")
    name = re.sub(r"""("[^"]*"|'[^']*')|\bw\d+\b""", lambda m: spellings.get(m[0], m[0]), ast.unparse(tree))
    return Variable(name, tree, words | checker.constants, checker.reads)


def _allowed() -> str:
    return f"A formula may use arithmetic, comparisons and: {', '.join([*_OF_NUMBERS, *_OF_LABELS])}."


class _Checker:
    """Walks a tree, refusing every node that is not on the list and noting how each column is used."""

    def __init__(self, text: str, words: dict[str, str], spellings: dict[str, str]) -> None:
        self.text, self.words, self.spellings = text, words, spellings
        self.reads: dict[str, str] = {}
        self.constants: dict[str, str] = {}

    def check(self, node: ast.expr, use: str) -> None:
        match node:
            case ast.Name(id=key) if self.spellings.get(key) in _CONSTANTS:
                self.constants[key] = "=" + self.spellings[key]
            case ast.Name(id=key) if key in self.words:
                if self.reads.setdefault(self.words[key], use) != use:
                    raise InputError(f"`{self.text[:80]}` uses '{self.words[key]}' as numbers and as labels.")
            case ast.Constant(value=int() | float() | str()):
                pass
            case ast.List(elts=items):
                self.check_numbers(items)
            case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _ARITHMETIC:
                self.check_numbers([operand])
            case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _ARITHMETIC:
                self.check_numbers([left, right])
            case ast.Compare(left=left, ops=[sign], comparators=[right]) if type(sign) in _COMPARISONS:
                textual = isinstance(right, ast.Constant) and isinstance(right.value, str)
                self.check(left, "labels" if textual else "numbers")
                self.check_numbers([right])
            case ast.Call(func=ast.Name(id=key)) if key in self.words and all(k.arg for k in node.keywords):
                self.check_call(node, self.words[key])
            case _:
                raise InputError(f"`{self.text[:80]}` is not allowed. {_allowed()}")

    def check_numbers(self, nodes: list[ast.expr]) -> None:
        for node in nodes:
            self.check(node, "numbers")

    def check_call(self, call: ast.Call, spelling: str) -> None:
        function = _function(call, self.words)
        if function not in (*_OF_NUMBERS, *_OF_LABELS, *_TREATMENTS):
            raise InputError(f"the function `{spelling}` is not allowed. {_allowed()}")
        for index, argument in enumerate([*call.args, *(keyword.value for keyword in call.keywords)]):
            self.check(argument, "labels" if index == 0 and function in _OF_LABELS else "numbers")


class NotFinite(Exception):
    """A transform gave NaN or an infinity in the row that is this exception's argument."""


def evaluate(variable: Variable, columns: Mapping[str, Floats | Text], row_count: int) -> Value:
    """A variable's values, given the columns that it reads, none of which has a missing value."""
    try:
        with np.errstate(all="ignore"):
            value = _interpret(variable.tree, variable.words, columns)
        if isinstance(value, Text | Basis) or np.shape(value) == (row_count,):
            return value
        if isinstance(value, float) and not variable.reads:
            return np.full(row_count, value)
        raise TypeError
    except (TypeError, AttributeError, IndexError, OverflowError):
        raise InputError(
            f"The formula's `{variable.name}` has arguments of the wrong number or kind. Examples: "
            "log(x + 1), I(x^2), I(arm == 'a'), poly(x, 2), bs(x, df=4), C(arm, ref='a')."
        ) from None
    except ValueError as error:
        raise InputError(f"The formula's `{variable.name}` cannot be computed: {error}.") from None


def _interpret(node: ast.expr, words: dict[str, str], columns: Mapping[str, Floats | Text]) -> Any:
    def inner(child: ast.expr) -> Any:
        return _interpret(child, words, columns)

    def number(child: ast.expr) -> Any:
        if isinstance(value := inner(child), Text | Basis | str):
            raise TypeError
        return value

    match node:
        case ast.Name(id=key):
            return columns[words[key]] if words[key] in columns else _CONSTANTS[words[key][1:]]
        case ast.Constant(value=int() | float() as constant):
            return float(constant)
        case ast.Constant(value=constant):
            return constant
        case ast.List(elts=items):
            return [float(number(item)) for item in items]
        case ast.UnaryOp(op=sign, operand=operand):
            value = _ARITHMETIC[type(sign)](number(operand))
        case ast.BinOp(left=left, op=sign, right=right):
            value = _ARITHMETIC[type(sign)](number(left), number(right))
        case ast.Compare(left=left, ops=[sign], comparators=[right]):
            if not isinstance(text := inner(left), Text):
                value = _COMPARISONS[type(sign)](number(left), number(right))
            elif isinstance(sign, ast.Eq | ast.NotEq):
                value = _COMPARISONS[type(sign)](text.codes, text.levels.index(_level(text, inner(right))))
            else:
                raise ValueError("labels can be compared only by == and !=")
        case ast.Call(args=arguments, keywords=keywords):
            name = _function(node, words)
            function = _OF_NUMBERS.get(name, _factor if name in _OF_LABELS else _treatment)
            read = number if name in _OF_NUMBERS else inner
            value = function(*map(read, arguments), **{str(each.arg): read(each.value) for each in keywords})
    return _finite(value) if isinstance(value, np.ndarray | np.generic) else value


def _finite(value: Any) -> Any:
    """Checked at every step, since a comparison or a mean further on would hide the row at fault."""
    if (bad := ~np.isfinite(value)).any():
        raise NotFinite(int(np.argwhere(np.atleast_1d(bad))[0, 0]))
    return value.astype(np.float64, copy=False)
