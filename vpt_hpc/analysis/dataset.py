"""A solved task as an xarray Dataset, which is also the layout of a result file."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from symmetry.sector import Orbits

from ..linalg import engine
from ..models.formulas import Estimate
from ..models.ladders import POPULATED
from . import estimates
from .grid import Grid
from .solve import Outcome
from .table import Stage, Table
from .task import Task

FORMAT_VERSION = 1
_COUNTS = (
    "anchors",
    "factorisations",
    "linear_solves",
    "iterations",
    "reduced_solves",
    "escalations",
    "resumed",
)


@cache
def versions() -> dict[str, str]:
    return {
        name: version(name) for name in ("vpt_hpc", "numpy", "scipy", "numba")
    } | engine().versions


@dataclass(frozen=True)
class Additions:
    """What solves in other sectors add to a result.

    `axes` has the labels of each leaf's own dimensions, and `is_rounded` marks the points where
    nothing better can be had.
    """

    leaves: dict[Any, Estimate] = field(default_factory=dict)
    axes: dict[Any, dict[str, list[str]]] = field(default_factory=dict)
    variables: dict[str, np.ndarray] = field(default_factory=dict)
    attributes: dict[str, int] = field(default_factory=dict)
    reasons: dict[int, str] = field(default_factory=dict)
    is_rounded: np.ndarray | bool = True


def to_dataset(
    task: Task, outcome: Outcome, ranks: int, more: Additions | None = None
) -> xr.Dataset:
    table, grid, more = outcome.table, task.grid, more or Additions()
    leaves, reasons = (
        estimates.final_leaves(task, table) | more.leaves,
        more.reasons | table.reasons,
    )
    is_solved = np.ones(grid.count, bool)
    is_solved[list(reasons)] = False
    remedy = estimates.remedy((table.stage != Stage.GIVEN_UP) & more.is_rounded)
    variables: dict[str, Any] = {}
    coordinates: dict[str, Any] = dict(grid.coordinates)
    found, lines = {}, []
    for name, kind in task.readout.observables.items():
        found[name] = own = estimates.final_estimate(kind, leaves, grid)
        axes = own_axes(name, own.values, more.axes.get(kind))
        variables[name] = grid.shaped(own.values, *axes)
        variables[f"{name}_error"] = grid.shaped(own.errors, *axes)
        coordinates |= axes
        lines += estimates.accuracy_warnings(name, own, grid, task.options.rtol, is_solved, remedy)
    texts = np.full(grid.count, "", object)
    for point, reason in reasons.items():
        withheld = [name for name, own in found.items() if np.isnan(own.values[point]).any()]
        withheld += ["state"] * (task.returns_states and point in table.reasons)
        texts[point] = reasons[point] = (
            f"{reason}. Withheld: {', '.join(withheld) or 'no observable'}"
        )
    per_point = more.variables | {
        "residual": relative_residuals(task, table),
        "converged": is_solved,
        "anchor": table.anchor,
        "reason": texts,
    }
    variables |= {name: grid.shaped(array) for name, array in per_point.items()}
    lines = unsolved_warnings(grid, reasons) + lines + cutoff_warnings(task, table)
    attributes = {
        "format_version": FORMAT_VERSION,
        "job": json.dumps(
            {"model": repr(task.liouvillian.model), "solver": asdict(task.options)},
            default=lambda value: np.asarray(value).tolist(),
        ),
        "unknowns": task.sector.size,
        "engine": engine().name,
        "ranks": ranks,
        "groups": task.plan.groups,
        "method": task.plan.method,
        "linear": task.plan.linear,
        "tol": task.options.tol,
        "rtol": task.options.rtol,
        "warnings": "\n".join(lines),
        **{f"{name}_version": number for name, number in versions().items()},
        **{name: outcome.counts[name] for name in _COUNTS},
        "anchors": int(table.anchor.sum()),
        **{f"{name}_seconds": seconds for name, seconds in outcome.seconds.items()},
        **more.attributes,
    }
    data = xr.Dataset(variables, coordinates, attributes)
    if task.returns_states:
        orbits = Orbits(task.sector)
        bases = orbits, orbits.in_units()
        states = [
            bases[int(u)].to_operator(v) for u, v in zip(table.in_units, table.vectors, strict=True)
        ]
        data["state"] = matrices(grid, np.array(states), table.flagged, task.liouvillian.model.dims)
    return data


def own_axes(
    name: str, values: np.ndarray, labels: Mapping[str, list[str]] | None = None
) -> dict[str, np.ndarray]:
    """The coordinates of the dimensions that a variable has beside those of the grid."""
    if labels is not None:
        return {axis: np.array(names, object) for axis, names in labels.items()}
    return {f"{name}_index": np.arange(size) for size in values.shape[1:]}


def matrices(
    grid: Grid, array: np.ndarray, is_missing: np.ndarray, dims: tuple[int, ...], *axes: str
) -> tuple[Any, ...]:
    """Operators at each point as a Dataset variable, which names their tensor factors."""
    array[is_missing] = np.nan
    return *grid.shaped(array, *axes, "row", "column"), {"dims": list(dims)}


def relative_residuals(task: Task, table: Table) -> np.ndarray:
    """‖Lρ‖ over the damping scale: the number that `tol` bounds. Undamped points use the unit."""
    return table.residual / np.where(task.liouvillian.damping > 0, task.liouvillian.damping, 1)


def unsolved_warnings(grid: Grid, reasons: dict[int, str]) -> list[str]:
    if not reasons:
        return []
    first = min(reasons)
    where = grid.describe(first) or "the only point"
    unsolved = f"{len(reasons):,} of {grid.count:,} points are not solved"
    return [f"{unsolved}. At {where}: {reasons[first]}."]


def cutoff_warnings(task: Task, table: Table) -> list[str]:
    found = []
    for name, column in task.readout.cutoffs.items():
        populations = np.where(table.flagged, 0, table.readouts[:, column])
        if populations.max() > POPULATED:
            where = task.grid.describe(int(populations.argmax())) or "the only point"
            found.append(
                f"The top level of {name} is populated, by {populations.max():.1e} at {where}. "
                "The cutoff may be too low: use more levels."
            )
    return found
