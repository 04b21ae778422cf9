"""Measure: the noise of the estimate across the posterior, at each N that `auto` might choose.

Nothing is measured until `auto` asks for it, and nothing twice.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.models.base import Model, Request
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.randomness.source import Numbers
from bpm_cli.samplers.sampler import MEMORY_LIMIT, Sampler
from bpm_cli.spec.experiment import Method
from bpm_cli.tuning.limits import least_samples, stated_layout
from bpm_cli.tuning.noise import GLANCE, QUIET, Spread, measure, replicates, spread_across
from bpm_cli.tuning.watch import Watch

MOST_AUTO_WORK = 1e7
"""Of one estimate. A larger N would make a run of hours."""
_UNIT_REPLICATES = 6000
"""Independent units each tell of the noise, so a separable model needs only this many of their estimates."""
_WARY_REPLICATES = 150
"""At each of ten thetas, enough to meet the overestimates that a run of some thousand iterations would."""
_DEAR_REPLICATES = 12
"""The fewest from which a rare disaster can be told from constant noise."""
_WORK = 1e7
"""What one theta's replicates may cost in any other model."""
_DEAR = 2e6
"""An estimate that costs more work is measured at fewer thetas, and gets a shorter glance."""
_DEAR_GLANCE = 5
"""The replicates of that glance, which can still tell a quiet estimate from a noisy one."""
_HOPELESS = 1e12
"""A variance that the largest N and G together could not bring within a chain's reach."""
_LEAST_DOUBLINGS = 4
"""However dear or noisy the smallest N is, the ladder doubles its work this often."""
_MOST_DOUBLINGS = 20
"""A million times the smallest N, for a model whose declared work hardly grows with it."""


@dataclass(frozen=True, eq=False)
class Rung:
    """One N and kind of numbers, with one block."""

    sampler: Sampler
    thetas: Floats
    generator: np.random.Generator
    wary: bool
    _gaps: dict[tuple[int, float], float] = field(default_factory=dict)

    @cached_property
    def spread(self) -> Spread:
        sampler, thetas, generator = self.sampler, self.thetas, self.generator
        if sampler.model.separable:
            count = int(np.clip(_UNIT_REPLICATES / sampler.layout.unit_count, 3, 40))
            if sampler.work > _DEAR and count >= _DEAR_REPLICATES:  # Few units, each of them dear.
                count, thetas = _DEAR_REPLICATES, thetas[:3]
            if self.wary:
                count = replicates(sampler, _WORK, count, _WARY_REPLICATES)
            return spread_across(sampler, thetas, count, generator, self.wary)
        thetas, glance = (thetas[:3], _DEAR_GLANCE) if sampler.work > _DEAR else (thetas[:5], GLANCE)
        count = replicates(sampler, _WORK, GLANCE, 100)
        if count > 2 * glance and (look := spread_across(sampler, thetas, glance, generator)).variance < QUIET:
            return look
        return spread_across(sampler, thetas, count, generator)

    @property
    def is_quiet(self) -> bool:
        return self.spread.variance < QUIET

    @property
    def is_hopeless(self) -> bool:
        return self.spread.typical > _HOPELESS

    def gap(self, update: Sampler) -> float:
        """1 - rho, for one update at this N."""
        if (key := (update.block_count, update.correlation)) not in self._gaps:
            count = replicates(self.sampler, 2 * _WORK, 15 if self.sampler.work > _DEAR else 30, 200)
            self._gaps[key] = 1 - measure(update, self.thetas[0], count, self.generator).rho
        return self._gaps[key]

    @property
    def difficulty(self) -> str:
        """What makes a chain at this N slow, and what to change."""
        model, spread = self.sampler.model, self.spread
        if spread.variance < 2:
            return (
                "The estimate is precise, so the time goes to its size or to the posterior's shape. Fewer terms or "
                "tighter priors would help, and mcmc.proposal: random_walk needs no pilot."
            )
        text = (
            f"The likelihood estimate is noisy: its log has a variance of {_rounded(spread.variance)} at "
            f"N = {self.sampler.layout.samples:,.0f}"
        )
        if len(spread.shares) > 2 and spread.shares.max() > 0.5:
            worst = model.unit_name(int(spread.shares.argmax()))
            return f"{text}, and {spread.shares.max():.0%} of that comes from {worst}. Check its data for a wild value."
        return (
            f"{text}. That usually means that the model fits some of the data badly: look for wild values or a "
            "trend that it lacks, or try a family with heavier tails."
        )


def _rounded(variance: float) -> str:
    return f"{variance:,.0f}" if variance < 1e6 else f"{variance:.0e}"


@dataclass(frozen=True, eq=False)
class Ladders:
    """The rungs of one model, measured at some draws from its posterior."""

    model: Model
    positions: Floats
    seed: int
    watch: Watch
    wary: bool = False
    """Whether to look harder for rare overestimates."""
    least_samples: int = 1
    """A chain has stuck with fewer, whatever a measurement may say."""
    _rungs: dict[tuple[object, ...], Rung] = field(default_factory=dict, init=False)

    @cached_property
    def _thetas(self) -> Floats:
        thetas, log_priors = self.model.space.constrain_many(self.positions)
        return thetas[np.isfinite(log_priors)]

    def of(self, method: Method, most_work: float) -> list[Iterator[Rung]]:
        """A ladder of rising N for each kind of numbers that the method allows."""
        kinds: list[Numbers] = ["mc" if method.numbers == "auto" else method.numbers]
        if method.numbers == method.N == "auto" and not method.correlated:
            kinds += ["rqmc"] if stated_layout(self.model, method).averaging != "none" else []
        return [self._ladder(method, numbers, most_work) for numbers in kinds]

    def _ladder(self, method: Method, numbers: Numbers, most_work: float) -> Iterator[Rung]:
        model, first = self.model, stated_layout(self.model, method)
        blocks = method.G if isinstance(method.G, int) else None
        if method.N != "auto":
            yield self._rung(Sampler(model, first, numbers), str(method.N), blocks, method.correlated)
            return
        least = least_samples(model, blocks, method.correlated)
        if numbers == "rqmc":  # A net of one point is plain MC.
            least = 1 << (max(least, 2) - 1).bit_length()
        while least < self.least_samples and model.work(model.layout(Request(2 * least))) < MOST_AUTO_WORK:
            least *= 2
        most_work = max(most_work, 2**_LEAST_DOUBLINGS * model.work(first))
        for doublings in range(_MOST_DOUBLINGS + 1):
            sampler = Sampler(model, model.layout(Request(least << doublings, blocks, method.correlated)), numbers)
            if doublings > 0 and (model.work(sampler.layout) > most_work or sampler.memory > MEMORY_LIMIT / 4):
                return
            rung = self._rung(sampler, str(least << doublings), blocks, method.correlated)
            yield rung
            if rung.is_hopeless and doublings >= _LEAST_DOUBLINGS:
                return
            self.watch.begin("choosing N", rung.difficulty)

    def _rung(self, sampler: Sampler, *request: object) -> Rung:
        key = sampler.numbers, *request
        generator = generator_for(self.seed, "measure", repr(key))
        return self._rungs.setdefault(key, Rung(sampler, self._thetas, generator, self.wary))
