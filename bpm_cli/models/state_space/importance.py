"""The likelihood by importance sampling of whole paths."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.models.base import Estimator
from bpm_cli.models.state_space import gaussian, paths
from bpm_cli.models.state_space.series import Series, Terms, log_observations
from bpm_cli.randomness.layout import Layout

LARGEST_SIGMA = 1e30
"""Beyond it the smoother would overflow, and the likelihood is taken to be zero."""
_SAMPLING_TOLERANCE = 0.1
_FULL_TOLERANCE = 1e-18
_SAMPLING_ROUNDS = 40
_FULL_ROUNDS = 300


@dataclass(frozen=True, eq=False)
class Density:
    """An importance density for any theta: the sites that its search begins at, and which kind it is."""

    series: Series
    sites: Floats
    fitted: bool
    """Averaged sites and bent paths, instead of the Laplace approximation."""

    @classmethod
    def rough(cls, series: Series, theta: Floats, fitted: bool) -> Self:
        terms, fit = series.at(theta), np.zeros((gaussian.ROWS, len(series)))
        fit[gaussian.POINT] = series.direction * series.rough_predictor()
        slopes, curves = np.empty((2, len(series)))
        gaussian.expand(fit, terms.gains, terms.loads, terms.shape, fitted, slopes, curves)
        gaussian.set_sites(fit, slopes, curves)
        return cls(series, fit[: gaussian.THIRD].copy(), fitted)

    def fit(self, terms: Terms, out: Floats, tolerance: float, most_rounds: int) -> float:
        """Write the Gaussian at one theta, and return the part of the log weight that every path shares."""
        out[: gaussian.THIRD] = self.sites
        return terms.constant - 0.5 * gaussian.refit(out, *terms[:-1], self.fitted, tolerance, most_rounds)

    def converged(self, terms: Terms) -> tuple[Floats, float]:
        fit = np.empty((gaussian.ROWS, len(self.series)))
        return fit, self.fit(terms, fit, _FULL_TOLERANCE, _FULL_ROUNDS)

    def centred_at(self, theta: Floats) -> Self:
        return replace(self, sites=self.converged(self.series.at(theta))[0][: gaussian.THIRD].copy())

    def approximate_log_likelihood(self, theta: Floats) -> float:
        """The mean log weight of the Gaussian's paths, plus half the variance that the cubic terms add."""
        terms = self.series.at(theta)
        if terms.sigma > LARGEST_SIGMA:
            return -math.inf
        fit, total = self.converged(terms)
        means, variances = fit[gaussian.MEAN], fit[gaussian.VARIANCE]
        spread = np.sqrt(variances / np.sqrt(1 + 0.25 * variances**2))
        total += 0.5 * float(fit[gaussian.PRECISION] @ spread**2)
        total -= 0.5 * paths.prior_squares(means, terms.phi, terms.sigma)
        total += 0.5 * paths.cubic_variance(paths.plan_paths(fit))
        for node, weight in ((-math.sqrt(3), 1 / 6), (0.0, 2 / 3), (math.sqrt(3), 1 / 6)):
            total += weight * log_observations(means + node * spread, *terms[:3], terms.shape)
        return total if math.isfinite(total) else -math.inf


class ImportanceEstimator(Estimator):
    """Path j reads sample j of every time step."""

    def __init__(self, layout: Layout, density: Density) -> None:
        super().__init__(layout)
        self._density = density
        self._fit = np.empty((gaussian.ROWS, layout.unit_count))
        self._log_weights = np.empty(int(layout.samples))

    def __call__(self, theta: Floats, u: Floats) -> float:
        density = self._density
        terms = density.series.at(theta)
        if terms.sigma > LARGEST_SIGMA:
            return -math.inf
        shared = density.fit(terms, self._fit, _SAMPLING_TOLERANCE, _SAMPLING_ROUNDS)
        weigh = paths.weigh_bent_paths if density.fitted else paths.weigh_gaussian_paths
        return shared + weigh(u, self._fit, *terms[:-1], self._log_weights)

    def latent(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        self(theta, u)
        count, states = len(self._log_weights), np.empty(self.layout.unit_count)
        sample = int(np.argmax(self._log_weights + generator.gumbel(size=count)))
        normals = u[0, sample::count].copy()
        paths.draw_path(self._fit, paths.plan_paths(self._fit), self._density.fitted, normals, states)
        return self._density.series.direction * states
