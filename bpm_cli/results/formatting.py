"""Numbers as people read them, for the terminal and for pages."""

import math
import numbers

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
        if column in ("rho", "correlation"):
            return f"{value:.6g}" if math.isfinite(value) else ""
        if column.startswith("N") and value.is_integer():
            return f"{value:,.0f}"
        if (
            column in ("mean", "q5", "q50", "q95")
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
