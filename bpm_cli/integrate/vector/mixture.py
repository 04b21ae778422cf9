"""Mixtures of normals, for groups whose effects have several modes or a ridge that no one map follows.

While it is fitted, a mixture has the prior as a last component, whose draws find what the others miss.
"""

import math

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.integrate.vector.density import Normals
from bpm_cli.integrate.vector.modes import climb
from bpm_cli.integrate.vector.target import Groups, Point

_MOST_COMPONENTS = 6
"""Enough to follow a ring. Every group pays for each."""
_LEAST_MASS = 1e-4
"""Of a mode that is worth a component, as a share of the first one's."""
_APART = 9.0
"""The squared distance, in sds, beyond which two modes are not the same."""
_PRIOR_SHARE = 0.03
"""Of the prior's component."""
_ROUNDS = 12
"""Of EM: one to place each component, and as many again to settle them."""
_STEADYING = 4.0
"""The samples that a component's last shape counts for in a round."""


def other_modes(groups: Groups, point: Point, first: Normals, nodes: Floats) -> tuple[Normals, Ints]:
    """Climb from all over the prior. Returns each group's distinct modes, padded with its first, and their number."""
    # With few groups the prior is itself uncertain, and a mode that it rules out here may matter at another theta.
    wide = point._replace(factor=point.factor * (1 + 2 / math.sqrt(groups.count)))
    starts = wide.coloured(np.hstack([nodes, -nodes]).T[..., np.newaxis]).repeat(groups.count, axis=-1)
    found, heights = climb(groups, wide, np.concatenate([first.means.mT, starts]))
    log_masses = heights - 0.5 * np.linalg.slogdet(found.precisions)[1]
    log_masses = np.where(log_masses > log_masses[0] + math.log(_LEAST_MASS), log_masses, -np.inf)
    picks = [np.zeros(groups.count, int)]
    counts = np.ones(groups.count, int)
    everyone = np.arange(groups.count)
    while len(picks) < _MOST_COMPONENTS:
        gaps = found.means - found.means[picks[-1], everyone]
        log_masses[np.einsum("sgi,gij,sgj->sg", gaps, found.precisions[picks[-1], everyone], gaps) < _APART] = -np.inf
        if not (left := log_masses.max(axis=0) > -np.inf).any():
            break
        picks.append(log_masses.argmax(axis=0))
        counts += left
    return Normals(found.means[picks, everyone], found.precisions[picks, everyone]).within(point), counts


def fit_mixtures(
    groups: Groups, point: Point, modes: Normals, counts: Ints, ridges: bool, nodes: Floats
) -> tuple[Normals, Floats]:
    """EM on weighted draws from the mixture so far. Returns the components and their shares.

    With `ridges` there are more components than modes, and each spare one starts where the weight is heaviest.
    """
    size = len(point.mean)
    count = groups.count
    everyone = np.arange(groups.count)
    order = np.arange(_MOST_COMPONENTS if ridges else len(modes.means)) % len(modes.means)
    inverse = np.linalg.inv(point.factor)
    means = np.concatenate([modes.means[order], np.tile(point.mean, (1, count, 1))])
    precisions = np.concatenate([modes.precisions[order], np.tile(inverse.T @ inverse, (1, count, 1, 1))])
    shares = np.full((len(means), count), 1 / len(means))
    steps = 1.2 * np.hstack([nodes, -nodes]).T
    for round_number in range(1, _ROUNDS + 1):
        effects = Normals(means, precisions).spread(steps).reshape(-1, size, count)
        points = effects.transpose(2, 0, 1)
        roots = np.linalg.cholesky(precisions)
        distances = np.array(
            [(((points - m[:, None]) @ r) ** 2).sum(axis=-1) for m, r in zip(means, roots, strict=True)]
        )
        log_volumes = 0.5 * np.linalg.slogdet(precisions)[1][..., np.newaxis]
        log_weights = groups.log_posteriors(point, effects).T
        log_weights -= np.logaddexp.reduce(log_volumes - distances / (2 * 1.2**2), axis=0)
        weights = np.exp(log_weights - np.nan_to_num(log_weights.max(axis=1, keepdims=True), neginf=0.0)) + 1e-300
        weights *= weights.sum(axis=1, keepdims=True) / np.maximum((weights**2).sum(axis=1, keepdims=True), 1)
        claims = (np.log(shares)[..., np.newaxis] + log_volumes - distances / 2)[:-1]
        masses = weights * np.exp(claims - np.logaddexp.reduce(claims, axis=0))
        totals = masses.sum(axis=-1, keepdims=True)
        means[:-1] = (np.einsum("kgs,gsi->kgi", masses, points) + _STEADYING * means[:-1]) / (totals + _STEADYING)
        gaps = points - means[:-1, :, np.newaxis]
        scatter = (gaps * masses[..., np.newaxis]).mT @ gaps + _STEADYING * np.linalg.inv(precisions[:-1])
        fitted = np.linalg.inv(scatter / (totals + _STEADYING)[..., np.newaxis])
        precisions[:-1] = Normals(means[:-1], fitted).within(point).precisions
        # Every component gets as many draws as any other, so even a light one should take a fair part.
        shares[:-1] = np.sqrt(totals[..., 0] + 1)
        shares[:-1] *= (1 - _PRIOR_SHARE) / shares[:-1].sum(axis=0)
        shares[-1] = _PRIOR_SHARE
        if ridges and round_number < _MOST_COMPONENTS:
            spare = counts <= round_number
            means[round_number, spare] = points[everyone, weights.argmax(axis=1)][spare]
    return Normals(means[:-1], precisions[:-1]), shares[:-1] / (1 - _PRIOR_SHARE)
