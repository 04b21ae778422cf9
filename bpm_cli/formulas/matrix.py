"""Terms to the columns of a matrix.

Formulaic expands interactions and chooses a coding of full rank, which is R's wherever R's has full rank. A plain sum
of variables needs neither: importing formulaic, with pandas and SciPy, would double the start-up time.
"""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.files.cells import Text
from bpm_cli.formulas.bases import Basis
from bpm_cli.formulas.contrasts import coding_of
from bpm_cli.formulas.evaluation import Value
from bpm_cli.formulas.formula import Formula, Tokens, placeholders, signed_terms
from bpm_cli.memory import memory_limit

MOST_COLUMNS = 2000
CELLS_IN_CACHE = 2**15
"""Of a chunk of rows, so that working on it stays within a core's own cache."""


@dataclass(frozen=True)
class Column:
    """Where one column of a matrix comes from."""

    term: int
    """Its term's place when the terms are in order of degree, the intercept first."""
    reads: frozenset[str]
    """The columns of the data behind it."""
    numeric: frozenset[str]
    """Those of them that enter as numbers, and not as a factor or a comparison."""
    place: tuple[int, ...] = ()
    """Sorts a term's columns as R does."""


@dataclass(frozen=True)
class Matrix:
    """Rows by columns, C-contiguous, with the columns in the order that the terms were written."""

    values: Floats
    names: list[str]
    columns: list[Column]
    notes: tuple[str, ...] = ()
    """What the user should know of how its terms are coded."""

    def take(self, columns: Sequence[int]) -> "Matrix":
        values = np.ascontiguousarray(self.values[:, columns])
        names = [self.names[each] for each in columns]
        return replace(self, values=values, names=names, columns=[self.columns[each] for each in columns])

    def named(self, names: list[str]) -> "Matrix":
        return self if names == self.names else self.take([self.names.index(name) for name in names])


class _Piece(NamedTuple):
    """A column of the matrix is a product of these: one column of each variable in its term."""

    key: str
    column: int
    is_contrast: bool
    """Whether it counts among a factor's contrasts, and not among its levels."""


_Term = frozenset[str]
_Layout = list[tuple[_Piece, ...]]


class _Source:
    """The columns that one variable offers. As in R, a logical variable is a factor with two levels."""

    def __init__(self, formula: Formula, key: str, value: Value) -> None:
        variable = formula.variables[key]
        self.name = variable.name
        self.is_logical = isinstance(value, np.ndarray) and value.dtype == bool
        self.is_logical_column = self.is_logical and variable.column is not None
        if self.is_logical and formula.conventions.parses_as_r:
            value = Text(np.asarray(value, np.int8), ["False", "True"])
        self.value = value
        self.is_factor = isinstance(value, Text)
        self._coding = coding_of(value) if isinstance(value, Text) else None

    def width(self, is_contrast: bool = False) -> int:
        if isinstance(self.value, Text):
            if is_contrast and self._coding:
                return len(self._coding.labels)
            return len(self.value.levels) - is_contrast
        return self.value.columns.shape[1] if isinstance(self.value, Basis) else 1

    def block(self, rows: slice, columns: list[int], is_contrast: bool) -> Floats:
        value = self.value
        if isinstance(value, Basis):
            return value.columns[rows][:, columns]
        if not isinstance(value, Text):
            return value[rows, np.newaxis]
        if is_contrast and self._coding:
            return self._coding.matrix[:, columns][value.codes[rows]]
        return value.codes[rows, np.newaxis] == np.add(columns, is_contrast)

    def label(self, piece: _Piece) -> str:
        """The column for true has a logical column's own name, as if it held 0 and 1."""
        value = self.value
        if isinstance(value, Basis):
            return f"{self.name}[{piece.column + value.first}]"
        if not isinstance(value, Text) or (self.is_logical and piece.is_contrast):
            return self.name
        if self.is_logical_column and piece.column == 1:
            return self.name
        if not piece.is_contrast:
            return f"{self.name}[{value.levels[piece.column]}]"
        if self._coding:
            return f"{self.name}[{self._coding.labels[piece.column]}]"
        return f"{self.name}[T.{value.levels[piece.column + 1]}]"


def build_matrix(formula: Formula, tokens: Tokens, values: Mapping[str, Value], row_count: int) -> Matrix:
    sources = {key: _Source(formula, key, values[key]) for key in placeholders(tokens)}
    is_plain = all(sign == "+" and len(term) == 1 and term != ["0"] for sign, term in signed_terms(tokens))
    if is_plain:
        terms = [_Term(), *(_Term([key]) for key in sources)]
        _check_size(formula, terms, sources, row_count)
        layout: _Layout = [()]
        for key, source in sources.items():
            layout += [(_Piece(key, column, source.is_factor),) for column in range(source.width(source.is_factor))]
    else:
        terms, layout = _expanded(formula, tokens, sources, row_count)

    def reads(keys: Iterable[str]) -> frozenset[str]:
        return frozenset(name for key in keys for name in formula.variables[key].reads)

    places = {term: place for place, term in enumerate(sorted(dict.fromkeys(map(_term_of, layout)), key=len))}
    numeric = {key for key, source in sources.items() if not (source.is_factor or source.is_logical)}
    slowest_first = list(sources)[::-1]
    names, columns = [], []
    for pieces in layout:
        term = _term_of(pieces)
        place = tuple(piece.column for piece in sorted(pieces, key=lambda piece: slowest_first.index(piece.key)))
        names.append(":".join(sources[piece.key].label(piece) for piece in pieces) or "Intercept")
        columns.append(Column(places[term], reads(term), reads(term & numeric), place))
    notes = tuple(_coding_notes(terms, layout, sources))
    return Matrix(_filled(layout, sources, row_count), names, columns, notes)


def _term_of(pieces: tuple[_Piece, ...]) -> _Term:
    return frozenset(piece.key for piece in pieces)


def row_chunks(row_count: int, width: int, cells: int) -> Iterator[slice]:
    step = max(cells // max(width, 1), 4 * width)
    return (slice(start, min(start + step, row_count)) for start in range(0, row_count, step))


def _filled(layout: _Layout, sources: Mapping[str, _Source], row_count: int) -> Floats:
    """Neighbouring columns that code the same variables in the same way are computed as one block."""
    blocks = []
    start = 0
    for codings, group in groupby(layout, lambda pieces: [(piece.key, piece.is_contrast) for piece in pieces]):
        alike = list(group)
        chosen = [[pieces[index].column for pieces in alike] for index in range(len(codings))]
        blocks.append((slice(start, start + len(alike)), list(zip(codings, chosen, strict=True))))
        start += len(alike)
    matrix = np.empty((row_count, len(layout)))
    for rows in row_chunks(row_count, len(layout), CELLS_IN_CACHE):
        for span, factors in blocks:
            parts = [sources[key].block(rows, columns, is_contrast) for (key, is_contrast), columns in factors]
            matrix[rows, span] = parts[0] if parts else 1.0
            for part in parts[1:]:
                matrix[rows, span] *= part
    return matrix


def _check_size(formula: Formula, terms: list[_Term], sources: Mapping[str, _Source], row_count: int) -> None:
    widths = [math.prod(sources[key].width() for key in term) for term in terms]
    needed = 8 * row_count * sum(widths)
    memory = memory_limit()
    if sum(widths) > MOST_COLUMNS or needed > memory / 2:
        widest = ":".join(formula.spelt([key]) for key in sources if key in terms[int(np.argmax(widths))])
        formula.refuse(
            f"it makes about {sum(widths):,} columns of {row_count:,} rows ({needed / 1e9:.2g} GB), "
            f"{max(widths):,} of them for `{widest}`. The limits are {MOST_COLUMNS:,} columns and half of "
            f"the memory available ({memory / 2e9:.2g} GB). Use fewer terms or levels."
        )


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


def _check_intercept(formula: Formula, tokens: Tokens) -> None:
    """Within brackets or a product, a 0 or a 1 acts on the whole of R's formula, and on that part of formulaic's."""
    for _, term in signed_terms(tokens):
        for before, token, after in zip(["+", *term], term, [*term[1:], "+"], strict=False):
            is_added = before in ("+", "(") and after in ("+", "-", ")") and token == "1"
            if len(term) > 1 and token in ("0", "1") and before not in ("^", "**") and not is_added:
                formula.refuse(
                    f"the {token} in `{formula.spelt(term)}` is not supported. Keep or remove the intercept outside "
                    "all brackets and products, as in `0 + x` or `x - 1`."
                )


def _expanded(
    formula: Formula, tokens: Tokens, sources: Mapping[str, _Source], row_count: int
) -> tuple[list[_Term], _Layout]:
    """The terms and their columns, which formulaic lays out for one row of stand-ins."""
    import formulaic
    import pandas as pd
    from formulaic.errors import FormulaicError

    if _term_bound(iter(tokens)) > 10 * MOST_COLUMNS:
        formula.refuse(f"its interactions expand to too many terms. The limit is {MOST_COLUMNS:,} columns.")
    if formula.conventions.codes_as_r:
        _check_intercept(formula, tokens)
    text = " ".join(tokens).removeprefix("+ ")
    try:
        written = list(formulaic.Formula(text, _ordering="none"))
    except FormulaicError:
        formula.refuse(f"`{formula.spelt(tokens).removeprefix('+ ')}` is not a valid sum of terms.")
    written.sort(key=lambda term: term.degree > 0)
    terms = [_Term(placeholders([str(each) for each in term.factors])) for term in written]
    _check_size(formula, terms, sources, row_count)
    if not written:
        return [], []
    frame = pd.DataFrame(index=[0])
    bases = {}
    for key, source in sources.items():
        if source.is_factor:
            frame[key] = pd.Categorical.from_codes([0], categories=range(source.width()))
        elif isinstance(source.value, Basis):
            bases[key] = {column: np.zeros(1) for column in range(source.width())}
        else:
            frame[key] = 0.0
    spec = formulaic.model_matrix(text, frame, context=bases, output="numpy", na_action="ignore").model_spec
    # Formulaic codes main effects before interactions; the columns then go back to the order written.
    layout = [_pieces(spec.column_names[index]) for term in written for index in spec.term_indices[term]]

    def exists(piece: _Piece) -> bool:  # Stored contrasts may have fewer columns than there could be.
        return piece.column < sources[piece.key].width(piece.is_contrast)

    return terms, [pieces for pieces in layout if all(map(exists, pieces))]


def _pieces(name: str) -> tuple[_Piece, ...]:
    """Of one of formulaic's names, such as `v0[T.1]:v2`."""
    found = re.findall(r"(v\d+)(?:\[(T\.)?(\d+)\])?", name)
    return tuple(_Piece(key, int(index or 0) - bool(mark), bool(mark)) for key, mark, index in found)


def _coding_notes(terms: list[_Term], layout: _Layout, sources: Mapping[str, _Source]) -> Iterator[str]:
    """Where the coding is not R's, or is R's and may surprise.

    R gives a factor contrasts if the rest of its term lies within an earlier term, and otherwise every level.
    """
    ours: dict[_Term, set[_Term]] = {}
    for pieces in layout:
        ours.setdefault(_term_of(pieces), set()).add(_Term(piece.key for piece in pieces if piece.is_contrast))
    terms = sorted(terms, key=len)
    unwritten = ours.keys() - set(terms)
    lacks_intercept = _Term() not in terms
    for place, term in enumerate(terms):
        factors = [key for key in sources if key in term and sources[key].is_factor]
        in_r = {key for key in factors if len(term) == 1 or any(term - {key} <= other for other in terms[:place])}
        if lacks_intercept and factors:
            in_r.discard(factors[0])
            lacks_intercept = False
        name = ":".join(source.name for key, source in sources.items() if key in term)
        if ours.get(term) != {_Term(in_r)} or any(part < term for part in unwritten):
            yield (
                f"R would code the term {name} with other columns, so its coefficients are not R's. They are if "
                "every term within it is in the formula too, as `a * b` has them."
            )
        for key in factors:
            value = sources[key].value
            if key in in_r and isinstance(value, Text) and value.declared.is_ordered and not value.declared.contrasts:
                yield (
                    f"{sources[key].name} is an ordered factor, and is coded against its level '{value.levels[0]}'. "
                    f"R would use polynomial contrasts: for those write ordered({sources[key].name})."
                )
            if sources[key].is_logical_column and key not in in_r:
                flag = sources[key].name
                yield (
                    f"{flag} is logical, so as in R the term {name} has a coefficient for false as well as for "
                    f"true. For that of true alone write as.numeric({flag})."
                )
