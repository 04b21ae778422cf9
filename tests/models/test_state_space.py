"""The state space estimators against grid and Kalman filters and NumPy twins, and the checks on data."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp, ndtr

from bpm_cli.errors import InputError
from bpm_cli.files.table import Table
from bpm_cli.integrate.chain import paths, smoother
from bpm_cli.integrate.chain.density import ChainDensity, Sampler
from bpm_cli.models.base import Inputs, Request
from bpm_cli.models.state_space.spec import SeriesSimulation, StateSpaceSpec
from bpm_cli.posterior.draws import Posterior
from bpm_cli.randomness.source import Source
from tests.models.test_state_space_resampling import resampled

FORMULA = "y ~ x + offset(log(exposure))"
THETAS = {
    "poisson": [0.5, 0.3, 0.6, 0.6],
    "negative_binomial": [1.0, -0.3, -0.5, 0.5, 3.0],
    "volatility": [-1.0, 0.3, 0.9, 0.4],
}
METHODS = {"fitted": {}, "laplace": {"importance": "laplace"}, "filter": {"estimator": "particle_filter"}}


def build(frame, **keys):
    table = Table.from_frame(pd.DataFrame(frame), "series.csv")
    return StateSpaceSpec(kind="state_space", **keys).build(Inputs(table, {}, 1)), table


def simulate(family, length, formula="y ~ 1", **parameters):
    spec = StateSpaceSpec(kind="state_space", family=family, formula=formula)
    return spec.simulate(SeriesSimulation(T=length, parameters=parameters), np.random.default_rng(4)).frame


def small_case(family, method="fitted"):
    """Twelve steps with a covariate and an offset, unobserved at both ends and in the middle."""
    theta = np.array(THETAS[family])
    truth = dict(zip(["Intercept", "x", "phi", "sigma", "shape"], theta, strict=False))
    frame = simulate(family, 12, FORMULA, **truth).astype(float)
    frame.loc[[0, 5, 11], "y"] = np.nan
    return build(frame, family=family, formula=FORMULA, **METHODS[method])[0], frame, theta


def log_densities(family, frame, theta, states):
    """Of each observation (last axis), from SciPy."""
    y, predictor = (frame.y.to_numpy(), theta[0] + (theta[1] * frame.x + np.log(frame.exposure)).to_numpy() + states)
    if family == "poisson":
        values = stats.poisson.logpmf(y, np.exp(predictor))
    elif family == "volatility":
        values = stats.norm.logpdf(y, 0, np.exp(predictor / 2))
    else:
        values = stats.nbinom.logpmf(y, theta[4], theta[4] / (theta[4] + np.exp(predictor)))
    return np.where(np.isnan(y), 0, values)


def grid_smoother(family, frame, theta):
    """The log likelihood, and each state's posterior mean and mean square."""
    phi, sigma = theta[2:4]
    spread = sigma / np.sqrt(1 - phi**2)
    grid, width = np.linspace(-8 * spread, 8 * spread, 301, retstep=True)
    moves = stats.norm.pdf(grid, phi * grid[:, None], sigma) * width
    densities = np.exp(log_densities(family, frame, theta, grid[:, None])).T
    forward, backward = [stats.norm.pdf(grid, 0, spread) * width * densities[0]], [np.ones(len(grid))]
    for step in range(1, len(frame)):
        forward.append(forward[-1] @ moves * densities[step])
        backward.insert(0, moves @ (backward[0] * densities[-step]))
    marginals = np.array(forward) * backward / forward[-1].sum()
    return np.log(forward[-1].sum()), marginals @ grid, marginals @ grid**2


def estimates(model, theta, samples, count, numbers="mc", blocks=1):
    layout, generator = model.layout(Request(samples)), np.random.default_rng(7)
    estimator, source = model.estimator(layout), Source(layout, numbers, blocks)
    return np.array([estimator(theta, source.draw(generator)) for _ in range(count)])


def errors_from(values, expected):
    return np.abs(values.mean(axis=0) - expected) / (values.std(axis=0) / np.sqrt(len(values)))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", THETAS)
def test_the_estimate_is_unbiased_against_a_grid_filter(family, method):
    model, frame, theta = small_case(family, method)
    # Centred elsewhere, since the estimate must not rely on its sites.
    errors = estimates(model.centred_at(0.7 * theta), theta, 8, 4000) - grid_smoother(family, frame, theta)[0]
    assert errors_from(np.exp(errors), 1) < 4
    assert errors_from(np.exp(errors + 0.08), 1) > 4


def test_rqmc_in_blocks_is_unbiased_and_less_noisy():
    model, frame, theta = small_case("poisson", "laplace")
    errors = estimates(model, theta, 16, 2000, "rqmc", 4) - grid_smoother("poisson", frame, theta)[0]
    assert errors_from(np.exp(errors), 1) < 4
    assert errors.var() < estimates(model, theta, 16, 2000).var()


@pytest.mark.parametrize(
    ("family", "method"), [("volatility", "fitted"), ("poisson", "laplace"), ("poisson", "filter")]
)
def test_latent_paths_weighted_by_the_estimate_are_the_smoothed_states(family, method):
    model, frame, theta = small_case(family, method)
    exact, means, squares = grid_smoother(family, frame, theta)
    layout, generator = model.layout(Request(6)), np.random.default_rng(3)
    estimator, numbers = model.estimator(layout), generator.normal(size=(4000, *layout.shape))
    weights = np.exp([[estimator(theta, u) - exact] for u in numbers])
    states = np.array([estimator.latent(theta, u, generator) for u in numbers])
    assert errors_from(weights * (states - means), 0).max() < 4
    assert errors_from(weights * (states**2 - squares), 0).max() < 4
    assert errors_from(weights * states, 0).max() > 6


def prior_covariance(phi, sigma, length):
    return sigma**2 / (1 - phi**2) * phi ** np.abs(np.subtract.outer(np.arange(length), np.arange(length)))


def test_the_smoother_matches_dense_algebra():
    generator, fit = np.random.default_rng(1), np.zeros((smoother.ROWS, 200))
    fit[smoother.NATURAL] = naturals = generator.normal(size=200)
    fit[smoother.PRECISION] = generator.exponential(30, 200)  # Enough to pass through the rescaling.
    log_determinant = smoother.smooth(fit, -0.8, 0.7)
    prior = np.linalg.inv(prior_covariance(-0.8, 0.7, 200))
    precision = prior + np.diag(fit[smoother.PRECISION])
    assert log_determinant == pytest.approx(np.linalg.slogdet(precision)[1] - np.linalg.slogdet(prior)[1])
    assert fit[smoother.MEAN] == pytest.approx(np.linalg.solve(precision, naturals))
    assert fit[smoother.VARIANCE] == pytest.approx(np.diag(np.linalg.inv(precision)))


@pytest.mark.parametrize("family", THETAS)
def test_the_laplace_density_sits_at_the_mode_with_its_curvature(family):
    model, frame, theta = small_case(family)
    series = model.series
    density = ChainDensity.rough(series.likelihood, series.observed, series.rough_predictor(), fitted=False)
    fit = Sampler(density).settled(series.at(theta))
    mode, step = fit[smoother.MEAN], 1e-4
    low, middle, high = (log_densities(family, frame, theta, mode + shift) for shift in (-step, 0, step))
    prior_slopes = np.linalg.solve(prior_covariance(*theta[2:4], 12), mode)
    assert (high - low) / (2 * step) == pytest.approx(prior_slopes, abs=1e-6)
    assert (2 * middle - low - high) / step**2 == pytest.approx(fit[smoother.PRECISION], abs=1e-5)


@pytest.mark.parametrize("method", ["fitted", "laplace"])
@pytest.mark.parametrize("family", THETAS)
@pytest.mark.parametrize("samples", [1, 19])
def test_a_weight_is_the_joint_density_over_that_of_the_path_by_change_of_variables(family, method, samples):
    model, frame, theta = small_case(family, method)
    generator, single = np.random.default_rng(2), model.estimator(model.layout(Request(1)))
    normals, log_weights = 1.5 * generator.normal(size=(12, samples)), []

    def path(column):
        return single.latent(theta, column[np.newaxis].copy(), generator)

    prior = stats.multivariate_normal(cov=prior_covariance(*theta[2:4], 12))
    for column in normals.T:
        jacobian = np.array([(path(column + nudge) - path(column - nudge)) / 2e-5 for nudge in 1e-5 * np.eye(12)])
        joint = prior.logpdf(path(column)) + log_densities(family, frame, theta, path(column)).sum()
        log_weights.append(joint - stats.norm.logpdf(column).sum() + np.linalg.slogdet(jacobian)[1])
    estimate = model.estimator(model.layout(Request(samples)))(theta, normals.reshape(1, -1))
    assert estimate == pytest.approx(logsumexp(log_weights) - np.log(samples), abs=1e-6)


def test_the_skew_map_has_the_constants_that_it_claims():
    assert stats.norm.expect(lambda z: np.hypot(z, paths.KNEE)) == pytest.approx(paths.KNEE_MEAN, abs=1e-5)
    curvature = stats.norm.expect(lambda z: (z * z - 1) * np.hypot(z, paths.KNEE))
    assert curvature == pytest.approx(paths.KNEE_CURVATURE, abs=1e-5)


def test_the_fitted_density_is_far_less_noisy_at_the_papers_values():
    frame, theta = simulate("poisson", 1000), np.array([1, 0.5, 1.5**0.5])
    fitted, laplace = (build(frame, family="poisson", importance=kind)[0] for kind in ("fitted", "laplace"))
    assert estimates(fitted, theta, 1, 300).var() < estimates(laplace, theta, 1, 300).var() / 20


@pytest.mark.parametrize("family", THETAS)
def test_the_approximation_is_close_to_the_likelihood(family):
    model, frame, theta = small_case(family)
    assert model.guide().log_likelihood(theta) == pytest.approx(grid_smoother(family, frame, theta)[0], abs=0.05)


@pytest.mark.parametrize("family", THETAS)
def test_the_filter_matches_numpy(family):
    model, frame, theta = small_case(family, "filter")
    u = np.random.default_rng(5).normal(size=(12, 21))
    total, states = 0.0, np.zeros(20)
    for step, normals in enumerate(u):
        states = theta[2] * states + theta[3] / np.sqrt(1 - theta[2] ** 2 * (step == 0)) * normals[:20]
        states = np.sort(states)
        weights = np.exp(log_densities(family, frame, theta, states[:, None])[:, step])
        total += np.log(weights.mean())
        states = states[np.searchsorted(weights.cumsum() / weights.sum(), (np.arange(20) + ndtr(normals[20])) / 20)]
    assert model.estimator(model.layout(Request(20)))(theta, u.reshape(1, -1)) == pytest.approx(total)


@pytest.mark.parametrize("dimension", [1, 2])
def test_sorted_resampling_is_unbiased_against_the_kalman_filter(dimension):
    generator = np.random.default_rng(6)
    observations, mean, variance, exact = generator.normal(size=(5, dimension)), 0.0, 1.0, 0.0
    for y in observations:
        exact += stats.norm.logpdf(y, mean, np.sqrt(variance + 1)).sum()
        gain = variance / (variance + 1)
        mean, variance = 0.8 * (mean + gain * (y - mean)), 0.64 * gain + 1
    ratios = np.empty(4000)
    for run in range(len(ratios)):
        states, total = np.zeros((dimension, 10)), -exact
        for y in observations:
            states = np.ascontiguousarray(0.8 * states + generator.normal(size=states.shape))
            log_weights = -0.5 * ((y[:, None] - states) ** 2 + np.log(2 * np.pi)).sum(axis=0)
            log_mean, ancestors = resampled(states, log_weights, generator.normal())
            total += log_mean
            states = states[:, ancestors]
        ratios[run] = np.exp(total)
    assert errors_from(ratios, 1) < 4 < errors_from(ratios, 1.1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", THETAS)
def test_no_theta_gives_nan_and_none_leaves_a_trace(family, method):
    model, _, theta = small_case(family, method)
    layout, generator = model.layout(Request(9)), np.random.default_rng(8)
    estimator, u = model.estimator(layout), generator.normal(size=layout.shape)
    first = estimator(theta, u)
    for position in generator.normal(size=(600, len(theta))) * np.repeat([3, 30, 300], 200)[:, None]:
        wild, log_prior = model.space.constrain(position)
        if log_prior > -np.inf:
            assert estimator(wild, u) < np.inf, wild
            assert method != "fitted" or model.guide().log_likelihood(wild) < np.inf, wild
    assert estimator(theta, u) == first


@pytest.mark.parametrize(
    ("family", "values", "message"),
    [
        ("poisson", [1, 2, -1, 3], r"data row 3: y is -1.*whole number"),
        ("negative_binomial", [1, 2.5, 1, 3], r"data row 2: y is 2.5.*whole"),
        ("poisson", [0, 0, 0, 0], "no variation"),
        ("poisson", [1, np.nan, np.nan, 2], "at least 3"),
        ("volatility", [1, -1] * 100 + [0] * 30 + [1, -1], r"data row 201: 'y' is exactly 0 for 30 steps"),
        ("volatility", [0, 0, 0, 0], "no variation"),
        ("volatility", [1, -1, 1e200, 1], "data row 3"),
    ],
)
def test_bad_data_are_refused_by_row(family, values, message):
    with pytest.raises(InputError, match=message):
        build({"y": values}, family=family)


def test_a_short_run_of_zeros_and_a_series_of_prices_get_notes():
    assert "data row 201" in build({"y": [1, -1] * 100 + [0] * 3 + [1]}, family="volatility")[1].notes[0]
    assert "log returns" in build({"y": np.linspace(100, 120, 50)}, family="volatility")[1].notes[0]


def test_the_states_table_covers_steps_that_lack_covariates():
    frame = {"y": [1, 2, 3, 1, 0], "x": [0, 1, np.nan, 3, 2]}
    model = build(frame, family="poisson", formula="y ~ x")[0]
    thetas = np.tile([0.5, 1, 0.5, 1], (3, 1))
    sections = model.report_sections(Posterior(thetas, {}, thetas, np.ones((3, 5))), np.random.default_rng(1))
    (section,) = (each for each in sections if each.name == "states")
    assert section.table.q50.to_numpy() == pytest.approx(np.exp(1.5 + np.array([0, 1, 2, 3, 2])))
    assert section.table.state_q50.tolist() == [1] * 5


def test_simulation_honours_its_parameters():
    frame = simulate("volatility", 40_000, Intercept=2, phi=-0.6, sigma=1.6)
    logs = np.log(frame.y.to_numpy() ** 2)
    assert logs.mean() == pytest.approx(2 - 1.2704, abs=0.05)
    assert np.cov(logs[1:], logs[:-1])[0, 1] == pytest.approx(-0.6 * 4, abs=0.2)
    counts = simulate("negative_binomial", 40_000, Intercept=np.log(4), sigma=1e-6, shape=2).y
    assert (counts.mean(), counts.var()) == pytest.approx((4, 12), rel=0.05)
    with pytest.raises(InputError, match="phi"):
        simulate("poisson", 10, phi=1)
