"""The paper's printed values, which are all in `published.yaml`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bpm_cli.spec.yaml_text import read_yaml

Printed = Mapping[str, Mapping[str, float]]
"""By method, then by column."""


def published(section: str) -> dict[str, Any]:
    return read_yaml(Path(__file__).with_suffix(".yaml"))[section]


def beside(table: pd.DataFrame, printed: Printed) -> pd.DataFrame:
    """The table with `paper_<column>` after each column for which the paper prints a value."""
    table = table.copy()
    for column in dict.fromkeys(column for row in printed.values() for column in row):
        values = [printed.get(method, {}).get(column) for method in table["method"]]
        table.insert(table.columns.get_loc(column) + 1, f"paper_{column}", pd.array(values, dtype=float))
    return table
