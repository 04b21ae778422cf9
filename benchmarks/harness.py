"""What every benchmark shares.

A benchmark is a script in this folder with a `measure()` that yields `Row`s, and that ends with
`if __name__ == "__main__": record(measure())`. Its docstring is its method. `python -m benchmarks.NAME` runs it and
replaces its rows in `results.json`; with `--trial` it only prints them. `make bench` runs them all.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from threadpoolctl import threadpool_limits

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "benchmarks/results.json"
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
    headline: bool = False
    """Whether the manual shows it. The unit of such a row ends with "a second" if more is better."""

    @property
    def ratio(self) -> float:
        return self.ours / self.theirs

    @property
    def advantage(self) -> float:
        """Above 1 where we are the better."""
        return self.ratio if self.unit.endswith("a second") else 1 / self.ratio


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


def record(rows: Iterable[Row]) -> None:
    """Print each row as it is measured, and then put them in place of the running script's earlier ones."""
    measured = []
    for row in rows:
        print(f"{row.case}: {row.ours:.4g} {row.unit}, {row.peer} {row.theirs:.4g}, ratio {row.ratio:.3g}", flush=True)
        measured.append(asdict(row) | {side: float(f"{getattr(row, side):.4g}") for side in ("ours", "theirs")})
    if "--trial" not in sys.argv:
        stored = json.loads(RESULTS.read_text("utf-8")) | {Path(sys.argv[0]).stem: _setting() | {"rows": measured}}
        kept = {name: stored[name] for name in scripts() if name in stored}
        RESULTS.write_text(json.dumps(kept, indent=1, ensure_ascii=False) + "\n", "utf-8")


def scripts() -> list[str]:
    paths = sorted(RESULTS.parent.glob("*.py"))
    return [path.stem for path in paths if "\ndef measure(" in path.read_text("utf-8")]


def _setting() -> dict[str, str]:
    from bpm_cli.results.provenance import provenance

    found = provenance()
    for peer in ("pymc", "nutpie", "numpyro", "jax"):
        with suppress(PackageNotFoundError):
            found["versions"][peer] = version(peer)
    return {
        "machine": "{cores} cores of {processor} ({architecture}, {system})".format(**found["machine"]),
        "versions": ", ".join(" ".join(pair) for pair in found["versions"].items()),
    }
