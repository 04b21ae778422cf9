"""Reading a ten-million-row CSV file, against bare `pandas.read_csv`.

Our reading includes the file's checksum, the search for its layout and the check of every value. A second
case goes on to build and check the design of a regression on ten covariates. Each runs three times in a process
of its own, imports included, and the fastest run counts.
`BPM_READING_ROWS` gives a smaller file.
"""

import os
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks.harness import Row, record, run_process

ROWS = int(os.environ.get("BPM_READING_ROWS", 10_000_000))
COVARIATES = [f"x{index}" for index in range(1, 11)]
OPEN = """
import sys
from pathlib import Path
from bpm_cli.spec.data import DataSpec
from bpm_cli.formulas.design import build_design
from bpm_cli.files.reader import read_table
table = read_table(Path(sys.argv[1]), DataSpec())
"""
READ = f"""{OPEN}
columns = [table.as_numbers(*column) for column in zip(table.columns, table.cells(table.columns))]
print(len(table), columns[-1].sum())
"""
DESIGN = f"""{OPEN}
design = build_design("y ~ {" + ".join(COVARIATES)}", table)
print(len(design.response), design.fixed[:, -1].sum())
"""
PANDAS = f"""
import sys
import pandas
frame = pandas.read_csv(sys.argv[1])
print(len(frame), frame["{COVARIATES[-1]}"].sum())
"""


def write_file(path: Path) -> None:
    """A 0/1 response and normal covariates to six decimals, written a block at a time."""
    generator = np.random.default_rng(1)
    with path.open("wb") as stream:
        for start in range(0, ROWS, 250_000):
            count = min(250_000, ROWS - start)
            columns = {name: generator.standard_normal(count).round(6) for name in COVARIATES}
            block = pa.table({"y": generator.integers(2, size=count), **columns})
            csv.write_csv(block, stream, csv.WriteOptions(include_header=start == 0))


def measure() -> Iterator[Row]:
    scripts = (PANDAS, READ, DESIGN)
    with TemporaryDirectory() as folder:
        path = Path(folder) / "tall.csv"
        write_file(path)
        rounds = [[run_process(sys.executable, "-c", script, path) for script in scripts] for _ in range(3)]
    theirs, read, design = (min(runs, key=lambda run: run.cpu_seconds) for runs in zip(*rounds, strict=True))
    for ours in (read, design):
        np.testing.assert_allclose(*(np.array(side.output.split(), dtype=float) for side in (ours, theirs)))
    case, peer = f"CSV of {ROWS:,} rows by 11 columns", "pandas.read_csv"
    yield Row(f"{case}, read", "CPU s", read.cpu_seconds, peer, theirs.cpu_seconds)
    yield Row(f"{case}, read", "s by the clock", read.wall_seconds, peer, theirs.wall_seconds)
    case += ", read and made a design"
    yield Row(case, "CPU s", design.cpu_seconds, peer, theirs.cpu_seconds)
    yield Row(case, "MB at peak", design.peak_megabytes, "the data as float64", ROWS * 88 / 2**20)


if __name__ == "__main__":
    record(measure())
