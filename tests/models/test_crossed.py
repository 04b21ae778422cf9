"""Nested and crossed factors, against dense algebra, quadrature and the one-factor estimator."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import log_expit, logsumexp

import bpm_cli
from bpm_cli.errors import InputError
from bpm_cli.integrate.joint import tabulated
from bpm_cli.integrate.joint.fitted import FittedEstimator
from bpm_cli.models.base import Request
from bpm_cli.models.regression import structure
from bpm_cli.workflow.prepare import prepare
from tests.support import reference, standard_errors_from

PRIORS = {"coefficients": "normal(0.5, 1)", "sd": "half_normal(1.5)"}
NODES, MASSES = np.polynomial.hermite_e.hermegauss(21)
LOG_MASSES = np.log(MASSES / MASSES.sum())


def config(formula, family, priors=PRIORS, **model):
    return {"model": {"kind": "panel", "formula": formula, "family": family, **model}, "priors": priors}


def estimates(model, theta, samples, count):
    layout, generator = model.layout(Request(samples)), np.random.default_rng(1)
    estimator, shape = model.estimator(layout), (layout.width, layout.cell_count)
    return np.array([estimator(theta, generator.standard_normal(shape)) for _ in range(count)])


@pytest.fixture(scope="module")
def schools():
    """Classes b in schools a, raters c crossed with them, and a factor d that crosses only neighbouring schools."""
    generator = np.random.default_rng(0)
    b = np.r_[np.arange(36), generator.integers(36, size=84)]
    frame = pd.DataFrame({"a": b // 3, "b": b, "within": b % 3, "c": generator.integers(4, size=120)})
    frame = frame.assign(d=b // 6 * 2 + generator.integers(2, size=120), x=generator.normal(2, 1, 120))
    return frame.assign(z=generator.normal(size=120), y=generator.normal(size=120) + np.sin(b) + 0.4 * frame["x"])


@pytest.mark.parametrize(
    "parts",
    [
        "(1 | a/within)",
        "(1 | b) + (1 | c)",
        "(1 + x | a) + (1 + z | b) + (1 | c)",
        "(x || b) + (0 + z | d) + (1 | a)",
        "(1 | a:c) + (1 + x + z | c)",
        "z",
    ],
)
def test_a_normal_response_has_the_dense_likelihood_and_no_noise(schools, parts):
    model = prepare(config(f"y ~ x + {parts}", "gaussian"), schools).model
    mixed, design, gaps = model.mixed, model.mixed.design, []
    for position in np.random.default_rng(2).normal(0, 0.5, (3, len(model.space))):
        theta = model.space.constrain(position)[0]
        covariance = design.fixed @ design.fixed.T + theta[-1] ** 2 * np.eye(len(schools))
        whole = np.r_[np.zeros(mixed.coefficient_count), theta]
        for part, term in zip(design.parts, mixed.terms, strict=True):
            factor = term.basis @ term.factor(whole)
            covariance += (part.group[:, None] == part.group) * (part.random @ factor @ (part.random @ factor).T)
        dense = stats.multivariate_normal(0.5 * design.fixed.sum(axis=1), covariance).logpdf(design.response)
        gaps += list(estimates(model, theta, 1, 2) - dense)
    np.testing.assert_allclose(gaps, 0, atol=1e-7)


@pytest.fixture(scope="module")
def births():
    """Two binary rows for each of 24 mothers b, who are nested in 8 places a. The two rows are the levels of c."""
    generator, b = np.random.default_rng(3), np.arange(48) // 2
    eta = 0.3 + generator.normal(0, 1.5, 24)[b] + generator.normal(0, 1, 8)[b // 3]
    return pd.DataFrame({"y": 1 * (generator.logistic(size=48) < eta), "a": b // 3, "b": b, "c": np.arange(48) % 2})


def mothers(births, first, second, sd):
    """Each mother's log likelihood, on a last axis, given the rest of her two rows' predictors."""
    signs, effect = 2 * births["y"].to_numpy().reshape(-1, 2) - 1, sd * NODES
    kinds, kind = np.unique(signs, axis=0, return_inverse=True)
    rows = [log_expit(kinds[:, [at]] * (rest[..., None, None] + effect)) for at, rest in enumerate((first, second))]
    return logsumexp(rows[0] + rows[1] + LOG_MASSES, axis=-1)[..., kind.ravel()]


def nested_quadrature(births, intercepts, place_sd, mother_sd):
    rest = intercepts[:, None] + place_sd * NODES
    places = mothers(births, rest, rest, mother_sd).reshape(*rest.shape, 8, 3).sum(axis=-1)
    return logsumexp(places + LOG_MASSES[:, None], axis=1).sum(axis=1)


@pytest.mark.parametrize("samples", [1, 3, 9])
@pytest.mark.parametrize("other", ["a", "c"])
def test_the_estimate_is_unbiased_away_from_where_the_density_was_fitted(births, other, samples):
    model = prepare(config(f"y ~ 1 + (1 | {other}) + (1 | b)", "bernoulli"), births).model
    grid = np.linspace(-5, 6, 56)
    if other == "a":
        logs = nested_quadrature(births, grid, 1.3, 2.2) + stats.norm.logpdf(grid, 0.5, 1) + np.log(0.2)
    else:
        first, second = np.meshgrid(grid, grid)
        prior = stats.multivariate_normal([0.5, 0.5], 1 + 1.3**2 * np.eye(2)).logpdf(np.dstack([first, second]))
        logs = mothers(births, first, second, 2.2).sum(axis=-1) + prior + 2 * np.log(0.2)
    ratios = np.exp(
        estimates(model.centred_at(np.array([0.5, 0.7])), np.array([1.3, 2.2]), samples, 2000) - logsumexp(logs)
    )
    assert standard_errors_from(ratios, 1) < 4 < standard_errors_from(ratios, 1.1)


@pytest.fixture(scope="module")
def nested_posterior(births):
    """The means of the parameters, and the log marginal likelihood."""
    intercepts, sds = np.linspace(-3, 4.2, 19), (np.arange(15) + 0.5) * 0.4
    logs = np.array([[nested_quadrature(births, intercepts, place, mother) for mother in sds] for place in sds])
    place, mother, intercept = np.meshgrid(sds, sds, intercepts, indexing="ij")
    logs += stats.norm.logpdf(intercept, 0.5, 1) + stats.halfnorm.logpdf([place, mother], scale=1.5).sum(axis=0)
    weights = np.exp(logs - logsumexp(logs))
    return [(weights * each).sum() for each in (intercept, place, mother)], logsumexp(logs) + np.log(0.4**3)


def nested_fit(births, method):
    settings = {"methods": [method], "mcmc": {"iterations": 3200, "burn_in": 200, "chains": 2}}
    return bpm_cli.run(config("y ~ 1 + (1 | a) + (1 | b)", "bernoulli") | settings, births, jobs=1, quiet=True)


def worst_error(results, means):
    return float((abs(results.summary["mean"] - means) / results.summary["mcse"]).max())


@pytest.mark.parametrize(
    "method", [{}, {"sampler": "ipm", "N": 1}, {"sampler": "cpm", "N": 1}, {"N": 1, "G": 4, "numbers": "mc"}], ids=str
)
def test_every_sampler_agrees_with_quadrature(births, nested_posterior, method):
    results, (means, evidence) = nested_fit(births, method), nested_posterior
    assert worst_error(results, means) < 4
    assert abs(results.record["log_marginal_likelihood"] - evidence) < 0.1
    effects = results.table("effects")
    assert effects.groupby("factor", sort=False).size().to_dict() == {"a": 8, "b": 24}
    assert np.corrcoef(effects["mean"][:8], births.groupby("a")["y"].mean())[0, 1] > 0.95
    assert np.corrcoef(effects["mean"][8:], births.groupby("b")["y"].mean())[0, 1] > 0.9


def test_that_comparison_rejects_an_estimate_that_normalises_one_effect_too_few(births, nested_posterior, monkeypatch):
    right = FittedEstimator.__call__
    monkeypatch.setattr(FittedEstimator, "__call__", lambda self, theta, u: right(self, theta, u) + np.log(theta[1]))
    assert worst_error(nested_fit(births, {"N": 1, "G": 4, "numbers": "mc"}), nested_posterior[0]) > 4


@pytest.mark.parametrize(
    ("model", "response", "priors"),
    [
        ({"family": "gaussian"}, lambda y: y, {"x": "student_t(3, 0, 0.05)", "z": "uniform(0, 1)"}),
        ({"family": "cumulative"}, lambda y: np.digitize(y, [0, 1, 2]) + 1, {}),
        ({"family": "poisson", "zi": "~ 1"}, lambda y: np.exp(y / 2).round() * (np.arange(len(y)) % 4 > 0), {}),
    ],
    ids=["bounded and heavy priors", "thresholds", "not concave"],
)
def test_carrying_the_coefficients_leaves_the_posterior_as_it_is(schools, model, response, priors):
    data, mcmc = schools.assign(y=response(schools["y"])), {"mcmc": {"target_ess": 1500, "chains": 2}}
    moved, integrated = (
        bpm_cli.run(
            config("y ~ x + z + (1 | a)", priors=priors, coefficients=where, **model) | mcmc, data, jobs=1, quiet=True
        )
        for where in ("theta", "u")
    )
    assert list(integrated.summary["parameter"]) == list(moved.summary["parameter"])
    error = np.hypot(integrated.summary["mcse"], moved.summary["mcse"])
    assert (abs(integrated.summary["mean"] - moved.summary["mean"]) < 4 * error).all()
    np.testing.assert_allclose(integrated.summary["sd"], moved.summary["sd"], rtol=0.15)
    assert abs(integrated.record["log_marginal_likelihood"] - moved.record["log_marginal_likelihood"]) < 0.15
    ours, theirs = integrated.table("effects"), moved.table("effects")
    assert (abs(ours["mean"] - theirs["mean"]) < 0.3 * theirs["sd"]).all()


@pytest.mark.parametrize("name", ["verbagg", "ticks_nested", "penicillin", "sleep_uncorrelated"])
def test_the_default_method_reproduces_each_reference(name):
    case = reference(name)
    results = bpm_cli.run(case["config"], overrides={"mcmc.target_ess": 1500}, jobs=1, quiet=True)
    ours, theirs = results.summary.set_index("parameter"), pd.DataFrame(case["parameters"]).T
    assert ((ours["mean"] - theirs["mean"]).abs() < 0.15 * theirs["sd"]).all()
    assert ((ours["sd"] / theirs["sd"] - 1).abs() < 0.12).all()
    assert results.warnings == []


def test_a_resumed_run_has_the_draws_of_one_that_never_stopped(births, tmp_path):
    def run(folder, iterations, **options):
        settings = config("y ~ c + (1 | a) + (1 | b)", "bernoulli") | {"data": {"path": str(tmp_path / "d.csv")}}
        settings["mcmc"] = {"iterations": iterations, "burn_in": 100, "chains": 2}
        return bpm_cli.run(settings, out=tmp_path / folder, jobs=1, quiet=True, **options)

    births.to_csv(tmp_path / "d.csv", index=False)
    run("stopped", 300)
    resumed, whole = run("stopped", 500, resume=True), run("whole", 500)
    pd.testing.assert_frame_equal(resumed.summary, whole.summary)
    pd.testing.assert_frame_equal(resumed.table("effects"), whole.table("effects"))


@pytest.mark.parametrize(
    ("parts", "model", "message"),
    [
        ("(1 | b) + (1 | a:within)", {}, "b and a:within divide the rows into the same 36 groups"),
        ("(1 | b) + (1 | one)", {}, "one has one level"),
        ("(1 | b) + (1 | c)", {"importance": "prior"}, "prior needs exactly one grouping factor"),
        ("(1 | b) + (1 | a:c)", {}, r"too large: the effects of \w+ and the coefficients are \d+ unknowns"),
    ],
)
def test_what_cannot_be_fitted_is_named(schools, monkeypatch, parts, model, message):
    monkeypatch.setattr(structure, "MOST_DENSE", 0)
    with pytest.raises(InputError, match=message):
        prepare(config(f"y ~ x + {parts}", "gaussian", **model), schools.assign(one=1))


def test_an_effect_for_each_normal_row_is_named(schools):
    model = prepare(config("y ~ x + (1 | a) + (1 | row)", "gaussian"), schools.assign(row=range(120))).model
    assert "every level of row has one row" in model.mixed.cautions[0]


def test_a_tabulated_elimination_gives_what_the_direct_one_does(monkeypatch):
    generator = np.random.default_rng(4)
    frame = pd.DataFrame({name: generator.integers(size, size=900) for name, size in (("s", 150), ("d", 70), ("c", 5))})
    frame["x"] = generator.normal(size=900)
    frame["y"] = generator.normal(np.sin(frame["s"]) + np.cos(frame["d"]) + frame["x"] * frame["c"] / 4)
    monkeypatch.setattr(tabulated, "LEAST_WORK", 0)
    model = prepare(config("y ~ x + (1 | s) + (1 + x | c) + (1 | d)", "gaussian"), frame).model
    centre, layout = np.array([0.7, 0.2, 0.4, 0.1, 0.7, 1.0]), model.layout(Request(1))
    quick, direct = model.centred_at(centre).estimator(layout), model.estimator(layout)
    assert isinstance(quick, tabulated.TabulatedEstimator) and not isinstance(direct, tabulated.TabulatedEstimator)
    for spread in (0.1, 0.1, 0.2, 0.2, 1.0, 1.0):  # The last two are beyond the table.
        theta = centre * np.exp(spread * generator.normal(size=6))
        u = generator.normal(size=(layout.width, layout.cell_count))
        assert abs(quick(theta, u) - direct(theta, u)) < 1e-6
        np.testing.assert_allclose(quick.statistics, direct.statistics, atol=1e-7)
        draws = (each.latest_latent(theta, u, np.random.default_rng(0)) for each in (quick, direct))
        np.testing.assert_allclose(*draws)


@pytest.mark.parametrize("priors", [{}, {"x": "uniform(-20, 20)", "w": "uniform(-20, 20)"}], ids=["latent", "held"])
def test_collinear_columns_give_the_posterior_of_the_one_factor_route(priors):
    """Either coefficient is known poorly, though the predictor is known well. The density must follow the ridge."""
    generator, group = np.random.default_rng(0), np.arange(80) // 4
    x = generator.normal(size=80)
    mean = np.exp(0.5 * x + generator.normal(0, 1.5, 20)[group])
    frame = pd.DataFrame({"y": generator.gamma(1.5, mean / 1.5), "x": x, "w": x + 0.05 * generator.normal(size=80)})
    model, rows = {"kind": "panel", "formula": "y ~ x + w + (1 | g)", "family": "Gamma"}, []
    for route in ("theta", "u"):
        config = {"model": model | {"coefficients": route}, "priors": priors, "mcmc": {"iterations": 2500}}
        results = bpm_cli.run(config, frame.assign(g=group), jobs=1, quiet=True)
        assert results.performance["status"].tolist() == ["converged"]
        rows.append(results.summary.set_index("parameter").loc["w"])
    assert rows[1]["sd"] == pytest.approx(rows[0]["sd"], rel=0.08)
    assert abs(rows[1]["mean"] - rows[0]["mean"]) < 4 * np.hypot(rows[0]["mcse"], rows[1]["mcse"])


def test_shares_next_to_zero_do_not_lead_the_sites_astray():
    """Each row alone suggests a predictor far below any that the model would give it."""
    generator, group = np.random.default_rng(0), np.arange(120) // 4
    mean = 1 / (1 + np.exp(1 - generator.normal(0, 2, 30)[group]))
    frame = pd.DataFrame({"y": generator.beta(mean, 1 - mean).clip(1e-200, 1 - 1e-12), "g": group})
    assert frame["y"].min() < 1e-30
    model, rows = {"kind": "panel", "formula": "y ~ (1 | g)", "family": "beta"}, []
    for route in ("theta", "u"):
        config = {"model": model | {"coefficients": route}, "mcmc": {"iterations": 1500}}
        rows.append(bpm_cli.run(config, frame, jobs=1, quiet=True).summary)
    assert (abs(rows[1]["mean"] - rows[0]["mean"]) < 4 * np.hypot(rows[0]["mcse"], rows[1]["mcse"])).all()
    assert rows[1]["ess_bulk"].min() > 400
