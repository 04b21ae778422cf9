"""Indices, written out: the key `S[a]` becomes `S[1]`, `S[2]` and so on, and `sum(b, ...)` becomes its terms.

After this a stratified model is like any other, whose names happen to have brackets. A name such as `C[a, b]` that is
one of the tables becomes a number.
"""

import ast
import itertools
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from bpm_cli.errors import InputError, suggestion
from bpm_cli.expressions.evaluator import Evaluator
from bpm_cli.expressions.parser import NAME, ExpressionError, function_of, name_of
from bpm_cli.models.dynamics.tables import Lookup

MOST_STRATA = 400
"""That one index or one key may stand for."""
_MOST_TERMS = 20_000
"""That the sums in one expression may have. It bounds the time that reading takes."""

Labels = tuple[str, ...]
T = TypeVar("T")


class Place(NamedTuple):
    """Where an index stands."""

    labels: Labels
    position: int

    @property
    def label(self) -> str:
        return self.labels[self.position]

    @property
    def number(self) -> float:
        """What the index is in arithmetic: its label if all are whole numbers, and else its position from 1."""
        return float(self.label) if _are_numbers(self.labels) else self.position + 1.0


Bound = Mapping[str, Place]
"""The indices that have a value, by name."""


@dataclass(frozen=True)
class Entry(Generic[T]):
    """One of the things that a config's key stands for."""

    name: str
    value: T
    bound: Bound


def _are_numbers(labels: Labels) -> bool:
    return all(label.isdecimal() for label in labels)


def split_name(name: str) -> tuple[str, list[str]]:
    """`C[a, b]` is C with the subscripts a and b."""
    found = re.fullmatch(r"([^\[\]]+)\[([^\[\]]+)\]", name.strip())
    return (found[1].strip(), [part.strip() for part in found[2].split(",")]) if found else (name, [])


def joined(base: str, labels: list[str]) -> str:
    return f"{base}[{','.join(labels)}]"


class Strata:
    def __init__(self, index: Mapping[str, int | list[str]], tables: Mapping[str, Lookup]) -> None:
        self._labels = {name: _checked_labels(name, value) for name, value in index.items()}
        self._tables = tables
        self._shapes: dict[str, list[Labels]] = {}
        """The labels along each subscript of the names that keys have declared."""
        self._terms = 0

    def entries(self, section: str, mapping: Mapping[str, T], declares: bool = True) -> dict[str, Entry[T]]:
        """By name. A key that gives a label, as `I[1]` does, takes that stratum over from one such as `I[a]`."""
        found: dict[str, Entry[T]] = {}
        particular: dict[str, Entry[T]] = {}
        for key in mapping:
            base, subscripts = split_name(key)
            if declares and subscripts and all(part in self._labels for part in subscripts):
                self._shapes.setdefault(base, [self._labels[part] for part in subscripts])
        for key, value in mapping.items():
            for entry in self._stands_for(f"{section}.{key}", key, value, declares):
                found.setdefault(entry.name, entry)
                if len(entry.bound) < len(split_name(key)[1]):
                    particular[entry.name] = entry
        return found | particular

    def _stands_for(self, place: str, key: str, value: T, declares: bool) -> Iterator[Entry[T]]:
        base, subscripts = split_name(key) if self._labels or declares else (key, [])
        free = list(dict.fromkeys(part for part in subscripts if part in self._labels))
        count = math.prod(len(self._labels[index]) for index in free)
        if count > MOST_STRATA:
            raise InputError(f"{place} stands for {count:,} things, and the limit is {MOST_STRATA}. Merge some strata.")
        if isinstance(value, list) and (not free or len(value) != count):
            wanted = f"{count}, one for each stratum" if free else f"one, or an index in its key, as {base}[a]"
            raise InputError(f"{place} has {len(value)} values, but needs {wanted}.")
        places = ([Place(self._labels[index], at) for at in range(len(self._labels[index]))] for index in free)
        for number, chosen in enumerate(itertools.product(*places)):
            bound = dict(zip(free, chosen, strict=True))
            name = key
            if subscripts and (declares or free):
                try:
                    name = self._name(base, [_subscript_tree(part) for part in subscripts], bound)
                except ExpressionError as error:
                    raise InputError(f"{place}: {error}.") from None
            yield Entry(name, value[number] if isinstance(value, list) else value, bound)

    def written_out(self, tree: ast.expr, bound: Bound) -> ast.expr:
        """The tree with no index, sum or table left in it."""
        if not any(isinstance(node, ast.Subscript) or _is_sum(node) for node in ast.walk(tree)) and not bound:
            return tree
        self._terms = 0
        try:
            return self._rewritten(tree, bound)
        except RecursionError:
            raise ExpressionError("it is too long for an expression with an index. Write it with sum") from None

    def _rewritten(self, node: ast.expr, bound: Bound) -> ast.expr:
        match node:
            case ast.Name(id=name) if name in bound:
                return ast.Constant(bound[name].number)
            case ast.Subscript(value=ast.Name() as base, slice=ast.Tuple(elts=subscripts)):
                if name_of(base) in self._tables:
                    return ast.Constant(self._looked_up(name_of(base), subscripts, bound))
                return ast.Name(f"`{self._name(name_of(base), subscripts, bound)}`")
            case ast.Call() if _is_sum(node):
                return self._summed(node, bound)
            case ast.Call(func=function, args=plain, keywords=named):
                named = [ast.keyword(each.arg, self._rewritten(each.value, bound)) for each in named]
                return ast.Call(function, [self._rewritten(each, bound) for each in plain], named)
            case ast.BinOp(left=left, op=sign, right=right):
                return ast.BinOp(self._rewritten(left, bound), sign, self._rewritten(right, bound))
            case ast.UnaryOp(op=unary, operand=operand):
                return ast.UnaryOp(unary, self._rewritten(operand, bound))
            case ast.Compare(left=left, ops=signs, comparators=others):
                return ast.Compare(self._rewritten(left, bound), signs, [self._rewritten(x, bound) for x in others])
        return node

    def _summed(self, call: ast.Call, bound: Bound) -> ast.expr:
        if len(call.args) != 2 or call.keywords or not isinstance(call.args[0], ast.Name):
            raise ExpressionError("it gives sum the wrong arguments. Write an index and a term, as sum(b, I[b])")
        index, term = call.args[0].id, call.args[1]
        labels = self._labels.get(index) or self._implied_labels(index, term)
        self._terms += len(labels)
        if self._terms > _MOST_TERMS:
            raise ExpressionError(f"its sums have more than {_MOST_TERMS:,} terms")
        total, *later = (self._rewritten(term, {**bound, index: Place(labels, at)}) for at in range(len(labels)))
        for each in later:
            total = ast.BinOp(total, ast.Add(), each)
        return total

    def _implied_labels(self, index: str, term: ast.expr) -> Labels:
        """The index of a sum need not be declared: it runs over the strata of what it picks from."""
        found = set()
        for node in ast.walk(term):
            match node:
                case ast.Subscript(value=ast.Name() as base, slice=ast.Tuple(elts=subscripts)):
                    for subscript, labels in zip(subscripts, self._shapes.get(name_of(base), []), strict=False):
                        if isinstance(subscript, ast.Name) and subscript.id == index:
                            found.add(labels)
        found = found or set(self._labels.values())
        if len(found) != 1:
            raise ExpressionError(f"it is not clear what '{index}' runs over. Declare it under model.index")
        return found.pop()

    def _name(self, base: str, subscripts: list[ast.expr], bound: Bound) -> str:
        shape = self._shapes.get(base)
        if shape is not None and len(shape) != len(subscripts):
            raise ExpressionError(f"{base} has {len(shape)} indices where it is declared, and {len(subscripts)} here")
        axes: list[Labels | None] = list(shape) if shape else [None] * len(subscripts)
        return joined(base, [self._place(each, bound, axis).label for each, axis in zip(subscripts, axes, strict=True)])

    def _looked_up(self, name: str, subscripts: list[ast.expr], bound: Bound) -> float:
        table = self._tables[name]
        if len(subscripts) != table.values.ndim:
            raise ExpressionError(f"the table {name} {table.shape_in_words}, but it is read as {len(subscripts)}-way")
        positions = []
        for axis, subscript in enumerate(subscripts):
            size = table.values.shape[axis]
            place = self._place(subscript, bound, self._axis_of(subscript, bound, size))
            if len(place.labels) != size:
                raise ExpressionError(
                    f"the table {name} {table.shape_in_words}, but '{ast.unparse(subscript)}' has "
                    f"{len(place.labels)} strata. Correct model.tables.{name} or model.index"
                )
            positions.append(table.position(axis, place.labels, place.position))
        return float(table.values[tuple(positions)])

    def _axis_of(self, subscript: ast.expr, bound: Bound, size: int) -> Labels | None:
        """The labels along a table's side, if the subscript is not a plain index and one declared index fits."""
        if isinstance(subscript, ast.Name) and subscript.id in bound:
            return None
        fitting = {labels for labels in self._labels.values() if len(labels) == size}
        return fitting.pop() if len(fitting) == 1 else _numbered(size)

    def _place(self, subscript: ast.expr, bound: Bound, axis: Labels | None) -> Place:
        """The stratum that a subscript picks: an index, a label, or arithmetic such as `a + 1`."""
        if isinstance(subscript, ast.Name) and subscript.id in bound:
            place = bound[subscript.id]
            if axis is None:
                return place
            text = place.label
        elif isinstance(subscript, ast.Name):
            text = name_of(subscript)
        elif isinstance(subscript, ast.Constant) and isinstance(subscript.value, str):
            text = subscript.value
        else:
            text = f"{float(Evaluator(lambda name: self._number(name, bound)).value(subscript)):g}"
        axes = [axis] if axis else list(self._labels.values())
        for labels in axes:
            if text in labels:
                return Place(labels, labels.index(text))
        if text.isdecimal() and len(set(axes)) == 1 and not _are_numbers(axes[0]) and 1 <= int(text) <= len(axes[0]):
            return Place(axes[0], int(text) - 1)
        if isinstance(subscript, ast.Name) and subscript.id not in bound:
            self._number(text, bound)
        known = ", ".join(dict.fromkeys(label for labels in axes for label in labels))
        raise ExpressionError(f"there is no stratum '{text:.40}'. " + (f"They are {known:.200}" if known else _DECLARE))

    def _number(self, index: str, bound: Bound) -> float:
        if index in bound:
            return bound[index].number
        if index in self._labels:
            raise ExpressionError(
                f"the index '{index}' has no value here. Put [{index}] after the key, or write sum({index}, ...)"
            )
        hint = suggestion(index, [*self._labels, *bound]).removesuffix(".") if self._labels else _DECLARE
        raise ExpressionError(f"there is no index '{index:.40}'. {hint}")


_DECLARE = "Declare the strata under model.index, as {a: 7}"


def _is_sum(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and function_of(node) == "sum"


def _numbered(count: int) -> Labels:
    return tuple(str(number) for number in range(1, count + 1))


def _subscript_tree(text: str) -> ast.expr:
    """In a key, where a label needs no quotes."""
    return ast.Name(text) if re.fullmatch(NAME, text) else ast.Constant(text.strip("'\""))


def _checked_labels(name: str, value: int | list[str]) -> Labels:
    count = value if isinstance(value, int) else len(value)
    if not 1 <= count <= MOST_STRATA:
        raise InputError(f"model.index.{name} has {count:,} strata. Give it from 1 to {MOST_STRATA}.")
    if isinstance(value, int):
        return _numbered(value)
    if len(set(value)) < count or not all(re.fullmatch(r"[\w.+<>-]+( [\w.+<>-]+)*", label) for label in value):
        raise InputError(f"model.index.{name}: give each stratum its own label, of letters, digits and _ . + - < >.")
    return tuple(value)
