"""Whole fits against references and quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import bpm_cli
from bpm_cli.tuning import importance
from bpm_cli.workflow.prepare import prepare
from tests.support import reference

PRIORS = {"coefficients": "normal(0, 10)", "sd": "half_normal(2.5)"}


def fit(formula, family, data, priors=PRIORS, **mcmc):
    config = {"model": {"kind": "panel", "formula": formula, "family": family}, "priors": priors, "mcmc": mcmc}
    return bpm_cli.run(config, data, jobs=1, quiet=True)


def assert_matches(results, expected, means, sds=0.1):
    ours, theirs = results.summary.set_index("parameter"), pd.DataFrame(expected).T
    assert sorted(ours.index) == sorted(theirs.index)
    assert ((ours["mean"] - theirs["mean"]).abs() < means * theirs["sd"]).all()
    assert ((ours["sd"] / theirs["sd"] - 1).abs() < sds).all()


@pytest.mark.parametrize("name", ["skin", "cbpp", "contraception", "epil", "ohio", "wine", "owls"])
def test_the_default_method_reproduces_each_reference(name):
    case = reference(name)
    results = bpm_cli.run(case["config"], overrides={"mcmc.iterations": 6000, "mcmc.burn_in": 500}, jobs=1, quiet=True)
    assert_matches(results, case["parameters"], means=0.1)
    assert results.warnings == []


@pytest.mark.parametrize("rule", ["static", "adaptive"])
def test_the_papers_rules_reproduce_the_skin_reference(rule):
    case = reference("skin")
    changes = {"model.importance": "prior", "methods": [{"N": rule, "G": 99}], "mcmc.chains": 1}
    changes |= {"mcmc.iterations": 15_000, "mcmc.burn_in": 2000, "mcmc.proposal": "random_walk"}
    summary = bpm_cli.run(case["config"], overrides=changes, jobs=1, quiet=True).summary
    expected = pd.DataFrame(case["parameters"]).T.to_numpy()
    assert (abs(summary["mean"] - expected[:, 0]) < 4 * summary["mcse"] + 0.03 * expected[:, 1]).all()


def awkward_data(case):
    generator = np.random.default_rng(0)
    family, lengths, level, sd = {
        "single rows": ("poisson", [1] * 110 + [4] * 10, 0.0, 1.0),
        "all zero": ("poisson", [3] * 120, -4.0, 2.0),
        "huge sd": ("bernoulli", [6] * 80, -1.0, 6.0),
        "three groups": ("poisson", [5] * 3, 1.0, 0.5),
        "no group effect": ("bernoulli", [8] * 25, 0.0, 0.0),
    }[case]
    group = np.repeat(np.arange(len(lengths)), lengths)
    eta = level + sd * generator.standard_normal(len(lengths))[group]
    y = generator.poisson(np.exp(eta)) if family == "poisson" else generator.binomial(1, expit(eta))
    return family, pd.DataFrame({"y": y, "g": group})


def exact_intercept_model(family, data, summary):
    """The posterior on a grid of (Intercept, sd), with each group's effect integrated on a grid too."""
    (level, spread), (sd, sd_spread) = summary[["mean", "sd"]].to_numpy()
    levels = np.linspace(level - 12 * spread, level + 12 * spread, 161)
    sds = (np.arange(120) + 0.5) / 120 * (sd + 10 * sd_spread)
    v = np.linspace(-7, 7, 281)
    eta, masses = levels[:, None, None] + sds[:, None] * v, stats.norm.logpdf(v) + np.log(v[1] - v[0])
    totals = data.groupby("g")["y"].agg(["sum", "size"])
    cumulant = np.exp(eta) if family == "poisson" else np.logaddexp(0, eta)
    log_joint = stats.norm.logpdf(levels, 0, 10)[:, None] + stats.halfnorm.logpdf(sds, scale=2.5)
    log_joint += (stats.poisson.logpmf(data["y"], 1) + 1).sum() if family == "poisson" else 0
    for (total, size), count in totals.value_counts().items():
        log_joint += count * logsumexp(total * eta - size * cumulant + masses, axis=2)
    weights = np.exp(log_joint - logsumexp(log_joint))
    first = np.exp(totals["sum"].iloc[0] * eta - totals["size"].iloc[0] * cumulant + masses)
    effect = (weights * np.nan_to_num((first * sds[:, None] * v).sum(axis=2) / first.sum(axis=2))).sum()
    moments = []
    for values, mass in ((levels, weights.sum(axis=1)), (sds, weights.sum(axis=0))):
        moments.append([mass @ values, np.sqrt(mass @ (values - mass @ values) ** 2)])
    return (np.array(moments), logsumexp(log_joint) + np.log((levels[1] - levels[0]) * (sds[1] - sds[0])), effect)


@pytest.mark.parametrize("case", ["single rows", "all zero", "huge sd", "three groups", "no group effect"])
def test_awkward_data_agree_with_quadrature(case):
    family, data = awkward_data(case)
    results = fit("y ~ 1 + (1 | g)", family, data, target_ess=5000)
    with np.errstate(all="ignore"):
        moments, marginal, effect = exact_intercept_model(family, data, results.summary)
    summary, record, first = results.summary, results.record, results.table("effects").iloc[0]
    assert results.warnings == []
    assert (abs(summary["mean"] - moments[:, 0]) < 4 * summary["mcse"]).all()
    assert summary["sd"].to_numpy() == pytest.approx(moments[:, 1], rel=0.1)
    assert abs(record["log_marginal_likelihood"] - marginal) < 4 * record["log_marginal_likelihood_se"] < 0.2
    assert abs(first["mean"] - effect) < 4 * first["sd"] / np.sqrt(600)


@pytest.mark.parametrize("right", [True, False])
def test_a_marginal_likelihood_pooled_from_cheap_estimates_agrees_with_quadrature(monkeypatch, right):
    """As with very many panels, N stays at 1. The wrong version keeps the picked numbers' own estimate."""
    pool, counts = importance.Weigher._numbers, set()

    def watched(weigher):
        counts.add(weigher.pooled)
        u, correction = pool(weigher)
        return u, correction if right else 0.0

    monkeypatch.setattr(importance.Weigher, "_numbers", watched)
    monkeypatch.setattr(importance, "_MOST_WORK", 0)
    monkeypatch.setattr(importance, "_VARIANCE", 0.1)
    family, data = awkward_data("three groups")
    model = {"kind": "panel", "formula": "y ~ 1 + (1 | g)", "family": family, "importance": "prior"}
    results = bpm_cli.run({"model": model, "priors": PRIORS}, data, jobs=1, quiet=True)
    with np.errstate(all="ignore"):
        exact = exact_intercept_model(family, data, results.summary)[1]
    error = results.record["log_marginal_likelihood_se"]
    assert min(counts) > 1
    assert error < 0.1
    assert (abs(results.record["log_marginal_likelihood"] - exact) < 4 * error) == right


def tidy_data(level=0.0):
    generator = np.random.default_rng(1)
    group, age = np.repeat(np.arange(40), 5), generator.normal(50, 10, 200).round()
    eta = level + 0.02 * (age - 50) + 0.7 * generator.standard_normal(40)[group]
    return pd.DataFrame({"y": generator.poisson(np.exp(eta)), "age": age, "g": group})


def test_shuffled_rows_give_the_same_draws():
    data = tidy_data()
    one, other = (fit("y ~ age + (1 | g)", "poisson", rows) for rows in (data, data.sample(frac=1, random_state=0)))
    assert one.draws().equals(other.draws())


def test_units_origins_and_text_labels_do_not_change_the_posterior():
    data, flat = tidy_data(), {**PRIORS, "coefficients": "flat"}
    messy = data.assign(age=1e6 + 365 * data["age"], g=[f"site {chr(200 - code)}" for code in data["g"]])
    tidy, other = (fit("y ~ age + (1 | g)", "poisson", rows, flat, target_ess=4000) for rows in (data, messy))
    for row, factor in ((1, 365), (2, 1)):
        one, two = (each.summary.loc[row, ["mean", "sd", "mcse"]] for each in (tidy, other))
        assert abs(one["mean"] - factor * two["mean"]) < 4 * np.hypot(one["mcse"], factor * two["mcse"])
        assert factor * two["sd"] == pytest.approx(one["sd"], rel=0.06)


def test_default_priors_follow_the_units():
    data = tidy_data()
    years, days = (fit("y ~ age + (1 | g)", "poisson", data.assign(age=data["age"] * unit), {}) for unit in (1, 1000))
    assert days.summary["mean"][1] * 1000 == pytest.approx(years.summary["mean"][1], abs=0.15 * years.summary["sd"][1])
    assert days.config["priors"]["age"] == f"normal(0, {2.5 / (1000 * data['age']).std(ddof=0):.3g})"


def test_counts_in_the_millions_give_the_posterior_of_known_effects():
    data = tidy_data(level=15.0)
    summary = fit("y ~ age + (1 | g)", "poisson", data, {"coefficients": "flat", "sd": "flat"}).summary
    effects = (np.log(data["y"]) - 0.02 * data["age"]).groupby(data["g"]).mean()
    # With flat priors and the effects as good as observed, the variance is inverse gamma.
    sds = np.sqrt(stats.invgamma(19, scale=effects.var() * 39 / 2).ppf((np.arange(9999) + 0.5) / 9999))
    assert (abs(summary["mean"][[0, 2]] - [effects.mean(), sds.mean()]) < 4 * summary["mcse"][[0, 2]] + 1e-3).all()


def test_five_correlated_effects_recover_what_made_the_data():
    model = {"kind": "panel", "formula": "y ~ a + (1 + a + b + c + d | g)", "family": "poisson"}
    config = {"model": model, "data": {"simulate": {"panels": 100, "rows": 12}}}
    results = bpm_cli.run(config, jobs=1, quiet=True)
    truth = [0.3, 0.3, 1.1, *[0.5] * 4, *[0.2] * 10]
    assert results.warnings == []
    assert (abs(results.summary["mean"] - truth) < 4 * results.summary["sd"]).all()
    assert len(results.table("effects")) == 500


@pytest.mark.parametrize(
    ("formula", "family", "change", "message"),
    [
        ("y ~ age + (1 | g)", "poisson", {"y": 0}, "y has no variation"),
        ("y ~ age + (1 | g)", "poisson", {"y": lambda d: d["y"] + 0.5 * (d.index == 6)}, "row 7.*whole number"),
        ("y ~ age + (1 | g)", "bernoulli", {}, "bernoulli needs 0 or 1"),
        ("y ~ age + (1 | g)", "binomial", {}, "no trials"),
        ("y ~ age + (1 | g)", "poisson", {"g": 1}, "one level"),
    ],
)
def test_data_that_cannot_be_fitted_are_refused_by_name(formula, family, change, message):
    with pytest.raises(bpm_cli.InputError, match=message):
        fit(formula, family, tidy_data().assign(**change))


@pytest.mark.parametrize(
    ("terms", "family", "response", "message"),
    [
        ("(1 | g)", "gaussian", lambda d: np.sin(d["g"]), "y is constant within each level of g.*sigma"),
        ("(1 | g)", "Gamma", lambda d: 2 + np.sin(d["g"]), "y is constant within each level of g.*shape"),
        ("(1 | g)", "lognormal", lambda d: np.exp(np.sin(d["g"]) + d["age"] / 7), "does not vary within each level"),
        ("(1 + age || g)", "student", lambda d: np.sin(d["g"]) * d["age"] + d["g"], "does not vary within each level"),
        ("(1 | g)", "gaussian", lambda d: 1e6 + 12 * d["age"], "y does not vary but as the formula's terms do"),
    ],
)
def test_a_response_without_noise_is_refused(terms, family, response, message):
    config = {"model": {"kind": "panel", "formula": f"y ~ age + {terms}", "family": family}}
    data = tidy_data().assign(y=response)
    with pytest.raises(bpm_cli.InputError, match=message):
        prepare(config, data)
    data.loc[7, "y"] *= 1.0001
    assert prepare(config, data).model.mixed.cautions == []


@pytest.mark.parametrize(("family", "priors"), [("gaussian", {"sigma": "log_normal(0, 0.2)"}), ("bernoulli", {})])
def test_a_copied_response_that_still_has_a_posterior_gets_a_caution(family, priors):
    config = {"model": {"kind": "panel", "formula": "y ~ age + (1 | g)", "family": family}, "priors": priors}
    (caution,) = prepare(config, tidy_data().assign(y=lambda d: d["g"] % 2)).model.mixed.cautions
    assert "y is constant within each level of g" in caution


def test_separation_is_named_and_refused_under_a_flat_prior():
    data = tidy_data().assign(y=lambda d: (d["y"] > 0).astype(int), drug=lambda d: d["y"] * (d.index % 7 == 0))
    assert any("separation: drug can" in text for text in fit("y ~ age + drug + (1 | g)", "bernoulli", data).warnings)
    with pytest.raises(bpm_cli.InputError, match="separation: drug"):
        fit("y ~ age + drug + (1 | g)", "bernoulli", data, {"coefficients": "flat"})


def test_a_run_that_hits_its_cap_says_so():
    results = fit("y ~ age + (1 | g)", "poisson", tidy_data(), max_iterations=250)
    assert any("within the cap of 250 iterations" in text for text in results.warnings)


@pytest.mark.parametrize(("level", "warns"), [(0.25, True), (1.5, False)])
def test_a_plateau_that_the_posterior_reaches_is_named(level, warns):
    generator, group = np.random.default_rng(0), np.arange(60) // 4
    x, z = np.arange(60) % 7 == 0, generator.normal(size=60)
    means = np.where(x, level, 3.0) * np.exp(generator.normal(0, 0.2, 15))[group]
    frame = pd.DataFrame({"y": generator.normal(means, 0.3), "x": 1 * x, "z": z, "g": group})
    model = {"kind": "panel", "formula": "y ~ x + z + (1 | g)", "family": "gaussian(log)"}
    results = bpm_cli.run({"model": model, "mcmc": {"iterations": 600}}, frame, jobs=1, quiet=True)
    assert any("levels off along x:" in each for each in results.warnings) == warns
    assert sum("levels off" in each for each in results.warnings) == warns
    config = {"model": model | {"coefficients": "u"}, "mcmc": {"iterations": 600}}
    assert any("levels off for" in each for each in bpm_cli.run(config, frame, jobs=1, quiet=True).warnings) == warns
