"""How the number of clusters in the paper's subsampling configs was chosen: BPM's TNV at the paper's N.

More clusters cost more at every iteration and leave less noise. Each row sets one number's TNV against that
of the shipped number, and gives the variance of the log estimate. The autocorrelation time is taken from the
ESS, because the paper's sum of 1,000 autocorrelations is noisier than the differences between these rows.
"""

from collections.abc import Iterator

import numpy as np

from benchmarks.harness import ROOT, Row, cpu_seconds, record
from bpm_cli.samplers.chain import Chain
from bpm_cli.samplers.diagnostics import ess_mean
from bpm_cli.samplers.state import Schedule
from bpm_cli.tuning.tuner import Tuner
from bpm_cli.workflow.prepare import prepare

COUNTS = (100, 200, 400, 800, 1600)


def tnv_and_variance(name: str, overrides: dict[str, int]) -> tuple[float, float]:
    prepared = prepare(ROOT / "configs" / f"{name}.yaml", overrides=overrides)
    experiment = prepared.experiment
    plan = Tuner(prepared.model, experiment.mcmc, experiment.seed).plan(experiment.methods[-1])
    chain = Chain(plan.sampler, plan.proposal, Schedule(55_000, 5000), experiment.seed, ("clusters",))
    chain.advance()
    kept = chain.take_draws().kept
    iact = np.mean([len(kept) / ess_mean(column[np.newaxis]) for column in kept.T[:2]])
    brief = Schedule(1000, 0)
    seconds = 55 * cpu_seconds(lambda: Chain(plan.sampler, plan.proposal, brief, 1, ("timed",)).advance())
    return float(iact * seconds), float(kept[:, 4].mean())


def measure() -> Iterator[Row]:
    for name in ("subsampling_m1", "subsampling_m2"):
        shipped = tnv_and_variance(name, {})[0]
        for count in COUNTS:
            tnv, variance = tnv_and_variance(name, {"model.clusters": count})
            yield Row(f"{name}, {count} clusters, variance {variance:.3g}", "TNV", tnv, "as shipped", shipped)


if __name__ == "__main__":
    record(measure())
