"""What every benchmark shares.

A benchmark is a script in this folder with a `measure()` that yields `Row`s, and that ends with
`if __name__ == "__main__": show(measure())`. Run one with `python -m benchmarks.NAME`, and all with `make bench`.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("BPM_SHARED", ROOT.parent / "shared"))
"""Holds the real data sets in `data/` and their configs in `reference/`."""


@dataclass(frozen=True)
class Row:
    """One ratio, `ours / theirs`, with both sides measured in this run."""

    case: str
    unit: str
    ours: float
    peer: str
    theirs: float
    at_least: float | None = None
    at_most: float | None = None

    @property
    def ratio(self) -> float:
        return self.ours / self.theirs

    @property
    def verdict(self) -> str:
        if self.at_least is not None:
            return f"at least {self.at_least:g}: {'met' if self.ratio >= self.at_least else 'MISSED'}"
        if self.at_most is not None:
            return f"at most {self.at_most:g}: {'met' if self.ratio <= self.at_most else 'MISSED'}"
        return ""


def cpu_seconds(function: Callable[[], object], calls: int = 1, repeats: int = 5) -> float:
    """The CPU time of one call: the best of several rounds, after one call that warms caches."""
    function()
    rounds = []
    for _ in range(repeats):
        began = time.process_time()
        for _ in range(calls):
            function()
        rounds.append((time.process_time() - began) / calls)
    return min(rounds)


@dataclass(frozen=True)
class Usage:
    wall_seconds: float
    cpu_seconds: float
    peak_megabytes: float
    output: str


def run_process(*command: str | Path, environment: dict[str, str] | None = None) -> Usage:
    """Run a command to its end, and measure it together with the children that it waited for."""
    began = time.perf_counter()
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, cwd=ROOT, env={**os.environ, **(environment or {})}
    ) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command, output)
    kilobytes = usage.ru_maxrss / (1024 if sys.platform == "darwin" else 1)
    return Usage(time.perf_counter() - began, usage.ru_utime + usage.ru_stime, kilobytes / 1024, output)


def show(rows: Iterable[Row]) -> None:
    """Print each row as it is measured: for people, or with `--json` for `make bench`."""
    for row in rows:
        line = f"{row.case}: {row.ours:.4g} {row.unit}, {row.peer} {row.theirs:.4g}, ratio {row.ratio:.3g}"
        print(json.dumps(asdict(row)) if "--json" in sys.argv else f"{line}  {row.verdict}", flush=True)
