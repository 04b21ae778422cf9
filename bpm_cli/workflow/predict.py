"""Predictions from a finished run, beside the rows that they are for."""

import re
from collections.abc import Container, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.files.cells import Cells, Text
from bpm_cli.files.reader import read_table
from bpm_cli.files.reading import with_notes
from bpm_cli.files.table import Table
from bpm_cli.posterior.prediction import DRAWS_SUFFIX, Effects, Prediction, Predictive, Question
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.results.fit import Fit
from bpm_cli.results.results import Results
from bpm_cli.spec.data import DataSpec
from bpm_cli.spec.overrides import apply_overrides
from bpm_cli.spec.validation import validate
from bpm_cli.workflow.fitted import doubts, fit_of
from bpm_cli.workflow.post_fit import Answer, check_choice, unsteady_means
from bpm_cli.workflow.prepare import Data

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Wanted:
    """What is to be predicted, beside the rows."""

    ahead: int | None = None
    effects: Effects = "fitted"


def fit_and_rows(results: Results, rows: Data, overrides: Mapping[str, Any]) -> tuple[Fit | None, Table | None]:
    """The run's fit, and any new rows as it read its own. `overrides` say how else to read them."""
    if overrides and (rows is None or not all(key.startswith("data.") for key in overrides)):
        raise InputError("--set can only say how to read the file of new rows here, as in --set data.sheet=2.")
    if not (rows is None or isinstance(rows, pd.DataFrame)):
        rows = pd.DataFrame(rows) if isinstance(rows, Mapping) else Path(rows)
    fit = fit_of(results, rows if isinstance(rows, Path) else None)
    return fit, None if fit is None or rows is None else _new_table(fit, rows, overrides)


def _prediction(
    results: Results, rows: Data, wanted: Wanted, overrides: Mapping[str, Any], draws: bool
) -> tuple[Table, Prediction]:
    ahead, kind = wanted.ahead, results.config["model"]["kind"]
    if ahead is not None and (isinstance(ahead, bool) or not isinstance(ahead, int | np.integer) or ahead < 1):
        raise InputError(f"--ahead is {ahead}, but must be a whole number of steps, 1 or more.")
    check_choice("--effects", wanted.effects, get_args(Effects))
    fit, given = fit_and_rows(results, rows, overrides)
    if fit is None or not isinstance(fit.model, Predictive):
        raise InputError(f"This {kind} model cannot predict: it does not say how to draw a new response.")
    if ahead and not fit.model.forecasts:
        raise InputError(f"--ahead is for series, and this is a {kind} model. Give a file of the rows to predict.")
    if wanted.effects != "fitted" and not fit.model.sets_effects:
        raise InputError(f"This {kind} model predicts only with its fitted effects. Leave out --effects.")
    if wanted.effects != "fitted" and ahead:
        raise InputError("A forecast goes on from the fitted states. Leave out --effects or --ahead.")
    table = fit.table() if given is None else given
    with threadpool_limits(1), with_notes(table.notes):
        question = Question(table, given is None, ahead and int(ahead), wanted.effects, draws)
        prediction = fit.model.predict(fit.posterior, question, generator_for(fit.seed, "predict"))
    return table, prediction if given is None else replace(prediction, notes=table.notes + prediction.notes)


def predict(
    results: Results,
    rows: Data,
    wanted: Wanted,
    overrides: Mapping[str, Any] | None = None,
    as_text: bool = False,
) -> Answer:
    """`overrides` say how to read `rows`. With `as_text` the input's cells keep their spelling, for writing out."""
    table, prediction = _prediction(results, rows, wanted, overrides or {}, draws=False)
    columns = _medians_last(prediction.columns)
    notes = prediction.notes + unsteady_means(columns)
    if prediction.of_rows:
        is_whole = isinstance(rows, pd.DataFrame) and len(rows) == len(table)
        given = rows if is_whole else _spelt(table) if as_text else table.frame()
        assert isinstance(given, pd.DataFrame)
        renamed = {name: unused_name(f"{name}_input", given.columns) for name in columns if name in given}
        notes += [f"The input's column '{old}' is '{new}' in the predictions." for old, new in renamed.items()]
        columns = given.rename(columns=renamed).assign(**{name: columns[name].to_numpy() for name in columns})
    return Answer(columns, list(dict.fromkeys(notes)), doubts(results))


def predicted_draws(results: Results, rows: Data, wanted: Wanted) -> tuple["xr.Dataset", Answer]:
    """The draws by draw and row, and the remarks that go with them."""
    import xarray as xr

    table, prediction = _prediction(results, rows, wanted, {}, draws=True)
    columns = prediction.columns
    variables = {
        name.removesuffix(DRAWS_SUFFIX): (("draw", "row"), _stacked(cells.tolist()))
        for name, cells in columns.items()
        if isinstance(name, str) and name.endswith(DRAWS_SUFFIX)
    }
    is_whole = prediction.of_rows and isinstance(rows, pd.DataFrame) and len(rows) == len(table)
    coords: dict[Any, Any] = {"row": rows.index.to_numpy() if is_whole else np.arange(len(columns))}  # type: ignore[union-attr]
    if not prediction.of_rows:  # A forecast's rows are labelled by the columns up to `ahead`.
        coords |= {name: ("row", cells.to_numpy()) for name, cells in columns.loc[:, :"ahead"].items()}
    answer = Answer(columns, list(dict.fromkeys(prediction.notes)), doubts(results))
    return xr.Dataset(variables, coords, {"notes": answer.notes, "warnings": answer.warnings}), answer


def _stacked(cells: list[Any]) -> Floats:
    """Shaped (draws, rows). A row without a prediction is NaN, and one with more draws than others is thinned."""
    count = min((len(cell) for cell in cells if np.ndim(cell)), default=0)
    stacked = np.full((count, len(cells)), np.nan)
    for row, cell in enumerate(cells):
        if np.ndim(cell):
            stacked[:, row] = cell[np.arange(count) * len(cell) // count]
    return stacked


def _medians_last(columns: pd.DataFrame) -> pd.DataFrame:
    """Scripts may read the other columns by their places."""
    return columns[sorted(columns, key=lambda name: re.fullmatch(r"(?!state_|sd_)(.+_)?q50", name) is not None)]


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


def unused_name(name: str, taken: Container[str]) -> str:
    return unused_name(f"{name}_", taken) if name in taken else name
