"""A header of several rows: names with units below them, or the levels of column names that pandas writes."""

from collections import Counter

from bpm_cli.files.cells import tidy


def joined_names(names: list[str], below: list[list[str]]) -> list[str]:
    """One name for each column, from a header's first row and the rows below it.

    A later row is used only to tell columns apart, or to name one that has no name. Otherwise it holds units.
    """
    rows = [[tidy(cell) for cell in [*row, *[""] * len(names)][: len(names)]] for row in (names, *below)]
    # Under two levels of names, pandas writes those of the index in a row of their own, and of the levels above them.
    index = [cell for cell in rows[-1] if cell]
    if len(rows) > 2 and len(index) < len(names) and rows[-1][: len(index)] == index:
        return index + joined_names(rows[0][len(index) :], [row[len(index) :] for row in rows[1:-1]])
    names = rows[0]
    for row in rows[1:]:
        if len(set(names)) == 1 < len(names) == len(set(row)):
            names = row
        else:
            shared = {name for name in names if names.count(name) > 1} | {""}
            names = [
                f"{name} {cell}".strip() if name in shared else name for name, cell in zip(names, row, strict=True)
            ]
    return names


def possible_names(names: list[str], below: list[list[str]]) -> dict[str, int]:
    """The cells that stand over only one column. Nothing shows whether `Values` or the `rate` under it is the name."""
    cells = {(tidy(cell), index) for row in (names, *below) for index, cell in enumerate(row[: len(names)])}
    counts = Counter(cell for cell, _ in cells)
    return {cell: index for cell, index in sorted(cells) if cell and counts[cell] == 1}
