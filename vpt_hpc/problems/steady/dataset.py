"""The result of a steady-state task."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ...models.formulas import Estimate
from ...models.ladders import POPULATED
from ...models.observables import LeastEigenvalue
from ...runtime.driver import Run
from ...runtime.result import Result, provenance
from ...runtime.table import Reason, Stage, Table
from . import estimates
from .table import StateTable
from .task import Task

_ROUNDING = 1e-14
_COUNTS = "factorisations", "linear_solves", "iterations", "reduced_solves", "escalations"


@dataclass
class Additions:
    """What solves in other sectors add to a result.

    `axes` labels each leaf's own dimensions, and `stages` are those of their refinement.
    """

    leaves: dict[Any, Estimate] = field(default_factory=dict)
    axes: dict[Any, Mapping[str, Sequence[str]]] = field(default_factory=dict)
    reasons: dict[int, Reason] = field(default_factory=dict)
    stages: np.ndarray | int = Stage.OPEN


def to_result(task: Task, table: StateTable, more: Additions | None = None) -> Result:
    more = more or Additions()
    found, texts = estimates.observables(task, table, more.leaves), {}
    for point, reason in (more.reasons | table.reasons).items():
        withheld = [name for name, own in found.items() if np.isnan(own.values[point]).any()]
        withheld += ["state"] * (task.keeps_vectors and point in table.reasons)
        texts[point] = reason.text + f". Withheld: {', '.join(withheld)}" * bool(withheld)
    result = Result(task.grid, task.options, texts)
    remedy = estimates.remedy(task, np.append(table.stage, more.stages))
    for name, kind in task.readout.observables.items():
        result.add_estimate(name, found[name], more.axes.get(kind))
        result.judge(name, found[name], remedy)
    result.add_verdict(over_damping(task, table.residual), table.anchor)
    result.warnings += state_warnings(task, table, ~table.flagged)
    if task.keeps_vectors:
        bases = task.sector.basis, task.sector.basis.entrywise()
        kept = zip(table.is_entrywise.tolist(), table.vectors, strict=True)
        states = [bases[is_entrywise].to_matrix(vector) for is_entrywise, vector in kept]
        result.add_matrices("state", states, table.flagged, task.liouvillian.model._factors)
    return result


def inherited_reasons(
    steady: StateTable, origins: np.ndarray, tables: Iterable[Table]
) -> dict[int, str]:
    """For the rows of later tables, each of which starts from the steady state at its origin."""
    flagged = np.flatnonzero(steady.flagged[origins]).tolist()
    reasons = {row: steady.reasons[origins[row]].text for row in flagged}
    return reasons | {row: why.text for table in tables for row, why in table.reasons.items()}


def attributes(task: Task, run: Run) -> dict[str, Any]:
    job = {"model": repr(task.liouvillian.model), "solver": asdict(task.options)}
    return {
        **provenance(),
        "job": json.dumps(job, default=lambda value: np.asarray(value).tolist()),
        "unknowns": task.sector.size,
        "ranks": run.world.size,
        **{name: getattr(task.plan, name) for name in ("groups", "method", "linear")},
        "anchors": int(run.table.anchor.sum()),
        "resumed": run.resumed,
        **{name: run.counts[name] for name in _COUNTS},
        **{f"{name}_seconds": seconds for name, seconds in run.seconds.items()},
    }


def over_damping(task: Task, residuals: np.ndarray) -> np.ndarray:
    """Residuals, one row a point, as `tol` bounds them."""
    return (residuals.T / task.liouvillian.residual_scale).T


def state_warnings(task: Task, table: StateTable, is_solved: np.ndarray | bool) -> list[str]:
    """Of states that solve the model, and may not be what was meant."""
    found = cutoff_warnings(task, table.readouts, is_solved)
    if (rows := task.readout.spectral.get(LeastEigenvalue())) is not None:
        least = table.spectral[:, rows.start, 0]
        errors = table.state_errors(task.liouvillian.damping, np.arange(table.count))
        if (is_negative := is_solved & (least < -10 * errors - _ROUNDING)).any():
            worst = int(np.where(is_negative, least, 0).argmin())
            found.append(
                f"The state is negative at {is_negative.sum():,} of {table.count:,} points, with "
                f"the eigenvalue {least[worst]:.1e} at {task.grid.describe(worst)}. The "
                "superoperators are not completely positive: check their approximations."
            )
    return found


def cutoff_warnings(task: Task, readouts: np.ndarray, is_solved: np.ndarray | bool) -> list[str]:
    found = []
    for name, column in task.readout.cutoffs.items():
        populations = np.where(is_solved, readouts[:, column], 0)
        if populations.max() > POPULATED:
            where = task.grid.describe(int(populations.argmax()))
            found.append(
                f"The top level of {name} is populated, by {populations.max():.1e} at {where}. "
                "The cutoff may be too low: use more levels."
            )
    return found
