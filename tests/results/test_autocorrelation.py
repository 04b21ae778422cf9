"""The check for autocorrelation, at the true parameters and effects, which stand for one exact joint draw."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import bpm_cli
from bpm_cli.posterior.autocorrelation import autocorrelation_check
from bpm_cli.posterior.draws import Posterior
from bpm_cli.workflow.prepare import prepare
from tests.support import shared_file

GROUPS, STEPS = 40, 8


def series(generator, correlation):
    effects = generator.normal(size=GROUPS)
    noise = signal.lfilter([1], [1, -correlation], generator.normal(size=(GROUPS, 50)))[:, -STEPS:]
    y = effects[:, np.newaxis] + noise * np.sqrt(1 - correlation**2)
    columns = {"g": np.repeat(np.arange(GROUPS), STEPS), "Week": np.tile(np.arange(STEPS), GROUPS)}
    return pd.DataFrame(columns | {"y": y.ravel()}), effects


def checked(frame, effects):
    mixed = prepare({"model": {"kind": "panel", "formula": "y ~ (1 | g)"}}, frame).model.mixed
    thetas = np.tile([0.0, 1.0, 1.0], (5, 1))
    posterior = Posterior(thetas, {}, thetas, np.tile(effects, (5, 1)))
    return autocorrelation_check(mixed, mixed.times, posterior, np.random.default_rng(2))


def test_a_right_model_s_correlations_have_the_spread_that_the_check_assumes():
    generator = np.random.default_rng(1)
    sections = [checked(*series(generator, 0.0))[0] for _ in range(60)]
    scores = np.concatenate([each.table["observed"] * np.sqrt(each.table["pairs"]) for each in sections])
    assert stats.kstest(scores, "norm").pvalue > 1e-3
    assert sum(each.failure is not None for each in sections) <= 1


@pytest.mark.parametrize("correlation", [0.5, -0.5])
def test_a_shuffled_file_is_put_in_order_by_its_time(correlation):
    frame, effects = series(np.random.default_rng(1), correlation)
    (section,) = checked(frame.sample(frac=1, random_state=1), effects)
    assert section.table["observed"][0] == pytest.approx(correlation, abs=0.15)
    assert "ar(time = Week, gr = g)" in section.failure


def test_without_a_time_the_file_s_order_counts_unless_it_is_the_response_s_or_no_order():
    frame, effects = series(np.random.default_rng(1), 0.5)
    frame = frame.drop(columns="Week")
    assert "in the file's order" in checked(frame, effects)[0].failure
    assert checked(frame.sort_values(["g", "y"]), effects) == []
    assert checked(frame.sample(frac=1, random_state=1), effects) == []


def test_the_mares_follicles_fail():
    formula = "follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time) + (1 | Mare)"
    results = bpm_cli.fit(formula, shared_file("data/ovary.csv"), jobs=1, quiet=True)
    assert results.table("autocorrelation")["observed"][0] == pytest.approx(0.53, abs=0.05)
    assert any("ar(time = Time, gr = Mare)" in each for each in results.failed_checks)
