"""Draws in ArviZ's netCDF layout. Files are built in memory, as HDF5 crashes when a file of its own cannot grow."""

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
_DIMENSIONS = ("chain", "draw")
_ATTRIBUTES = {"inference_library": "bpm", "inference_library_version": __version__}


def variable_name(name: str) -> str:
    """netCDF forbids a slash, and a variable named like a dimension."""
    return f"{name}_" if name in _DIMENSIONS else name.replace("/", "\N{DIVISION SLASH}")


def to_dataset(variables: Mapping[str, Floats]) -> "xr.Dataset":
    import xarray as xr

    chains, draws = next(iter(variables.values())).shape
    return xr.Dataset(
        {variable_name(name): (_DIMENSIONS, values) for name, values in variables.items()},
        coords={"chain": np.arange(chains), "draw": np.arange(draws)},
        attrs=_ATTRIBUTES,
    )


def to_bytes(groups: Groups) -> bytes:
    """Without xarray, whose import would slow every run."""
    import h5netcdf

    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        for group_name, variables in groups.items():
            group = file.create_group(group_name)
            group.attrs.update(_ATTRIBUTES)
            group.dimensions = dict(zip(_DIMENSIONS, next(iter(variables.values())).shape, strict=True))
            for dimension in _DIMENSIONS:
                group.create_variable(dimension, (dimension,), data=np.arange(group.dimensions[dimension].size))
            for name, values in variables.items():
                is_flag = values.dtype == bool
                data = values.astype(np.int8) if is_flag else values
                variable = group.create_variable(variable_name(name), _DIMENSIONS, data=data)
                if is_flag:  # netCDF has no booleans, and this is how xarray marks them.
                    variable.attrs["dtype"] = "bool"
    return buffer.getvalue()


def datasets_to_bytes(groups: Mapping[str, "xr.Dataset"]) -> bytes:
    import h5netcdf
    from xarray.backends import H5NetCDFStore

    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        for name, dataset in groups.items():
            dataset.dump_to_store(H5NetCDFStore(file.create_group(name), mode="w"))
    return buffer.getvalue()


def read_groups(path: Path) -> Groups:
    import xarray as xr

    datasets = {name: xr.load_dataset(path, group=name, engine="h5netcdf") for name in ("posterior", "sample_stats")}
    return {group: {str(name): data[name].to_numpy() for name in data} for group, data in datasets.items()}
