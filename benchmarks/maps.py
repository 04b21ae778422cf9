"""Disease maps under BYM2 against NUTS, and their growth. Name `oral`, `nyc`, `growth` or a peer to run only those.

Ours is the default method to the reference's target ESS, with its set-up counted and its compile cache warm. NUTS is
the better of nutpie and NumPyro, with two chains of 400 warm-up and 750 kept draws, and its means must agree with ours.
Both figures are the worst parameter's bulk ESS for a CPU second. The growth is that of whole commands on simulated maps
of 2,000 and 20,000 areas, beside that of the sparse factor: of its products for time, and of its entries for memory.
"""

import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

from benchmarks.crossed import ONE_THREAD, PEERS, config_of, ours
from benchmarks.harness import ROOT, Row, record, run_process
from bpm_cli.terms.car import IntrinsicField
from bpm_cli.workflow.prepare import prepare

REAL = ("oral", "nyc")
SIZES = (2000, 20_000)


def nuts_runs(config: dict, summary: pd.DataFrame, folder: Path) -> Iterator[tuple[float, str]]:
    mixed = prepare(config).model.mixed
    design, [term] = mixed.design, mixed.terms
    pairs = np.argsort(design.parts[0].group)[term.neighbours]
    scale = np.exp(np.log(IntrinsicField(len(design.response), pairs).variances()).mean())
    level = np.log(design.response.sum() / np.exp(design.offset).sum())
    np.savez(folder / "map.npz", y=design.response, offset=design.offset, pairs=pairs, scale=scale, level=level)
    for peer in [peer for peer in PEERS if peer in sys.argv] or PEERS:
        command = ROOT / "benchmarks/peers/bym2_nuts.py", peer, folder / "map.npz", "2", "750"
        found = json.loads(run_process(sys.executable, *command, environment=ONE_THREAD).output.split("\n")[-2])
        print(peer, f"{found['bulk']:.0f} effective draws in {found['seconds']:.2f} s", flush=True)
        allowed = (0.15 + 4 / np.sqrt(found["bulk"])) * summary["sd"]
        assert (abs(summary["mean"] - found["means"]) < allowed).all(), peer
        yield found["bulk"] / found["seconds"], peer


def compare(name: str, folder: Path) -> Iterator[Row]:
    config = config_of(name, folder)
    ours(config | {"mcmc": {}}, folder / "warm", "--jobs", "1")
    results = ours(config, folder / "run", "--jobs", "1")[0]
    theirs, peer = max(nuts_runs(config, results.summary, folder))
    yield Row(f"Disease map, {name}", "ESS a second", results.performance["ess_per_second"][0], peer, theirs)


def simulated_map(count: int, folder: Path) -> dict:
    """Areas at random in a square, with the neighbours of their Delaunay triangles and some twenty cases each."""
    generator = np.random.default_rng(1)
    triangles = Delaunay(generator.random((count, 2))).simplices
    sides = np.hstack([triangles.T[[0, 1]], triangles.T[[1, 2]], triangles.T[[0, 2]]])
    pairs = np.unique(np.sort(sides, axis=0), axis=1).astype(np.int64)
    field = IntrinsicField(count, pairs).draw(generator)
    effects = 0.3 * field / field.std() + generator.normal(0, 0.2, count)
    expected = generator.gamma(4, 5, count).round(2) + 0.01
    cases = generator.poisson(expected * np.exp(effects))
    pd.DataFrame({"area": np.arange(count), "cases": cases, "expected": expected}).to_csv(folder / "a.csv", index=False)
    pd.DataFrame(pairs.T, columns=["area", "neighbour"]).to_csv(folder / "pairs.csv", index=False)
    formula = "cases ~ offset(log(expected)) + car('pairs.csv', gr = area, type = 'bym2')"
    return {
        "model": {"kind": "panel", "formula": formula, "family": "poisson"},
        "data": {"path": str(folder / "a.csv")},
    }


def growth(folder: Path) -> Iterator[Row]:
    ours(simulated_map(SIZES[0] // 4, folder), folder / "warm", "--jobs", "1")
    figures = []
    for count in SIZES:
        config = simulated_map(count, folder)
        usage = ours(config, folder / str(count), "--jobs", "1")[1]
        lengths = prepare(config).model.integrator.problem.graph.middle_tier.lengths
        figures.append([usage.cpu_seconds, (lengths**2).sum() / 2, usage.peak_megabytes, lengths.sum()])
        print(count, "areas: {:.1f} s, {:,.0f} products, {:.0f} MB, {:,} entries".format(*figures[-1]), flush=True)
    seconds, products, megabytes, entries = np.divide(*figures[::-1])
    yield Row("Maps of 20,000 and 2,000 areas, time", "times", seconds, "the factor's products", products)
    yield Row("Maps of 20,000 and 2,000 areas, memory", "times", megabytes, "the factor's entries", entries)


def measure() -> Iterator[Row]:
    names = [*REAL, "growth"]
    for name in [name for name in names if name in sys.argv] or names:
        with tempfile.TemporaryDirectory() as folder:
            yield from growth(Path(folder)) if name == "growth" else compare(name, Path(folder))


if __name__ == "__main__":
    record(measure())
