"""A whole iteration of the paper's panel sampler against bare exponentials."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from benchmarks.harness import ROOT, Row, cpu_seconds, record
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
            yield Row(case, "us", ours, "two np.exp passes", passes)
        else:
            yield Row(case, "us", ours, "two np.exp passes and NumPy's normals", passes + normals)

    ragged = tuner.plan(Method(N="static", G=99)).sampler
    for label, count in (("the same mean", round(ragged.layout.samples)), ("50", 50)):
        even = replace(ragged, layout=ragged.layout.with_counts(np.full(ragged.layout.unit_count, count)))
        ours, theirs = (1e3 * iteration_microseconds(tuner, each) / each.layout.size for each in (ragged, even))
        yield Row("Ragged N from the static rule", "ns a sample", ours, f"a constant N of {label}", theirs)


if __name__ == "__main__":
    record(measure())
