"""A square matrix whose rows and columns have labels, and the matching of a column's levels to such labels."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError, suggestion
from bpm_cli.files.attachments import Attachment
from bpm_cli.files.cells import number_label, tidy

_ROUNDING = 1e-6
"""The share of the largest entry by which a matrix may miss being symmetric, as one saved with few digits does."""
_SAVE = "Save it with labels on its rows and columns, as R's write.csv does."


@dataclass(frozen=True, eq=False)
class LabelledMatrix:
    labels: list[str]
    """Of the rows, and of the columns in the same order."""
    values: Floats


def read_symmetric_matrix(file: Attachment, most_labels: int) -> LabelledMatrix:
    """The header labels the columns. Rows are put in that order by their own labels, if they have any."""
    rows = file.rows()
    header = [tidy(cell) for cell in next(rows, [])]
    if len(header) > most_labels + 1:
        raise InputError(f"{file.name} has {len(header) - 1:,} columns, and the limit is {most_labels:,}.")
    firsts: list[str] = []
    others: list[Floats] = []
    for cells in rows:
        if len(cells) - len(header) not in (0, 1) or (others and len(cells) != len(others[0]) + 1):
            raise InputError(
                f"{file.name}: the row that begins '{cells[0][:60]}' has {len(cells):,} cells, and the header has "
                f"{len(header):,}. {_SAVE}"
            )
        firsts.append(tidy(cells[0]))
        others.append(_numbers(cells[1:], firsts[-1], file.name))
    size = len(others)
    values = np.array(others, ndmin=2)
    begins_with_value = len(header) > size and not np.isnan(_number(header[0]))
    if size and values.shape[1] == size and not begins_with_value:
        labels = header[-size:]
        values = values[_row_order(firsts, labels, file.name)]
    elif size and len(header) == size == values.shape[1] + 1 and header[0]:
        labels = header
        values = np.column_stack([_numbers(firsts, header[0], file.name), values])
    else:
        raise InputError(
            f"{file.name} is not a square matrix with labels: it has {size:,} rows below a header of "
            f"{len(header):,} cells. {_SAVE}"
        )
    check_distinct(labels, file.name)
    gaps = np.abs(values - values.T)
    if gaps.max() > _ROUNDING * np.abs(values).max():
        row, column = np.unravel_index(gaps.argmax(), gaps.shape)
        raise InputError(
            f"{file.name} is not symmetric: row '{labels[row]}' has {values[row, column]:g} for '{labels[column]}', "
            f"and row '{labels[column]}' has {values[column, row]:g} for '{labels[row]}'. Correct one of them."
        )
    return LabelledMatrix(labels, (values + values.T) / 2)


def _numbers(cells: list[str], label: str, source: str) -> Floats:
    try:
        values = np.array(cells, dtype=np.float64)
    except ValueError:
        values = np.array([_number(cell) for cell in cells])
    if not np.isfinite(values).all():
        cell = cells[int(np.isfinite(values).argmin())]
        raise InputError(f"{source}: '{cell[:60]}', among the values of '{label[:60]}', is not a number. Correct it.")
    return values


def _number(cell: str) -> float:
    """NaN if it is none. A comma that divides no cells is a decimal mark."""
    try:
        return float(tidy(cell).replace(",", "."))
    except ValueError:
        return np.nan


def check_distinct(labels: Sequence[str], source: str) -> None:
    for label, count in Counter(labels).items():
        if count > 1:
            raise InputError(f"{source} has the label '{label}' {count} times. Give each its own.")


def _row_order(rows: list[str], columns: list[str], source: str) -> Ints:
    check_distinct(rows, source)
    check_distinct(columns, source)
    order = find_labels(columns, rows)
    if (order < 0).any():
        raise InputError(f"{source} has a column '{columns[int(order.argmin())]}' but no row of that name. {_SAVE}")
    return order


def find_labels(wanted: Sequence[str], labels: Sequence[str]) -> Ints:
    """The place among `labels` of each that is wanted, or -1.

    Programs respell labels: a tree has `_` for a space, and 7 may be saved as `07` or `7.0`. Such a spelling matches
    if no other label, on either side, could be meant.
    """
    exact = {label: place for place, label in enumerate(labels)}
    places = np.array([exact.get(label, -1) for label in wanted], dtype=np.int64)
    if (places < 0).any():
        theirs = [_plain(label) for label in labels]
        ours = [_plain(label) for label in wanted]
        counts = Counter(theirs + ours)
        respelt = {label: place for place, label in enumerate(theirs) if counts[label] == 2}
        places = np.where(places < 0, [respelt.get(label, -1) for label in ours], places)
    return places


def _plain(label: str) -> str:
    if label.isascii() and label.replace(".", "", 1).isdigit() and len(label) < 16:
        return number_label(float(label))
    return label.replace("_", " ")


def match_labels(wanted: Sequence[str], labels: Sequence[str], column: str, source: str) -> Ints:
    """As `find_labels`, for the levels of a column, all of which the file `source` must have."""
    places = find_labels(wanted, labels)
    lacking = [label for label, place in zip(wanted, places.tolist(), strict=True) if place < 0]
    if lacking:
        others = f" ({len(lacking):,} of its {len(wanted):,} levels are lacking)" if len(lacking) > 1 else ""
        raise InputError(
            f"{source} has no label '{lacking[0]}', which is a level of {column}{others}. Add it there, or correct "
            f"or remove its rows. {suggestion(lacking[0], list(labels))}"
        )
    return places
