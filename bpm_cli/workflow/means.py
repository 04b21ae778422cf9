"""Means and contrasts from a finished run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.files.reading import with_notes
from bpm_cli.posterior.grids import find_name
from bpm_cli.posterior.margins import Averaging, GridKind, MeansQuestion, Scale, Tables
from bpm_cli.posterior.prediction import Effects
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.results.estimates import COLUMNS, Contrasts, estimate_columns
from bpm_cli.results.results import Results
from bpm_cli.workflow.fitted import doubts
from bpm_cli.workflow.post_fit import Answer, check_choice, negative_signs, unsteady_means
from bpm_cli.workflow.predict import fit_and_rows, unused_name
from bpm_cli.workflow.prepare import Data

if TYPE_CHECKING:
    import xarray as xr

_OWN_COLUMNS = [*COLUMNS, "contrast", "p_positive", "draw"]
_MOST_GRID_VALUES = 10**8
"""Of an array of draws with an axis for each column, which take 800 MB."""


@dataclass(frozen=True)
class Estimated:
    """The draws of some means, and all that is reported of them."""

    labels: pd.DataFrame
    draws: Floats
    signs: Floats | None
    contrasts: Contrasts | None
    notes: list[str]
    """The first says what was averaged over."""
    warnings: list[str]

    @cached_property
    def means_table(self) -> pd.DataFrame:
        return _joined(self.labels, estimate_columns(self.draws, self.signs))

    def answer(self) -> Answer:
        """Of the contrasts if any were asked for, and otherwise of the means."""
        table = self.means_table
        if self.contrasts is not None:
            table = _joined(self.contrasts.labels, self.contrasts.columns(self.draws, self.signs))
        notes = self.notes + (unsteady_means(table) or unsteady_means(self.means_table))
        return Answer(table, notes, self.warnings)

    def array(self) -> "xr.DataArray":
        """Likewise the draws, with an axis for each column of labels. A combination that has no rows is NaN."""
        import xarray as xr

        labels = self.labels if self.contrasts is None else self.contrasts.labels
        axes = {name: column.cat.remove_unused_categories().cat for name, column in labels.items()}
        shape = (len(self.draws), *(len(axis.categories) for axis in axes.values()))
        if np.prod(shape, dtype=float) > _MOST_GRID_VALUES:
            raise InputError(f"Those draws would fill an array of the shape {shape}. Ask for fewer levels.")
        draws = self.draws if self.contrasts is None else self.contrasts.draws(self.draws)
        values = np.full(shape, np.nan)
        values[:, *(axis.codes.to_numpy() for axis in axes.values())] = draws if axes else draws[:, 0]
        coords = {"draw": np.arange(len(draws))} | {name: axis.categories.tolist() for name, axis in axes.items()}
        array = xr.DataArray(values, coords, list(coords), attrs={"notes": self.notes, "warnings": self.warnings})
        return array if self.signs is None else array.assign_coords(sign=("draw", self.signs))


def _joined(labels: pd.DataFrame, columns: pd.DataFrame) -> pd.DataFrame:
    plain = pd.DataFrame({name: column.tolist() for name, column in labels.items()})
    return pd.concat([plain, columns], axis="columns")


def column_names(option: str, given: str | Sequence[str] | None) -> list[str]:
    """From a list, or from one text with commas."""
    names = [name.strip() for name in given.split(",")] if isinstance(given, str) else list(given or [])
    if not all(isinstance(name, str) and name for name in names):
        raise InputError(f"{option} takes the names of columns, as in {option} arm,visit.")
    return names


def chosen_values(at: Mapping[str, Any] | None) -> dict[str, list[Any]]:
    """Each column may have one value or several."""
    if not isinstance(at, Mapping | None) or not all(isinstance(name, str) for name in at or ()):
        raise InputError("at takes each column's values by its name, as in at={'dose': [0, 10]}.")
    return {name: list(values) if np.ndim(values) else [values] for name, values in (at or {}).items()}


def means(
    results: Results,
    rows: Data,
    question: MeansQuestion,
    ratio: bool = False,
    overrides: Mapping[str, Any] | None = None,
) -> Estimated:
    """`overrides` say how to read `rows`."""
    _check_options(question, ratio)
    fit, given = fit_and_rows(results, rows, overrides or {})
    if fit is None or not isinstance(fit.model, Averaging):
        raise InputError(
            f"This {results.config['model']['kind']} model has no means, which need a formula. For any expression of "
            "its parameters use bpm hypothesis."
        )
    posterior, tables = fit.posterior, Tables(fit.table, given)
    with threadpool_limits(1), with_notes([] if given is None else given.notes):
        found = fit.model.means(posterior, question, tables, generator_for(fit.seed, "means"))
    notes = [found.sentence, *found.notes, *([] if given is None else given.notes)]
    if found.picks is None:
        notes.append(f"They rest on the {len(found.draws):,} draws at which the run kept its effects.")
    elif len(found.picks) < len(posterior.theta):
        notes.append(f"To save time they rest on {len(found.picks):,} of the {len(posterior.theta):,} draws.")
    labels, renamings = _apart_from_own_columns(found.labels)
    contrasts = None
    if question.contrast is not None:
        if (column := find_name(question.contrast, found.labels.columns)) is None:
            raise InputError(f"--contrast {question.contrast}: the means have no such column. Give it to --by.")
        place = list(found.labels.columns).index(column)
        contrasts = Contrasts.of(labels, labels.columns[place], ratio)
        if ratio and (found.draws <= 0).any():
            notes.append("Some draws of the means are not above 0, so their ratios are hard to read.")
    signs = posterior.statistics.get("sign")
    signs = negative_signs(None if signs is None or found.picks is None else signs[found.picks])
    notes = list(dict.fromkeys(notes + renamings))
    return Estimated(labels, found.draws, signs, contrasts, notes, doubts(results))


def _check_options(question: MeansQuestion, ratio: bool) -> None:
    check_choice("--grid", question.grid, get_args(GridKind))
    check_choice("--effects", question.effects, get_args(Effects))
    check_choice("--scale", question.scale, get_args(Scale))
    if not all(isinstance(name, str | None) for name in (question.contrast, question.weights)):
        raise InputError("--contrast and --weights each take the name of one column.")
    if ratio and question.contrast is None:
        raise InputError("--ratio needs --contrast, which names the column whose levels are compared.")
    if ratio and question.scale == "link":
        raise InputError("A ratio of linear predictors has no meaning. Leave out --ratio or --scale link.")
    if question.grid == "balanced" and question.weights is not None:
        raise InputError("A balanced grid weights every level equally. Leave out --weights or --grid balanced.")


def _apart_from_own_columns(labels: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    names: list[str] = []
    notes = []
    for name in labels.columns:
        taken = [*_OWN_COLUMNS, *names]
        names.append(unused_name(f"{name}_input", [*taken, *labels.columns]) if name in taken else name)
        if names[-1] != name:
            notes.append(f"The input's column '{name}' is '{names[-1]}' in the means.")
    return labels.set_axis(names, axis="columns"), notes
