"""Compartment models against the usual recipe and pypomp, and their growth with towns and with the population.

On the boarding school's influenza, our ESS per second is the worst parameter's, with set-up and burn-in counted. The
usual recipe (`peers/outbreak_bootstrap.py`) is given our posterior to tune its walk, and counts sampling alone.
Filters are compared by their seconds times the variance of the log estimate, each at its sampler's N. pypomp runs under
this interpreter, or the one in BPM_PYPOMP_PYTHON.

The towns are simulated outbreaks that begin with two cases. BPM and IPM share the twisted filter and the proposal, and
IPM is given the best of three N. Their speeds are of sampling alone, on chains long enough for IPM to meet the rare
overestimates at which it sticks.
`--long` adds a fit of 500 towns, which takes many minutes.
A first run is the wall time of the whole command with an empty cache.
"""

import itertools
import json
import os
import sys
import tempfile
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import ROOT, SHARED, Row, cpu_seconds, record, run_process
from benchmarks.peers import outbreak_bootstrap as recipe
from bpm_cli import run
from bpm_cli.arrays import Floats
from bpm_cli.models.base import Model, Request
from bpm_cli.randomness.source import Source
from bpm_cli.samplers.diagnostics import ess_bulk_and_r_hat
from bpm_cli.workflow.prepare import prepare

TRIAL = "--trial" in sys.argv
SCHOOL = SHARED / "data" / "bsflu.csv"
TRUTH = {"beta": 1.4, "gamma": 0.5, "rho": 0.7}
_BLOCKS = {"name": "BPM", "sampler": "bpm"}
_IPM_PARTICLES = (64, 128, 256)


def towns(count: int, population: int = 5000) -> dict[str, Any]:
    """Ten reports from each. The first cases grow with the population, so that every size has the same outbreak."""
    model = {
        "kind": "compartments",
        "time": "day",
        "group": "town",
        "start": 0,
        "step": 0.5,
        "initial": {"S": f"{population} - I", "I": max(population // 2500, 2)},
        "flows": {
            "infection": {"from": "S", "to": "I", "rate": f"beta * I / {population}"},
            "recovery": {"from": "I", "rate": "gamma"},
        },
        "observe": {"cases": "poisson(rho * infection + 1e-6)"},
    }
    priors = {"beta": "log_normal(0, 1)", "gamma": "log_normal(-1, 1)", "rho": "beta(2, 2)"}
    simulation = {"T": 10, "every": 2, "groups": count, "parameters": TRUTH}
    return {"model": model, "priors": priors, "data": {"simulate": simulation}}


def _variance(estimates: Any) -> float:
    """From the quartiles, since a filter whose particles have all died out now and then gives a huge outlier."""
    return float(np.subtract(*np.quantile(estimates, [0.75, 0.25])) / 1.349) ** 2


def _filter(model: Model, theta: Floats, particles: int) -> tuple[float, float]:
    """The seconds of a pass one part in thirty from the centre, with drawing its numbers, and its variance."""
    layout, generator = model.layout(Request(particles)), np.random.default_rng(1)
    estimator, source = model.centred_at(theta * 29 / 30).estimator(layout), Source(layout)
    count = max((500 if TRIAL else 4000) // layout.unit_count, 20)
    variance = _variance([estimator(theta, source.draw(generator)) for _ in range(count)])
    nudged = (theta * (1 + 1e-9 * turn) for turn in itertools.count())  # The twist of one theta would be reused.
    return cpu_seconds(lambda: estimator(next(nudged), source.draw(generator)), calls=2), variance


def school() -> Iterator[Row]:
    config = json.loads((SHARED / "reference" / "bsflu.json").read_text("utf-8"))["config"]
    results = run(config, SCHOOL, jobs=1, quiet=True, overrides={"mcmc.target_ess": 400} if TRIAL else {})
    ours, particles = results.performance.ess_per_second[0], round(results.performance.N_mean[0])
    posterior = np.column_stack([results.draws()[name].to_numpy().ravel() for name in config["priors"]])
    counts, theta, generator = pd.read_csv(SCHOOL).B.to_numpy(float), posterior.mean(axis=0), np.random.default_rng(1)
    draws, seconds = recipe.sample(counts, posterior, 1500 if TRIAL else 12_000, generator)
    theirs = min(ess_bulk_and_r_hat(values[np.newaxis])[0] for values in draws.T.copy()) / seconds
    yield Row("Boarding school influenza", "ESS a second", ours, "bootstrap filter, IPM and a walk", theirs, True)

    cost, variance = _filter(prepare(config, SCHOOL).model, theta, particles)
    passes = [recipe.log_likelihood(theta, counts, recipe.PARTICLES, generator) for _ in range(100 if TRIAL else 400)]
    theirs, peer = 1e3 * seconds / len(draws), "the recipe's filter"
    yield Row("A pass of the filter", "ms", 1e3 * cost, peer, theirs)
    yield Row("A pass times its variance", "ms", 1e3 * cost * variance, peer, theirs * _variance(passes))
    if python := os.environ.get("BPM_PYPOMP_PYTHON", sys.executable if find_spec("pypomp") else ""):
        settings = json.dumps({"counts": counts.tolist(), "theta": theta.tolist(), "particles": recipe.PARTICLES})
        found = json.loads(run_process(python, ROOT / "benchmarks/peers/outbreak_pypomp.py", settings).output)
        if abs(np.median(found["estimates"]) - np.median(passes)) > 1.5:
            sys.exit("pypomp's filter and the recipe's disagree, so they are not of one model.")
        yield Row("A pass of the filter", "ms", 1e3 * cost, "pypomp's filter", 1e3 * found["seconds"])
    else:
        print("pypomp is not installed, so that comparison is left out.", file=sys.stderr)


def _speeds(count: int, iterations: int, methods: list[dict[str, Any]]) -> "pd.Series[float]":
    """By method, the worst parameter's ESS per second of sampling."""
    mcmc = {"chains": 1, "iterations": iterations // 3 if TRIAL else iterations, "burn_in": 100}
    results = run(towns(count) | {"methods": methods, "mcmc": mcmc}, jobs=1, quiet=True)
    performance = results.performance.set_index("method")
    print(performance[["G", "N_mean", "acceptance", "iact", "cpu_seconds", "setup_seconds"]], file=sys.stderr)
    return results.summary.groupby("method").ess_bulk.min() / performance.cpu_seconds


def many_towns() -> Iterator[Row]:
    independent = [{"name": f"IPM at N = {size}", "sampler": "ipm", "N": size} for size in _IPM_PARTICLES]
    speeds = _speeds(50, 6000, [_BLOCKS, *independent])
    ours, best = speeds.pop("BPM"), str(speeds.idxmax())
    yield Row("50 towns, BPM", "ESS a second", ours, best, speeds[best])
    five = _speeds(5, 6000, [_BLOCKS])["BPM"]
    yield Row("50 towns", "s an effective draw", 1 / ours, "5 towns", 1 / five)
    if "--long" in sys.argv:
        yield Row("500 towns", "s an effective draw", 1 / _speeds(500, 800, [_BLOCKS])["BPM"], "5 towns", 1 / five)


def growth() -> Iterator[Row]:
    theta = np.array(list(TRUTH.values()))
    five = _filter(prepare(towns(5)).model, theta, 8)[0]
    for count in (50, 500):
        seconds = _filter(prepare(towns(count)).model, theta, 8)[0]
        yield Row(f"A pass over {count} towns", "ms", 1e3 * seconds, "5 towns", 1e3 * five)
    found = {size: _filter(prepare(towns(5, size)).model, theta, 8) for size in (10**3, 10**5, 10**7)}
    seconds, variance = found.pop(1000)
    for size, (its_seconds, its_variance) in found.items():
        yield Row(f"A pass with {size:,} heads a town", "ms", 1e3 * its_seconds, "1,000 heads", 1e3 * seconds)
        yield Row(f"Its noise with {size:,} heads a town", "variance", its_variance, "1,000 heads", variance)


def first_runs() -> Iterator[Row]:
    def timed(cache: Path, *arguments: str | Path) -> float:
        command = [sys.executable, "-m", "bpm_cli", *arguments, "--quiet", "--overwrite", f"--out={cache}-out"]
        return run_process(*command, environment={"NUMBA_CACHE_DIR": str(cache)}).wall_seconds

    with tempfile.TemporaryDirectory() as folder:
        formula = "Y ~ Age + Skin + Gender + Exposure + (1 | ID)"
        skin = timed(Path(folder, "skin"), "fit", SHARED / "data" / "skin.csv", formula, "--family=poisson")
        cache, config = Path(folder, "outbreak"), ROOT / "configs" / "compartments.yaml"
        first = timed(cache, "run", config)
        kernels = set(cache.rglob("*"))
        second = timed(cache, "run", config, "--set=model.flows.infection.rate=beta * I^0.99 / N")
        if set(cache.rglob("*")) != kernels:
            sys.exit("A second model compiled kernels of its own.")
    yield Row("First run of an outbreak", "s", first, "first bpm fit on skin", skin)
    yield Row("First run of a second model", "s", second, "first bpm fit on skin", skin)


def measure() -> Iterator[Row]:
    parts = {part.__name__: part for part in (school, many_towns, growth, first_runs)}
    chosen = [name for name in parts if TRIAL and name in sys.argv]  # `--trial school` tries that part alone.
    for name in chosen or parts:
        yield from parts[name]()


if __name__ == "__main__":
    record(measure())
