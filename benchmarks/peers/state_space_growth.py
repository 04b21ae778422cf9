"""A series model against itself at a tenth of the length: time an iteration, and peak memory."""

import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from benchmarks.harness import Row, run_process

ITERATIONS = 2000


def _usage(model: dict, method: dict, length: int) -> tuple[float, float]:
    config = {
        "model": model,
        "data": {"simulate": {"T": length}},
        "methods": [method],
        "mcmc": {"iterations": ITERATIONS, "chains": 2, "proposal": "random_walk"},
    }
    with tempfile.TemporaryDirectory() as folder:
        path, out = Path(folder, "config.yaml"), Path(folder, "out")
        path.write_text(json.dumps(config))
        usage = run_process(sys.executable, "-m", "bpm_cli", "run", path, "--out", out, "--jobs", "1", "--quiet")
        return 1e6 * pd.read_csv(out / "chains.csv").cpu_seconds.min() / ITERATIONS, usage.peak_megabytes


def growth(case: str, model: dict, method: dict, length: int) -> Iterator[Row]:
    """Linear growth is a ratio of 10."""
    (short_time, short_memory), (time, memory) = (_usage(model, method, size) for size in (length, 10 * length))
    case, peer = f"{case}, T = {10 * length:,}", f"T = {length:,}"
    yield Row(f"{case}: an iteration", "us", time, peer, short_time)
    yield Row(f"{case}: peak memory", "MB", memory, peer, short_memory)
