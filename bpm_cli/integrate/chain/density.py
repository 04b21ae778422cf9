"""Fit the Gaussian at any theta, draw paths from it, and weigh them.

The search always begins at given nodes, so its result depends on theta alone, wherever it stops.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from bpm_cli.arrays import Flags, Floats
from bpm_cli.families.likelihood import ConditionalLikelihood, Likelihood
from bpm_cli.integrate import defensive
from bpm_cli.integrate.chain import paths, smoother
from bpm_cli.integrate.chain.smoother import CURVATURES, MEAN, NODES, POINT, PRECISION, SLOPES, SPREAD


class _Stopping(NamedTuple):
    """Refitting stops at this misfit, or after so many rounds."""

    misfit: float
    rounds: int


_SAMPLING = _Stopping(misfit=0.1, rounds=40)
"""For an estimate, to whose log variance the misfit adds."""
_SMOOTH = _Stopping(misfit=1e-9, rounds=200)
"""For a search, which takes differences."""
_SETTLED = _Stopping(misfit=1e-12, rounds=200)
"""For the centre, and the nodes' slopes there."""
LARGEST_SIGMA = 1e30
"""Beyond it the smoother would overflow, and the likelihood is taken to be zero."""
_NUDGE = 0.05
"""For the nodes' slopes in theta: far above the misfit, and well inside a posterior."""
_CELLS_AT_ONCE = 2**13
"""Paths are weighed in batches that stay in the processor's cache."""
_CAUTIOUS_PACE = 0.6
"""Of `improve`, where the likelihood is not concave. At full pace, an outlier of one round may be none in the next."""
_ROUGHNESS = 0.02
"""What `improve` then takes for the derivatives above the third."""


class Chain(NamedTuple):
    """The series at one theta."""

    level: Floats
    """The predictor where the state is zero."""
    phi: float
    sigma: float
    given: ConditionalLikelihood


@dataclass(frozen=True, eq=False)
class ChainDensity:
    starts: Floats
    centre: Floats
    """As `smoother.start` takes them."""
    shares: Floats
    """Each step's share of the observations."""
    fitted: bool
    """Averaged sites and warped paths, instead of the Laplace approximation."""
    concave: bool

    @classmethod
    def rough(cls, likelihood: Likelihood, observed: Flags, points: Floats, fitted: bool) -> Self:
        """From a guess at the predictor."""
        starts = np.zeros((8, len(points)))
        starts[0] = points
        starts[1] = likelihood.unit * (0.1 if fitted else 1e-5)
        return cls(starts, np.array([0, 0, 0, likelihood.unit]), observed / observed.sum(), fitted, likelihood.concave)

    def centred_at(self, chain: Chain) -> Self:
        level, phi, sigma, given = chain
        settled = Sampler(self).settled(chain)
        unit = self.centre[3]
        starts = np.zeros_like(self.starts)
        centre = np.array([self.shares @ level, phi, math.log(sigma), unit])
        starts[:2] = settled[POINT : SPREAD + 1]
        there = Sampler(replace(self, starts=starts, centre=centre))
        slopes = []
        for lift, turn, swell in np.diag(_NUDGE * np.array([unit, 1 - abs(phi), 1])):
            ahead, behind = (
                there.settled(Chain(level + way * lift, phi + way * turn, sigma * math.exp(way * swell), given))
                for way in (1, -1)
            )
            slopes.append((ahead - behind)[POINT : SPREAD + 1] / (2 * (lift + turn + swell)))
        return replace(self, starts=np.nan_to_num(np.vstack([starts[:2], *slopes])), centre=centre)


class Sampler:
    """A density with scratch space for this many paths."""

    def __init__(self, density: ChainDensity, samples: int = 1) -> None:
        self._density, length = density, len(density.shares)
        self._fit = np.empty((smoother.ROWS, length))
        self._plan = np.empty((paths.PLAN_ROWS, length))
        self._at_nodes = [self._fit[row : row + 2] for row in (NODES, SLOPES, CURVATURES)]
        self._manner = (
            float(density.centre[3]),
            density.fitted,
            *((1.0, 0.0) if density.concave else (_CAUTIOUS_PACE, _ROUGHNESS)),
        )
        self._log_weights = np.empty(samples)
        batch = min(max(_CELLS_AT_ONCE // length, 1), samples)
        predictors, values = np.empty((2, batch, length))
        self._batches = [
            (first, predictors[: samples - first], values[: samples - first]) for first in range(0, samples, batch)
        ]

    def _refit(self, chain: Chain, tolerance: float, most_rounds: int) -> float:
        """Fit the Gaussian, and return the part of the log weight that every path shares."""
        density, fit, (level, phi, sigma, given) = self._density, self._fit, chain
        smoother.start(fit, density.starts, level, density.shares, density.centre, phi, sigma)
        for _ in range(most_rounds):
            given.slopes(*self._at_nodes)
            log_determinant, misfit = smoother.improve(fit, level, density.shares, phi, sigma, *self._manner)
            if not misfit > tolerance:
                break
        return given.constant - 0.5 * log_determinant

    def settled(self, chain: Chain) -> Floats:
        """The rows of the fit that refitting leads to."""
        self._refit(chain, *_SETTLED)
        return self._fit.copy()

    def fitted(self, chain: Chain) -> Floats:
        """The rows of the fit that an estimate uses, which the next call overwrites."""
        self._refit(chain, *_SAMPLING)
        return self._fit

    def log_likelihood(self, chain: Chain, u: Floats) -> float:
        """The log of an unbiased estimate. u has a normal for each step and path."""
        if chain.sigma > LARGEST_SIGMA:
            return -math.inf
        shared = self._refit(chain, *_SAMPLING)
        log_weights = self._log_weights
        for first, predictors, values in self._batches:
            paths.draw_paths(u, first, self._fit, self._plan, self._density.fitted, *chain[:3], predictors, log_weights)
            chain.given.log_density(predictors, values)
            log_mean = paths.add_observations(values, first, log_weights)
        return _zero_if_overflowed(shared + log_mean)

    def path(self, chain: Chain, u: Floats, generator: np.random.Generator) -> Floats:
        """The states of one path, picked in proportion to its weight."""
        self.log_likelihood(chain, u)
        if len(log_weights := self._log_weights) > 1:
            sample = int(np.argmax(log_weights + generator.gumbel(size=len(log_weights))))
            predictors = self._at_nodes[0]
            paths.draw_paths(
                u, sample, self._fit, self._plan, self._density.fitted, *chain[:3], predictors[:1], log_weights
            )
        return self._plan[paths.STATE].copy()

    def points(self, chain: Chain, u: Floats) -> tuple[defensive.Points, Floats, float]:
        """For a defensive mixture, whose one unit is the series. Also the states, and the log weight that all share."""
        level, phi, sigma, given = chain
        shared = self._refit(chain, *_SAMPLING)
        count = len(self._log_weights)
        fit = self._fit
        half_log_determinant = given.constant - shared
        predictors, values = np.empty((2, 2 * count + 1, len(level)))
        log_ratios = np.full(len(predictors), half_log_determinant)
        for numbers, rows in ((u, slice(count)), (np.zeros((1, len(level))), slice(-1, None))):
            paths.draw_paths(numbers, 0, fit, self._plan, True, level, phi, sigma, predictors[rows], log_ratios[rows])
        paths.prior_paths(u, level, phi, sigma, predictors[count:-1])
        given.log_density(predictors, values)
        states = predictors - level
        odds = paths.log_odds(fit, states, phi, sigma)
        columns = np.array([log_ratios + values.sum(axis=1), -odds - log_ratios, odds + half_log_determinant])
        log_weights, log_corrections, log_odds = columns[..., np.newaxis]
        return defensive.Points(log_weights, log_corrections, log_odds, count, count), states, shared

    def approximate_log_likelihood(self, chain: Chain) -> float:
        """The mean log weight of the Gaussian's paths, plus half the variance that the cubic terms add."""
        if chain.sigma > LARGEST_SIGMA:
            return -math.inf
        total = self._refit(chain, *_SMOOTH)
        fit = self._fit
        # Three nodes of Gauss and Hermite, since two would miss how the curvature averages.
        predictors = chain.level + fit[MEAN] + math.sqrt(3) * np.outer([-1, 0, 1], fit[SPREAD])
        chain.given.log_density(predictors, values := np.empty_like(predictors))
        paths.plan_paths(fit, self._plan)
        with np.errstate(all="ignore"):
            total += values.sum(axis=1) @ [1 / 6, 2 / 3, 1 / 6] + 0.5 * fit[PRECISION] @ fit[SPREAD] ** 2
        total += 0.5 * (paths.cubic_variance(self._plan) - paths.prior_squares(fit[MEAN], chain.phi, chain.sigma))
        return _zero_if_overflowed(float(total))


def _zero_if_overflowed(log_likelihood: float) -> float:
    """Only a precision beyond about 1e200 overflows, where the likelihood is zero to any number of digits."""
    return log_likelihood if log_likelihood < math.inf else -math.inf
