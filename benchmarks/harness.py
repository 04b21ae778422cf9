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

from threadpoolctl import threadpool_limits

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
    return side_by_side(function, calls=calls, repeats=repeats)[0]


def side_by_side(*functions: Callable[[], object], calls: int = 1, repeats: int = 30) -> list[float]:
    """`cpu_seconds` of each, taking turns, since a shared machine's speed drifts from second to second."""
    with threadpool_limits(1):  # Idle BLAS threads spin, which would be charged to whatever runs next.
        rounds = [[_timed(function, count) for function in functions] for count in (1, *[calls] * repeats)]
    return [min(times) for times in zip(*rounds[1:], strict=True)]


def _timed(function: Callable[[], object], calls: int) -> float:
    began = time.process_time()
    for _ in range(calls):
        function()
    return (time.process_time() - began) / calls


@dataclass(frozen=True)
class Usage:
    wall_seconds: float
    cpu_seconds: float
    peak_megabytes: float
    output: str


# A child starts with its parent's peak memory as its own, so a small process starts the command and measures it.
_LAUNCHER = """
import os, sys, time
began = time.perf_counter()
_, status, usage = os.wait4(os.spawnvp(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)
print("\\n", time.perf_counter() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss, end="")
sys.exit(os.waitstatus_to_exitcode(status))
"""


def run_process(*command: str | Path, environment: dict[str, str] | None = None) -> Usage:
    """Run a command to its end, and measure it together with the children that it waited for."""
    launch, variables = [sys.executable, "-S", "-c", _LAUNCHER, *command], os.environ | (environment or {})
    printed = subprocess.run(launch, stdout=subprocess.PIPE, text=True, cwd=ROOT, env=variables, check=True).stdout
    output, _, figures = printed.rpartition("\n")
    wall, cpu, peak = map(float, figures.split())
    return Usage(wall, cpu, peak / (2**20 if sys.platform == "darwin" else 2**10), output)


def show(rows: Iterable[Row]) -> None:
    """Print each row as it is measured: for people, or with `--json` for `make bench`."""
    for row in rows:
        line = f"{row.case}: {row.ours:.4g} {row.unit}, {row.peer} {row.theirs:.4g}, ratio {row.ratio:.3g}"
        print(json.dumps(asdict(row)) if "--json" in sys.argv else f"{line}  {row.verdict}", flush=True)
