"""Numbers as people read them, for the terminal and for pages."""

import math
import numbers
from collections.abc import Mapping
from typing import Any
from unicodedata import combining, east_asian_width

import pandas as pd

_STATED = ("formula", "family", "zi", "dispersion", "offset", "trials", "weights")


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
            return f"{value:,.{max(2 - math.floor(math.log10(spread)), 0)}f}"
        return number(value, 2 if column == "mcse" else 3)

    rows = [{column: cell(row, column) for column in table.columns} for row in table.to_dict("records")]
    return pd.DataFrame(rows, columns=table.columns)


def is_numeric(table: pd.DataFrame) -> list[bool]:
    return [pd.api.types.is_numeric_dtype(table[column]) for column in table.columns]


def shown_summary(summary: pd.DataFrame) -> pd.DataFrame:
    """With 95% intervals in the place of the 90% ones, and the method only if there are several."""
    if summary["method"].nunique() == 1:
        summary = summary.drop(columns="method")
    if "q2.5" not in summary:  # An older release wrote it.
        return summary
    wider = {"q5": "q2.5", "q95": "q97.5"}
    return summary[[wider.get(name, name) for name in summary.columns.drop(list(wider.values()))]]


def stated_model(model: Mapping[str, Any]) -> list[str]:
    """The formula of a config's model, and the options that belong with it, a line each."""
    return [f"{key}: {model[key]}" for key in _STATED if key in model] if "formula" in model else []


def width(text: str) -> int:
    """In the cells of a terminal, where a Chinese character takes two and an accent none."""
    if text.isascii():
        return len(text)
    return sum(0 if combining(letter) else 1 + (east_asian_width(letter) in "WF") for letter in text)
