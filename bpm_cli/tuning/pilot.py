"""A pilot chain: the posterior's shape, an independence proposal fitted to it, and how well that proposal does.

The pilot is the same for every method of an experiment and for any chain length. So methods are compared on one
proposal, and a config with the choices filled in gives the draws of the config that left them open.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.models.base import Model
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.samplers import adaptation
from bpm_cli.samplers.chain import Chain
from bpm_cli.samplers.diagnostics import ess_mean
from bpm_cli.samplers.mixture import Mixture, blend, fit_mixture, single_t
from bpm_cli.samplers.proposals import Proposal
from bpm_cli.samplers.state import ChainState, Schedule
from bpm_cli.search.centre import Centre, Mode
from bpm_cli.spec.experiment import Method
from bpm_cli.tuning import auto
from bpm_cli.tuning.importance import Weigher
from bpm_cli.tuning.ladder import Ladders
from bpm_cli.tuning.watch import Watch
from bpm_cli.tuning.weighted import corrected, fit_by_weights

_FREE_WORK = 1e8
"""Work that nobody waits for. Beyond it the pilot stops as soon as its jumps suffice, or knows a quarter of
what it would like to."""
_BUDGET, _LEAST_DRAWS = 2e9, 1200
"""Beyond this work it stops although they do not, once it has this many draws."""
_AMPLE_DRAWS = 1800
"""Nearly half of a default run's. Once jumps suffice, a further stage would cost more than it could save that run."""
_FIRST_STAGE = 100, 600
"""The least and the most draws of the first stage, which otherwise spends the free work. Later stages double."""
_MOST_STAGES = 6
"""The last is then as long as a default run could ever need."""
_MOST_WORK = 5e5
"""Of one of the pilot's estimates."""
_SURVEY_WORK = 4e7
"""Of one importance sample: under half of the free work."""
_MOST_FITTED_DRAWS = 4000
"""A longer pilot's draws are thinned to these, which lose little since they are correlated."""
_THETAS, _CANDIDATES = 10, 300
"""The draws at which the noise is measured. In an awkward posterior, half are the furthest among so many."""
_GOOD_JUMPS = 0.65
"""An acceptance at which jumps alone are safe: a tail that they miss would have cost more of it."""
_DOUBTED_JUMPS = 0.9 * _GOOD_JUMPS
"""The most that is believed of a proposal that was found thin somewhere, so that the chains walk too."""
_PROBING_SHARE = 0.1
"""The pilot always walks this much, since the walk's burn-in is what measures the ceiling on acceptance."""
_MANY, _SLOPE_DRAWS, _MOST_UNEXPLAINED = 8, 25, 3.0
"""From so many parameters the proposal is shifted by regression, on so many weights for each. A larger variance
about the regression says that the posterior has another shape, which the chain must find."""
_ALL_EXPLAINED, _NORMAL_JUMPS = 0.05, 0.85
"""A variance about it so small says that the posterior is normal and the estimate quiet. A chain could then add
nothing, and jumps are accepted at least so often."""
_LEAST_MODE_SHARE = 1e-4
"""A default run would have less than one draw in a smaller mode."""
_EVEN_SHARE = 0.2
"""Of the jumps between several modes, this share is spread evenly, in case a small one has been misjudged."""


@dataclass(frozen=True, eq=False)
class Pilot:
    """What is known of the posterior: from the modes alone at first, and then from each stage of the chain."""

    model: Model
    fitted_at: Floats
    """The position at which `model` is centred."""
    centres: list[Centre]
    shares: Floats
    """One for each mode, the heaviest first."""
    mixture: Mixture
    jump_acceptance: float
    """Of the independence proposal, were the likelihood exact."""
    ladders: Ladders

    @property
    def centre(self) -> Centre:
        return self.centres[0]

    @property
    def modes(self) -> Mixture | None:
        return _mixture_of(self.centres, self.shares) if len(self.centres) > 1 else None

    @property
    def jumps_suffice(self) -> bool:
        return self.jump_acceptance >= _GOOD_JUMPS

    @property
    def walk_share(self) -> float:
        """For `mixed`: the worse the jumps do, the more of the moves are steps."""
        return float(np.interp(self.jump_acceptance, [0.02, 0.15, 0.5], [0.9, 0.5, 0.25]))


def from_modes(model: Model, modes: list[Mode], seed: int, watch: Watch) -> Pilot:
    """Before any chain has run: a t distribution at each mode, by its curvature."""
    generator = generator_for(seed, "modes")
    shares = _weigh(model, modes, generator) if len(modes) > 1 else np.ones(1)
    order = [index for index in np.argsort(-shares) if shares[index] > _LEAST_MODE_SHARE]
    centres: list[Centre] = [modes[index] for index in order]
    main, shares = centres[0], shares[order] / shares[order].sum()
    jumps = _mixture_of(centres, _evened(shares)).guarded(main.position, main.factor)
    positions = np.vstack([centres[index % len(centres)].draw(generator, 1, index > 0) for index in range(_THETAS)])
    model = _centred(model, main.position)
    return Pilot(model, main.position, centres, shares, jumps, 0.5, Ladders(model, positions, seed, watch))


def handed_over(pilot: Pilot, model: Model, seed: int, watch: Watch) -> Pilot:
    """What a stand-in's pilot found, for the model that it stood in for."""
    model = _centred(model, pilot.fitted_at)
    return replace(pilot, model=model, ladders=Ladders(model, pilot.ladders.positions, seed, watch))


def run_pilot(uncentred: Model, pilot: Pilot, seed: int, watch: Watch) -> Pilot:
    """Run stages of doubling length, each proposing from what the earlier ones found, until more would not pay.

    The mode of an approximation can be far from the posterior's mass, so the estimator is centred again
    whenever a stage ends far from where it was fitted.
    """
    if (pilot := _shifted(pilot, seed)).jumps_suffice:
        return _widened(pilot, seed, watch)
    if uncentred.preferences.skewed and not pilot.modes:
        pilot, finished = _by_weights(uncentred, pilot, seed, watch)
        if finished:
            return pilot
    chain, size = _PilotChain(pilot, seed, watch), len(uncentred.space)
    first = int(np.clip(_FREE_WORK / chain.sampler.work, *_FIRST_STAGE))
    stages: list[Floats] = []
    information = spent = 0.0
    for stage in range(_MOST_STAGES):
        share = _PROBING_SHARE if pilot.jumps_suffice or stage == 0 else pilot.walk_share
        draws, acceptance = chain.run(pilot, share, first << stage, f"stage {stage}")
        spent += chain.take_work()
        worth = _worth(draws)
        # A first stage whose jumps failed may still have been on its way from the mode, so it is dropped later.
        dropped = stage == 1 and not pilot.jumps_suffice
        stages, information = ([draws], worth) if dropped else ([*stages, draws], information + worth)
        pilot = replace(pilot, jump_acceptance=acceptance)
        if acceptance >= max(_GOOD_JUMPS, _fitted_acceptance(information, size)):
            break  # The proposal in hand is better than one fitted to so few draws.
        pilot = _refit(pilot, np.concatenate(stages), information)
        if not pilot.jumps_suffice:
            pilot = replace(pilot, jump_acceptance=chain.run(pilot, 0.0, max(first // 2, 100), f"trial {stage}")[1])
        drift, positions = pilot.centre.distance(pilot.fitted_at), draws[:: len(draws) // _THETAS]
        drifted = drift**2 > 1 + 3 * size / information and stage < _MOST_STAGES - 2
        if drifted:
            pilot = replace(pilot, model=_centred(uncentred, pilot.centre.position), fitted_at=pilot.centre.position)
        pilot = replace(pilot, ladders=Ladders(pilot.model, positions, seed, watch))
        spent += chain.take_work()
        if (stage > 0 or not drifted) and _is_enough(pilot, information, spent, sum(map(len, stages))):
            break
        if drifted:
            chain = _PilotChain(pilot, seed, watch)
    return _widened(pilot, seed, watch)


def _by_weights(uncentred: Model, pilot: Pilot, seed: int, watch: Watch) -> tuple[Pilot, bool]:
    """With the proposal that importance samples give, and whether they left a chain nothing to add."""
    found = fit_by_weights(uncentred, pilot.model, pilot.centre, pilot.mixture, generator_for(seed, "weights"), watch)
    if found is None and uncentred.separable:
        centre = corrected(uncentred, pilot.centre, generator_for(seed, "correction"), watch)
        return from_modes(uncentred, [Mode(centre.position, centre.factor, 0.0, True)], seed, watch), False
    if found is None:
        return pilot, False
    positions = found.draws[:_THETAS].copy()
    if found.is_awkward:  # The estimate is noisiest in the long tails, and it is there that chains stick.
        positions[1::2] = sorted(found.draws[:_CANDIDATES], key=found.centre.distance)[-_THETAS // 2 :]
    ladders = Ladders(found.model, positions, seed, watch, found.is_awkward)
    pilot = Pilot(found.model, found.fitted_at, [found.centre], pilot.shares, found.mixture, 0.5, ladders)
    if not found.suffices:
        return pilot, False
    acceptance = _PilotChain(pilot, seed, watch).run(pilot, _PROBING_SHARE, 2 * _FIRST_STAGE[0], "weights")[1]
    return replace(pilot, jump_acceptance=min(acceptance, _DOUBTED_JUMPS if found.is_awkward else 1)), True


def _shifted(pilot: Pilot, seed: int) -> Pilot:
    """Moved from the mode to the mean, which in many dimensions a short chain could not find as well.

    If the posterior is the proposal but for a shift, the log weights are linear, and the shift is their slope.
    """
    centre, size = pilot.centre, len(pilot.centre.position)
    if size < _MANY or pilot.modes:
        return pilot
    weigher = Weigher(pilot.model, centre.position, generator_for(seed, "shift"))
    if (weigher.pooled == 1 and not weigher.is_sharp) or weigher.work * _SLOPE_DRAWS * size > _BUDGET:
        return pilot
    normal = single_t(centre.position, centre.factor, 1000)
    if weigher.pooled > 1:
        positions, log_weights = weigher.contrasts(normal, size, _SLOPE_DRAWS)
    else:
        drawn = weigher.sample(normal, 0.0, _SLOPE_DRAWS * size)
        positions, log_weights = drawn.positions, drawn.log_weights.ravel()
    if not np.isfinite(log_weights).all():
        return pilot
    design = np.c_[np.ones(len(log_weights)), np.linalg.solve(centre.factor, (positions - centre.position).T).T]
    fitted = np.linalg.lstsq(design, log_weights)[0]
    if (unexplained := np.var(log_weights - design @ fitted)) > _MOST_UNEXPLAINED:
        return pilot
    centres = [Centre(centre.position + centre.factor @ fitted[1:], centre.factor)]
    if unexplained < _ALL_EXPLAINED:
        pilot = replace(pilot, jump_acceptance=_NORMAL_JUMPS)
    mixture = single_t(centres[0].position, centre.factor, (15.0 if pilot.jumps_suffice else 5.0) * size)
    return replace(pilot, centres=centres, mixture=mixture.guarded(centres[0].position, centre.factor))


def _is_enough(pilot: Pilot, information: float, spent: float, draws: int) -> bool:
    size = len(pilot.centre.position)
    # So many effective draws for each number in a mean and a covariance; a skewed posterior needs a mixture.
    wanted = (12 if pilot.jump_acceptance > 0.75 else 25) * (size + 1) * (size + 2) + 300
    if spent <= _FREE_WORK:
        return information > wanted or (pilot.jumps_suffice and draws >= _AMPLE_DRAWS)
    return pilot.jumps_suffice or information > wanted / 4 or (spent > _BUDGET and draws >= _LEAST_DRAWS)


def _fitted_acceptance(information: float, size: int) -> float:
    """What a normal fitted to a normal posterior's draws would get. Each fitted number adds to the error."""
    return math.erfc(math.sqrt(size * (size + 3) / 2 / information) / 2)


class _PilotChain:
    def __init__(self, pilot: Pilot, seed: int, watch: Watch) -> None:
        method, self._seed, self._watch = Method(N=pilot.model.preferences.samples or "auto"), seed, watch
        moves = auto.Moves(pilot.walk_share, pilot.jump_acceptance)
        choice = auto.choose(pilot.ladders.of(method, _MOST_WORK), method, moves)
        self.sampler, self._iterations = choice.sampler, 0
        self._state: ChainState | None = None
        watch.begin("running a pilot chain", choice.rung.difficulty)
        if choice.rung.is_hopeless:
            watch.give_up()
        self._is_quiet = choice.rung.is_quiet

    def run(self, pilot: Pilot, walk_share: float, length: int, name: str) -> tuple[Floats, float]:
        """Go on with the pilot's proposal. Returns the positions, and the jumps' acceptance were there no noise."""
        proposal, state = Proposal(pilot.centre.position, pilot.centre.factor, pilot.mixture, walk_share), self._state
        burn_in = 0
        if state is not None and self._is_quiet and pilot.jumps_suffice:
            proposal = replace(proposal, walk_share=0.0)  # There is nothing to learn that would need a burn-in.
        elif walk_share:  # Time to measure the ceiling, and at the start to renew each block a few times.
            burn_in = max(min(length // 2, 300), length // 3, 3 * self.sampler.block_count if state is None else 0)
        if state is not None:
            walk = adaptation.Walk.start(proposal.factor) if burn_in else state.walk
            state = replace(state, iteration=0, accepted=0, walk=walk)
        schedule = Schedule(burn_in + length, burn_in, latents=False)
        chain = Chain(self.sampler, proposal, schedule, self._seed, ("pilot", name), state)
        chain.advance(self._watch)
        self._state, self._iterations = chain.state, self._iterations + schedule.iterations
        acceptance = chain.jumps_accepted / max(chain.jumps_tried, 1) / max(chain.state.walk.ceiling, 0.02)
        return chain.take_draws().kept[:, : len(proposal.centre)], float(np.clip(acceptance, 0.005, 0.95))

    def take_work(self) -> float:
        work, self._iterations = self.sampler.work * self._iterations, 0
        return work


def _centred(model: Model, position: Floats) -> Model:
    return model.centred_at(model.space.constrain(position)[0])


def _mixture_of(centres: list[Centre], shares: Floats) -> Mixture:
    return blend([single_t(each.position, each.factor, 2.0 * len(each.position) + 6) for each in centres], shares)


def _evened(shares: Floats) -> Floats:
    return (1 - _EVEN_SHARE) * shares + _EVEN_SHARE / len(shares)


def _weigh(model: Model, modes: list[Mode], generator: np.random.Generator) -> Floats:
    """Each mode's share: by importance sampling, or where the estimate is too noisy for that, by its curvature."""
    log_masses = np.array([mode.log_mass for mode in modes])
    weighers = [Weigher(_centred(model, mode.position), mode.position, generator) for mode in modes]
    if all(weigher.is_sharp for weigher in weighers):
        densities = [single_t(mode.position, mode.factor, 5) for mode in modes]
        found = [each.sample(density, _SURVEY_WORK).log_mean for each, density in zip(weighers, densities, strict=True)]
        log_masses = np.array(found) if max(found) > -math.inf else log_masses
    return np.exp(log_masses - np.logaddexp.reduce(log_masses))


def _worth(draws: Floats) -> float:
    return float(np.nan_to_num([ess_mean(column[np.newaxis]) for column in draws.T], nan=1.0).min())


def _refit(pilot: Pilot, draws: Floats, information: float) -> Pilot:
    """Fit each mode to its own draws. One that has too few stays as it was."""
    draws = draws[:: -(-len(draws) // _MOST_FITTED_DRAWS)]
    homes = pilot.modes.likeliest(draws) if pilot.modes else np.zeros(len(draws), int)
    centres, mixtures = [], []
    for index, earlier in enumerate(pilot.centres):
        own = draws[homes == index]
        worth = min(information * len(own) / len(draws), len(own))
        centre = earlier.learnt_from(own, worth) if len(own) > 10 else earlier
        single = _mixture_of([centre], np.ones(1))
        centres.append(centre)
        mixtures.append(fit_mixture(own, centre.position, centre.factor, worth) if len(own) > 10 else single)
    return replace(pilot, centres=centres, mixture=blend(mixtures, _evened(pilot.shares)))


def _widened(pilot: Pilot, seed: int, watch: Watch) -> Pilot:
    """With a proposal that covers whatever a wider importance sample finds, and the walk too if it found any."""
    watch()
    weigher = Weigher(pilot.model, pilot.centre.position, generator_for(seed, "survey"))
    if not weigher.is_sharp:
        return pilot
    mixture = weigher.survey(pilot.mixture, pilot.centre, _SURVEY_WORK)[0]
    if mixture is pilot.mixture:
        return pilot
    return replace(pilot, mixture=mixture, jump_acceptance=min(pilot.jump_acceptance, _DOUBTED_JUMPS))
