"""Logistic regression with 10 covariates: how subsampling scales, and how it compares with its peers.

Full-data Metropolis runs in bpm's own loop with the same fitted proposal, on a vectorised kernel, and is
charged only the set-up that it would share. Set-up is the median of three.

HMCECS has second-order control variates, the exact mass matrix and the better of two subsample sizes.
"""

import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from json import loads
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import ROOT, Row, cpu_seconds, record, run_process
from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import summing_kernel
from bpm_cli.compiled.vector_math import softplus
from bpm_cli.models.base import Estimator, Model, Request
from bpm_cli.models.subsampling.model import SubsamplingModel
from bpm_cli.randomness.layout import Layout
from bpm_cli.samplers.chain import Chain
from bpm_cli.samplers.diagnostics import ess_mean
from bpm_cli.samplers.sampler import Sampler
from bpm_cli.samplers.state import Schedule
from bpm_cli.tuning.plan import Plan
from bpm_cli.tuning.tuner import Tuner
from bpm_cli.workflow.prepare import prepare, read_config, simulate_data

FORMULA = "y ~ " + " + ".join(f"x{index}" for index in range(1, 11))
MODEL = {"kind": "subsampling", "formula": FORMULA, "family": "bernoulli"}
DRAWS = 4000


def config(rows: int) -> dict:
    return {"model": MODEL, "data": {"simulate": {"T": rows}}}


def tuned(rows: int) -> Plan:
    prepared = prepare(config(rows))
    return Tuner(prepared.model, prepared.experiment.mcmc, 1).plan(prepared.experiment.methods[0])


def run_chain(plan: Plan, draws: int) -> tuple[float, float]:
    """The smallest ESS of a parameter or of its square, and the CPU seconds."""
    chain = Chain(plan.sampler, plan.proposal, Schedule(draws + draws // 20, draws // 20), 1, ("timed",))
    chain.advance()
    positions = chain.take_draws().kept[:, : len(plan.proposal.centre)]
    both = np.hstack([positions, (positions - positions.mean(axis=0)) ** 2])
    return min(ess_mean(column[np.newaxis]) for column in both.T), chain.state.cpu_seconds


@summing_kernel
def _softplus_sum(tiles: Floats, theta: Floats) -> float:
    total, predictors = 0.0, np.empty(tiles.shape[2])
    for tile in range(len(tiles)):
        predictors[:] = 0.0
        for column in range(len(theta)):
            coefficient = theta[column]
            for row in range(len(predictors)):
                predictors[row] += coefficient * tiles[tile, column, row]
        for row in range(len(predictors)):
            total += softplus(predictors[row])
    return total


class FullData(Model, Estimator):
    """Every row at every iteration, stored in tiles of columns so that the loops vectorise."""

    def __init__(self, model: SubsamplingModel) -> None:
        self.space, self.mixing, rows = model.space, model.likelihood.mixing, model.likelihood.rows
        self.linear = model.likelihood.response.response.y @ rows
        self.tiles = np.ascontiguousarray(rows.reshape(-1, 320, rows.shape[1]).transpose(0, 2, 1))

    def layout(self, request: Request) -> Layout:  # type: ignore[override]
        return Layout.even(1, 1)

    def estimator(self, layout: Layout) -> Estimator:
        return self

    def __call__(self, theta: Floats, u: Floats) -> float:
        centred = self.mixing @ theta
        return float(self.linear @ centred) - _softplus_sum(self.tiles, centred)


def against_peers() -> Iterator[Row]:
    plan = sorted((tuned(10**6) for _ in range(3)), key=lambda plan: plan.setup_seconds)[1]
    model = plan.sampler.model
    assert isinstance(model, SubsamplingModel)
    full = FullData(model)
    full(model.fit.theta, np.empty(0))
    run_chain(plan, 100)
    ess, seconds = run_chain(plan, DRAWS)
    ours = {"ess": ess, "seconds": seconds, "setup": plan.setup_seconds}
    ess, seconds = run_chain(replace(plan, sampler=Sampler(full, full.layout(Request(1)))), DRAWS // 2)
    yield from compare(ours, "full-data Metropolis", {**ours, "ess": ess, "seconds": seconds})
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "data.npz", x=model.likelihood.rows, y=model.likelihood.response.response.y)
        script = ROOT / "benchmarks" / "peers" / "subsampling_hmcecs.py"
        output = run_process(sys.executable, script, path).output
    yield from compare(ours, "NumPyro HMCECS", loads(output.splitlines()[-1]))


def compare(ours: dict[str, float], peer: str, theirs: dict[str, float]) -> Iterator[Row]:
    """With set-up the ratio depends on the run's length, so it is given for two."""
    rates = [side["ess"] / side["seconds"] for side in (ours, theirs)]
    yield Row("Logistic, 1e6 rows, sampling only", "ESS a second", rates[0], peer, rates[1])
    for wanted in (1000, 10_000):
        first, second = (
            wanted / (wanted / rate + side["setup"]) for rate, side in zip(rates, (ours, theirs), strict=True)
        )
        yield Row(
            f"Logistic, 1e6 rows, ESS {wanted:,} with set-up", "ESS a second", first, peer, second, wanted == 1000
        )


def iteration_microseconds(rows: int) -> float:
    plan, schedule = tuned(rows), Schedule(20_000, 0)
    return 50 * cpu_seconds(lambda: Chain(plan.sampler, plan.proposal, schedule, 1, ("timed",)).advance())


def peak_memory(rows: int) -> Row:
    """Of a whole `bpm run` on a Parquet file."""
    experiment, spec, source = read_config(config(rows))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        frame = simulate_data(experiment.data, spec, source)[0]
        frame.to_parquet(folder / "data.parquet", compression=None, use_dictionary=False)
        megabytes = 8 * frame.size / 2**20
        del frame
        (folder / "tall.yaml").write_text(str({"model": MODEL, "data": {"path": "data.parquet"}}))
        run = [Path(sys.executable).with_name("bpm"), "run", folder / "tall.yaml", "--out", folder / "out"]
        peak = run_process(*run, "--jobs", "1", "--quiet").peak_megabytes
    return Row("Logistic, 1e7 rows, peak memory", "MB", peak, "the data", megabytes)


def measure() -> Iterator[Row]:
    with threadpool_limits(1):
        small, large = iteration_microseconds(10**5), iteration_microseconds(10**7)
        yield Row("Logistic, an iteration at 1e7 rows", "us", large, "at 1e5 rows", small)
        yield peak_memory(10**7)
        yield from against_peers()


if __name__ == "__main__":
    record(measure())
