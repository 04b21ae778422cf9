"""The fitted density, and the two ways to draw effects: from it, or from their prior."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Flags, Floats, Ints
from bpm_cli.integrate.vector.site_kernels import draw_effects, share_out
from bpm_cli.integrate.vector.target import Groups, Point
from bpm_cli.integrate.vector.transport import Basis, transport

_MOST_VALUES = 100_000
"""The effects that are drawn at once while fitting, so that they stay in the cache."""

Draws = Callable[[Point, Floats], tuple[Floats, Floats]]
"""(point, u) to effects shaped (points, effects, groups), and the log of their prior over their importance density.

The points of sample s are s, s + samples, and so on. The arrays may be overwritten by the next call.
"""


class Normals(NamedTuple):
    """A normal distribution of effects for each group. There may be further axes in front."""

    means: Floats
    """Shape (groups, effects)."""
    precisions: Floats
    """Shape (groups, effects, effects)."""

    def within(self, point: Point) -> "Normals":
        """No wider than the prior in any direction, so that what is left for a site suits any other prior too."""
        values, vectors = np.linalg.eigh(point.factor.T @ self.precisions @ point.factor)
        roots = np.linalg.inv(point.factor).T @ vectors * np.sqrt(np.maximum(values, 1))[..., np.newaxis, :]
        return Normals(self.means, roots @ roots.mT)

    def spread(self, steps: Floats) -> Floats:
        """The effects at these rows of standard normals, shaped (..., rows, effects, groups)."""
        axes = np.linalg.inv(np.linalg.cholesky(self.precisions))
        return np.moveaxis(self.means[..., np.newaxis, :] + steps @ axes, -3, -1)


@dataclass(frozen=True, eq=False)
class VectorDensity:
    """A mixture for each group, most often of one component. Components are the first axis, and groups the last."""

    basis: Basis
    coefficients: Floats
    sites: Floats
    trends: Floats
    frame_trends: Floats
    """The same for all components, and empty if there are none."""
    shares: Floats
    shared: Floats
    """The shared parameters at which it was fitted."""
    positive: Flags

    @classmethod
    def of(cls, groups: Groups, point: Point, normals: Normals, basis: Basis, coefficients: Floats) -> "VectorDensity":
        """From normals with an axis of components. It has equal shares, and as yet no trends."""
        inverse = np.linalg.inv(point.factor)
        prior = inverse.T @ inverse
        (components, count, size) = normals.means.shape
        columns = np.stack([normals.means, (normals.means - point.mean) @ prior], axis=-1)
        sites = np.moveaxis(np.concatenate([normals.precisions - prior, columns], axis=-1), 1, -1).copy()
        trends = np.zeros((components, len(point.shared), size + 1, count))
        shares = np.full((components, count), 1 / components)
        return cls(basis, coefficients, sites, trends, np.empty((0, 0, count)), shares, point.shared, groups.positive)

    def thickened(self, extra: float | Floats) -> "VectorDensity":
        coefficients = self.coefficients.copy()
        coefficients[:, self.basis.tails] += extra
        return replace(self, coefficients=coefficients)

    def log_weights(self, groups: Groups, point: Point, nodes: Floats) -> Floats:
        """Shape (2 components, nodes, groups), with the same columns of standard normals for every group."""
        most = max(_MOST_VALUES // (2 * self.shares.size * len(nodes)), 1)
        samples = min(1 << (most.bit_length() - 1), nodes.shape[1])
        draws = FittedDraws(self, np.arange(samples).repeat(groups.count).reshape(samples, -1))
        values = np.empty((2 * len(self.sites), nodes.shape[1], groups.count))
        for first in range(0, nodes.shape[1], samples):
            effects, log_ratios = draws(point, nodes[:, first : first + samples].copy())
            log_weights = groups.searched(point.shared, effects) + log_ratios
            values[:, first : first + samples] = log_weights.reshape(-1, samples, groups.count)
        return np.fmax(values, -np.inf, out=values)


class FittedDraws:
    """A sample is an antithetic pair from each component. `cells[sample, group]` is the column of u that makes it."""

    def __init__(self, density: VectorDensity, cells: Ints) -> None:
        (samples, count), (components, size) = cells.shape, density.sites.shape[:2]
        self._density = density
        self._mapped = np.empty((components, 2 * samples, size + 1, count))
        seen = np.full((samples, size, count), np.nan)
        basis = density.basis
        self._maps = cells, basis.products, basis.terms, density.coefficients, seen, self._mapped
        self.frames = np.empty((components, size, size + 1, count))
        self._effects = np.empty((components * 2 * samples, size, count))
        self._log_ratios = np.empty((components * 2 * samples, count))

    def __call__(self, point: Point, u: Floats) -> tuple[Floats, Floats]:
        density, out = self._density, (self._effects, self._log_ratios)
        transport(u, *self._maps)
        shared, sites = (
            (point.shared, density.shared, density.positive),
            (density.sites, density.trends, density.frame_trends),
        )
        draw_effects(point.mean, point.factor, *shared, *sites, self._mapped, self.frames, *out)
        if len(self.frames) > 1:
            share_out(point.mean, self.frames, density.shares, *out)
        return out

    def middles(self, point: Point) -> Floats:
        """Of the first component, shaped (effects, groups)."""
        self(point, np.zeros((len(point.mean), self._maps[0].max() + 1)))
        return self.frames[0, :, -1] + point.mean[:, np.newaxis]


class PriorDraws:
    def __init__(self, cells: Ints) -> None:
        self._cells = cells
        self._log_ratios = np.zeros(cells.shape)

    def __call__(self, point: Point, u: Floats) -> tuple[Floats, Floats]:
        return point.coloured(u.take(self._cells, axis=1).transpose(1, 0, 2)), self._log_ratios
