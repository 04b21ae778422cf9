"""Writes a results folder in the current format: `python -m tests.stored.make`.

A folder that a release has written is never made again, since every later release must open it.
"""

from pathlib import Path

import bpm_cli
from bpm_cli.execution.archive import FORMAT_VERSION

CONFIG = {
    "name": "toy",
    "model": {"kind": "toy", "variance": 4},
    "methods": [{"name": "BPM", "N": 1, "G": 4}],
    "mcmc": {"iterations": 200, "burn_in": 100, "chains": 2, "proposal": "mixed"},
}

if __name__ == "__main__":
    out = Path(__file__).parent / f"format-{FORMAT_VERSION}"
    bpm_cli.run(CONFIG, out=out, overwrite=True, quiet=True)
    for name in ("report.html", ".bpm-lock"):
        (out / name).unlink(missing_ok=True)
