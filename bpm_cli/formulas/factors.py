"""Factors in a formula: the order of their levels, their contrasts, and the functions that change those.

Where an order or a coding differs from R's and configs rely on it, it stays, and a note says what R would do.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.files.cells import Cells, Text, number_label
from bpm_cli.files.declared import Contrasts, Declared
from bpm_cli.files.numerals import AmbiguousNumber, is_number, parse_numbers
from bpm_cli.formulas.calls import Call
from bpm_cli.formulas.contrasts import NAMED_CONTRASTS
from bpm_cli.formulas.dates import Dates

_MOST_SHOWN = 8
"""Levels in a note."""
_TRUTHS = (("false", "0"), ("true", "1"))


@dataclass(frozen=True)
class Factor(Text):
    """Labels whose order is settled: `levels` are in it, and so is `declared.levels`, which adds the unused ones."""


@dataclass(frozen=True)
class Position:
    """A level given by its place, counted from 1."""

    number: float


def label_of(value: Any) -> str:
    return number_label(value) if isinstance(value, float) else str(value)


def label_in(text: Text, wanted: Any) -> str:
    """As the column spells it, which for true and false depends on the program that saved it."""
    label = label_of(wanted)
    if label not in text.levels:
        for spellings in _TRUTHS:
            if label.lower() in spellings:
                return next((level for level in text.levels if level.lower() in spellings), label)
    return label


def level_of(text: Text, wanted: Any) -> str:
    if (label := label_in(text, wanted)) not in (*text.levels, *text.declared.levels):
        raise ValueError(f"there is no level '{label}' among: {', '.join(text.levels[:20])}")
    return label


def as_text(x: Any) -> Text:
    if isinstance(x, Text):
        return x
    if isinstance(x, Dates):
        moments = np.round(x.numbers).astype(np.int64).astype("datetime64[s]" if x.zone else "datetime64[D]")
        distinct, codes = np.unique(moments, return_inverse=True)
        return Text(codes, list(map(str, distinct)))
    if not isinstance(x, np.ndarray) or x.ndim != 1:
        raise TypeError
    return Text.of_numbers(x.astype(np.float64))


def numbers_of(text: Text) -> Floats:
    """The numbers that the labels spell, or that the file stores behind them."""
    if text.stores_numbers:
        return text.spread([text.stored[level] for level in text.levels])
    try:
        numbers = np.array(parse_numbers(text.levels, None, "."))
    except AmbiguousNumber as error:
        raise ValueError(f"the label '{error}' could have a decimal mark or a thousands separator") from None
    if np.isnan(numbers).any():
        raise ValueError(f"the label '{text.levels[int(np.isnan(numbers).argmax())][:60]}' is not a number")
    return text.spread(numbers)


def in_level_order(text: Text) -> Text:
    """With its levels in R's order if it is R's, by value if all are numbers, and else in character order."""
    if isinstance(text, Factor):
        return text
    if own := text.own_order("term"):
        return text.ordered(own)
    try:
        return text.ordered(sorted(text.levels, key=lambda level: (float(level.replace(",", ".")), level)))
    except ValueError:
        return text.ordered(sorted(text.levels))


def in_shown_order(text: Text) -> Text:
    """As tables and plots list the levels: in the file's own order, whatever the reference level is."""
    own = text.own_order("ordinal")
    return text.ordered(own) if own else in_level_order(text)


def in_order_of(column: Cells, term: object) -> Cells:
    """A column with its levels as a term has them, if the formula put them in an order of its own."""
    if not isinstance(column, Text) or not isinstance(term, Text) or set(term.levels) != set(column.levels):
        return column
    return column if term.levels == in_level_order(column).levels else column.ordered(term.levels)


def _shown(levels: list[str], between: str = ", ") -> str:
    more = ["..."] if len(levels) > _MOST_SHOWN else []
    return between.join([level[:40] for level in levels[:_MOST_SHOWN]] + more)


def _all_levels(text: Text) -> list[str]:
    """In the order of `in_level_order`, and for a factor of R's or of the formula's, with the unused ones."""
    if text.declared.levels and (isinstance(text, Factor) or "term" in text.orders):
        return list(dict.fromkeys(text.declared.levels))
    return in_level_order(text).levels


def _note_order(call: Call, text: Text) -> None:
    """Where the levels go in character order, but R would take them in another."""
    if isinstance(text, Factor) or "term" in text.orders:
        return
    ours = in_level_order(text).levels
    if own := text.own_order("ordinal"):
        theirs, whose = own, "the order that the data declare, which R would use,"
    elif not any(map(is_number, ours)):
        theirs = sorted(ours, key=lambda level: (level.casefold(), level.swapcase()))
        whose = "R's order in most languages"
    else:
        return
    if theirs[0] != ours[0] or (theirs != ours and call.found.get("contrasts")):
        listed = ", ".join(map(repr, theirs[:_MOST_SHOWN])) + (", ..." if len(theirs) > _MOST_SHOWN else "")
        call.notes.append(
            f"The levels of {call.subject} go in character order ({_shown(ours)}), so the reference level is "
            f"'{ours[0][:40]}'. For {whose} write factor({call.subject}, levels = c({listed}))."
        )


def _settled(call: Call, text: Text) -> Factor:
    """These rows in the levels and the contrasts that the call found."""
    found = call.found
    present = set(text.levels)
    used = found.setdefault("used", [level for level in found["levels"] if level in present])
    if unseen := present.difference(used):
        raise ValueError(f"the fit had no level '{min(unseen)}'")
    text = text.ordered(used)
    declared = Declared(tuple(found["levels"]), found.get("is_ordered", False), found.get("contrasts"))
    if found.get("is_stated"):
        places = {level: float(place) for place, level in enumerate(used)}
        return Factor(text.codes, used, True, places, ("term", "binary", "ordinal"), declared=declared)
    return Factor(text.codes, used, text.categorical, text.stored, text.orders, text.stores_numbers, declared)


def as_factor(call: Call, x: Any) -> Factor:
    """A factor as it stands, with any contrasts that it has. Each term that holds labels passes through this."""
    text = as_text(x)
    if not call.found:
        contrasts = text.declared.contrasts
        levels = _all_levels(text)
        if contrasts and not isinstance(text, Factor):
            contrasts = _stored_contrasts(call, text, levels)
        call.found.update(levels=levels, contrasts=contrasts, is_ordered=text.declared.is_ordered)
        _note_order(call, text)
    return _settled(call, text)


def _stored_contrasts(call: Call, text: Text, levels: list[str]) -> Contrasts | None:
    if not call.conventions.codes_as_r:
        return None
    if unused := [level for level in levels if level not in text.levels]:
        call.notes.append(
            f"The contrasts stored with {call.subject} are dropped, as in R, since no row used has its level "
            f"'{unused[0][:40]}'. To code the remaining levels write such as C({call.subject}, contr.sum)."
        )
        return None
    call.notes.append(
        f"{call.subject} is coded by the contrasts stored with it, as in R. For a reference level write "
        f"C({call.subject}, contr.treatment)."
    )
    return text.declared.contrasts


def _inner(call: Call, x: Any) -> Text:
    """An argument as labels. A stored run sorted afresh what an inner call had put in order."""
    text = as_text(x)
    if call.conventions.codes_as_r or not isinstance(text, Factor):
        return text
    return Text(text.codes, text.levels, text.categorical, text.stored, text.orders, text.stores_numbers)


def _against(base: Position, levels: list[str]) -> Contrasts:
    """Treatment contrasts with another reference level, which leave the order of the levels as it is."""
    if base.number not in range(1, len(levels) + 1):
        raise ValueError(f"a level's position must be from 1 to {len(levels)}. Put a level's name in quotes")
    matrix = np.delete(np.eye(len(levels)), int(base.number) - 1, axis=1)
    return Contrasts(rows=tuple(map(tuple, matrix.tolist())))


def _with_first(levels: list[str], first: str) -> list[str]:
    return sorted(levels, key=lambda level: level != first)


def factor(
    call: Call,
    x: Any,
    reference: Any = None,
    *,
    ref: Any = None,
    levels: Any = None,
    labels: Any = None,
    ordered: bool | None = None,
) -> Factor:
    """R's `factor`. Its second argument may also be a reference level or contrasts, as that of `C` is."""
    text = _inner(call, x)
    reference = ref if reference is None else reference
    if isinstance(reference, list):
        levels, reference = reference, None
    if not call.found:
        if isinstance(reference, Position):
            reference = _against(reference, in_level_order(text).levels)
        contrasts = reference if isinstance(reference, Contrasts) else None
        call.found["contrasts"] = contrasts or (Contrasts("contr.poly") if ordered else None)
        call.found["is_ordered"] = text.declared.is_ordered if ordered is None else ordered
        if levels is not None:
            call.found.update(levels=_stated_levels(text, levels), is_stated=True)
        elif reference is not None and not contrasts:
            first = level_of(text, reference)
            call.found.update(levels=_with_first(in_level_order(text).levels, first), is_ordered=False)
        else:
            call.found["levels"] = _ranked_levels(call, text) if ordered else _default_levels(call, text)
    settled = _settled(call, text)
    return settled if labels is None else _relabelled(settled, labels)


def _stated_levels(text: Text, levels: Any) -> list[str]:
    listed = list(dict.fromkeys(label_in(text, each) for each in (levels if isinstance(levels, list) else [levels])))
    if unlisted := [level for level in text.levels if level not in listed]:
        raise ValueError(f"its levels leave out '{unlisted[0]}'")
    return listed


def _default_levels(call: Call, text: Text) -> list[str]:
    _note_order(call, text)
    return in_level_order(text).levels


def _ranked_levels(call: Call, text: Text) -> list[str]:
    """The order that polynomial contrasts run along."""
    if isinstance(text, Factor) or "term" in text.orders:
        return in_level_order(text).levels
    if call.conventions.codes_as_r and (own := text.own_order("ordinal")):
        return own
    levels = in_level_order(text).levels
    if not all(map(is_number, levels)):
        call.notes.append(
            f"{call.spelling} takes the levels in character order: {_shown(levels, ' < ')}. For another order write "
            f"ordered({call.subject}, levels = c(...))."
        )
    return levels


def _relabelled(settled: Factor, labels: Any) -> Factor:
    levels = settled.declared.levels
    if not isinstance(labels, list) or not len(levels) == len(labels) == len(set(labels)):
        raise ValueError(f"it needs a different label for each of its {len(levels)} levels")
    names = dict(zip(levels, map(label_of, labels), strict=True))
    used = [names[level] for level in settled.levels]
    places = {level: float(place) for place, level in enumerate(used)}
    declared = replace(settled.declared, levels=tuple(names.values()))
    return Factor(settled.codes, used, True, places, ("term", "binary", "ordinal"), declared=declared)


def ordered(
    call: Call, x: Any, reference: Any = None, *, ref: Any = None, levels: Any = None, labels: Any = None
) -> Factor:
    return factor(call, x, reference, ref=ref, levels=levels, labels=labels, ordered=True)


def with_contrasts(
    call: Call,
    x: Any,
    contr: Any = None,
    *,
    base: Any = None,
    reference: Any = None,
    ref: Any = None,
    levels: Any = None,
) -> Factor:
    """`C`, as R and as formulaic have it."""
    text = _inner(call, x)
    if isinstance(contr, str) and contr.startswith("contr."):
        contr = Contrasts(contr)
    if base is not None:
        if isinstance(contr, Contrasts) and NAMED_CONTRASTS.get(contr.name) != "treatment":
            raise ValueError("only contr.treatment takes a base")
        contr = base if isinstance(base, str) else Position(base)
    unused = sorted(set(_all_levels(text)).difference(text.levels))
    if unused and isinstance(contr, Contrasts | Position) and not call.found:
        call.notes.append(
            f"{call.spelling} codes the levels that are used. R would drop these contrasts, since no row used has "
            f"the level '{unused[0][:40]}'."
        )
    return factor(call, text, reference if contr is None else contr, ref=ref, levels=levels)


def treatment(call: Call, n: Any = None, base: Any = None, *, reference: Any = None) -> Any:
    """R's `contr.treatment(3, base = 2)` counts levels and places. Formulaic's names a level alone."""
    is_of_r = call.spelling.startswith("contr.") and isinstance(n, float) and call.conventions.codes_as_r
    if is_of_r:
        return Position(1.0 if base is None else base)
    return next((level for level in (reference, n, base) if level is not None), None)


def relevel(call: Call, x: Any, ref: Any) -> Factor:
    text = _inner(call, x)
    if not call.found:
        levels = _all_levels(text)
        first = _reference(call, text, levels, ref)
        call.found.update(levels=_with_first(levels, first), is_stated=call.conventions.codes_as_r)
    return _settled(call, text)


def _reference(call: Call, text: Text, levels: list[str], ref: Any) -> str:
    """In R a number is a position. Where R refuses, as it is no position or `text` no factor, it names a level."""
    if not isinstance(ref, float) or ref not in range(1, len(levels) + 1) or not call.conventions.codes_as_r:
        return level_of(text, ref)
    first = levels[int(ref) - 1]
    named = label_of(ref)
    if first == named or named not in levels:
        return first
    if not (text.categorical or isinstance(text, Factor)):
        call.notes.append(
            f"{call.subject} is no factor in the file, so {call.spelling} takes the level '{named}'. For a factor R "
            f"would take the level at that position, '{first[:40]}'. Quote the level that you mean."
        )
        return named
    call.notes.append(
        f"In {call.spelling} the number is a position, as in R, so the reference level is '{first[:40]}'. "
        f"For the level of that name, quote it: ref = '{named}'."
    )
    return first


def dummy(call: Call, x: Any, level: Any) -> Floats:
    text = as_text(x)
    if not call.found:
        call.found["level"] = level_of(text, level)
    return text.spread([each == call.found["level"] for each in text.levels])


def as_character(_: Call, x: Any) -> Text:
    text = as_text(x)
    if text.stores_numbers:
        text = Text.of_numbers(numbers_of(text))
    return words(text.codes, text.levels)


def words(codes: Ints, levels: list[str]) -> Text:
    """Labels that the formula itself makes. As in R, they go in character order even if they spell numbers."""
    if not all(map(is_number, levels)):
        return Text(codes, levels)
    places = {level: float(place) for place, level in enumerate(sorted(levels))}
    return Text(codes, levels, stored=places, orders=("term",))


def as_numeric(call: Call, x: Any) -> Any:
    """Of a factor, the position of each row's level, as in R."""
    if not isinstance(x, Text):
        return 1.0 * (x.numbers if isinstance(x, Dates) else x)
    if not x.declared.levels or (x.stores_numbers and not isinstance(x, Factor)):
        return numbers_of(x)
    levels = list(x.declared.levels)
    codes = x.spread([levels.index(level) + 1 for level in x.levels])
    if not all(map(is_number, x.levels)) or np.array_equal(numbers_of(x), codes):
        return codes
    if isinstance(x, Factor) or "term" in x.orders:
        call.notes.append(
            f"{call.spelling} gives the codes 1 to {len(levels)} of the factor's levels ({_shown(levels)}), as in R. "
            f"For the numbers in its labels write as.numeric(as.character({call.subject}))."
        )
        return codes
    call.notes.append(
        f"{call.spelling} gives the numbers in the labels of the categories. R would give their codes: for those "
        f"write as.numeric(factor({call.subject}))."
    )
    return numbers_of(x)
