"""What a mixed model reports, from a posterior that is all at known values, so that each answer is known too."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from bpm_cli.families.base import Auxiliary
from bpm_cli.families.registry import parse_family
from bpm_cli.models.regression.sections import mixed_sections
from bpm_cli.posterior.draws import Posterior
from bpm_cli.sections import describe_95
from bpm_cli.workflow.prepare import prepare

ROWS = 1200


@pytest.fixture
def generator():
    return np.random.default_rng(1)


@pytest.fixture
def frame(generator):
    rows = np.arange(ROWS)
    return pd.DataFrame(
        {"g": rows // 8, "h": rows % 7, "x": generator.uniform(-1, 3, ROWS), "f": np.array([*"甲乙乙"])[rows % 3]}
    )


def reported(frame, formula, family, values, effects=(), **options):
    mixed = prepare({"model": {"kind": "panel", "formula": formula, "family": family, **options}}, frame).model.mixed
    thetas = np.tile([values[name] for name in mixed.space.names], (20, 1)).astype(float)
    latents = np.tile(np.concatenate([[], *effects]), (20, 1))
    sections = mixed_sections(mixed, Posterior(thetas, {}, thetas, latents), np.random.default_rng(2))
    return {each.name: each for each in sections}


def failures(sections):
    return {name for name, each in sections.items() if each.failure}


def test_counts_with_an_interaction_and_an_offset(frame, generator):
    effects, frame["t"], first = generator.normal(0, 0.5, 150), generator.integers(1, 4, ROWS), frame.f == "甲"
    frame["y"] = generator.poisson(
        frame.t * np.exp(0.2 + 0.3 * frame.x + first * (0.4 - 0.5 * frame.x) + effects[frame.g])
    )
    values = {"Intercept": 0.2, "x": 0.3, "f[T.甲]": 0.4, "x:f[T.甲]": -0.5, "sd_g__Intercept": 0.5}
    found = reported(frame, "y ~ x * f + offset(log(t)) + (1 | g)", "poisson", values, [effects])
    assert found["ratios"].title == "Rate ratios"
    np.testing.assert_allclose(found["ratios"].table["q2.5"], np.exp([0.3, 0.4, -0.5]))
    curves = found["covariate_effects"].table
    assert set(curves.covariate) == {"x", "f"}
    curve = curves[curves.curve == "f = 甲"]
    np.testing.assert_allclose(curve.q50, 2 * np.exp(0.6 - 0.2 * curve.value))
    assert (curve.value.min(), curve.value.max()) == (frame.x.min(), frame.x.max())
    assert stats.kstest(found["residuals"].table.residual, "norm").pvalue > 0.001
    assert failures(found) == set()


def test_tables_keep_the_order_of_a_factor_s_levels(frame, generator):
    order = ["low", "mid", "high"]
    frame["f"], frame["h"] = (pd.Categorical.from_codes(codes % 3, order) for codes in (frame.g, frame.h))
    frame["y"] = generator.poisson(2, ROWS)
    values = {"Intercept": 0, "f[T.low]": 1, "f[T.mid]": 2, "sd_h__Intercept": 1}
    found = reported(frame, "y ~ f + (1 | h)", "poisson", values, [[0.3, 0.1, 0.2]])
    assert found["effects"].table[["group", "q50"]].to_numpy().tolist() == [["low", 0.1], ["mid", 0.2], ["high", 0.3]]
    assert found["covariate_effects"].table["level"].tolist() == order
    np.testing.assert_allclose(found["covariate_effects"].table.q50, np.exp([1, 2, 0]))


def test_too_many_zeros_fail_the_checks_until_they_are_modelled(frame, generator):
    frame["y"] = generator.poisson(np.exp(1 + 0.3 * frame.x)) * (generator.random(ROWS) > 0.3)
    plain = reported(frame, "y ~ x", "poisson", {"Intercept": 1 + np.log(0.7), "x": 0.3})
    assert failures(plain) == {"predictive_check", "residuals"}
    assert "at '0' in 'Rows" in plain["predictive_check"].failure
    inflated = reported(frame, "y ~ x", "poisson", {"Intercept": 1, "x": 0.3, "zi": 0.3}, zi="~ 1")
    assert failures(inflated) == set()
    curve = inflated["covariate_effects"].table
    np.testing.assert_allclose(curve.q50, 0.7 * np.exp(1 + 0.3 * curve.value))


def test_shares_of_crossed_factors_with_a_slope(frame, generator):
    effects = [generator.normal(0, sd, count) for sd, count in ((2, 150), (0.5, 150), (1, 7))]
    frame["y"] = (
        effects[0][frame.g] + effects[1][frame.g] * frame.x + effects[2][frame.h] + generator.normal(0, 3, ROWS)
    )
    values = {"Intercept": 0, "sd_g__Intercept": 2, "sd_g__x": 0.5, "sd_h__Intercept": 1, "sigma": 3}
    found = reported(frame, "y ~ 1 + (x || g) + (1 | h)", "gaussian", values, effects)
    variances = np.array([4 + 0.25 * (frame.x**2).mean(), 1, 9])
    assert list(found["variance_shares"].table.level) == ["g", "h", "residual"]
    np.testing.assert_allclose(found["variance_shares"].table.q50, variances / variances.sum())
    assert "ratios" not in found
    assert failures(found) == set()


def test_censored_rows_pass_and_heavy_tails_do_not(frame, generator):
    values, latent = {"Intercept": 0, "x": 1, "sigma": 1}, frame.x + generator.normal(size=ROWS)
    censored = frame.assign(y=latent.clip(upper=1.5), c=(latent > 1.5).astype(int))
    assert failures(reported(censored, "y | cens(c) ~ x", "gaussian", values)) == set()
    heavy = frame.assign(y=frame.x + generator.standard_t(4, ROWS) / 2**0.5)
    assert reported(heavy, "y ~ x", "gaussian", values)["residuals"].failure


def test_an_ordinal_table_of_frequencies():
    cuts, levels = np.array([-1.0, 1.0]), ["low", "mid", "high"]
    chances = np.diff(special.expit(cuts - np.array([[0], [2]])), prepend=0, append=1)
    table = pd.DataFrame({"y": levels * 2, "x": [0] * 3 + [1] * 3, "n": (500 * chances).round().ravel()})
    values = {"x": 2, "Intercept[1]": -1, "Intercept[2]": 1}
    found = reported(table, "y | weights(n) ~ x", "cumulative", values, levels=levels)
    np.testing.assert_allclose(found["covariate_effects"].table.q50, chances.T.ravel())
    check = found["predictive_check"].table.set_index("bin")
    assert list(check.observed[levels]) == list(table.groupby("y").n.sum()[levels])
    assert failures(found) == set()
    assert failures(reported(table, "y | weights(n) ~ x", "cumulative", values | {"x": 0}, levels=levels))


@pytest.mark.parametrize(
    "name", ["gaussian", "student", "lognormal", "Gamma", "weibull", "beta", "poisson", "nbinom1", "nbinom2"]
)
def test_a_family_states_the_variance_of_its_own_draws(name, generator):
    family, own = parse_family(name), Auxiliary(1.0, 3.0, np.array([9.0]))
    y = family.draw(np.full(40_000, 0.5), own, generator)
    scaled = np.log(y) if name == "lognormal" else family.rough(y, 1.0)
    simulated = np.log1p(y.var() / y.mean() ** 2) if family.support.whole else scaled.var()
    assert family.noise_variance(0.5, own) == pytest.approx(simulated, rel=0.05)


def test_effects_that_are_not_normal_fail_the_check(frame, generator):
    effects = generator.choice([-1.0, 1.0], 150)
    frame["y"] = generator.poisson(np.exp(1 + effects[frame.g]))
    found = reported(frame, "y ~ (1 | g)", "poisson", {"Intercept": 1, "sd_g__Intercept": 1}, [effects])
    assert "Groups of g" in found["predictive_check"].failure


def test_quantiles_are_those_of_numpy(generator):
    draws = generator.normal(size=(57, 3, 2))
    draws[5, 1, 1] = np.nan
    found = describe_95(draws)
    expected = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
    np.testing.assert_allclose([found["q2.5"], found["q50"], found["q97.5"]], expected)
