"""A solved task as an xarray Dataset, which is also the layout of a result file."""

import json
from dataclasses import asdict
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from ..linalg import engine
from ..models.ladders import POPULATED
from ..models.observables import Expectation, Purity
from .grid import Grid
from .solve import Outcome
from .table import Table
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


def to_dataset(task: Task, outcome: Outcome, ranks: int) -> xr.Dataset:
    table, grid = outcome.table, task.grid
    variables: dict[str, Any] = {}
    for name in task.readout.observables:
        values, errors = _values_and_errors(task, table, name)
        variables[name] = np.where(table.flagged, np.nan, values)
        variables[f"{name}_error"] = np.where(table.flagged, np.nan, errors)
    reasons = np.full(grid.count, "", object)
    reasons[list(table.reasons)] = list(table.reasons.values())
    variables |= {
        "residual": relative_residuals(task, table),
        "converged": ~table.flagged,
        "anchor": table.anchor,
        "reason": reasons,
    }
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
        "warnings": "\n".join(flag_warnings(task, table) + cutoff_warnings(task, table)),
        **{f"{name}_version": number for name, number in versions().items()},
        **{name: outcome.counts[name] for name in _COUNTS},
        "anchors": int(table.anchor.sum()),
        **{f"{name}_seconds": seconds for name, seconds in outcome.seconds.items()},
    }
    return xr.Dataset(
        {name: grid.shaped(array) for name, array in variables.items()},
        grid.coordinates,
        attributes,
    )


def relative_residuals(task: Task, table: Table) -> np.ndarray:
    """‖Lρ‖ over the damping scale: the number that `tol` bounds. Undamped points use the unit."""
    return table.residual / np.where(task.liouvillian.damping > 0, task.liouvillian.damping, 1)


def _values_and_errors(task: Task, table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    observable, readout = task.readout.observables[name], task.readout
    with np.errstate(invalid="ignore"):  # flagged points may have infinite sensitivities
        errors = table.sensitivities * table.effective_residual()[:, None]
    if isinstance(observable, Purity):
        return table.norm**2, 2 * table.norm * errors[:, 0]
    if isinstance(observable, Expectation):
        factor = task.factors.get(name, 1)
        values = observable.offset + factor * readout.expectation(name, table.readouts)
        return values, np.abs(factor) * np.linalg.norm(errors[:, readout.columns[name]], axis=1)
    values, slopes = table.spectral[:, list(readout.spectral).index(name)].T
    return values, slopes * errors[:, 0]


def flag_warnings(task: Task, table: Table) -> list[str]:
    return unsolved_warnings(task.grid, table.reasons)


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
