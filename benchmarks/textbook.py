"""The whole `bpm fit` command on 26 models from the manuals of lme4, glmmTMB, nlme and others, against the skin fit.

Each command runs as typed, with default settings, in a new process. The figure is wall time with warm caches: a run
that had to compile is made again. The skin fit's time is the median of three runs, spread among the others.
`--trial` takes the first two models.
"""

import json
import shlex
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from benchmarks.harness import SHARED, Row, record, run_process
from bpm_cli.compiled.cache import folder

SKIN = [str(SHARED / "data/skin.csv"), "Y ~ Age + Skin + Gender + Exposure + (1 | ID)", "--family", "poisson"]


def compiled_files() -> set[Path]:
    return set(cache.rglob("*")) if (cache := folder()) else set()


def seconds(arguments: list[str]) -> float:
    for _ in range(2):
        before = compiled_files()
        with tempfile.TemporaryDirectory() as out:
            usage = run_process(sys.executable, "-m", "bpm_cli", "fit", *arguments, "--out", out, "--quiet")
        if compiled_files() <= before:
            break
    return usage.wall_seconds


def arguments_of(case: Path) -> list[str]:
    _, _, file, *words = shlex.split(json.loads(case.read_text("utf-8"))["command"])
    return [str(case.parent / file), *words[: words.index("--out")]]


def measure() -> Iterator[Row]:
    cases = sorted(SHARED.glob("cases/textbook/*/case.json"))[: 2 if "--trial" in sys.argv else None]
    if not cases:
        sys.exit(f"The models are read from {SHARED / 'cases/textbook'}, which is absent.")
    times, skins = {}, []
    for index, case in enumerate(cases):
        if index % 9 == 0:
            skins.append(seconds(SKIN))
        times[case.parent.name] = seconds(arguments_of(case))
    peer, skin = "bpm fit on skin", median(skins)
    yield Row(f"Median of {len(times)} textbook models", "s", median(times.values()), peer, skin)
    yield Row(f"Slowest of {len(times)} textbook models", "s", max(times.values()), peer, skin)
    yield from (Row(name, "s", each, peer, skin) for name, each in times.items())


if __name__ == "__main__":
    record(measure())
