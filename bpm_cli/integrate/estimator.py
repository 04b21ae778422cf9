"""An estimator: a pure function from (theta, u) to the log of an unbiased estimate of the likelihood."""

from abc import ABC, abstractmethod

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.averages import log_mean_weights
from bpm_cli.randomness.layout import Layout


class Estimator(ABC):
    """Holds scratch arrays, so each chain has its own; the value depends on theta and u alone."""

    statistic_names: tuple[str, ...] = ()
    statistics: tuple[float, ...] | Floats = ()
    """By-products of the latest call, stored with each draw. One named `sign` weights every summary."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    @abstractmethod
    def __call__(self, theta: Floats, u: Floats) -> float:
        """The log of the estimate (of its size, if it has a sign). -inf is an estimate of zero."""

    def unit_estimates(self, theta: Floats, u: Floats) -> Floats:
        """For a separable model: each unit's log estimate."""
        raise NotImplementedError

    def latent(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        """The latent variables of one sample picked in proportion to its weight, as `latent_size` values.

        At a chain's state, that is an exact draw from their posterior.
        """
        raise NotImplementedError

    def latest_latent(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        """As `latent`, where the latest call was at this theta and u, so that its work may be reused."""
        return self.latent(theta, u, generator)


class WeightedEstimator(Estimator):
    """A product over units of the mean of each unit's importance weights."""

    @abstractmethod
    def log_weights(self, theta: Floats, u: Floats) -> Floats:
        """One for each cell. The array may be overwritten by the next call."""

    def unit_estimates(self, theta: Floats, u: Floats) -> Floats:
        return log_mean_weights(self.log_weights(theta, u), self.layout.offsets)

    def __call__(self, theta: Floats, u: Floats) -> float:
        return float(self.unit_estimates(theta, u).sum())

    def pick_cells(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Ints:
        """One cell of each unit, in proportion to its weight."""
        layout = self.layout
        if layout.cell_count == layout.unit_count:
            return layout.offsets[:-1]
        scores = self.log_weights(theta, u) + generator.gumbel(size=layout.cell_count)
        peaks = np.repeat(np.maximum.reduceat(scores, layout.offsets[:-1]), layout.counts)
        cells = np.where(scores == peaks, np.arange(layout.cell_count), 0)
        return np.maximum.reduceat(cells, layout.offsets[:-1])
