"""Result files. docs/results.md describes the format."""

import io
from pathlib import Path

import xarray as xr

from ..errors import InputError
from ..runtime.result import FORMAT_VERSION, RESERVED_NAMES
from .files import write_atomically


def write_result(data: xr.Dataset, path: Path) -> None:
    # Made in memory, because HDF5 can crash the process when a disk fills under it.
    content = io.BytesIO()
    data.to_netcdf(content, engine="h5netcdf")  # type: ignore[call-overload]
    write_atomically(path, content.getbuffer())


def read_result(path: Path) -> xr.Dataset:
    refusal = f"{path} is not a result of vpt-hpc run. Give the .nc file that it wrote."
    try:
        with path.open("rb"):
            pass
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    try:
        data = xr.load_dataset(path, engine="h5netcdf")
        version = int(data.attrs["format_version"])
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(refusal) from error
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format {version}, from a later vpt-hpc. Upgrade to read it.")
    if not {"converged", "anchor", "residual"} <= set(data.data_vars):
        raise InputError(refusal)
    return data


def observables_of(data: xr.Dataset) -> list[str]:
    """The variables that are neither bookkeeping nor error estimates."""
    others = {*RESERVED_NAMES, *(f"{name}_error" for name in data.data_vars)}
    others |= {"gap_residual", "susceptibility_residual"}
    return [str(name) for name in data.data_vars if name not in others]
