"""What the search over theta climbs where each group has a vector of effects.

From far away it climbs the likelihood of groups that are all alike. Near a theta it climbs the estimate, with fixed
numbers and a rough density fitted there. That falls off where the density fits badly, so no climb on it strays far.
"""

from functools import lru_cache, partial

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.integrate.vector.estimator import VectorEstimator
from bpm_cli.integrate.vector.fit import rough_density
from bpm_cli.integrate.vector.target import Groups, Prior
from bpm_cli.randomness.layout import Layout
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.randomness.source import Source
from bpm_cli.search.surface import Approximation, LogLikelihood

_SAMPLES = 100
"""Over all groups, so that a few groups get several each."""
_LEAST_SAMPLES = 4
"""For each group. The mode and curvature make the first proposal, so they must be close."""
_DENSITY_STEPS = 3
"""Of the density's fit beyond each group's mode. More change the approximation by less than its noise."""


def local(groups: Groups, prior: Prior) -> Approximation:
    samples = max(1 << (_SAMPLES // groups.count).bit_length(), _LEAST_SAMPLES)
    layout = Layout.even(groups.count, samples, width=len(prior.sds), averaging="within_units")
    u = Source(layout, "rqmc").draw(generator_for(0, "search"))

    def near(theta: Floats) -> LogLikelihood:
        density = rough_density(groups, prior.at(theta), _DENSITY_STEPS)
        return partial(VectorEstimator(layout, groups, prior, density), u=u)

    return Approximation(near=near, work=groups.work(2 * samples))


def pooled(groups: Groups, prior: Prior) -> Approximation:
    """The log likelihood if no group differs from the mean. A step in an sd or a correlation costs nothing."""

    @lru_cache(maxsize=4)
    def alike(mean: tuple[float, ...], shared: tuple[float, ...]) -> float:
        effects = np.array(mean)[np.newaxis, :, np.newaxis].repeat(groups.count, axis=2)
        return float(groups.searched(np.array(shared, dtype=float), effects).sum())

    def log_likelihood(theta: Floats) -> float:
        point = prior.at(theta)
        return alike(tuple(point.mean), tuple(point.shared))

    return Approximation(log_likelihood, work=groups.work(1))
