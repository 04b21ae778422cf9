"""Numbers as people write them: decimal commas, thousands separators, typographic minus signs.

Python's `float` does the conversion, so every spelling of a number gives the same, correctly rounded value.
"""

import math
import re
from collections.abc import Iterable
from contextlib import suppress


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{other} '\u2019\xa0\u202f\u2009]\d{{3}})+"
    return re.compile(rf"[-+\u2212]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?", re.A)


_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_GROUPING = dict.fromkeys(" '\u2019\xa0\u202f\u2009") | {"\u2212": "-"}
_TO_PYTHON = {".": str.maketrans(_GROUPING | {",": None}), ",": str.maketrans(_GROUPING | {".": None, ",": "."})}
_INFINITY = re.compile(r"[-+]?(inf|infinity|\u221e)", re.IGNORECASE)
_PLAIN = re.compile(r"[-+.0-9eE]*")
"""Of texts in these characters, `float` takes just those that the pattern for a decimal point does."""
_SIGN_OF_COMMA = re.compile(r",|\.[0-9]{3}[^0-9eE\n]")
_TRUTHS = {"false": 0.0, "true": 1.0}


class AmbiguousNumber(Exception):
    """A spelling such as `1,234`, with nothing to show whether its mark is a decimal one."""


def is_number(text: str) -> bool:
    return bool(_PATTERNS["."].fullmatch(text) or _PATTERNS[","].fullmatch(text))


def evident_decimal(texts: Iterable[str]) -> str | None:
    """The decimal mark of most of the numbers that can be read in only one way."""
    marked = [text for text in texts if "." in text or "," in text]
    votes = (bool(_PATTERNS["."].fullmatch(text)) - bool(_PATTERNS[","].fullmatch(text)) for text in marked)
    # Where no number could speak for the comma, the first that speaks for the point decides.
    lead = sum(votes) if _SIGN_OF_COMMA.search("\n".join(marked)) else any(votes)
    return None if lead == 0 else "." if lead > 0 else ","


def parse_numbers(texts: list[str], stated: str | None, usual: str | None) -> list[float]:
    """The values of a column's distinct spellings, NaN for a word.

    The decimal mark is the `stated` one, else the one that the column shows, else the file's `usual` one.
    That last is trusted to make a mark a decimal one, but never to make a number a thousand times larger.
    """
    if len(texts) <= 6 and all(text.lower() in _TRUTHS for text in texts):
        return [_TRUTHS[text.lower()] for text in texts]
    mark = stated or evident_decimal(texts)
    if mark is None:
        for text in texts:
            if any(sign in text and sign != usual for sign in ",.") and is_number(text):
                raise AmbiguousNumber(text)
        mark = usual or "."
    if mark == "." and _PLAIN.fullmatch("".join(texts)):
        with suppress(ValueError):
            return list(map(float, texts))
    fits, translation = _PATTERNS[mark].fullmatch, _TO_PYTHON[mark]
    return [
        float(text.translate(translation)) if fits(text) else math.inf if _INFINITY.fullmatch(text) else math.nan
        for text in texts
    ]
