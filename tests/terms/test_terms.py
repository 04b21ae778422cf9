"""Terms and predictors, at known parameters, against the dense Gaussians that they stand for."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bpm_cli
from bpm_cli.families.registry import FAMILIES
from bpm_cli.files.table import Table
from bpm_cli.formulas.design import Part
from bpm_cli.formulas.matrix import Column
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.prediction import Question
from bpm_cli.spec.parameter import Parameter
from bpm_cli.terms import predictor
from bpm_cli.terms.base import Term
from bpm_cli.terms.calls import TermCalls
from bpm_cli.terms.groups import GroupEffects
from bpm_cli.terms.predictor import PredictorDraws
from bpm_cli.terms.registry import TERMS
from bpm_cli.workflow.prepare import prepare

ROWS = 60
GENERATOR = np.random.default_rng(1)
FRAME = pd.DataFrame({name: GENERATOR.normal(2, 1, ROWS) for name in "abcx"}).assign(g=np.arange(ROWS) // 5)
FRAME["y"] = FRAME.a - FRAME.b + GENERATOR.normal(size=12)[FRAME.g] + GENERATOR.normal(size=ROWS)


class Ridge(Term):
    """Coefficients that share one sd."""

    population_level = True

    def __init__(self, context, call):
        super().__init__(context, call)
        self.name, self.effects, self.levels = "ridge", call.arguments, ["all"]
        self.parameters = [Parameter("sd_ridge", "half_normal(2)", low=0, group="sd", start=1.0)]

    @classmethod
    def reads(cls, call):
        return dict.fromkeys(call.arguments, "numbers")

    def design(self, table, rows):
        values = np.column_stack([table.numbers(name)[rows.rows] for name in self.effects])
        columns = [Column(0, frozenset([name]), frozenset([name])) for name in self.effects]
        return Part(self.name, self.levels, np.zeros(len(values), np.int64), values, self.effects, columns)

    def factor(self, theta):
        return theta[self.first] * np.eye(self.size)


class Scaled(GroupEffects):
    after_bar = True


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setitem(TERMS, "ridge", Ridge)
    monkeypatch.setitem(TERMS, "scaled", Scaled)


def model_of(formula, frame=FRAME, kind="panel", **keys):
    return prepare({"model": {"kind": kind, "formula": formula, **keys}}, frame).model


def posterior_at(model, theta, latents):
    thetas = np.tile(theta, (len(latents), 1))
    return Posterior(thetas, {}, thetas, latents)


def test_calls_are_taken_out_of_a_formula_and_nothing_else_is(registered):
    calls = TermCalls.of('y ~ ridge(a, `b c`, k = 3) + x + (1 + x || scaled(g, by = "f(1).csv")) + ridge(a):log(b)')
    assert (calls.rest, calls.parts) == ("y ~ x + ridge(a):log(b)", [("(1 + x||g)", "g")])
    assert TermCalls.of("y ~ x + ridge(a) - 1").rest == "y ~ x - 1"
    assert list(TermCalls.of("y ~ (1 | scaled(g)) + (0 + x | g)").by_group) == ["scaled_g"]
    assert [(call.arguments, call.options) for call in calls.alone] == [(["a", "b c"], {"k": "3"})]
    assert calls.by_group["g"].options == {"by": "f(1).csv"}
    assert TermCalls.of("y ~ ridge(a)").rest == "y ~ 1"
    assert TermCalls.of("y ~ scaled(g) + (1 | ridge(a))").rest == "y ~ scaled(g) + (1 | ridge(a))"
    assert [type(term) for term in model_of("y ~ ridge(a) + (1 | scaled(g))").regression.terms] == [Scaled, Ridge]


@pytest.mark.parametrize("groups", ["", " + (1 | g)"])
def test_a_registered_term_is_fitted_and_predicted_as_its_dense_gaussian(registered, groups):
    frame = FRAME.assign(c=FRAME.c.mask(FRAME.index == 0))
    priors = {"Intercept": "normal(0, 3)", "sd": "constant(0.5)", "sigma": "constant(1.1)"}
    settings = {"mcmc.iterations": 500, "mcmc.burn_in": 100, "mcmc.chains": 2}
    results = bpm_cli.fit(f"y ~ ridge(a, b, c){groups}", frame, priors=priors, overrides=settings, jobs=1, quiet=True)
    columns, same_group = FRAME[["a", "b", "c"]].to_numpy()[1:], np.equal.outer(*[FRAME.g.to_numpy()[1:]] * 2)
    prior = 9 + 0.25 * columns @ columns.T + 0.25 * same_group * bool(groups)
    gain = prior @ np.linalg.inv(prior + 1.21 * np.eye(ROWS - 1))
    means, sds = gain @ FRAME.y[1:], np.sqrt(np.diag(prior - gain @ prior))
    found = results.predict(frame, quiet=True)
    assert found["mean"].isna().tolist() == [True] + [False] * (ROWS - 1)
    # The mean of 800 draws, of which over 300 are effective, has a standard error under 0.06 sds.
    assert np.abs((found["mean"][1:] - means) / sds).max() < 0.25
    assert np.median((found["q97.5"] - found["q2.5"])[1:] / sds) == pytest.approx(3.92, rel=0.1)
    assert set(results.table("covariate_effects").covariate) == {"a", "b", "c"}
    assert np.isfinite(bpm_cli.compare(results, quiet=True).elpd_loo[0])


@pytest.mark.parametrize(("formula", "kind"), [("y ~ (x | g)", "panel"), ("y ~ 1", "state_space")])
def test_a_term_s_precision_is_that_of_its_draws(formula, kind):
    model = model_of(formula, FRAME[:15], kind)
    (term,) = model.regression.terms
    theta, generator = model.regression.space.start(), np.random.default_rng(2)
    theta[term.span] = [0.8, 0.5, -0.6][: len(term.parameters)]
    draws = np.array([np.linalg.solve(term.basis, term.draw(theta, generator)).ravel() for _ in range(4000)])
    white = draws @ np.linalg.cholesky(term.precision(theta).toarray())
    assert np.abs(np.cov(white.T) - np.eye(white.shape[1])).max() < 0.1 < np.abs(np.cov(draws.T)).max() - 0.1


def test_new_groups_are_independent_and_the_same_in_any_piece(monkeypatch):
    model = model_of("y ~ 1 + (1 | g)")
    posterior = posterior_at(model, [1.0, 2.0, 1.0], np.arange(12.0)[np.newaxis])
    regression = model.regression

    def drawn(labels):
        design = regression.design_for(Table.from_frame(pd.DataFrame({"g": labels}), "rows"))
        joint = posterior.draws_of(regression.terms, 4000)
        draws = PredictorDraws(regression.mean, joint, design, np.random.default_rng(3))
        return np.hstack([values for _, _, values in draws.pieces()])

    whole = drawn(["p", "q", "3", "p"])
    assert (whole[:, 2] == 4).all() and (whole[:, 0] == whole[:, 3]).all()
    assert stats.kstest(whole[:, 1], "norm", (1, 2)).statistic < 0.001
    assert abs(np.corrcoef(whole[:, :2].T)[0, 1]) < 0.06
    monkeypatch.setattr(predictor, "CELLS_AT_ONCE", 4000)
    np.testing.assert_array_equal(drawn(["q", "p"]), whole[:, [1, 0]])


def test_the_dispersion_and_the_zeros_have_predictors():
    frame = FRAME.assign(y=np.arange(ROWS) % 4)
    regression = model_of("y ~ x", frame, family="nbinom2", zi="~ a", dispersion="~ b").regression
    values = dict(zip(regression.space.names, np.arange(6.0), strict=True))
    joint = posterior_at(regression, list(values.values()), np.empty((1, 0))).draws_of([])
    design = regression.design_for(Table.from_frame(frame[::-1], "rows"))
    found = {each.role: PredictorDraws(each, joint, design).values(design)[0] for each in regression.predictors}
    np.testing.assert_allclose(found["dispersion"], values["shape_Intercept"] + values["shape_b"] * frame.b[::-1])
    np.testing.assert_allclose(found["zi"], values["zi_Intercept"] + values["zi_a"] * frame.a[::-1])


def response_for(family):
    counts = np.arange(ROWS) % 3 + 1
    return {"bernoulli": counts % 2, "binomial": counts % 2, "betabinomial": counts % 2, "beta_family": counts / 4}.get(
        family, counts
    )


@pytest.mark.parametrize("kind", ["panel", "state_space", "subsampling"])
def test_every_kind_takes_the_same_keys_and_declares_the_same_priors(kind):
    frame = FRAME.assign(y=response_for("poisson"), word=np.array([*"lmh"])[np.arange(ROWS) % 3])
    for keys in (
        {"formula": "word ~ x", "family": "cumulative", "levels": "l,m,h"},
        {"formula": "bf(y ~ x, shape ~ a, hu ~ b)", "family": "hurdle_negbinomial"},
    ):
        found, expected = (model_of(frame=frame, kind=each, **keys).regression.space for each in (kind, "panel"))
        assert {name: found.priors[name] for name in expected.names} == expected.priors
    with pytest.raises(bpm_cli.InputError, match="levels is for family cumulative"):
        model_of("y ~ x", frame, kind, family="poisson", levels="1,2,3")
    with pytest.raises(bpm_cli.InputError, match="no noise is left"):
        model_of("y ~ x", frame.assign(y=2 * frame.x), kind, family="gaussian")


@pytest.mark.parametrize("family", FAMILIES)
def test_a_series_of_any_family_predicts_a_row_without_exposure(family):
    frame = FRAME.assign(y=response_for(family), e=1 + FRAME.index % 2)
    model = model_of("y ~ x + offset(log(e))", frame, "state_space", family=family)
    posterior = posterior_at(model, model.space.start(), np.zeros((1, ROWS)))
    question = Question(Table.from_frame(pd.DataFrame({"x": 1.0, "e": [0, 1]}), "rows"), False)
    columns = model.predict(posterior, question, np.random.default_rng(4)).columns
    assert columns.loc[1].notna().all()
    if family in ("poisson", "negative_binomial", "nbinom1", "Gamma", "lognormal", "binomial"):
        np.testing.assert_allclose(columns.loc[0], 0, atol=1e-200)
