"""Dynamics with real noise: against NumPyro, and against a bootstrap filter.

On the influenza of 2009 and on the chicks, ESS per second is the worst parameter's, with set-up and warm-up counted on
both sides and compiling on neither. NUTS (`peers/dynamics_numpyro.py`) runs one chain, and must agree with our means.

On London's measles, filters are compared by their seconds times the variance of the log estimate. The bootstrap filter
is our own compiled one with its twist taken away, and the twisted filter's time includes finding its twist.
With `--trial`, name parts such as `measles` to try them alone.
"""

import json
import sys
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import ROOT, SHARED, Row, record, run_process
from bpm_cli import run
from bpm_cli.models.dynamics.model import CompartmentModel
from bpm_cli.models.dynamics.process import Population
from bpm_cli.models.dynamics.twisting import TwistFinder
from bpm_cli.randomness.source import Source
from bpm_cli.samplers.diagnostics import ess_bulk_and_r_hat
from bpm_cli.workflow.prepare import prepare

TRIAL = "--trial" in sys.argv
ONE_THREAD = {"OMP_NUM_THREADS": "1", "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false"}


def _reference(name: str) -> dict[str, Any]:
    reference = json.loads((SHARED / "reference" / f"{name}.json").read_text("utf-8"))
    reference["config"]["data"]["path"] = str(SHARED / "reference" / reference["config"]["data"]["path"])
    return reference


def against_numpyro(name: str) -> Iterator[Row]:
    config = _reference(name)["config"]
    results = run(config, jobs=1, quiet=True, overrides={"mcmc.target_ess": 1000})
    lengths = ("300", "500") if TRIAL else ("1000", "3000")
    script = ROOT / "benchmarks/peers/dynamics_numpyro.py"
    output = run_process(sys.executable, script, name, config["data"]["path"], *lengths, environment=ONE_THREAD).output
    peer = json.loads(output.splitlines()[-1])
    sizes = []
    for row in results.summary.itertuples():
        draws = np.array(peer["draws"][row.parameter])
        sizes.append(ess_bulk_and_r_hat(draws[np.newaxis])[0])
        if abs(draws.mean() - row.mean) > row.sd * (0.1 + 4 / np.sqrt(sizes[-1])):
            sys.exit(f"NumPyro disagrees about {row.parameter}, so it is not sampling the same posterior.")
    ours = float(results.performance.ess_per_second[0])
    yield Row(f"Dynamics, {name}", "ESS a second", ours, "NumPyro", min(sizes) / peer["seconds"], True)


def measles() -> Iterator[Row]:
    reference = _reference("london")
    model = prepare(reference["config"]).model
    assert isinstance(model, CompartmentModel)
    theta, generator = np.array([reference["at"][name] for name in model.space.names]), np.random.default_rng(1)
    finder = TwistFinder(model.assembled, TwistFinder(model.assembled).central(0.99 * theta))
    costs = []
    for particles, twist_at, count in (128, finder.at, 40), (1000, None, 12):
        population, estimates = Population(model.assembled, particles, twist_at), []
        source, began = Source(population.layout), time.process_time()
        for turn in range(count if TRIAL else 4 * count):  # The twist of one theta would be reused.
            estimates.append(population.log_likelihood(theta * (1 + 1e-9 * turn), source.draw(generator)))
        seconds, variance = (time.process_time() - began) / len(estimates), float(np.var(estimates, ddof=1))
        print(
            f"N = {particles}: {seconds:.3f} s, mean {np.mean(estimates):.1f}, variance {variance:.3g}", file=sys.stderr
        )
        costs.append(seconds * variance)
    yield Row("London's measles, a pass times its variance", "s", costs[0], "bootstrap filter", costs[1])


def measure() -> Iterator[Row]:
    parts = {name: partial(against_numpyro, name) for name in ("flu_walk", "chicks")} | {"measles": measles}
    chosen = [name for name in parts if TRIAL and name in sys.argv]
    for name in chosen or parts:
        yield from parts[name]()


if __name__ == "__main__":
    record(measure())
