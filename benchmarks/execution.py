"""What checkpoints and workers cost. It needs two idle cores and about a minute."""

import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any
from unittest.mock import patch

import bpm_cli
from benchmarks.harness import ROOT, Row, record, run_process
from bpm_cli.execution.runner import Runner

_SECONDS = 10.0
_CASES: dict[str, dict[str, Any]] = {
    "toy": {"mcmc.thin": 1},  # Writes the most draws in a second.
    "diffusion": {"methods": [{"sampler": "bpm", "N": 1, "G": 186}], "baseline": None},  # Has a large u.
}


def _config(kind: str) -> Path:
    return ROOT / "configs" / f"{kind}.yaml"


def _iterations_in(seconds: float, kind: str, overrides: dict[str, Any]) -> int:
    lengths = {"mcmc.iterations": 5000, "mcmc.burn_in": 100, "mcmc.chains": 1}
    results = bpm_cli.run(_config(kind), overrides=overrides | lengths, jobs=1, quiet=True)
    return max(int(5000 * seconds / results.chains["cpu_seconds"].sum()), 1000)


def _checkpoints(kind: str, out: Path) -> Row:
    """Both sides come from one run, as two runs differ by more than the cost that is sought."""
    spent = {"run_to": 0.0, "save": 0.0, "save within run_to": 0.0}
    run_to, save = Runner.run_to, Runner.save

    def timed_run_to(runner: Runner, schedule: Any) -> None:
        began, saving = time.perf_counter(), spent["save"]
        run_to(runner, schedule)
        spent["run_to"] += time.perf_counter() - began
        spent["save within run_to"] += spent["save"] - saving

    def timed_save(runner: Runner) -> None:
        began = time.perf_counter()
        save(runner)
        spent["save"] += time.perf_counter() - began

    lengths = {"mcmc.iterations": _iterations_in(_SECONDS / 6, kind, _CASES[kind]), "mcmc.burn_in": 100}
    with patch.object(Runner, "run_to", timed_run_to), patch.object(Runner, "save", timed_save):
        bpm_cli.run(_config(kind), out=out, overrides=_CASES[kind] | lengths, jobs=1, quiet=True)
    sampling = spent["run_to"] - spent["save within run_to"]
    case = f"Sampling with checkpoints, {kind}"
    return Row(case, "s", sampling + spent["save"], "the same less saving", sampling)


def _two_jobs(out: Path) -> Iterator[Row]:
    iterations = _iterations_in(_SECONDS, "diffusion", _CASES["diffusion"])

    def command(name: str, chains: int) -> list[str | Path]:
        settings = [
            "methods=[{sampler: bpm, N: 1, G: 186}]",
            "baseline=BPM",
            f"mcmc.iterations={iterations}",
            f"mcmc.chains={chains}",
            "mcmc.burn_in=100",
            f"mcmc.thin={max(iterations // 10_000, 1)}",
        ]
        options = [f"--out={out / name}", f"--jobs={chains}", *(f"--set={each}" for each in settings)]
        return [sys.executable, "-m", "bpm_cli", "run", _config("diffusion"), "--quiet", *options]

    apart, joint = [], []
    for turn in range(2):  # In turns, and the best of each, since a shared machine's speed drifts.
        with ThreadPoolExecutor(2) as threads:
            pair = threads.map(lambda name: run_process(*command(name, 1)), [f"first{turn}", f"second{turn}"])
            apart.append(max(usage.wall_seconds for usage in pair))
        joint.append(run_process(*command(f"both{turn}", 2)))
    together, slower = min(joint, key=lambda usage: usage.wall_seconds), min(apart)
    peer = "two processes of one chain"
    yield Row("Two chains with --jobs 2", "s", together.wall_seconds, peer, slower)


def measure() -> Iterator[Row]:
    # Beside the checkout, because the temporary folder may be in memory, where flushing is free.
    with tempfile.TemporaryDirectory(prefix=".bench-", dir=ROOT) as scratch:
        yield from _two_jobs(Path(scratch))
        for kind in _CASES:
            yield _checkpoints(kind, Path(scratch) / kind)


if __name__ == "__main__":
    record(measure())
