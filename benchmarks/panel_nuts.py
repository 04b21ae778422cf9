"""The default method against the better of nutpie and NumPyro, on each real panel.

NUTS is given the rows merged as ours are, non-centred effects, standardised covariates and no constant terms. It runs
4 chains of 400 warm-up and 750 kept draws, and its means must agree with ours. Neither side is charged for compiling.
"As typed" is our run with no `mcmc` keys, set-up included, beside NUTS with its warm-up. "Long chains" is our 4 chains
of 50,000, set-up still included, beside NUTS without its warm-up, which is the most that any length could give it.
"""

import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import bpm_cli
from benchmarks.harness import ROOT, SHARED, Row, record, run_process
from bpm_cli.workflow.prepare import prepare

DATA_SETS = ("skin", "ohio", "contraception", "epil", "cbpp", "owls", "wine")
PEERS = ("nutpie", "numpyro")
HEADLINES = ("skin", "cbpp")
ONE_THREAD = {"OMP_NUM_THREADS": "1", "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false"}
PEER_DRAWS = 750
LONG = {"iterations": 50_000, "burn_in": 1000, "chains": 4}


def config_of(name: str) -> dict:
    config = json.loads((SHARED / "reference" / f"{name}.json").read_text())["config"]
    return config | {"data": {"path": str(SHARED / "data" / f"{name}.csv")}, "mcmc": {}}


def save_design(config: dict, path: Path) -> Path:
    model = prepare(config).model
    rows, basis = model.integrator.rows, model.mixed.blocks[0].basis
    likelihood, family = rows.likelihood, rows.likelihood.family
    response, distinct = likelihood.response, likelihood.distinct.response
    np.savez(
        path,
        family=family.name,
        inflated=likelihood.inflated,
        thresholds=len(likelihood.parameters) * family.thresholds,
        fixed=rows.fixed.T,
        random=(rows.random.T @ np.linalg.inv(basis)).round(10),  # As written, which is what the priors are for.
        offset=rows.offset,
        group=rows.panel_of_row,
        y=response.y,
        trials=response.trials,
        weights=response.weights * np.ones(len(rows)),
        distinct_y=distinct.y,
        distinct_weights=distinct.weights,
    )
    return path


def nuts(peer: str, designs: list[Path]) -> list[dict]:
    script = ROOT / "benchmarks/peers/panel_nuts.py"
    output = run_process(sys.executable, script, peer, str(PEER_DRAWS), "1", *designs, environment=ONE_THREAD).output
    return [json.loads(line) | {"peer": peer} for line in output.splitlines() if line.startswith("{")]


def compare(name: str, peers: tuple[dict, ...]) -> Iterator[Row]:
    config = config_of(name)
    bpm_cli.run(config, jobs=1, quiet=True)  # Loads the kernels.
    for length, mcmc in (("as typed", {}), ("long chains", LONG)):
        results = bpm_cli.run(config | {"mcmc": mcmc}, jobs=1, quiet=True)
        for peer in peers:
            # A peer that samples another posterior would make the comparison meaningless.
            assert (abs(results.summary["mean"] - peer["means"]) < 0.3 * results.summary["sd"]).all(), peer["peer"]
        speed, best = max(
            (peer["bulk"] / peer["seconds"] / (peer["kept_share"] if mcmc else 1), peer["peer"]) for peer in peers
        )
        ours = float(results.performance["ess_per_second"][0])
        yield Row(f"Panel, {name}, {length}", "ESS a second", ours, best, speed, not mcmc and name in HEADLINES)


def _asked(names: tuple[str, ...]) -> list[str]:
    """Those that the command line names, or else all."""
    return [name for name in names if name in sys.argv] or list(names)


def measure() -> Iterator[Row]:
    names = _asked(DATA_SETS)
    with tempfile.TemporaryDirectory() as folder:
        designs = [save_design(config_of(name), Path(folder, f"{name}.npz")) for name in names]
        found = [nuts(peer, designs) for peer in _asked(PEERS)]
    for name, peers in zip(names, zip(*found, strict=True), strict=True):
        yield from compare(name, peers)


if __name__ == "__main__":
    record(measure())
