"""Time for an effective draw, and memory, at 10 and 100 times the trial's panels. The data are simulated.

Poisson panels, with 4 chains of 10,000 in one process.
"""

import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import bpm_cli
from benchmarks.harness import Row, record, run_process

MODEL = {"kind": "panel", "formula": "Y ~ Age + Skin + Gender + Exposure + (1 | ID)", "family": "poisson"}


def fit(panels: int) -> tuple[float, float]:
    """Milliseconds for an effective draw, set-up included, and the process's peak megabytes."""
    config = {"model": MODEL, "data": {"simulate": {"panels": panels}}, "mcmc": {"iterations": 10_000}}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "growth.yaml").write_text(json.dumps(config))
        command = (sys.executable, "-m", "bpm_cli", "run", Path(folder, "growth.yaml"), "--jobs", "1", "--quiet")
        usage = run_process(*command, "--out", Path(folder, "out"))
        return 1e3 / bpm_cli.load(Path(folder, "out")).performance["ess_per_second"][0], usage.peak_megabytes


def measure() -> Iterator[Row]:
    fit(100)  # Fills the compile cache.
    base_time, base_memory = fit(1683)
    for factor in (10, 100):
        time, memory = fit(1683 * factor)
        case = f"{1683 * factor:,} panels"
        yield Row(case, "ms an effective draw", time, "1,683 panels", base_time)
        yield Row(case, "MB", memory, "1,683 panels", base_memory)


if __name__ == "__main__":
    record(measure())
