"""What a run says of itself before it is over, or when it falls short."""

import re

import pytest

import bpm_cli
from bpm_cli.errors import Interrupted
from bpm_cli.execution import runner
from bpm_cli.execution.runner import Outlook
from bpm_cli.workflow.logged_progress import LoggedProgress
from tests.execution.helpers import run, toy


def test_a_log_gets_ever_fewer_lines():
    log = LoggedProgress(1000.0)
    lines = {second: log.line(Outlook(1500, 8000, 7200.0), 1000.0 + second) for second in range(1100)}
    assert [second for second, line in lines.items() if line] == [15, 45, 105, 225, 465, 765, 1065]
    assert "1,500 of 8,000 iterations over all chains after 4 min. About 2.0 h left" in lines[225]


@pytest.mark.parametrize("quiet", [False, True])
def test_progress_reaches_a_standard_error_that_is_no_terminal(monkeypatch, capsys, quiet):
    monkeypatch.setattr("bpm_cli.workflow.logged_progress._FIRST_GAP", 0.0)
    run(toy(iterations=500), quiet=quiet)
    assert ("of 1,000 iterations over all chains" in capsys.readouterr().err) != quiet


def test_an_interrupted_run_shows_the_draws_that_it_has(monkeypatch, capsys):
    finished = run(toy(iterations=700)).draws()["theta"][0]
    advance = runner.advance

    def first_chain_only(plans, task, interrupted):
        if task.chain > 0:
            raise KeyboardInterrupt
        return advance(plans, task)

    monkeypatch.setattr(runner, "advance", first_chain_only)
    monkeypatch.setattr(runner, "SLICE_SECONDS", 60.0)
    with pytest.raises(Interrupted):
        bpm_cli.run(toy(iterations=700), jobs=1)
    shown = re.search(r"not been checked for convergence:\n.*\ntheta +(\S+) .* 500\n", capsys.readouterr().err)
    assert float(shown[1]) == pytest.approx(float(finished.mean()), abs=0.006)


def test_a_run_that_did_not_reach_its_target_is_not_converged():
    config = toy(proposal="prior", target_ess=10**6, max_iterations=5000) | {"model": {"kind": "toy", "variance": 1}}
    results = run(config)
    assert [warning[:18] for warning in results.warnings] == ["BPM: did not reach"]
    assert results.performance["status"][0] == "not converged"
