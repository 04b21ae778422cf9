"""What the density is fitted to."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np

from bpm_cli.arrays import Flags, Floats, Ints


class Point(NamedTuple):
    """One theta, as the groups meet it."""

    mean: Floats
    factor: Floats
    """Each group's effects are normal with that mean, and this lower Cholesky factor of their covariance."""
    shared: Floats
    """The parameters that the log density reads besides the effects."""

    def white(self, effects: Floats) -> Floats:
        """Effects shaped (samples, effects, groups), as the standard normals that the prior makes them from."""
        return np.linalg.inv(self.factor) @ (effects - self.mean[:, np.newaxis])

    def coloured(self, normals: Floats) -> Floats:
        """The inverse of `white`."""
        return self.factor @ normals + self.mean[:, np.newaxis]


class Prior(Protocol):
    """Where theta keeps the distribution of the effects, and the parameters that all groups share."""

    def at(self, theta: Floats) -> Point: ...

    @property
    def sds(self) -> Ints:
        """The place in theta of each effect's sd."""

    @property
    def shared(self) -> Ints:
        """And of each shared parameter."""


class Groups(ABC):
    """The data's log density, group by group."""

    count: int
    positive: Flags
    """Which shared parameters cannot be negative. The density follows the logs of those."""
    log_concave: bool = False
    """Whether it is known to be, so that no group can have a second mode."""

    @abstractmethod
    def log_densities(self, shared: Floats, effects: Floats) -> Floats:
        """Shape (samples, groups), for effects shaped (samples, effects, groups)."""

    @abstractmethod
    def work(self, points: int) -> float:
        """Roughly the nanoseconds of `log_densities` for so many samples."""

    def mended(self, shared: Floats, effects: Floats, values: Floats) -> Floats:
        """`values` of which some are NaN or +inf, with -inf in their place. Raises if overflow is not the cause."""
        return np.where(values < np.inf, values, -np.inf)

    def searched(self, shared: Floats, effects: Floats) -> Floats:
        """`log_densities` for a search, which strays where no chain would: a value that is no number turns it back."""
        with np.errstate(all="ignore"):
            try:
                values = self.log_densities(shared, np.ascontiguousarray(effects))
            except ArithmeticError:
                return np.full((len(effects), self.count), -np.inf)
            return np.where(values < np.inf, values, -np.inf)

    def log_posteriors(self, point: Point, effects: Floats) -> Floats:
        """Up to a constant."""
        return self.searched(point.shared, effects) - 0.5 * (point.white(effects) ** 2).sum(axis=1)


class SomeGroups(Groups):
    """The chosen groups alone. The others are still evaluated, at the mean effects, and then ignored."""

    def __init__(self, groups: Groups, chosen: Flags, point: Point) -> None:
        self._groups, self._chosen, self._mean = groups, chosen, point.mean[:, np.newaxis]
        self.count = int(chosen.sum())
        self.positive = groups.positive

    def log_densities(self, shared: Floats, effects: Floats) -> Floats:
        everyone = np.tile(self._mean, (len(effects), 1, self._groups.count))
        everyone[..., self._chosen] = effects
        return self._groups.log_densities(shared, everyone)[:, self._chosen]

    def work(self, points: int) -> float:
        return self._groups.work(points)
