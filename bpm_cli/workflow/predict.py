"""Predictions from a finished run, beside the rows that they are for."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bpm_cli.errors import InputError
from bpm_cli.files.cells import Cells, Text
from bpm_cli.files.reader import read_table
from bpm_cli.files.reading import with_notes
from bpm_cli.files.table import Table, counted
from bpm_cli.posterior.prediction import Predictive, Question
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.results.fit import Fit
from bpm_cli.results.results import Results
from bpm_cli.spec.data import DataSpec
from bpm_cli.spec.overrides import apply_overrides
from bpm_cli.spec.validation import validate
from bpm_cli.workflow.fitted import doubts, fit_of
from bpm_cli.workflow.post_fit import Answer
from bpm_cli.workflow.prepare import Data


def predict(
    results: Results,
    rows: Data,
    ahead: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    as_text: bool = False,
) -> Answer:
    """`overrides` say how to read `rows`. With `as_text` the input's cells keep their spelling, for writing out."""
    if ahead is not None and (isinstance(ahead, bool) or not isinstance(ahead, int | np.integer) or ahead < 1):
        raise InputError(f"--ahead is {ahead}, but must be a whole number of steps, 1 or more.")
    if overrides and (rows is None or not all(key.startswith("data.") for key in overrides)):
        raise InputError("--set can only say how to read the file of new rows here, as in --set data.sheet=2.")
    if not (rows is None or isinstance(rows, pd.DataFrame)):
        rows = pd.DataFrame(rows) if isinstance(rows, Mapping) else Path(rows)
    fit, kind = fit_of(results, rows if isinstance(rows, Path) else None), results.config["model"]["kind"]
    if fit is None or not isinstance(fit.model, Predictive):
        raise InputError(f"This {kind} model cannot predict: it does not say how to draw a new response.")
    if ahead and not fit.model.forecasts:
        raise InputError(f"--ahead is for series, and this is a {kind} model. Give a file of the rows to predict.")
    table = fit.table() if rows is None else _new_table(fit, rows, overrides or {})
    with threadpool_limits(1), with_notes(table.notes):
        question = Question(table, rows is None, ahead and int(ahead))
        prediction = fit.model.predict(fit.posterior, question, generator_for(fit.seed, "predict"))
    columns = _medians_last(prediction.columns)
    notes = prediction.notes + _unsteady_means(columns)
    if rows is not None:
        notes = table.notes + notes
    if prediction.of_rows:
        is_whole = isinstance(rows, pd.DataFrame) and len(rows) == len(table)
        given = rows if is_whole else _spelt(table) if as_text else table.frame()
        assert isinstance(given, pd.DataFrame)
        renamed = {name: _unused(f"{name}_input", given) for name in columns if name in given}
        notes += [f"The input's column '{old}' is '{new}' in the predictions." for old, new in renamed.items()]
        columns = given.rename(columns=renamed).assign(**{name: columns[name].to_numpy() for name in columns})
    return Answer(columns, list(dict.fromkeys(notes)), doubts(results, str(results.folder or "this fit")))


def _medians_last(columns: pd.DataFrame) -> pd.DataFrame:
    """Scripts may read the other columns by their places."""
    return columns[sorted(columns, key=lambda name: re.fullmatch(r"(?!state_|sd_)(.+_)?q50", name) is not None)]


def _unsteady_means(columns: pd.DataFrame) -> list[str]:
    notes = []
    for mean in columns.filter(regex="mean$"):
        median = mean.removesuffix("mean") + "q50"
        if median in columns and (count := int((columns[mean].isna() & columns[median].notna()).sum())):
            notes.append(
                f"The {mean} is left empty for {counted(count, 'row')}, since a few draws decide it and it may be "
                f"infinite. Use the median, {median}."
            )
    return notes


def _new_table(fit: Fit, rows: Path | pd.DataFrame, overrides: Mapping[str, Any]) -> Table:
    # In a grid of values to predict at, one row may well be the mean of the others, and an empty group is a new one.
    settings = fit.reading.for_another_file().model_dump(exclude_none=True) | {"summary_rows": "keep", "fill_down": []}
    conventions = replace(fit.conventions, keeps_clean_files=True)
    if isinstance(rows, Path) and str(rows.resolve()) == fit.reading.path:  # All of a file of which some was fitted.
        settings = fit.reading.model_dump(exclude_none=True, exclude={"path", "rows"})
        conventions = fit.conventions
    options = validate(DataSpec, apply_overrides({"data": settings}, overrides)["data"], "--set", under=["data"])
    if isinstance(rows, pd.DataFrame):
        return Table.from_frame(rows, "the data frame", options, conventions)
    return read_table(rows, options, conventions)


def _spelt(table: Table) -> pd.DataFrame:
    columns = [_as_written(table, name, cells) for name, cells in zip(table.columns, table.all_cells(), strict=True)]
    return pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(table.columns, axis="columns")


def _as_written(table: Table, name: str, cells: Cells) -> np.ndarray:
    """Numbers with commas are respelt, so that the predictions' file has one decimal mark."""
    if isinstance(cells, Text) and not cells.categorical and any("," in level for level in cells.levels):
        with suppress(InputError):
            cells = table.as_numbers(name, cells)
    text = cells if isinstance(cells, Text) else Text.of_numbers(cells)
    return np.array([*text.levels, None], dtype=object)[text.codes]


def _unused(name: str, frame: pd.DataFrame) -> str:
    return _unused(f"{name}_", frame) if name in frame else name
