"""What every estimator promises, at its least N and above."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from scipy import stats

from bpm_cli.models.base import Request
from bpm_cli.randomness.source import Source
from tests.models.integrals import PROBLEMS

pytestmark = [pytest.mark.parametrize("samples", [1, 3]), pytest.mark.parametrize("name", PROBLEMS)]

COUNT = 800
ROUNDING = 1e-7


@cache
def problem_named(name):
    problem = PROBLEMS[name]()
    return problem, problem.integral()


def parts(name, samples):
    problem = problem_named(name)[0]
    layout = problem.model.layout(Request(samples * problem.sample_size))
    return problem.model, problem.theta, layout, Source(layout)


@dataclass(frozen=True)
class Replicates:
    ratios: np.ndarray
    """Of independent estimates to the integral."""
    last_latents: np.ndarray


def replicated(name, samples):
    (model, theta, layout, source), integral = parts(name, samples), problem_named(name)[1]
    estimator, generator, ratios, latents = model.estimator(layout), np.random.default_rng(1), [], []
    for _ in range(COUNT):
        u = source.draw(generator)
        size = np.exp(estimator(theta, u) - integral.log_value)
        ratios.append(size * dict(zip(estimator.statistic_names, estimator.statistics, strict=False)).get("sign", 1))
        if model.latent_size and integral.moments is not None:
            latents.append(estimator.latest_latent(theta, u, generator)[-1])
    return Replicates(np.array(ratios), np.array(latents))


def test_the_estimate_and_the_latent_draws_have_the_right_means(name, samples):
    """A chain holds u in proportion to its estimate, so latent draws are weighted by that."""
    integral, drawn = problem_named(name)[1], replicated(name, samples)

    def errors_from_one(ratios):
        return abs(ratios.mean() - 1) / (np.hypot(stats.sem(ratios), integral.error) + ROUNDING)

    def worst_moment(latents):
        terms = drawn.ratios * (np.array([latents, latents**2]) - integral.moments[:, np.newaxis])
        return max(abs(terms.mean(axis=1)) / np.hypot(stats.sem(terms, axis=1), integral.moment_errors))

    assert errors_from_one(drawn.ratios) < 4 < errors_from_one(0.7 * drawn.ratios)
    if len(drawn.last_latents):
        assert worst_moment(drawn.last_latents) < 4 < worst_moment(0.6 * drawn.last_latents)


def test_the_estimate_depends_on_theta_and_u_alone_and_is_the_sum_of_its_units(name, samples):
    model, theta, layout, source = parts(name, samples)
    reused, generator = model.estimator(layout), np.random.default_rng(2)
    for scale in (1.0, 0.9, 1.05):
        point, u = scale * theta, source.draw(generator)
        numbers, estimate = u.copy(), reused(point, u)
        assert estimate == model.estimator(layout)(point, u)
        if model.latent_size and estimate > -np.inf:
            latest = reused.latest_latent(point, u, np.random.default_rng(3))
            np.testing.assert_array_equal(latest, model.estimator(layout).latent(point, u, np.random.default_rng(3)))
        if model.separable:
            assert reused.unit_estimates(point, u).sum() == pytest.approx(estimate, rel=1e-10, abs=1e-10)
        np.testing.assert_array_equal(u, numbers)
