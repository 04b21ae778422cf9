"""A run whose chains stick in a tail tunes itself again, and is still fixed by its seed and its config."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import bpm_cli
from bpm_cli.execution.runner import Runner
from bpm_cli.tuning.ladder import Rung
from bpm_cli.tuning.noise import Spread
from tests.support import standard_errors_from

MODEL = """
import numpy as np, bpm_cli

def log_estimate(theta, u, data):
    sd = 0.1 + 2.6 * (theta[0] > 1.2)
    return sd * u - sd**2 / 2

model = bpm_cli.CustomModel(
    parameters={"a": "normal(0, 1)"}, log_estimate=log_estimate, units=1, averaging="within_units", smooth=False
)
"""


@pytest.fixture
def config(tmp_path, monkeypatch):
    """The posterior is standard normal, and its upper tail is very noisy. The first tuning is blind to that."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bpm_cli.results.pages.run_page", lambda *_, **__: "")
    measured = Rung.spread.func
    blind = Spread(0.01, 0.0, np.ones(1), 0.01)
    monkeypatch.setattr(
        Rung, "spread", property(lambda rung: blind if rung.sampler.layout.samples < 2 else measured(rung))
    )
    (tmp_path / "model.py").write_text(MODEL)
    pd.DataFrame({"y": [0.0]}).to_csv("data.csv", index=False)
    return {"model": {"kind": "custom", "file": "model.py"}, "data": {"path": "data.csv"}, "mcmc": {"target_ess": 500}}


def run(config, **options):
    return bpm_cli.run(config, jobs=1, quiet=True, **options)


def test_a_run_cures_itself_and_is_repeated_by_its_config_or_by_resuming(config, monkeypatch):
    results = run(config, out="first")
    draws = results.draws()["a"].to_numpy()
    assert results.config["mcmc"]["restarts"] and results.performance["N_mean"][0] >= 4
    assert results.performance["status"].tolist() == ["converged"]
    assert any("tuned again" in note for note in results.record["notes"])
    assert standard_errors_from((draws > 1.2).astype(float), norm.sf(1.2)) < 4
    np.testing.assert_array_equal(run("first/config.yaml").draws()["a"], draws)

    run_to = Runner.run_to

    def stop_after_a_restart(runner, schedule):
        run_to(runner, schedule)
        if runner.seed != 1:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(bpm_cli.BpmError, match="Interrupted"):
        patch.setattr(Runner, "run_to", stop_after_a_restart)
        run(config, out="second")
    np.testing.assert_array_equal(run(config, out="second", resume=True).draws()["a"], draws)


def test_a_run_of_a_stated_length_is_left_as_it_is(config):
    results = run(config, overrides={"mcmc.iterations": 5000})
    assert "restarts" not in results.config["mcmc"]
    assert results.performance["status"].tolist() != ["converged"]


def test_restarts_are_refused_beside_several_methods(config):
    overrides = {"mcmc.restarts": [{"iterations": 500, "burn_in": 100}], "methods": [{"N": 1}, {"sampler": "ipm"}]}
    with pytest.raises(bpm_cli.InputError, match=r"mcmc\.restarts"):
        run(config, overrides=overrides)
