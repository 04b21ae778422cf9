"""A pilot chain: the posterior's shape, an independence proposal fitted to it, and how well that proposal does.

The pilot is the same for every method of an experiment and for any chain length. So methods are compared on one
proposal, and a config with the choices filled in gives the draws of the config that left them open.
"""

from dataclasses import dataclass, replace

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.models.base import Model
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.samplers.adaptation import Walk
from bpm_cli.samplers.chain import Chain
from bpm_cli.samplers.diagnostics import ess_mean
from bpm_cli.samplers.mixture import Mixture, fit_mixture, single_t
from bpm_cli.samplers.proposals import Proposal
from bpm_cli.samplers.sampler import Sampler
from bpm_cli.samplers.state import ChainState, Schedule
from bpm_cli.spec.experiment import Method
from bpm_cli.tuning import auto
from bpm_cli.tuning.mode import Centre

_FIRST_STAGE = 600
_MOST_STAGES = 6
_TRIAL = 300
_BUDGET = 2e9
_MOST_WORK = 5e5
_MOST_FITTED_DRAWS = 4000
_THETAS = 10
_GOOD_JUMPS = 0.65


@dataclass(frozen=True, eq=False)
class Pilot:
    fitted_at: Floats
    """The position at which the model's estimator is centred."""
    centre: Centre
    mixture: Mixture
    jump_acceptance: float
    """Of the independence proposal, were the likelihood exact."""
    positions: Floats
    """A few draws from the posterior."""

    @property
    def jumps_suffice(self) -> bool:
        return self.jump_acceptance >= _GOOD_JUMPS

    @property
    def walk_share(self) -> float:
        """For `mixed`: the worse the jumps do, the more of the moves are steps."""
        return float(np.interp(self.jump_acceptance, [0.02, 0.15, 0.5], [0.9, 0.5, 0.25]))


def typical_thetas(model: Model, positions: Floats) -> Floats:
    thetas, log_priors = model.space.constrain_many(positions)
    return thetas[np.isfinite(log_priors)]


def run_pilot(uncentred: Model, mode: Centre, seed: int) -> tuple[Model, Pilot]:
    """Run stages of doubling length, each proposing from what the earlier ones found.

    The mode of an approximation can be far from the posterior's mass, so the estimator is centred again
    whenever a stage ends far from where it was fitted. Returns the model as it was last centred.
    """
    model = centred(uncentred, mode.position)
    generator, size = generator_for(seed, "pilot"), len(model.space)
    first_jumps = single_t(mode.position, mode.factor, size + 6.0).guarded(mode.position, mode.factor)
    pilot = Pilot(mode.position, mode, first_jumps, 0.5, np.vstack([mode.position, mode.draw(generator, _THETAS - 1)]))
    sampler, state = _pilot_sampler(model, pilot, generator), None
    stages: list[Floats] = []
    information = spent = 0.0
    for stage in range(_MOST_STAGES):
        length = _FIRST_STAGE << stage
        share = 0.1 if pilot.jumps_suffice else pilot.walk_share
        proposal = Proposal(pilot.centre.position, pilot.centre.factor, pilot.mixture, share)
        burn_in = max(length // 3, 300, 3 * sampler.block_count if state is None else 0)
        state, draws = _run(sampler, proposal, Schedule(burn_in + length, burn_in), seed, f"stage {stage}", state)
        ceiling = max(state.walk.ceiling, 0.02)
        worth = float(np.nan_to_num([ess_mean(column[np.newaxis]) for column in draws.T], nan=1.0).min())
        # The first stage may still be on its way from the mode, so it is dropped once there is a second.
        stages, information = ([draws], worth) if stage < 2 else ([*stages, draws], information + worth)
        centre, mixture = _fit(np.concatenate(stages), pilot.centre, information)
        jumping = Proposal(centre.position, centre.factor, mixture, 0.0)
        state, _ = _run(sampler, jumping, Schedule(_TRIAL, 0), seed, f"trial {stage}", state)
        acceptance = float(np.clip(state.accepted / _TRIAL / ceiling, 0.005, 0.95))
        pilot = Pilot(pilot.fitted_at, centre, mixture, acceptance, draws[:: length // _THETAS])
        spent += sampler.work * (burn_in + length + _TRIAL)
        wanted = (12 if acceptance > 0.75 else 25) * (size + 1) * (size + 2) + 300
        drift = np.linalg.solve(centre.factor, centre.position - pilot.fitted_at)
        if drift @ drift > 1 + 3 * size / information and stage < _MOST_STAGES - 2:
            model, pilot = centred(uncentred, centre.position), replace(pilot, fitted_at=centre.position)
            sampler, state = _pilot_sampler(model, pilot, generator), None
        if stage > 0 and (information > wanted or spent > _BUDGET):
            break
    return model, pilot


def centred(model: Model, position: Floats) -> Model:
    return model.centred_at(model.space.constrain(position)[0])


def _pilot_sampler(model: Model, pilot: Pilot, generator: np.random.Generator) -> Sampler:
    method = Method(N=model.preferences.samples or "auto")
    moves = auto.Moves(pilot.walk_share, pilot.jump_acceptance)
    return auto.choose(model, method, typical_thetas(model, pilot.positions), moves, _MOST_WORK, generator)


def _run(
    sampler: Sampler, proposal: Proposal, schedule: Schedule, seed: int, name: str, state: ChainState | None
) -> tuple[ChainState, Floats]:
    if state is not None:
        state = replace(state, iteration=0, accepted=0, walk=Walk.start(proposal.factor))
    chain = Chain(sampler, proposal, replace(schedule, latents=False), seed, ("pilot", name), state)
    chain.advance()
    return chain.state, chain.take_draws().kept[:, : len(proposal.centre)]


def _fit(draws: Floats, earlier: Centre, information: float) -> tuple[Centre, Mixture]:
    size = draws.shape[1]
    draws = draws[:: -(-len(draws) // _MOST_FITTED_DRAWS)]
    white = np.linalg.solve(earlier.factor, (draws - earlier.position).T)
    trust = information / (information + size + 4)
    covariance = trust * np.atleast_2d(np.cov(white)) + (1 - trust) * np.eye(size)
    centre = Centre(draws.mean(axis=0), earlier.factor @ np.linalg.cholesky(covariance))
    return centre, fit_mixture(draws, centre.position, centre.factor, min(information, len(draws)))
