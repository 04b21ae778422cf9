"""A theta near the posterior's mode, where a density can be fitted that serves the whole posterior.

The search begins where all groups are alike. Then it alternates: fit a rough density at theta, and climb the
estimate that it gives with fixed numbers. That estimate falls off where the density fits badly, so no round strays far.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.integrate.vector.fit import rough_density
from bpm_cli.integrate.vector.target import Groups
from bpm_cli.models.capabilities import Guide
from bpm_cli.models.vector.estimator import VectorEstimator
from bpm_cli.models.vector.population import Population
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.randomness.layout import Layout
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.randomness.source import Source

Surface = Callable[[Floats], float]
_MOST_ROUNDS, _ROUND_STEPS, _POOLED_STEPS = 30, 15, 60
_STARTS, _START_SPREAD = 6, 1.5
"""Of the pooled fit, where it may have several maxima: so many, spread this much wider than the prior."""
_NEGLIGIBLE = 20.0
"""A maximum whose log posterior is this far below the best is not followed up."""
_SETTLED = 1.0
"""The gain in log posterior, for each parameter, below which a further round is not worth its fit."""
_SAMPLES = 100
"""Over all groups, so that a few groups get several each."""
_LAST_STEPS, _LAST_SAMPLES = 3, 4
"""Of the approximation that is handed on. Its mode and curvature make the first proposal, so they must be close."""
_BARRIER = 1e100


def search(space: ParameterSpace, groups: Groups, population: Population) -> Guide:
    """Each mode found, and an approximation to the log likelihood that is smooth around them."""

    def near(theta: Floats, steps: int, least_samples: int) -> Surface:
        samples = max(1 << (_SAMPLES // groups.count).bit_length(), least_samples)
        layout = Layout.even(groups.count, samples, width=len(population.names), averaging="within_units")
        estimator = VectorEstimator(layout, groups, population, rough_density(groups, population.at(theta), steps))
        return partial(estimator, u=Source(layout, "rqmc").draw(generator_for(0, "search")))

    found: list[tuple[float, Floats, Surface]] = []
    with np.errstate(all="ignore"):
        for theta in _pooled(space, groups, population):
            axes = 0.1 * np.eye(len(space))
            for steps, samples in (0, 1), (_LAST_STEPS, _LAST_SAMPLES):
                for _ in range(_MOST_ROUNDS):
                    log_likelihood = near(theta, steps, samples)
                    surface = _surface(space, log_likelihood)
                    position, axes, gain = _ascend(surface, space.unconstrain(theta), axes, _ROUND_STEPS)
                    theta = space.constrain(position)[0]
                    if not gain > _SETTLED * len(space):
                        break
            found.append((surface(position), theta, log_likelihood))
    found.sort(key=lambda each: -each[0])
    found = [each for each in found if each[0] >= found[0][0] - _NEGLIGIBLE]
    starts = np.array([theta for _, theta, _ in found])
    return Guide(lambda theta: max(each(theta) for _, _, each in found), starts=starts)


def _pooled(space: ParameterSpace, groups: Groups, population: Population) -> Iterator[Floats]:
    """Each best theta if no group differs from the mean, with sds as large as one group's data can just resolve."""

    def alike(theta: Floats, shift: Floats | float = 0.0) -> float:
        point = population.at(theta)
        effects = (point.mean + shift)[np.newaxis, :, np.newaxis].repeat(groups.count, axis=2)
        return float(groups.searched(point.shared, effects).sum())

    start, surface = space.start(), _surface(space, alike)
    free: Ints = np.r_[population.means[population.means >= 0], population.shared]
    starts = np.tile(space.unconstrain(start), (1 if groups.log_concave else _STARTS, 1))
    if len(starts) > 1:
        generator = generator_for(0, "search", "starts")
        away = generator.normal(starts) if space.improper() else space.unconstrain(space.draw(generator, len(starts)))
        starts[1:, free] = (starts + _START_SPREAD * (away - starts))[1:, free]
    ends = [_ascend(surface, each, 0.1 * np.eye(len(space))[:, free], _POOLED_STEPS)[0] for each in starts]
    ends.sort(key=lambda end: -surface(end))
    peaks = ends[:1]
    for end in ends[1:]:
        height = surface(end)
        if height > surface(ends[0]) - _NEGLIGIBLE and all(surface((end + each) / 2) < height - 1 for each in peaks):
            peaks.append(end)
    for theta in space.constrain_many(np.array(peaks))[0]:
        height = alike(theta)
        for place, direction in zip(population.sds, np.eye(len(population.sds)), strict=True):
            while theta[place] > max(2 * space.low[place], 1e-6 * start[place]):
                step = theta[place] * direction
                if not height - (alike(theta, step) + alike(theta, -step)) / 2 > 2 * groups.count:
                    break
                theta[place] /= 2
        yield theta


def _surface(space: ParameterSpace, log_likelihood: Surface) -> Surface:
    def log_posterior(position: Floats) -> float:
        theta, log_prior = space.constrain(position)
        try:
            value = log_likelihood(theta) + log_prior if log_prior > -math.inf else -math.inf
        except ArithmeticError:
            return -_BARRIER
        return value if math.isfinite(value) else -_BARRIER

    return log_posterior


def _ascend(surface: Surface, position: Floats, axes: Floats, steps: int) -> tuple[Floats, Floats, float]:
    """BFGS along some axes, first scaled to the curvature. Returns the position, better axes and the gain."""
    from scipy.optimize import minimize

    height, axes = surface(position), axes.copy()
    if not axes.size:
        return position, axes, 0.0
    for axis in axes.T:
        for _ in range(12):
            bend = abs(2 * height - surface(position + axis) - surface(position - axis))
            if 0.3 < bend < 3:
                break
            axis *= min(max(max(bend, 1e-12) ** -0.45, 0.1), 4.0)
    options = {"gtol": 0.1, "eps": 1e-4, "maxiter": steps}
    best = minimize(
        lambda x: height - surface(position + axes @ x), np.zeros(axes.shape[1]), method="BFGS", options=options
    )
    if not best.fun < 0:
        return position, axes, 0.0
    values, vectors = np.linalg.eigh(np.nan_to_num(best.hess_inv))
    return position + axes @ best.x, axes @ vectors * np.sqrt(values.clip(1e-4, 1e4)), -best.fun
