"""Rows that hold the sums or means of other rows, which would be fitted as further groups or times.

They are known by their arithmetic, in any language. A row is skipped only where ordinary data would rarely show such
agreement by chance, and the more its form sets it apart from the other rows, the less agreement is needed.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bpm_cli.arrays import Flags, Floats, Ints
from bpm_cli.files.cells import USUAL_MISSING, Cells, Source, Text, tidy
from bpm_cli.files.coincidence import Agreement, Blocks, Columns, last_digit
from bpm_cli.files.dates import is_date
from bpm_cli.files.numerals import AmbiguousNumber, is_number, parse_numbers
from bpm_cli.files.reading import Reading, counted

# The chance of a coincidence below which a row is skipped, by its form.
_NUMBERED = 1e-8  # It has a date or a serial number like every other row.
_PLAIN = 1e-4  # Nothing sets it apart.
_MARKED = 1e-2  # It has a label, or a number of decimals, unlike any other row's.
_WORDED = 0.2  # It has a word in a column of dates or of numbers.
_SUBTOTALS = 1e-6  # Some hundred sets of rows are tried.
_FURTHER_ROW = 0.1  # A factor for each row after the first, since longer runs give more ways to agree.
_DOUBTFUL = 0.05  # A marked row that is kept gets a note.

_MOST_END_ROWS = 10
_MOST_DEPTH = 4
"""Of subtotals within subtotals."""
_LABEL_COLUMNS, _NUMBER_COLUMNS, _WORDS = 5, 10, 8
"""How many of each are looked at, which bounds the time spent on a wide file."""
_SHORT = 1000
"""A file with more rows is searched only if its first and last rows give cause."""
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)
_NUMBER, _EMPTY, _WORD = range(3)


def summary_rows(cells: Source, reading: Reading) -> Ints:
    """The data rows to skip, of a file that a person may have laid out."""
    ends = cells.ends()
    if len(ends) < 3 or reading.options.summary_rows == "keep":
        return np.empty(0, dtype=np.int64)
    skipped = _labelled_total(cells, ends[-1], reading)
    further = [index for index, cell in enumerate(ends[-1]) if index >= _LABEL_COLUMNS and is_number(tidy(cell))]
    positions = [each for each in [*range(_LABEL_COLUMNS), *further[:_NUMBER_COLUMNS]] if each < len(cells.names)]
    with np.errstate(all="ignore"):
        if cells.row_count > _SHORT:
            sample = _Sheet.of([Text.of(row[position] for row in ends) for position in positions], reading)
            if not (skipped or sample.has_odd_end() or sample.search()[0]):
                return np.empty(0, dtype=np.int64)
        sheet = _Sheet.of(cells.read(positions, as_text=False), reading)
        found, doubts = sheet.take(slice(cells.row_count - len(skipped))).search()
    for row, doubt in doubts.items():
        reading.note(f"{reading.source}, {cells.line(row)}: {doubt}, but is used as data. data.rows can leave it out.")
    if found:
        rows, kinds = sorted(found), " or ".join(sorted({f"{kind}s" for kind in found.values() if kind}))
        places = ", ".join(f"{cells.line(row)}{sheet.label(row)}" for row in rows[:5]) + ", ..." * (len(rows) > 5)
        if reading.mends(
            f"Skipped {counted(len(rows), 'summary row')} of {reading.source}, with the {kinds} of other rows: "
            f"{places}. Set data.summary_rows to `keep` if they are data."
        ):
            skipped += rows
    return np.array(skipped, dtype=np.int64)


def _labelled_total(cells: Source, last: list[str], reading: Reading) -> list[int]:
    """A last row that calls itself the total is one, even if the rows above it no longer add up to it."""
    position = next((index for index, cell in enumerate(last) if tidy(cell)), 0)
    if len(cells.names) == 1 or not _TOTAL.fullmatch(tidy(last[position])):
        return []
    column = cells.read([position], as_text=True)[0]
    if not isinstance(column, Text) or (column.codes == column.codes[-1]).sum() > 1:
        return []
    row = cells.row_count - 1
    reading.note(f"Skipped the '{tidy(last[position])}' row of {reading.source}, at {cells.line(row)}.")
    return [row]


def _shape(label: str) -> str:
    """`Plot 12` and `Site 3` are both `a 9`."""
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "a", label))


@dataclass(frozen=True)
class _Sheet:
    """The rows that are still taken for data."""

    rows: Ints
    numbers: Floats
    """Rows by columns, without those that merely count the rows."""
    kinds: list[Ints]
    """For each column of numbers or of numbered labels, such as dates: `_NUMBER`, `_EMPTY` or `_WORD`."""
    labels: list[Text]
    shapes: list[Text]
    numbered: bool

    @classmethod
    def of(cls, columns: Sequence[Cells], reading: Reading) -> "_Sheet":
        numbers, kinds, labels, shapes, numbered = [], [], [], [], False
        for cells in columns:
            if isinstance(cells, Text):
                text = cells.cleaned(reading.options.missing or USUAL_MISSING)
                try:
                    values = text.spread(parse_numbers(text.levels, reading.options.decimal, "."))
                except AmbiguousNumber:
                    values = text.spread(parse_numbers(text.levels, ",", None))
                digits = text.spread([bool(re.search(r"\d", level)) for level in text.levels])
                kind = np.where(text.codes < 0, _EMPTY, np.where(digits == 1, _NUMBER, _WORD))
                if np.isfinite(values).sum() <= (text.codes >= 0).sum() / 2:
                    labels.append(text)
                    shapes.append(text.renamed([_shape(level) for level in text.levels]))
                    if (kind == _NUMBER).mean() > 0.5:
                        kinds.append(kind)
                        numbered = True
                    continue
                kind[(kind == _NUMBER) & np.isnan(values)] = _WORD
            else:
                values, kind = cells, np.where(np.isnan(cells), _EMPTY, np.where(np.isinf(cells), _WORD, _NUMBER))
            kinds.append(kind)
            if (np.diff(values) == 1).all():
                numbered = True
            else:
                numbers.append(np.where(np.isfinite(values), values, np.nan))
        matrix = np.column_stack(numbers) if numbers else np.empty((len(values), 0))
        return cls(np.arange(len(matrix)), matrix, kinds, labels, shapes, numbered)

    def take(self, rows: slice | Flags) -> "_Sheet":
        labels, shapes = ([Text(text.codes[rows], text.levels) for text in each] for each in (self.labels, self.shapes))
        return _Sheet(
            self.rows[rows], self.numbers[rows], [each[rows] for each in self.kinds], labels, shapes, self.numbered
        )

    def label(self, row: int) -> str:
        return next((f" ('{text.at(row)[:40]}')" for text in self.labels if text.at(row)), "")

    def search(self) -> tuple[dict[int, str], dict[int, str]]:
        """The summary rows with their statistics, and the rows that are in doubt with the reason."""
        found: dict[int, str] = {}
        doubts: dict[int, str] = {}
        sheet = self
        for _ in range(_MOST_DEPTH + 2):
            if len(sheet.rows) < 3 or not sheet.numbers.size:
                break
            columns, doubts = Columns(sheet.numbers), {}
            ways = (sheet, sheet.take(slice(None, None, -1)))  # A summary may stand above its rows.
            more = max((each for way in ways for each in way._subtotals(columns)), key=len, default={})
            more = more or ways[0]._last_rows(columns, doubts) or ways[1]._last_rows(columns, doubts)
            if not more:
                break
            found |= more
            sheet = sheet.take(~np.isin(sheet.rows, list(more)))
        return found, {row: doubt for row, doubt in doubts.items() if row not in found}

    def has_odd_end(self) -> bool:
        """Whether the first or the last row is set apart by its form, or lies far outside the others."""
        unit = Columns(self.numbers).unit
        for way in (self, self.take(slice(None, None, -1))):
            low, high = np.fmin.reduce(way.numbers[:-_MOST_END_ROWS]), np.fmax.reduce(way.numbers[:-_MOST_END_ROWS])
            far = np.abs(way.numbers[-_MOST_END_ROWS:] - (low + high) / 2) > 1.5 * (high - low)
            if (far & (high > low)).any() or way._allowed(1, unit)[0] >= _MARKED:
                return True
        return False

    def _allowed(self, count: int, unit: Floats) -> Floats:
        """For each of the last rows, the chance of a coincidence that its form allows."""
        body = len(self.rows) - count
        marked, worded = np.zeros(count, dtype=bool), np.zeros(count, dtype=bool)
        for kind in self.kinds:
            worded |= (kind[body:] == _WORD) & (kind[:body] != _WORD).all()
        for kind in self.kinds[:1]:
            marked |= (kind[body:] == _EMPTY) & (kind[:body] != _EMPTY).all()
        for text, shape in zip(self.labels, self.shapes, strict=True):
            counts = np.bincount(text.codes + 1)
            if (counts[text.codes[:body] + 1] == 1).mean() < 0.1:
                marked |= counts[text.codes[body:] + 1] == 1
                # A row that names a group as the others do has more likely a mistyped number than a summary's title.
                is_member = (text.codes[body:] >= 0) & np.isin(text.codes[body:], text.codes[:body])
                marked, worded = marked | (worded & is_member), worded & ~is_member
            marked |= ~np.isin(shape.codes[body:], shape.codes[:body])
        finest = np.fmin(unit, last_digit(np.nan_to_num(self.numbers[max(body - _SHORT, 0) : body])).min(axis=0))
        marked |= (last_digit(np.nan_to_num(self.numbers[body:])) < finest).any(axis=1)
        return np.where(worded, _WORDED, np.where(marked, _MARKED, _NUMBERED if self.numbered else _PLAIN))

    def _last_rows(self, columns: Columns, doubts: dict[int, str]) -> dict[int, str]:
        """The last few rows, if they summarise all those above. The first must agree, the rest agree or be marked."""
        best: dict[int, str] = {}
        for count in range(1, min(_MOST_END_ROWS, len(self.rows) // 2) + 1):
            allowed = self._allowed(count, columns.unit)
            marked = allowed >= _MARKED
            labels = [row for row in zip(*(text.codes[-count:] for text in self.labels), strict=True) if max(row) >= 0]
            if (count > 2 and not marked[0]) or len(set(labels)) < len(labels):
                continue
            blocks = _whole(self.numbers[:-count], count, further=bool(marked.all()))
            agreement = columns.agreement(self.numbers[-count:], blocks)
            equal, telling = (agreement.statistic != "").sum(axis=1), agreement.telling.sum(axis=1)
            chance = np.exp(_log_chances(agreement, agreement.chance))
            agrees = (equal > 0) & ((2 * equal + marked > telling) | (marked & (chance < _SUBTOTALS)))
            names = [name if agree else "" for name, agree in zip(_names(agreement), agrees, strict=True)]
            rare = chance[0] < _WORDED and chance[agrees].prod() < allowed[0] * _FURTHER_ROW ** (count - 1)
            if agrees[0] and rare and (agrees | marked).all():
                if agrees.sum() > sum(map(bool, best.values())):
                    best = dict(zip(self.rows[-count:].tolist(), names, strict=True))
            elif count == 1 and agrees[0] and self._ends_undated():
                best = {int(self.rows[-1]): names[0]}
            elif count == 1 and marked[0] and agrees[0] and chance[0] < _DOUBTFUL:
                doubts[int(self.rows[-1])] = f"this row may hold the {names[0]} of the others"
            elif count == 1 and self.rows[-1] > self.rows[0] and self._ends_undated():
                doubts[int(self.rows[-1])] = "this row has no date, like a summary of the others"
        return best

    def _ends_undated(self) -> bool:
        """Whether the last row alone lacks a date, in a column of dates that all have one shape."""
        return any(
            len(shape.codes) > 5
            and is_date(text.at(0))
            and (shape.codes[:-1] == shape.codes[0]).all()
            and not is_date(text.at(-1))
            for text, shape in zip(self.labels, self.shapes, strict=True)
        )

    def _sets(self) -> Iterator[Flags]:
        """Sets of rows that have a mark in common, as subtotals do."""
        for kind in self.kinds:
            yield from (kind == _EMPTY, kind == _WORD, kind != _NUMBER)
        # The last row of each group, and the row that follows four quarters or twelve months.
        yield from (
            np.diff(group, append=np.nan) != 0 for group in (self.numbers[:, 0], *(t.codes for t in self.labels))
        )
        yield from (np.arange(1, len(self.rows) + 1) % period == 0 for period in (5, 13))
        for text, shape in zip(self.labels, self.shapes, strict=True):
            changes = np.diff(text.codes, prepend=-2, append=-2) != 0
            alone = changes[:-1] & changes[1:]
            yield from (text.codes < 0, alone, shape.codes != np.bincount(shape.codes + 1).argmax() - 1)
            words = [set(re.findall(r"[^\W\d]+", level)) for level in text.levels]
            codes = text.codes[alone & (text.codes >= 0)][:_SHORT]
            for word, _ in Counter(word for code in codes for word in sorted(words[code])).most_common(_WORDS):
                yield text.spread([word in each for each in words]) == 1

    def _subtotals(self, columns: Columns) -> Iterator[dict[int, str]]:
        """Each such set in which most rows hold the sum or the mean of the rows since the last one."""
        tried = set()
        for chosen in self._sets():
            if not 2 <= chosen.sum() <= 2 / 3 * len(chosen) or (key := np.packbits(chosen).tobytes()) in tried:
                continue
            tried.add(key)
            values = self.numbers[chosen]
            agreement = columns.agreement(values, _above(self.numbers, chosen))
            equal, telling = (agreement.statistic != "").sum(axis=1), agreement.telling.sum(axis=1)
            copies = (telling == 0) & ~np.isnan(values).all(axis=1) & (np.cumsum(~chosen)[chosen] > 0)
            agrees = 2 * equal > telling
            if agrees.sum() < 2 or agrees.sum() < 0.6 * (~copies).sum():
                continue
            # Visits numbered 1, 2 and 3 agree in every block, but that is one coincidence.
            chances = np.ones(values.shape)
            for index in range(values.shape[1]):
                first = np.unique(values[:, index], return_index=True)[1]
                chances[first, index] = agreement.chance[first, index]
            tests = _log_choose(int((~copies).sum()), int(agrees.sum()))
            if _log_chances(agreement, chances)[agrees].sum() + tests < math.log(_SUBTOTALS):
                rows = zip(self.rows[chosen].tolist(), _names(agreement), agrees | copies, strict=True)
                yield {row: name for row, name, skip in rows if skip}


def _log_choose(total: int, count: int) -> float:
    return math.lgamma(total + 1) - math.lgamma(count + 1) - math.lgamma(total - count + 1)


def _log_chances(agreement: Agreement, chances: Floats) -> Floats:
    """For each row, the log chance that as many of its cells would agree."""
    counts = zip(agreement.telling.sum(axis=1).tolist(), (agreement.statistic != "").sum(axis=1).tolist(), strict=True)
    return np.minimum(np.log(chances).sum(axis=1) + [_log_choose(*each) for each in counts], 0)


def _names(agreement: Agreement) -> list[str]:
    return agreement.statistic[np.arange(len(agreement.chance)), agreement.chance.argmin(axis=1)].tolist()


def _whole(body: Floats, count: int, further: bool) -> Blocks:
    """All of `body` as the block of each of `count` rows."""
    size, total = (~np.isnan(body)).sum(axis=0).astype(float), np.nansum(body, axis=0)
    low, high = np.fmin.reduce(body), np.fmax.reduce(body)
    statistics = {"sum": total, "mean": total / size}
    if further:
        variance = np.nansum((body - total / size) ** 2, axis=0) / (size - 1)
        median = np.nanmedian(np.where(size > 0, body, 0), axis=0)
        statistics |= {"median": median, "standard deviation": np.sqrt(variance), "variance": variance}
        statistics |= {
            "least value": low,
            "greatest value": high,
            "count": size,
            "standard error": np.sqrt(variance / size),
        }

    def each(values: Floats) -> Floats:
        return np.tile(values, (count, 1))

    return Blocks(each(size), each(low), each(high), {name: each(value) for name, value in statistics.items()})


def _above(numbers: Floats, chosen: Flags) -> Blocks:
    """For each chosen row, the nearest run of other rows above it."""
    starts = ~chosen & np.append(True, chosen[:-1])
    runs, body, cuts = np.cumsum(starts)[chosen], numbers[~chosen], np.flatnonzero(starts[~chosen])

    def each(reduction: np.ufunc, values: Floats) -> Floats:
        return np.vstack([np.zeros(values.shape[1]), reduction.reduceat(values, cuts)])[runs]

    size, total = each(np.add, (~np.isnan(body)).astype(float)), each(np.add, np.nan_to_num(body))
    return Blocks(size, each(np.fmin, body), each(np.fmax, body), {"sum": total, "mean": total / size})
