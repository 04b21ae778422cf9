"""Draws in ArviZ's netCDF layout."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.version import __version__

if TYPE_CHECKING:
    import xarray as xr

Groups = Mapping[str, Mapping[str, Floats]]
"""`posterior` and `sample_stats`, each from a name to an array shaped (chains, draws)."""


def variable_name(name: str) -> str:
    """netCDF forbids a slash, and a variable named like a dimension."""
    return f"{name}_" if name in ("chain", "draw") else name.replace("/", "\N{DIVISION SLASH}")


def to_dataset(variables: Mapping[str, Floats]) -> "xr.Dataset":
    import xarray as xr

    chains, draws = next(iter(variables.values())).shape
    return xr.Dataset(
        {variable_name(name): (("chain", "draw"), values) for name, values in variables.items()},
        coords={"chain": np.arange(chains), "draw": np.arange(draws)},
        attrs={"inference_library": "bpm", "inference_library_version": __version__},
    )


def to_bytes(groups: Groups) -> bytes:
    """Built in memory, because HDF5 crashes the process when a file of its own cannot grow."""
    buffer = io.BytesIO()
    for index, (name, variables) in enumerate(groups.items()):
        to_dataset(variables).to_netcdf(buffer, mode="a" if index else "w", group=name, engine="h5netcdf")
    return buffer.getvalue()


def read_groups(path: Path) -> Groups:
    import xarray as xr

    datasets = {name: xr.load_dataset(path, group=name, engine="h5netcdf") for name in ("posterior", "sample_stats")}
    return {group: {str(name): data[name].to_numpy() for name in data} for group, data in datasets.items()}
