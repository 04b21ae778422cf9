"""The random numbers of a span of iterations, drawn together, and the thetas that they propose."""

from collections.abc import Iterator

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.randomness.source import draw_keys
from bpm_cli.samplers import adaptation
from bpm_cli.samplers.proposals import Proposal
from bpm_cli.samplers.state import Schedule
from bpm_cli.samplers.surrogate import Height, Trajectories
from bpm_cli.samplers.transport import TransportSteps

Iteration = tuple[int, int, np.uint64, float]
"""Its place in the span, its block, the key of that block's new numbers, and a log uniform."""
_KEPT_SPAN = 1000
"""After burn-in, when nothing adapts. Long enough that drawing the numbers costs next to nothing an iteration."""
_TRAJECTORY_SHARE = 0.9
"""Of the steps, where there is a surrogate. The plain ones reach whatever the surrogate rules out."""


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
        surrogate: Height | None = None,
    ) -> None:
        burning = first < burn_in
        count = adaptation.SPAN if burning else _KEPT_SPAN
        self.first, self.last = first, min(first + count, burn_in) if burning else first + count
        self.walked = generator.random(count) < proposal.walk_share
        """Whether each iteration is one step."""
        self.jumped = ~self.walked
        """Whether it is an independent jump. If it is neither, it is a trajectory on the surrogate."""
        self._space, self._jumps = space, proposal.jumps
        self._transport_steps: TransportSteps | None = None
        if surrogate:
            self._draw_trajectories(surrogate, proposal, walk, generator)
        if proposal.walk_share > 0:
            self._draw_steps(proposal, walk, adaptation.PROBES if burning else slice(0), generator)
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
        self._positions, self._walked, self._jumped = positions, self.walked.tolist(), self.jumped.tolist()
        self._origin: Floats | None = None
        self._landing: Floats | None = None
        self._origin_density = self._landing_density = 0.0

    def _draw_trajectories(
        self, surrogate: Height, proposal: Proposal, walk: adaptation.Walk, generator: np.random.Generator
    ) -> None:
        assert proposal.transport is not None
        count, length = len(self.walked), proposal.surrogate_steps
        self.walked &= generator.random(count) > _TRAJECTORY_SHARE
        steps = TransportSteps(proposal.transport, walk.angles(generator, count * length), generator)
        self._trajectories = Trajectories(surrogate, steps, length, generator)

    def _draw_steps(
        self, proposal: Proposal, walk: adaptation.Walk, probes: slice, generator: np.random.Generator
    ) -> None:
        """The probes are steps of no length."""
        self.walked[probes], self.jumped[probes] = True, False
        if proposal.transport is None:
            self._steps = walk.steps(generator, len(self.walked))
            self._steps[probes] = 0.0
        else:
            angles = walk.angles(generator, len(self.walked))
            angles[probes] = 0.0
            self._transport_steps = TransportSteps(proposal.transport, angles, generator)

    def iterations(self, first: int, last: int) -> Iterator[Iteration]:
        part = slice(first - self.first, last - self.first)
        places = range(part.start, part.stop)
        return zip(places, self._blocks[part], self._keys[part], self._log_uniforms[part], strict=True)

    def propose(self, place: int, origin: Floats) -> tuple[Floats, Floats, float, float]:
        """A position, its theta, its log prior density, and the log of q(origin | it) / q(it | origin)."""
        position = self._positions[place]
        if self._jumped[place]:
            if origin is not self._origin:  # The chain has moved, usually by the last jump, whose density is known.
                self._origin = origin
                self._origin_density = self._landing_density if origin is self._landing else self._density_at(origin)
            self._landing, self._landing_density = position, self._log_densities[place]
            return position, self._thetas[place], self._log_priors[place], self._origin_density - self._landing_density
        if self._transport_steps is None:
            theta, log_prior = self._space.take_step(origin, self._steps, place, position)
            return position, theta, log_prior, 0.0
        move = self._transport_steps.take if self._walked[place] else self._trajectories.follow
        log_hastings = move(place, origin, position)
        theta, log_prior = self._space.constrain(position)
        return position, theta, log_prior, log_hastings

    def _density_at(self, position: Floats) -> float:
        assert self._jumps is not None
        return float(self._jumps.log_density(position[np.newaxis])[0])
