"""The pseudo-marginal chain: the project's one accept-or-reject loop.

The state is (theta, u) and the estimate made there. An iteration proposes a theta and a change to u together,
and accepts both or neither. The stored estimate is never recomputed.

Iterations come in spans whose random numbers are drawn together, from a generator named by the seed, the chain
and the span's first iteration. So a chain can stop after any iteration and go on as if it had not.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from bpm_cli.arrays import Bits, Flags, Floats
from bpm_cli.compiled.clock import cpu_clock
from bpm_cli.errors import RunError, failure_message
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.randomness.source import draw_keys
from bpm_cli.samplers import adaptation
from bpm_cli.samplers.proposals import Proposal
from bpm_cli.samplers.sampler import Sampler
from bpm_cli.samplers.state import ChainState, Draws, Schedule
from bpm_cli.samplers.updates import Update

_SPAN = 1000
_NEVER = -math.inf
_ABSURD_PRIOR_DROP = 700.0
"""Heavy-tailed jumps now and then propose a theta whose prior density, next to the current one's, is below the
smallest float. An estimator that overflows there has made no mistake, so its failure is a rejection."""
_START_TRIES = 200
_START_DISPERSION = 1.5
_WORK_BETWEEN_STOPS = 2e7


class EstimatorError(RunError):
    """The estimator raised, or returned NaN or +inf."""


@dataclass(frozen=True)
class _Span:
    first: int
    last: int
    blocks: list[int]
    keys: Bits
    thresholds: list[float]
    walked: Flags
    steps: Floats
    jumps: Floats
    jump_thetas: Floats
    jump_log_priors: list[float]
    jump_log_densities: list[float]


class Chain:
    def __init__(
        self,
        sampler: Sampler,
        proposal: Proposal,
        schedule: Schedule,
        seed: int,
        name: tuple[str | int, ...],
        state: ChainState | None = None,
    ) -> None:
        """Start near the proposal's centre, or go on from a state. Chains that differ in name are independent."""
        self.sampler, self.proposal, self.schedule = sampler, proposal, schedule
        self._generator_for = partial(generator_for, seed, *name)
        self._space = sampler.model.space
        self._estimator = sampler.estimator()
        self._state = copy.deepcopy(state) if state else self._start()
        self._update = Update(sampler.source, sampler.correlation, self._state.u)
        self._state.u = self._update.current
        self._span: _Span | None = None
        self._kept: list[Floats] = []
        self._latents: list[Floats] = []

    @property
    def state(self) -> ChainState:
        """The live state, which the next `advance` changes."""
        return self._state

    def advance(self, should_stop: Callable[[], bool] = lambda: False) -> None:
        """Run to the schedule's end, or until `should_stop`, which is asked many times a second.

        If the estimator fails, the state and the draws are those of the last whole iteration.
        """
        state, schedule = self._state, self.schedule
        latent_size = self.sampler.model.latent_size if schedule.latents else 0
        stride = schedule.latent_stride(latent_size)
        most, piece = max(int(_WORK_BETWEEN_STOPS / self.sampler.work), 1), 1
        while state.iteration < schedule.iterations:
            began = cpu_clock()
            span = self._span_at(state.iteration)
            last = min(span.last, schedule.iterations, state.iteration + piece)
            burning = state.iteration < schedule.burn_in
            if latent_size and not burning:
                last = min(last, state.iteration + stride - (state.iteration - schedule.burn_in) % stride)
            self._iterate(span, last)
            if burning and last == span.first + adaptation.SPAN:
                spans = last // adaptation.SPAN, schedule.burn_in // adaptation.SPAN
                state.walk.adapt(*spans, span.walked, self.proposal.centre, self.proposal.target_acceptance)
            spent = cpu_clock() - began
            state.cpu_seconds += spent
            # A user's estimator may be far slower than its declared work, so pieces grow only while quick.
            piece = min(2 * piece, most) if spent < 0.1 else max(piece // 2, 1)
            if latent_size and not burning and (last - schedule.burn_in) % stride == 0:
                self._draw_latent()
            if should_stop():
                return

    def take_draws(self) -> Draws:
        """What has been drawn since this was last called."""
        size, model = len(self._space), self.sampler.model
        kept = np.concatenate([np.empty((0, size + 2 + len(self._state.statistics))), *self._kept])
        latents = np.array(self._latents).reshape(-1, 1 + size + model.latent_size + model.carried_size)
        self._kept, self._latents = [], []
        return Draws(kept, latents)

    def _iterate(self, span: _Span, last: int) -> None:
        state, update, estimator, take_step = self._state, self._update, self._estimator, self._space.take_step
        position, log_estimate, moved = state.position, state.log_estimate, np.empty(len(state.position))
        log_target = log_estimate + self._space.constrain(position)[1]
        log_density: float | None = None  # Of the jumps at the current position, found when first needed.
        start, adaptive = state.iteration - span.first, self.sampler.adaptive is not None
        part, steps = slice(start, last - span.first), span.steps
        drawn = zip(span.walked[part].tolist(), span.blocks[part], span.keys[part], span.thresholds[part], strict=True)
        log_ratios: list[float] = []
        moves: list[int] = []
        visited = [(position, log_estimate, tuple(state.statistics))]
        try:
            for step, (is_walk, block, key, threshold) in enumerate(drawn, start):
                if is_walk:
                    candidate, candidate_density, correction = moved, None, 0.0
                    theta, log_prior = take_step(position, steps, step, moved)
                else:
                    candidate, candidate_density = span.jumps[step], span.jump_log_densities[step]
                    theta, log_prior = span.jump_thetas[step], span.jump_log_priors[step]
                    log_density = self._jump_density(position) if log_density is None else log_density
                    correction = log_density - candidate_density
                log_ratio = _NEVER
                if log_prior > _NEVER:
                    try:
                        estimate = self._estimate(theta, update.propose(block, key))
                    except EstimatorError:
                        if log_prior > log_target - visited[-1][1] - _ABSURD_PRIOR_DROP:
                            raise
                        estimate = -math.inf
                    log_ratio = estimate + log_prior - log_target + correction
                    if adaptive:
                        state.samples += estimator.statistics[0]
                    if log_ratio > threshold:
                        update.accept()
                        position, log_target, log_density = candidate.copy(), estimate + log_prior, candidate_density
                        moves.append(step - start)
                        visited.append((position, estimate, tuple(estimator.statistics)))
                    else:
                        update.reject()
                log_ratios.append(log_ratio)
        except EstimatorError:
            update.reject()
            raise
        finally:
            self._record(start, log_ratios, moves, visited)

    def _estimate(self, theta: Floats, u: Floats) -> float:
        try:
            estimate = self._estimator(theta, u)
        except Exception as error:
            raise EstimatorError(failure_message(self._space.names, theta, error)) from error
        if not estimate < math.inf:
            raise EstimatorError(failure_message(self._space.names, theta, estimate))
        return estimate

    def _jump_density(self, position: Floats) -> float:
        assert self.proposal.jumps is not None
        return float(self.proposal.jumps.log_density(position[np.newaxis])[0])

    def _record(
        self,
        start: int,
        log_ratios: list[float],
        moves: list[int],
        visited: list[tuple[Floats, float, tuple[float, ...]]],
    ) -> None:
        """Turn the states that a piece visited into one row for each of its iterations."""
        state, count = self._state, len(log_ratios)
        positions, estimates, statistics = (np.array(part) for part in zip(*visited, strict=True))
        moved = np.zeros(count, np.int64)
        moved[moves] = 1
        index = moved.cumsum()
        since_burn_in = state.iteration - self.schedule.burn_in
        if since_burn_in < 0:
            state.walk.positions[start : start + count] = positions[index]
            state.walk.chances[start : start + count] = np.exp(np.minimum(log_ratios, 0))
        else:
            rows = np.column_stack([positions[index], estimates[index], moved, statistics[index]])
            self._kept.append(rows[(-since_burn_in - 1) % self.schedule.thin :: self.schedule.thin].copy())
            state.accepted += len(moves)
        state.position, state.log_estimate, state.statistics = (positions[-1], float(estimates[-1]), statistics[-1])
        state.u = self._update.current
        state.iteration += count

    def _span_at(self, iteration: int) -> _Span:
        if self._span and iteration < self._span.last:
            return self._span
        burn_in, proposal = self.schedule.burn_in, self.proposal
        burning = iteration < burn_in
        count = adaptation.SPAN if burning else _SPAN
        first = iteration - (iteration if burning else iteration - burn_in) % count
        generator = self._generator_for(first)
        walked = generator.random(count) < proposal.walk_share
        steps = jumps = np.empty((0, len(self._space)))
        log_densities = np.empty(0)
        if proposal.walk_share > 0:
            steps = self._state.walk.steps(generator, count)
            if burning:
                walked[adaptation.PROBES], steps[adaptation.PROBES] = True, 0.0
        if proposal.jumps is not None:
            jumps = proposal.jumps.draw(generator, count)
            log_densities = proposal.jumps.log_density(jumps)
        thetas, log_priors = self._space.constrain_many(jumps)
        self._span = _Span(
            first=first,
            last=min(first + count, burn_in) if burning else first + count,
            blocks=generator.integers(self.sampler.block_count, size=count).tolist(),
            keys=draw_keys(generator, count),
            thresholds=(-generator.standard_exponential(count)).tolist(),
            walked=walked,
            steps=steps,
            jumps=jumps,
            jump_thetas=thetas,
            jump_log_priors=log_priors.tolist(),
            jump_log_densities=log_densities.tolist(),
        )
        return self._span

    def _draw_latent(self) -> None:
        state = self._state
        generator = self._generator_for("latent", state.iteration)
        latent = self._estimator.latent(self._space.constrain(state.position)[0], state.u, generator)
        self._latents.append(np.concatenate([[state.iteration - self.schedule.burn_in], state.position, latent]))

    def _start(self) -> ChainState:
        generator, proposal = self._generator_for("start"), self.proposal
        for attempt in range(_START_TRIES):
            spread = _START_DISPERSION * 0.9**attempt
            position = proposal.centre + spread * proposal.factor @ generator.standard_normal(len(self._space))
            theta, log_prior = self._space.constrain(position)
            u = self.sampler.source.draw(generator)
            if log_prior > -math.inf and (estimate := self._estimate(theta, u)) > -math.inf:
                statistics = np.array(self._estimator.statistics, dtype=float)
                return ChainState(0, position, u, estimate, statistics, adaptation.Walk.start(proposal.factor))
        raise RunError(
            f"The likelihood estimate was zero at all of {_START_TRIES} starting points near the mode. "
            "Raise N, or check that the model can produce these data."
        )
