"""A mixture of multivariate t distributions: the independence proposal, and how it is fitted to draws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import kernel

_DEFENSIVE_SHARE = 0.04
"""One component is always wide and heavy-tailed, so that no part of the posterior can trap a chain."""
_DEFENSIVE_FREEDOM = 3.0
"""The fewest with which a t has a variance."""
_DEFENSIVE_WIDTH = 1.5
"""Times the posterior's. Much wider, and in several dimensions its jumps would never be accepted."""
_MOST_COMPONENTS = 5
"""Each costs time in every iteration, and a pilot seldom has the draws to fit more."""
_EM_STEPS = 15
"""After a component is split. The halves have parted by then."""


@dataclass(frozen=True, eq=False)
class Mixture:
    shares: Floats
    means: Floats
    factors: Floats
    """Lower Cholesky factors of the scale matrices."""
    freedoms: Floats

    @cached_property
    def _terms(self) -> tuple[Floats, Floats, Floats, Floats]:
        size = self.means.shape[1]
        constants = [
            math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2) - size / 2 * math.log(freedom * math.pi)
            for freedom in self.freedoms
        ]
        log_scales = np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        return np.log(self.shares) + constants - log_scales, self.means, self.factors, self.freedoms

    def log_density(self, positions: Floats) -> Floats:
        """At each row."""
        return _components(positions, *self._terms)[0]

    def log_components(self, positions: Floats) -> Floats:
        """Each component's own log density at each row, shaped (components, rows)."""
        log_densities, memberships, _ = _components(positions, *self._terms)
        return log_densities + np.log(memberships / self.shares[:, np.newaxis])

    def only(self, shares: Floats) -> "Mixture":
        """The components whose new shares are not zero."""
        kept = shares > 0
        return Mixture(shares[kept] / shares.sum(), self.means[kept], self.factors[kept], self.freedoms[kept])

    def likeliest(self, positions: Floats) -> Ints:
        """The component that each row most probably came from."""
        return _components(positions, *self._terms)[1].argmax(axis=0)

    def draw(self, generator: np.random.Generator, count: int) -> Floats:
        picks = generator.choice(len(self.shares), count, p=self.shares)
        freedoms = self.freedoms[picks]
        steps = generator.standard_normal((count, self.means.shape[1]))
        steps *= np.sqrt(freedoms / generator.chisquare(freedoms))[:, np.newaxis]
        for component, (mean, factor) in enumerate(zip(self.means, self.factors, strict=True)):
            steps[picks == component] = mean + steps[picks == component] @ factor.T
        return steps

    def defensive(self, mean: Floats, factor: Floats) -> "Mixture":
        wide = single_t(mean, _DEFENSIVE_WIDTH * factor, _DEFENSIVE_FREEDOM)
        return blend([self, wide], [1 - _DEFENSIVE_SHARE, _DEFENSIVE_SHARE])


def blend(mixtures: Sequence[Mixture], shares: Sequence[float] | Floats) -> Mixture:
    parts = [
        (share * each.shares, each.means, each.factors, each.freedoms)
        for each, share in zip(mixtures, shares, strict=True)
    ]
    return Mixture(*map(np.concatenate, zip(*parts, strict=True)))


def single_t(mean: Floats, factor: Floats, freedom: float) -> Mixture:
    return Mixture(np.ones(1), np.array([mean]), np.array([factor]), np.array([float(freedom)]))


def fit_mixture(positions: Floats, mean: Floats, factor: Floats, information: float) -> Mixture:
    """Fit draws that are worth `information` independent ones, by EM and Akaike's criterion.

    The fit is shrunk towards the given mean and Cholesky factor, which is what a short pilot can rely on.
    """
    size = len(mean)
    white = np.ascontiguousarray(np.linalg.solve(factor, (positions - mean).T).T)
    weights = np.full(len(white), information / len(white))
    cost = 1.5 * (size + 1) * (size + 2) / 2

    def score(mixture: Mixture) -> float:
        return float(weights @ mixture.log_density(white)) - cost * len(mixture.shares)

    origin = single_t(np.zeros(size), np.eye(size), 5.0 * size + 30)
    singles = [single_t(np.zeros(size), np.eye(size), freedom) for freedom in (origin.freedoms[0], size + 6.0, 4.0)]
    best = max((_improve(single, white, weights, 3) for single in singles), key=score)
    pooled = _improve(origin, white, weights, 3)
    trial = best
    while len(trial.shares) < min(_MOST_COMPONENTS, information / (6 * cost)):
        trial = _improve(_split(trial, white, weights), white, weights, _EM_STEPS)
        if score(trial) <= score(best):
            break
        best = trial
    best = best.defensive(pooled.means[0], pooled.factors[0])
    return Mixture(best.shares, mean + best.means @ factor.T, factor @ best.factors, best.freedoms)


def _improve(mixture: Mixture, white: Floats, weights: Floats, steps: int) -> Mixture:
    """EM steps, with a few pseudo-draws from the starting components to keep each one sound."""
    size, start = white.shape[1], mixture
    pseudo = size + 4.0
    for _ in range(steps):
        _, memberships, precisions = _components(white, *mixture._terms)
        masses = memberships * weights
        means, factors = [], []
        for mass, weighted, mean, factor in zip(masses, masses * precisions, start.means, start.factors, strict=True):
            means.append((weighted @ white + pseudo * mean) / (weighted.sum() + pseudo))
            centred = white - means[-1]
            scatter = (centred.T * weighted) @ centred + pseudo * factor @ factor.T
            factors.append(np.linalg.cholesky(scatter / (mass.sum() + pseudo)))
        shares = masses.sum(axis=1) + 1
        mixture = Mixture(shares / shares.sum(), np.array(means), np.array(factors), mixture.freedoms)
    return mixture


def _split(mixture: Mixture, white: Floats, weights: Floats) -> Mixture:
    """Halve the largest component along the direction in which its draws are most skewed."""
    largest = int(mixture.shares.argmax())
    mean, factor = mixture.means[largest], mixture.factors[largest]
    local = np.linalg.solve(factor, (white - mean).T).T
    mass = weights * _components(white, *mixture._terms)[1][largest]
    skew = (mass * ((local**2).sum(axis=1) - len(mean))) @ local + 1e-9
    shift = 0.6 * factor @ skew / np.linalg.norm(skew)
    order = [*range(len(mixture.shares)), largest]
    shares, means = mixture.shares[order], mixture.means[order]
    shares[[largest, -1]] /= 2
    means[[largest, -1]] += [shift, -shift]
    return Mixture(shares, means, mixture.factors[order], np.maximum(mixture.freedoms[order], len(mean) + 8.0))


@kernel
def _components(
    positions: Floats, log_constants: Floats, means: Floats, factors: Floats, freedoms: Floats
) -> tuple[Floats, Floats, Floats]:
    """The log density at each row, and for EM each component's share of it and its expected precision."""
    count, size = positions.shape
    log_densities, white = np.empty(count), np.empty(size)
    memberships, precisions = np.empty((len(means), count)), np.empty((len(means), count))
    for draw in range(count):
        peak = -np.inf
        for component in range(len(means)):
            distance, freedom = 0.0, freedoms[component]
            for row in range(size):
                rest = positions[draw, row] - means[component, row]
                for column in range(row):
                    rest -= factors[component, row, column] * white[column]
                white[row] = rest / factors[component, row, row]
                distance += white[row] * white[row]
            precisions[component, draw] = (freedom + size) / (freedom + distance)
            term = log_constants[component] - (freedom + size) / 2 * math.log1p(distance / freedom)
            memberships[component, draw] = term
            peak = max(peak, term)
        total = 0.0
        for component in range(len(means)):
            memberships[component, draw] = math.exp(memberships[component, draw] - peak)
            total += memberships[component, draw]
        for component in range(len(means)):
            memberships[component, draw] /= total
        log_densities[draw] = peak + math.log(total)
    return log_densities, memberships, precisions
