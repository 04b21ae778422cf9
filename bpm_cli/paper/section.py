"""One experiment's part of the report, and its table as people read it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd
from matplotlib.figure import Figure

from bpm_cli.paper.bench import Run
from bpm_cli.paper.verdicts import Verdict
from bpm_cli.results.formatting import number

COMPARISON = {
    "method": "Method",
    "samples_per_iteration": "Samples per iteration",
    "acceptance": "Acceptance",
    "iact": "IACT",
    "iact_ratio": "IACT ratio",
    "rank_iact_ratio": "Ratio by ESS",
    "cpu_ratio": "CPU ratio",
    "tnv_ratio": "TNV ratio",
}
"""The columns that the paper's comparisons show, with their headings."""


@dataclass(frozen=True)
class Drawing:
    name: str
    caption: str
    figure: Figure


@dataclass(frozen=True)
class Section:
    title: str
    caption: str
    data: str
    """The name of the data file, or what stood in for it."""
    table: pd.DataFrame
    shown: Mapping[str, str]
    """The headings of the columns that people see. The CSV file has every column."""
    verdicts: list[Verdict]
    runs: list[Run]
    drawings: list[Drawing] = field(default_factory=list)

    def cells(self) -> list[list[str]]:
        """The headings, then each row. The paper's value follows ours wherever it prints one."""
        headings = {}
        for column, heading in self.shown.items():
            headings[column] = heading
            if f"paper_{column}" in self.table:
                headings[f"paper_{column}"] = "Paper"
        rows = [[_cell(row, column) for column in headings] for row in self.table.to_dict("records")]
        return [list(headings.values()), *rows]


def _cell(row: Mapping[str, object], column: str) -> str:
    value, error = row[column], row.get(f"{column}_se")
    if not isinstance(value, int | float):
        return "" if pd.isna(value) else str(value)
    if not math.isfinite(value):
        return ""
    if column.startswith("paper_") or value == round(value):
        text = f"{value:,.0f}" if value == round(value) else f"{value:g}"
    else:
        text = number(value)
    if isinstance(error, float) and error > 0:
        decimals = len(text.partition(".")[2]) if "e" not in text else 0
        text += f" ± {error:,.{decimals}f}" if round(error, decimals) else f" ± {number(error, 1)}"
    is_bound = column in ("iact", "ct") and row.get("iact_is_lower_bound") is True
    return f"≥ {text}" if is_bound else text
