"""Numbers after a fit that could mislead: unsteady means, weights, ratios, stale files and simulated designs."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bpm_cli
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.prediction import intervals
from bpm_cli.posterior.ratios import ratios
from bpm_cli.results.loo import Loo
from bpm_cli.workflow.export import _log_likelihoods
from bpm_cli.workflow.prepare import prepare

SHORT = {"mcmc.iterations": 400, "mcmc.burn_in": 200, "mcmc.chains": 1}
ROWS = 120


@pytest.fixture(autouse=True)
def no_extras(monkeypatch):
    monkeypatch.setattr("bpm_cli.workflow.run.with_extras", lambda results, *_: (results, None))


@pytest.fixture
def frame():
    generator, rows = np.random.default_rng(1), np.arange(ROWS)
    frame = pd.DataFrame({"g": rows // 40, "f": np.array([*"abc"])[rows % 3], "year": 1990 + rows % 20})
    frame = frame.assign(x=generator.normal(size=ROWS), z=generator.normal(size=ROWS), n=generator.integers(1, 5, ROWS))
    return frame.assign(y=generator.poisson(np.exp(0.5 * frame.x + 2 * frame.g)), k=generator.binomial(frame.n, 0.4))


def fit(formula, frame, **options):
    return bpm_cli.fit(formula, frame, **{"jobs": 1, "quiet": True, "overrides": SHORT, **options})


def prepared(formula, frame, kind="panel", **keys):
    return prepare({"model": {"kind": kind, "formula": formula, **keys}}, frame)


def test_only_a_mean_that_a_few_draws_decide_is_left_out():
    normals = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, np.newaxis]
    skewed = np.exp(normals * [0.5, 1.5, 3.0, 0.5])
    skewed[-1, -1] = np.inf
    found = intervals(skewed, skewed)
    np.testing.assert_allclose(found["mean"], [np.exp(0.125), np.exp(1.125), np.nan, np.nan], rtol=0.01)
    np.testing.assert_allclose(found["q50"], 1, rtol=0.01)
    rare = stats.logistic.cdf(4 * normals - 15)
    assert intervals(rare, np.zeros_like(rare), discrete=True)["mean"] == pytest.approx(rare.mean())


def test_a_new_group_among_three_gets_a_median_and_a_note_in_place_of_a_mean(frame):
    table = fit("y ~ x + (1 | g)", frame, family="poisson").predict({"x": [0, 0], "g": [1, 9]}, quiet=True)
    assert table["mean"].isna().tolist() == [False, True]
    assert table["q50"].between(table["q2.5"], table["q97.5"]).all()
    assert any("mean is left empty for 1 row" in note for note in table.attrs["notes"])


@pytest.mark.parametrize(("kind", "terms"), [("panel", "x + (1 | h)"), ("panel", "x"), ("subsampling", "x")])
def test_a_table_of_counts_leaves_out_what_its_long_form_does(frame, kind, terms):
    table = frame[:40].assign(h=np.arange(40) // 2)
    cases = np.repeat(np.arange(40), table.n)
    short = prepared(f"y | weights(n) ~ {terms}", table, kind, family="poisson").model
    long = prepared(f"y ~ {terms}", table.iloc[cases], kind, family="poisson").model
    generator = np.random.default_rng(2)
    thetas = np.array([0.2, 0.4, 1.0])[: len(short.regression.space)] + generator.normal(0, 0.05, (200, 1))
    posterior = Posterior(thetas, {}, thetas, generator.normal(0, 0.5, (200, short.latent_size)))
    found, expected = Loo.of(short, posterior), Loo.of(long, posterior)
    assert found.total == pytest.approx(expected.total, abs=0.05)
    assert found.standard_error(found.elpd) == pytest.approx(expected.standard_error(expected.elpd), rel=0.01)
    np.testing.assert_allclose(*(_log_likelihoods(model, posterior, False)[0] for model in (short, long)))


@pytest.mark.parametrize(
    ("formula", "keys"),
    [("z{} ~ x * f + (x | g)", {"dispersion": "~ year"}), ("k{} ~ x * year", {"family": "cumulative"})],
)
def test_a_table_of_counts_has_the_default_priors_of_its_long_form(frame, formula, keys):
    table = frame.assign(n=np.where(frame.x > 0.5, 9, frame.index % 2))
    short = prepared(formula.format(" | weights(n)"), table, **keys).model.regression
    long = prepared(formula.format(""), table.loc[table.index.repeat(table.n)], **keys).model.regression
    assert short.space.priors == long.space.priors != prepared(formula.format(""), table, **keys).experiment.priors
    thetas = long.space.start()[np.newaxis]
    np.testing.assert_allclose(short.space.log_priors(thetas), long.space.log_priors(thetas))
    np.testing.assert_allclose(short.reported(thetas), long.reported(thetas), atol=1e-12)


def test_a_series_leaves_out_one_copy_of_a_step(frame):
    model = prepared("x | weights(n) ~ 1", frame[["x", "n"]][:30], "state_space").model
    theta = np.array([[0.0, 0.0, 0.7, 1.2]])  # The states are independent, so each step stands alone.
    [(_, found)] = model.log_likelihoods(Posterior(theta, {}, theta, np.zeros((1, 30))), integrated=True)
    x, others = frame.x[:30], frame.n[:30] - 1
    variance = 1 / (0.7**-2 + others / 1.2**2)
    expected = stats.norm.logpdf(x, variance * others * x / 1.2**2, np.sqrt(variance + 1.2**2))
    np.testing.assert_allclose(found[0], expected, atol=1e-6)


def test_fits_that_dropped_different_rows_are_refused_even_if_the_responses_agree(frame):
    frame.loc[:1, "y"] = 3
    frame.loc[0, "x"] = frame.loc[1, "z"] = np.nan
    with pytest.raises(bpm_cli.InputError, match="left out different rows"):
        bpm_cli.compare(fit("y ~ x", frame, family="poisson"), fit("y ~ z", frame, family="poisson"))


@pytest.mark.parametrize(
    ("weights", "is_noted"), [("n", False), ("n / 2.5", False), ("n * 7.3", True), ("n * 500", True), ("n / 300", True)]
)
def test_weights_like_a_survey_s_get_a_note(frame, weights, is_noted):
    notes = prepared("y ~ x", frame.assign(w=frame.eval(weights)), family="poisson", weights="w").notes
    assert any("multiply the sample size" in note for note in notes) == is_noted


def test_a_share_of_no_trials_is_dropped(frame):
    frame.loc[3, ["k", "n"]] = 0
    found = prepared("k / n ~ x", frame, family="binomial", weights="n")
    assert found.model.places().tolist() == [row for row in range(ROWS) if row != 3]
    assert any("weight of 0 in n" in note for note in found.notes)


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("0 + f + x", {"x": "rate"}),
        ("ns(z, 3) + x", {"x": "rate"}),
        ("z + I(z^2) + log(year)", {"log(year)": "rate"}),
        ("C(f, contr.sum) + x", {"x": "rate"}),
        ("I(g > 0) * year", {"year": "rate", "I(g > 0):year": "rate ratios"}),
        ("x * z", {"x": "rate", "z": "rate", "x:z": "rate ratios"}),
        ("x * poly(z, 2) + g", {"g": "rate"}),
        ("f / year", {f"f[{level}]:year": "rate" for level in "abc"}),
    ],
)
def test_only_ratios_between_possible_rows_are_given(frame, terms, expected):
    regression = prepared(f"y ~ {terms}", frame, family="poisson").model.regression
    thetas = regression.space.start()[np.newaxis]
    (section,) = ratios(regression, Posterior(thetas, {}, thetas, np.empty((1, 0))))
    assert dict(zip(section.table.parameter, section.table.ratio_of, strict=True)) == expected


def test_a_new_fit_takes_the_old_one_s_predictions_away(bpm, frame):
    fit("y ~ x", frame, family="poisson", out="out")
    assert bpm("predict", "out").status == bpm("export", "out").status == 0
    fit("y ~ z", frame, family="poisson", out="out")
    for name in ("predictions.csv", "arviz.nc"):
        assert Path("out/earlier-1", name).exists() and not Path("out", name).exists()


def test_simulating_from_a_fit_keeps_its_rows_and_takes_its_estimates(bpm, frame):
    results = fit("y ~ x + f", frame, family="poisson", out="out")
    done = bpm("simulate", "out/config.yaml", "new.csv", "--set", "data.simulate.parameters.x=-1")
    assert "posterior means" in done.errors
    new, means = pd.read_csv("new.csv"), results.summary.set_index("parameter")["mean"]
    pd.testing.assert_frame_equal(new.drop(columns="y"), frame.drop(columns="y"), check_dtype=False)
    rates = np.exp(means["Intercept"] - frame.x + frame.f.map({"a": 0, "b": means["f[T.b]"], "c": means["f[T.c]"]}))
    assert 0.65 < ((new.y - rates) ** 2 / rates).mean() < 1.4 < ((frame.y - rates) ** 2 / rates).mean()
    assert bpm("simulate", "out/config.yaml", "few.csv", "--set", "data.simulate.panels=3").status == 0
    assert len(pd.read_csv("few.csv")) <= 15


@pytest.mark.parametrize(
    ("keys", "holds"),
    [
        ("formula: 'cbind(k, rest) ~ x + (x | g)', family: binomial", lambda new: (new.k + new.rest == new.n).all()),
        ("formula: 'k / n ~ x', family: binomial, weights: n", lambda new: new.k.between(0, new.n).all()),
        ("formula: 'f ~ x', family: cumulative, levels: 'c,a,b'", lambda new: set(new.f) == set("abc")),
        ("formula: 'y | weights(n) ~ x', family: poisson", lambda new: (new.n == 1).all() and len(new) > 2 * ROWS),
        ("formula: 'log(year) ~ x', kind: state_space, time: false", lambda new: new.year.between(1900, 2100).all()),
        ("formula: 'first ~ (0 + x | g)', family: choice, situation: s", lambda new: new["first"].sum() == ROWS / 4),
    ],
)
def test_a_simulated_response_is_written_as_the_formula_reads_it(bpm, frame, keys, holds):
    frame = frame.assign(rest=frame.n - frame.k, s=frame.index // 4, first=1 * (frame.index % 4 == 0))
    frame.to_csv("rows.csv", index=False)
    kind = "" if "kind" in keys else ", kind: panel"
    Path("model.yaml").write_text(f"model: {{{keys}{kind}}}\ndata: {{path: rows.csv}}\n")
    assert bpm("simulate", "model.yaml", "new.csv").status == 0
    new = pd.read_csv("new.csv")
    assert holds(new) and not new.equals(pd.read_csv("rows.csv"))
    assert set(new.x.round(6)) == set(frame.x.round(6))
