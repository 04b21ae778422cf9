"""The calls of registered terms, taken out of a formula so that the rest can be read as usual.

R calls these a formula's *specials*. One either stands alone in the sum, as in `y ~ x + f(z)`, or takes the place of a
group, as in `y ~ x + (1 | f(g))`, where its first argument stays behind as the group.
"""

import re
from dataclasses import dataclass, replace
from functools import partial

from bpm_cli.formulas.design import Design
from bpm_cli.formulas.formula import split_outside
from bpm_cli.terms.base import TermCall, TermMaker
from bpm_cli.terms.registry import BAR, TERMS

_CALL = re.compile(r"([\w.]+) ?\((.*)\)")
_OPTION = re.compile(r"([\w.]+) ?=(?!=) ?(.+)")


@dataclass(frozen=True)
class TermCalls:
    rest: str
    """The formula without them."""
    alone: list[TermCall]
    by_group: dict[str, TermCall]

    @classmethod
    def of(cls, formula: str) -> "TermCalls":
        sides = split_outside(" ".join(formula.split()), "~")
        kept: list[str] = []
        alone: list[TermCall] = []
        by_group: dict[str, TermCall] = {}
        for summand in split_outside(sides[-1], "+"):
            halves = split_outside(summand[1:-1], BAR) if re.fullmatch(r"\(.*\)", summand) else []
            if call := _parse(summand, after_bar=False):
                alone.append(call)
            elif len(halves) > 1 and (call := _parse(halves[-1], after_bar=True)) and call.arguments:
                by_group[call.arguments[0]] = call
                kept.append(f"({BAR.join([*halves[:-1], call.arguments[0]])})")
            else:
                kept.append(summand)
        if len(sides) != 2 or not (alone or by_group):
            return cls(formula, [], {})
        return cls(f"{sides[0]} ~ {' + '.join(kept) or 1}", alone, by_group)

    def reads(self, use: str) -> list[str]:
        """The columns that they read as `numbers`, or as `labels`."""
        calls = [*self.alone, *self.by_group.values()]
        return [name for call in calls for name, its_use in TERMS[call.function].reads(call).items() if its_use == use]

    def makers(self, design: Design) -> list[TermMaker]:
        """One for each of the design's parts, and then one for each call that stands alone."""
        barred = [replace(self.by_group.get(part.group_name, TermCall(BAR)), part=part) for part in design.parts]
        return [partial(TERMS[call.function], call=call) for call in [*barred, *self.alone]]


def _parse(text: str, after_bar: bool) -> TermCall | None:
    """None unless the whole text is one call of a term that is written in this position."""
    found = _CALL.fullmatch(text)
    if not found or found[1] not in TERMS or TERMS[found[1]].after_bar != after_bar:
        return None
    if not _is_balanced(found[2]):
        return None
    call = TermCall(found[1])
    for argument in filter(None, split_outside(found[2], ",")):
        if option := _OPTION.fullmatch(argument):
            call.options[option[1]] = _unquoted(option[2])
        else:
            call.arguments.append(_unquoted(argument))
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
