"""Where the prior decides: which priors fight the data, and which parameters the data say little about.

Raising a prior to a power near one moves a posterior mean by the covariance of the parameter with the log prior
(Kallioinen, Paananen, Buerkner and Vehtari, 2023), which the draws give. A flat prior does not scale, and a noisy
estimate of the likelihood cannot be scaled at all, so the posterior's place and spread are set beside the prior's too.
All of this is on the scale that makes each prior standard normal.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, ndtri

from bpm_cli.arrays import Floats
from bpm_cli.parameters.space import ParameterSpace

_SURPRISE = 3.0
"""Data drawn from the prior would put the posterior mean this far out 3 times in 1,000."""
_PULL = 0.5
"""Posterior sds. A prior that moves the answer by less is harmless, however surprised it is."""
_LITTLE_LEARNT = 0.8
"""A posterior that keeps this much of the prior's sd has had a third of its precision, or less, from the data."""
_LEAST_LEARNT = 0.08
"""The share of the prior's variance that the data remove cannot be told from this by a thousand draws."""
_MOST_DRAWS = 4000
_GRID = np.sinh(np.linspace(-22, 22, 3001))
"""Fine near the posterior, and reaching 10^9 of its sds away, so that it holds a prior of any width."""


@dataclass(frozen=True)
class Sensitivity:
    name: str
    prior: str
    place: float
    spread: float
    """The posterior's mean and sd, where the prior's are 0 and 1."""
    pull: float
    """How far the prior has moved the mean, in posterior sds and to first order."""

    @property
    def conflicts(self) -> bool:
        surprise = abs(self.place) / math.sqrt(max(1 - self.spread**2, _LEAST_LEARNT))
        return surprise > _SURPRISE and abs(self.pull) > _PULL


def sensitivities(space: ParameterSpace, thetas: Floats) -> list[Sensitivity]:
    """Of each parameter that has a proper prior and draws that vary."""
    thetas, improper, found = thetas[:: -(-len(thetas) // _MOST_DRAWS)], space.improper(), []
    values, log_priors = thetas @ space.centring.T, space.log_priors(thetas)
    for index, (name, prior) in enumerate(space.priors.items()):
        if (
            name in improper
            or prior.is_constant
            or not np.ptp(values[:, index]) > 0
            or not np.isfinite(log_priors[:, index]).all()
        ):
            continue
        scores, own = _normal_scores(space, index, values[:, index]), log_priors[:, index]
        ranked = ndtri((values[:, index].argsort().argsort() + 0.5) / len(values))
        pull = float(ranked @ (own - own.mean())) / len(own)
        found.append(Sensitivity(name, str(prior), float(scores.mean()), float(scores.std()), pull))
    return found


def conflict_warnings(found: list[Sensitivity]) -> list[str]:
    return [
        f"the prior of {each.name}, {each.prior}, fights the data: they favour "
        f"{'larger' if each.pull < 0 else 'smaller'} values, and it holds the estimate back by "
        f"{abs(each.pull):.1f} posterior sds or more. Check its centre and its units, or widen priors.{each.name}."
        for each in found
        if each.conflicts
    ]


def weak_data_notes(found: list[Sensitivity]) -> list[str]:
    names = [each.name for each in found if each.spread > _LITTLE_LEARNT and not each.conflicts]
    if not names:
        return []
    return [f"The data say little about {', '.join(names)}: the posterior is nearly as wide as the prior."]


def _alone(space: ParameterSpace, index: int) -> ParameterSpace:
    prior = replace(space.priors[space.names[index]], centred=False)
    return ParameterSpace([replace(space.parameters[index], prior=prior, after=None, times=None)])


def _normal_scores(space: ParameterSpace, index: int, values: Floats) -> Floats:
    """By summing the prior over a grid, since `scipy.stats` takes longer to import than a small fit takes to run."""
    low, high = space.low[index], space.high[index]
    with np.errstate(all="ignore"):
        if math.isfinite(high - low):
            free = np.log(values - low) - np.log(high - values)
            grid = low + (high - low) * expit(free.mean() + free.std() * _GRID)
        elif math.isfinite(bound := low if low > -math.inf else high):
            free = np.log(np.abs(values - bound))
            grid = bound + np.sign(values[0] - bound) * np.exp(free.mean() + free.std() * _GRID)
        else:
            grid = values.mean() + values.std() * _GRID
        grid = np.unique(grid[np.isfinite(grid)])
        middles = grid[:-1] + np.diff(grid) / 2
        log_masses = np.nan_to_num(
            _alone(space, index).log_priors(middles[:, np.newaxis])[:, 0] + np.log(np.diff(grid)),
            nan=-np.inf,
            neginf=-np.inf,
        )
    masses = np.exp(log_masses - np.logaddexp.reduce(log_masses))
    below, above = np.append(0, masses.cumsum()), np.append(masses[::-1].cumsum()[::-1], 0)
    scores = np.where(below < 0.5, ndtri(below.clip(1e-300, 1)), -ndtri(above.clip(1e-300, 1)))
    return np.interp(values, grid, scores)
