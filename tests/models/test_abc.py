"""The alpha-stable simulator, its summaries and kernel, and the ABC posterior."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import bpm_cli
from bpm_cli.models.abc import stable
from bpm_cli.models.abc.kernel import log_mean_kernel, pilot_spreads
from bpm_cli.models.base import Request
from bpm_cli.randomness.layout import Layout
from bpm_cli.workflow.prepare import prepare
from tests.support import ROOT, shared_file, standard_errors_from

PAPER = ROOT / "configs" / "abc.yaml"
NAMES = ["alpha", "beta", "gamma", "delta"]


def simulate(theta, u):
    values = np.empty(u.shape[1])
    stable.simulate(np.array(theta, dtype=float), u, values)
    return values


def textbook(theta, u):
    """Chambers, Mallows and Stuck's S1, shifted to S0."""
    alpha, beta, gamma, delta = theta
    angle, wait, tilt = np.pi * (u[0] - 0.5), -np.log(u[1]), beta * np.tan(np.pi * alpha / 2)
    turned = alpha * angle + np.arctan(tilt)
    s1 = np.sin(turned) / np.cos(angle) ** (1 / alpha) * (np.cos(angle - turned) / wait) ** (1 / alpha - 1)
    return delta + gamma * ((1 + tilt**2) ** (0.5 / alpha) * s1 - tilt)


def summaries(values, reference_scale):
    q5, q25, q50, q75, q95 = np.quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95], axis=-1)
    ratios = (q95 - q5) / (q75 - q25), (q95 + q5 - 2 * q50) / (q95 - q5), (q75 - q25) / reference_scale
    return np.stack([*ratios, values.mean(axis=-1)], axis=-1)


def characteristic(t, alpha, beta, gamma, delta):
    """The paper's, for positive t."""
    log = np.log(gamma * t)
    skew = 2 / np.pi * log if alpha == 1 else np.expm1((1 - alpha) * log) / np.tan(np.pi * (1 - alpha) / 2)
    return np.exp(1j * delta * t - (gamma * t) ** alpha * (1 + 1j * beta * skew))


@pytest.mark.parametrize("alpha", [0.4, 1 - 1e-8, 1, 1 + 1e-8, 1.1, 1.7, 2])
@pytest.mark.parametrize("beta", [-1, 0.9])
def test_the_simulator_has_the_papers_characteristic_function(alpha, beta):
    count, t = 100_000, np.array([0.01, 0.03, 0.1, 0.2])
    values = simulate([alpha, beta, 10, 10], np.random.default_rng(1).random((2, count)))
    found = np.exp(1j * np.outer(t, values)).mean(axis=1)
    assert np.abs(found - characteristic(t, alpha, beta, 10, 10)).max() < 3 / np.sqrt(count)
    if alpha < 2:
        assert np.abs(found - characteristic(t, alpha, -beta, 10, 10)).max() > 15 / np.sqrt(count)


def test_each_value_is_continuous_through_alpha_one():
    u = np.random.default_rng(2).random((2, 5000))
    for alpha in (1 - 1e-8, 1 + 1e-8, 1 + 1e-15):
        np.testing.assert_allclose(simulate([alpha, 0.9, 1, 0], u), simulate([1, 0.9, 1, 0], u), 1e-6, 1e-6)


def test_extreme_numbers_give_finite_values():
    edges = [2.0**-53, 0.5, 1 - 2.0**-53]
    u = np.array(np.meshgrid(edges, edges)).reshape(2, -1)
    for alpha in (0.01, 1, 1.1, 2):
        assert all(np.isfinite(simulate([alpha, beta, 1, 0], u)).all() for beta in (-1, 0, 1))


@pytest.mark.parametrize("count", [1, 3])
def test_the_estimate_equals_its_numpy_twin(count):
    model, theta = prepare(PAPER, overrides={"model.scaling": "pilot"}).model, np.array([1.4, -0.5, 8, 11])
    layout = model.layout(Request(count))
    u = np.random.default_rng(3).random(layout.shape)
    simulated = summaries(textbook(theta, u).reshape(200, count).T, 10)
    densities = stats.norm.logpdf(model.observed, simulated, np.sqrt(2) * model.scales).sum(axis=1)
    assert model.estimator(layout)(theta, u) == pytest.approx(logsumexp(densities) - np.log(count))


def test_an_infinite_summary_has_no_weight_and_nan_is_passed_on():
    target = np.zeros(1), np.ones(1), 1.0
    assert log_mean_kernel(np.array([[np.inf], [0]]), *target) == pytest.approx(np.log(stats.norm.pdf(0) / 2))
    assert log_mean_kernel(np.array([[np.inf]]), *target) == -np.inf
    assert np.isnan(log_mean_kernel(np.array([[0], [np.nan]]), *target))


def test_the_pilot_finds_spreads_and_refuses_a_constant_summary():
    arguments = np.zeros(1), Layout.even(2, 1), np.random.default_rng(4)
    np.testing.assert_allclose(pilot_spreads(lambda theta, u: u[0] * [1, 50], *arguments), [1, 50], rtol=0.2)
    with pytest.raises(bpm_cli.InputError, match="Summary 2 was the same"):
        pilot_spreads(lambda theta, u: u[0] * [1, 0], *arguments)


def test_ipm_and_bpm_agree_with_importance_sampling(tmp_path):
    priors = {"gamma": "uniform(0, 25)", "delta": "uniform(0, 25)"}
    settings = {"priors": priors, "data.simulate.n": 40, "mcmc.chains": 4, "mcmc.iterations": 30_000}
    methods = [{"name": "IPM", "sampler": "ipm", "N": 1}, {"name": "BPM", "N": 1, "G": 20}]
    settings |= {"methods": methods, "mcmc.burn_in": 2000}
    results = bpm_cli.run(PAPER, out=tmp_path / "out", overrides=settings, jobs=1, quiet=True)
    generator, count = np.random.default_rng(5), 150_000
    thetas = generator.uniform([1.1, -1, 0, 0], [2, 1, 25, 25], (count, 4))
    simulated = summaries(textbook(thetas.T[:, :, None], generator.random((2, count, 40))), 10)
    distances = ((simulated - prepare(PAPER, overrides=settings).model.observed) ** 2).sum(axis=1)

    def worst_error(method, epsilon):
        weights, draws, errors = np.exp(-distances / 2 / epsilon), results.draws(method), []
        weights /= weights.sum()
        for name, column in zip(NAMES, thetas.T, strict=True):
            centre = weights @ column
            for power in (1, 2):
                values, chain = (column - centre) ** power, (draws[name].values - centre) ** power
                expected = weights @ values
                chain_error = abs(chain.mean() - expected) / standard_errors_from(chain, expected, batches=8)
                error = np.hypot(chain_error, np.linalg.norm(weights * (values - expected)))
                errors.append(abs(chain.mean() - expected) / error)
        return max(errors)

    for method in ("IPM", "BPM"):
        assert worst_error(method, 2) < 4
        assert worst_error(method, 4) > 4, "taking epsilon for an sd must be noticed"
    assert results.performance[["asd", "mse"]].gt(0).all(axis=None)


def test_scaled_summaries_learn_alpha_and_beta_from_real_returns(tmp_path):
    config = {"model": {"kind": "abc"}, "mcmc": {"iterations": 8000, "chains": 2}}
    results = bpm_cli.run(config, shared_file("data/sp500.csv"), out=tmp_path / "out", jobs=1, quiet=True)
    summary = results.summary.set_index("parameter")
    assert summary.sd["alpha"] < 0.3 * 0.9 / np.sqrt(12) and summary.sd["beta"] < 0.3 * 2 / np.sqrt(12)
    values = np.sort(pd.read_csv(shared_file("data/sp500.csv"))["dat"])
    fitted = textbook(summary["mean"][NAMES].to_numpy(), np.random.default_rng(6).random((2, 200_000)))
    assert summaries(fitted, 1)[[0, 2]] == pytest.approx(summaries(values, 1)[[0, 2]], rel=0.04)


@pytest.mark.parametrize(
    ("values", "overrides", "cause"),
    [
        (np.ones(50), {}, "constant at 1"),
        (np.r_[np.zeros(45), 1:6], {}, "between its quartiles"),
        (np.arange(4.0), {}, "at least 10"),
        (None, {"model.epsilon": 0}, "epsilon.*every proposal would be rejected"),
        (None, {"data.simulate.parameters.alpha": 2.5}, "at most 2"),
    ],
)
def test_bad_input_is_refused_with_its_cause(values, overrides, cause):
    with pytest.raises(bpm_cli.InputError, match=cause):
        prepare(PAPER, None if values is None else pd.DataFrame({"y": values}), overrides)
