"""What R-hat cannot see: other modes, missed tails, priors that decide, and a set-up that cannot succeed."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bpm_cli
from bpm_cli.errors import InputError, RunError
from bpm_cli.results.stays import sticky_tail
from bpm_cli.samplers.mixture import single_t
from bpm_cli.tuning import watch
from bpm_cli.tuning.tuner import Tuner
from bpm_cli.workflow.prepare import prepare
from bpm_cli.workflow.reporter import Reporter
from bpm_cli.workflow.run import Destination, Workers, run_prepared
from tests.conjugate import Given, NormalModel
from tests.support import standard_errors_from

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ONE_ROW = pd.DataFrame({"y": [0.0]})


def run(config, data=None, **overrides):
    return run_prepared(prepare(config, data, overrides), Destination(brief=True), Workers(1, None), Reporter())


def noisy(log_likelihood, prior):
    """A user's model of one parameter, whose unbiased estimate has a little noise."""

    def log_estimate(theta, u, data):
        return log_likelihood(theta[0]) + 0.3 * u - 0.045

    return bpm_cli.CustomModel(parameters={"a": prior}, log_estimate=log_estimate)


def two_peaks(a):
    """Of equal height, and no mirror images. Under a flat prior the one at 7 has a quarter of the mass."""
    return np.logaddexp(-0.5 * ((a + 2) / 0.15) ** 2, -0.5 * ((a - 7) / 0.05) ** 2)


def test_modes_are_sampled_in_their_proportions():
    results = run(noisy(two_peaks, "uniform(-10, 10)"), ONE_ROW)
    assert standard_errors_from(results.draws()["a"].to_numpy() > 2, 0.25) < 4
    assert not results.warnings
    assert any("2 modes" in note for note in results.record["notes"])


def test_a_walk_that_stays_in_one_mode_is_not_converged():
    results = run(
        noisy(two_peaks, "uniform(-10, 10)"), ONE_ROW, **{"mcmc.proposal": "random_walk", "mcmc.iterations": 3000}
    )
    assert results.performance["status"].tolist() == ["not converged"]
    assert "2 modes" in results.warnings[0]


def shoulder(a):
    """One mode, with a fifth of the mass in a tail thirty times as wide as its peak."""
    return np.logaddexp(-0.5 * a**2, -0.5 * (a / 30) ** 2 - np.log(120))


def test_a_long_tail_is_sampled():
    draws = run(noisy(shoulder, "uniform(-200, 200)"), ONE_ROW).draws()["a"].to_numpy()
    assert standard_errors_from(np.abs(draws) > 10, 0.2 * 0.7389) < 4


def test_chains_that_agree_but_miss_a_tail_are_not_converged(monkeypatch):
    proposal = Tuner.proposal.func

    def narrow(tuner):
        centre, factor = np.zeros(1), np.full((1, 1), 0.012)
        return replace(
            proposal(tuner), centre=centre, factor=factor / 2, jumps=single_t(centre, factor, 1e3), walk_share=0.0
        )

    monkeypatch.setattr(Tuner, "proposal", property(narrow))
    results = run(noisy(shoulder, "uniform(-200, 200)"), ONE_ROW, **{"mcmc.iterations": 2000})
    assert results.summary["r_hat"].max() < 1.01
    assert "missed a tail" in results.warnings[0]


@pytest.mark.parametrize(
    ("prior", "warning", "note"),
    [("normal(0, 10)", False, False), ("normal(0, 0.5)", True, False), ("normal(5, 0.1)", False, True)],
)
def test_a_prior_that_decides_is_named(prior, warning, note):
    results = run(noisy(lambda a: -0.5 * ((a - 5) / 0.5) ** 2, prior), ONE_ROW)
    assert ["the prior of a" in each and "larger values" in each for each in results.warnings] == [True] * warning
    assert any("say little about a" in each for each in results.record["notes"]) == note


def test_a_slow_set_up_says_what_it_is_doing(monkeypatch):
    prepared, said = prepare({"model": Given.of(NormalModel())}), []
    Tuner(prepared.model, prepared.experiment.mcmc, 1, said.append)
    assert not said
    monkeypatch.setattr(watch, "_PATIENCE", 0.0)
    Tuner(prepared.model, prepared.experiment.mcmc, 1, said.append)
    assert "seeking the posterior's mode" in said[0]


def counts(exposures):
    generator = np.random.default_rng(5)
    group, days = np.repeat(np.arange(20), 5), generator.uniform(*exposures, 100)
    y = generator.poisson(10 * days / days.mean() * np.exp(generator.normal(0, 0.4, 20))[group])
    return pd.DataFrame({"g": group, "days": days, "log_days": np.log(days), "y": y})


def poisson(terms):
    return {"model": {"kind": "panel", "formula": f"y ~ {terms} + (1 | g)", "family": "poisson"}}


def test_a_prior_beyond_the_reach_of_arithmetic_stops_the_set_up_by_name():
    with pytest.raises(RunError, match=r"The prior of Intercept, normal\(900, 2\), is far from the data"):
        run(poisson("1"), counts((1, 2)), **{"priors.Intercept": "normal(900, 2)"})


def test_an_exposure_without_its_log_is_refused_or_pointed_out():
    with pytest.raises(InputError, match=r"write offset\(log\(days\)\)"):
        prepare(poisson("offset(days)"), counts((30, 365)))
    assert "offset(log(days))" in " ".join(prepare(poisson("offset(days)"), counts((1, 12))).notes)
    for right in ("offset(log_days)", "offset(log(days))"):
        assert not prepare(poisson(right), counts((2, 3000))).notes


def test_a_row_without_exposure_is_to_be_removed_and_not_shifted():
    data = counts((1, 12))
    data.loc[3, ["days", "y"]] = 0
    with pytest.raises(InputError, match=r"row 4.*remove such rows"):
        prepare(poisson("offset(log(days))"), data)


@pytest.mark.parametrize("everywhere", [False, True])
def test_a_tail_in_which_the_estimate_is_very_noisy_is_not_converged(everywhere):
    """The posterior is standard normal either way. Noise that is alike everywhere only slows the chains."""

    def log_estimate(theta, u, data):
        sd = 1.6 if everywhere else 0.1 + 3.0 * (theta[0] > 1.2)
        return sd * u - sd**2 / 2

    model = bpm_cli.CustomModel(parameters={"a": "normal(0, 1)"}, log_estimate=log_estimate)
    results = run(model, ONE_ROW, methods=[{"sampler": "ipm", "N": 1}], **{"mcmc.iterations": 60_000})
    assert results.performance["status"].tolist() == ["converged" if everywhere else "not converged"]
    draws = results.draws()["a"].to_numpy()[..., np.newaxis]
    finding = sticky_tail(prepare(model, ONE_ROW).model.space, draws, draws.reshape(-1, 1))
    assert ("stick where a is above" in (finding or "")) != everywhere
