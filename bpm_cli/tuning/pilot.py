"""The pilot: the posterior's shape, proposals fitted to it, and how well they do.

It takes importance samples where they are precise and cheap enough, and runs a chain where they are not. The pilot is
the same for every method of an experiment and for any chain length. So methods are compared on one proposal, and a
config with the choices filled in gives the draws of the config that left them open.
"""

import math
from dataclasses import replace

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.models.base import Model
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.samplers.mixture import single_t
from bpm_cli.search.centre import Centre, Mode
from bpm_cli.tuning.importance import Weigher
from bpm_cli.tuning.knowledge import DOUBTED_JUMPS, NOISE_THETAS, Knowledge, centred, evened, mixture_of
from bpm_cli.tuning.ladder import Ladders
from bpm_cli.tuning.pilot_chain import PilotChain, learn_by_chain
from bpm_cli.tuning.recentring import recentred
from bpm_cli.tuning.surrogate_pilot import is_far_cheaper, learn_on_surrogate, may_gain
from bpm_cli.tuning.transport_fit import fit_transport, normal_transport
from bpm_cli.tuning.watch import Watch
from bpm_cli.tuning.weighted import Fitted, fit_by_weights

_UNTRIED_JUMPS = 0.5
"""The acceptance that is supposed of jumps from the normal approximation, until a chain has measured it."""
_TRIAL_DRAWS = 200
"""Of the chain that measures the acceptance of a mixture fitted by weights, to within about 0.04."""
_CANDIDATES = 300
"""In an awkward posterior, half of the draws at which the noise is measured are the furthest among so many."""
_MODE_WORK = 4e7
"""Of the importance sample that weighs one of several modes."""
_LEAST_MODE_SHARE = 1e-4
"""A default run would have less than one draw in a smaller mode."""


def from_modes(model: Model, modes: list[Mode], seed: int, watch: Watch) -> Knowledge:
    """Before any pilot: a t distribution at each mode, by its curvature."""
    shares = _weigh(model, modes, generator_for(seed, "shares")) if len(modes) > 1 else np.ones(1)
    order = [index for index in np.argsort(-shares) if shares[index] > _LEAST_MODE_SHARE]
    centres: list[Centre] = [modes[index] for index in order]
    fitted = model.centred_at(model.space.constrain(centres[0].position)[0])
    return _normal(fitted, centres[0].position, centres, shares[order] / shares[order].sum(), seed, watch)


def run_pilot(uncentred: Model, known: Knowledge, seed: int, watch: Watch) -> Knowledge:
    if not known.modes and not is_far_cheaper(known.model):
        known = _learn_by_weights(uncentred, known, seed, watch)
    if may_gain(known) and (learnt := learn_on_surrogate(uncentred, known, seed, watch)):
        return learnt
    return known if known.time else learn_by_chain(uncentred, known, seed, watch)


def _learn_by_weights(uncentred: Model, known: Knowledge, seed: int, watch: Watch) -> Knowledge:
    """With a measured time, if that leaves a chain nothing to add."""
    weigher = Weigher(known.model, known.fitted_at, generator_for(seed, "weights"))
    weigher, centre = recentred(uncentred, weigher, known.centre, watch)
    known = _normal(weigher.model, weigher.position, [centre], known.shares, seed, watch)
    fitted = fit_by_weights(uncentred, weigher, centre, known.mixture, watch)
    if fitted is None:
        return known
    known = _from_weights(known, fitted)
    if not fitted.suffices:
        return known
    stage = PilotChain(known, seed, watch).run(known, _TRIAL_DRAWS, "weights")
    acceptance = min(stage.jump_acceptance, DOUBTED_JUMPS if fitted.is_awkward else 1)
    return replace(known, jump_acceptance=acceptance, step_scale=stage.step_scale, time=stage.time)


def handed_over(known: Knowledge, model: Model) -> Knowledge:
    """What a stand-in's pilot found, for the model that it stood in for."""
    known = centred(known, model, known.fitted_at)
    return replace(known, ladders=replace(known.ladders, model=known.model, least_samples=1))


def _normal(
    model: Model, fitted_at: Floats, centres: list[Centre], shares: Floats, seed: int, watch: Watch
) -> Knowledge:
    """What a normal approximation at each mode tells."""
    generator, main = generator_for(seed, "modes"), centres[0]
    if len(centres) > 1:
        jumps = mixture_of(centres, evened(shares))
    else:  # In many dimensions a t's radius varies far more than a normal's, unless its freedom grows with them.
        jumps = single_t(main.position, main.factor, 5 * len(main.position) + 3)
    jumps = jumps.defensive(main.position, main.factor)
    draws = [centres[index % len(centres)].draw(generator, 1, index > 0) for index in range(NOISE_THETAS)]
    ladders = Ladders(model, np.vstack(draws), seed, watch)
    transport = normal_transport(model.space, main)
    return Knowledge(model, fitted_at, centres, shares, jumps, _UNTRIED_JUMPS, transport, ladders)


def _from_weights(known: Knowledge, fitted: Fitted) -> Knowledge:
    positions = fitted.draws[:NOISE_THETAS].copy()
    if fitted.is_awkward:  # The estimate is noisiest in the long tails, and it is there that chains stick.
        positions[1::2] = sorted(fitted.draws[:_CANDIDATES], key=fitted.centre.distance)[-NOISE_THETAS // 2 :]
    return replace(
        known,
        model=fitted.weigher.model,
        fitted_at=fitted.weigher.position,
        centres=[fitted.centre],
        mixture=fitted.mixture,
        transport=fit_transport(known.model.space, fitted.centre, fitted.draws, fitted.worth),
        ladders=replace(known.ladders, model=fitted.weigher.model, positions=positions, wary=fitted.is_awkward),
    )


def _weigh(model: Model, modes: list[Mode], generator: np.random.Generator) -> Floats:
    """Each mode's share: by importance sampling, or where the estimate is too noisy for that, by its curvature."""
    log_masses = np.array([mode.log_mass for mode in modes])
    weighers = [Weigher.at(model, mode.position, generator) for mode in modes]
    if all(weigher.is_sharp for weigher in weighers):
        densities = [single_t(mode.position, mode.factor, 5) for mode in modes]
        found = [each.sample(density, _MODE_WORK).log_mean for each, density in zip(weighers, densities, strict=True)]
        log_masses = np.array(found) if max(found) > -math.inf else log_masses
    return np.exp(log_masses - np.logaddexp.reduce(log_masses))
