"""Pound/dollar volatility against NumPyro and `particles`, and growth with the length of the series.

`particles` needs an environment of its own: set BPM_PARTICLES_PYTHON to its interpreter. NumPyro runs under
this one. Our ESS per second is that of a run with no `mcmc` keys, and counts set-up and burn-in. It is the median
over five seeds. The peers' counts sampling alone.

NUTS has non-centred states. `particles` runs PMMH at N = 300 from our posterior's centre and covariance.
"""

import json
import os
import sys
import tempfile
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from benchmarks.harness import ROOT, SHARED, Row, cpu_seconds, record, run_process
from benchmarks.peers.state_space_growth import growth
from bpm_cli import run
from bpm_cli.models.base import Request
from bpm_cli.randomness.source import Source
from bpm_cli.samplers.diagnostics import ess_bulk_and_r_hat
from bpm_cli.workflow.prepare import prepare

MODEL = {"kind": "state_space", "family": "volatility", "formula": "pdx ~ 1"}
DATA = SHARED / "data" / "gbpusd.csv"
FILTER = {"model": {**MODEL, "estimator": "particle_filter"}}
# A pass of `particles` costs little more at N = 300 than at 100, and its variance is then near the optimum.
PEER_SETTINGS = {"particles": 300, "iterations": 300, "draws": 2000}


def peer(python: str, script: str, settings: dict) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "settings.json")
        path.write_text(json.dumps(settings))
        one_thread = {"OMP_NUM_THREADS": "1", "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false"}
        usage = run_process(python, ROOT / "benchmarks" / "peers" / script, path, environment=one_thread)
    found = json.loads(usage.output.splitlines()[-1])
    draws = np.moveaxis(np.array(found["draws"]), 2, 0)
    return {**found, "speed": min(ess_bulk_and_r_hat(values)[0] for values in draws) / found["seconds"]}


def particles_needed(proposal: str) -> Row:
    """CPM with a quarter of IPM's particles must mix at least as well. Of 0.8 to 0.97, 0.9 does best here."""
    methods = [
        {"name": "IPM", "sampler": "ipm", "N": 100},
        {"name": "CPM", "sampler": "cpm", "N": 25, "correlation": 0.9},
    ]
    mcmc = {"iterations": 21_000, "burn_in": 2000, "chains": 1, "proposal": proposal}
    independent, correlated = run({**FILTER, "methods": methods, "mcmc": mcmc}, DATA, quiet=True).performance.iact
    return Row(f"Particle filter, {proposal}: CPM at N = 25", "IACT", correlated, "IPM at N = 100", independent)


def filter_setup() -> Row:
    """With no `methods` or `mcmc` keys."""
    run(
        FILTER | {"methods": [{"N": 8}], "mcmc": {"iterations": 50, "proposal": "random_walk"}},
        DATA,
        jobs=1,
        quiet=True,
    )
    results = run(FILTER, DATA, jobs=1, quiet=True)
    seconds = results.performance.setup_seconds[0], results.table("chains").cpu_seconds.sum()
    return Row("Particle filter, all defaults: set-up", "s", seconds[0], "its chains", seconds[1])


def against_peers() -> Iterator[Row]:
    runs = [run({"model": MODEL, "seed": seed}, DATA, jobs=1, quiet=True) for seed in range(6)][
        1:
    ]  # One loads kernels.
    speed, draws = float(np.median([each.performance.ess_per_second[0] for each in runs])), runs[0].draws()
    thetas = np.array([draws[name].to_numpy().ravel() for name in ("Intercept", "phi", "sigma")])
    theta, model = np.median(thetas, axis=1), prepare(FILTER, DATA).model
    settings = {
        **PEER_SETTINGS,
        "returns": model.series.values.tolist(),
        "theta": theta.tolist(),
        "covariance": np.cov(thetas).tolist(),
    }
    case = "Pound/dollar volatility, all defaults"
    if find_spec("numpyro"):
        nuts = peer(sys.executable, "volatility_numpyro.py", settings)
        yield Row(case, "ESS a second", speed, "NumPyro NUTS", nuts["speed"], headline=True)
    else:
        print("NumPyro is not installed, so that comparison is left out.", file=sys.stderr)
    if python := os.environ.get("BPM_PARTICLES_PYTHON"):
        pmmh = peer(python, "volatility_particles.py", settings)
        yield Row(case, "ESS a second", speed, "particles PMMH", pmmh["speed"])
        layout, generator = model.layout(Request(100)), np.random.default_rng(1)
        estimator, source = model.estimator(layout), Source(layout)
        seconds = cpu_seconds(lambda: estimator(theta, source.draw(generator)), calls=50)
        case = "Filter passes at N = 100, with drawing their numbers"
        yield Row(case, "a second", 1 / seconds, "particles", 1 / pmmh["filter_seconds"])
    else:
        print("BPM_PARTICLES_PYTHON is not set, so those comparisons are left out.", file=sys.stderr)


def measure() -> Iterator[Row]:
    yield from against_peers()
    yield filter_setup()
    yield from growth("Volatility", MODEL, {"sampler": "bpm", "numbers": "mc", "N": 1, "G": 10}, 945)
    yield from map(particles_needed, ("random_walk", "independence"))


if __name__ == "__main__":
    record(measure())
