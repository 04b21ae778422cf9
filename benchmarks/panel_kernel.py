"""A whole iteration of the paper's panel sampler against bare exponentials, and the command's own overheads."""

import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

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
        command = (*bpm, "run", CONFIG, *short, "--jobs", "2", "--quiet", "--out")
        for caches, limit in (("empty", None), ("warm", 1)):  # The main process compiles, and the workers never do.
            usage = run_process(*command, f"{folder}/{caches}", environment={"NUMBA_CACHE_DIR": f"{folder}/numba"})
            case = f"Largest process of panel.yaml, two jobs, {caches} caches"
            yield Row(case, "MB", usage.peak_megabytes, "the limit for a worker", 500, at_most=limit)


if __name__ == "__main__":
    show(measure())
