"""Advice on choice data that have a row for each situation, and a column for each attribute of each alternative."""

import re
from collections import Counter
from itertools import product

from bpm_cli.errors import InputError
from bpm_cli.files.table import Table

_LONG = (
    "Family choice reads long data: a row for each alternative of each situation, with 1 or 0 for whether it was "
    "chosen. Wide data, with a row for each situation, must be reshaped first."
)
_SEPARATORS = ("_", ".", "")
_SPELLINGS = ("{name}{separator}{each}", "{each}{separator}{name}")
"""Of the column that holds one attribute of one alternative."""
_MOST_ALTERNATIVES = 50


def wide_names(table: Table) -> set[str]:
    """Such as `price`, if the columns include `price.bus` and `price.car`, or `price1` and `price2`."""
    found = (re.fullmatch(r"(.+?[._]|\D+(?=\d+$)).+", column) for column in table.columns)
    return {stem.rstrip("._") for stem, count in Counter(each[1] for each in found if each).items() if count > 1}


def reshaping(table: Table, response: str) -> str:
    line = pandas_line(table, response)
    return f"{_LONG} In pandas: {line}" if line else _LONG


def pandas_line(table: Table, response: str) -> str | None:
    """Only if one column names the chosen alternative as the other columns' names spell it."""
    try:
        candidates = [table.resolve(response)]
    except InputError:  # The formula was written for the long data.
        candidates = table.columns
    lines = [line for column in candidates if (line := _line_for(table, column))]
    return lines[0] if len(lines) == 1 else None


def _line_for(table: Table, chosen: str) -> str | None:
    if table.columns.count(chosen) > 1:
        return None
    labels = table.coded(chosen).levels
    if not 2 <= len(labels) <= _MOST_ALTERNATIVES:
        return None
    spellings = [each.replace("{separator}", separator) for each, separator in product(_SPELLINGS, _SEPARATORS)]
    spelling = max(spellings, key=lambda each: len(_attributes(table.columns, each, labels)))
    if not (names := _attributes(table.columns, spelling, labels)):
        return None
    # An alternative that nobody chose was still on offer.
    pattern = re.escape(spelling.format(name=names[0], each="\0")).replace("\0", "(.+)")
    are_numbers = all(label.isdigit() and label == str(int(label)) for label in labels)
    offered = [
        found[1]
        for column in table.columns
        if (found := re.fullmatch(pattern, column))
        and (found[1].isdigit() or not are_numbers)
        and all(spelling.format(name=name, each=found[1]) in table.columns for name in names)
    ]
    alternatives = [int(each) for each in offered] if are_numbers else offered
    return (
        f"long = pd.concat([wide.assign(situation=wide.index, alternative=each, chosen=1 * (wide[{chosen!r}] == each), "
        f"**{{name: wide[f{spelling!r}] for name in {names}}}) for each in {alternatives}], ignore_index=True)"
    )


def _attributes(columns: list[str], spelling: str, labels: list[str]) -> list[str]:
    """The names that have a column for every one of these alternatives."""
    pattern = re.escape(spelling.format(name="\0", each=labels[0])).replace("\0", "(.+)")
    names = [found[1] for column in columns if (found := re.fullmatch(pattern, column))]
    return [name for name in names if all(spelling.format(name=name, each=each) in columns for each in labels)]
