"""Every family in a series and in a subsampled regression, and what their default priors leave unchanged."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bpm_cli
from bpm_cli.families.registry import FAMILIES
from bpm_cli.models.base import Request
from bpm_cli.randomness.source import Source
from bpm_cli.workflow.prepare import prepare

KEYS = {name: {"family": name} for name in FAMILIES if name != "volatility"}
KEYS["binomial"] |= {"trials": "n"}
KEYS["betabinomial"] |= {"trials": "n"}
KEYS["inflated"] = {"family": "poisson", "zi": "~ x"}
KEYS["dispersion"] = {"family": "gaussian", "dispersion": "~ x"}
KEYS["censored"] = {"family": "weibull"}


def simulated(kind, name, length):
    """A model, and the theta that made its data."""
    section = {"kind": kind, "formula": "y ~ x", **KEYS[name]}
    prepared = prepare({"model": section, "data": {"simulate": {"T": length}}})
    model = prepared.model
    if name == "censored":
        generator = np.random.default_rng(1)
        frame = pd.DataFrame({"y": generator.weibull(5, length), "x": generator.normal(size=length)})
        frame = frame.assign(late=(frame.y > 1.05).astype(int), y=frame.y.clip(upper=1.05))
        model = prepare({"model": section | {"formula": "y | cens(late) ~ x"}}, frame).model
        prepared.truth["Intercept"] = 0.0
    return model, np.array([prepared.truth[each] for each in model.space.names])


def estimates(model, theta, samples, count):
    layout, generator = model.layout(Request(samples)), np.random.default_rng(2)
    estimator, source = model.estimator(layout), Source(layout)
    return np.array([estimator(theta, source.draw(generator)) for _ in range(count)])


@pytest.mark.parametrize("name", KEYS)
def test_a_series_estimate_is_unbiased_against_a_grid_filter(name):
    model, theta = simulated("state_space", name, 25)
    level, phi, sigma, given = model.series.at(theta)
    grid, width = np.linspace(-10, 10, 801, retstep=True)
    moves, masses = (
        stats.norm.pdf(grid, phi * grid[:, None], sigma),
        stats.norm.pdf(grid, 0, sigma / (1 - phi**2) ** 0.5),
    )
    for densities in np.exp(given.pointwise(level + grid[:, None])).T:
        total, masses = masses @ densities * width, (masses * densities) @ moves * width
    ratios = np.exp(estimates(model.centred_at(theta), theta, 2, 600)) / total
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(len(ratios)) + 1e-8 < 0.1


@pytest.mark.parametrize("name", KEYS)
def test_a_subsample_finds_the_full_likelihood_around_the_mode(name):
    model, truth = simulated("subsampling", name, 8000)
    model = model.centred_at(model.fit.theta)
    assert name == "censored" or model.fit.squared_distance(truth) < 25
    theta = model.fit.theta + model.fit.factor.sum(axis=1)
    errors = estimates(model, theta, samples := model.preferences.least_samples, 100) - model.likelihood.value(theta)
    assert abs(errors.mean()) < 0.05 and errors.std() < 0.3
    assert samples + model.variates.points.shape[1] < 1500


def test_a_familys_phi_and_sigma_give_way_to_the_states():
    names = {name: simulated("state_space", name, 25)[0].space.names[2:] for name in ("nbinom1", "dispersion")}
    assert names["nbinom1"] == ["phi", "sigma", "obs_phi"]
    assert names["dispersion"] == ["phi", "sigma", "obs_sigma_Intercept", "obs_sigma_x"]


def test_the_chains_scale_is_one_to_one_and_carries_the_prior_over():
    priors = {"coefficients": "normal(1, 2)", "phi": "uniform(-0.3, 1)", "sigma": "exponential(1)"}
    config = {"model": {"kind": "state_space", "formula": "y ~ x", "family": "poisson"}, "priors": priors}
    space = prepare(config | {"data": {"simulate": {"T": 25}}}).model.space
    for theta in np.array([[0.5, -1, 0.999, 0.2], [3, 2, -0.29, 1.5], [1, 1, 0.4, 0.01]]):
        position = space.unconstrain(theta)
        back, log_density = space.constrain(position)
        up, down = (space.constrain_many(position + step * np.eye(4))[0] for step in (1e-5, -1e-5))
        prior = stats.norm.logpdf(theta[:2], 1, 2).sum() - np.log(1.3) - theta[3]
        assert back == pytest.approx(theta)
        assert log_density + space.log_normaliser(theta) == pytest.approx(
            prior + np.linalg.slogdet((up - down) / 2e-5)[1]
        )


def predictor_draws(section, frame, places, priors=None):
    """The summaries of the predictor at two values of x, and of any other parameters."""
    config = {"model": section, "priors": priors or {}, "mcmc": {"iterations": 3000, "burn_in": 300, "chains": 1}}
    draws = bpm_cli.run(config, frame, jobs=1, quiet=True).draws()
    columns = [draws["Intercept"] + place * draws["x"] for place in places]
    columns += [draws[name] for name in ("phi", "sigma") if name in draws]
    return np.array([column.to_numpy().ravel() for column in columns])


def standard_errors_apart(first, second):
    """For the means and the mean absolute deviations, with errors from batch means."""
    centre = first.mean(axis=1, keepdims=True)
    batches = [np.vstack([each, np.abs(each - centre)]).reshape(-1, 30, 90).mean(axis=2) for each in (first, second)]
    gaps = np.abs(batches[0].mean(axis=1) - batches[1].mean(axis=1))
    return (gaps / np.sqrt(sum(each.var(axis=1, ddof=1) for each in batches) / 30)).max()


@pytest.mark.parametrize("kind", ["state_space", "subsampling"])
def test_shifting_scaling_and_shuffling_leave_the_predictions_posterior_unchanged(kind):
    generator, section = np.random.default_rng(3), {"kind": kind, "formula": "y ~ x", "family": "poisson"}
    x = np.linspace(-1, 1, 60)
    frame = pd.DataFrame({"step": np.arange(60), "x": x, "y": generator.poisson(np.exp(generator.normal(x, 0.4)))})
    section |= {"time": "step"} if kind == "state_space" else {}
    plain = predictor_draws(section, frame, [-1, 1])
    for shift, scale in (2010, 10), (0, 1e-4), (-3e8, 1e3):
        moved, places = frame.assign(x=shift + scale * x).sample(frac=1, random_state=4), [shift - scale, shift + scale]
        assert standard_errors_apart(plain, predictor_draws(section, moved, places)) < 4
    # A stated prior keeps its meaning, and so does depend on where the zero is.
    stated = predictor_draws(section, moved, places, {"coefficients": "normal(0, 10)"})
    assert standard_errors_apart(plain, stated) > 4
