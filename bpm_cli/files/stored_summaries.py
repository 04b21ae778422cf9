"""The rows that an earlier release skipped as summaries, so that a run which it stored keeps its data.

Releases a1f56c5 and 46b06a3 skipped a last row called Total, whatever its numbers. The second also skipped rows
for their arithmetic alone, some of them wrongly. Its search is not repeated here, since a finished run's notes say
how many rows it skipped and list the first few.
"""

import re
from bisect import bisect_left

from bpm_cli.errors import InputError
from bpm_cli.files.cells import Source, Text, tidy
from bpm_cli.files.reading import Reading, counted

LISTED = 5
"""How many rows a note lists."""
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)
_NOTE = re.compile(r"Skipped ([\d,]+) summary rows? of .*? of other rows: (.*)\. Set data\.summary_rows", re.DOTALL)
_PLACE = re.compile(r"(?:^|, )(?:line|row) (\d+)")


def skipped_then(cells: Source, reading: Reading, suspects: list[int], skipped_now: bool) -> list[int]:
    """`suspects` are the rows that a new run skips if `skipped_now`, and otherwise doubts."""
    total = _labelled_total(cells, reading)
    others = [row for row in suspects if row not in total]
    if not reading.conventions.repairs_data:
        rows = []
    elif (notes := reading.conventions.recorded_notes) is not None:
        rows = _recorded(cells, reading, notes, others)
    else:
        rows = others if skipped_now else []
        reading.note(
            f"The release that began this run could take observations for summary rows, and an unfinished run has no "
            f"record of them. If it said that it skipped {'other ' if rows else ''}rows of {reading.source}, "
            "its draws are of other data: start again without --resume."
        )
        if rows:
            _note_skipped(cells, reading, rows)
    if sorted(rows + total) != (suspects if skipped_now else []):
        reading.note(
            f"This run keeps the reading of the data that it began with, and skips {counted(len(rows + total), 'row')} "
            f"of {reading.source}. A new run would skip {len(suspects) if skipped_now else 'none'}, since it skips "
            "only rows that are marked as summaries and whose numbers all agree. Fit again to correct that."
        )
    return rows + total


def _labelled_total(cells: Source, reading: Reading) -> list[int]:
    last = cells.ends()[-1]
    position = next((index for index, cell in enumerate(last) if tidy(cell)), 0)
    if len(cells.names) == 1 or not _TOTAL.fullmatch(tidy(last[position])):
        return []
    column = cells.read([position], as_text=True)[0]
    if not isinstance(column, Text) or (column.codes == column.codes[-1]).sum() > 1:
        return []
    row = cells.row_count - 1
    reading.note(f"Skipped the '{tidy(last[position])}' row of {reading.source}, at {cells.line(row)}.")
    return [row]


def _recorded(cells: Source, reading: Reading, notes: tuple[str, ...], suspects: list[int]) -> list[int]:
    record = next(filter(None, map(_NOTE.match, notes)), None)
    if record is None:
        return []
    count = int(record[1].replace(",", ""))
    listed = [_row_at(cells, int(line)) for line in _PLACE.findall(record[2])]
    if count != len(listed) and (count, listed) != (len(suspects), suspects[:LISTED]):
        raise InputError(
            f"This run was fitted without {counted(count, 'row')} of {reading.source} ({record[2]}), which the "
            "release that began it took for summaries. They are not all marked as such, or some of their numbers "
            "are no sums or means of other rows, so its posterior may lack observations. Fit again, without --resume."
        )
    reading.note(record.string)
    return listed if count == len(listed) else suspects


def _row_at(cells: Source, line: int) -> int:
    return bisect_left(range(cells.row_count), line, key=lambda row: int(str(cells.line(row)).split()[1]))


def _note_skipped(cells: Source, reading: Reading, rows: list[int]) -> None:
    """In the form that `_recorded` reads, once the run has finished."""
    places = ", ".join(str(cells.line(row)) for row in rows[:LISTED])
    reading.note(
        f"Skipped {counted(len(rows), 'summary row')} of {reading.source}, with statistics of other rows: {places}. "
        "Set data.summary_rows to `keep` if they are data."
    )
