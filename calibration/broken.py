"""Chains with one deliberate mistake each. A calibration that passes any of them proves nothing."""

from dataclasses import replace
from typing import Any

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.randomness.source import draw_keys
from bpm_cli.samplers.chain import Chain
from bpm_cli.samplers.proposals import Proposal
from bpm_cli.samplers.sampler import Sampler
from bpm_cli.samplers.span import Span
from bpm_cli.samplers.updates import Update


class _KeepingUpdate(Update):
    def reject(self) -> None:
        self.accept()


class BlockNotRestored(Chain):
    """A rejected proposal leaves its block in u."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._update = _KeepingUpdate(self.sampler.source, self.sampler.correlation, self.state.u)


class _SpaceWithoutJacobian(ParameterSpace):
    def constrain(self, position: Floats) -> tuple[Floats, float]:
        thetas, log_priors = self.constrain_many(position[np.newaxis])
        return thetas[0], float(log_priors[0])

    def take_step(self, position: Floats, steps: Floats, step: int, moved: Floats) -> tuple[Floats, float]:
        return self.constrain(np.add(position, steps[step], out=moved))

    def constrain_many(self, positions: Floats) -> tuple[Floats, Floats]:
        thetas, log_priors = super().constrain_many(positions)
        # Up to a constant, the Jacobian is the product of the distances to the finite bounds.
        gaps = np.hstack([thetas - self.low, self.high - thetas])
        return thetas, log_priors - np.log(np.where((gaps > 0) & (gaps < np.inf), gaps, 1.0)).sum(axis=1)


class MissingJacobian(Chain):
    """The prior of theta is used as if it were the prior of the unconstrained position."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._space = _SpaceWithoutJacobian(self._space.parameters, self._space.priors)


class RecomputedEstimate(Chain):
    """Before every proposal, the current estimate is made again with a block of fresh numbers."""

    def _iterate(self, span: Any, last: int) -> None:
        state = self.state
        generator = self._generator_for("recompute", state.iteration)
        for key in draw_keys(generator, last - state.iteration):
            u = self._update.propose(int(key) % self.sampler.block_count, key)
            state.log_estimate = self._estimate(self._space.constrain(state.position)[0], u)
            self._update.accept()
            super()._iterate(span, state.iteration + 1)


class DataIgnored(Chain):
    """Samples the prior, under which the ranks of the parameters themselves are uniform."""

    def _estimate(self, theta: Floats, u: Floats, prior_drop: float = 0.0) -> float:
        return 0.0


class WrongHastings(Chain):
    """Steps through a map and trajectories are taken to be symmetric, as a random walk's are."""

    def __init__(self, sampler: Sampler, proposal: Proposal, *arguments: Any) -> None:
        """It makes no jumps, whose right term would hide much of the mistake."""
        super().__init__(sampler, replace(proposal, walk_share=1.0), *arguments)

    def _span_at(self, iteration: int) -> Span:
        span = super()._span_at(iteration)
        span.__class__ = _SymmetricSpan
        return span


class _SymmetricSpan(Span):
    def propose(self, place: int, origin: Floats) -> tuple[Floats, Floats, float, float]:
        position, theta, log_prior, log_hastings = super().propose(place, origin)
        return position, theta, log_prior, log_hastings if self.jumped[place] else 0.0


BROKEN_UNDER_ANY_PROPOSAL: dict[str, type[Chain]] = {
    "Block not restored": BlockNotRestored,
    "Missing Jacobian": MissingJacobian,
    "Recomputed estimate": RecomputedEstimate,
    "Data ignored": DataIgnored,
}
WRONG_HASTINGS = "Wrong Hastings term"
BROKEN = BROKEN_UNDER_ANY_PROPOSAL | {WRONG_HASTINGS: WrongHastings}
