"""Folders that earlier releases wrote still open, and their runs go on."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import bpm_cli
from bpm_cli.execution.archive import FORMAT_VERSION
from tests.stored.make import CONFIG
from tests.support import standard_errors_from


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_stored_run_loads_and_extends_without_tuning(tmp_path, monkeypatch, version):
    out = shutil.copytree(Path(__file__).parent / f"format-{version}", tmp_path / "out")
    stored = bpm_cli.load(out)
    before = stored.draws()["theta"].to_numpy()
    assert before.shape == (2, 100)
    assert stored.summary["mean"][0] == pytest.approx(before.mean())

    monkeypatch.setattr("bpm_cli.workflow.run.Tuner", None)
    longer = {"mcmc.iterations": 10_100}
    theta = bpm_cli.run(CONFIG, out=out, resume=True, overrides=longer, quiet=True).draws()["theta"].to_numpy()
    # What follows the stored draws may differ between processors, so it is held to the posterior.
    np.testing.assert_array_equal(theta[:, :100], before)
    assert standard_errors_from(theta, 0) < 4
    assert standard_errors_from(theta**2, 1) < 4
