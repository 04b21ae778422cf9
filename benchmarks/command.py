"""Whole commands, from the shell's prompt to the next, by the wall clock and with every core free to them.

`bpm fit` on the skin cancer trial writes its draws, checks and page. Beside it, an R script loads lme4, reads the same
file and prints `glmer`'s estimates, which must be near our means. Warm times are medians of rounds in which the
commands take turns. A first run has empty caches of compiled kernels and of fonts. On Linux a second job
precompiles, so a first run with two jobs is set against one with one.

If `BPM_RELEASE` names the `bpm` command of release 0.1.0, that is timed too. With `--tour`, so is what `make run` runs
in each, which takes the release about five minutes.
"""

import os
import statistics
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import bpm_cli
from benchmarks.harness import ROOT, SHARED, Row, Usage, record, run_process

DATA = SHARED / "data/skin.csv"
FIT = ("fit", DATA, "Y ~ Age + Skin + Gender + Exposure + (1 | ID)", "--family", "poisson")
OURS, RELEASE, GLMER = "bpm", "release 0.1.0", "an R script with lme4's glmer"
ROUNDS = 1 if "--trial" in sys.argv else 5


def bpm(side: str, folder: Path, *arguments: str | Path) -> Usage:
    """With the caches and the results in this folder, and none of a developer's settings."""
    program = (sys.executable, "-m", "bpm_cli") if side == OURS else (os.environ["BPM_RELEASE"],)
    unset = dict.fromkeys(["BPM_KERNEL_KEY", "PYTHONPATH", "PYTHONDONTWRITEBYTECODE"], "")
    caches = {"NUMBA_CACHE_DIR": str(folder / "kernels"), "MPLCONFIGDIR": str(folder / "fonts")}
    return run_process(*program, *arguments, "--out", folder / "out", "--overwrite", environment=unset | caches)


def glmer() -> Usage:
    return run_process("Rscript", ROOT / "benchmarks/peers/skin_glmer.R", DATA)


def fits(folder: Path, sides: list[str]) -> Iterator[Row]:
    first = {side: bpm(side, folder / side, *FIT) for side in sides}
    rounds = [{side: bpm(side, folder / side, *FIT) for side in sides} | {GLMER: glmer()} for _ in range(ROUNDS)]
    ours = bpm_cli.load(folder / OURS / "out")
    assert ours.performance["status"][0] == "converged"
    for row in ours.summary.set_index("parameter").loc[["Age", "Skin", "Gender", "Exposure"]].itertuples():
        printed = rounds[0][GLMER].output.partition("Fixed effects:")[2].split()
        assert abs(float(printed[printed.index(row.Index) + 1]) - row.mean) < 0.5 * row.sd, row.Index

    def median(side: str, figure: str = "wall_seconds") -> float:
        return statistics.median(getattr(each[side], figure) for each in rounds)

    for peer in (GLMER, *sides[1:]):
        yield Row("Skin, the whole command", "s", median(OURS), peer, median(peer), headline=peer == GLMER)
        yield Row("Skin, the whole command", "CPU s", median(OURS, "cpu_seconds"), peer, median(peer, "cpu_seconds"))
    case = "Skin, the first run, which compiles"
    yield Row(case, "s", first[OURS].wall_seconds, GLMER, median(GLMER), headline=True)
    alone = bpm(OURS, folder / "one job", *FIT, "--jobs", "1")
    helped = bpm(OURS, folder / "two jobs", *FIT, "--jobs", "2")
    yield Row(
        "Skin, the first run, precompiled on a second core", "s", helped.wall_seconds, "one job", alone.wall_seconds
    )
    if RELEASE in first:
        yield Row(case, "s", first[OURS].wall_seconds, RELEASE, first[RELEASE].wall_seconds)
        yield Row(case, "CPU s", first[OURS].cpu_seconds, RELEASE, first[RELEASE].cpu_seconds)


def tour(folder: Path) -> Row:
    ours = bpm(OURS, folder / OURS, "run", ROOT / "configs/tour.yaml")
    table = bpm_cli.load(folder / OURS / "out").performance.set_index("method").drop("IPM")
    assert (table["status"] == "converged").all() and table["tnv"].idxmin() == "Default", table
    # The release's `make run` was this config, at this length and on the panel that it bundled.
    as_released = "--data", ROOT / "data/skin_simulated.csv", "--set", "mcmc.iterations=50000"
    theirs = bpm(RELEASE, folder / RELEASE, "run", ROOT / "configs/panel.yaml", *as_released)
    return Row("make run, with empty caches", "s", ours.wall_seconds, RELEASE, theirs.wall_seconds)


def measure() -> Iterator[Row]:
    sides = [OURS, RELEASE] if os.environ.get("BPM_RELEASE") else [OURS]
    with tempfile.TemporaryDirectory() as folder:
        yield from fits(Path(folder, "fit"), sides)
        if "--tour" in sys.argv:
            yield tour(Path(folder, "tour"))


if __name__ == "__main__":
    record(measure())
