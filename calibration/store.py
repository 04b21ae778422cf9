"""The stored rows: a file for the samplers and one for each sweep. Each row says what code made it."""

import hashlib
from functools import cache
from pathlib import Path

import pandas as pd

import bpm_cli

HERE = Path(__file__).parent
FOLDER = HERE / "stored"
SAMPLERS = "samplers"
_PRESENTATION = ("__main__.py", "chart.py", "report.py", "store.py")
"""The files of this folder that can change no row."""


def digest_of(paths: list[Path]) -> str:
    digest = hashlib.sha256()
    for path in paths:
        digest.update(path.read_text("utf-8").encode())
    return digest.hexdigest()[:10]


@cache
def code_digest() -> str:
    """Of the package's sources and the calibration's own."""
    own = [path for path in HERE.rglob("*.py") if not (path.parent == HERE and path.name in _PRESENTATION)]
    return digest_of([*sorted(Path(bpm_cli.__file__).parent.rglob("*.py")), *sorted(own)])


def read(folder: Path, name: str, columns: list[str]) -> pd.DataFrame:
    """An empty table has these columns, and those that say what code made a row."""
    path = folder / f"{name}.csv"
    if not path.exists():
        return pd.DataFrame(columns=[*columns, "version", "digest"])
    return pd.read_csv(path, dtype={"version": str, "digest": str})


def merge(folder: Path, name: str, keys: list[str], rows: pd.DataFrame) -> None:
    """Stamp these rows, and put them in place of those that have their keys."""
    rows = rows.assign(version=bpm_cli.__version__, digest=code_digest())
    earlier = read(folder, name, keys)
    earlier = earlier[~earlier.set_index(keys).index.isin(rows.set_index(keys).index)]
    if len(earlier):
        rows = pd.concat([earlier, rows])
    folder.mkdir(parents=True, exist_ok=True)
    # Written beside the file and then moved, so that a stop in the middle loses no row.
    draft = folder / f"{name}.draft"
    rows.sort_values(keys, kind="stable").to_csv(draft, index=False, float_format="%.6g", lineterminator="\n")
    draft.replace(folder / f"{name}.csv")
