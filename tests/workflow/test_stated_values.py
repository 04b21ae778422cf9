"""Constants, bounds and `bpm loglik`, against closed forms and quadrature."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bpm_cli
from bpm_cli.results.likelihood import Replicates, averaged
from bpm_cli.workflow.loglik import parse_values
from tests.execution.helpers import run, same_draws
from tests.support import standard_errors_from

_generator = np.random.default_rng(5)
GROUP, ITEM = np.arange(60) % 10, np.arange(60) // 10
X, Z = _generator.normal(2, 1, 60), _generator.normal(-1, 1, 60)
_predictor = 0.3 * X + _generator.normal(0, 0.6, 10)[GROUP]
ROWS = pd.DataFrame({"g": GROUP, "item": ITEM, "x": X, "z": Z, "y": _generator.normal(_predictor)})
ROWS["count"] = _generator.poisson(np.exp(_predictor))
ROWS["grade"] = np.digitize(_predictor + _generator.logistic(size=60), [0, 1.5]) + 1
SAME_GROUP, SAME_ITEM = np.equal.outer(GROUP, GROUP), np.equal.outer(ITEM, ITEM)

CROSSED = {"kind": "panel", "formula": "y ~ x + (1 | g) + (1 | item)"}
GIVEN = {"x": 0.25, "sd_g__Intercept": 0.7, "sd_item__Intercept": 0.3, "sigma": 1.1}
COVARIANCE = 0.49 * SAME_GROUP + 0.09 * SAME_ITEM + 1.21 * np.eye(60)


def constants(values):
    return {name: f"constant({value})" for name, value in values.items()}


def assert_likelihood(config, at, exact, data=ROWS):
    found = bpm_cli.loglik(config, data, at=at, quiet=True)
    assert found["se"][0] < 0.05 and not found.attrs["warnings"]  # So that a lost constant would show.
    assert abs(found["log_likelihood"][0] - exact) < 4 * found["se"][0] + 1e-5


def over_effects(log_densities, sd):
    """By Gauss and Hermite, given a function from a column of effects to each row's log density at each."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    by_group = log_densities(sd * nodes[:, None]) @ np.eye(10)[GROUP]
    return special.logsumexp(by_group, b=weights[:, None] / weights.sum(), axis=0).sum()


def test_the_likelihood_is_at_the_stated_coefficients_though_a_run_integrates_them():
    exact = stats.multivariate_normal(0.4 + 0.25 * X, COVARIANCE).logpdf(ROWS["y"])
    assert_likelihood({"model": CROSSED, "priors": constants(GIVEN)}, {"Intercept": 0.4}, exact)


def test_the_likelihood_takes_correlations_as_the_outputs_show_them():
    at = {"Intercept": 0.1, "sd_g__Intercept": 0.8, "sd_g__x": 0.3, "sd_g__z": 0.5, "sigma": 0.9}
    at |= {"cor_g__Intercept__x": -0.5, "cor_g__Intercept__z": 0.3, "cor_g__x__z": 0.4}
    loadings = np.column_stack([np.ones(60), X, Z]) * [0.8, 0.3, 0.5]
    shared = loadings @ [[1, -0.5, 0.3], [-0.5, 1, 0.4], [0.3, 0.4, 1]] @ loadings.T
    exact = stats.multivariate_normal(np.full(60, 0.1), shared * SAME_GROUP + 0.81 * np.eye(60)).logpdf(ROWS["y"])
    assert_likelihood({"model": {"kind": "panel", "formula": "y ~ 1 + (1 + x + z | g)"}}, at, exact)


@pytest.mark.parametrize("keys", [{}, {"importance": "prior"}, {"coefficients": "u"}])
def test_the_likelihood_of_counts_by_each_estimator(keys):
    model = {"kind": "panel", "formula": "count ~ x + (1 | g)", "family": "poisson", **keys}
    exact = over_effects(lambda effect: stats.poisson.logpmf(ROWS["count"], np.exp(0.2 * X - 0.1 + effect)), 0.5)
    assert_likelihood({"model": model}, {"Intercept": -0.1, "x": 0.2, "sd_g__Intercept": 0.5}, exact)


@pytest.mark.parametrize("coefficients", ["theta", "u"])
def test_the_likelihood_at_stated_thresholds(coefficients):
    model = {"kind": "panel", "formula": "grade ~ x + (1 | g)", "family": "cumulative", "coefficients": coefficients}
    cuts = np.array([-np.inf, 0.2, 1.4, np.inf])
    upper, lower = cuts[ROWS["grade"]] - 0.4 * X, cuts[ROWS["grade"] - 1] - 0.4 * X
    exact = over_effects(lambda effect: np.log(special.expit(upper - effect) - special.expit(lower - effect)), 0.6)
    at = {"x": 0.4, "sd_g__Intercept": 0.6, "Intercept[1]": 0.2, "Intercept[2]": 1.4}
    assert_likelihood({"model": model}, at, exact)


def test_the_likelihood_of_a_series():
    model = {"kind": "state_space", "formula": "y ~ x", "family": "gaussian", "time": False}
    covariance = 0.25 / (1 - 0.36) * 0.6 ** np.abs(np.subtract.outer(range(60), range(60))) + 0.81 * np.eye(60)
    exact = stats.multivariate_normal(0.1 + 0.3 * X, covariance).logpdf(ROWS["y"])
    at = {"Intercept": 0.1, "x": 0.3, "phi": 0.6, "sigma": 0.5, "obs_sigma": 0.9}
    assert_likelihood({"model": model}, at, exact)


def test_the_likelihood_of_a_diffusion_is_that_of_its_euler_steps():
    model = {"kind": "diffusion", "process": "ou", "column": "x", "time": False, "delta": 1, "M": 4}
    kept = 1 - 0.8 / 4
    sd = 1.3 * math.sqrt(sum(kept ** (2 * step) / 4 for step in range(4)))
    exact = stats.norm.logpdf(X[1:], 2 + kept**4 * (X[:-1] - 2), sd).sum()
    assert_likelihood({"model": model}, {"alpha": 2, "beta": 0.8, "sigma": 1.3}, exact)


def test_the_likelihood_of_subsampled_rows_far_from_their_mode():
    model = {"kind": "subsampling", "formula": "count ~ x", "family": "poisson", "estimator": "block_poisson"}
    exact = stats.poisson.logpmf(ROWS["count"], np.exp(1 - 0.5 * X)).sum()
    assert_likelihood({"model": model}, {"Intercept": 1, "x": -0.5}, exact)


def test_the_likelihood_of_a_subsampled_autoregression():
    model = {"kind": "subsampling", "column": "y", "df": 5, "form": "intercept", "time": False}
    y = ROWS["y"].to_numpy()
    assert_likelihood(
        {"model": model}, {"beta0": 0.3, "beta1": 0.2}, stats.t.logpdf(y[1:] - 0.3 - 0.2 * y[:-1], 5).sum()
    )


def test_the_likelihood_of_compartments_outside_the_prior():
    """Each of 30 heads leaves on a day or never, and half are seen, so the counts are multinomial."""
    model = {"kind": "compartments", "time": "day", "start": 0, "step": 1, "initial": {"I": 30}}
    model |= {"flows": {"out": {"from": "I", "rate": "gamma"}}, "observe": {"seen": "binomial(out, 0.5)"}}
    chances = -np.diff(np.exp(-0.4 * np.arange(4))) / 2
    exact = stats.multinomial.logpmf([6, 3, 2, 19], 30, [*chances, 1 - chances.sum()])
    config = {"model": model, "priors": {"gamma": "uniform(0.1, 0.3)"}}
    assert_likelihood(config, {"gamma": 0.4}, exact, pd.DataFrame({"day": [1, 2, 3], "seen": [6, 3, 2]}))


@pytest.mark.parametrize("units", [1, 50])
def test_the_standard_error_is_that_of_the_estimate(units):
    generator = np.random.default_rng(1)
    logs = generator.normal(-0.25, math.sqrt(0.5), (400, 80, units))
    found = [averaged(Replicates(each, np.ones(80), 1.0), 1) for each in logs]
    scores = np.array([each.log_likelihood / each.se for each in found])
    assert abs(scores.mean()) < 0.2 and 0.85 < scores.std() < 1.15  # Four standard errors of each.


def test_the_command_writes_its_row_and_warns_of_a_noisy_estimate(bpm, tmp_path):
    (tmp_path / "toy.yaml").write_text("model: {kind: toy, variance: 3}\nmethods: [{N: 2}]\n")
    done = bpm("loglik", "toy.yaml", "--at", "theta=1/2", "--out", "out")
    row = pd.read_csv("out/loglik.csv").iloc[0]
    assert done.status == 0 and "Warning" not in done.errors
    assert list(row.index[:4]) == ["log_likelihood", "se", "variance", "cpu_seconds"]
    assert abs(row["log_likelihood"]) < 4 * row["se"] and row["variance"] == pytest.approx(1.5, rel=0.05)
    assert "outweigh" in bpm("loglik", "toy.yaml", "--at", "theta=0", "--set", "model.variance=20000").errors
    for at, message in [("", "none for theta"), ("thet=1", "mean 'theta'"), ("theta", "NAME="), ("theta=x", "number")]:
        done = bpm("loglik", "toy.yaml", "--at", at)
        assert done.status == 2 and message in done.errors
    assert "bpm loglik" in bpm("run", "toy.yaml", "--set", "priors.theta=constant(1)").errors


def test_a_name_may_hold_commas_and_equals_signs():
    assert parse_values(["bs(x, df=4)[1]=2, a[T.b,c]= -1", "c=3,"]) == {
        "bs(x, df=4)[1]": "2",
        "a[T.b,c]": "-1",
        "c": "3",
    }


@pytest.mark.parametrize("low", [-math.inf, 0.1])
def test_the_posterior_and_the_evidence_are_those_given_the_constants(tmp_path, low):
    priors = constants(GIVEN) | {"Intercept": {"prior": "normal(0, 2)", "low": low, "start": 3}}
    results = run({"model": CROSSED, "priors": priors}, data=ROWS, out=tmp_path)
    residuals, weights = ROWS["y"] - 0.25 * X, np.linalg.solve(COVARIANCE, np.ones(60))
    sd = (weights.sum() + 1 / 4) ** -0.5
    mean = sd**2 * weights @ residuals
    exact = stats.truncnorm((low - mean) / sd, math.inf, mean, sd)
    draws = results.draws()["Intercept"].to_numpy()
    assert standard_errors_from(draws, exact.mean()) < 4 < standard_errors_from(draws, exact.mean() + exact.std() / 4)
    assert standard_errors_from((draws - exact.mean()) ** 2, exact.var()) < 4

    evidence = stats.multivariate_normal(cov=COVARIANCE + 4).logpdf(residuals)
    evidence += stats.norm.logsf(low, mean, sd) - stats.norm.logsf(low, 0, 2)
    record = results.record
    assert abs(record["log_marginal_likelihood"] - evidence) < 4 * record["log_marginal_likelihood_se"] + 1e-6

    fixed = results.summary.set_index("parameter").loc[list(GIVEN)]
    assert fixed["mean"].tolist() == fixed["q2.5"].tolist() == list(GIVEN.values())
    assert (fixed["sd"] == 0).all() and fixed["r_hat"].isna().all() and (results.draws()["x"] == 0.25).all()
    assert results.performance["status"][0] == "converged" and not results.warnings
    assert same_draws(run(tmp_path / "config.yaml", data=ROWS, out=tmp_path, resume=True), results)
