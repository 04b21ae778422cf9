import math

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logsumexp
from scipy.stats import binom, norm

from bpm_cli.errors import Interrupted
from bpm_cli.execution.runner import Workers
from bpm_cli.paper import scaling
from bpm_cli.paper.bench import Bench
from bpm_cli.paper.comparison import measures
from bpm_cli.shipped import CONFIGS
from bpm_cli.workflow.prepare import read_config, simulate_data
from bpm_cli.workflow.reporter import Reporter


def bench(folder, said, overwrite=False, reporter=None, data=None):
    return Bench(folder, True, data, overwrite, Workers(1), reporter or Reporter(), said.append)


def test_a_run_is_reused_until_its_config_changes(tmp_path):
    said = []
    first = bench(tmp_path, said).run("a", "toy", {}, 500)
    again = bench(tmp_path, said).run("a", "toy", {}, 500)
    pd.testing.assert_frame_equal(measures(first), measures(again))  # CPU times too.
    changed = bench(tmp_path, said).run("a", "toy", {"model.variance": 50}, 500)
    assert changed.results.config["model"]["variance"] == 50
    assert bench(tmp_path, said).run("a", "toy", {"model.variance": 50}, 504).kept == 404
    bench(tmp_path, said, overwrite=True).run("a", "toy", {"model.variance": 50}, 504)
    assert said == ["Running a", "Reusing a", "Running a", "Running a", "Running a"]


def test_a_run_is_not_reused_on_other_data(tmp_path):
    said, rates = [], 5 + np.sin(np.arange(40))
    settings = {"model.M": 4, "methods": [{"N": 1, "G": 4}], "baseline": None}
    for shift in (0, 0, 1):
        pd.DataFrame({"rate": rates + shift}).to_csv(tmp_path / "fedfunds.csv", index=False)
        bench(tmp_path / "runs", said, data=tmp_path).run("a", "diffusion", settings, 100)
    assert said == ["Running a", "Reusing a", "Running a"]


def test_a_stopped_run_goes_on_to_the_same_draws(tmp_path):
    class Stopper(Reporter):
        def progress(self, method, chain, done, total):
            if done:
                raise KeyboardInterrupt

    said = []
    with pytest.raises(Interrupted):
        bench(tmp_path, said, reporter=Stopper()).run("a", "toy", {}, 500)
    resumed, whole = (bench(tmp_path, said).run(name, "toy", {}, 500) for name in "ab")
    assert said == ["Running a", "Resuming a", "Running b"]
    assert resumed.results.draws().equals(whole.results.draws())


def test_a_measurement_is_kept_until_its_settings_change(tmp_path):
    place, values = bench(tmp_path, []), iter(range(9))
    found = [
        place.measure("a", place.prepare("toy", changes), settings, lambda: pd.DataFrame({"x": [next(values)]}))
        for changes, settings in [({}, 1), ({}, 1), ({}, 2), ({"seed": 2}, 2)]
    ]
    assert [table["x"].item() for table in found] == [0, 0, 1, 2]


def test_the_likelihood_behind_z_agrees_with_quadrature(tmp_path):
    settings = scaling.settings(400, ["BPM-MC"])
    experiment, spec, source = read_config(CONFIGS / "panel.yaml", None, settings)
    frame, nodes = simulate_data(experiment.data, spec, source)[0], np.linspace(-8, 8, 801)
    counts, trials = frame[["Y"]].to_numpy(), frame[["Trials"]].to_numpy()
    thetas, log_masses = (
        np.array([[0.0, 2.0], [0.3, 1.7]]),
        norm.logpdf(nodes) + math.log(nodes[1] - nodes[0]),
    )
    exact = [
        logsumexp(binom.logpmf(counts, trials, expit(mean + sd * nodes)) + log_masses, axis=1).sum()
        for mean, sd in thetas
    ]
    # The sd of z is about 7 at this T.
    assert scaling.log_likelihoods(bench(tmp_path, []).prepare("panel", settings), thetas) == pytest.approx(
        exact, abs=0.7
    )
