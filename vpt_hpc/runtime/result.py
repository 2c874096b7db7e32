"""Estimates and reasons as an xarray Dataset, which is also the layout of a result file."""

import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from ..errors import AccuracyWarning, InputError
from ..linalg import engine
from ..models.formulas import Estimate
from ..variational.error_control import error_ratios
from .grid import Grid
from .options import Options

FORMAT_VERSION = 1
RESERVED_NAMES = "residual", "converged", "anchor", "reason", "state", "point", "row", "column"


class Result:
    """A Dataset in the making, with its `warnings`. Arrays are given with one row a point."""

    def __init__(self, grid: Grid, options: Options, reasons: Mapping[int, str]) -> None:
        self._grid, self._options, self._reasons = grid, options, dict(reasons)
        self._variables: dict[str, Any] = {}
        self._coordinates: dict[str, Any] = dict(grid.coordinates)
        self.is_solved, self.warnings = np.ones(grid.count, bool), list[str]()
        self.is_solved[list(reasons)] = False

    def add(
        self, name: str, array: np.ndarray, axes: Mapping[str, Sequence[Any]] | None = None
    ) -> None:
        """`axes` labels the dimensions after the grid's."""
        self._variables[name] = self._grid.shaped(array, *(axes := axes or {}))
        for axis, labels in axes.items():
            kind = object if isinstance(labels[0], str) else int
            self._coordinates[axis] = np.array(labels, kind)

    def add_matrices(
        self, name: str, array: Any, is_missing: np.ndarray, dims: Sequence[int], *axes: str
    ) -> None:
        """Operators on the whole system, which name their tensor factors."""
        (array := np.array(array))[is_missing] = np.nan
        shaped = self._grid.shaped(array, *axes, "row", "column")
        self._variables[name] = *shaped, {"dims": list(dims)}

    def add_estimate(
        self, name: str, found: Estimate, axes: Mapping[str, Sequence[Any]] | None = None
    ) -> None:
        self.add(name, found.values, axes := axes or index_axes(name, found.values))
        self.add(f"{name}_error", found.errors, axes)

    def judge(
        self, name: str, found: Estimate, remedy: str, where: np.ndarray | bool = True
    ) -> None:
        """Warn once if an observable misses `rtol` at points `where`, and once if it is NaN."""
        grid, rtol = self._grid, self._options.rtol
        ratios = error_ratios(found.errors, found.sizes, rtol).reshape(grid.count, -1).max(axis=1)
        is_number = np.isfinite(found.values).reshape(grid.count, -1).all(axis=1)
        ratios[~(is_number | ~self.is_solved) | np.logical_not(where)] = 0
        if len(undefined := np.flatnonzero(self.is_solved & ~is_number & where)):
            self.warnings.append(
                f"{name} is not a number at {len(undefined):,} of {grid.count:,} points, as at "
                f"{grid.describe(undefined[0])}. Its function has no finite value there, as for "
                "0/0. Leave those points out."
            )
        if short := np.count_nonzero(ratios > 1):
            worst, at = min(rtol * ratios.max(), 1), grid.describe(int(ratios.argmax()))
            self.warnings.append(
                f"{name} misses rtol at {short:,} of {grid.count:,} points, with a relative error "
                f"of up to {worst:.0e} at {at}. {remedy}, and judge each value by its error."
            )

    def add_verdict(self, residual: np.ndarray, anchor: np.ndarray | None = None) -> None:
        """The variables that say how each point was solved, and a first warning if any was not."""
        grid, texts = self._grid, np.full(self._grid.count, "", object)
        texts[list(self._reasons)] = list(self._reasons.values())
        own = {"residual": residual, "converged": self.is_solved, "anchor": anchor, "reason": texts}
        self._variables |= {name: grid.shaped(a) for name, a in own.items() if a is not None}
        if self._reasons:
            count, first = len(self._reasons), min(self._reasons)
            unsolved = f"{count:,} of {grid.count:,} points are not solved"
            self.warnings.insert(0, f"{unsolved}. At {grid.describe(first)}: {texts[first]}.")

    def dataset(self, attributes: Mapping[str, Any]) -> xr.Dataset:
        options, lines = self._options, "\n".join(self.warnings)
        own = {"tol": options.tol, "rtol": options.rtol, "warnings": lines}
        return xr.Dataset(self._variables, self._coordinates, {**attributes, **own})


def index_axes(name: str, values: np.ndarray) -> dict[str, Sequence[Any]]:
    """The dimension that a list has beside those of the grid."""
    return {f"{name}_index": range(size) for size in values.shape[1:]}


def observables_of(data: xr.Dataset) -> list[str]:
    """The variables that are neither bookkeeping nor error estimates."""
    others = {*RESERVED_NAMES, *(f"{name}_error" for name in data.data_vars), "sector_residuals"}
    others |= {f"{kind}_residual" for kind in ("gap", "susceptibility", "gradient")}
    return [str(name) for name in data.data_vars if name not in others]


@cache
def provenance() -> dict[str, Any]:
    """The attributes that name a result's format and software."""
    versions = {n: version(n) for n in ("vpt_hpc", "numpy", "scipy", "numba")} | engine().versions
    numbers = {f"{name}_version": number for name, number in versions.items()}
    return {"format_version": FORMAT_VERSION, "engine": engine().name, **numbers}


def warn(lines: Sequence[str], depth: int = 1) -> None:
    """Blame the user's line, which is `depth` calls above this one's caller."""
    for line in lines:
        warnings.warn(line, AccuracyWarning, stacklevel=2 + depth)


def refuse_clashes(own: Collection[str], taken: Iterable[Any], kind: str = "") -> None:
    for name in taken:
        if name in own:
            raise InputError(f"{kind}{name!r} clashes with another name in the result. Rename it.")
