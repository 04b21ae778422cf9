"""A user's nonlinear mixed model, and an N for each unit in a user's own estimator."""

import json

import numba
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

import bpm_cli
from bpm_cli import CustomModel, InputError, PanelModel
from bpm_cli.models.base import Request
from bpm_cli.randomness.source import Source
from bpm_cli.workflow.prepare import prepare
from tests.support import shared_file, standard_errors_from

FRAME = pd.DataFrame({"g": np.tile(np.arange(5), 3)}).assign(
    y=lambda frame: np.array([1.0, 2.2, 0.4, 3.0, 1.6])[frame.g] + np.random.default_rng(0).normal(0, 0.3, 15)
)


def level(p, data):
    return -0.5 * ((data.y - p.a) / 0.3) ** 2


def two_modes(p, data):
    return -0.5 * ((data.y - p.a**2 - 0.2 * p.b) / 0.3) ** 2


def ridge(p, data):
    return -0.5 * ((data.y - p.a * p.b) / 0.3) ** 2


def ring(p, data):
    return -0.5 * ((data.y - p.a**2 - p.b**2) / 0.3) ** 2


def panel(function=level, **arguments):
    usual = {"parameters": {"a": "normal(0, 2)"}, "group": "g", "varying": ["a"], "log_density": function}
    return PanelModel(**usual | arguments)


@pytest.mark.parametrize("function", [two_modes, ridge, ring])
def test_hard_shapes_keep_the_estimate_unbiased_and_its_variance_small(function):
    definition = panel(function, parameters=dict.fromkeys("ab", "normal(0, 2)"), varying=["a", "b"])
    model = prepare({"model": definition}, FRAME).model.centred_at(np.array([0.5, 0.5, 1.0, 1.0]))
    theta, axis = np.array([0.1, 0.7, 1.2, 0.8]), np.arange(-7, 7, 0.025)
    point = pd.Series({"a": axis[:, np.newaxis], "b": axis})
    prior = norm.logpdf(point.a, 0.1, 1.2) + norm.logpdf(point.b, 0.7, 0.8) + 2 * np.log(0.025)
    exact = [
        logsumexp(prior + sum(function(point, row) for row in rows.itertuples())) for _, rows in FRAME.groupby("g")
    ]
    layout = model.layout(Request(10_000))
    log_weights = model.estimator(layout).log_weights(theta, Source(layout).draw(np.random.default_rng(1)))
    ratios = np.exp(log_weights.reshape(5, -1) - np.array(exact)[:, np.newaxis])
    assert max(standard_errors_from(each, 1) for each in ratios) < 4
    assert standard_errors_from(ratios, 0.9) > 8  # So a lost mode of a tenth of the mass would show.
    assert ratios.var(axis=1).max() < 3
    assert (ratios.max(axis=1) / ratios.sum(axis=1)).max() < 0.01


def test_only_the_groups_with_two_modes_get_a_mixture():
    definition = panel(lambda p, data: -0.5 * ((data.y - np.where(data.g == 3, p.a**2, p.a)) / 0.3) ** 2)
    model, theta = prepare({"model": definition}, FRAME).model, np.array([0.2, 1.5])
    axis, layout = np.arange(-7, 7, 0.01)[:, np.newaxis], model.layout(Request(2000))
    rows = definition.log_density(pd.Series({"a": axis}), pd.Series({k: v.to_numpy() for k, v in FRAME.items()}))
    exact = logsumexp(rows.reshape(-1, 3, 5).sum(axis=1) + norm.logpdf(axis, *theta) + np.log(0.01), axis=0)
    model = model.centred_at(theta)
    estimates = model.estimator(layout).unit_estimates(theta, Source(layout).draw(np.random.default_rng(1)))
    np.testing.assert_allclose(estimates, exact, atol=0.02)
    assert list(np.ptp(model.integrator.density.shares, axis=0) > 0) == [False, False, False, True, False]


def exact_posterior():
    """Of `level`, whose groups' means are normal: the means of a and of its sd, and of the first group's effect."""
    a, sd = np.meshgrid(np.linspace(-5, 7, 301), np.arange(0.01, 5, 0.02))
    means = FRAME.groupby("g").y.mean()
    masses = norm.pdf(a, 0, 2) * norm.pdf(sd) * np.prod([norm.pdf(m, a, np.sqrt(sd**2 + 0.03)) for m in means], axis=0)
    return [(each * masses).sum() / masses.sum() for each in (a, sd, (means[0] - a) * sd**2 / (sd**2 + 0.03))]


def test_five_groups_match_the_exact_posterior(tmp_path):
    config = {"model": panel(), "priors": {"sd": "half_normal(1)"}, "mcmc": {"target_ess": 3000}}
    summary, exact = bpm_cli.run(config, FRAME, jobs=1, quiet=True, out=tmp_path).summary, exact_posterior()
    assert list(summary["parameter"]) == ["a", "sd_g__a"]
    assert (abs(summary["mean"] - exact[:2]) < 4 * summary["mcse"]).all()
    assert pd.read_csv(tmp_path / "effects.csv")["mean"][0] == pytest.approx(exact[2], abs=0.06)


def test_numba_gives_the_same_estimate():
    models = [prepare({"model": panel(each)}, FRAME).model for each in (level, numba.njit(level))]
    layout, theta = models[0].layout(Request(3)), np.array([1.0, 0.8])
    u = Source(layout).draw(np.random.default_rng(0))
    plain, compiled = (model.centred_at(theta).estimator(layout)(theta, u) for model in models)
    assert compiled == pytest.approx(plain)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"varying": ["b"]}, "'b', which is no parameter"),
        ({"varying": "a"}, "a list"),
        ({"group": "h"}, "no such column"),
        ({"log_density": lambda p, data: level(p, data).sum(axis=1)}, "Do not sum over rows"),
        ({"log_density": lambda p, data: level(p, data) - p.a.mean()}, "other groups' or other samples'"),
        ({"log_density": lambda p, data: np.log(data.y - 2 + 0 * p.a)}, "data row 1"),
        ({"log_density": lambda p, data: p.missing}, "AttributeError"),
    ],
)
def test_mistakes_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        bpm_cli.check(panel(**arguments), FRAME)


@pytest.mark.parametrize("samples", ["adaptive", [8, 20, 8, 30, 12]])
def test_a_users_weights_may_have_an_n_for_each_unit(samples):
    model = CustomModel(
        parameters={"a": "normal(0, 2)", "sd": "half_normal(1)"},
        prepare=lambda frame: frame.groupby("g").mean(),
        log_estimate=lambda theta, u, data: -0.5 * (data.y[:, None] - theta[0] - theta[1] * u) ** 2 / 0.03,
        units=5,
    )
    config = {"model": model, "methods": [{"N": samples, "G": 5, "numbers": "mc"}]}
    summary = bpm_cli.run(
        config | {"mcmc": {"iterations": 1500, "burn_in": 300, "chains": 2}}, FRAME, jobs=1, quiet=True
    ).summary
    assert (abs(summary["mean"] - exact_posterior()[:2]) < 4 * summary["mcse"]).all()


def test_theophylline_matches_its_reference():
    def log_density(p, data):
        ka, k, volume = np.exp(p.log_ka), np.exp(p.log_cl - p.log_v), np.exp(p.log_v)
        mean = data.Dose * ka / (volume * (ka - k)) * (np.exp(-k * data.Time) - np.exp(-ka * data.Time))
        return -0.5 * ((data.conc - mean) / p.sigma) ** 2 - np.log(p.sigma)

    case = json.loads(shared_file("reference/theophylline.json").read_text())
    priors = dict(case["model"]["priors"])
    config = {"priors": {"sd": priors.pop("sd")}, "mcmc": {"target_ess": 1500}}
    config["model"] = PanelModel(parameters=priors, group="Subject", varying=[*priors][:3], log_density=log_density)
    for row in bpm_cli.run(config, shared_file("data/theophylline.csv"), jobs=1, quiet=True).summary.itertuples():
        expected = case["parameters"][row.parameter]
        assert abs(row.mean - expected["mean"]) < 0.15 * expected["sd"]
        assert row.sd == pytest.approx(expected["sd"], rel=0.12)
