"""Terms to the columns of a matrix, and the checks that the matrix can be fitted.

Formulaic expands interactions and chooses a coding of full rank. A plain sum of variables needs neither,
and is laid out directly: importing formulaic, with pandas and SciPy, would double the start-up time.
"""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.files.table import Text
from bpm_cli.formulas.contrasts import coding_matrix, column_label
from bpm_cli.formulas.formula import Formula, Tokens, placeholders, signed_terms
from bpm_cli.formulas.functions import Basis
from bpm_cli.formulas.transforms import Value
from bpm_cli.memory import memory_limit

MOST_COLUMNS = 2000
_CELLS_AT_ONCE = 2**20
_CELLS_IN_CACHE = 2**15
# Relative to a column's own spread. Exact dependence leaves about 1e-16, or 1e-8 from single precision.
_COLLINEAR = 1e-7


@dataclass(frozen=True)
class Column:
    """Where one column of a matrix comes from."""

    term: int
    """Its term's place when the terms are in order of degree, the intercept first."""
    reads: frozenset[str]
    """The columns of the data behind it."""
    numeric: frozenset[str]
    """Those of them that enter as numbers, and not as a factor or a comparison."""


@dataclass(frozen=True)
class Matrix:
    """Rows by columns, C-contiguous, with the columns in the order that the terms were written."""

    values: Floats
    names: list[str]
    columns: list[Column]

    def take(self, columns: Sequence[int]) -> "Matrix":
        values = np.ascontiguousarray(self.values[:, columns])
        return Matrix(values, [self.names[each] for each in columns], [self.columns[each] for each in columns])


def build_matrix(formula: Formula, tokens: Tokens, values: Mapping[str, Value], row_count: int) -> Matrix:
    terms = signed_terms(tokens)
    plain = all(sign == "+" and len(term) == 1 and term != ["0"] for sign, term in terms)
    # As in R, a comparison is a factor, so that it has a column for false too where no simpler term stands for that.
    logical = {key for key in placeholders(tokens) if formula.variables[key].logical}
    if not plain and formula.conventions.parses_as_r:
        values = {**values, **{key: Text(np.asarray(values[key], np.int64), ["False", "True"]) for key in logical}}
    matrix, names = (_plain_sum if plain else _expanded)(formula, tokens, values, row_count)

    def spell(match: re.Match[str]) -> str:
        name, value = formula.variables[match[1]].name, values[match[1]]
        if match[3] is None or (match[2] and match[1] in logical):
            return name
        index = int(match[3])
        if isinstance(value, Text) and match[2] and (coding := formula.variables[match[1]].coding):
            return f"{name}[{column_label(coding, value.levels, index)}]"
        if isinstance(value, Text):
            return f"{name}[{match[2] or ''}{value.levels[index]}]"
        return f"{name}[{index + getattr(value, 'first', 0)}]"

    def reads(keys: Iterable[str]) -> frozenset[str]:
        return frozenset(name for key in keys for name in formula.variables[key].reads)

    factors = [frozenset(re.findall(r"v\d+", name)) for name in names]
    places = {term: place for place, term in enumerate(sorted(dict.fromkeys(factors), key=len))}
    numeric = {key for key in placeholders(tokens) if not isinstance(values[key], Text)} - logical
    columns = [Column(places[term], reads(term), reads(term & numeric)) for term in factors]
    return Matrix(matrix, [re.sub(r"(v\d+)(?:\[(T\.)?(\d+)\])?", spell, name) for name in names], columns)


def _row_chunks(row_count: int, width: int, cells: int) -> Iterator[slice]:
    step = max(cells // max(width, 1), 4 * width)
    return (slice(start, min(start + step, row_count)) for start in range(0, row_count, step))


def _width(value: Value) -> int:
    return len(value.levels) if isinstance(value, Text) else value.columns.shape[1] if isinstance(value, Basis) else 1


def _check_size(formula: Formula, terms: list[list[str]], values: Mapping[str, Value], row_count: int) -> None:
    widths = [math.prod(_width(values[key]) for key in term) for term in terms]
    needed = 8 * row_count * sum(widths)
    memory = memory_limit()
    if sum(widths) > MOST_COLUMNS or needed > memory / 2:
        widest = ":".join(formula.spelt([key]) for key in terms[int(np.argmax(widths))])
        formula.refuse(
            f"it makes about {sum(widths):,} columns of {row_count:,} rows ({needed / 1e9:.2g} GB), "
            f"{max(widths):,} of them for `{widest}`. The limits are {MOST_COLUMNS:,} columns and half of "
            f"the memory available ({memory / 2e9:.2g} GB). Use fewer terms or levels."
        )


def _plain_sum(
    formula: Formula, tokens: Tokens, values: Mapping[str, Value], row_count: int
) -> tuple[Floats, list[str]]:
    keys = placeholders(tokens)
    _check_size(formula, [[], *([key] for key in keys)], values, row_count)
    names, starts = ["Intercept"], []
    for key in keys:
        starts.append(len(names))
        value = values[key]
        if isinstance(value, Text):
            names += [f"{key}[T.{index}]" for index in range(1, _width(value))]
        else:
            names += [f"{key}[{index}]" for index in range(_width(value))] if isinstance(value, Basis) else [key]
    matrix = np.empty((row_count, len(names)))
    for rows in _row_chunks(row_count, len(names), _CELLS_IN_CACHE):
        matrix[rows, 0] = 1
        for key, start in zip(keys, starts, strict=True):
            value = values[key]
            if isinstance(value, Text) and (coding := formula.variables[key].coding):
                block = coding_matrix(coding, _width(value))[value.codes[rows]]
            elif isinstance(value, Text):
                block = value.codes[rows, None] == np.arange(1, _width(value))
            else:
                block = value.columns[rows] if isinstance(value, Basis) else value[rows, None]
            matrix[rows, start : start + block.shape[1]] = block
    return matrix, names


def _term_bound(tokens: Iterator[str]) -> int:
    """At least as many terms as the tokens up to the closing bracket expand to."""
    total, product, operand, sign = 0, 0, 0, "+"
    for token in tokens:
        if token == ")":
            break
        if token in ("+", "-", "*", ":", "/", "%in%", "^", "**"):
            sign = token
            continue
        operand = _term_bound(tokens) if token == "(" else 1
        if sign in ("+", "-"):
            total, product = total + product, operand
        elif sign in ("^", "**"):
            product = min(product ** int(token), 10**9)
        else:
            product = product * operand + (0 if sign == ":" else product + operand)
    return total + product


def _expanded(
    formula: Formula, tokens: Tokens, values: Mapping[str, Value], row_count: int
) -> tuple[Floats, list[str]]:
    import formulaic
    import pandas as pd
    from formulaic.errors import FormulaicError

    if _term_bound(iter(tokens)) > 10 * MOST_COLUMNS:
        formula.refuse(f"its interactions expand to too many terms. The limit is {MOST_COLUMNS:,} columns.")
    text = " ".join(tokens).removeprefix("+ ")
    try:
        written = list(formulaic.Formula(text, _ordering="none"))
    except FormulaicError:
        formula.refuse(f"`{formula.spelt(tokens).removeprefix('+ ')}` is not a valid sum of terms.")
    _check_size(formula, [placeholders([str(each) for each in term.factors]) for term in written], values, row_count)
    if not written:
        return np.empty((row_count, 0)), []

    def chunk(rows: slice) -> formulaic.ModelMatrix:
        frame, bases = pd.DataFrame(index=range(rows.stop - rows.start)), {}
        for key in placeholders(tokens):
            value = values[key]
            if isinstance(value, Text):
                frame[key] = pd.Categorical.from_codes(value.codes[rows], categories=range(_width(value)))
                if coding := formula.variables[key].coding:
                    bases[key] = _coded(frame.pop(key), coding_matrix(coding, _width(value)))
            elif isinstance(value, Basis):
                bases[key] = dict(enumerate(value.columns[rows].T))
            else:
                frame[key] = value[rows]
        return formulaic.model_matrix(text, frame, context=bases, output="numpy", na_action="ignore")

    # Formulaic codes main effects before interactions; the columns then go back to the order written.
    layout = chunk(slice(0, 1)).model_spec
    written.sort(key=lambda term: term.degree > 0)
    order = [index for term in written for index in layout.term_indices[term]]
    matrix = np.empty((row_count, len(order)))
    for rows in _row_chunks(row_count, len(order), _CELLS_AT_ONCE):
        matrix[rows] = np.asarray(chunk(rows))[:, order]
    return matrix, [layout.column_names[index] for index in order]


def _coded(factor: Any, matrix: Floats) -> Any:
    """A factor for formulaic, with this matrix wherever it would leave out the reference level, and the same names."""
    from formulaic.transforms.contrasts import C, TreatmentContrasts

    class Coding(TreatmentContrasts):
        @TreatmentContrasts.override
        def _apply(self, dummies: Any, levels: Any, reduced_rank: bool = True, sparse: bool = False) -> Any:
            return np.asarray(dummies) @ matrix if reduced_rank else dummies

    return C(factor, Coding(), levels=range(len(matrix)))


def check_rank(formula: Formula, matrix: Floats, names: list[str], source: str) -> None:
    """Refuse a column that is a linear combination of earlier ones, whatever the columns' units."""
    row_count, width = matrix.shape
    if width > row_count:
        formula.refuse(f"it has {width} coefficients, but {source} has only {row_count} usable rows.")
    if width == 0:
        return
    # A spread of rows that has full rank proves it for them all, which spares tall data a full pass.
    sample = matrix[:: max(1, row_count // max(20_000, 10 * width))]
    intercept = names[0] == "Intercept"
    if (found := _dependence(sample, intercept)) and len(sample) < row_count:
        found = _dependence(matrix, intercept)
    if not found:
        return
    column, others = found
    if not others:
        formula.refuse(
            f"'{names[column]}' is {matrix[0, column]:g} in every row used from {source}"
            f"{', so it is collinear with the intercept' if matrix[0, column] else ''}. Remove it."
        )
    formula.refuse(
        f"'{names[column]}' is collinear with {', '.join(repr(names[other]) for other in others[:10])} "
        f"in {source}: the data cannot tell their effects apart. Remove one of them."
    )


def _dependence(matrix: Floats, intercept: bool) -> tuple[int, list[int]] | None:
    """The first column that earlier ones determine, and which those are, from a QR factor built in chunks."""
    low, high = matrix.min(axis=0), matrix.max(axis=0)
    origin = matrix.mean(axis=0) * intercept
    origin[0] = 0
    size = np.maximum(np.abs(low), np.abs(high))
    spread = np.maximum(high - origin, origin - low)
    flat = (high - low <= 1e-14 * size) & (np.arange(len(size)) > 0) if intercept else size == 0
    if flat.any():
        return int(flat.argmax()), []
    triangle: Any = np.empty((0, len(size)))
    for rows in _row_chunks(len(matrix), len(size), _CELLS_IN_CACHE):
        triangle = np.linalg.qr(np.vstack([triangle, (matrix[rows] - origin) / spread]), mode="r")
    triangle /= np.linalg.norm(triangle, axis=0)
    dependent = np.abs(np.diag(triangle)) < _COLLINEAR
    if not dependent.any():
        return None
    column = int(dependent.argmax())
    weights = np.linalg.solve(triangle[:column, :column], triangle[:column, column])
    return column, np.flatnonzero(np.abs(weights) > 1e-5).tolist()
