"""Cutting a result into what one panel can show."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from .labels import label, setting
from .marks import Log
from .scales import Scale, asked

_MAX_CURVES = 8
"""An axis with more values than this becomes the second side of a map."""
_MAX_SLICES, _MAX_ENTRIES, _SHORT_LIST = 4, 12, 3


@dataclass(frozen=True)
class Panel:
    """A real `value` with its `anchor` and `converged`, over no, one or two `axes`.

    Each entry of any other dimension is a curve or a bar. `where` names the slice that it is, and
    it `is_sample` if other slices are left out.
    """

    title: str
    where: str
    data: xr.Dataset
    axes: list[Any]
    scale: Scale
    is_sample: bool


def arranged(data: xr.Dataset) -> tuple[xr.Dataset, list[Any]]:
    """The data in ascending order, and the coordinates that vary, those to draw first."""
    if "converged" not in data:  # a selection from a result
        dims = {dim: size for dim, size in data.sizes.items() if _is_swept(data, dim)}
        data = data.assign(converged=(list(dims), np.ones(list(dims.values()), bool)))
    # `where` turns flags into numbers, and what it masks was not left unsolved.
    data = data.assign(converged=data.converged != 0, anchor=data.get("anchor", 0) == 1)
    data = _distinct_sectors(data.assign(anchor=data.anchor & data.converged))
    if data.converged.dims[:1] == ("point",) and data.sizes["point"] > 1:
        along = [n for n, own in data.coords.items() if own.dims == ("point",) and n != "point"]
        axes = [name for name in along if np.ptp(data[name].values)]
        data = data.assign_coords({n: data[n].values[0] for n in along if n not in axes})
        if len(axes) == 2 and data.converged.ndim == 1:
            return data, axes
        if len(axes) == 1:
            data = data.swap_dims(point=axes[0])
    data = data.assign_coords({n: range(size) for n, size in data.sizes.items() if n not in data})
    for name in data.converged.dims:
        data = data.isel({name: np.unique(data[name].values, return_index=True)[1]})
    data = data.squeeze([name for name in data.converged.dims if data.sizes[name] == 1])
    names = list(data.converged.dims)
    long = [name for name in names if data.sizes[name] > _MAX_CURVES]
    short = sorted((name for name in names if name not in long), key=lambda n: -data.sizes[n])
    return data, long + short


def _is_list(dim: Any) -> bool:
    return str(dim).endswith("_index")


def _is_swept(data: xr.Dataset, dim: Any) -> bool:
    return data[dim].dtype.kind in "iuf" and not _is_list(dim) and dim not in ("row", "column")


def _distinct_sectors(data: xr.Dataset) -> xr.Dataset:
    """Sectors that a symmetry relates hold copies of the same numbers. Keep the first of each."""
    if "sector_gaps" not in data or "sector" not in data.dims:
        return data
    rows = data.sector_gaps.transpose("sector", ...).values.reshape(data.sizes["sector"], -1)
    firsts = np.unique(np.nan_to_num(rows), axis=0, return_index=True)[1]
    return data.isel(sector=np.sort(firsts))


def panels_of(data: xr.Dataset, name: str, axes: list[Any], log: Log) -> Iterator[Panel]:
    """Those of one observable. Slices share a scale, so that they can be compared."""
    variable, errors = data[name], data.get(f"{name}_error", 0.0)
    is_scattered = any(axis not in data.dims for axis in axes)
    long = [axis for axis in axes if is_scattered or data.sizes[axis] > _MAX_CURVES]
    others = [dim for dim in variable.dims if dim not in data.converged.dims]
    index = next((dim for dim in others if _is_list(dim) and data.sizes[dim] > 1), None)
    if index and len(long) < 2 and (not axes or data.sizes[index] > _SHORT_LIST):
        axes, long = [*long, index, *axes[len(long) :]], [*long, index]
        others.remove(index)
    drawn = axes[: 2 if len(long) > 1 else 1]
    lists = [dim for dim in others if len(axes) > 1 and _is_list(dim)]
    slices, is_sample = _sampled(data, axes[2:] + lists, _MAX_ENTRIES if lists else _MAX_SLICES)
    named = [dim for dim in others if len(axes) > 1 and dim not in lists]
    for entry, place in entries(data, named):
        title = ", ".join(filter(None, [label(name), entry]))
        for part, values in _parts(variable.isel(place)):
            own = xr.Dataset({"value": values, "anchor": data.anchor, "converged": data.converged})
            own["error"] = errors.isel(place) if isinstance(errors, xr.DataArray) else errors
            scale = Scale.of(
                values.values, own.error.broadcast_like(values).values, asked(name, log)
            )
            if scale.low == scale.high == 0:  # all that there is to see is the solver's error
                own["value"] = 0 * own.value
            for where, cut in slices:
                yield Panel(part + title, where, own.isel(cut), drawn, scale, is_sample)


def _parts(values: xr.DataArray) -> list[tuple[str, xr.DataArray]]:
    return (
        [("Re ", values.real), ("Im ", values.imag)] if np.iscomplexobj(values) else [("", values)]
    )


def _sampled(data: xr.Dataset, dims: list[Any], most: int) -> tuple[list[Any], bool]:
    """Evenly spaced cuts across some dimensions, and whether any are left out."""
    shape = [data.sizes[dim] for dim in dims]
    count = int(np.prod(shape))
    flat = np.linspace(0, count - 1, min(count, most)).round().astype(int)
    return [_named(data, dims, np.unravel_index(n, shape)) for n in flat], count > most


def entries(data: xr.Dataset, dims: list[Any]) -> Iterator[tuple[str, dict[Any, int]]]:
    """The name and the place of each entry of some dimensions."""
    for indices in product(*(range(data.sizes[dim]) for dim in dims)):
        yield _named(data, dims, indices)


def _named(data: xr.Dataset, dims: list[Any], indices: Any) -> tuple[str, dict[Any, int]]:
    place = dict(zip(dims, indices, strict=True))
    return ", ".join(setting(dim, data[dim].values[n]) for dim, n in place.items()), place
