"""The tables and plots of a fitted compartment model."""

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats
from bpm_cli.models.dynamics.reading import Data
from bpm_cli.models.dynamics.simulator import Simulator
from bpm_cli.models.dynamics.system import System
from bpm_cli.posterior.sections import ReportSection, describe, tails


def over_time(
    system: System, data: Data, thetas: Floats, states: Floats, generator: np.random.Generator
) -> list[ReportSection]:
    simulator, graph, columns = Simulator(system, data.series, thetas, generator), system.graph, data.series.columns
    fitted = {
        each.column: describe(simulator.observe(each, states)[1]) | {"observed": columns[each.column]}
        for each in system.observations
    }
    moving = {name: value for name, value in system.derived.items() if graph.kinds[value] - {"parameter"}}
    paths = dict(zip(system.states, states, strict=True))
    paths |= zip(moving, simulator.values(list(moving.values()), states), strict=True)
    return [
        _band(
            data,
            "fitted",
            "The data and the fit",
            "The band holds 90% of new observations of the same outbreak, and the points are the data.",
            fitted,
        ),
        _band(
            data,
            "states",
            "Compartments and flows",
            "Each compartment at each row's time, and each flow's count since the row before, given all the data.",
            {name: describe(draws) for name, draws in paths.items()},
        ),
    ]


def _band(data: Data, name: str, title: str, caption: str, parts: dict[str, dict[str, Floats]]) -> ReportSection:
    labels = data.labels(data.series.groups, data.series.times)
    labels = {
        f"{key}_" if key in ("name", "panel", *next(iter(parts.values()))) else key: labels[key] for key in labels
    }
    table = pd.concat([pd.DataFrame(labels | {"name": key} | part) for key, part in parts.items()], ignore_index=True)
    if data.group:  # The page shows the first few panels, so those are of one group.
        order = np.argsort(np.tile(data.series.groups, len(parts)), kind="stable")
        table = table.assign(panel=table["name"] + ", " + table.iloc[:, 0]).iloc[order].reset_index(drop=True)
    return ReportSection(name, title, caption, table, "band", [*labels][-1], "", "panel" if data.group else "name")


def derived(system: System, thetas: Floats) -> list[ReportSection]:
    """The derived quantities that depend on the parameters alone."""
    fixed = {name: value for name, value in system.derived.items() if system.graph.kinds[value] == {"parameter"}}
    if not fixed:
        return []
    scope = {("parameter", name): draws for name, draws in zip(system.parameters, thetas.T, strict=True)}
    draws = np.column_stack(system.graph.evaluate(list(fixed.values()), scope))
    table = pd.DataFrame({"name": list(fixed), **describe(draws), **tails(draws)})
    caption = "The median and the 95% interval of each function of the parameters under model.derived."
    return [ReportSection("derived", "Derived quantities", caption, table, "forest", "name", "value")]
