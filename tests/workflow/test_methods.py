"""A method may have its own estimator and proposal."""

import numpy as np
import pandas as pd
import pytest

import bpm_cli
from bpm_cli.workflow.ranking import ranking_lines
from tests.execution.helpers import run, same_draws

COUNTS = pd.DataFrame({"group": np.repeat(np.arange(12), 3), "y": np.arange(36) // 7 + np.arange(36) % 3})
MODEL = {"kind": "panel", "formula": "y ~ 1 + (1 | group)", "family": "poisson"}
MCMC = {"chains": 2, "iterations": 300, "burn_in": 100}
PAPER = {"name": "paper", "N": 8, "G": 4}


def test_each_method_draws_as_it_would_alone_and_the_run_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr("bpm_cli.results.pages.run_page", lambda *_, **__: "")
    methods = [PAPER | {"importance": "prior", "proposal": "random_walk"}, {"name": "default"}]
    run({"model": MODEL, "methods": methods, "mcmc": MCMC | {"iterations": 200}}, data=COUNTS, out=tmp_path)
    longer = {"mcmc.iterations": 300}
    both = run(tmp_path / "config.yaml", data=COUNTS, out=tmp_path, resume=True, overrides=longer)
    alone = {"model": MODEL | {"importance": "prior"}, "methods": [PAPER], "mcmc": MCMC | {"proposal": "random_walk"}}
    assert both.draws("paper").equals(run(alone, data=COUNTS).draws())
    assert both.draws("default").equals(
        run({"model": MODEL, "methods": methods[1:], "mcmc": MCMC}, data=COUNTS).draws()
    )
    assert same_draws(run(both.config, data=COUNTS), both)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"model": MODEL, "methods": [{"estimator": "x"}]}, "method BPM: a panel model has no choice of estimator"),
        ({"model": MODEL, "methods": [{"importance": "priors"}]}, "method BPM: importance .* Did you mean 'prior'"),
        ({"model": MODEL, "methods": [{"proposal": "prior"}], "priors": {"Intercept": "flat"}}, "method BPM: proposal"),
    ],
)
def test_a_choice_that_the_model_lacks_is_refused(config, message):
    with pytest.raises(bpm_cli.InputError, match=message):
        bpm_cli.check(config, COUNTS)


def test_only_methods_that_converged_are_ranked():
    methods = [{"name": "IPM", "sampler": "ipm"}, {"name": "few", "G": 100}, {"name": "many", "G": 100, "N": 50}]
    config = {"model": {"kind": "toy", "variance": 100}, "methods": methods, "mcmc": {"iterations": 4000}}
    performance = run(config).performance.assign(tnv=[0.5, 3.0, 1.0])
    won, others, unranked, sticks = ranking_lines(performance)
    assert won.startswith("many won") and others.endswith("few 3.00.") and unranked.endswith(": IPM.")
    assert "the paper's point" in sticks
