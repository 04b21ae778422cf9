"""`auto`: the N, G, numbers and correlation that give the slowest parameter most effective draws for the work.

The paper's rule minimises samples, supposing that u does not pull on theta and that nothing else takes time. Here
each candidate's noise is measured across the posterior, and its autocorrelation time is predicted in two parts.
The fast part is the proposal's own, inflated by the theory's inefficiency. The slow part is the share of
theta's variance that u explains, times the iterations that u needs to renew itself; it is what limits G.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.models.base import Model, Request
from bpm_cli.randomness.source import Numbers
from bpm_cli.samplers.sampler import MEMORY_LIMIT, Sampler
from bpm_cli.spec.experiment import Method
from bpm_cli.tuning import theory
from bpm_cli.tuning.limits import least_samples, stated_layout
from bpm_cli.tuning.noise import measure, replicates, variance_and_coupling

PAPER_BLOCKS = 100
_BLOCK_COUNTS = (1, 2, 3, 5, 10, 20, 30, 50, 100, 200, 500, 1000)
_CORRELATIONS = (0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.998, 0.999, 0.9999)
_CAUTION = 1.5
"""A pilot misses the rare heavy weights, so it understates the noise by about this factor."""


@dataclass(frozen=True)
class Moves:
    """The proposal for theta, as it would perform with no noise."""

    walk_share: float
    jump_acceptance: float


def predicted_time(variance: float, coupling: float, rho: float, renewal: float, moves: Moves, size: int) -> float:
    """The slowest parameter's autocorrelation time, if u is renewed once in `renewal` accepted moves."""
    sigma = math.sqrt(variance + coupling * rho / (1 - rho))
    ceiling, inflation = theory.acceptance(sigma, rho), theory.inefficiency(sigma, rho)
    if ceiling < 1e-9 or inflation == math.inf:
        return 1e12 * (1 + sigma**2 * (1 - rho))
    walk_acceptance = math.erfc(math.sqrt(2.38**2 + 2 * variance * (1 - rho) + coupling * 5.7 / size) / 2**1.5)
    walk_time = (1 + 3 * size) * 0.234 / max(walk_acceptance, 1e-12) * inflation * ceiling / (2 - ceiling)
    jump_time = inflation * (2 - moves.jump_acceptance) / moves.jump_acceptance
    share = moves.walk_share
    accepted = share * walk_acceptance + (1 - share) * ceiling * moves.jump_acceptance
    return 1 / (share / walk_time + (1 - share) / jump_time) + 2 * coupling * (renewal - 1) / max(accepted, 1e-12)


def choose(
    model: Model, method: Method, thetas: Floats, moves: Moves, most_work: float, generator: np.random.Generator
) -> Sampler:
    """The best sampler among those that the method leaves open. `thetas` are draws from the posterior."""
    best: tuple[float, Sampler] | None = None
    least_time = predicted_time(0, 0, 0, 1, moves, len(model.space))
    for numbers in _numbers(model, method):
        for base in _ladder(model, method, numbers, most_work):
            floor = least_time * replace(base, block_count=base.layout.most_blocks).work
            if best is not None and floor > 0.9 * best[0]:
                break
            for time, sampler in _predictions(base, method, thetas, moves, generator):
                if best is None or time * sampler.work < best[0]:
                    best = time * sampler.work, sampler
    assert best is not None
    # A layout may depend on G, so it is asked for again now that G is known.
    chosen = best[1]
    if isinstance(method.N, list):
        return chosen
    request = Request(round(chosen.layout.samples), chosen.block_count, method.correlated)
    return replace(chosen, layout=model.layout(request))


def _numbers(model: Model, method: Method) -> list[Numbers]:
    if method.numbers != "auto":
        return [method.numbers]
    nets_possible = not method.correlated and stated_layout(model, method).averaging != "none"
    return ["mc", "rqmc"] if nets_possible and method.N == "auto" else ["mc"]


def _ladder(model: Model, method: Method, numbers: Numbers, most_work: float) -> Iterator[Sampler]:
    """A sampler for each N to try, in rising order."""
    first = Sampler(model, stated_layout(model, method), numbers)
    if method.N != "auto":
        yield first
        return
    blocks = method.G if isinstance(method.G, int) else None
    least = least_samples(model, blocks, method.correlated)
    if numbers == "rqmc":  # A net of one point is plain MC.
        least = 1 << (max(least, 2) - 1).bit_length()
    for doublings in itertools.count():
        sampler = Sampler(model, model.layout(Request(least << doublings, blocks, method.correlated)), numbers)
        too_dear = model.work(sampler.layout) > max(most_work, 16 * model.work(first.layout))
        if doublings > 0 and (too_dear or sampler.memory > MEMORY_LIMIT / 4 or doublings > 20):
            return
        yield sampler


def _predictions(
    base: Sampler, method: Method, thetas: Floats, moves: Moves, generator: np.random.Generator
) -> Iterator[tuple[float, Sampler]]:
    """The predicted time of each update that the method allows, at one N."""
    model, units = base.model, base.layout.most_blocks
    if model.separable:
        count = int(np.clip(6000 / units, 3, 40))
    else:
        count, thetas = replicates(base, 1e7, 20, 100), thetas[:5]
    variance, coupling = variance_and_coupling(base, thetas, count, generator)
    block_counts = [size for size in _BLOCK_COUNTS if size <= min(units, model.preferences.most_blocks)]
    if method.sampler != "bpm" or isinstance(method.G, int):
        block_counts = [method.G if isinstance(method.G, int) else 1]
    correlations = _CORRELATIONS if method.correlated and not method.correlation else [method.correlation or 0.0]
    updates = [replace(base, block_count=size, correlation=value) for size in block_counts for value in correlations]
    # 1 - rho is taken as proportional to the share of u that an update renews, and measured for one update.
    floor, sensitivity = 0.0, 1.0
    if method.correlated or (not model.separable and len(block_counts) + block_counts[0] > 2):
        probe = min(updates, key=lambda update: abs(math.log(_renewal(update) / PAPER_BLOCKS)))
        noise = measure(probe, thetas[0], replicates(base, 2e7, 30, 200), generator)
        sensitivity = (1 - noise.rho) * _renewal(probe) if noise.variance > 0 else 1.0
        if base.layout.renewed and _renewal(probe) > 1:  # Their share of the noise is new at every update.
            floor = max(sensitivity - 1, 0.0) / (_renewal(probe) - 1)
            sensitivity = 1 - floor
    for update in updates:
        renewal = _renewal(update)
        rho = max(1 - floor - sensitivity / renewal, 0.0) if renewal > 1 else 0.0
        yield (predicted_time(_CAUTION * variance, _CAUTION * coupling, rho, renewal, moves, len(model.space)), update)


def _renewal(sampler: Sampler) -> float:
    return sampler.block_count / (1 - sampler.correlation)
