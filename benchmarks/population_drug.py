"""The whole command for a population model of a drug, beside that for a Poisson panel.

`bpm run` fits phenobarbital in 59 infants from NONMEM's records, with two varying parameters, and `bpm fit` the skin
cancer trial. Both have the default length and one job, and write their draws, checks and page. Times are medians of
rounds in which the commands take turns, after a first round that compiles. The drug's means must match the reference.
"""

import json
import statistics
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import yaml

import bpm_cli
from benchmarks.command import FIT, ROUNDS
from benchmarks.harness import SHARED, Row, record, run_process


def measure() -> Iterator[Row]:
    reference = json.loads((SHARED / "reference/phenobarbital.json").read_text("utf-8"))
    config = {key: reference["config"][key] for key in ("model", "priors")}
    config["data"] = {"path": str(SHARED / "data/phenobarbital.csv")}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "drug.yaml").write_text(yaml.safe_dump(config, sort_keys=False), "utf-8")
        commands: dict[str, tuple[str | Path, ...]] = {"drug": ("run", folder / "drug.yaml"), "skin": FIT}
        seconds: dict[str, list[float]] = {side: [] for side in commands}
        for _ in range(1 + ROUNDS):
            for side, command in commands.items():
                options = "--jobs", "1", "--out", folder / side, "--overwrite"
                seconds[side].append(run_process(sys.executable, "-m", "bpm_cli", *command, *options).cpu_seconds)
        results = bpm_cli.load(folder / "drug")
    assert results.performance["status"][0] == "converged"
    means = results.summary.set_index("parameter")["mean"]
    for parameter, known in reference["parameters"].items():
        assert abs(means[parameter] - known["mean"]) < 0.1 * known["sd"], parameter
    drug, skin = (statistics.median(each[1:]) for each in seconds.values())
    yield Row("Phenobarbital, the whole command", "CPU s", drug, "the skin command", skin)


if __name__ == "__main__":
    record(measure())
