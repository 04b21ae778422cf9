"""Smooths against mgcv, and a phylogeny against NUTS. Name `gamm`, `growth`, `mammals` or `trees` to run only those.

The GAMM has three smooths and a random intercept for 200 groups, on binary rows. Both sides are whole commands that
read the file, ours with its page and a warm compile cache, and both figures are CPU seconds. Our curves must lie
within a standard error of mgcv's. On the mammals NUTS gets the likelihood in closed form, with the coefficients
integrated out and the matrix diagonalised beforehand. It is the better of nutpie and NumPyro, and both figures are the
worst parameter's bulk ESS for a CPU second, with set-up or warm-up counted.
"""

import io
import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import bpm_cli
from benchmarks.crossed import ONE_THREAD, PEERS, config_of, ours, warm
from benchmarks.harness import ROOT, SHARED, Row, record, run_process
from calibration.trees import random_tree

GAMM = "y ~ s(a) + s(b) + s(c) + (1 | g)"
GROUPS = 200
MGCV = """
suppressMessages(library(mgcv))
rows <- transform(read.csv('{path}'), g = factor(g))
fit <- gam(y ~ s(a) + s(b) + s(c) + s(g, bs = 're'), binomial, rows, method = 'REML')
x <- seq(0.05, 0.95, 0.1)
found <- predict(fit, data.frame(a = x, b = x, c = x, g = rows$g[1]), type = 'terms', se.fit = TRUE)
write.csv(data.frame(x, smooth = rep(colnames(found$fit), each = 10), fit = c(found$fit), se = c(found$se.fit)))
"""


def gamm_config(rows: int, folder: Path) -> dict:
    generator = np.random.default_rng(1)
    frame = pd.DataFrame(generator.random((rows, 3)).round(6), columns=["a", "b", "c"])
    frame["g"] = generator.integers(GROUPS, size=rows)
    eta = np.sin(2 * np.pi * frame.a) + np.exp(2 * frame.b) / 3 + 2 * np.exp(-30 * (frame.c - 0.3) ** 2) - 1.5
    eta += generator.normal(0, 0.7, GROUPS)[frame.g]
    frame.assign(y=1 * (generator.logistic(size=rows) < eta)).to_csv(path := folder / f"{rows}.csv", index=False)
    return {"model": {"kind": "panel", "formula": GAMM, "family": "bernoulli"}, "data": {"path": str(path)}}


def gamm(folder: Path) -> Iterator[Row]:
    warm(config := gamm_config(10_000, folder))
    results, usage = ours(config, folder / "run", "--jobs", "1")
    (script := folder / "gamm.R").write_text(MGCV.format(path=Path(config["data"]["path"]).as_posix()))
    mgcv = run_process("Rscript", script, environment=ONE_THREAD)
    theirs = pd.read_csv(io.StringIO(mgcv.output))
    for name, curve in results.table("smooths").groupby("smooth"):
        same = theirs[theirs["smooth"] == name]
        assert len(same) and (abs(np.interp(same["x"], curve["x"], curve["mean"]) - same["fit"]) < same["se"]).all()
    case = "GAMM on 10,000 binary rows"
    yield Row(case, "CPU s", usage.cpu_seconds, "mgcv's point estimate", mgcv.cpu_seconds, headline=True)


def grown(small: dict, large: dict, case: str, peer: str, folder: Path) -> Iterator[Row]:
    first = ours(small, folder / "small", "--jobs", "1")[1]
    second = ours(large, folder / "large", "--jobs", "1")[1]
    yield Row(case, "CPU s", second.cpu_seconds, peer, first.cpu_seconds)
    yield Row(case, "MB", second.peak_megabytes, peer, first.peak_megabytes)


def growth(folder: Path) -> Iterator[Row]:
    warm(small := gamm_config(10_000, folder))
    yield from grown(small, gamm_config(100_000, folder), "GAMM on 100,000 binary rows", "10,000 rows", folder)


def tree_config(species: int, folder: Path) -> dict:
    generator = np.random.default_rng(1)
    tree, loadings = random_tree(species, generator)
    x, effects = generator.normal(size=(2, loadings.shape[1])) @ loadings.T
    frame = pd.DataFrame({"g": np.arange(species), "x": x, "y": generator.normal(0.5 * x + effects, 0.5)})
    frame.to_csv(path := folder / f"{species}.csv", index=False)
    (folder / f"{species}.nwk").write_text(tree)
    formula = f"y ~ x + (1 | gr(g, cov = '{species}.nwk'))"
    return {"model": {"kind": "panel", "formula": formula}, "data": {"path": str(path)}}


def trees(folder: Path) -> Iterator[Row]:
    bpm_cli.run(small := tree_config(500, folder), jobs=1, quiet=True)
    yield from grown(
        small, tree_config(5000, folder), "Gaussian rows on a tree of 5,000 species", "500 species", folder
    )


def mammals(folder: Path) -> Iterator[Row]:
    bpm_cli.run(config := config_of("mammals", folder), jobs=1, quiet=True)
    results = ours(config, folder / "run", "--jobs", "1")[0]
    summary, speeds = results.summary, []
    for peer in PEERS:
        command = ROOT / "benchmarks/peers/mammals_nuts.py", peer, SHARED / "data"
        found = json.loads(run_process(sys.executable, *command, environment=ONE_THREAD).output.split("\n")[-2])
        print(peer, f"{found['bulk']:.0f} effective draws in {found['seconds']:.2f} s", flush=True)
        allowed = (0.1 + 4 / np.sqrt(found["bulk"])) * summary["sd"][-2:]
        assert (abs(summary["mean"][-2:] - found["means"]) < allowed).all(), peer
        speeds.append((found["bulk"] / found["seconds"], peer))
    theirs, peer = max(speeds)
    yield Row("Phylogeny of 49 mammals", "ESS a second", results.performance["ess_per_second"][0], peer, theirs)


def measure() -> Iterator[Row]:
    cases = [gamm, growth, mammals, trees]
    for case in [each for each in cases if each.__name__ in sys.argv] or cases:
        with tempfile.TemporaryDirectory() as folder:
            yield from case(Path(folder))


if __name__ == "__main__":
    record(measure())
