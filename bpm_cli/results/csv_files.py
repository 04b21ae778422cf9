"""Tables as CSV that a spreadsheet shows as text and never runs."""

import io
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd

_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_TEXT_COLUMNS = ("method", "parameter", "group", "effect", "check", "bin", "factor", "covariate", "level", "curve")


def _is_risky(cell: object) -> bool:
    return isinstance(cell, str) and bool(_FORMULA.match(cell)) and not _NUMBER.fullmatch(cell)


def _map_text(table: pd.DataFrame, change: Callable[[Any], Any]) -> pd.DataFrame:
    texts = [name for name in table.columns if not pd.api.types.is_numeric_dtype(table[name])]
    return table.assign(**{name: table[name].map(change) for name in texts}).rename(columns=change)


def to_csv(table: pd.DataFrame) -> str:
    """Text that a spreadsheet would take for a formula gains a leading apostrophe. Undefined cells are empty."""
    guarded = _map_text(table, lambda cell: f"'{cell}" if _is_risky(cell) else cell)
    return guarded.replace([float("inf"), float("-inf")], float("nan")).to_csv(index=False, lineterminator="\n")


def read_csv(path: Path, texts: Iterable[str] = ()) -> pd.DataFrame:
    """`texts` are further columns whose cells are labels, even if they look like numbers."""
    table = pd.read_csv(
        io.StringIO(path.read_text("utf-8")),
        dtype=dict.fromkeys([*_TEXT_COLUMNS, *texts], str),
        keep_default_na=False,
        na_values=[""],
    )
    return _map_text(table, lambda cell: cell[1:] if _is_risky(cell) and cell[0] == "'" else cell)
