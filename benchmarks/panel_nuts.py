"""The default method against NUTS, on each real panel, and the time from typing `bpm fit` to its table.

We run 4 chains of 50,000 with the default method. NUTS runs 4 chains of 400 warm-up and 750 kept draws, with non-
centred effects, standardised covariates and no constant terms, and its means must agree with ours.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import bpm_cli
from benchmarks.harness import ROOT, SHARED, Row, record, run_process
from bpm_cli.workflow.prepare import prepare

DATA_SETS = ("skin", "ohio", "contraception", "cbpp", "epil")
BPM = (sys.executable, "-m", "bpm_cli")
ONE_THREAD = {"OMP_NUM_THREADS": "1", "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false"}
PEER_DRAWS = 750


def save_design(config: dict, path: Path, merged: bool = False) -> Path:
    model = prepare(config).model
    design, rows = model.design, model.rows
    arrays = (design.fixed, design.random, design.group, design.response, model.trials)
    if merged:
        arrays = (rows.fixed.T, rows.random.T, rows.panel_of_row, rows.y, rows.size)
    np.savez(path, family=rows.family, **dict(zip(("fixed", "random", "group", "y", "size"), arrays, strict=True)))
    return path


def nuts(peer: str, design: Path, draws: int = PEER_DRAWS, cores: int = 1, **environment: str) -> dict:
    script = ROOT / "benchmarks/peers/panel_nuts.py"
    usage = run_process(
        sys.executable, script, peer, design, str(draws), str(cores), environment=ONE_THREAD | environment
    )
    found = json.loads(usage.output.splitlines()[-1])
    return {**found, "peer": peer, "speed": found["bulk"] / found["seconds"], "usage": usage}


def seconds_to_table(config: dict, out: Path, **environment: str) -> float:
    model, began = config["model"], time.perf_counter()
    command = [*BPM, "fit", config["data"]["path"], model["formula"], "--family", model["family"], "--out", out]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=os.environ | environment
    ) as fit:
        seconds = next(time.perf_counter() - began for line in fit.stdout if b"ess_bulk" in line)
        fit.stdout.read()
    return seconds


def compare(name: str, folder: Path) -> Iterator[Row]:
    config = json.loads((SHARED / "reference" / f"{name}.json").read_text())["config"]
    config["data"]["path"] = str(SHARED / "data" / f"{name}.csv")
    (folder / "config.yaml").write_text(json.dumps(config))
    bpm_cli.run(config, overrides={"mcmc.iterations": 200, "mcmc.burn_in": 100}, quiet=True)  # Fills the compile cache.
    usage = run_process(*BPM, "run", folder / "config.yaml", "--out", folder / name, "--jobs", "1", "--quiet")
    results, design = bpm_cli.load(folder / name), save_design(config, folder / "design.npz")
    speed, peers = (results.performance["ess_per_second"][0], [nuts(peer, design) for peer in ("nutpie", "numpyro")])
    for peer in peers:
        # A peer that samples another posterior would make the comparison meaningless.
        assert (abs(results.summary["mean"] - peer["means"]) < 0.3 * results.summary["sd"]).all(), peer["peer"]
        yield Row(f"Panel, {name}", "ESS a second", speed, peer["peer"], peer["speed"])
    if name != "skin":
        return
    for peer in peers:
        ours, theirs = (results.summary["ess_bulk"].min() / usage.cpu_seconds, peer["bulk"] / peer["usage"].cpu_seconds)
        yield Row("Panel, skin, whole process", "ESS a second", ours, peer["peer"], theirs)
    merged = nuts(max(peers, key=lambda peer: peer["speed"])["peer"], save_design(config, folder / "merged.npz", True))
    yield Row("Panel, skin", "ESS a second", speed, f"{merged['peer']} given rows merged as ours are", merged["speed"])

    draws, cores = (math.ceil(PEER_DRAWS * 1000 / min(peers[0]["bulk"], peers[0]["tail"])), min(os.cpu_count() or 1, 4))
    empty = {"NUMBA_CACHE_DIR": str(folder / "numba"), "PYTENSOR_FLAGS": f"base_compiledir={folder / 'pytensor'}"}
    for caches, environment in (("warm", {}), ("empty", empty)):
        rounds = range(1 if environment else 3)
        ours = min(seconds_to_table(config, folder / f"{caches}-{each}", **environment) for each in rounds)
        theirs = min(nuts("nutpie", design, draws, cores, **environment)["usage"].wall_seconds for _ in rounds)
        yield Row(f"bpm fit to its table, {caches} caches", "s", ours, "PyMC and nutpie to ESS 1,000", theirs)


def measure() -> Iterator[Row]:
    for name in [name for name in DATA_SETS if name in sys.argv] or DATA_SETS:
        with tempfile.TemporaryDirectory() as folder:
            yield from compare(name, Path(folder))


if __name__ == "__main__":
    record(measure())
