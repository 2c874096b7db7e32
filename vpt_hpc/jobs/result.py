"""Result files. docs/results.md describes the format."""

import io
import os
from pathlib import Path

import xarray as xr

from ..errors import InputError
from ..runtime.result import FORMAT_VERSION
from .files import check_writable, write_atomically


def save(data: xr.Dataset | xr.DataArray, path: str | os.PathLike[str]) -> None:
    """Write a result as netCDF, replacing any file of that name. A crash leaves the old one.

    Under `mpirun` every rank may call it, and the file is written whole either way.
    """
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "value")
    if not isinstance(data, xr.Dataset):
        raise InputError(f"save takes a result and then a path, not {type(data).__name__} first.")
    check_writable(Path(path), "")
    # Made in memory, because HDF5 can crash the process when a disk fills under it.
    content, marked = io.BytesIO(), data.assign_attrs(format_version=FORMAT_VERSION)
    try:
        marked.to_netcdf(content, engine="h5netcdf")  # type: ignore[call-overload]
    except (TypeError, ValueError) as error:
        raise InputError(f"netCDF cannot hold all of this result: {error}") from error
    write_atomically(Path(path), content.getbuffer())


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a result that `save` or the command wrote, in this release or an earlier one."""
    try:
        with open(path, "rb"):
            pass
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    try:
        data = xr.load_dataset(path, engine="h5netcdf")
        version = int(data.attrs["format_version"])
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        refusal = f"{path} is not a result of vpt-hpc. Give the .nc file that it wrote."
        raise InputError(refusal) from error
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format {version}, from a later vpt-hpc. Upgrade to read it.")
    return data
