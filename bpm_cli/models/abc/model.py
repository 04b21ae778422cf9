"""ABC for an alpha-stable sample. A unit is one pseudo-observation, in each of N pseudo-data sets."""

import itertools
from collections.abc import Callable
from functools import cached_property

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.models.abc.kernel import MOST_AUTO_BLOCKS, pilot_spreads
from bpm_cli.models.abc.stable import SUMMARY_NAMES, Samples, log_estimate, summarise
from bpm_cli.models.base import Estimator, Model, Request
from bpm_cli.models.capabilities import Guide, Preferences
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.posterior.draws import Posterior
from bpm_cli.randomness.layout import Layout
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.randomness.source import Source

_TYPICAL_VALUES = 12_000
_MOST_MATCHED_SIZE = 3000
_FAR = 5.0


class StableModel(Model):
    """Its target depends on the data only through `observed`, and not on the experiment's seed."""

    unit = "pseudo-observation"
    # Bornn, Pillai, Smith and Woodard (2017): further data sets cost about as much as they gain.
    preferences = Preferences(samples=1, most_blocks=MOST_AUTO_BLOCKS)

    def __init__(
        self,
        space: ParameterSpace,
        observed: Floats,
        size: int,
        epsilon: float,
        reference_scale: float,
        scales: Floats | None = None,
    ) -> None:
        """`observed` summarises `size` values. Without `scales`, a pilot finds each summary's spread."""
        self.space, self.observed, self.size = space, np.array(observed, dtype=float), size
        self.epsilon, self.reference_scale, self._stated_scales = epsilon, reference_scale, scales
        self.description = f"Alpha-stable distribution for {size:,} values, by ABC"
        self.notes = (
            f"The posterior is approximate: ABC on four {'scaled' if scales is None else 'unscaled'} "
            f"summaries, with a Gaussian kernel of variance {epsilon:g}.",
        )

    def summaries(self, theta: Floats, u: Floats) -> Floats:
        """A row for each data set that u holds."""
        return summarise(Samples(self.size, u.shape[1] // self.size).sorted_at(theta, u), self.reference_scale)

    def layout(self, request: Request) -> Layout:
        return Layout.even(self.size, request.samples, width=2, uniform=True, averaging="across_units")

    def estimator(self, layout: Layout) -> Estimator:
        return StableEstimator(layout, self)

    def work(self, layout: Layout) -> float:
        return 1500.0 + 8.0 * layout.cell_count

    def _typical_summaries(self) -> Callable[[Floats], Floats]:
        """The median summaries of a few data sets as a function of theta, on fixed, evenly spread numbers."""
        size = min(self.size, _MOST_MATCHED_SIZE)
        count = _TYPICAL_VALUES // size
        layout = Layout.even(size, count, width=2, uniform=True)
        u = Source(layout).draw(generator_for(0, "typical summaries"))
        u = (u.argsort(axis=1).argsort(axis=1) + 0.5) / layout.cell_count
        samples = Samples(size, count)
        return lambda theta: np.median(summarise(samples.sorted_at(theta, u), self.reference_scale), axis=0)

    @cached_property
    def matching_theta(self) -> Floats:
        """A theta whose data sets typically have the observed summaries, as nearly as the priors allow.

        The first two summaries depend on alpha and beta alone, and the others then give gamma and delta.
        """
        typical, space = self._typical_summaries(), self.space

        def mismatch(shape: tuple[float, ...]) -> float:
            gaps = typical(np.array([*shape, 1.0, 0.0])) - self.observed
            return float(np.nan_to_num((gaps[0] / self.observed[0]) ** 2 + gaps[1] ** 2, nan=np.inf))

        low, high = space.low[:2], space.high[:2]
        for _ in range(3):
            cell = (high - low) / 6
            best = np.array(min(itertools.product(*np.linspace(low + cell / 2, high - cell / 2, 6).T), key=mismatch))
            low, high = np.maximum(best - cell, space.low[:2]), np.minimum(best + cell, space.high[:2])
        standard = typical(np.array([*best, 1.0, 0.0]))
        gamma = abs(self.observed[2]) / standard[2]
        theta = np.array([*best, gamma, self.observed[3] - gamma * standard[3]])
        return np.where((space.low < theta) & (theta < space.high), theta, space.start())

    @cached_property
    def spreads(self) -> Floats:
        layout, generator = self.layout(Request(1)), generator_for(0, "scales")
        return pilot_spreads(self.summaries, self.matching_theta, layout, generator, SUMMARY_NAMES)

    @cached_property
    def scales(self) -> Floats:
        return self.spreads if self._stated_scales is None else self._stated_scales

    @property
    def _widths(self) -> Floats:
        """How far the observed summaries may lie from the typical ones: by chance, and by the kernel."""
        return np.sqrt(self.spreads**2 + self.epsilon * self.scales**2)

    def guide(self) -> Guide:
        typical, widths = self._typical_summaries(), self._widths
        sds = np.minimum(widths * [1.0, 4.0, self.reference_scale / 2, 1.0], (self.space.high - self.space.low) / 6)

        def log_likelihood(theta: Floats) -> float:
            return -0.5 * float(np.sum(((typical(theta) - self.observed) / widths) ** 2))

        return Guide(log_likelihood, np.diag(sds**2), smooth=False)

    def warnings(self, posterior: Posterior) -> list[str]:
        if not len(posterior.theta):
            return []
        typical = self._typical_summaries()(np.median(posterior.theta, axis=0))
        gaps = np.abs(typical - self.observed) / self._widths
        return [
            f"The observed {SUMMARY_NAMES[index]} is {self.observed[index]:.3g}, but data simulated at the "
            f"posterior median give about {typical[index]:.3g}. No alpha-stable distribution that the "
            "priors allow fits it."
            for index in np.flatnonzero(gaps > _FAR)
        ]


class StableEstimator(Estimator):
    def __init__(self, layout: Layout, model: StableModel) -> None:
        super().__init__(layout)
        self._samples = Samples(model.size, int(layout.samples))
        self._target = np.r_[model.observed, model.scales, model.epsilon, model.reference_scale]

    def __call__(self, theta: Floats, u: Floats) -> float:
        return log_estimate(self._samples.sorted_at(theta, u), self._target)
