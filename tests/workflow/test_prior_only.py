"""A run that samples the prior, set against the prior's own distributions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bpm_cli
from tests.support import ROOT

PRIORS = {"Intercept": "normal(3, 2)", "b": "normal(0, 0.5)", "x": "cauchy(1, 2)", "sd": "half_normal(1.5)"}
SHORT = {"mcmc.iterations": 300, "mcmc.burn_in": 0}
RARE = 1e-3


@pytest.fixture(scope="module")
def frame():
    generator, rows = np.random.default_rng(1), np.arange(120)
    columns = {"g": rows // 4, "x": generator.normal(5, 1, 120), "f": np.array([*"abc"])[rows % 3]}
    return pd.DataFrame(columns | {"y": generator.normal(100, 1, 120)})


@pytest.fixture(scope="module")
def prior(frame, tmp_path_factory):
    how = {"out": tmp_path_factory.mktemp("prior"), "jobs": 1, "quiet": True}
    priors = PRIORS | {"sigma": "exponential(1)", "cor": "lkj(2)"}
    return bpm_cli.fit("y ~ x + f + (1 + x | g)", frame, priors=priors, prior_only=True, **how)


def is_from(draws, distribution):
    return stats.kstest(np.ravel(draws), distribution.cdf).pvalue > RARE


def test_the_draws_are_the_prior_s_whatever_the_data(prior):
    expected = {
        "Intercept": stats.norm(3, 2),
        "x": stats.cauchy(1, 2),
        "f[T.c]": stats.norm(0, 0.5),
        "sd_g__Intercept": stats.halfnorm(0, 1.5),
        "cor_g__Intercept__x": stats.beta(2, 2, -1, 2),
        "sigma": stats.expon(),
    }
    draws = prior.draws()
    assert [name for name, each in expected.items() if not is_from(draws[name], each)] == []
    assert not is_from(draws["Intercept"], stats.norm(3.3, 2))
    assert (prior.warnings, prior.failed_checks) == ([], [])
    assert "log_marginal_likelihood" not in prior.record


def test_each_group_s_effects_are_drawn_given_the_sds(prior):
    joint = prior.to_arviz(log_likelihood=False)["posterior"]
    for effect in "Intercept", "x":
        assert is_from(joint["r_g"].sel(g__effect=effect) / joint[f"sd_g__{effect}"], stats.norm())


def test_the_page_checks_the_prior_and_no_fit(prior):
    page = (prior.folder / "report.html").read_text("utf-8")
    assert "Prior predictive check" in page and "Posterior" not in page and "residuals.csv" not in page
    means = prior.table("prior_predictions").set_index("check").loc["mean"]
    assert means["observed"] == pytest.approx(100, abs=0.5) and 0 < means["q50"] < 16


def test_every_command_works_on_the_folder_or_says_why_not(bpm, prior, frame):
    pd.testing.assert_frame_equal(bpm_cli.load(prior.folder).predict(quiet=True), prior.predict(quiet=True))
    for command in ["predict"], ["means", "--by", "f"], ["hypothesis", "x > 1"]:
        done = bpm(command[0], prior.folder, *command[1:], "--out", "answers")
        assert done.status == 0 and "from the prior alone" in done.errors
    assert pd.read_csv("answers/hypothesis.csv")["probability"][0] == pytest.approx(0.5, abs=0.04)
    assert "priors alone" in bpm("summary", prior.folder).output
    done = bpm("compare", prior.folder, prior.folder)
    assert done.status == 2 and "--prior-only" in done.errors


def test_the_config_records_it_and_a_resumed_run_keeps_its_draws(bpm, frame):
    frame.to_csv("d.csv", index=False)
    assert bpm("fit", "d.csv", "y ~ x", "--prior-only", "--set", "mcmc.iterations=500", "--jobs", 1).status == 0
    first = bpm_cli.load("results/d-prior").draws()
    again = bpm_cli.run("results/d-prior/config.yaml", jobs=1, quiet=True)
    assert again.is_prior and again.draws().equals(first)
    more = ["--out", "results/d-prior", "--resume", "--set", "mcmc.iterations=600", "--jobs", 1]
    assert bpm("run", "results/d-prior/config.yaml", *more).status == 0
    assert bpm_cli.load("results/d-prior").draws().isel(draw=slice(400)).equals(first)
    done = bpm("fit", "d.csv", "y ~ x", *more)
    assert done.status == 2 and "prior_only was True" in done.errors


def test_no_response_informs_a_prediction_through_its_series(frame):
    priors = {"Intercept": "normal(0, 1)", "sigma": "constant(1)", "ar": "uniform(0.8, 0.9)"}
    how = {"priors": priors, "overrides": SHORT, "jobs": 1, "quiet": True}
    results = bpm_cli.fit("y ~ ar(time = t, gr = g)", frame.assign(t=np.arange(120) % 4), prior_only=True, **how)
    assert results.predict(quiet=True)["mean"].abs().max() < 0.2  # The responses are near 100.


def test_an_improper_prior_is_refused_by_name(bpm):
    done = bpm("run", ROOT / "configs/diffusion.yaml", "--prior-only")
    assert done.status == 2 and "beta ~ flat, sigma ~ log_uniform" in done.errors


@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("choice", "predictive_check"),
        ("compartments", "simulations"),
        ("state_space", "simulations"),
        ("abc", "summary"),
    ],
)
def test_other_kinds_simulate_from_their_priors(name, table):
    results = bpm_cli.run(ROOT / f"configs/{name}.yaml", prior_only=True, overrides=SHORT, jobs=1, quiet=True)
    assert results.performance["acceptance"].tolist() == [1.0]
    assert results.table(table)["q50"].notna().all()
    assert "innovations" not in results._tables
