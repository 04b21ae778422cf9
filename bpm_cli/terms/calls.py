"""The calls of registered terms, taken out of a formula so that the rest can be read as usual.

R calls these a formula's *specials*. One either stands alone in the sum, as in `y ~ x + f(z)`, or takes the place of a
group, as in `y ~ x + (1 | f(g))`, where its first argument is the group.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import partial

from bpm_cli.errors import InputError
from bpm_cli.formulas.design import Design
from bpm_cli.formulas.formula import Specials, split_outside
from bpm_cli.terms.base import TermCall, TermMaker
from bpm_cli.terms.registry import BAR, TERMS
from bpm_cli.terms.series import SeriesCall

_CALL = re.compile(r"([\w.]+) ?\((.*)\)")
_OPTION = re.compile(r"([\w.]+) ?=(?!=) ?(.+)")


@dataclass(frozen=True)
class TermCalls:
    rest: str
    """The formula without them."""
    alone: list[TermCall] = field(default_factory=list)
    by_group: dict[str, TermCall] = field(default_factory=dict)
    """By the name that their effects go by."""
    parts: list[tuple[str, str]] = field(default_factory=list)
    """Each `(terms | group)` that held a call, with the group in the call's place, and that name."""
    correlation: SeriesCall | None = None
    """That of the residuals."""

    @classmethod
    def of(cls, formula: str, correlations: Collection[str] = ()) -> "TermCalls":
        """`correlations` are the functions that describe the residuals, and so are no terms."""
        correlation: SeriesCall | None = None
        sides = split_outside(" ".join(formula.split()), "~")
        kept: list[str] = []
        alone: list[TermCall] = []
        barred: list[tuple[str, TermCall]] = []
        for summand in split_outside(sides[-1], "+"):
            added, *removed = split_outside(summand, "-")
            halves = split_outside(added[1:-1], BAR) if re.fullmatch(r"\(.*\)", added) else []
            if call := _parse(added, after_bar=False, functions=correlations):
                if correlation is not None:
                    raise InputError(
                        f"model.formula has {correlation.function}() and then {call.function}(), but the residuals "
                        "have one correlation. Keep one of them."
                    )
                correlation = SeriesCall.of(call)
            elif call := _parse(added, after_bar=False):
                alone.append(call)
            elif len(halves) > 1 and (call := _parse(halves[-1], after_bar=True)) and call.arguments:
                barred.append((f"({BAR.join([*halves[:-1], call.as_variable(call.arguments[0])])})", call))
            else:
                kept.append(summand)
                continue
            if removed:
                kept.append(" - ".join([kept.pop() if kept else "1", *removed]))
        if len(sides) != 2 or not (alone or barred or correlation):
            return cls(formula)
        terms = " + ".join(kept) or "1"
        by_group: dict[str, TermCall] = {}
        parts = []
        for text, call in barred:
            name = _name_of(call, terms, by_group)
            by_group[name] = call
            parts.append((text, name))
        return cls(f"{sides[0]} ~ {terms}", alone, by_group, parts, correlation)

    @property
    def specials(self) -> Specials:
        calls = [*self.alone, *self.by_group.values()]
        return Specials([text for call in calls for text in TERMS[call.function].inputs(call)], self.parts)

    def reads(self, use: str) -> list[str]:
        """The columns that they read as `numbers`, or as `labels`."""
        calls = [*self.alone, *self.by_group.values()]
        reads = [TERMS[call.function].reads(call) for call in calls]
        if self.correlation is not None:
            reads.append(self.correlation.reads)
        return [name for each in reads for name, its_use in each.items() if its_use == use]

    def makers(self, design: Design) -> list[TermMaker]:
        """One for each of the design's parts, and then one for each call that stands alone."""
        barred = [replace(self.by_group.get(part.group_name, TermCall(BAR)), part=part) for part in design.parts]
        return [partial(TERMS[call.function].declare, call=call) for call in [*barred, *self.alone]]


def _name_of(call: TermCall, plain_terms: str, named: dict[str, TermCall]) -> str:
    """That of its group, unless other effects have it: beside `(1 | g)`, those of `(1 | f(g))` go by `f_g`."""
    name = call.arguments[0]
    if re.search(rf"\| ?(factor\()?`?{re.escape(name)}`? ?[)/]", plain_terms):
        name = f"{call.function}_{name}"
    while named.get(name, call) != call:
        name = f"{call.function}_{name}"
    return name


def _parse(text: str, after_bar: bool, functions: Collection[str] | None = None) -> TermCall | None:
    """None unless the whole text is one call of these `functions`, or by default of a term written in this position."""
    if functions is None:
        functions = [name for name, term in TERMS.items() if term.after_bar == after_bar]
    found = _CALL.fullmatch(text)
    if not found or found[1] not in functions:
        return None
    if not _is_balanced(found[2]):
        return None
    call = TermCall(found[1])
    for argument in filter(None, split_outside(found[2], ",")):
        if option := _OPTION.fullmatch(argument):
            call.options[option[1]] = _unquoted(option[2])
        else:
            call.arguments.append(_unquoted(argument))
    call.in_backticks.update(re.findall(r"`([^`]*)`", found[2]))
    return call


def _is_balanced(text: str) -> bool:
    """False for the inside of `f(a):f(b)`, which is two calls."""
    depth = 0
    for found in re.finditer(r"""`[^`]*`|"[^"]*"|'[^']*'|[()]""", text):
        depth += (found[0] == "(") - (found[0] == ")")
        if depth < 0:
            return False
    return depth == 0


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'`" else text
