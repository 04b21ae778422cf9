"""How far the Euler step moves the posterior, and a step at which it barely does.

Euler's error is of first order in the step h. So if the mode moves by d when h is halved, it lies about 2 d from the
mode in continuous time (Richardson's extrapolation). Both modes are those of the extended Kalman filter, whose own
error is much the same at either step. The two climbs cost about as much as a hundred estimates.
"""

import math
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.models.capabilities import Guide
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.search.ascent import ascend, never
from bpm_cli.search.centre import Centre, lower_factor
from bpm_cli.search.peaks import Search
from bpm_cli.search.surface import Surface

_WANTED_SHIFT = 0.5
"""In posterior sds: the most that a chosen step may move any parameter. A 95% interval then still covers 92%."""
_WARNED_SHIFT = 1.0
"""At this it covers 83%."""
_MOST_MOVES = 10_000
"""Flows times steps, beyond which the default step is not shortened. A fit then takes about a minute."""
_SEARCH_BUDGET = 2e8
"""In nanoseconds. A tenth of a run's own search, since a missed mode only makes the step less apt, which a run sees."""
_FIRST_SD = 0.1
"""Of that search, on the unconstrained scale. Every climb begins by correcting it."""


class Stepped(Protocol):
    space: ParameterSpace

    @property
    def longest_step(self) -> float: ...

    @property
    def moves(self) -> int: ...

    def with_step(self, step: float) -> Self: ...

    def guide(self) -> Guide: ...


@dataclass(frozen=True)
class StepEffect:
    """On the parameter that the step moves most."""

    name: str
    shift: float
    """In posterior sds."""
    value: float
    limit: float
    """Its value in continuous time."""


@np.errstate(all="ignore")
def step_effect(model: Stepped, centre: Centre) -> StepEffect:
    """`centre` describes the posterior at the model's own step."""
    space = model.space
    here = ascend(Surface(space, model.guide()), centre, never)
    finer = model.with_step(model.longest_step / 2)
    there = ascend(Surface(space, finer.guide()), Centre(here.position, centre.factor), never)
    change = 2 * (there.position - here.position)
    shifts = np.where(space.fixed, 0.0, np.abs(change) / np.linalg.norm(centre.factor, axis=1))
    worst = int(shifts.argmax())
    value, limit = space.constrain_many(np.array([centre.position, centre.position + change]))[0][:, worst]
    return StepEffect(space.names[worst], float(shifts[worst]), float(value), float(limit))


def chosen_step(model: Stepped, step: float) -> float:
    """The model's own `step`, halved until its effect is small or the steps are too many."""
    most_halvings = math.floor(math.log2(_MOST_MOVES / max(model.moves, 1)))
    if most_halvings <= 0 or model.space.fixed.all() or (centre := _rough_posterior(model)) is None:
        return step
    excess = max(step_effect(model, centre).shift / _WANTED_SHIFT, 1.0)
    return step / 2 ** min(math.ceil(math.log2(excess)), most_halvings)


@np.errstate(all="ignore")
def _rough_posterior(model: Stepped) -> Centre | None:
    space, guide = model.space, model.guide()
    guess = Centre(space.unconstrain(space.start()), _FIRST_SD * np.eye(len(space)))
    search = Search([Surface(space, each) for each in (*guide.coarse, guide)], guess, generator_for(0, "step"))
    search.from_prior(_SEARCH_BUDGET)
    return max(search.peaks, key=lambda peak: peak.log_mass, default=None)


def step_warnings(model: Stepped, thetas: Floats) -> list[str]:
    """Given draws from the posterior. There are none where the draws are too few to have a covariance."""
    free = model.space.unconstrain(thetas)
    deviations = (free - free.mean(axis=0)) / math.sqrt(len(free))
    # A constant's coordinate does not move with theta, so it is given the unit variance that it has in the chain.
    axes = np.hstack([deviations.T, np.diag(model.space.fixed.astype(float))])
    if not model.moves or not np.isfinite(axes).all() or np.linalg.matrix_rank(axes) < len(axes):
        return []
    effect = step_effect(model, Centre(free.mean(axis=0), lower_factor(axes)))
    if not effect.shift > _WARNED_SHIFT:
        return []
    return [
        f"model.step moves the answer by about {effect.shift:.2g} posterior sds: {effect.name} is {effect.value:.4g} "
        f"with steps of {model.longest_step:.3g}, and would be near {effect.limit:.4g} in continuous time. Set "
        f"model.step to {model.longest_step * _WANTED_SHIFT / effect.shift:.2g} or less, unless the model is meant "
        "to be in discrete time."
    ]
