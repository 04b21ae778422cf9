"""Parameters that the chain carries in u, whose numbers every update renews."""

import numpy as np
import pytest

import bpm_cli
from bpm_cli.models.base import Request
from bpm_cli.randomness.source import Source, draw_keys
from bpm_cli.samplers.updates import Update
from tests.conjugate import Given, IntegratingModel, exact_evidence, exact_moments


@pytest.mark.parametrize(("blocks", "correlation"), [(1, 0.0), (5, 0.0), (5, 0.5)])
def test_an_update_changes_the_renewed_units_and_one_block(blocks, correlation):
    generator, source = np.random.default_rng(1), Source(IntegratingModel().layout(Request(2)), "mc", blocks)
    update = Update(source, correlation, source.draw(generator))
    for step, key in enumerate(draw_keys(generator, 12)):
        before, block, width = update.current.copy(), step % blocks, 20 // blocks
        changed = np.flatnonzero(update.propose(block, key) != before)
        assert changed.tolist() == [0, *range(1 + block * width, 1 + (block + 1) * width)]
        if step % 3:
            update.reject()
            assert (update.current == before).all()
        else:
            update.accept()


def test_a_run_reports_the_integrated_parameters(tmp_path):
    results = bpm_cli.run({"model": Given.of(IntegratingModel())}, out=tmp_path / "out", jobs=1)
    summary = results.summary.set_index("parameter")
    assert list(summary.index) == list(results.config["priors"]) == ["mu", "sd"]
    assert (abs(summary["mean"] - exact_moments()[:2]) < 4 * summary["mcse"]).all()
    record = results.record
    assert abs(record["log_marginal_likelihood"] - exact_evidence()) < 4 * record["log_marginal_likelihood_se"] < 0.3
    assert not results.warnings
