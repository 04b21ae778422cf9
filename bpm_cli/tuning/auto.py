"""Choose: the N, G, numbers and correlation that give the slowest parameter most effective draws for the work.

The paper's rule minimises samples, supposing that u does not pull on theta and that nothing else takes time. Here
each candidate's noise is measured across the posterior, and its autocorrelation time is predicted in two parts.
The fast part is the proposal's own, inflated by the theory's inefficiency. The slow part is the share of
theta's variance that u explains, times the iterations that u needs to renew itself; it is what limits G.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from bpm_cli.models.base import Request
from bpm_cli.samplers.sampler import Sampler
from bpm_cli.spec.experiment import Method
from bpm_cli.tuning import theory
from bpm_cli.tuning.ladder import Rung

PAPER_BLOCKS = 100
_BLOCK_COUNTS = (1, 2, 3, 5, 10, 20, 30, 50, 100, 200, 500, 1000)
_CORRELATIONS = (0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.998, 0.999, 0.9999)
_CAUTION = 1.5
"""A pilot misses the rare heavy weights, so it understates the noise by about this factor."""
_UPDATE_GAIN = 0.98
"""A slower renewal of u must be predicted to gain 2%, since it slows the latent draws and the burn-in."""
_RUNG_GAIN = 0.9
"""A larger N is measured only if it could gain 10%."""
_WALK_LENGTH = 2.38
"""The best scaled step of a random walk without noise (Roberts, Gelman and Gilks, 1997)."""
_WALK_ACCEPTANCE = 0.234
"""The acceptance of that walk."""
_WALK_TIME = 3.0
"""Such a walk's autocorrelation time, for each parameter."""
_HOPELESS = 1e12
"""The time of a chain that would never move. Among those, less noise is still preferred."""


@dataclass(frozen=True)
class Moves:
    """The proposal for theta, as it would perform with no noise."""

    walk_share: float
    jump_acceptance: float
    work: float = 0.0
    """Of making one proposal, where that is more than the loop's own."""


@dataclass(frozen=True)
class Choice:
    sampler: Sampler
    time: float
    """The predicted autocorrelation time."""
    rung: Rung
    cost: float
    """The work of one effective draw."""


def predicted_time(variance: float, coupling: float, rho: float, renewal: float, moves: Moves, size: int) -> float:
    """The slowest parameter's autocorrelation time, if u is renewed once in `renewal` accepted moves."""
    sigma = math.sqrt(variance + coupling * rho / (1 - rho))
    ceiling, inflation = theory.acceptance(sigma, rho), theory.inefficiency(sigma, rho)
    if ceiling < 1e-9 or inflation == math.inf:
        return _HOPELESS * (1 + sigma**2 * (1 - rho))
    step_variance = _WALK_LENGTH**2 * (1 + coupling / size) + 2 * variance * (1 - rho)
    walk_acceptance = max(math.erfc(math.sqrt(step_variance / 8)), 1e-12)
    walk_time = (1 + _WALK_TIME * size) * _WALK_ACCEPTANCE / walk_acceptance * inflation * ceiling / (2 - ceiling)
    jump_time = inflation * (2 - moves.jump_acceptance) / moves.jump_acceptance
    share = moves.walk_share
    accepted = share * walk_acceptance + (1 - share) * ceiling * moves.jump_acceptance
    return 1 / (share / walk_time + (1 - share) / jump_time) + 2 * coupling * (renewal - 1) / max(accepted, 1e-12)


def choose(ladders: Iterable[Iterable[Rung]], method: Method, moves: Moves) -> Choice:
    """The best sampler among those that the method leaves open."""
    best: Choice | None = None
    for ladder in ladders:
        if best and best.rung.is_quiet:  # Other numbers could only remove noise that costs next to nothing.
            break
        for rung in ladder:
            if best and _least_cost(rung, moves) > _RUNG_GAIN * best.cost:
                break
            for choice in _predictions(rung, method, moves):
                best = choice if best is None or choice.cost < _UPDATE_GAIN * best.cost else best
    assert best is not None
    if isinstance(method.N, list):
        return best
    # A layout may depend on G, so it is asked for again now that G is known.
    chosen = best.sampler
    request = Request(round(chosen.layout.samples), chosen.block_count, method.correlated)
    return replace(best, sampler=replace(chosen, layout=chosen.model.layout(request)))


def _least_cost(rung: Rung, moves: Moves) -> float:
    """Were there no noise at all, which needs no measuring."""
    sampler = replace(rung.sampler, block_count=rung.sampler.layout.most_blocks)
    return predicted_time(0, 0, 0, 1, moves, len(sampler.model.space)) * (sampler.work + moves.work)


def _predictions(rung: Rung, method: Method, moves: Moves) -> Iterator[Choice]:
    """Each update that the method allows, at one N."""
    base, model, spread = rung.sampler, rung.sampler.model, rung.spread
    block_counts = [
        size for size in _BLOCK_COUNTS if size <= min(base.layout.most_blocks, model.preferences.most_blocks)
    ]
    if method.sampler != "bpm" or isinstance(method.G, int):
        block_counts = [method.G if isinstance(method.G, int) else 1]
    correlations = _CORRELATIONS if method.correlated and not method.correlation else [method.correlation or 0.0]
    updates = [replace(base, block_count=size, correlation=value) for size in block_counts for value in correlations]
    # 1 - rho is taken as proportional to the share of u that an update renews, and measured for one update.
    floor, sensitivity = 0.0, 1.0
    probe = min(updates, key=lambda update: abs(math.log(update.renewal / PAPER_BLOCKS)))
    if probe.renewal > 1 and not rung.is_quiet and (method.correlated or not model.separable):
        sensitivity = rung.gap(probe) * probe.renewal
        if base.layout.renewed:  # Their share of the noise is new at every update.
            floor = max(sensitivity - 1, 0.0) / (probe.renewal - 1)
            sensitivity = 1 - floor
    variance, coupling = _CAUTION * spread.variance, _CAUTION * spread.coupling
    for update in updates:
        rho = max(1 - floor - sensitivity / update.renewal, 0.0) if update.renewal > 1 else 0.0
        time = predicted_time(variance, coupling, rho, update.renewal, moves, len(model.space))
        yield Choice(update, time, rung, time * (update.work + moves.work))
