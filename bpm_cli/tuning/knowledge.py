"""What set-up knows of the posterior and of the estimate's noise in it, and how the draws of a chain add to that."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.models.base import Model, Request
from bpm_cli.samplers.diagnostics import ess_mean, stays
from bpm_cli.samplers.mixture import Mixture, blend, fit_mixture, single_t
from bpm_cli.samplers.proposals import Proposal
from bpm_cli.samplers.sampler import Sampler
from bpm_cli.samplers.transport import Transport
from bpm_cli.search.centre import Centre
from bpm_cli.search.surface import Approximation
from bpm_cli.tuning.auto import Moves
from bpm_cli.tuning.ladder import Ladders
from bpm_cli.tuning.noise import overestimates, replicates, spread_across
from bpm_cli.tuning.transport_fit import fit_transport

GOOD_JUMPS = 0.65
"""An acceptance at which jumps alone are safe: a tail that they miss would have cost more of it."""
DOUBTED_JUMPS = 0.9 * GOOD_JUMPS
"""The most that is believed of a proposal that was found thin somewhere, so that the chains take steps too."""
NOISE_THETAS = 10
"""The draws at which the noise is measured."""
_MOST_FITTED_DRAWS = 2500
"""More are thinned to these, which loses little since they are correlated."""
_EVEN_SHARE = 0.2
"""Of the jumps between several modes, this share is spread evenly, in case a small one has been misjudged."""
_LEAST_WORTH = 3.0
"""Draws worth fewer independent ones say nothing of the posterior's shape."""
_STUCK = 0.15
"""A stay of L among n draws adds about L^2 / n to the autocorrelation time. One that adds this share is looked into."""
_LEAST_STAY = 20
"""A shorter one never is."""
_LONGEST_SHARE = 0.02
"""Of the draws that a proposal is fitted to, one stay makes at most this share."""
_STUCK_PLACES = 4
"""So many of the longest such stays are."""
_OUTLYING = 2
"""At so many of those the estimator is fitted too."""
_MOST_OUTLYING = 4
"""The latest are kept. Each may cost as much to fit as the centre."""
_LUCK = 2.0
"""A chain is held by noise where its log estimate is this far above the log likelihood for each block's renewal."""
_CENTRING_WORK = 2e7
"""Of measuring the noise at one theta, for one choice of where the estimator is fitted."""
_STEP_WORK = 1.5e4
"""Of a step on a surrogate, apart from the surrogate's own."""
_TRAJECTORY_ACCEPTANCE = 0.4
"""That of independent jumps which would mix about as trajectories do."""
_MOST_WALK_SHARE = 0.95
"""A few jumps are always kept, since one can leave a place where steps are stuck."""
_RAISE = 4
"""The factor by which N then rises. Heavy-tailed weights gain little from less."""


@dataclass(frozen=True, eq=False)
class Lesson:
    """The draws of some chains, shaped (chains, draws, ...), and the sampler that made them."""

    sampler: Sampler
    positions: Floats
    log_estimates: Floats
    has_failed: bool = False
    """Whether the chains have been given up. Their longest stays are then looked into however long they are."""

    @cached_property
    def sizes(self) -> Floats:
        """Each parameter's effective sample size."""
        columns = np.moveaxis(self.positions, -1, 0)
        return np.fmax([ess_mean(column) for column in columns], 1.0)

    @property
    def worth(self) -> float:
        """In independent draws, for a typical parameter."""
        return 1 / float(np.mean(1 / self.sizes))

    @property
    def time(self) -> float:
        """The slowest parameter's autocorrelation time."""
        return self.log_estimates.size / float(self.sizes.min())

    @property
    def draws(self) -> Floats:
        return self.positions.reshape(-1, self.positions.shape[-1])

    @property
    def evened_draws(self) -> Floats:
        """With the very longest stays cut short, since a density fitted to them would be a spike."""
        lengths = stays(self.positions)
        longest = max(int(_LONGEST_SHARE * lengths.sum()), _LEAST_STAY)
        return np.repeat(self.draws[lengths.cumsum() - lengths], np.minimum(lengths, longest), axis=0)


@dataclass(frozen=True, eq=False)
class Knowledge:
    model: Model
    fitted_at: Floats
    """The position at which `model` is centred."""
    centres: list[Centre]
    shares: Floats
    """One for each mode, the heaviest first."""
    mixture: Mixture
    jump_acceptance: float
    """Of independent jumps from the mixture, were the likelihood exact."""
    transport: Transport
    ladders: Ladders
    step_scale: float = 1.0
    """Of steps through the map, as a chain has adapted it."""
    time: float | None = None
    """The autocorrelation time that a chain has shown."""
    surrogate_steps: int = 0
    """Of a trajectory on the model's surrogate, or 0 if those would not pay."""
    outlying: tuple[Floats, ...] = ()
    """Thetas at which chains have stuck, for which `model` is fitted too."""

    @property
    def centre(self) -> Centre:
        return self.centres[0]

    @property
    def modes(self) -> Mixture | None:
        return mixture_of(self.centres, self.shares) if len(self.centres) > 1 else None

    @property
    def jumps_suffice(self) -> bool:
        return self.jump_acceptance >= GOOD_JUMPS

    @property
    def walk_share(self) -> float:
        """The worse the jumps do, the more of the moves are steps. Beside trajectories, jumps only change modes."""
        if self.surrogate_steps and not self.modes:
            return _MOST_WALK_SHARE
        return float(np.interp(self.jump_acceptance, [0.1, 0.3, 0.6], [_MOST_WALK_SHARE, 0.8, 0.5]))

    @property
    def moves(self) -> Moves:
        """A trajectory is to the noise what a jump is."""
        if self.surrogate_steps and (surrogate := self.model.surrogate()):
            return Moves(0.0, _TRAJECTORY_ACCEPTANCE, self.surrogate_steps * step_work(surrogate))
        return Moves(self.walk_share, self.jump_acceptance)

    @property
    def proposal(self) -> Proposal:
        """Jumps from the mixture, and steps through the map."""
        return Proposal(
            self.centre.position,
            self.centre.factor,
            self.mixture,
            self.walk_share,
            transport=self.transport,
            step_scale=self.step_scale,
            surrogate_steps=self.surrogate_steps,
        )


def step_work(surrogate: Approximation) -> float:
    return _STEP_WORK + (surrogate.work or 0.0)


def mixture_of(centres: list[Centre], shares: Floats) -> Mixture:
    return blend([single_t(each.position, each.factor, 2.0 * len(each.position) + 6) for each in centres], shares)


def evened(shares: Floats) -> Floats:
    return (1 - _EVEN_SHARE) * shares + _EVEN_SHARE / len(shares)


def with_shape(known: Knowledge, draws: Floats, worth: float, first: list[Centre]) -> Knowledge:
    """With each mode fitted to its own draws. `first` is what was known of the modes before any of these draws."""
    draws = draws[:: -(-len(draws) // _MOST_FITTED_DRAWS)]
    homes = known.modes.likeliest(draws) if known.modes else np.zeros(len(draws), int)
    centres, mixtures, transport = [], [], known.transport
    for index, earlier in enumerate(first):
        own = draws[homes == index]
        own_worth = min(worth * len(own) / len(draws), len(own))
        if own_worth < _LEAST_WORTH:
            centres.append(known.centres[index])
            mixtures.append(mixture_of(centres[-1:], np.ones(1)))
            continue
        centres.append(earlier.learnt_from(own, own_worth))
        mixtures.append(fit_mixture(own, centres[-1].position, centres[-1].factor, own_worth))
        if index == 0:
            transport = fit_transport(known.model.space, earlier, own, own_worth)
    return replace(known, centres=centres, mixture=blend(mixtures, evened(known.shares)), transport=transport)


def with_noise(known: Knowledge, uncentred: Model, lesson: Lesson, generator: np.random.Generator) -> Knowledge:
    """With the estimator fitted again if the draws lie elsewhere, and more samples if noise has held a chain."""
    draws, ladders = lesson.draws, known.ladders
    positions = draws[np.linspace(0, len(draws) - 1, NOISE_THETAS).astype(int)]
    stuck = _held_by_noise(lesson, generator)
    # The noise of a dear estimate is measured at only the first few.
    positions[1 : 1 + 2 * len(stuck) : 2] = stuck
    centre, least_samples = known.centre, ladders.least_samples
    has_drifted = centre.distance(known.fitted_at) ** 2 > 1 + 3 * draws.shape[1] / lesson.worth
    if len(stuck):
        outlying = *known.outlying, *uncentred.space.constrain_many(stuck[:_OUTLYING])[0]
        known = replace(known, outlying=outlying[-_MOST_OUTLYING:])
    if has_drifted or len(stuck):
        known = centred(known, uncentred, centre.position if has_drifted else known.fitted_at)
    if len(stuck):
        samples = math.ceil(lesson.sampler.layout.samples)
        least_samples = max(_RAISE * samples, least_samples)
        # A density that is fitted part of the way into the tail may serve both the bulk and the tail.
        towards = centred(known, uncentred, (centre.position + stuck.mean(axis=0)) / 2)
        seed = int(generator.integers(2**62))
        known = min(known, towards, key=lambda each: _noise(each.model, samples, positions, seed))
    wary = ladders.wary or len(stuck) > 0
    ladders = replace(ladders, model=known.model, positions=positions, wary=wary, least_samples=least_samples)
    return replace(known, ladders=ladders)


def centred(known: Knowledge, uncentred: Model, position: Floats) -> Knowledge:
    model = uncentred.centred_at(uncentred.space.constrain(position)[0], known.outlying)
    return replace(known, model=model, fitted_at=position)


def _noise(model: Model, samples: int, positions: Floats, seed: int) -> float:
    sampler, thetas = Sampler(model, model.layout(Request(samples))), model.space.constrain_many(positions)[0]
    count = replicates(sampler, _CENTRING_WORK, 6, 100)
    return spread_across(sampler, thetas, count, np.random.default_rng(seed), wary=True).variance


def _held_by_noise(lesson: Lesson, generator: np.random.Generator) -> Floats:
    """The positions of the longest stays that are owed to a lucky estimate, and not to a thin proposal."""
    lengths = stays(lesson.positions)
    longest = np.argsort(-lengths, kind="stable")[:_STUCK_PLACES]
    least = 0.0 if lesson.has_failed else math.sqrt(_STUCK * lesson.time * lengths.sum())
    longest = longest[lengths[longest] > max(least, _LEAST_STAY)]
    places = (lengths.cumsum() - lengths)[longest]
    positions, estimates = lesson.draws[places], lesson.log_estimates.ravel()[places]
    if not len(places):
        return positions
    sampler = lesson.sampler
    luck = overestimates(sampler, sampler.model.space.constrain_many(positions)[0], estimates, generator)
    return positions[luck > _LUCK * math.sqrt(sampler.renewal)]
