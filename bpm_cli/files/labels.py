"""Labels as people type them: one label in several spellings, and a label written once for a block of rows."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from bpm_cli.files.cells import Text, is_plain
from bpm_cli.files.reading import Reading

_INVISIBLE = re.compile(
    "[\0-\x08\x0e-\x1b\x7f\xad\u034f\u061c\u180e\u200b-\u200f\u202a-\u202e\u2060-\u206f\ufe00-\ufe0f\ufeff]"
)
_LOOKALIKES = str.maketrans("\u2010\u2011\u2012\u2013\u2014\u2212\u2018\u2019\u02bc", "------'''")


def _as_seen(label: str) -> str:
    """A label without what nobody can see: invisible characters, and the kind and number of its spaces."""
    return " ".join((label if label.isascii() and label.isprintable() else _INVISIBLE.sub("", label)).split())


def _as_spoken(label: str) -> str:
    """Also without letter case, spaces, and the width of characters or the style of dashes."""
    if not label.isascii():
        label = unicodedata.normalize("NFKC", label).translate(_LOOKALIKES)
    label = _as_seen(label).casefold()
    # A space between two digits does tell labels apart: `1 11` and `11 1`.
    return re.sub(r"(?<!\d) | (?!\d)", "", label) if " " in label else label


def joined_spellings(name: str, text: Text, reading: Reading) -> Text:
    """A column with one spelling for each label.

    Labels that look the same are joined. Those that differ in letter case are only pointed out, unless the user
    asks, because `Aa` and `AA` are two genotypes.
    """
    rule = reading.options.similar_labels
    if rule == "keep" or not (similar := _spellings(text, str.lower if is_plain(text.levels) else _as_spoken)):
        return text
    if same := similar if rule == "join" else _spellings(text, _as_seen):
        ways = "letter case, spacing" if rule == "join" else "spacing"
        if reading.mends(
            f"Labels of '{name}' that differ only in {ways} or invisible characters were joined: {_listed(same)}. "
            "Set data.similar_labels to `keep` if they are different."
        ):
            usual = {spelling: spellings[0] for spellings in same for spelling in spellings}
            text = text.renamed([usual.get(level, level) for level in text.levels])
        similar = _spellings(text, _as_spoken)
    if similar:
        reading.note(
            f"Some labels of '{name}' differ only in letter case, spacing or the style of a sign, and count as "
            f"different: {_listed(similar)}. Set data.similar_labels to `join` if they are the same, or to `keep`."
        )
    return text


def _spellings(text: Text, key: Callable[[str], str]) -> list[list[str]]:
    """The sets of labels that have one key, each with its commonest spelling first."""
    keys = list(map(key, text.levels))
    if len(set(keys)) == len(keys):
        return []
    counts = np.bincount(text.codes + 1, minlength=len(keys) + 1)[1:]
    sets = defaultdict(list)
    for each, count, level in zip(keys, counts.tolist(), text.levels, strict=True):
        sets[each].append((-count, len(level), level))
    return sorted([level for *_, level in sorted(found)] for found in sets.values() if len(found) > 1)


def _listed(sets: list[list[str]]) -> str:
    shown = "; ".join(" and ".join(f"{label!r:.60}" for label in labels[:3]) for labels in sets[:3])
    return shown + (f"; and {len(sets) - 3:,} more" if len(sets) > 3 else "")
