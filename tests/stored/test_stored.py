"""Folders that earlier releases wrote still open, and their runs go on, on the posterior that they began with."""

import json
import runpy
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bpm_cli
from bpm_cli.execution.checkpoint import Checkpoint
from bpm_cli.workflow.fitted import fit_of
from tests.execution.helpers import run, same_draws
from tests.stored.answers import answers
from tests.support import standard_errors_from

HERE = Path(__file__).parent
CASES = [
    (archive.stem, name.removesuffix(".yaml"))
    for archive in sorted(HERE.glob("release-*.zip"))
    for name in zipfile.ZipFile(archive).namelist()
    if name.endswith(".yaml") and "/" not in name
]
every_case = pytest.mark.parametrize(("release", "case"), CASES)


@pytest.fixture
def unpacked(tmp_path, monkeypatch, release, case):
    with zipfile.ZipFile(HERE / f"{release}.zip") as archive:
        archive.extractall(tmp_path, [name for name in archive.namelist() if name.split("/")[0] in (name, case)])
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bpm_cli.results.pages.run_page", lambda *_, **__: "")


@every_case
def test_a_finished_run_opens_and_extends_with_its_draws_and_priors_whole(unpacked, case):
    stored = bpm_cli.load(f"{case}/finished")
    before = {method: (stored.draws(method), stored.sample_stats(method)) for method in stored.methods}
    longer = run(f"{case}.yaml", out=f"{case}/finished", resume=True, overrides={"mcmc.iterations": 130})
    assert longer.config["priors"] == stored.config["priors"]
    for method, (draws, statistics) in before.items():
        assert dict(longer.draws(method).sizes) == {"chain": 3, "draw": 30}
        for name in draws:  # Another processor may round the way back from the unconstrained scale otherwise.
            np.testing.assert_allclose(longer.draws(method)[name][:, :20], draws[name], rtol=1e-12)
        for name in statistics:
            np.testing.assert_array_equal(longer.sample_stats(method)[name][:, :20], statistics[name])
    # Now in the current format, and still under the conventions of the one it began in.
    again = run(f"{case}/finished/config.yaml", out=f"{case}/finished", resume=True)
    assert same_draws(again, longer)
    assert again.record["stored_format"] == stored.record.get("stored_format", 1)


@every_case
def test_a_finished_run_gives_the_answers_that_its_release_gave(unpacked, case):
    # The first release had no post-fit commands, so its runs need only answer what the second's do.
    with zipfile.ZipFile(HERE / "release-46b06a3.zip") as archive:
        commands = json.loads(archive.read(f"{case}/answers.json"))
    now = answers(f"{case}/finished")
    assert set(commands) <= set(now)
    if not (path := Path(case, "answers.json")).exists():
        return
    for command, then in json.loads(path.read_text()).items():
        if command == "export":
            for name, means in then.items():
                np.testing.assert_allclose(now[command][name], means, rtol=1e-6, atol=1e-9, err_msg=name)
            continue
        assert list(now[command])[: len(then)] == list(then)
        old, new = pd.DataFrame(then), pd.DataFrame(now[command])
        if command == "compare":
            assert abs(new["elpd_loo"][0] - old["elpd_loo"][0]) < 0.25 * old["se"][0]
        elif command == "predict":
            np.testing.assert_allclose(new["mean"], old["mean"], rtol=1e-6)
        else:  # A forecast is simulated, from 60 draws, so two means differ by about a twentieth of its interval.
            assert ((new["mean"] - old["mean"]).abs() <= (old["q97.5"] - old["q2.5"]) / 3).all()


ONE_OF_EACH_KIND = (
    "choice",
    "compartments",
    "crossed_slope",
    "diffusion",
    "panel_ordinal",
    "series_fitted",
    "subsampling_data",
)


@pytest.mark.parametrize(("release", "case"), [each for each in CASES if each[1] in ONE_OF_EACH_KIND])
def test_a_finished_run_answers_hypotheses_and_gives_means_and_draws_of_its_predictions(unpacked, case):
    results = bpm_cli.load(f"{case}/finished")
    first = results.summary.set_index("method").loc[[results.record["best_method"]]].iloc[0]
    assert results.hypothesis(f"{first['parameter']} > 0", quiet=True)["q50"][0] == pytest.approx(first["q50"])
    try:
        results = replace(results, _fit=fit_of(results))  # To read the folder once.
        predicted = results.predict(quiet=True)["mean"]
    except bpm_cli.InputError:
        return
    draws = results.predict(draws=True, quiet=True)["expected"].to_numpy()
    np.testing.assert_allclose(np.where(predicted.isna(), np.nan, draws.mean(axis=0)), predicted)
    model = results.config["model"]
    if "formula" in model:
        means = results.means(effects="fitted", draws=True, quiet=True)
        assert np.isfinite(results.means(quiet=True)["q50"]).all()
        if means.ndim == 1:  # Otherwise they are of each level or alternative.
            assert float(means.mean()) == pytest.approx(draws.mean(), rel=0.01)


@every_case
def test_an_interrupted_run_goes_on_to_the_posterior_that_its_release_found(unpacked, case):
    (checkpoint := Checkpoint(0, 0)).load(Path(case, "interrupted"))
    estimates = checkpoint.draws().kept
    results = run(f"{case}.yaml", out=f"{case}/interrupted", resume=True, overrides={"mcmc.iterations": 2100})
    first = results.sample_stats(results.methods[0])["log_likelihood_estimate"]
    np.testing.assert_array_equal(first[0, :10], estimates[:, len(checkpoint.state.position)])
    then = pd.read_csv(f"{case}/posterior.csv")
    for old, new in zip(then.itertuples(), results.summary.itertuples(), strict=True):
        assert (old.method, old.parameter) == (new.method, new.parameter)
        assert abs(old.mean - new.mean) < 4.5 * np.hypot(old.mcse, new.mcse), old


@pytest.mark.parametrize(("release", "case"), [("release-a1f56c5", "panel_fitted")])
def test_a_prior_given_now_is_not_overruled_by_the_stored_one(unpacked, case):
    with pytest.raises(bpm_cli.InputError, match=r"priors.Intercept was normal.* and is now normal\(0, 3\)"):
        run(f"{case}.yaml", out=f"{case}/finished", resume=True, overrides={"priors.coefficients": "normal(0, 3)"})


def test_a_run_whose_estimator_is_unchanged_extends_without_tuning(tmp_path, monkeypatch):
    out = shutil.copytree(HERE / "format-1", tmp_path / "out")
    before = bpm_cli.load(out).draws()["theta"].to_numpy()
    monkeypatch.setattr("bpm_cli.workflow.tuners.Tuner", None)
    longer = {"mcmc.iterations": 10_100}
    theta = run(out / "config.yaml", out=out, resume=True, overrides=longer).draws()["theta"].to_numpy()
    # What follows the stored draws may differ between processors, so it is held to the posterior.
    np.testing.assert_array_equal(theta[:, :100], before)
    assert standard_errors_from(theta, 0) < 4
    assert standard_errors_from(theta**2, 1) < 4


def test_a_script_written_for_the_release_still_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(HERE / "public_names.py"))
