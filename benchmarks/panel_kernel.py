"""A whole iteration of the paper's panel sampler against bare exponentials, and the command's own overheads."""

import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import psutil

from benchmarks.harness import ROOT, Row, cpu_seconds, run_process, show
from bpm_cli.samplers.chain import Chain
from bpm_cli.samplers.sampler import Sampler
from bpm_cli.samplers.state import Schedule
from bpm_cli.spec.experiment import Method
from bpm_cli.tuning.tuner import Tuner
from bpm_cli.workflow.prepare import prepare

CONFIG = ROOT / "configs/panel.yaml"
ITERATIONS = 1000


def iteration_microseconds(tuner: Tuner, sampler: Sampler) -> float:
    def run() -> None:
        Chain(sampler, tuner.proposal, Schedule(ITERATIONS, 0, latents=False), 1, ("benchmark",)).advance()

    return 1e6 * cpu_seconds(run) / ITERATIONS


def microseconds(function: Callable[[], object]) -> float:
    return 1e6 * cpu_seconds(function, calls=500)


def peak_megabytes(command: list[str], environment: dict[str, str]) -> tuple[float, float]:
    """The largest resident size of a command's own process, and of any of its children, polled every 10 ms."""
    main = psutil.Popen(command, stdout=subprocess.DEVNULL, env=os.environ | environment)
    peaks: Counter[int] = Counter()
    while main.poll() is None:
        with suppress(psutil.NoSuchProcess):
            # A child shares all of its parent's memory until it starts its own program.
            workers = [child for child in main.children() if child.cmdline() != command]
            for process in (main, *workers):
                peaks[process.pid] = max(peaks[process.pid], process.memory_info().rss)
        time.sleep(0.01)
    if main.returncode:
        raise subprocess.CalledProcessError(main.returncode, command)
    return peaks.pop(main.pid) / 2**20, max(peaks.values()) / 2**20


def measure() -> Iterator[Row]:
    prepared = prepare(CONFIG)
    tuner, generator = Tuner(prepared.model, prepared.experiment.mcmc, 1), np.random.default_rng(1)
    values, out = generator.standard_normal(84_150), np.empty(84_150)
    passes = 2 * microseconds(lambda: np.exp(values, out=out))
    normals = microseconds(lambda: generator.standard_normal(out=out))
    for method in prepared.experiment.methods:
        ours, case = (
            iteration_microseconds(tuner, tuner.plan(method).sampler),
            f"{method.name} iteration, T = 1683, N = 50",
        )
        if method.sampler == "bpm":
            yield Row(case, "us", ours, "two np.exp passes", passes, at_most=2)
        else:
            yield Row(case, "us", ours, "two np.exp passes and NumPy's normals", passes + normals)

    ragged = tuner.plan(Method(N="static", G=99)).sampler
    for label, count in (("the same mean", round(ragged.layout.samples)), ("50", 50)):
        even = replace(ragged, layout=ragged.layout.with_counts(np.full(ragged.layout.unit_count, count)))
        ours, theirs = (1e3 * iteration_microseconds(tuner, each) / each.layout.size for each in (ragged, even))
        yield Row("Ragged N from the static rule", "ns a sample", ours, f"a constant N of {label}", theirs, at_most=2)

    bpm = (sys.executable, "-m", "bpm_cli")
    quickest = min(run_process(*bpm, "--help").wall_seconds for _ in range(5))
    yield Row("bpm --help", "s", quickest, "the limit", 0.5, at_most=1)
    with tempfile.TemporaryDirectory() as folder:
        short = ("--set", "mcmc.iterations=3000", "--set", "mcmc.burn_in=1000")
        command = (*bpm, "run", str(CONFIG), *short, "--jobs", "2", "--quiet", "--out")
        for caches in ("empty", "warm"):
            main, worker = peak_megabytes([*command, f"{folder}/{caches}"], {"NUMBA_CACHE_DIR": f"{folder}/numba"})
            case = f"panel.yaml, two jobs, {caches} caches"
            yield Row(f"{case}: largest worker", "MB", worker, "the limit", 500, at_most=1)
            yield Row(f"{case}: main process", "MB", main, "largest worker", worker)


if __name__ == "__main__":
    show(measure())
