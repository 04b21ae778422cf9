"""How theta is proposed: by steps, by independent jumps, or by either at random."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.samplers.adaptation import Aim, Walk
from bpm_cli.samplers.transport import Transport

_TRANSPORT_ACCEPTANCE = 0.45
"""Of steps through a map. It counts the short ones, and errs towards small angles, which mix better in the tails."""


class Jumps(Protocol):
    """A distribution on the unconstrained scale."""

    def draw(self, generator: np.random.Generator, count: int) -> Floats: ...

    def log_density(self, positions: Floats) -> Floats: ...


@dataclass(frozen=True)
class PriorJumps:
    space: ParameterSpace

    def draw(self, generator: np.random.Generator, count: int) -> Floats:
        return self.space.draw_positions(generator, count)

    def log_density(self, positions: Floats) -> Floats:
        return self.space.constrain_many(positions)[1]


@dataclass(frozen=True, eq=False)
class Proposal:
    centre: Floats
    factor: Floats
    """The posterior's rough mean and Cholesky factor: where chains start, and the walk's first shape."""
    jumps: Jumps | None = None
    walk_share: float = 1.0
    """The probability that a move is a step and not a jump."""
    target_acceptance: float | None = None
    transport: Transport | None = None
    """If set, steps are taken through this map. Otherwise they are those of a random walk."""
    step_scale: float = 1.0
    """The length of the first steps, as a multiple of a random walk's best on a normal posterior."""
    surrogate_steps: int = 0
    """If not 0, most steps give way to trajectories of this many steps on the model's surrogate."""

    def first_walk(self) -> Walk:
        return replace(Walk.start(self.factor), log_scale=math.log(self.step_scale))

    @property
    def aim(self) -> Aim:
        """A random walk's best acceptance falls from 0.44 to 0.234 with the dimension (Gelman, Roberts and Gilks)."""
        best = _TRANSPORT_ACCEPTANCE if self.transport else 0.234 + 0.206 / len(self.centre)
        return Aim(best, self.target_acceptance)
