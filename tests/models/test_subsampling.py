"""Subsampling: each estimate against plain NumPy, and each posterior against the full data's."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import bpm_cli
from bpm_cli.models.base import Request
from bpm_cli.models.subsampling.accuracy import log_bias
from bpm_cli.models.subsampling.estimators import poisson_tails
from bpm_cli.posterior.draws import Posterior
from bpm_cli.randomness.source import Source
from bpm_cli.workflow.prepare import prepare
from tests.support import ROOT

MODELS = {
    "m1": {"form": "intercept"},
    "m2": {"form": "mean"},
    "logistic": {"formula": "y ~ a + b", "family": "bernoulli"},
    "poisson": {"formula": "y ~ a + C(g) + offset(log(e))", "family": "poisson"},
}
RARE = {"T": 50_000, "parameters": {"Intercept": -8, "a": 1.0, "b": -1.0}}


def config(name, simulate=None, **keys):
    return {"model": {"kind": "subsampling", **MODELS[name], **keys}, "data": {"simulate": simulate or {"T": 3000}}}


def log_densities(likelihood, indices):
    """Each row's, by SciPy, from its linear predictor or minus its residual."""
    y = likelihood.response.response.y
    if likelihood.known is not None:
        return stats.t.logpdf(indices, likelihood.known[1])
    return y * indices - np.logaddexp(0, indices) if y.max() == 1 else stats.poisson.logpmf(y, np.exp(indices))


def coefficients(likelihood, theta):
    theta = [theta[0] * (1 - theta[1]), theta[1]] if likelihood.mean_form else likelihood.mixing @ theta
    return np.r_[theta, np.ones(likelihood.width - len(theta))]


def twin(model, theta):
    """The log likelihood, less the constant that bpm leaves out, and each row's difference."""
    likelihood, variates = model.likelihood, model.variates
    rows = likelihood.rows
    indices = rows @ coefficients(likelihood, theta)
    if model.cluster_count:
        anchors = pd.Series(indices).groupby(variates.groups).transform("mean").to_numpy()
    else:
        anchors = np.where(variates.groups < 0, indices, rows @ coefficients(likelihood, model.fit.anchor))
    down, at, up = (log_densities(likelihood, anchors + step) for step in (-1e-3, 0, 1e-3))
    gaps, exact = (indices - anchors) / 1e-3, log_densities(likelihood, indices)
    expanded = at + gaps * (up - down) / 2 + gaps**2 * (up - 2 * at + down) / 2
    return exact.sum() - likelihood.conditional(np.empty(0)).constant, exact - expanded - variates.shift


def off_centre(model, sds=2.0):
    return model.fit.theta + sds * model.fit.factor.sum(axis=1) / np.sqrt(len(model.space))


def replicate(model, theta, samples, correlated, count):
    """Estimates over the true likelihood."""
    layout, generator = model.layout(Request(samples, None, correlated)), np.random.default_rng(1)
    estimator, source, truth = model.estimator(layout), Source(layout), twin(model, theta)[0]
    return np.array(
        [
            np.exp(estimator(theta, source.draw(generator)) - truth) * (estimator.statistics[0] if model.exact else 1)
            for _ in range(count)
        ]
    )


@pytest.mark.parametrize("variates", ["parameter", "data"])
@pytest.mark.parametrize("name", MODELS)
def test_the_corrected_estimate_equals_its_numpy_twin(name, variates):
    model = prepare(config(name, control_variates=variates)).model
    theta, generator, rows = off_centre(model), np.random.default_rng(2), len(model.likelihood)
    truth, differences = twin(model, theta)
    known = truth - differences.sum()
    u = generator.random((1, 200))
    sample = differences[(u[0] * rows).astype(int)]
    expected = known + rows * sample.mean() - rows**2 / 200 * sample.var(ddof=1) / 2
    assert model.estimator(model.layout(Request(200)))(theta, u) == pytest.approx(expected, abs=1e-4)
    u = generator.standard_normal((1, rows))
    terms = differences[stats.norm.sf(u[0]) < 200 / rows] * rows / 200
    expected = known + terms.sum() - (1 - 200 / rows) * (terms**2).sum() / 2
    assert model.estimator(model.layout(Request(200, None, True)))(theta, u) == pytest.approx(expected, abs=1e-4)
    assert model.estimator(model.layout(Request(rows)))(theta, u) == pytest.approx(truth, abs=1e-6)


@pytest.mark.parametrize("correlated", [False, True])
def test_block_poisson_is_unbiased_only_with_its_signs(correlated):
    model = prepare(config("m1", {"T": 400}, control_variates="data", estimator="block_poisson")).model
    # Any constant may move from the differences to the control variates. This makes factors negative.
    variates, moved = model.variates, 1.3 * 2
    model.variates = replace(
        variates, level=variates.level + moved, shift=variates.shift + moved / len(model.likelihood)
    )
    ratios = replicate(model, off_centre(model, 1), 2, correlated, 20_000)
    error = ratios.std() / np.sqrt(len(ratios))
    assert abs(ratios.mean() - 1) < 4 * error < np.abs(ratios).mean() - 1


@pytest.mark.parametrize("correlated", [False, True])
def test_block_poisson_is_unbiased_and_positive_far_from_the_mode(correlated):
    model = prepare(config("logistic", {"T": 12_000}, estimator="block_poisson")).model
    ratios = replicate(model, off_centre(model, 30), 32, correlated, 500)
    assert ratios.min() == 0 and abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(len(ratios))


def test_the_poisson_count_is_cut_off_far_below_rounding():
    for rate in (1.0, 1e-5):
        tails = poisson_tails(rate)
        np.testing.assert_allclose(tails, stats.poisson.sf(np.arange(len(tails)), rate), rtol=1e-9)
        assert stats.poisson.sf(len(tails), rate) < 1e-29


@pytest.mark.parametrize("correlated", [False, True])
def test_the_predicted_bias_is_the_measured_one(correlated):
    model = prepare(config("m1", {"T": 400}, control_variates="data", clusters=18)).model
    theta = off_centre(model, 1)
    ratios = replicate(model, theta, 30, correlated, 20_000)
    predicted = np.exp(log_bias(twin(model, theta)[1], len(model.likelihood), 30, not correlated))
    assert abs(ratios.mean() - predicted) < 4 * ratios.std() / np.sqrt(len(ratios)) < abs(ratios.mean() - 1)


def test_too_small_a_subsample_gets_a_warning():
    model = prepare(config("m1", control_variates="data", clusters=10)).model
    thetas = model.fit.theta + np.random.default_rng(3).standard_normal((50, 2)) @ model.fit.factor.T

    def warnings(samples):
        return model.warnings(Posterior(thetas, {"subsample_size": np.full(50, samples)}, thetas[:0], thetas[:0]))

    assert "bias may move" in warnings(100)[0] and not warnings(3000)


def test_the_rows_of_a_rare_level_are_treated_exactly():
    generator = np.random.default_rng(4)
    frame = pd.DataFrame({"a": generator.normal(size=20_000), "b": np.arange(20_000) % 2000 == 7})
    frame["y"] = generator.random(20_000) < expit(frame["a"] - 2)
    variates = prepare(config("logistic"), frame).model.variates
    assert (variates.groups[frame["b"]] < 0).all() and variates.points.shape[1] + variates.least_samples < 200


def full_data_moments(model):
    """By Gauss-Hermite quadrature of the full likelihood times the prior."""
    size, likelihood = len(model.space), model.likelihood
    nodes, weights = np.polynomial.hermite_e.hermegauss(9 if size == 2 else 6)
    grid = np.stack(np.meshgrid(*[np.arange(len(nodes))] * size), axis=-1).reshape(-1, size)
    thetas = model.fit.theta + nodes[grid] @ model.fit.factor.T
    logs = (np.log(weights) + nodes**2 / 2)[grid].sum(axis=1)
    logs += [log_densities(likelihood, likelihood.rows @ coefficients(likelihood, theta)).sum() for theta in thetas]
    logs += model.space.log_priors(thetas).sum(axis=1)
    masses = np.exp(logs - logsumexp(logs))
    return masses @ thetas, np.sqrt(masses @ (thetas - masses @ thetas) ** 2)


@pytest.mark.parametrize("name", ["m1", "m2", "logistic"])
def test_both_estimators_reproduce_the_full_data_posterior(name, tmp_path):
    settings = {"mcmc.chains": 1, "mcmc.iterations": 6000, "mcmc.burn_in": 500}
    source = config(name, RARE)
    if name != "logistic":
        source = ROOT / "configs" / f"subsampling_{name}.yaml"
        method = prepare(source).experiment.methods[-1].model_dump(exclude_none=True)
        settings |= {"methods": [method], "mcmc.proposal": "auto"}
    means, sds = full_data_moments(prepare(source).model)
    for estimator in ("corrected", "block_poisson"):
        overrides = {**settings, "model.estimator": estimator}
        results = bpm_cli.run(source, out=tmp_path / estimator, overrides=overrides, jobs=1, quiet=True)
        row, summary = results.performance.iloc[0], results.summary
        assert (np.abs(summary["mean"] - means) < 0.15 * sds).all()
        np.testing.assert_allclose(summary["sd"], sds, rtol=0.1)
        assert 0 < row["data_fraction"] < 0.1
        assert row["posterior_error"] < 0.05 if estimator == "corrected" else row["negative_signs"] < 0.1


def test_control_variates_alone_fail_the_same_comparison():
    model = prepare(config("m1", {"T": 20_000}, control_variates="data", clusters=6)).model
    evaluate = model.variates.evaluator()
    means, sds = full_data_moments(model)
    thetas = means + sds * np.random.default_rng(5).uniform(-8, 8, (5000, 2))
    logs = np.array([evaluate(theta, np.empty(0, np.int64), np.empty(0)) for theta in thetas])
    assert (np.abs(np.exp(logs - logsumexp(logs)) @ thetas - means) > 0.15 * sds).any()


def test_an_explosive_series_gets_a_warning(tmp_path):
    source = config("m1", {"T": 1000, "parameters": {"beta1": 1.01}}) | {"mcmc": {"iterations": 2000, "chains": 1}}
    warnings = " ".join(bpm_cli.run(source, out=tmp_path / "out", jobs=1, quiet=True).warnings)
    assert "beta1 is piled against" in warnings and "residuals have a scale" in warnings


def test_a_gap_drops_only_the_pairs_that_touch_it():
    prepared = prepare(config("m1"), pd.DataFrame({"y": [1, 3, 2, np.nan, 5, 4, 7]}))
    assert prepared.model.likelihood.rows[:, 1].tolist() == [1, 3, 5, 4]
    assert any("starts afresh" in note for note in prepared.notes)


@pytest.mark.parametrize(
    ("name", "columns", "overrides", "cause"),
    [
        ("m1", {"y": np.full(20, 2.5)}, {}, "constant at 2.5"),
        ("m1", {"y": [1.0, 2.0]}, {}, "at least 3"),
        ("logistic", {"y": [0] * 5, "a": [1, 2, 4, 3, 9], "b": [1, 0, 0, 1, 1]}, {}, "no variation"),
        ("logistic", {"y": [0, 1, 2, 0], "a": [1, 2, 4, 3], "b": [1, 0, 0, 1]}, {}, "row 3.*0 or 1"),
        ("m1", None, {"methods": [{"N": 50, "G": 100}]}, r"N = 50\) is smaller than G = 100"),
        ("m1", None, {"methods": [{"N": 1}]}, "sample variance"),
        ("m1", None, {"methods": [{"numbers": "rqmc"}]}, "numbers: mc"),
        ("m1", None, {"model.family": "poisson"}, "belongs to likelihood: glm"),
        ("m1", None, {"data.simulate.parameters": {"beta1": 2}}, "explodes"),
    ],
)
def test_bad_input_is_refused_with_its_cause(name, columns, overrides, cause):
    with pytest.raises(bpm_cli.InputError, match=cause):
        prepare(config(name), columns and pd.DataFrame(columns), overrides)
