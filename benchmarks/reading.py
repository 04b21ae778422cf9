"""Reading a tall CSV file, against bare `pandas.read_csv`, and how that grows from a million rows to ten million.

Our reading includes the file's checksum, the search for its layout and for summary rows, and the check of every value.
A second case goes on to build and check the design of a regression on ten covariates. Each runs in a process of its
own, imports included, and the fastest of two runs counts. `BPM_READING_ROWS` sets the size of the larger file.
"""

import os
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks.harness import Row, Usage, record, run_process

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


def write_file(path: Path, rows: int) -> None:
    """A 0/1 response and normal covariates to six decimals, written a block at a time."""
    generator = np.random.default_rng(1)
    with path.open("wb") as stream:
        for start in range(0, rows, 250_000):
            count = min(250_000, rows - start)
            columns = {name: generator.standard_normal(count).round(6) for name in COVARIATES}
            block = pa.table({"y": generator.integers(2, size=count), **columns})
            csv.write_csv(block, stream, csv.WriteOptions(include_header=start == 0))


def usages(rows: int) -> list[Usage]:
    """Of pandas, of our reading and of our design, which must all find the same values."""
    with TemporaryDirectory() as folder:
        write_file(path := Path(folder) / "tall.csv", rows)
        rounds = [[run_process(sys.executable, "-c", each, path) for each in (PANDAS, READ, DESIGN)] for _ in range(2)]
    best = [min(runs, key=lambda run: run.cpu_seconds) for runs in zip(*rounds, strict=True)]
    for ours in best[1:]:
        np.testing.assert_allclose(*(np.array(side.output.split(), dtype=float) for side in (ours, best[0])))
    return best


def measure() -> Iterator[Row]:
    peer, sizes = "pandas.read_csv", {rows: usages(rows) for rows in (ROWS // 10, ROWS)}
    for rows, (theirs, read, design) in sizes.items():
        case = f"Reading a CSV file of {rows:,} rows by 11 columns"
        yield Row(case, "CPU s", read.cpu_seconds, peer, theirs.cpu_seconds)
        yield Row(case, "MB at peak", read.peak_megabytes, peer, theirs.peak_megabytes)
        yield Row(f"{case}, and making a design", "CPU s", design.cpu_seconds, peer, theirs.cpu_seconds)
    small, large = (design for *_, design in sizes.values())
    case, peer = "Reading ten times the rows, and making a design", f"{ROWS // 10:,} rows"
    yield Row(case, "CPU s", large.cpu_seconds, peer, small.cpu_seconds)
    yield Row(case, "MB at peak", large.peak_megabytes, peer, small.peak_megabytes)


if __name__ == "__main__":
    record(measure())
