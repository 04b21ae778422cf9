"""An ordered response: P(y <= the k-th level) = F(Intercept[k] - predictor), for a symmetric F."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import inline
from bpm_cli.compiled.vector_math import exp, expm1, log_one_less_exp
from bpm_cli.families.base import Auxiliary, Density, Family, Terms
from bpm_cli.families.links import LINKS
from bpm_cli.families.support import NUMBERS
from bpm_cli.spec.coefficients import WIDTH, normal_prior
from bpm_cli.spec.parameter import Parameter


@inline
def terms(y: float, trials: float, lower: float, upper: float) -> Terms:
    return lower, upper, 0.0


@inline
def constant(y: float, trials: float, lower: float, upper: float) -> float:
    return 0.0


@inline
def _in_lower_tail(eta: float, lower: float, upper: float) -> tuple[float, float, float]:
    """The row's chance is F(near) - F(far), mirrored if that keeps more digits. Also their slope in eta."""
    return (eta - lower, eta - upper, 1.0) if lower + upper > 2 * eta else (upper - eta, lower - eta, -1.0)


class Cumulative(Family):
    name = "cumulative"
    title = "Ordinal"
    links = ("logit", "probit")
    support = replace(NUMBERS, whole=True)
    cost = 10.0
    thresholds = True

    def density(self) -> Density:
        log_chances, chance_slopes = LINKS[self.link].log_chances, LINKS[self.link].chance_slopes

        @inline
        def value(eta: float, lower: float, upper: float, c: float) -> float:
            near, far, _ = _in_lower_tail(eta, lower, upper)
            whole = log_chances(near)[0]
            return whole + log_one_less_exp(log_chances(far)[0] - whole)

        @inline
        def slopes(eta: float, lower: float, upper: float, c: float) -> tuple[float, float]:
            near, far, sign = _in_lower_tail(eta, lower, upper)
            (slope, curvature, _, _), (far_slope, far_curvature, _, _) = chance_slopes(near), chance_slopes(far)
            log_share = log_chances(far)[0] - log_chances(near)[0]
            odds = -exp(log_share) / expm1(log_share)
            gap, curvature_gap = (slope - far_slope, curvature - far_curvature) if odds > 0 else (0.0, 0.0)
            return sign * (slope + odds * gap), curvature + odds * (curvature_gap + (1 + odds) * gap * gap)

        return Density(terms, constant, value, slopes)

    def parameters(self, y: Floats, unit: float) -> list[Parameter]:
        counts = np.bincount(np.searchsorted(self.levels, y), minlength=len(self.levels)) + 0.5
        starts, prior = LINKS[self.link].function(counts.cumsum()[:-1] / counts.sum()), normal_prior(0, 2 * WIDTH)
        names = [f"Intercept[{number}]" for number in range(1, len(self.levels))]
        return [
            Parameter(name, prior, group="coefficients", start=float(start), after=before)
            for name, start, before in zip(names, starts, [None, *names], strict=False)
        ]

    def arguments(self, y: Floats, auxiliary: Auxiliary) -> tuple[Any, Any]:
        edges, level = np.concatenate(([-np.inf], auxiliary.others, [np.inf])), np.array(self.levels).searchsorted(y)
        return edges[level], edges[1:][level]

    def mean(self, eta: Floats, auxiliary: Auxiliary) -> Floats:
        steps = zip(np.diff(self.levels), auxiliary.others, strict=True)
        gains = (step * LINKS[self.link].inverse(eta - threshold) for step, threshold in steps)
        return sum(gains, np.full(eta.shape, self.levels[0]))

    def draw(self, eta: Floats, auxiliary: Auxiliary, generator: np.random.Generator) -> Floats:
        latent = eta + LINKS[self.link].function(generator.random(eta.shape))
        return np.array(self.levels)[np.searchsorted(auxiliary.others, latent)]

    def log_tail(self, y: Floats, eta: Floats, auxiliary: Auxiliary, upper: bool) -> Floats:
        room = self.arguments(y, auxiliary)[1] - eta
        return (special.log_expit if self.link == "logit" else special.log_ndtr)(-room if upper else room)

    def rough(self, y: Floats, trials: Any) -> Floats:
        _, level, counts = np.unique(y, return_inverse=True, return_counts=True)
        return LINKS[self.link].function((counts.cumsum() - counts / 2) / len(y))[level]

    def scale(self, y: Floats, trials: Any, offset: Floats) -> tuple[float, float]:
        return 0.0, 1.0
