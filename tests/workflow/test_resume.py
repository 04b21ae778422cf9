"""A resumed or extended run equals a direct one, and anything else is refused."""

import re
import shutil
import tracemalloc
from contextlib import nullcontext
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bpm_cli
from bpm_cli.errors import InputError, RunError
from bpm_cli.execution import runner
from bpm_cli.execution.archive import pack, unpacked
from bpm_cli.execution.stored_plans import plan_from, plan_values
from bpm_cli.models.capabilities import Guide
from bpm_cli.models.toy import ToyEstimator
from bpm_cli.search.centre import Mode
from bpm_cli.tuning.tuner import Tuner
from bpm_cli.workflow.prepare import prepare
from tests.execution.helpers import contents, run, same_draws, toy
from tests.support import ROOT

SHORT = toy(iterations=500)
PANEL = {
    "model": {"kind": "panel", "formula": "y ~ 1 + (1 | group)", "family": "poisson"},
    "methods": [{"name": "auto"}, {"name": "adaptive", "N": "adaptive", "G": 4}],
    "mcmc": {"chains": 2, "thin": 3, "iterations": 400, "proposal": "mixed"},
}
COUNTS = pd.DataFrame({"group": np.repeat(np.arange(12), 3), "y": np.arange(36) // 7 + np.arange(36) % 3})


@pytest.fixture(autouse=True)
def no_page(monkeypatch):
    monkeypatch.setattr("bpm_cli.results.pages.run_page", lambda *_: "")


@pytest.fixture
def finished(tmp_path, monkeypatch):
    """A finished run, after which any tuning fails."""
    run(SHORT, out=tmp_path)
    monkeypatch.setattr("bpm_cli.workflow.tuners.Tuner", None)
    return tmp_path


def test_an_extension_equals_a_direct_run_of_its_config_with_its_latents(tmp_path, monkeypatch):
    run(PANEL, data=COUNTS, out=tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr("bpm_cli.workflow.tuners.Tuner", None)
        run(PANEL, data=COUNTS, out=tmp_path, resume=True, overrides={"mcmc.iterations": 700})
        longer = {"mcmc.iterations": 1100}
        extended = run(tmp_path / "config.yaml", data=COUNTS, out=tmp_path, resume=True, overrides=longer)
    assert extended.config["mcmc"]["burn_in"] == 80
    direct = run(PANEL, data=COUNTS, overrides={**longer, "mcmc.burn_in": 80})
    assert same_draws(bpm_cli.load(tmp_path), direct)
    assert extended.config == direct.config
    for name in ("effects", "summary", "tuning"):
        pd.testing.assert_frame_equal(extended.table(name), direct.table(name), check_exact=True)
    with pytest.raises(InputError, match="the data changed"):
        run(PANEL, data=COUNTS.assign(y=COUNTS["y"][::-1].to_numpy()), out=tmp_path, resume=True)


@pytest.mark.parametrize(
    ("kind", "smaller"),
    [
        ("abc", {}),
        ("diffusion", {"data.simulate.T": 200, "model.M": 4}),
        ("state_space", {"data.simulate.T": 100}),
        ("subsampling_m1", {"data.simulate.T": 5000, "model.clusters": 30}),
    ],
)
def test_every_kind_of_model_is_rebuilt_exactly(tmp_path, kind, smaller):
    def to(iterations, **options):
        lengths = {"mcmc.iterations": iterations, "mcmc.burn_in": 100, "mcmc.chains": 1}
        return run(ROOT / "configs" / f"{kind}.yaml", overrides=smaller | lengths, **options)

    to(150, out=tmp_path)
    assert same_draws(to(250, out=tmp_path, resume=True), to(250))


def test_every_field_of_a_plan_is_stored(tmp_path):
    def assert_equal(stored, original):
        if isinstance(original, np.ndarray):
            np.testing.assert_array_equal(stored, original, strict=True)
        elif hasattr(original, "__dataclass_fields__") and stored is not original:
            for field in fields(original):
                assert field.name in str(values) or field.name == "model"
                assert_equal(getattr(stored, field.name), getattr(original, field.name))
        else:
            assert stored == original

    prepared = prepare(PANEL, COUNTS)
    plan = Tuner(prepared.model, prepared.experiment.mcmc, 1).plan(prepared.experiment.methods[1])
    (tmp_path / "plan.npz").write_bytes(pack(plan_values(plan)))
    with unpacked(tmp_path / "plan.npz", "") as values:
        restored = plan_from(values, plan.sampler.model)
    assert_equal(restored, plan)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, "seed was 1 and is now 2"),
        ({"model.variance": 21}, "model.variance was 20"),
        ({"priors.theta": "normal(0, 2)"}, "priors.theta was"),
        ({"mcmc.thin": 2}, "mcmc.thin was 1"),
        ({"mcmc.chains": 3}, "mcmc.chains was 2"),
        ({"mcmc.target_acceptance": 0.3}, "mcmc.target_acceptance was not set"),
        ({"mcmc.burn_in": 100}, "mcmc.burn_in was 200"),
        ({"methods": [{"name": "BPM", "N": 2, "G": 10}]}, "methods.0.N was 1"),
        ({"mcmc.iterations": 499}, "500 iterations are already done"),
    ],
)
def test_a_change_is_named_and_nothing_is_touched(finished, change, message):
    before = contents(finished)
    with pytest.raises(InputError, match=message):
        run(SHORT, out=finished, resume=True, overrides=change)
    assert contents(finished) == before


def test_a_users_estimator_that_no_longer_gives_the_stored_estimate_is_refused(tmp_path):
    def log_estimate(theta, u, data):
        return 0.1 * u[:, 0] - pull[0] * theta[0] ** 2

    pull = [1.0]
    config = {
        **SHORT,
        "model": bpm_cli.CustomModel(parameters={"a": "normal(0, 1)"}, units=10, log_estimate=log_estimate),
    }
    run(config, out=tmp_path)
    pull[0] = 1.01
    with pytest.raises(InputError, match="log estimate where the chain stopped was"):
        run(config, out=tmp_path, resume=True)


@pytest.mark.parametrize("burns_in", [True, False])
def test_a_changed_built_in_estimator_goes_on_from_its_own_target(tmp_path, monkeypatch, burns_in):
    """The toy's log estimate has mean +10 under the chain's target, and -10 on fresh numbers."""
    before = run(toy(iterations=300, chains=16), out=tmp_path).draws()["theta"]
    estimate = ToyEstimator.__call__
    monkeypatch.setattr(ToyEstimator, "__call__", lambda self, theta, u: estimate(self, theta, -u))
    if not burns_in:
        monkeypatch.setattr("bpm_cli.workflow.fresh_burn_in.Runner.run_to", only_after_burn_in(runner.Runner.run_to))
    results = run(toy(iterations=301, chains=16), out=tmp_path, resume=True)
    assert results.draws()["theta"][:, :100].equals(before)
    first = results.sample_stats()["log_likelihood_estimate"][:, 100].to_numpy()
    assert (abs(first.mean() - 10) < 4 * np.sqrt(20 / 16)) == burns_in
    monkeypatch.setattr("bpm_cli.workflow.tuners.Tuner", None)
    assert "fresh burn-in" in str(run(toy(iterations=310, chains=16), out=tmp_path, resume=True).record["notes"])


def only_after_burn_in(run_to):
    return lambda self, schedule: run_to(self, schedule) if schedule.iterations > schedule.burn_in else None


def test_a_posterior_that_has_moved_is_not_joined(tmp_path, monkeypatch):
    config = toy(iterations=300, proposal="mixed")
    run(config, out=tmp_path)
    before = contents(tmp_path)
    estimate = ToyEstimator.__call__
    monkeypatch.setattr(ToyEstimator, "__call__", lambda self, theta, u: estimate(self, theta, u) + 10 * theta[0])
    monkeypatch.setattr("bpm_cli.models.toy.ToyModel.guide", lambda _: Guide(lambda theta: 10 * theta[0]))
    with pytest.raises(InputError, match="cannot be joined"):
        run(config, out=tmp_path, resume=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("height", [100, -100])
def test_an_earlier_releases_run_is_refused_if_it_sits_in_a_false_mode(tmp_path, monkeypatch, height):
    def log_estimate(theta, u, data):
        return np.logaddexp(-0.5 * (theta[0] / 0.1) ** 2, height - 0.5 * (theta[0] - 20) ** 2) + 0.01 * u

    model = bpm_cli.CustomModel(parameters={"mu": "normal(0, 10)"}, log_estimate=log_estimate)
    config = {
        "model": model,
        "methods": [{"N": 1}],
        "mcmc": {"iterations": 300, "chains": 1, "proposal": "random_walk"},
    }
    with monkeypatch.context() as earlier:
        earlier.setattr("bpm_cli.execution.archive.FORMAT_VERSION", 2)
        earlier.setattr("bpm_cli.tuning.tuner.find_modes", lambda *_: [Mode(np.zeros(1), 0.1 * np.eye(1), 0.0, True)])
        assert abs(run(config, out=tmp_path).summary["mean"][0]) < 1
    with pytest.raises(InputError, match=r"false mode.* mu = 19\.") if height > 0 else nullcontext():
        run(config, out=tmp_path, resume=True, overrides={"mcmc.iterations": 310})


def test_a_users_model_is_burnt_in_afresh_if_another_release_made_its_estimates(tmp_path, monkeypatch):
    sign = [1]
    model = bpm_cli.CustomModel(parameters={"mu": "normal(0, 1)"}, log_estimate=lambda theta, u, data: sign[0] * u)
    config = {"model": model, "mcmc": {"iterations": 300, "chains": 1}}
    before = run(config, out=tmp_path).draws()["mu"]
    sign[0] = -1
    monkeypatch.setattr("bpm_cli.execution.checkpoint.__version__", "99")
    longer = run(config, out=tmp_path, resume=True, overrides={"mcmc.iterations": 310})
    assert longer.draws()["mu"][:, :240].equals(before) and "fresh burn-in" in str(longer.record["notes"])


def test_a_prior_that_was_stated_cannot_be_dropped(tmp_path):
    run(SHORT, out=tmp_path, overrides={"priors.theta": "normal(0, 2)"})
    with pytest.raises(InputError, match=r"priors.theta was normal\(0, 2\) and is now normal\(0, 1\)"):
        run(SHORT, out=tmp_path, resume=True)


@pytest.mark.parametrize("name", ["setup.npz", "method-1-chain-2.npz", "method-1-chain-2.kept"])
@pytest.mark.parametrize("cut", [True, False])
def test_a_damaged_checkpoint_is_named(finished, name, cut):
    data = bytearray((path := finished / "checkpoints" / name).read_bytes())
    data[300] ^= 1
    path.write_bytes(data[:300] if cut else data)
    with pytest.raises(InputError, match=f"{name} is damaged"):
        run(SHORT, out=finished, resume=True)


def test_a_deleted_chain_is_run_again(finished):
    before = bpm_cli.load(finished).draws()
    shutil.copy(*(finished / f"checkpoints/method-1-chain-{chain}.npz" for chain in (1, 2)))
    with pytest.raises(InputError, match="belongs to another chain"):
        run(SHORT, out=finished, resume=True)
    (finished / "checkpoints/method-1-chain-2.npz").unlink()
    assert run(SHORT, out=finished, resume=True).draws().equals(before)


@pytest.mark.parametrize("has_out", [True, False])
def test_a_failing_estimator_leaves_its_draws_where_the_message_says(tmp_path, monkeypatch, has_out):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    calls_left = [np.inf]

    def log_estimate(theta, u, data):
        calls_left[0] -= 1
        if calls_left[0] < 0:
            raise ValueError("out of luck")
        return 0.1 * u[:, 0] - theta[0] ** 2

    model = bpm_cli.CustomModel(parameters={"a": "half_normal(1)"}, units=10, log_estimate=log_estimate)
    config = {**toy(iterations=1000, chains=3), "model": model}
    whole = run(config)
    with monkeypatch.context() as patch, pytest.raises(RunError, match="out of luck") as caught:
        patch.setattr(runner, "SLICE_SECONDS", 10.0)
        patch.setattr("bpm_cli.workflow.setup.choose_burn_in", lambda *_: calls_left.insert(0, 1500) or 200)
        run(config, out=tmp_path / "out" if has_out else None)
    path = Path(re.search(r"draws so far are in (.*\.nc)", str(caught.value))[1])
    kept = xr.load_dataset(path, group="posterior", engine="h5netcdf")["a"].to_numpy()
    drawn = ~np.isnan(kept)
    assert drawn.sum(axis=1).tolist() == [800, pytest.approx(298, abs=5), 0]
    assert (kept[drawn] == whole.draws()["a"].to_numpy()[drawn]).all()
    calls_left[0] = np.inf
    assert same_draws(run(config, out=path.parent, resume=True), whole)
    assert not path.exists()


def test_thinning_keeps_every_kth_draw_and_memory_does_not_grow(monkeypatch):
    every, thinned = (run(toy(iterations=2200, thin=thin)).draws()["theta"].to_numpy() for thin in (1, 10))
    assert (thinned == every[:, 9::10]).all()

    def peak(iterations):
        tracemalloc.start()
        try:
            run(toy(iterations=iterations, thin=iterations // 100, chains=1))
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # One number for each further iteration would be 200 kB.
    assert peak(29_000) < peak(4000) + 100_000


def test_progress_starts_from_where_the_chains_were(finished, monkeypatch):
    seen = []
    monkeypatch.setattr("bpm_cli.workflow.reporter.Reporter.progress", lambda _, *told: seen.append(told))
    run(toy(iterations=600), out=finished, resume=True)
    assert seen[:2] == [("BPM", 0, 500, 600), ("BPM", 1, 500, 600)]
