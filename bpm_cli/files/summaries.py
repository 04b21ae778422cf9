"""Rows that hold the sums or means of other rows, which would be fitted as further groups or times.

A row is skipped only if it is marked as no observation, and every one of its numbers agrees. A title such as Total, at
the top or the foot of the table, is mark enough. With a weaker mark, such as an empty label, the agreement must also be
too close for chance. A row that meets only one of the two conditions is in doubt, and is kept with a note.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from bpm_cli.arrays import Flags, Floats, Ints
from bpm_cli.files import stored_summaries
from bpm_cli.files.cells import USUAL_MISSING, Cells, Source, Text
from bpm_cli.files.numerals import AmbiguousNumber, is_number, parse_numbers
from bpm_cli.files.reading import Reading, counted
from bpm_cli.files.summary_marks import Marks
from bpm_cli.files.summary_numbers import Column, agreement

_RARE = 1e-4
"""The chance below which an agreement is no coincidence. Of ten thousand clean files, one might reach it."""
_LABEL_COLUMNS = 5
"""How many columns, from the left, are searched for marks."""
_TRIAL_COLUMNS = 16
"""The rest of a large file is read only if so many columns agree."""
_FEW_CELLS = 100_000
"""A larger file is searched only if its first or last row is marked, as one of them is in any table with totals."""


@dataclass(frozen=True)
class _Found:
    rows: list[int] = field(default_factory=list)
    reason: str = ""
    """What they hold, as in `the sums of other rows`."""
    certain: bool = False
    labels: list[Text] = field(default_factory=list)

    def places(self, cells: Source) -> str:
        shown = []
        for row in self.rows[: stored_summaries.LISTED]:
            label = next((f" ('{text.at(row)[:40]}')" for text in self.labels if text.at(row)), "")
            shown.append(f"{cells.line(row)}{label}")
        if len(self.rows) > len(shown):
            shown.append("...")
        return ", ".join(shown)


def summary_rows(cells: Source, reading: Reading) -> Ints:
    """The data rows to skip, of a file that a person may have laid out."""
    if len(cells.ends()) < 3 or reading.options.summary_rows == "keep":
        return np.empty(0, dtype=np.int64)
    with np.errstate(all="ignore"):
        found = _search(cells, reading)
    skips = found.certain or reading.options.summary_rows == "skip"
    if not reading.conventions.keeps_clean_files:
        rows = stored_summaries.skipped_then(cells, reading, found.rows, skips)
        return np.array(rows, dtype=np.int64)
    if found.rows and skips:
        reading.note(
            f"Skipped {counted(len(found.rows), 'summary row')} of {reading.source}, with {found.reason}: "
            f"{found.places(cells)}. Set data.summary_rows to `keep` if they are data."
        )
    elif found.rows:
        reading.note(
            f"Used as data {counted(len(found.rows), 'row')} of {reading.source} with {found.reason}: "
            f"{found.places(cells)}. Set data.summary_rows to `skip` to leave such rows out, or to `keep`."
        )
    return np.array(found.rows if skips else [], dtype=np.int64)


def _search(cells: Source, reading: Reading) -> _Found:
    missing = reading.options.missing or USUAL_MISSING
    first_columns = range(min(_LABEL_COLUMNS, len(cells.names)))
    ends = [Text.of(row[position] for row in cells.ends()).cleaned(missing) for position in first_columns]
    keys = [position for position, text in enumerate(ends) if position == 0 or not all(map(is_number, text.levels))]
    is_large = cells.row_count * len(cells.names) > _FEW_CELLS
    if is_large and not (Marks.of(ends[:1]).any | Marks.of([ends[key] for key in keys]).named)[[0, -1]].any():
        return _Found()
    labels = [column.cleaned(missing) for column in cells.read(keys, as_text=True) if isinstance(column, Text)]
    marks, width = Marks.of(labels), len(cells.names)
    if is_large and width > _TRIAL_COLUMNS:
        trial = _columns(cells, _TRIAL_COLUMNS, reading)
        if trial and not _agreeing(trial, marks, labels).rows:
            return _Found()
    return _agreeing(_columns(cells, width, reading), marks, labels)


def _columns(cells: Source, count: int, reading: Reading) -> list[Column]:
    numbers = (_numbers(column, reading) for column in cells.read(range(count), as_text=False))
    return [Column(values) for values in numbers if values is not None]


def _agreeing(columns: list[Column], marks: Marks, labels: list[Text]) -> _Found:
    for chosen, is_marked in _candidates(marks, labels):
        agreed = agreement(columns, chosen, marks.other_statistic)
        is_titled = marks.titled[chosen].all() and (chosen[0] or chosen[-1])
        if agreed and (is_titled or agreed.chance < _RARE):
            kinds = " or ".join(sorted(f"{name}s" for name in agreed.statistics))
            return _Found(np.flatnonzero(chosen).tolist(), f"the {kinds} of other rows", is_marked, labels)
    last = len(marks.named) - 1
    if marks.named[last] and marks.unique[last] and not marks.other_statistic[last] and columns:
        rows = [last]
        while rows[0] > 2 and marks.named[rows[0] - 1] and marks.unique[rows[0] - 1]:
            rows.insert(0, rows[0] - 1)
        return _Found(rows, "a summary's label, but not the sums or means of other rows", False, labels)
    return _Found()


def _candidates(marks: Marks, labels: list[Text]) -> Iterator[tuple[Flags, bool]]:
    """Sets of rows that may be the summaries, each with whether it is marked. Observations may bear a mark too."""
    yield marks.any, True
    yield marks.named | marks.unlabelled, True
    yield marks.named, True
    yield marks.unlabelled, True
    yield marks.named & marks.unique, True
    rows = np.arange(len(marks.named))
    for end in (rows[-1], rows[0]):
        if marks.unique[end]:
            yield rows == end, bool(marks.any[end])
    # A total may lack only a word that is known here, and a subtotal may bear the label of its group.
    yield rows == rows[-1], False
    for text in labels:
        yield np.diff(text.codes, append=-2) != 0, False


def _numbers(cells: Cells, reading: Reading) -> Floats | None:
    """A column's numbers, or None if it holds labels or merely counts the rows."""
    values = cells
    if isinstance(values, Text):
        text = values.cleaned(reading.options.missing or USUAL_MISSING)
        try:
            values = text.spread(parse_numbers(text.levels, reading.options.decimal, "."))
        except AmbiguousNumber:
            values = text.spread(parse_numbers(text.levels, ",", None))
        if np.isfinite(values).sum() <= (text.codes >= 0).sum() / 2:
            return None
    return None if (np.diff(values) == 1).all() else np.where(np.isfinite(values), values, np.nan)
