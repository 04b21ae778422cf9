"""`kill -9` at any moment loses nothing that `--resume` cannot make again."""

import json

import pytest

from tests.execution.helpers import posix_only, process

pytestmark = posix_only


@pytest.fixture(scope="module")
def findings(tmp_path_factory):
    with process("-m", "tests.execution.killer", tmp_path_factory.mktemp("kills")) as killer:
        output, errors = killer.communicate(timeout=600)
    assert killer.returncode == 0, errors
    return [json.loads(line) for line in output.splitlines()]


def test_runs_killed_at_20_random_moments_and_at_every_step_resume_to_the_same_draws(findings):
    random, steps = ([each for each in findings if each["kind"] == kind] for kind in ("random", "step"))
    assert [each["same"] for each in random] == [True] * 20
    assert sum(each["saved"] for each in random) >= 5
    assert len(steps) >= 20
    assert all(each["same"] and each["kept"] for each in steps)
