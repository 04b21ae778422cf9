"""The pseudo-marginal chain: the project's one accept-or-reject loop.

The state is (theta, u) and the estimate made there. An iteration proposes a theta and a change to u together,
and accepts both or neither. The stored estimate is never recomputed.

Iterations come in spans whose random numbers are drawn together, from a generator named by the seed, the chain
and the span's first iteration. So a chain can stop after any iteration and go on as if it had not.
"""

import copy
import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.clock import cpu_clock
from bpm_cli.errors import EstimatorError, RunError
from bpm_cli.randomness.seeds import generator_for, numbered_generators
from bpm_cli.samplers import adaptation
from bpm_cli.samplers.adaptive import AdaptiveEstimator
from bpm_cli.samplers.estimates import checked_estimate
from bpm_cli.samplers.proposals import Proposal
from bpm_cli.samplers.sampler import Sampler
from bpm_cli.samplers.span import Iteration, Span, first_of_span
from bpm_cli.samplers.state import ChainState, Draws, Schedule
from bpm_cli.samplers.updates import Update
from bpm_cli.search.surface import Surface

_Visit = tuple[int, Floats, float, tuple[float, ...]]
"""An accepted move: its place in the span, the position, the log estimate and the estimator's statistics."""
_START_TRIES = 200
_START_DISPERSION = 1.5
_WORK_BETWEEN_STOPS = 2e7


class Chain:
    update_type = Update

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
        self._latent_generator = numbered_generators(seed, *name, "latent")
        self._space = sampler.model.space
        self._estimator = sampler.estimator()
        surrogate = sampler.model.surrogate() if proposal.surrogate_steps else None
        self._surrogate = Surface(self._space, surrogate) if surrogate else None
        self._state = copy.deepcopy(state) if state else self._start()
        self._update = self.update_type(sampler.source, sampler.correlation, self._state.u)
        self._state.u = self._update.current
        self._span: Span | None = None
        self.jumps_tried = self.jumps_accepted = 0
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
        most, piece = max(int(_WORK_BETWEEN_STOPS / self.sampler.work), 1), 1
        while state.iteration < schedule.iterations:
            began = cpu_clock()
            span = self._span_at(state.iteration)
            last = min(span.last, schedule.iterations, state.iteration + piece)
            burning = state.iteration < schedule.burn_in
            self._iterate(span, last)
            if burning and last == span.first + adaptation.SPAN:
                spans = last // adaptation.SPAN, schedule.burn_in // adaptation.SPAN
                state.walk.adapt(*spans, span.walked, self.proposal.centre, self.proposal.aim)
            spent = cpu_clock() - began
            state.cpu_seconds += spent
            # A user's estimator may be far slower than its declared work, so pieces grow only while quick.
            piece = min(2 * piece, most) if spent < 0.1 else max(piece // 2, 1)
            if should_stop():
                return

    def take_draws(self) -> Draws:
        """What has been drawn since this was last called."""
        size, model = len(self._space), self.sampler.model
        kept = np.concatenate([np.empty((0, size + 2 + len(self._state.statistics))), *self._kept])
        latents = np.array(self._latents).reshape(-1, 1 + size + model.latent_size + model.integrated_size)
        self._kept, self._latents = [], []
        return Draws(kept, latents)

    def _iterate(self, span: Span, last: int) -> None:
        """The block pseudo-marginal algorithm, from the state's iteration up to `last`."""
        state, update, estimator = self._state, self._update, self._estimator
        position, log_prior = state.position, self._space.constrain(state.position)[1]
        log_target = state.log_estimate + log_prior
        log_ratios: list[float] = []
        visits: list[_Visit] = [(-1, position, state.log_estimate, tuple(state.statistics))]
        try:
            for place, block, key, log_uniform in self._iterations(span, last, visits):
                # Propose theta, and new numbers for one block of u.
                proposed, theta, proposed_prior, log_hastings = span.propose(place, position)
                u = update.propose(block, key)
                log_estimate = self._estimate(theta, u, log_prior - proposed_prior)
                # Accept both, with the estimate, or neither.
                log_ratio = log_estimate + proposed_prior - log_target + log_hastings
                if log_ratio > log_uniform:
                    update.accept()
                    position, log_prior, log_target = proposed, proposed_prior, log_estimate + proposed_prior
                    visits.append((place, position, log_estimate, tuple(estimator.statistics)))
                else:
                    update.reject()
                log_ratios.append(log_ratio)
        except EstimatorError:
            update.reject()
            raise
        finally:
            self._record(span, log_ratios, visits)

    def _iterations(self, span: Span, last: int, visits: list[_Visit]) -> Iterator[Iteration]:
        """The span's, with a draw of the latent variables after every so many that follow burn-in."""
        first, schedule, size = self._state.iteration, self.schedule, self.sampler.model.latent_size
        if size and schedule.latents and first >= schedule.burn_in:
            stride = schedule.latent_stride(size, self.sampler.model.most_latents)
            for pause in range(first + stride - (first - schedule.burn_in) % stride, last + 1, stride):
                yield from span.iterations(first, pause)
                self._draw_latent(first := pause, visits[-1][1], span.first + visits[-1][0] + 1 == pause)
        yield from span.iterations(first, last)

    @cached_property
    def _estimate(self) -> Callable[..., float]:
        return partial(checked_estimate, self._estimator, self._space.names)

    def _record(self, span: Span, log_ratios: list[float], visits: list[_Visit]) -> None:
        """Turn the states that a piece visited into one row for each of its iterations."""
        state, count, start = self._state, len(log_ratios), self._state.iteration - span.first
        places, positions, estimates, statistics = (np.array(part) for part in zip(*visits, strict=True))
        moved, part = np.zeros(count, np.int64), slice(start, start + count)
        moved[places[1:] - start] = 1
        index = moved.cumsum()
        since_burn_in = state.iteration - self.schedule.burn_in
        if since_burn_in < 0:
            state.walk.positions[part] = positions[index]
            state.walk.chances[part] = np.exp(np.minimum(np.fmax(log_ratios, -np.inf), 0))
        else:
            rows = np.column_stack([positions[index], estimates[index], moved, statistics[index]])
            self._kept.append(rows[(-since_burn_in - 1) % self.schedule.thin :: self.schedule.thin].copy())
            state.accepted += len(visits) - 1
        self.jumps_tried += int(span.jumped[part].sum())
        self.jumps_accepted += int(span.jumped[places[1:]].sum())
        state.samples += self._take_samples()
        state.position, state.log_estimate, state.statistics = positions[-1], float(estimates[-1]), statistics[-1]
        state.u = self._update.current
        state.iteration += count

    def _take_samples(self) -> float:
        return self._estimator.take_samples() if isinstance(self._estimator, AdaptiveEstimator) else 0.0

    def _span_at(self, iteration: int) -> Span:
        if self._span is None or iteration >= self._span.last:
            first, walk = first_of_span(self.schedule, iteration), self._state.walk
            moves = self._space, self.proposal, walk, self.sampler.block_count
            self._span = Span(first, self.schedule.burn_in, *moves, self._generator_for(first), self._surrogate)
        return self._span

    def _draw_latent(self, iteration: int, position: Floats, just_moved: bool) -> None:
        """It is an output, so its time is not the chain's."""
        began, generator = cpu_clock(), self._latent_generator(iteration)
        draw = self._estimator.latest_latent if just_moved else self._estimator.latent
        latent = draw(self._space.constrain(position)[0], self._update.current, generator)
        self._latents.append(np.concatenate([[iteration - self.schedule.burn_in], position, latent]))
        self._state.cpu_seconds -= cpu_clock() - began

    def _start(self) -> ChainState:
        generator, proposal = self._generator_for("start"), self.proposal
        for attempt in range(_START_TRIES):
            spread = _START_DISPERSION * 0.9**attempt
            position = proposal.centre + spread * proposal.factor @ generator.standard_normal(len(self._space))
            theta, log_prior = self._space.constrain(position)
            u = self.sampler.source.draw(generator)
            if log_prior > -math.inf and (estimate := self._estimate(theta, u)) > -math.inf:
                statistics = np.array(self._estimator.statistics, dtype=float)
                self._take_samples()
                return ChainState(0, position, u, estimate, statistics, proposal.first_walk())
        raise RunError(
            f"The likelihood estimate was zero at all of {_START_TRIES} starting points near the mode. "
            "Raise N, or check that the model can produce these data."
        )
