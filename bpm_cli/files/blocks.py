"""A label that is written once at the top of a block of rows, and left out below."""

from collections.abc import Iterable

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.files.cells import Text

_LEAST_BLOCKS = 3
"""Two events divide a file evenly too easily."""
_EVEN_SHARE = 0.75
"""Of the blocks of a balanced design, which may have lost a few rows."""


def heads_blocks(text: Text) -> bool:
    """Whether a column, in the file's order, may be written once at the top of each block. Rare events look so too."""
    filled = np.flatnonzero(text.codes >= 0)
    if len(filled) < 2 or filled[0] != 0:
        return False
    followed = (np.diff(filled, append=len(text.codes)) > 1).mean()
    # Values that are missing at random leave many filled cells next to each other, and repeat their labels.
    return bool(followed >= 0.5 if len(text.levels) == len(filled) else followed >= 0.9 and len(filled) >= 4)


def plainly_heads_blocks(text: Text, others: Iterable[Floats]) -> bool:
    """Whether the blocks have distinct labels and one length, or another column counts from the start in each."""
    is_head = text.codes >= 0
    lengths = np.diff(np.flatnonzero(is_head), append=len(is_head))
    if len(lengths) < _LEAST_BLOCKS or len(text.levels) < 2:
        return False
    if len(text.levels) == len(lengths) and np.bincount(lengths)[2:].max(initial=0) >= _EVEN_SHARE * len(lengths):
        return True
    return any(_counts_within(numbers, is_head) for numbers in others)


def _counts_within(numbers: Floats, is_head: np.ndarray) -> bool:
    """As visits or months do: they rise within each block, and fall back where the next begins."""
    steps = np.diff(numbers)
    return bool((steps[~is_head[1:]] > 0).all() and (steps[is_head[1:]] <= 0).all())


def filled_down(text: Text) -> Text:
    """A column as the file holds it, in which each empty cell takes the value above it. `NA` is a value."""
    text = text.cleaned(())
    return text[np.maximum.accumulate(np.where(text.codes >= 0, np.arange(len(text.codes)), 0))]
