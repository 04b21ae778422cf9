"""A method with every choice made: what a chain needs in order to run."""

from dataclasses import dataclass
from functools import cached_property

from bpm_cli.models.base import Estimator, Model
from bpm_cli.randomness.layout import Layout
from bpm_cli.randomness.source import Numbers, Source
from bpm_cli.samplers.adaptive import AdaptiveEstimator, AdaptiveRule

MEMORY_LIMIT = 4 * 2**30
"""The most bytes that one chain may need for its random numbers and its estimator."""
_LOOP_WORK = 2500.0
_WORK_PER_NUMBER = 1.3
_WORK_PER_NET = 20.0


@dataclass(frozen=True, eq=False)
class Sampler:
    model: Model
    layout: Layout
    numbers: Numbers = "mc"
    block_count: int = 1
    correlation: float = 0.0
    adaptive: AdaptiveRule | None = None
    """If set, the layout's counts are those at the central theta, and the rule rescales them at any other."""

    def estimator(self) -> Estimator:
        if self.adaptive is None:
            return self.model.estimator(self.layout)
        return AdaptiveEstimator(self.model, self.layout, self.numbers, self.adaptive)

    @cached_property
    def source(self) -> Source:
        """The distribution of the u that the chain holds."""
        if self.adaptive is None:
            return Source(self.layout, self.numbers, self.block_count)
        return Source(Layout.even(self.layout.unit_count, 1, uniform=True), "mc", self.block_count)

    @property
    def renewal(self) -> float:
        """The accepted moves in which u is renewed once."""
        return self.block_count / (1 - self.correlation)

    @property
    def work(self) -> float:
        """Roughly the nanoseconds of one iteration."""
        # A kept block is computed for the proposal, and again once that is rejected.
        refresh = _WORK_PER_NUMBER * self.layout.size + self.model.renewal_work(self.layout) * min(
            self.block_count, 1.5
        )
        if self.numbers == "rqmc":
            refresh += _WORK_PER_NET * self.layout.unit_count * self.layout.width
        renewed = _WORK_PER_NUMBER * self.layout.width * self.layout.renewed_cells
        refresh = renewed + (refresh - renewed) / (1 if self.adaptive else self.block_count)
        return _LOOP_WORK + self.model.work(self.layout) + refresh

    @property
    def memory(self) -> float:
        """The bytes of one chain: u as the state, as the update's two twins, and on its way to a checkpoint."""
        return 32.0 * self.layout.size + self.model.scratch_bytes(self.layout)
