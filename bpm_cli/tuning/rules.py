"""The paper's rules: the N, or the correlation, at which one block's variance meets its target."""

import math
from dataclasses import replace

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.models.base import Request
from bpm_cli.samplers.adaptive import AdaptiveRule, weight_variances
from bpm_cli.samplers.sampler import MEMORY_LIMIT, Sampler
from bpm_cli.tuning import theory
from bpm_cli.tuning.limits import gigabytes, least_samples
from bpm_cli.tuning.noise import Noise, measure, replicates, wide_pilot

_ROUND_WORK = 2e8
"""Of one measurement: a fifth of a second, since a rule makes about ten."""
_MOST_WORK = 4e7
"""The dearest estimate that the one-N rule will measure."""
_STEPS = (math.inf, 8, 4, 4, 2, 2, 2, 1.5, 1.5, 1.5)
"""The most that one N_i changes in each round. At small N_i the variance of a log falls steeply, and large
steps would overshoot back and forth."""
_SEEN_RATES = {"mc": 0.5, "rqmc": 1.0}
"""For stepping N. RQMC's asymptotic 1.5 is not reached at small N."""


class OutOfReach(InputError):
    """No N that can be afforded meets the target."""

    def __init__(self, message: str, samples: float) -> None:
        super().__init__(f"{message} Raise target_variance, use sampler: bpm with a larger G, or use N: auto.")
        self.finding = message
        self.samples = samples
        """What the target needs, or a measured lower bound on it."""


def block_target(sampler: Sampler, rho: float, stated: float | None = None) -> float:
    return stated or theory.optimal_sigma(rho, theory.RATES[sampler.numbers]) ** 2 / sampler.block_count


def verify(sampler: Sampler, theta: Floats, generator: np.random.Generator) -> Noise:
    """The noise on numbers that no choice was made from."""
    least = 8 if sampler.model.separable and sampler.layout.unit_count > 200 else 30
    most = max(min(1000, 4_000_000 // sampler.layout.unit_count), least) if sampler.model.separable else 1000
    return measure(sampler, theta, replicates(sampler, _ROUND_WORK, least, most), generator)


def static(sampler: Sampler, theta: Floats, stated: float | None, generator: np.random.Generator) -> Sampler:
    """The sampler with its N tuned at theta: one for each unit if the model allows, else one for all."""
    separable = sampler.model.separable
    return (_each_unit if separable and separable.ragged and not separable.padded else _one_for_all)(
        sampler, theta, stated, generator
    )


def adaptive(sampler: Sampler, theta: Floats, generator: np.random.Generator) -> Sampler:
    """A sampler tuned at theta, with the rule that carries its N_i to any other theta."""
    layout, u, masses = wide_pilot(sampler.layout, 32, generator)
    central = weight_variances(sampler.model.estimator(layout), theta, u, masses)
    return replace(sampler, adaptive=AdaptiveRule(layout, u, masses, central, _SEEN_RATES[sampler.numbers]))


def correlation(sampler: Sampler, theta: Floats, stated: float | None, generator: np.random.Generator) -> Sampler:
    """The sampler with the correlation at which its N is the optimal one."""
    gap = 0.01
    for _ in range(8):
        sampler = replace(sampler, correlation=1 - float(f"{gap:.2g}"))
        noise = verify(sampler, theta, generator)
        excess = noise.variance / block_target(sampler, noise.rho, stated)
        wanted = float(np.clip(gap / np.clip(excess, 0.05, 20), 1e-6, 0.9))
        if abs(math.log(wanted / gap)) < 0.15:
            break
        gap = wanted
    return sampler


def _each_unit(sampler: Sampler, theta: Floats, stated: float | None, generator: np.random.Generator) -> Sampler:
    """Give each unit an equal share of its block's variance, as the paper does.

    The weights' variance gives the first N_i. Replication then corrects them: it is all there is for RQMC, and
    for MC the variance of a log is not that of the weights until N_i is large.
    """
    layout, numbers, is_net = sampler.layout, sampler.numbers, sampler.numbers == "rqmc"
    sizes = np.diff(layout.block_edges(sampler.block_count))
    shares = np.repeat(1 / sizes, sizes)
    pilot, u, masses = wide_pilot(layout, 512, generator)
    single = np.nan_to_num(weight_variances(sampler.model.estimator(pilot), theta, u, masses), nan=1.0)
    rho = 1 - (1 - sampler.correlation) / sampler.block_count
    counts, variances = np.ones(layout.unit_count, np.int64), single
    tried: list[tuple[float, Sampler]] = []
    for step in _STEPS:
        target, hoped, seen = block_target(sampler, rho, stated), theory.RATES[numbers], _SEEN_RATES[numbers]
        # Until the estimate is dear, assume the best rate, and let replication show where that was too hopeful.
        rate = hoped if not tried or sampler.work < 1e6 else seen
        _check_reach(sampler, counts * (variances / (target * shares)) ** (0.5 / rate), target)
        counts = _allocate(counts, variances, target * shares, seen if tried else hoped, is_net, step)
        _check_reach(sampler, counts.astype(float), target)
        sampler = replace(sampler, layout=layout.with_counts(counts))
        noise = verify(sampler, theta, generator)
        assert noise.unit_variances is not None
        variances, rho = noise.unit_variances, noise.rho
        excess = noise.variance / sampler.block_count / block_target(sampler, rho, stated)
        if not is_net:  # Where the weights' variance applies, it is more precise than a few replicates.
            variances = np.where(counts > 30 * np.maximum(single, 1), single / counts, variances)
        settled = len(tried) >= (3 if is_net else 1) and 0.85 < excess < 1.07
        if settled or (excess < 1 and counts.max() == 1):
            return sampler
        tried.append((max(1 / max(excess, 1e-9), excess**3), sampler))  # Too few samples cost more than too many.
    return min(tried, key=lambda trial: trial[0])[1]


def _allocate(counts: Ints, variances: Floats, targets: Floats, rate: float, is_net: bool, step: float) -> Ints:
    """New counts whose predicted variances sum to the targets' sum, despite rounding and the floor of one."""

    def rounded(slack: float) -> Floats:
        wanted = np.maximum(counts * np.clip((variances / (slack * targets)) ** (0.5 / rate), 1 / step, step), 1)
        # Only a power of two is a whole net.
        return 2 ** np.rint(np.log2(wanted)) if is_net else np.ceil(wanted)

    low, high = 0.25, 16.0
    for _ in range(20):
        slack = math.sqrt(low * high)
        fits = (variances * (counts / rounded(slack)) ** (2 * rate)).sum() <= 0.97 * targets.sum()
        low, high = (slack, high) if fits else (low, slack)
    return rounded(low).astype(np.int64)


def _check_reach(sampler: Sampler, wanted: Floats, target: float) -> None:
    samples = float(np.maximum(wanted, 1).mean())
    memory = sampler.memory * samples / sampler.layout.samples
    if memory > MEMORY_LIMIT:
        raise OutOfReach(
            f"A block variance of {target:.3g} needs a mean N of about {samples:,.0f}, and {gigabytes(memory)} "
            f"for each chain; the limit is {gigabytes(MEMORY_LIMIT)}.",
            samples,
        )


def _one_for_all(sampler: Sampler, theta: Floats, stated: float | None, generator: np.random.Generator) -> Sampler:
    """Search for N by measurement alone: with heavy weights the variance falls far more slowly than 1/N."""
    model, blocks, correlated = sampler.model, sampler.block_count, sampler.correlation > 0
    samples = least_samples(model, blocks, correlated)
    too_few, enough = samples - 1, math.inf

    def at(count: int) -> Sampler:
        return replace(sampler, layout=model.layout(Request(count, blocks, correlated)))

    while True:
        noise = verify(at(samples), theta, generator)
        achieved, target = noise.variance / blocks, block_target(sampler, noise.rho, stated)
        excess = achieved / target
        if excess > 1.1:
            too_few = samples
        else:
            enough = samples
        if 0.85 < excess <= 1.1:
            return at(samples)
        if excess > 1:
            hoped = samples * excess ** (0.5 / theory.RATES[sampler.numbers])
            if hoped > 1e12 or at(math.ceil(hoped)).memory > MEMORY_LIMIT:
                raise OutOfReach(
                    f"A block variance of {target:.3g} needs an N of about {hoped:,.0f} or more (it is "
                    f"{achieved:.3g} at N = {samples:,}), past the limit of {gigabytes(MEMORY_LIMIT)} a chain.",
                    hoped,
                )
        guess: float = samples * min(max(excess, 0.1) ** (0.5 / _SEEN_RATES[sampler.numbers]), 16)
        guess = math.sqrt(max(too_few, 1) * enough) if enough < math.inf else max(guess, 1.3 * samples)
        samples = 1 << math.ceil(math.log2(guess)) if sampler.numbers == "rqmc" else math.ceil(guess)
        if samples >= enough or enough <= 1.1 * too_few:
            return at(int(enough))
        if enough == math.inf and model.work(at(samples).layout) > _MOST_WORK:
            raise OutOfReach(
                f"A block variance of {target:.3g} needs more than N = {too_few:,}, where it is {achieved:.3g}. "
                "A larger N is too slow to measure.",
                too_few,
            )
