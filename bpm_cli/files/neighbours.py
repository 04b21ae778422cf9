"""Which areas of a map are neighbours: from a labelled square matrix, two columns of pairs, or GeoDa's `.gal` file."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from bpm_cli.arrays import Ints
from bpm_cli.errors import InputError
from bpm_cli.files.attachments import Attachment
from bpm_cli.files.cells import tidy
from bpm_cli.files.labelled_matrix import check_distinct, find_labels, read_symmetric_matrix

MOST_IN_MATRIX = 5000
"""Areas. Their matrix takes 200 MB and some seconds to read, and a larger map is better given as pairs."""
_GAL_HEADER = re.compile(r"\s*(\d+|0[ \t]+\d+[ \t]+\S+[ \t]+\S+)[ \t]*\r?\n\s*\S+[ \t]+\d+[ \t]*\r?\n")
_NO_NEIGHBOUR = ("", "NA")


@dataclass(frozen=True, eq=False)
class Neighbours:
    labels: list[str]
    pairs: Ints
    """Places in `labels`, shaped (2, pairs). A pair may be there more than once, and either way round."""
    names_islands: bool = True
    """Whether the file's form gives every area a place, even one that has no neighbour."""


def read_neighbours(file: Attachment, areas: Sequence[str]) -> Neighbours:
    """`areas` are the data's, which help to tell a first pair from a header."""
    if file.name.lower().endswith(".gal") or _GAL_HEADER.match(file.text()):
        return _from_gal(file)
    rows = [[tidy(cell) for cell in cells] for cells in islice(file.rows(), 4)]
    header = rows[0] if rows else []
    has_row_names = len(header) == 3 and not header[0] and header[1:] != [cells[0] for cells in rows[1:]]
    if len(header) == 2 or has_row_names:
        return _from_pairs(file, areas, has_row_names)
    try:
        return _from_matrix(file)
    except InputError as error:
        if len(header) == 3 or len(header) > MOST_IN_MATRIX:
            raise InputError(f"{error} Or list the pairs of neighbours, in two columns and no more.") from None
        raise


def _from_matrix(file: Attachment) -> Neighbours:
    matrix = read_symmetric_matrix(file, MOST_IN_MATRIX)
    labels, values = matrix.labels, matrix.values
    if (wrong := (values != 0) & (values != 1)).any():
        row, column = np.unravel_index(wrong.argmax(), wrong.shape)
        raise InputError(
            f"{file.name}: row '{labels[row]}' has {values[row, column]:g} for '{labels[column]}'. Write 1 for "
            "neighbours and 0 for others, as spdep's nb2mat does with style = 'B'."
        )
    if values.diagonal().any():
        label = labels[int(values.diagonal().argmax())]
        raise InputError(f"{file.name} makes '{label}' its own neighbour. Put zeros on the diagonal.")
    return Neighbours(labels, np.array(np.nonzero(np.triu(values))))


def _from_pairs(file: Attachment, areas: Sequence[str], has_row_names: bool) -> Neighbours:
    """A row with an area alone, or with the same area twice, gives it no neighbour."""
    rows = []
    for cells in file.rows():
        first, *others = [tidy(cell) for cell in (cells[1:] if has_row_names else cells)] or [""]
        if not first or any(others[1:]):
            raise InputError(f"{file.name}: the row '{','.join(cells)[:60]}' is not a pair of areas. Correct it.")
        rows.append((first, others[0] if others and others[0] not in _NO_NEIGHBOUR else first))
    known = list(dict.fromkeys([*areas, *(label for row in rows[1:] for label in row)]))
    if (find_labels(rows[0], known) < 0).all():  # A header names no area.
        rows = rows[1:]
    places = {label: place for place, label in enumerate(dict.fromkeys(label for row in rows for label in row))}
    pairs = np.array([(places[one], places[other]) for one, other in rows if one != other], np.int64)
    return Neighbours(list(places), pairs.reshape(-1, 2).T, names_islands=False)


def _from_gal(file: Attachment) -> Neighbours:
    """After a header, each area has its label, the number of its neighbours, and their labels."""
    header, _, body = file.text().strip().partition("\n")
    words = [word.strip('"') for word in body.split()]
    labels, links, place = [], [], 0
    while place < len(words):
        label, count = words[place], "".join(words[place + 1 : place + 2])
        if not (count.isascii() and count.isdigit() and len(count) < 10) or place + 2 + int(count) > len(words):
            raise InputError(
                f"{file.name}: '{label[:60]}' is not followed by a number and that many neighbours, as in a .gal "
                "file. Check its lines and those before, and that no label has a space."
            )
        labels.append(label)
        links += [(label, other) for other in words[place + 2 : place + 2 + int(count)] if other != label]
        place += 2 + int(count)
    if str(len(labels)) not in header.split()[:2]:
        raise InputError(f"{file.name} lists {len(labels):,} areas, but its first line is '{header[:60]}'. Check both.")
    check_distinct(labels, file.name)
    given = set(links)
    for one, other in links:
        if (other, one) not in given:
            raise InputError(
                f"{file.name} is not symmetric: '{one}' has the neighbour '{other}', but '{other}' does not have "
                f"'{one}'. Correct one of them, as spdep's make.sym.nb does."
            )
    places = {label: place for place, label in enumerate(labels)}
    return Neighbours(
        labels, np.array([(places[one], places[other]) for one, other in links], np.int64).reshape(-1, 2).T
    )
