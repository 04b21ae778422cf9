"""Small experiments, and real `bpm` processes to stop."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil
import pytest

import bpm_cli
from tests.support import ROOT

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals and fork")


def toy(seed=1, **mcmc):
    return {
        "seed": seed,
        "model": {"kind": "toy", "variance": 20},
        "methods": [{"name": "BPM", "N": 1, "G": 10}],
        "mcmc": {"chains": 2, "burn_in": 200, "proposal": "random_walk", **mcmc},
    }


def run(config, **options):
    return bpm_cli.run(config, **{"jobs": 1, "quiet": True, **options})


def same_draws(first, second):
    return first.methods == second.methods and all(
        first.draws(name).equals(second.draws(name)) and first.sample_stats(name).equals(second.sample_stats(name))
        for name in first.methods
    )


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.01)
    return value


@contextmanager
def process(*arguments, cwd=ROOT, **environment):
    """Python in a process group of its own, which does not outlive the test."""
    child = psutil.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, "PYTHONPATH": str(ROOT), "OPENBLAS_NUM_THREADS": "1", **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    try:
        yield child
    finally:
        with suppress(ProcessLookupError, PermissionError, psutil.NoSuchProcess):
            if os.name == "posix":
                os.killpg(child.pid, 9)
            else:
                child.kill()
        child.communicate()


def write_config(folder, config):
    (folder / "config.yaml").write_text(json.dumps(config))
    return folder / "config.yaml"
