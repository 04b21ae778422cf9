"""What can be wrong with a model that parses: illegal values, and data out of its reach."""

from typing import NoReturn

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError, RunError
from bpm_cli.files.reading import noted
from bpm_cli.files.table import counted
from bpm_cli.models.dynamics.observations import DISTRIBUTIONS
from bpm_cli.models.dynamics.reading import Data
from bpm_cli.models.dynamics.series import SteppedSeries
from bpm_cli.models.dynamics.simulator import Simulator
from bpm_cli.models.dynamics.steps import LARGEST_COUNT, START
from bpm_cli.models.dynamics.system import Observation, System
from bpm_cli.models.dynamics.transition import Transition

_FAR = 6.0
"""A value that lies this many sds from its mean in nearly all draws is one that the model cannot explain."""


def initial_notes(system: System, data: Data, thetas: Floats) -> list[str]:
    """Given draws from the prior. A theta that gives no legal initial state is impossible, unless all are."""
    simulator = Simulator(system, data.series, thetas)
    states = simulator.initial(checked=False)[: len(system.compartments)]
    illegal = ~((states >= 0) & (states <= LARGEST_COUNT)).all(axis=2)
    if illegal.any(axis=0).all():
        simulator.initial()
    return [
        f"model.initial.{name} is negative or undefined for {share:.0%} of draws from the priors. "
        "Such values of the parameters count as impossible."
        for name, share in zip(system.compartments, illegal.mean(axis=1), strict=True)
        if share > 0
    ]


def refuse_illegal(system: System, series: SteppedSeries, theta: Floats, point: int, states: Floats) -> NoReturn:
    """Name the rate or the argument that the filter found illegal at a point, given its states there."""
    points, stages = Transition(system).points(series)
    states = states[..., np.newaxis]
    simulator = Simulator(system, series, np.tile(theta, (states.shape[1], 1)))
    if stages[point] == START:
        simulator.check_start()
    elif points.lengths[point] > 0:
        simulator.check_step(states, points.holding[[point]], points.times[[point]])
    else:
        for observation in system.observations:
            simulator.arguments(observation, states, points.holding[[point]])
    values = ", ".join(map("{} = {:.4g}".format, system.parameters, theta))
    what = "A rate, a state or an observation's density overflows"
    what += ", or the ODE cannot be solved," if system.derivatives else ""
    raise RunError(f"{what} at t = {points.times[point]:g}, with {values}. Narrow the priors.")


def refuse_unreachable(system: System, data: Data, theta: Floats, row: int, states: Floats) -> NoReturn:
    """For the row at which every particle died, given their states there."""
    simulator = Simulator(system, data.series, np.tile(theta, (states.shape[1], 1)))
    rows, states = np.array([row]), states[..., np.newaxis]
    seen = [each for each in system.observations if not np.isnan(data.series.columns[each.column][row])]
    if not seen:
        what = (
            "the states explode before this row. Check their steps"
            if system.reals
            else ("the flows explode before this row. Check the rates")
        )
        raise InputError(f"{data.places[row]}: {what} and their priors.")
    scores = [np.abs(_scores(system, simulator, each, states, rows)).min() for each in seen]
    observation = seen[int(np.argmax(scores))]
    cause = _cause(system, data, observation, row, simulator.values([observation.mean], states, rows)[0], states)
    refusal = f"{_value(data, observation, row)}, which no particle can reach at any parameters tried. {cause}"
    raise InputError(noted(refusal, data.time_notes))


def misfits(system: System, data: Data, thetas: Floats, states: Floats, hopeless: bool = False) -> list[str]:
    """The worst row of each column that these paths cannot explain, or only those that exceed the population."""
    simulator, found = Simulator(system, data.series, thetas), []
    for observation in system.observations:
        scores = np.abs(_scores(system, simulator, observation, states, np.arange(len(data.series))))
        scores = np.nan_to_num(np.quantile(scores, 0.05, axis=0))
        if hopeless:
            scores *= data.series.columns[observation.column] > _most_heads(system, states)
        if (far := scores > _FAR).any():
            row = int(scores.argmax())
            means = simulator.values([observation.mean], states)[0, :, row]
            found.append(
                f"{_value(data, observation, row)}, which the model cannot reach ({counted(int(far.sum()), 'such row')}"
                f" in all). {_cause(system, data, observation, row, means, states[..., [row]])}"
            )
    return found


def _scores(system: System, simulator: Simulator, observation: Observation, states: Floats, rows: Ints) -> Floats:
    """How many sds the observed values lie from their means, with the sd taken halfway between the two."""
    graph, distribution = system.graph, DISTRIBUTIONS[observation.distribution]
    terms = [graph.fill(text, observation.arguments) for text in distribution.variance]
    expressions = [graph.symbol("column", observation.column), observation.mean, *terms]
    y, mean, constant, linear, square = simulator.values(expressions, states, rows)
    middle = (y + mean) / 2
    return (y - mean) / np.sqrt(constant + middle * (linear + middle * square) + 1e-12)


def _most_heads(system: System, states: Floats) -> Floats:
    if system.reals or system.deterministic or not all(flow.source for flow in system.flows):
        return np.full(states.shape[2], np.inf)
    return states[~np.isin(system.states, system.varying)].sum(axis=0).max(axis=0)


def _value(data: Data, observation: Observation, row: int) -> str:
    return f"{data.places[row]}: '{observation.column}' is {data.series.columns[observation.column][row]:,.10g}"


def _cause(system: System, data: Data, observation: Observation, row: int, means: Floats, states: Floats) -> str:
    y, key = data.series.columns[observation.column][row], f"model.observe.{observation.column}"
    if y > max(_most_heads(system, states)[0], means.max()):
        return "That is more than the whole population. Check the value, and the sizes under model.initial."
    if data.series.gaps[row] == 0 and row in data.series.edges:
        return "The row is at model.start, when the initial values hold and nothing has flowed. Make the start earlier."
    is_silent = bool(system.flows) and means.max() <= 0
    if is_silent and data.time_notes:
        return f"The mean in {key} is 0 there. Check what the times mean, and then model.initial."
    if is_silent:
        return (
            f"The mean in {key} is 0 there: the outbreak has not begun, or is over. Check model.initial and "
            "model.start, add a flow of imported cases, or add a small constant to the mean."
        )
    return (
        f"The model expects {means.min():,.3g} to {means.max():,.3g} there. Check the value, the population and the "
        f"priors, or allow more noise in {key}, as negative_binomial does."
    )
