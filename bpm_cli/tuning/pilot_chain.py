"""A pilot chain, in stages of doubling length. Each proposes from what the earlier ones found."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bpm_cli.models.base import Model
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.samplers.chain import Chain
from bpm_cli.samplers.state import ChainState, Schedule
from bpm_cli.spec.experiment import Method
from bpm_cli.tuning import auto
from bpm_cli.tuning.knowledge import GOOD_JUMPS, Knowledge, Lesson, with_noise, with_shape
from bpm_cli.tuning.watch import Watch

RUN_DRAWS = 1200
"""The effective draws of a default run. What a pilot could save that run decides how long it goes on."""
_STAGE_SHARE = 0.3
"""A stage may be this share of the run's predicted length. Learning seldom gains more than a third in a stage."""
_FIRST_STAGE_WORK = 3e7
"""Work that nobody waits for. It sets the length of the first stage, within the next two."""
_LEAST_FIRST_DRAWS = 150
_MOST_FIRST_DRAWS = 600
_MOST_DRAWS = 80_000
"""Of all stages. A posterior that is not learnt by then is left to the run itself."""
_BUDGET = 3e10
"""The work of all stages, after which the run and its progress are better than further silence."""
_MOST_WORK = 5e5
"""Of one of the pilot's estimates, unless its noise has shown that more is needed."""
_LEAST_STEP_SHARE = 0.2
"""A pilot always takes steps, since it is their burn-in that measures the ceiling on acceptance."""
_MOST_BURN_IN = 300
"""Of a stage: enough to measure that ceiling, and to adapt the length of the steps."""


@dataclass(frozen=True, eq=False)
class Stage:
    lesson: Lesson
    jump_acceptance: float
    """Were there no noise."""
    step_scale: float

    @property
    def time(self) -> float:
        """The autocorrelation time. It is longer than it seems, unless the chain is many times as long."""
        return self.lesson.time * (1 + 10 * self.lesson.time / self.lesson.log_estimates.size)


class PilotChain:
    def __init__(self, known: Knowledge, seed: int, watch: Watch) -> None:
        method = Method(N=known.model.preferences.samples or "auto")
        choice = auto.choose(known.ladders.of(method, _MOST_WORK), method, known.moves)
        self.sampler = choice.sampler
        self._seed, self._watch = seed, watch
        self._state: ChainState | None = None
        watch.begin("running a pilot chain", choice.rung.difficulty)
        if choice.rung.is_hopeless:
            watch.give_up()

    def run(self, known: Knowledge, length: int, name: str) -> Stage:
        """Go on for so many draws, with the proposal that is now known."""
        share = _LEAST_STEP_SHARE if known.time is None else known.walk_share
        proposal, state = replace(known.proposal, walk_share=share), self._state
        burn_in = min(length // 2, _MOST_BURN_IN)
        if state is None:
            burn_in = max(burn_in, 3 * self.sampler.block_count)
        else:
            state = replace(state, iteration=0, accepted=0, walk=proposal.first_walk())
        schedule = Schedule(burn_in + length, burn_in, latents=False)
        chain = Chain(self.sampler, proposal, schedule, self._seed, ("pilot", name), state)
        chain.advance(self._watch)
        self._state, kept, size = chain.state, chain.take_draws().kept[np.newaxis], len(proposal.centre)
        acceptance = chain.jumps_accepted / max(chain.jumps_tried, 1) / max(chain.state.walk.ceiling, 0.02)
        lesson = Lesson(self.sampler, kept[..., :size], kept[..., size])
        return Stage(lesson, float(np.clip(acceptance, 0.005, 0.95)), math.exp(chain.state.walk.log_scale))


def learn_by_chain(uncentred: Model, known: Knowledge, seed: int, watch: Watch) -> Knowledge:
    chain, first, generator = PilotChain(known, seed, watch), known.centres, generator_for(seed, "lessons")
    length = int(np.clip(_FIRST_STAGE_WORK / chain.sampler.work, _LEAST_FIRST_DRAWS, _MOST_FIRST_DRAWS))
    lessons: list[Lesson] = []
    drawn = spent = 0.0
    while True:
        stage = chain.run(known, length, f"stage {len(lessons)}")
        lessons.append(stage.lesson)
        drawn, spent = drawn + length, spent + length * chain.sampler.work
        known = replace(known, jump_acceptance=stage.jump_acceptance, step_scale=stage.step_scale, time=stage.time)
        # The earliest stages may have been on their way from the mode, and are worth little beside the last three.
        worth = sum(lesson.worth for lesson in lessons[-3:])
        if stage.jump_acceptance >= max(GOOD_JUMPS, _fitted_acceptance(worth, len(known.fitted_at))):
            return known
        known = with_shape(known, np.vstack([lesson.evened_draws for lesson in lessons[-3:]]), worth, first)
        earlier, known = known, with_noise(known, uncentred, stage.lesson, generator)
        length *= 2
        if length > _STAGE_SHARE * RUN_DRAWS * stage.time or drawn + length > _MOST_DRAWS or spent > _BUDGET / 2:
            return known
        if known.model is not earlier.model or known.ladders.least_samples > chain.sampler.layout.samples:
            chain = PilotChain(known, seed, watch)


def _fitted_acceptance(worth: float, size: int) -> float:
    """What a normal fitted to a normal posterior's draws would get. Each fitted number adds to the error."""
    return math.erfc(math.sqrt(size * (size + 3) / 2 / worth) / 2)
