"""The random numbers of a span of iterations, drawn together, and the thetas that they propose."""

from collections.abc import Iterator

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.randomness.source import draw_keys
from bpm_cli.samplers import adaptation
from bpm_cli.samplers.proposals import Proposal
from bpm_cli.samplers.state import Schedule

Iteration = tuple[int, int, np.uint64, float]
"""Its place in the span, its block, the key of that block's new numbers, and a log uniform."""
_KEPT_SPAN = 1000
"""After burn-in, when nothing adapts. Long enough that drawing the numbers costs next to nothing an iteration."""


def first_of_span(schedule: Schedule, iteration: int) -> int:
    if iteration < schedule.burn_in:
        return iteration - iteration % adaptation.SPAN
    return iteration - (iteration - schedule.burn_in) % _KEPT_SPAN


class Span:
    def __init__(
        self,
        first: int,
        burn_in: int,
        space: ParameterSpace,
        proposal: Proposal,
        walk: adaptation.Walk,
        block_count: int,
        generator: np.random.Generator,
    ) -> None:
        burning = first < burn_in
        count = adaptation.SPAN if burning else _KEPT_SPAN
        self.first, self.last = first, min(first + count, burn_in) if burning else first + count
        self.walked = generator.random(count) < proposal.walk_share
        """Whether each iteration is a step of the walk, and not a jump."""
        if proposal.walk_share > 0:
            self._steps = walk.steps(generator, count)
            if burning:
                self.walked[adaptation.PROBES], self._steps[adaptation.PROBES] = True, 0.0
        self._jumps = proposal.jumps
        if self._jumps is None:
            positions = np.empty((count, len(space)))
        else:
            positions = self._jumps.draw(generator, count)
            thetas, log_priors = space.constrain_many(positions)
            self._thetas, self._log_priors = thetas, log_priors.tolist()
            self._log_densities = self._jumps.log_density(positions).tolist()
        self._blocks = generator.integers(block_count, size=count).tolist()
        self._keys = draw_keys(generator, count)
        self._log_uniforms = (-generator.standard_exponential(count)).tolist()
        self._positions, self._walked, self._take_step = positions, self.walked.tolist(), space.take_step
        self._origin: Floats | None = None
        self._landing: Floats | None = None
        self._origin_density = self._landing_density = 0.0

    def iterations(self, first: int, last: int) -> Iterator[Iteration]:
        part = slice(first - self.first, last - self.first)
        places = range(part.start, part.stop)
        return zip(places, self._blocks[part], self._keys[part], self._log_uniforms[part], strict=True)

    def propose(self, place: int, origin: Floats) -> tuple[Floats, Floats, float, float]:
        """A position, its theta, its log prior density, and the log of q(origin | it) / q(it | origin)."""
        position = self._positions[place]
        if self._walked[place]:
            theta, log_prior = self._take_step(origin, self._steps, place, position)
            return position, theta, log_prior, 0.0
        if origin is not self._origin:  # The chain has moved, usually by the last jump, whose density is known.
            self._origin = origin
            self._origin_density = self._landing_density if origin is self._landing else self._density_at(origin)
        self._landing, self._landing_density = position, self._log_densities[place]
        return position, self._thetas[place], self._log_priors[place], self._origin_density - self._landing_density

    def _density_at(self, position: Floats) -> float:
        assert self._jumps is not None
        return float(self._jumps.log_density(position[np.newaxis])[0])
