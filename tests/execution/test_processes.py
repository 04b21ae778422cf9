"""Signals, workers and clusters, with real processes on this machine."""

import json
import os
import signal
import socket
import sys
from contextlib import ExitStack

import numpy as np
import psutil
import pytest

import bpm_cli
from bpm_cli.errors import InputError, Interrupted, RunError
from bpm_cli.execution import runner
from bpm_cli.execution.checkpoint import Checkpoint
from bpm_cli.execution.signals import interruptible
from bpm_cli.workflow.prepare import prepare
from bpm_cli.workflow.reporter import Reporter
from bpm_cli.workflow.run import Destination, run_prepared
from tests.execution.helpers import posix_only, process, run, same_draws, toy, wait_for, write_config

pytestmark = pytest.mark.usefixtures("no_page")

ENDLESS = toy(iterations=10**9, thin=1000)
EAGER_BPM = (
    "from bpm_cli.execution import runner; runner.SLICE_SECONDS = runner.CHECKPOINT_SECONDS = 0.05;"
    "from bpm_cli.cli import main; main()"
)


def done(out, chain=0):
    checkpoint = Checkpoint(0, chain)
    checkpoint.load(out)
    return checkpoint.done


def resumes_exactly(out):
    config = toy(iterations=max(done(out), done(out, 1)) + 2000, thin=1000)
    return same_draws(run(config, out=out, resume=True), run(config))


def workers_of(parent):
    return [child for child in parent.children() if "popen_loky" in " ".join(child.cmdline())]


def has_ended(child):
    try:
        return child.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class AtProgress(Reporter):
    """Acts once, when the given number of slices have come back."""

    def __init__(self, action, slices=2):
        self.action, self.slices = action, slices

    def progress(self, method, chain, done, total):
        self.slices -= done > 0
        if self.slices == 0:
            self.slices = -1
            self.action()


def run_watched(config, out, reporter, **workers):
    return run_prepared(prepare(config), Destination(out), runner.Workers(**workers), reporter)


@posix_only
@pytest.mark.parametrize("stage", ["starting", "sampling"])
def test_ctrl_c_to_the_whole_group_exits_130_without_a_traceback(tmp_path, stage):
    out, config = tmp_path / "out", write_config(tmp_path, ENDLESS)
    with process("-c", EAGER_BPM, "run", config, "--out", out, "--jobs", "2") as bpm:
        wait_for(lambda: len(workers_of(bpm)) == 2 and (stage == "starting" or done(out)))
        workers = workers_of(bpm)
        os.killpg(bpm.pid, signal.SIGINT)
        errors = bpm.communicate(timeout=120)[1]
        assert bpm.returncode == 130
        assert errors.startswith(("No chain had finished its burn-in", "The draws so far"))
        assert errors.endswith("Interrupted. The chains are checkpointed: go on with --resume.\n")
        assert "Traceback" not in errors and "Warning" not in errors
        assert all(map(has_ended, workers))
    assert resumes_exactly(out)


def test_workers_end_with_a_killed_parent_and_leave_the_folder_free(tmp_path):
    out, config = tmp_path / "out", write_config(tmp_path, ENDLESS)
    with process("-c", EAGER_BPM, "run", config, "--out", out, "--jobs", "2") as bpm:
        wait_for(lambda: done(out))
        with pytest.raises(InputError, match="Another bpm command"):
            run(ENDLESS, out=out, resume=True)
        workers = workers_of(bpm)
        if os.name == "posix":  # Elsewhere a child inherits no files.
            assert "bpm-lock" in str(bpm.open_files())
            assert "bpm-lock" not in str([worker.open_files() for worker in workers])
        bpm.kill()
        bpm.wait()
        assert resumes_exactly(out)
        assert len(workers) == 2
        wait_for(lambda: all(map(has_ended, workers)), 30)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_checkpoints_at_once(tmp_path, monkeypatch, number):
    monkeypatch.setattr(runner, "SLICE_SECONDS", 0.02)
    with pytest.raises(Interrupted, match="--resume"):
        run_watched(ENDLESS, tmp_path, AtProgress(lambda: signal.raise_signal(number)), jobs=1)
    assert done(tmp_path) > 0
    assert resumes_exactly(tmp_path)


def test_a_signal_inside_an_estimator_in_tuning_is_no_failure_and_leaves_nothing(tmp_path):
    def log_estimate(theta, u, data):
        if (tmp_path / "out").exists():
            signal.raise_signal(signal.SIGTERM)
        return 0.1 * u[:, 0]

    model = bpm_cli.CustomModel(parameters={"a": "normal(0, 1)"}, units=2, log_estimate=log_estimate)
    with pytest.raises(Interrupted):
        run(model, out=tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_a_first_signal_waits_and_a_second_does_not():
    reached = []
    with pytest.raises(Interrupted), interruptible() as signals, signals.deferred():
        for count in range(2):
            signal.raise_signal(signal.SIGINT)
            reached.append(count)
    assert reached == [0]


def test_a_signal_that_a_destructor_swallows_comes_again():
    class Swallower:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    went_on = False
    with pytest.raises(Interrupted), interruptible():
        Swallower()
        with pytest.raises(AssertionError):
            wait_for(lambda: False, 10)
        went_on = True
    assert not went_on


def test_two_jobs_draw_the_same_and_a_killed_worker_loses_only_its_slice(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "SLICE_SECONDS", 0.02)
    table = np.linspace(-1, 1, 100_000)  # Large enough to be shared through a file.

    def log_estimate(theta, u, data):
        return 0.1 * u[:, 0] - (theta[0] - table[77_777]) ** 2

    model = bpm_cli.CustomModel(parameters={"a": "normal(0, 1)"}, units=10, log_estimate=log_estimate)
    config = {**toy(iterations=3000, chains=3), "model": model}
    assert same_draws(run(config, jobs=2), run(config))

    kill_one = AtProgress(lambda: workers_of(psutil.Process())[0].kill())
    with pytest.raises(RunError, match=r"(?s)worker process was killed.*checkpointed in"):
        run_watched(ENDLESS, tmp_path, kill_one, jobs=2)
    assert done(tmp_path) > 0
    assert resumes_exactly(tmp_path)


@pytest.mark.parametrize("jobs", [0, -2])
def test_impossible_jobs_are_refused(jobs):
    with pytest.raises(InputError, match="--jobs must be"):
        run(ENDLESS, jobs=jobs)


@posix_only
def test_a_cluster_draws_the_same_although_a_worker_is_killed(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(runner, "SLICE_SECONDS", 0.02)
    config, card = toy(iterations=100_000, chains=3, thin=10), tmp_path / "scheduler.json"
    private = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:

        def start(role, *options):
            (home := tmp_path / f"{role}-{len(list(tmp_path.iterdir()))}").mkdir()
            return stack.enter_context(process("-m", f"distributed.cli.dask_{role}", *options, cwd=home))

        scheduler = start("scheduler", *private, "--port", "0", "--scheduler-file", card)
        wait_for(lambda: card.exists() and card.read_text().rstrip().endswith("}"))
        address = json.loads(card.read_text())["address"]
        workers = [start("worker", address, *private, "--nthreads", "1", "--no-nanny") for _ in range(2)]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=180)

            def die_in_next_slice(victim):
                from bpm_cli.execution import cluster

                if os.getpid() == victim:
                    cluster.advance = lambda *_: os.kill(victim, signal.SIGKILL)

            killer = AtProgress(lambda: client.run(die_in_next_slice, workers[0].pid))
            results = run_watched(config, tmp_path / "out", killer, scheduler=address)
            assert has_ended(workers[0])
            assert same_draws(results, run(config))
            plugins = client.run(lambda dask_worker: list(dask_worker.plugins))
            assert "bpm-" not in str(plugins)

        with pytest.raises(RunError, match=r"(?s)connection to the Dask cluster was lost.*checkpointed"):
            run_watched(ENDLESS, tmp_path / "lost", AtProgress(scheduler.kill), scheduler=address)
        assert resumes_exactly(tmp_path / "lost")


def test_a_scheduler_that_does_not_answer_is_refused_before_tuning(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("bpm_cli.execution.cluster._CONNECT_SECONDS", 0.2)
    monkeypatch.setattr("bpm_cli.workflow.tuners.Tuner", None)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        for address in (f"tcp://127.0.0.1:{deaf.getsockname()[1]}", "nonsense://", " "):
            with pytest.raises(InputError, match="--scheduler"):
                run(ENDLESS, out=tmp_path / "out", scheduler=address)
    assert not list(tmp_path.iterdir())


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, "bpm_cli.execution.cluster", raising=False)
    with pytest.raises(InputError, match="pip install distributed"):
        run(ENDLESS, scheduler="nonsense://")
