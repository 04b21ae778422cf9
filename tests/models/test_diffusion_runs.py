"""Whole runs on real interest rates."""

import numpy as np
import pandas as pd
import pytest

import bpm_cli
from tests.support import ROOT, reference, shared_file


def test_the_shipped_config_reproduces_the_exact_posterior_and_bpm_beats_ipm():
    case, config = reference("fedfunds"), ROOT / "configs" / "diffusion.yaml"
    data, exact = case["config"]["data"]["path"], pd.DataFrame(case["parameters"]).T
    blocks = {"name": "BPM", "sampler": "bpm", "numbers": "mc", "N": 1, "G": 186}
    mcmc = {"iterations": 3000, "burn_in": 500, "chains": 2}
    overrides = {"methods": [blocks], "mcmc": mcmc, "model.M": 100}
    results = bpm_cli.run(config, data, overrides=overrides, jobs=1, quiet=True)
    medians = results.summary.set_index("parameter").q50
    assert ((medians - exact.q50) / exact.sd).abs().max(skipna=False) < 0.15

    # One Euler step a month is a wrong likelihood, and the same comparison must notice.
    overrides["model.M"] = 1
    coarse = bpm_cli.run(config, data, overrides=overrides, jobs=1, quiet=True).summary.set_index("parameter")
    assert ((coarse.q50 - exact.q50) / exact.sd).abs().max() > 0.15

    overrides = {"mcmc.iterations": 1500, "mcmc.burn_in": 500, "mcmc.chains": 1}
    both = bpm_cli.run(config, data, overrides=overrides, jobs=1, quiet=True).performance.set_index("method")
    assert both.acceptance["BPM"] > 1.5 * both.acceptance["IPM"]


@pytest.mark.parametrize(
    ("name", "time"), [("DGS10_dot_missing.csv", "DATE"), ("DGS10_empty_missing.csv", "observation_date")]
)
def test_daily_files_run_across_their_missing_days(name, time):
    path = shared_file(f"data/raw/{name}")
    config = {
        "model": {"kind": "diffusion", "time": time, "scale": 0.01, "M": 10},
        "methods": [{"N": 1, "G": 50}],
        "mcmc": {"iterations": 1500, "chains": 1},
    }
    sigma = bpm_cli.run(config, path, jobs=1, quiet=True).summary.set_index("parameter").q50["sigma"]
    frame = pd.read_csv(path, na_values=".").dropna()
    years, roots = frame.index.to_series().diff() / (365.25 * 5 / 7), np.sqrt(frame.DGS10 / 100)
    assert sigma == pytest.approx(2 * np.sqrt((roots.diff() ** 2 / years).mean()), rel=0.01)
