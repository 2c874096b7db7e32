"""The points of a sweep: a grid of any dimension, or a list."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from ..errors import InputError, TooLargeError, unknown_name

MAX_POINTS = 10_000_000
Parameters = Mapping[str, Any] | Sequence[Mapping[str, float]]


@dataclass(frozen=True)
class Grid:
    """The points of a sweep. `values` has each parameter at each, the last dimension fastest.

    `coordinates` are those of an xarray Dataset: each is (dimensions, values).
    """

    values: dict[str, np.ndarray]
    sizes: dict[str, int]
    coordinates: dict[str, tuple[tuple[str, ...], np.ndarray]]

    @property
    def count(self) -> int:
        return prod(self.sizes.values())

    @cached_property
    def scaled_parameters(self) -> np.ndarray:
        """The points in a unit cube, by rank along each parameter so that spacing is even."""
        ranks = [np.unique(column, return_inverse=True)[1] for column in self.values.values()]
        columns = [rank / rank.max() for rank in ranks if rank.any()]
        return np.column_stack(columns or [np.zeros(self.count)])

    def at(self, points: np.ndarray) -> "Grid":
        """Some of the points, as a list."""
        values = {name: column[points] for name, column in self.values.items()}
        return Grid(values, {"point": len(points)}, {})

    def extended(self, name: str, values: np.ndarray) -> "Grid":
        """With one more parameter, which is the last axis unless it is one number."""
        check_point_count(self.count * values.size)
        return Grid(
            {own: np.repeat(column, values.size) for own, column in self.values.items()}
            | {name: np.tile(values, self.count)},
            self.sizes | ({name: values.size} if values.ndim else {}),
            self.coordinates | {name: ((name,) * values.ndim, values)},
        )

    def describe(self, point: int) -> str:
        settings = (f"{name} = {column[point]:g}" for name, column in self.values.items())
        return ", ".join(settings) or "the only point"

    def shaped(self, per_point: np.ndarray, *extra: str) -> tuple[tuple[str, ...], np.ndarray]:
        """An array with one row a point as a Dataset variable, with `extra` dimensions after."""
        shape = *self.sizes.values(), *per_point.shape[1:]
        return (*self.sizes, *extra), per_point.reshape(shape)


def make_grid(parameters: Any, names: Collection[str], optional: Collection[str] = ()) -> Grid:
    """From {name: number or sequence}, or from a list of {name: number}."""
    if isinstance(parameters, Sequence) and not isinstance(parameters, str):
        return _scattered(parameters, names, optional)
    _check_names(parameters, names, optional)
    arrays = {name: _numbers(name, given) for name, given in parameters.items()}
    sizes = {name: len(array) for name, array in arrays.items() if array.ndim}
    check_point_count(prod(sizes.values()))
    mesh = np.meshgrid(*(arrays[name] for name in sizes), indexing="ij")
    count = prod(sizes.values())
    values = {name: np.broadcast_to(a, count) for name, a in arrays.items() if not a.ndim}
    values |= {name: axis.ravel() for name, axis in zip(sizes, mesh, strict=True)}
    coordinates = {name: ((name,) * array.ndim, array) for name, array in arrays.items()}
    return Grid({name: values[name] for name in arrays}, sizes, coordinates)


def check_point_count(count: int) -> None:
    if count > MAX_POINTS:
        raise TooLargeError(
            f"The grid has {count:,} points, and the limit is {MAX_POINTS:,}. "
            "Use fewer points, or several jobs."
        )


def _scattered(points: Sequence[Any], names: Collection[str], optional: Collection[str]) -> Grid:
    if not points:
        raise InputError("The list of points is empty. Give at least one.")
    check_point_count(len(points))
    _check_names(points[0], names, optional)
    for point in points:
        _check_names(point, list(points[0]), ())
    values = {name: _numbers(name, [point[name] for point in points]) for name in points[0]}
    coordinates: dict[str, Any] = {name: (("point",), column) for name, column in values.items()}
    return Grid(values, {"point": len(points)}, coordinates)


def _check_names(parameters: Any, names: Collection[str], optional: Collection[str]) -> None:
    if not isinstance(parameters, Mapping):
        raise InputError("Give parameters as a dictionary of names and values, or a list of such.")
    for name in parameters:
        if name not in names and name not in optional:
            raise unknown_name("parameter", name, list(dict.fromkeys([*names, *optional])))
    if missing := [name for name in names if name not in parameters]:
        timing = " A time-dependent model has no steady state." if "t" in missing else ""
        raise InputError(f"No value for {', '.join(missing)}. Give every parameter one.{timing}")


def _numbers(name: str, given: Any) -> np.ndarray:
    try:
        array = np.asarray(given)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind == "c":
        raise InputError(
            f"Parameter {name!r} is complex. Use two real ones, and a function as coefficient."
        )
    if array.dtype.kind not in "iuf" or array.ndim > 1:
        raise InputError(f"Parameter {name!r} must be a number or a flat list of numbers.")
    if not array.size:
        raise InputError(f"Parameter {name!r} is empty. Give at least one value.")
    if not np.isfinite(array).all():
        raise InputError(f"Parameter {name!r} contains NaN or infinity. Give finite values.")
    return array.astype(float)
