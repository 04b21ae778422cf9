"""Numbers as people read them, for the terminal and for pages."""

import math
import numbers
from unicodedata import combining, east_asian_width

import pandas as pd


def number(value: float, digits: int = 3) -> str:
    if not math.isfinite(value):
        return ""
    if value == 0 or not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{digits}g}"
    return f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def readable(table: pd.DataFrame) -> pd.DataFrame:
    """Every cell as text. Locations get as many decimals as the row's sd."""

    def cell(row: dict[str, object], column: str) -> str:
        value, spread = row[column], row.get("sd")
        if isinstance(value, numbers.Integral):
            return f"{value:,}"
        if not isinstance(value, float):
            return "" if value is None else str(value)
        if column == "r_hat" or (column == "rho" and value < 0.999):
            return f"{value:.3f}" if math.isfinite(value) else ""
        if column == "log_likelihood":
            return f"{value:.3f}"
        if column in ("rho", "correlation"):
            return f"{value:.6g}" if math.isfinite(value) else ""
        if spread == 0:  # A constant, as it was given.
            return f"{value:.10g}" if math.isfinite(value) else ""
        if column.startswith("N") and value.is_integer():
            return f"{value:,.0f}"
        if (
            column in ("mean", "q2.5", "q5", "q50", "q95", "q97.5")
            and isinstance(spread, float)
            and 1e-7 < spread < 1e9
            and math.isfinite(value)
        ):
            return f"{value:z,.{max(2 - math.floor(math.log10(spread)), 0)}f}"
        if column in ("mean", "q2.5", "q50", "q97.5") and spread is None:
            return number(value, _digits_within(value, row.get("q2.5"), row.get("q97.5")))
        return number(value, 2 if column == "mcse" else 3)

    rows = [{column: cell(row, column) for column in table.columns} for row in table.to_dict("records")]
    return pd.DataFrame(rows, columns=table.columns)


def _digits_within(value: float, low: object, high: object) -> int:
    """Enough to tell apart the ends of a narrow interval, such as a ratio's near 1."""
    if not (isinstance(low, float) and isinstance(high, float) and 0 < high - low < abs(value) < math.inf):
        return 3
    return min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(high - low)) + 2, 3), 10)


def is_numeric(table: pd.DataFrame) -> list[bool]:
    return [pd.api.types.is_numeric_dtype(table[column]) for column in table.columns]


def width(text: str) -> int:
    """In the cells of a terminal, where a Chinese character takes two and an accent none."""
    if text.isascii():
        return len(text)
    return sum(0 if combining(letter) else 1 + (east_asian_width(letter) in "WF") for letter in text)


def printable(text: str) -> str:
    """Control characters in a user's names must not steer the terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in text)


def table_text(table: pd.DataFrame) -> str:
    """Aligned columns that are never wrapped or cut, so that they can be piped and pasted."""
    rows = [list(table.columns), *readable(table).to_numpy().tolist()]
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(width, column)) for column in zip(*rows, strict=True)]
    aligners = [str.rjust if numeric else str.ljust for numeric in is_numeric(table)]
    lines = [
        "  ".join(
            align(cell, most + len(cell) - width(cell)) for align, cell, most in zip(aligners, row, widths, strict=True)
        )
        for row in rows
    ]
    return "\n".join(line.rstrip() for line in lines)
