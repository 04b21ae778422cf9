"""Fitting the density at one theta: modes, then maps, then mixtures where those fail, then trends."""

from dataclasses import replace
from functools import cache

import numpy as np

from bpm_cli.arrays import Flags, Floats
from bpm_cli.integrate.tail import tail_for
from bpm_cli.integrate.vector.density import Normals, VectorDensity
from bpm_cli.integrate.vector.following import following
from bpm_cli.integrate.vector.mixture import fit_mixtures, other_modes
from bpm_cli.integrate.vector.modes import climb
from bpm_cli.integrate.vector.nodes import nodes_for
from bpm_cli.integrate.vector.target import Groups, Point, SomeGroups
from bpm_cli.integrate.vector.transport import Basis, basis_of

_MOST_TERMS = 320
"""A map with more takes longer to fit than it saves."""
_MOST_LOG_WEIGHTS = 30_000_000
"""Those that a fit holds at once."""
_NODE_SPREAD = 1.1
"""The nodes reach further than real draws, since the weights' variance comes from the tails."""
_TAIL_RANGE = 5e-4, 0.06
"""Of a fitted cubic tail. The least still bounds the weights, and the most adds a variance of 0.09."""
_FIRST_TAIL = 0.003
"""Where its fit starts."""
_MOST_STEPS = 10
"""Of a map's fit, which stops sooner once a step gains under 7%."""
_MOST_STEP = 0.15
"""Of one coefficient of a map, which is nearly linear in its coefficients over that range."""
_DEEPEST = 4.0
"""A log weight further than this below the typical one is as good as zero, and must not rule the regression."""
_POOR_FIT = 0.5
"""The relative variance of a group's weight above which a mixture is tried."""
_MOST_COUNTED = 1.0
"""Of a group's relative variance. More comes from rare heavy weights, which the defensive mixture cures for less."""
_WORTH_MIXING = 3.0
"""A mixture makes every group several times dearer, so the poor ones must have this many times the others' variance."""


def fit_density(groups: Groups, point: Point) -> VectorDensity:
    """A function of the data and the point alone."""
    size = len(point.mean)
    basis = basis_for(size, groups.count)
    normals, coefficients = _fit_maps(groups, point, _laplace(groups, point), basis, _MOST_STEPS)
    density = VectorDensity.of(groups, point, normals, basis, coefficients)
    density, normals, hard = _mixed_where_needed(groups, point, density, normals)
    density = density.thickened(tail_for(size * groups.count))
    return following(groups, point, normals, density, ~hard)


def rough_density(groups: Groups, point: Point, steps: int) -> VectorDensity:
    """For a search: a normal at each group's mode, after a few steps towards a simple map."""
    normals = _laplace(groups, point)
    basis = basis_for(len(point.mean), groups.count, 3 if steps else 2)
    coefficients = np.zeros((1, len(basis.terms), groups.count))
    if steps:
        normals, coefficients = _fit_maps(groups, point, normals, basis, steps)
    density = VectorDensity.of(groups, point, normals, basis, coefficients)
    return following(groups, point, normals, density, np.full(groups.count, steps > 0))


def _laplace(groups: Groups, point: Point) -> Normals:
    size = len(point.mean)
    spots = point.coloured(np.vstack([np.zeros(size), nodes_for(size, 16, "starts").T])[..., np.newaxis])
    spots = spots.repeat(groups.count, axis=-1)
    best = groups.log_posteriors(point, spots).argmax(axis=0)
    return climb(groups, point, spots[best, :, np.arange(groups.count)].T[np.newaxis])[0]


def basis_for(size: int, count: int, order: int = 4) -> Basis:
    """The richest that can be afforded, up to an order."""
    for basis in (basis_of(size, each) for each in range(order, 2, -1)):
        if len(basis.terms) <= _MOST_TERMS and 2 * _pair_count(size, basis) * count <= _MOST_LOG_WEIGHTS:
            return basis
    return basis_of(size, 2)


def _pair_count(size: int, basis: Basis) -> int:
    """A power of two, with four nodes or more for each unknown."""
    return max(1 << (2 * len(basis.terms) + size * (size + 3)).bit_length(), 32)


@cache
def _regression(size: int, basis: Basis) -> tuple[Floats, Floats]:
    """Nodes, and the matrix from log weights at +-nodes to a slope, a curvature and each term's step."""
    nodes = _NODE_SPREAD * nodes_for(size, _pair_count(size, basis), "fit")
    u = np.hstack([nodes, -nodes])
    (rows, columns) = np.tril_indices(size)
    squares = u[rows] * u[columns] / np.where(rows == columns, -2, -1)[:, np.newaxis]
    design = np.vstack([np.ones(u.shape[1]), u, squares, -basis.effects_on_log_weight(u)])
    return nodes, np.linalg.solve(design @ design.T, design)[1:]


def _fit_maps(groups: Groups, point: Point, normals: Normals, basis: Basis, most: int) -> tuple[Normals, Floats]:
    """Newton steps on the variance of the log weights. A group that a step does not help takes a shorter one."""
    size, count = len(point.mean), groups.count
    nodes, solver = _regression(size, basis)
    coefficients = np.zeros((1, len(basis.terms), count))
    coefficients[0, basis.tails] = _FIRST_TAIL
    trial, trial_coefficients = normals, coefficients
    least = np.full(count, np.inf)
    steps = np.zeros((len(solver), count))
    lengths = np.full(count, 0.6)
    for remaining in range(most, -1, -1):
        density = VectorDensity.of(groups, point, trial, basis, trial_coefficients)
        values = density.log_weights(groups, point, nodes).reshape(-1, count)
        values -= np.nan_to_num(np.quantile(values[:: len(values) // 32], 0.75, axis=0, method="higher"), neginf=0)
        np.maximum(values, -_DEEPEST, out=values)
        variances = values.var(axis=0)
        better = variances < least
        before = least.sum()
        normals = _either(better, trial, normals)
        least = np.minimum(variances, least)
        coefficients = np.where(better, trial_coefficients, coefficients)
        if remaining == 0 or least.sum() > 0.93 * before:
            break
        steps[:, better] = (solver @ values)[:, better]
        lengths = np.where(better, np.minimum(1.3 * lengths, 0.9), lengths / 2)
        slopes, curvatures, terms = np.split(steps, [size, size * (size + 3) // 2])
        trial = _moved(normals, (lengths * slopes.clip(-2, 2)).T, (lengths * curvatures.clip(-1, 3)).T).within(point)
        trial_coefficients = coefficients + lengths * terms.clip(-_MOST_STEP, _MOST_STEP)
        trial_coefficients[0, basis.tails] = trial_coefficients[0, basis.tails].clip(*_TAIL_RANGE)
    return normals, coefficients


def _moved(normals: Normals, slopes: Floats, curvatures: Floats) -> Normals:
    """With a quadratic in each group's own standard coordinates added to its log density."""
    size = slopes.shape[1]
    roots = np.linalg.cholesky(normals.precisions[0])
    curvature = np.zeros(roots.shape)
    curvature[:, *np.tril_indices(size)] = curvatures
    values, vectors = np.linalg.eigh(np.eye(size) + curvature)
    curvature = vectors * values.clip(0.4, None)[:, np.newaxis] @ vectors.mT
    shifts = np.linalg.solve(curvature @ roots.mT, slopes[..., np.newaxis])[..., 0]
    return Normals(normals.means + shifts, (roots @ curvature @ roots.mT)[np.newaxis])


def _either(chosen: Flags, first: Normals, second: Normals) -> Normals:
    chosen = chosen[:, np.newaxis]
    precisions = np.where(chosen[..., np.newaxis], first.precisions, second.precisions)
    return Normals(np.where(chosen, first.means, second.means), precisions)


def _variances(groups: Groups, point: Point, density: VectorDensity, spread: float, count: int) -> Floats:
    """Each group's relative variance of a sample's weight, from nodes that are spread wider than real draws."""
    nodes = nodes_for(len(point.mean), count, "check")
    samples = np.logaddexp.reduce(density.log_weights(groups, point, spread * nodes))
    masses = np.exp((1 - spread**2) / 2 * (nodes**2).sum(axis=0))
    with np.errstate(invalid="ignore"):
        weights = np.exp(samples - samples.max(axis=0))
        return np.nan_to_num((masses @ weights**2) * masses.sum() / (masses @ weights) ** 2 - 1)


def _mixed_where_needed(
    groups: Groups, point: Point, density: VectorDensity, normals: Normals
) -> tuple[VectorDensity, Normals, Flags]:
    """Also says which groups need it. The others repeat their one component, which leaves their weights alone."""
    size = len(point.mean)
    variances = _variances(groups, point, density, 1.3, 128)
    variances = np.minimum(variances, _MOST_COUNTED)
    poor = variances > _POOR_FIT
    poor &= variances[poor].sum() > _WORTH_MIXING * variances[~poor].sum()
    modes = normals
    counts = np.ones(groups.count, int)
    if not groups.log_concave:
        modes, counts = other_modes(groups, point, normals, nodes_for(size, 8, "modes"))
    hard = poor | (counts > 1)
    if not hard.any():
        return density, normals, hard
    some = Normals(modes.means[:, hard], modes.precisions[:, hard])
    nodes = nodes_for(size, 128, "mixture")
    mixed, shares = fit_mixtures(SomeGroups(groups, hard, point), point, some, counts[hard], bool(poor.any()), nodes)
    places = np.maximum(hard.cumsum() - 1, 0)
    mixed = Normals(mixed.means[:, places], mixed.precisions[:, places])
    shares = shares[:, places]
    plain = np.zeros((len(shares), *density.coefficients.shape[1:]))
    plain[:, density.basis.tails] = _FIRST_TAIL
    normals = _either(hard, mixed, normals)
    density = VectorDensity.of(groups, point, normals, density.basis, np.where(hard, plain, density.coefficients))
    return replace(density, shares=np.where(hard, shares, density.shares)), normals, hard
