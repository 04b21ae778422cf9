"""A failed solve or an illegal argument is a rejection where the posterior has no mass, and otherwise an error.

A failure has no likelihood by which to judge it. So the way to it from the posterior's centre is bisected. If the
posterior becomes negligible before the failures begin, they lie beyond its reach. If it runs up against them, the
answer would depend on what is made of them, and the user must decide.
"""

from collections.abc import Callable
from typing import NoReturn

import numpy as np

from bpm_cli.arrays import Flags, Floats
from bpm_cli.errors import InputError
from bpm_cli.models.dynamics.ode.arrays import MOST_STEPS
from bpm_cli.models.dynamics.ode.courses import Courses
from bpm_cli.models.dynamics.series import SteppedSeries
from bpm_cli.models.dynamics.simulator import Simulator
from bpm_cli.models.dynamics.system import System

_NEGLIGIBLE = 20.0
"""A log posterior this far below the highest on the way has no mass to speak of."""
_HALVINGS = 30
"""They find the edge to a billionth of the way, where an sd that passes through zero has shown its effect."""


def are_negligible(heights_at: Callable[[Floats], Floats], count: int) -> Flags:
    """For so many failures, given the log posterior at a share of the way to each, which is NaN where it fails."""
    low, high = np.zeros(count), np.ones(count)
    highest = heights_at(low)
    is_negligible = np.zeros(count, bool)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        heights = heights_at(middle)
        is_negligible |= heights < highest - _NEGLIGIBLE
        if is_negligible.all():
            break
        highest = np.fmax(highest, heights)
        low, high = np.where(np.isnan(heights), low, middle), np.where(np.isnan(heights), middle, high)
    return is_negligible


def refuse(system: System, series: SteppedSeries, theta: Floats, effects: Floats) -> NoReturn:
    """Say what fails at this theta, with effects shaped (effects, groups)."""
    simulator = Simulator(system, series, theta[np.newaxis])
    states = Courses(system, series, traced=True).paths(theta[np.newaxis], effects[np.newaxis])
    is_solved = np.isfinite(states).all(axis=(0, 1))
    for observation in system.observations:
        rows = np.flatnonzero(is_solved)
        simulator.arguments(observation, states[..., rows], rows)
    row = int(is_solved.argmin())
    group = series.groups[row]
    values = dict(zip(system.parameters, theta.tolist(), strict=True))
    values |= dict(zip(system.varying, effects[:, group].tolist(), strict=True))
    at = "with " + ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
    if is_solved.all():
        raise InputError(f"model.observe: a density overflows {at}. Narrow the priors.")
    starts = np.zeros((len(system.states), 1, 1))
    starts[[system.states.index(name) for name in system.varying], 0, 0] = effects[:, group]
    for name, value in (system.initial | {state.name: state.initial.mean for state in system.reals}).items():
        start = simulator.values([value], starts, series.edges[[group]], series.starts[[group]]).item()
        if not np.isfinite(start) or (start < 0 and name in system.initial):
            raise InputError(f"model: {name} would start at {start:.4g} {at}. Correct it, or narrow the priors.")
    causes = "a derivative is undefined" + (", a lag is negative" if system.doses and system.doses.lags else "")
    raise InputError(
        f"The ODE cannot be solved as far as t = {series.times[row]:g}, {at}: a state grows without bound, {causes}, "
        f"or it needs over {MOST_STEPS:,} steps between two rows. Correct the equations, or narrow the priors."
    )
