"""One replication of a case: a data set, one tuning, and a chain and its ranks for every method."""

from dataclasses import dataclass, replace

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.clock import cpu_clock
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.samplers.chain import Chain
from bpm_cli.samplers.proposals import Proposal
from bpm_cli.samplers.state import Schedule
from bpm_cli.spec.experiment import Mcmc
from bpm_cli.tuning.cure import Failure
from bpm_cli.tuning.knowledge import Lesson
from bpm_cli.tuning.plan import Plan
from bpm_cli.tuning.tuner import Tuner
from calibration.balance import net_rises
from calibration.broken import BROKEN
from calibration.case import Case
from calibration.ranks import WANTED_ESS, effective_sizes, ranks
from calibration.simulation import draw_problem

_BURN_IN = 200
_LENGTHS = (300, 600, 1000, 1500, 2000, 3000, 4000, 6000)
_ABANDONED_DRAWS = 600
_NOISE_DRAWS = 8
_BALANCED = range(12, _LENGTHS[0], 12)
"""The iterations whose states are set beside fresh numbers. A choice that followed the length would be biased."""


@dataclass(frozen=True)
class Fit:
    ranks: Floats
    ess: float
    """The least over the quantities."""
    noise: float
    """The variance of the log estimate at the central theta, with the central N."""
    negative_signs: float
    net_rises: int


@dataclass(frozen=True)
class Replication:
    quantities: list[str]
    fits: dict[str, Fit]
    redraws: int
    cpu_seconds: float


def replicate(case: Case, index: int) -> Replication:
    """Depends on the case and the index alone, so on neither the number of jobs nor the other cases."""
    began, generator = cpu_clock(), generator_for(index, "calibration", case.name)
    theta, model, redraws = draw_problem(case, generator)
    seed = int(generator.integers(2**31))
    tuner = Tuner(model, Mcmc(proposal=case.proposal), seed)
    if case.restarts:
        failure = _failure(tuner, case, seed)
        seed = int(generator.integers(2**31))
        tuner = Tuner(model, Mcmc(proposal=case.proposal), seed, failure=failure)
    plans = [tuner.plan(method) for method in case.methods]
    centre = _centre(plans[0], seed)
    truth = _quantities(model.reported_space.unconstrain(theta)[np.newaxis], centre)[0]
    fits = {plan.name: _fit(BROKEN.get(plan.name, Chain), plan, centre, truth, seed) for plan in plans}
    return Replication([*model.reported_space.names, "distance"], fits, redraws, cpu_clock() - began)


def _failure(tuner: Tuner, case: Case, seed: int) -> Failure:
    """A short run of the first method, as a run that sticks would hand it over."""
    plan, size = tuner.plan(case.methods[0]), len(tuner.theta)
    schedule = Schedule(_BURN_IN + _ABANDONED_DRAWS, _BURN_IN, latents=False)
    chain = Chain(plan.sampler, plan.proposal, schedule, seed, ("abandoned",))
    chain.advance()
    kept = chain.take_draws().kept[np.newaxis]
    return Failure(
        plan, tuner.fitted_at, Lesson(plan.sampler, kept[..., :size], kept[..., size], has_failed=True), None
    )


def _centre(plan: Plan, seed: int) -> Proposal:
    """Of the parameters that users see, found apart from the chains that are ranked."""
    if not plan.sampler.model.integrated_parameters:
        return plan.proposal
    chain = Chain(plan.sampler, plan.proposal, Schedule(_BURN_IN, 0, latents=False), seed, ("centre",))
    chain.advance()
    positions = _positions(plan, chain.take_draws().kept)
    return Proposal(positions.mean(axis=0), np.diag(positions.std(axis=0) + 1e-9))


def _positions(plan: Plan, kept: Floats) -> Floats:
    model, size = plan.sampler.model, len(plan.proposal.centre)
    integrated = kept[:, size + 2 : size + 2 + model.integrated_size]
    return model.reported_space.unconstrain(integrated) if model.integrated_parameters else kept[:, :size]


def _quantities(positions: Floats, proposal: Proposal) -> Floats:
    """The parameters, and their distance from the posterior's centre, which depends on the data."""
    white = (positions - proposal.centre) @ np.linalg.inv(proposal.factor).T
    return np.column_stack([positions, np.linalg.norm(white, axis=1)])


def _fit(chain_class: type[Chain], plan: Plan, centre: Proposal, truth: Floats, seed: int) -> Fit:
    """Lengthen one chain until every quantity has the wanted ESS, or the chain its greatest length."""
    chain = chain_class(plan.sampler, plan.proposal, Schedule(_BURN_IN, _BURN_IN, latents=False), seed, (plan.name,))
    statistics = plan.sampler.estimator().statistic_names
    generator, pieces = generator_for(seed, "rank", plan.name), []
    rises = _net_rises(chain, generator)
    for length in _LENGTHS:
        chain.schedule = replace(chain.schedule, iterations=_BURN_IN + length)
        chain.advance()
        pieces.append(chain.take_draws().kept)
        kept = np.concatenate(pieces)
        signs = kept[:, statistics.index("sign") - len(statistics)] if "sign" in statistics else np.ones(length)
        draws = _quantities(_positions(plan, kept), centre)
        sizes = effective_sizes(draws, signs)
        if sizes.min() >= WANTED_ESS:
            break
    found = ranks(truth, draws, signs, sizes, generator)
    return Fit(found, float(sizes.min()), _noise(plan, generator), float((signs < 0).mean()), rises)


def _net_rises(chain: Chain, generator: np.random.Generator) -> int:
    """Each estimate is made anew from the chain's theta and u, since the stored one could hide a wrong u."""
    sampler, estimator, pairs = chain.sampler, chain.sampler.estimator(), []
    for length in _BALANCED:
        chain.schedule = replace(chain.schedule, iterations=_BURN_IN + length)
        chain.advance()
        theta = sampler.model.space.constrain(chain.state.position)[0]
        pairs.append([estimator(theta, u) for u in (chain.state.u, sampler.source.draw(generator))])
    held, fresh = np.array(pairs).T
    return net_rises(held, fresh, generator)


def _noise(plan: Plan, generator: np.random.Generator) -> float:
    sampler = replace(plan.sampler, adaptive=None)
    estimator, theta = sampler.estimator(), sampler.model.space.constrain(plan.proposal.centre)[0]
    estimates = np.array([estimator(theta, sampler.source.draw(generator)) for _ in range(_NOISE_DRAWS)])
    return float(estimates.var(ddof=1)) if np.isfinite(estimates).all() else np.inf
