"""Means at known parameters, against quadrature and against sums that are written out."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import bpm_cli
from bpm_cli.files.table import Table
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.margins import MeansQuestion, Tables
from bpm_cli.posterior.prediction import Question
from bpm_cli.posterior.responses import likelihood_at
from bpm_cli.results.estimates import Contrasts, estimate_columns, probability
from bpm_cli.terms import predictor
from bpm_cli.workflow.prepare import prepare
from tests.models.test_choice import FRAME as CHOICES
from tests.models.test_choice import config as choice_config

ROWS = 48
GENERATOR = np.random.default_rng(1)
FRAME = pd.DataFrame(
    {
        "x": GENERATOR.normal(1, 1, ROWS).round(1),
        "arm": GENERATOR.choice(["a", "b", "c"], ROWS),
        "g": np.arange(ROWS) // 6,
        "h": np.arange(ROWS) % 4,
        "n": GENERATOR.integers(0, 4, ROWS),
        "count": GENERATOR.poisson(1.5, ROWS),
    }
).assign(binary=lambda frame: frame["count"] % 2, positive=lambda frame: frame["count"] % 3 + 1)


class Known:
    """A model with a few draws of its parameters about their starting values, and of any effects."""

    def __init__(self, formula=None, frame=FRAME, kind="panel", values=None, config=None, count=3, **keys):
        self.frame = frame
        self.model = prepare(config or {"model": {"kind": kind, "formula": formula, **keys}}, frame).model
        space, generator = self.model.reported_space, np.random.default_rng(2)
        self.thetas = space.start() * generator.uniform(0.9, 1.1, (count, 1))
        for name, value in (values or {}).items():
            self.thetas[:, space.names.index(name)] = value
        self.latents = generator.normal(size=(count, self.model.latent_size))
        self.posterior = Posterior(self.thetas, {}, self.thetas, self.latents)
        self.values = pd.DataFrame(self.model.reported(self.thetas), columns=space.names)

    def means(self, rows=None, **options):
        given = None if rows is None else Table.from_frame(rows, "rows")
        tables = Tables(lambda: Table.from_frame(self.frame, "data"), given)
        return self.model.means(self.posterior, MeansQuestion(**options), tables, np.random.default_rng(3))

    def predict(self, rows, effects):
        question = Question(Table.from_frame(rows, "rows"), False, effects=effects, draws=True)
        return self.model.predict(self.posterior, question, np.random.default_rng(3)).columns


def by_quadrature(known, rows, draw):
    """The mean of these rows under `(x | g) + (1 | h)`, from the family's own mean and the reported parameters."""
    regression, value = known.model.regression, known.values.iloc[draw]
    design = regression.without_groups().design_for(Table.from_frame(rows, "rows"))
    conditional = likelihood_at(regression.likelihood, design).at(known.thetas[draw, regression.auxiliary])
    eta = design.fixed @ value[design.fixed_names].to_numpy() + design.offset
    level, slope = value["sd_g__Intercept"], value["sd_g__x"] * rows.x.to_numpy()
    sds = np.sqrt(
        level**2 + slope**2 + 2 * value["cor_g__Intercept__x"] * level * slope + value["sd_h__Intercept"] ** 2
    )
    return integrate.quad_vec(lambda z: conditional.mean(eta + sds * z) * stats.norm.pdf(z), -9, 14)[0]


@pytest.mark.parametrize(
    ("response", "family", "sds", "keys"),
    [
        ("x + count", "gaussian", [0.2, 1, 9], {}),
        ("binary", "bernoulli", [0.2, 1, 9], {}),
        ("binary", "bernoulli(probit)", [0.2, 1, 9], {}),
        ("binary", "bernoulli(cloglog)", [0.2, 1, 9], {}),
        ("count", "poisson", [0.2, 1, 2], {"zi": "~ 1", "offset": "log(n + 1)"}),
        ("count", "truncated_nbinom2", [0.2, 1, 2], {"zi": "~ x + arm", "dispersion": "~ x"}),
        ("positive", "lognormal", [0.2, 1, 2], {"dispersion": "~ arm"}),
    ],
)
def test_population_means_agree_with_quadrature(response, family, sds, keys):
    frame = FRAME.assign(y=FRAME.eval(response))
    values = {"sd_h__Intercept": sds, "cor_g__Intercept__x": 0.5, "x": 0.4}
    values |= dict.fromkeys(["zi_x", "shape_x"], 0.3) if family == "truncated_nbinom2" else {}
    values |= {"sigma_arm[T.b]": 0.5} if family == "lognormal" else {}
    known = Known("y ~ x + arm + (x | g) + (1 | h)", frame, family=family, values=values, **keys)
    rows = frame.drop(columns=["g", "h"]).assign(arm="b")
    exact = np.array([by_quadrature(known, rows, draw) for draw in range(3)])
    expected = exact @ frame.n / frame.n.sum()
    np.testing.assert_allclose(known.means(by=["arm"], weights="n").draws[:, 1], expected, rtol=5e-5)
    predicted = np.stack(known.predict(rows, "population")["expected draws"], axis=1)
    np.testing.assert_allclose(predicted[[0, len(predicted) // 2, -1]], exact, rtol=2e-4)
    at_zero = known.means(by=["arm"], weights="n", effects="zero").draws[:, 1]
    assert np.allclose(at_zero, expected, rtol=1e-3) == (family == "gaussian")


def test_an_ordinal_level_has_the_chance_of_a_wider_probit():
    known = Known("positive ~ x + (1 | g)", family="cumulative(probit)", values={"x": 0.7, "sd_g__Intercept": 2})
    found = known.means(at={"x": [0, 2]})
    assert found.labels.astype(str).agg(" ".join, axis=1).tolist() == ["0 1", "0 2", "0 3", "2 1", "2 2", "2 3"]
    thresholds = known.values[["Intercept[1]", "Intercept[2]"]].to_numpy()
    expected = np.diff(special.ndtr((thresholds - 1.4) / np.sqrt(5)), prepend=0, append=1)
    np.testing.assert_allclose(found.draws[:, 3:], expected, atol=1e-5)


def test_a_new_response_of_the_population_has_all_the_variances():
    values = {"Intercept": 1, "sd_g__Intercept": 3, "sigma": 4}
    draws = Known("x ~ 1 + (1 | g)", values=values).predict(FRAME[:1], "population")["predicted draws"][0]
    assert stats.kstest(draws, "norm", (1, 5)).pvalue > 1e-3 > stats.kstest(draws, "norm", (1, 4)).pvalue


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_fitted_means_are_weighted_sums_in_pieces_of_any_size(family, monkeypatch):
    frame = FRAME.assign(count=FRAME["count"].where(FRAME.index != 5))
    known = Known("count ~ x + arm + (x | g)", frame, family=family)
    used, value = frame.dropna(), known.values
    effects = known.latents.reshape(3, 2, 8)[..., used.g]
    eta = value[["Intercept"]].to_numpy() + value[["arm[T.c]"]].to_numpy() + effects[:, 0]
    eta = eta + (value[["x"]].to_numpy() + effects[:, 1]) * used.x.to_numpy()
    shares = pd.get_dummies(used.h).mul(used.n, axis=0).to_numpy(float)
    expected = (eta if family == "gaussian" else np.exp(eta)) @ shares / shares.sum(axis=0)
    monkeypatch.setattr(predictor, "CELLS_AT_ONCE", 20)
    options = {"by": ["arm"], "within": ["h"], "weights": "n", "effects": "fitted"}
    np.testing.assert_allclose(known.means(**options).draws[:, 8:], expected)
    np.testing.assert_allclose(known.means(**options, scale="link").draws[:, 8:], eta @ shares / shares.sum(axis=0))


def test_a_census_keeps_the_fitted_groups_draws_the_new_and_integrates_those_that_it_lacks():
    values = {"Intercept": 0, "sd_g__Intercept": 0.5, "sd_h__Intercept": 1}
    known = Known("count ~ 1 + (1 | g) + (1 | h)", family="poisson", values=values, count=1000)
    found = known.means(pd.DataFrame({"g": [2, 98, 99]}), within=["g"], effects="fitted")
    assert "g as fitted and the effects of h integrated out" in found.sentence
    effects = np.log(found.draws) - 0.5
    np.testing.assert_allclose(effects[:, 0], known.latents[:, 2], atol=1e-12)
    np.testing.assert_allclose(effects[:, 1:].std(axis=0), 0.5, rtol=0.01)
    assert abs(np.corrcoef(effects[:, 1:].T)[0, 1]) < 0.12


def test_a_series_has_its_stationary_mean_or_that_of_its_states():
    frame = FRAME.assign(count=FRAME["count"].where(FRAME.index != 5))
    values = {"Intercept": 0.2, "x": 0.5, "phi": 0.6, "sigma": 0.8}
    known = Known("count ~ x", frame, "state_space", family="poisson", values=values)
    np.testing.assert_allclose(known.means(at={"x": [2]}).draws, np.exp(1.2 + 0.5))
    fitted = known.means(at={"x": [2]}, effects="fitted").draws[:, 0]
    np.testing.assert_allclose(fitted, np.exp(1.2 + known.latents).mean(axis=1))


def test_states_within_groups_stay_with_their_rows_when_others_were_dropped():
    frame = FRAME.assign(count=FRAME["count"].where(FRAME.index != 5))
    values = {"Intercept": 0, "ar[1]": 0.6, "sderr": 0.8}
    known = Known("count ~ 1 + ar(gr = g)", frame, family="poisson", values=values)
    np.testing.assert_allclose(known.means().draws, np.exp(0.5))
    np.testing.assert_allclose(known.means(effects="fitted").draws[:, 0], np.exp(known.latents).mean(axis=1))


def test_a_smooth_stays_as_fitted_where_groups_are_integrated_out():
    known = Known("count ~ s(x, k = 5) + (1 | g)", family="poisson", values={"sd_g__Intercept": 1})
    curve = np.stack(known.predict(pd.DataFrame({"x": [0.0, 2.0]}), "zero")["expected draws"], axis=1)
    assert (curve[:, 0] != curve[:, 1]).all()
    np.testing.assert_allclose(known.means(at={"x": [0, 2]}).draws[0], curve[0] * np.exp(0.5))
    at_mean = known.means(at={"x": [FRAME.x.mean()]}).draws
    np.testing.assert_allclose(known.means(grid="balanced").draws, at_mean)


def test_a_mean_that_would_need_a_dropped_coefficient_is_left_empty():
    known = Known("x ~ arm * factor(h)", FRAME[(FRAME.arm != "c") | (FRAME.h != 1)])
    found = known.means(by=["arm"])
    assert np.isnan(found.draws[0]).tolist() == [False, False, True]
    assert any("left empty" in note for note in found.notes)
    assert np.isfinite(known.means(within=["arm"]).draws).all()


def test_memory_does_not_grow_with_rows_times_draws(monkeypatch):
    monkeypatch.setattr(predictor, "CELLS_AT_ONCE", 2**16)
    known = Known("count ~ x + (1 | g)", family="poisson", count=2000)
    rows = pd.DataFrame({"x": np.linspace(0, 1, 5000)})
    tracemalloc.start()
    draws = known.means(rows).draws
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(draws) == 2000
    assert peak < 8 * 2000 * 5000 / 10


@pytest.mark.parametrize("signed", [False, True])
def test_market_shares_agree_with_quadrature(signed):
    values = {"price": -0.5, "time": 0.5, "sd_person__price": 0.8, "sd_person__time": 1.5}
    known = Known(config=choice_config(**({"negative": "price"} if signed else {})), frame=CHOICES, values=values)
    nodes, masses = np.polynomial.hermite_e.hermegauss(41)
    price, time = (each.ravel() for each in np.meshgrid(-0.5 + 0.8 * nodes, 0.5 + 1.5 * nodes))
    odds = np.outer(CHOICES.price, -np.exp(price) if signed else price) + np.outer(CHOICES.time, time)
    odds = pd.DataFrame(odds)
    odds = np.exp(odds - odds.groupby(CHOICES.key).transform("max"))
    chances = odds / odds.groupby(CHOICES.key).transform("sum") @ np.outer(masses, masses).ravel() / masses.sum() ** 2
    expected = (chances * CHOICES.w).groupby(CHOICES["mode"]).sum() / CHOICES.w[CHOICES.chosen == 1].sum()
    found = known.means(by=["mode"], weights="w")
    np.testing.assert_allclose(found.draws[0], expected, atol=3e-4)
    np.testing.assert_allclose(known.predict(CHOICES, "population")["mean"], chances, atol=0.004)
    assert np.abs(known.means(by=["mode"], weights="w", effects="zero").draws[0] - expected).max() > 0.005
    markets = known.means(within=["person"], effects="fitted")
    assert list(markets.labels) == ["person", "alternative"]
    np.testing.assert_allclose(pd.Series(markets.draws[0]).groupby(markets.labels.person, observed=True).sum(), 1)
    with pytest.raises(bpm_cli.InputError, match="every alternative the same price"):
        known.means(at={"price": [1]})


def test_contrasts_pair_the_means_that_agree_in_the_other_columns():
    labels = pd.DataFrame({"site": [*"xxxyy"], "dose": pd.Categorical([10, 2, 5, 10, 5], [10, 2, 5])})
    contrasts = Contrasts.of(labels.astype({"site": "category"}), "dose", is_ratio=True)
    assert contrasts.labels.to_numpy().tolist() == [["2 / 10", "x"], ["5 / 10", "x"], ["5 / 10", "y"], ["5 / 2", "x"]]
    table = contrasts.columns(np.array([[1.0, 2, 8, 4, 1]] * 2), None)
    assert table["mean"].tolist() == [2, 8, 0.25, 4]
    assert table["p_positive"].tolist() == [1, 1, 0, 1]


def test_draws_with_negative_signs_cancel_and_a_mean_that_few_decide_is_left_out():
    normals = special.ndtri((np.arange(2000) + 0.5) / 2000)
    draws = np.r_[normals, normals[::4] + 3, normals[::4] + 3]
    signs = np.r_[np.ones(2500), -np.ones(500)]
    np.testing.assert_allclose(estimate_columns(draws[:, None], signs).iloc[0], [0, 1, -1.96, 0, 1.96], atol=0.02)
    assert probability(draws > 0, signs) == 0.5
    table = estimate_columns(np.exp(np.outer(normals, [1, 4])))
    assert table["mean"].isna().tolist() == [False, True]
