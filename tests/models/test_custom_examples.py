"""The shipped examples, run as users run them, against posteriors found without any estimator."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import bpm_cli
from bpm_cli.models.base import Request
from bpm_cli.models.custom import process
from bpm_cli.models.custom.calls import call
from bpm_cli.models.custom.process import UserParticles
from bpm_cli.randomness.source import Source
from bpm_cli.workflow.prepare import prepare
from tests.support import ROOT, standard_errors_from

CONFIGS = ROOT / "configs"


def grid(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def distance(draws, points, log_posterior):
    """The worst of the first two moments' errors, in Monte Carlo standard errors."""
    masses = np.exp(log_posterior - logsumexp(log_posterior))
    errors = []
    for values, axis in zip(draws.data_vars.values(), points.T, strict=True):
        mean = masses @ axis
        errors.append(standard_errors_from(values.to_numpy(), mean))
        errors.append(standard_errors_from((values.to_numpy() - mean) ** 2, masses @ (axis - mean) ** 2))
    return max(errors)


def sample(config, method, iterations, data=None, **overrides):
    settings = {"methods": [method], "mcmc": {"iterations": iterations, "burn_in": 300, "chains": 2}}
    return bpm_cli.run(config, data, overrides={**settings, **overrides}, jobs=1, quiet=True)


def kalman(y, transition, noise, first, loading):
    """The log likelihood with unit observation noise. The matrices' first axis runs over values of theta."""
    mean, covariance, total = np.zeros(first.shape[:-1]), first, 0.0
    for value in y:
        cross = covariance @ loading
        variance, error = cross @ loading + 1, value - mean @ loading
        total = total - 0.5 * (np.log(2 * np.pi * variance) + error**2 / variance)
        mean = mean + cross * (error / variance)[..., None]
        covariance = covariance - cross[..., None] * cross[..., None, :] / variance[..., None, None]
        mean = np.einsum("...ij,...j->...i", transition, mean)
        covariance = transition @ covariance @ np.swapaxes(transition, -1, -2) + noise
    return total


def autoregression_likelihood(y, phi, sigma):
    phi, variance = np.reshape(phi, (-1, 1, 1)), np.reshape(sigma, (-1, 1, 1)) ** 2
    return kalman(y, phi, variance, variance / (1 - phi**2), np.ones(1))


def test_mixed_logit_matches_quadrature():
    config, size = CONFIGS / "custom.yaml", {"data.simulate.size": 30}
    data = prepare(config, overrides=size).model.data
    points = grid(np.linspace(-2, 0, 17), np.linspace(-0.4, 2.2, 19), np.arange(0.05, 2.4, 0.1))
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    members = np.arange(30)[:, None] == data.person

    def log_likelihood(price, quality, sd):
        odds = np.exp(price * data.price[..., None] + data.quality[..., None] * (quality + sd * nodes))
        return np.log(np.exp(members @ -np.log(odds.sum(axis=0))) @ weights).sum()

    log_prior = stats.norm.logpdf(points, scale=[5, 5, 2]).sum(axis=1)
    exact = log_prior + [log_likelihood(*point) for point in points]
    draws = sample(config, {"numbers": "rqmc", "N": 8, "G": 3}, 4000, **size).draws()
    assert distance(draws, points, exact) < 4
    assert distance(draws, points, exact - 2 * points[:, 2]) > 4


def test_abc_matches_its_exact_target():
    config = CONFIGS / "custom_abc.yaml"
    model = prepare(config).model
    logs = np.log(model.data.y)
    count, (mean_width, sd_width) = len(logs), np.sqrt(0.25) * model.scales
    assert model.compiled
    assert model.scales == pytest.approx(logs.std() / np.sqrt([count, 2 * count]), rel=0.25)
    points = grid(logs.mean() + np.linspace(-0.3, 0.3, 61), logs.std() + np.linspace(-0.18, 0.28, 61))
    mu, sigma = points.T
    # The mean of normal data is normal, and their sd is an independent, scaled chi.
    chi = stats.chi.ppf((np.arange(400) + 0.5) / 400, count - 1) / np.sqrt(count)

    def target(widening):
        of_mean = stats.norm.logpdf(logs.mean(), mu, np.hypot(sigma / np.sqrt(count), widening * mean_width))
        of_sd = logsumexp(stats.norm.logpdf(logs.std(), sigma[:, None] * chi, widening * sd_width), axis=1)
        return of_mean + of_sd + stats.norm.logpdf(points, scale=[5, 2]).sum(axis=1)

    draws = sample(config, {"numbers": "rqmc", "N": 16, "G": 2}, 10_000).draws()
    assert distance(draws, points, target(1)) < 4
    assert distance(draws, points, target(2)) > 4


def test_state_space_matches_the_kalman_filter():
    model = prepare(CONFIGS / "custom_state_space.yaml").model
    y = model.data.y
    points = grid(np.arange(-0.195, 1, 0.01), np.linspace(0.2, 1.8, 65))
    log_prior = stats.norm.logpdf(points[:, 1])
    config = {"model": model.definition, "data": {"simulate": {"parameters": {"phi": 0.8, "sigma": 0.7}}}}
    results = sample(config, {"sampler": "cpm", "N": 40, "correlation": 0.9}, 5000)
    exact = log_prior + autoregression_likelihood(y, *points.T)
    assert distance(results.draws(), points, exact) < 4
    assert distance(results.draws(), points, log_prior + autoregression_likelihood(1.1 * y, *points.T)) > 4

    # The smoothed states: their joint normal distribution given y, at draws from the exact posterior.
    picks = np.random.default_rng(0).choice(points, 100, p=np.exp(exact - logsumexp(exact)))
    lags = np.abs(np.subtract.outer(np.arange(len(y)), np.arange(len(y))))
    priors = [sigma**2 / (1 - phi**2) * phi**lags for phi, sigma in picks]
    smoothed = np.mean([prior @ np.linalg.solve(prior + np.eye(len(y)), y) for prior in priors], axis=0)
    assert np.sqrt(np.mean((results.table("states")["mean"] - smoothed) ** 2)) < 0.08

    layout, theta = model.layout(Request(30)), np.array([0.5, 1.0])
    estimator, u = model.estimator(layout), Source(layout).draw(np.random.default_rng(1))
    assert model.process.is_compiled
    in_python = UserParticles(model.process, layout, call)
    assert estimator(theta, u) == pytest.approx(in_python.log_likelihood(theta, u), abs=1e-9)


TURN = np.array([[0.7, 0.4], [-0.3, 0.6]])
PLANE_Y = np.random.default_rng(2).normal(0, 1.6, 8)


def plane(uniform=False):
    """Two coupled components in plain NumPy, of which the sum is observed. No data file is involved."""
    normal = stats.norm._ppf if uniform else np.asarray
    return bpm_cli.StateSpaceModel(
        parameters={"sigma": "gamma(4, 4)"},
        initial=lambda theta, u, data: theta[0] * normal(u),
        transition=lambda theta, x, u, t, data: TURN @ x + theta[0] * normal(u),
        observation=lambda theta, x, t, data: -0.5 * ((PLANE_Y[t] - x[0] - x[1]) ** 2 + np.log(2 * np.pi)),
        dimension=2,
        uniform=uniform,
        steps=len(PLANE_Y),
    )


def plane_likelihood(sigma):
    noise = np.reshape(sigma, (-1, 1, 1)) ** 2 * np.eye(2)
    return kalman(PLANE_Y, TURN, noise, noise, np.ones(2))


@pytest.mark.parametrize("uniform", [False, True])
def test_filter_in_two_dimensions_is_unbiased(uniform):
    model, generator = prepare(plane(uniform)).model, np.random.default_rng(3)
    layout = model.layout(Request(12))
    estimator, source = model.estimator(layout), Source(layout)
    errors = [estimator(np.ones(1), source.draw(generator)) for _ in range(2000)] - plane_likelihood(1.0)
    assert standard_errors_from(np.exp(errors), 1.0) < 4
    assert standard_errors_from(errors, 0.0) > 4


def test_posterior_in_two_dimensions_matches_the_kalman_filter():
    points = grid(np.linspace(0.01, 4, 400))
    log_prior = stats.gamma.logpdf(points[:, 0], 4, scale=1 / 4)
    results = sample(plane(), {"numbers": "mc", "N": 24, "G": 2}, 2000)
    assert distance(results.draws(), points, log_prior + plane_likelihood(points[:, 0])) < 4
    assert distance(results.draws(), points, log_prior) > 4
    assert results.table("states")["component"].tolist() == [0] * 8 + [1] * 8


def test_hilbert_order_keeps_the_filter_correlated(monkeypatch):
    model = prepare(plane()).model
    layout = model.layout(Request(1000))  # In two dimensions the gain from sorting grows only slowly with N.

    def mean_squared_change():
        estimator, generator, changes = model.estimator(layout), np.random.default_rng(4), []
        for _ in range(100):
            u, fresh = generator.standard_normal((2, *layout.shape))
            moved = 0.9999 * u + np.sqrt(1 - 0.9999**2) * fresh
            changes.append(estimator(np.ones(1), moved) - estimator(np.ones(1), u))
        return np.mean(np.square(changes))

    with_order = mean_squared_change()
    monkeypatch.setattr(process, "hilbert_keys", lambda states: np.arange(1000.0))
    assert with_order < 0.5 * mean_squared_change()
