"""The expected response as each covariate varies, with the others at typical values and no group's effects."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.files.table import Cells, Table, Text, number_label
from bpm_cli.formulas.dates import SECONDS_A_DAY
from bpm_cli.formulas.matrix import Column
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.responses import expected_responses, level_chances
from bpm_cli.sections import ReportSection, describe_95
from bpm_cli.spec.data import DataSpec
from bpm_cli.terms.predictor import PredictorDraws
from bpm_cli.terms.regression import Regression

_DRAWS = 1000
_MOST_COVARIATES = 24
_MOST_POINTS = 30
_MOST_CURVES = 6
_MOST_LEVELS = 8
"""An ordinal response with more is shown by its mean."""

Zones = dict[str, str | None]
"""The columns that hold dates. Those with a time zone count seconds, and the others days."""


def covariate_effects(regression: Regression, posterior: Posterior) -> list[ReportSection]:
    population = regression.without_groups()
    design = population.design
    columns = [*design.fixed_columns, *(column for part in design.parts for column in part.columns)]
    if design.zi is not None:
        columns += design.zi.columns
    seen = {
        name: cells for (name, _), cells in sorted(design.covariates.items(), key=lambda item: item[0][1] != "labels")
    }
    names = [name for name in seen if any(name in column.reads for column in columns)][:_MOST_COVARIATES]
    if not names:
        return []
    levels = design.response_levels if 0 < regression.threshold_count < _MOST_LEVELS else None
    zones = design.formula.date_columns
    grids = [_grid(name, seen, columns, zones, with_curves=not levels) for name in names]
    table = pd.concat([labels for labels, _ in grids], ignore_index=True)
    typical = {name: _typical(cells) for name, cells in seen.items()}
    settings = pd.DataFrame([typical | row for _, rows in grids for row in rows])
    grid = Table.from_frame(settings, "the grid", DataSpec(missing=[], similar_labels="keep"))
    try:
        rows = replace(population, design=replace(design, trials=None)).design_for(grid)
    except InputError:  # A term such as log(a - b) may have no value where only one of its columns is typical.
        return []
    draws = PredictorDraws(population.mean, posterior.draws_of(population.terms, _DRAWS), rows)
    eta = draws.values(rows)
    auxiliaries = draws.thetas[:, regression.auxiliary]
    family = regression.likelihood.family
    if levels:
        chances = zip(levels, level_chances(family, eta, auxiliaries), strict=True)
        pieces = [
            table.assign(curve=f"{design.response_name} = {level}", **describe_95(each)) for level, each in chances
        ]
        table = pd.concat(pieces, ignore_index=True)
        what = "chance of each level"
    else:
        table = table.assign(**describe_95(expected_responses(regression.likelihood, rows, eta, auxiliaries)))
        what = "chance of a success" if family.takes_trials else f"mean of {design.response_name}"
    caption = f"The {what} in a group whose effects are zero" if regression.factors else f"The {what}"
    caption += ": median and 95% interval."
    if len(typical) > 1:
        held = ", ".join(
            f"{name} = {_shown(name, value, zones)}" for name, value in list(typical.items())[:_MOST_COVARIATES]
        )
        caption += f" The other covariates stay at their median or commonest value ({held})."
    if dated := [name for name in names if name in zones]:
        pairs = zip(table["covariate"], table["value"], strict=True)
        table["date"] = [_shown(name, value, zones) if name in dated else None for name, value in pairs]
    title = "Effect of each covariate"
    return [ReportSection("covariate_effects", title, caption, table, "curves", "value", what, "covariate")]


def _grid(
    name: str, seen: dict[str, Cells], columns: list[Column], zones: Zones, with_curves: bool
) -> tuple[pd.DataFrame, list[dict[str, Any]]]:
    """The labels of one covariate's points, and the values that each sets. An interaction gives several curves."""
    cells = seen[name]
    values = _spread(cells, _MOST_POINTS)
    is_level = isinstance(cells, Text) or len(values) < 3 or not any(name in column.numeric for column in columns)
    partners = [other for other in seen if other != name and any({name, other} <= each.reads for each in columns)]
    curves: dict[str, dict[str, Any]] = {"": {}}
    if with_curves and partners:
        other = seen[partners[0]]
        few = _spread(other, _MOST_CURVES + 1)
        if len(few) > _MOST_CURVES:
            few = few[:_MOST_CURVES] if isinstance(other, Text) else _quantiles(other, [0.1, 0.5, 0.9])
        curves = {f"{partners[0]} = {_shown(partners[0], value, zones)}": {partners[0]: value} for value in few}
    labels = [
        (
            name,
            np.nan if isinstance(value, str) else value,
            _shown(name, value, zones) if is_level else None,
            curve or None,
        )
        for curve in curves
        for value in values
    ]
    settings = [{name: value} | given for given in curves.values() for value in values]
    return pd.DataFrame(labels, columns=["covariate", "value", "level", "curve"]), settings


def _spread(cells: Cells, most: int) -> list[Any]:
    """Values from end to end of a column. All of them occur in it, so that a term such as factor(x) takes them."""
    if isinstance(cells, Text):
        return cells.levels[:most]
    distinct = np.unique(cells[~np.isnan(cells)])
    if len(distinct) > most:
        distinct = np.unique(distinct[distinct.searchsorted(np.linspace(distinct[0], distinct[-1], most))])
    return distinct.tolist()


def _quantiles(numbers: Floats, shares: list[float]) -> list[float]:
    return np.nanquantile(numbers, shares, method="lower").tolist()


def _typical(cells: Cells) -> Any:
    if isinstance(cells, Text):
        return cells.levels[int(np.bincount(cells.codes[cells.codes >= 0]).argmax())]
    return _quantiles(cells, [0.5])[0]


def _shown(name: str, value: Any, zones: Zones) -> str:
    if isinstance(value, str):
        return value
    if name not in zones:
        return number_label(value if value % 1 == 0 else float(f"{value:.4g}"))
    seconds = value if zones[name] else value * SECONDS_A_DAY
    moment = pd.Timestamp(round(seconds), unit="s", tz=zones[name]).tz_localize(None)
    return moment.isoformat(sep=" ").removesuffix(" 00:00:00")
