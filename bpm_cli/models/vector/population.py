"""Where theta keeps the distribution of the effects, and the parameters that all groups share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import kernel
from bpm_cli.integrate.vector.target import Point
from bpm_cli.terms.covariance import Block, effect_factor


@dataclass(frozen=True, eq=False)
class Population:
    names: list[str]
    """Of the effects."""
    means: Ints
    """The place in theta of each effect's mean, or -1 for a mean of zero."""
    blocks: list[Block]
    """Independent sets of consecutive effects. None is centred."""
    shared: Ints

    @cached_property
    def sds(self) -> Ints:
        """The place in theta of each effect's sd."""
        return np.array([block.first + index for block in self.blocks for index in range(block.size)], np.int64)

    @cached_property
    def _spans(self) -> Ints:
        return np.array([(block.first, block.size) for block in self.blocks], np.int64).reshape(-1, 2)

    def at(self, theta: Floats) -> Point:
        return Point(*_unpack(theta, self.means, self._spans, self.shared))

    def reported(self, thetas: Floats) -> Floats:
        reported = np.array(thetas, order="C")
        for block in self.blocks:
            block.report(reported)
        return reported


@kernel
def _unpack(theta: Floats, means: Ints, spans: Ints, places: Ints) -> tuple[Floats, Floats, Floats]:
    mean = np.empty(len(means))
    factor = np.zeros((len(means), len(means)))
    shared = np.empty(len(places))
    done = 0
    for effect in range(len(means)):
        mean[effect] = theta[means[effect]] if means[effect] >= 0 else 0.0
    for index in range(len(places)):
        shared[index] = theta[places[index]]
    for block in range(len(spans)):
        own = effect_factor(theta, spans[block, 0], spans[block, 1])
        for row in range(len(own)):
            for column in range(row + 1):
                factor[done + row, done + column] = own[row, column]
        done += len(own)
    return mean, factor, shared
