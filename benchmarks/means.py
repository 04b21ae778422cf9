"""The whole `bpm means` command against the `bpm fit` that it follows, and its growth with the rows.

Each command runs with its defaults and one job in a new process, and is measured in CPU seconds and peak memory. One
that had to compile is run again. For the growth, the skin fit is averaged over files of 20,000 and 200,000
rows whose ages are all different, so that no two rows can be merged. `--trial` leaves out insteval.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import SHARED, Row, Usage, record, run_process
from benchmarks.textbook import compiled_files

FITS = {
    "skin": ["Y ~ Age + Skin + Gender + Exposure + (1 | ID)", "--family", "poisson"],
    "insteval": ["y ~ C(service) + (1 | s) + (1 | d) + (1 | dept)"],
}
CONTRASTS = {"skin": "Gender", "insteval": "service"}
FEW_ROWS = 20_000


def bpm(*arguments: str | Path) -> Usage:
    for _ in range(2):
        before = compiled_files()
        usage = run_process(sys.executable, "-m", "bpm_cli", *arguments, "--jobs", "1", "--quiet", "--overwrite")
        if compiled_files() <= before:
            break
    return usage


def growth(results: Path) -> Iterator[Row]:
    generator, skin, usages = np.random.default_rng(1), pd.read_csv(SHARED / "data/skin.csv"), []
    for count in (FEW_ROWS, 10 * FEW_ROWS):
        rows = skin.sample(count, replace=True, random_state=1)[["Age", "Skin", "Gender", "Exposure"]]
        rows.assign(Age=rows["Age"] + generator.random(count)).to_csv(path := results.parent / "rows.csv", index=False)
        usages.append(bpm("means", results, path, "--contrast", "Gender"))
    few, many = usages
    case, peer = f"bpm means on {10 * FEW_ROWS:,} rows", f"on {FEW_ROWS:,}"
    yield Row(case, "CPU s", many.cpu_seconds, peer, few.cpu_seconds)
    yield Row(case, "MB", many.peak_megabytes, peer, few.peak_megabytes)


def measure() -> Iterator[Row]:
    for name in list(FITS)[: 1 if "--trial" in sys.argv else None]:
        with tempfile.TemporaryDirectory() as folder:
            results = Path(folder, name)
            fit = bpm("fit", SHARED / f"data/{name}.csv", *FITS[name], "--out", results)
            for effects in ("population", "fitted"):
                usage = bpm("means", results, "--contrast", CONTRASTS[name], "--effects", effects)
                yield Row(f"bpm means on {name}, {effects}", "CPU s", usage.cpu_seconds, "bpm fit", fit.cpu_seconds)
            if name == "skin":
                yield from growth(results)


if __name__ == "__main__":
    record(measure())
