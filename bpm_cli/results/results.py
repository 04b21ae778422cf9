"""The results of a run, as the Python API returns them, and their folder on disk."""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from bpm_cli.errors import InputError, suggestion
from bpm_cli.execution.folder import Folder, file_stem, own_file
from bpm_cli.results import netcdf
from bpm_cli.results.csv_files import read_csv, to_csv
from bpm_cli.spec.yaml_text import dump_yaml, read_yaml

if TYPE_CHECKING:
    import xarray as xr

    from bpm_cli.results.fit import Fit

Data: TypeAlias = str | PathLike[str] | pd.DataFrame | None
FORMAT_VERSION = 1
"""Of `run.json` and the tables. The checkpoints have their own, in `conventions.py`."""
_TABLES = ("summary", "performance", "chains", "tuning")


@dataclass(frozen=True, repr=False)
class Results:
    config: dict[str, Any]
    """With every default filled in."""
    record: dict[str, Any]
    """The contents of `run.json`."""
    _tables: dict[str, pd.DataFrame]
    _groups: Callable[[str], netcdf.Groups] = field(compare=False)
    folder: Path | None = None
    _fit: "Fit | None" = field(default=None, compare=False)
    _data: Data = field(default=None, compare=False)
    """The data of a loaded run, if the user gave them."""

    def __repr__(self) -> str:
        return f"<Results of {self.config['name']}: {', '.join(self.methods)}>"

    @property
    def summary(self) -> pd.DataFrame:
        return self._tables["summary"]

    @property
    def performance(self) -> pd.DataFrame:
        return self._tables["performance"]

    @property
    def chains(self) -> pd.DataFrame:
        return self._tables["chains"]

    @property
    def tuning(self) -> pd.DataFrame:
        return self._tables["tuning"]

    @property
    def warnings(self) -> list[str]:
        return self.record["warnings"]

    @property
    def failed_checks(self) -> list[str]:
        """The ways in which the data are unlike what the fitted model would give."""
        return self.record.get("failed_checks", [])

    @property
    def is_prior(self) -> bool:
        """Whether the run sampled the prior alone."""
        return bool(self.config.get("prior_only"))

    @property
    def methods(self) -> list[str]:
        return self.performance["method"].tolist()

    def table(self, name: str) -> pd.DataFrame:
        """Any table of the results folder by its file's stem, such as `effects`."""
        if name not in self._tables:
            raise InputError(f"The results have no table '{name}'. {suggestion(name, self._tables)}")
        return self._tables[name]

    def draws(self, method: str | None = None) -> "xr.Dataset":
        """The kept draws, by chain and draw, as ArviZ takes them. Default: those of the method that mixed best."""
        return netcdf.to_dataset(self._groups(self._method(method))["posterior"])

    def sample_stats(self, method: str | None = None) -> "xr.Dataset":
        """The log estimate at each kept draw, whether that iteration moved, and any statistics of the estimator."""
        return netcdf.to_dataset(self._groups(self._method(method))["sample_stats"])

    def _method(self, method: str | None) -> str:
        if method is not None and method not in self.methods:
            raise InputError(f"The results have no method '{method}'. {suggestion(method, self.methods)}")
        return method or self.record["best_method"]


def file_names(methods: Iterable[str]) -> list[str]:
    """What every run writes."""
    tables = [f"{name}.csv" for name in _TABLES]
    return [*tables, *(f"{file_stem(name)}.nc" for name in methods), "config.yaml", "run.json", "report.html"]


def write(results: Results, page: str | None, folder: Folder) -> None:
    for name, table in results._tables.items():
        folder.write(f"{name}.csv", to_csv(table))
    for method in results.methods:
        folder.write(f"{file_stem(method)}.nc", netcdf.to_bytes(results._groups(method)))
    folder.write("config.yaml", dump_yaml(results.config))
    if page is not None:
        folder.write("report.html", page)
    # Last, because its presence says that the folder is whole.
    record = {"format_version": FORMAT_VERSION, **results.record, "tables": list(results._tables)}
    folder.write("run.json", json.dumps(record, indent=2, ensure_ascii=False) + "\n")


def load(folder: str | PathLike[str], data: Data = None) -> Results:
    """Open a results folder."""
    path = Path(folder)
    if not (path / "run.json").is_file():
        raise InputError(f"{path} holds no finished run: it has no run.json. Finish one with bpm run --resume.")
    try:
        record = json.loads((path / "run.json").read_text("utf-8"))
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} was written by a later version of bpm. Upgrade bpm to open it.")
        texts = {name: figure["texts"] for name, figure in record.get("figures", {}).items()}
        tables = {
            name: read_csv(own_file(path / f"{file_stem(name)}.csv", "run"), texts.get(name, ()))
            for name in record["tables"]
        }
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} is damaged: {error}. Write it again with bpm run --resume.") from None
    config = read_yaml(path / "config.yaml")
    return Results(
        config, record, tables, lambda name: netcdf.read_groups(path / f"{file_stem(name)}.nc"), path, _data=data
    )
