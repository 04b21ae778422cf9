"""The tables and plots of a fitted compartment model."""

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats
from bpm_cli.integrate.particles.forwards import run_forwards, simulated_innovations
from bpm_cli.models.dynamics.process import Population
from bpm_cli.models.dynamics.reading import Data
from bpm_cli.models.dynamics.simulator import Simulator
from bpm_cli.models.dynamics.subjects import visual_check
from bpm_cli.models.dynamics.system import System
from bpm_cli.models.dynamics.transition import noisy_states
from bpm_cli.posterior.paths import CHECKED_DRAWS, Innovations, bands, simulated_afresh, some_draws
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.sections import ReportSection, describe, tails


def over_time(
    system: System, data: Data, thetas: Floats, states: Floats, generator: np.random.Generator
) -> list[ReportSection]:
    simulator, graph, columns = Simulator(system, data.series, thetas, generator), system.graph, data.series.columns
    fitted = {
        each.column: describe(simulator.observe(each, states)[1]) | {"observed": columns[each.column]}
        for each in system.observations
    }
    moving = {name: value for name, value in system.derived.items() if graph.kinds[value] - {"parameter"}}
    paths = {name: draws for name, draws in zip(system.states, states, strict=True) if name not in system.varying}
    paths |= zip(moving, simulator.values(list(moving.values()), states), strict=True)
    return [
        bands(
            "fitted",
            "The data and the fit",
            "The band holds 90% of new observations of the same path, and the points are the data.",
            data.row_labels,
            fitted,
        ),
        bands(
            "states",
            "States" if system.reals else "Compartments and flows",
            "Each state at each row's time, and each flow's count since the row before, given all the data.",
            data.row_labels,
            {name: describe(draws) for name, draws in paths.items()},
        ),
    ]


def afresh(
    system: System, data: Data, population: Population, thetas: Floats, generator: np.random.Generator
) -> list[ReportSection]:
    """New paths from the initial state."""
    picked = some_draws(len(thetas), len(data.series) * len(system.states))
    return simulated(system, data, thetas[picked], run_forwards(population, thetas, picked, generator), generator)


def simulated(
    system: System, data: Data, thetas: Floats, states: Floats, generator: np.random.Generator
) -> list[ReportSection]:
    """New data along these new paths. A theta is left out if its path comes to an illegal value."""
    simulator = Simulator(system, data.series, thetas)
    is_legal = np.isfinite(states).all(axis=(0, 2))
    for each in system.observations:
        is_legal &= ~simulator.illegal_arguments(each, states, np.arange(len(data.series))).any(axis=1)
    if not is_legal.any():
        return []
    simulator = Simulator(system, data.series, thetas[is_legal], generator)
    drawn = {each.column: simulator.observe(each, states[:, is_legal])[1] for each in system.observations}
    if system.varying:
        return [visual_check(data, drawn)]
    return [simulated_afresh(data.row_labels, drawn, data.series.columns)]


def path_innovations(system: System, data: Data, population: Population, thetas: Floats, states: Floats) -> Innovations:
    """Of each flow's count since the row before and each real state, if it is random given the states there."""
    picked = some_draws(len(thetas), len(data.series) * len(system.states), CHECKED_DRAWS)
    scores = simulated_innovations(population, thetas[picked], states[:, picked], generator_for(0, "innovations"))
    names = noisy_states(system)
    return Innovations(
        scores[[system.states.index(name) for name in names]], names, data.row_labels, data.places.__getitem__
    )


def derived(system: System, thetas: Floats) -> list[ReportSection]:
    """The derived quantities that depend on the parameters alone, with any varying ones at their means."""
    graph = system.graph
    means = {graph.symbol("state", name): graph.symbol("parameter", name) for name in system.varying}
    typical = zip(system.derived, graph.substituted(system.derived.values(), means), strict=True)
    fixed = {name: value for name, value in typical if graph.kinds[value] == {"parameter"}}
    if not fixed:
        return []
    scope = {("parameter", name): draws for name, draws in zip(system.parameters, thetas.T, strict=True)}
    draws = np.column_stack(system.graph.evaluate(list(fixed.values()), scope))
    table = pd.DataFrame({"name": list(fixed), **describe(draws), **tails(draws)})
    caption = "The median and the 95% interval of each function of the parameters under model.derived."
    if system.varying:
        caption += " A varying parameter is at its mean, as in a typical group."
    return [ReportSection("derived", "Derived quantities", caption, table, "forest", "name", "value")]
