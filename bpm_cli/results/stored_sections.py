"""The report sections that are drawn, as `run.json` describes them, so that a folder can draw them again.

The first two releases described none. Theirs are known by the names and the columns of their tables.
"""

from dataclasses import fields
from typing import Any

import pandas as pd

from bpm_cli.results.results import Results
from bpm_cli.sections import ReportSection


def section_record(section: ReportSection) -> dict[str, Any]:
    """All but the name and the table, and those columns whose type a CSV file does not keep."""
    record = {each.name: getattr(section, each.name) for each in fields(section) if each.name not in ("name", "table")}
    types = section.table.dtypes.items()
    return record | {
        "texts": [name for name, kind in types if not pd.api.types.is_numeric_dtype(kind)],
        "dates": list(section.table.select_dtypes("datetime")),
    }


def drawn_sections(results: Results) -> list[ReportSection]:
    if "figures" not in results.record:
        known = (_of_an_earlier_release(name, table) for name, table in results._tables.items())
        return [each for each in known if each]
    sections = []
    for name, record in results.record["figures"].items():
        table = results.table(name)
        table = table.assign(**{column: pd.to_datetime(table[column], format="ISO8601") for column in record["dates"]})
        stated = {key: value for key, value in record.items() if key not in ("texts", "dates")}
        sections.append(ReportSection(name=name, table=table, **stated))
    return sections


def _of_an_earlier_release(name: str, table: pd.DataFrame) -> ReportSection | None:
    match name:
        case "effects":
            facet = ("factor", "effect") if "factor" in table else "effect"
            return ReportSection(name, "Effects", "", table, "forest", "group", "effect", facet)
        case "covariate_effects":
            return ReportSection(name, "Effect of each covariate", "", table, "curves", "value", "mean", "covariate")
        case "predictive_check":
            return ReportSection(name, "Posterior predictive check", "", table, "intervals", "bin", "", "check")
        case "residuals":
            return ReportSection(name, "Quantile residuals", "", table, "residuals", "predictor")
        case "willingness_to_pay":
            return ReportSection(name, "Willingness to pay", "", table, "intervals", "term", "willingness to pay")
        case "derived":
            return ReportSection(name, "Derived quantities", "", table, "forest", "name", "value")
        case "states" | "fitted" if "name" in table:
            time = table.columns[table.columns.get_loc("name") - 1]
            return ReportSection(
                name, name.capitalize(), "", table, "band", time, "", "panel" if "panel" in table else "name"
            )
        case "states" if "component" in table:
            return ReportSection(name, "The hidden state", "", table, "band", "t", "state", "component")
        case "states":
            return ReportSection(name, "Smoothed states", "", table, "band", "step")
    return None
