"""How theta is proposed: a random walk, independent jumps, or either at random."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.parameters.space import ParameterSpace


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
    """The probability that a move is a step of the random walk and not a jump."""
    target_acceptance: float | None = None
