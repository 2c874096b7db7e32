"""Lv = λv: the leading modes of every sector over a grid. Groups of ranks share the sectors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from ..linalg.solvers import Solver
from ..models.liouvillian import Liouvillian
from ..representations import all_sectors, reduced_sectors, sector_forms
from ..representations.protocol import Basis, LabelledSector
from ..runtime.driver import Context, Run, running
from ..runtime.grid import Grid
from ..runtime.options import Options
from ..runtime.plan import Plan, Resources, choose
from ..runtime.table import Reason, Rows, Table
from ..runtime.workload import Workload
from ..variational import geometry
from ..variational.eigensolvers import WORK_VECTORS, ZERO_WITHIN, SlowestDecay, SmallestModulus
from ..variational.error_control import EPS
from ..variational.ritz import RitzPair
from ..variational.tracking import Tracker

_MAX_WHOLE = 1 << 22
"""Past this many entries for each momentum, a search of the whole space takes hours."""
_ASSUMED_CONDITION = 100
"""That of an eigenvalue that was stored without its error."""


@dataclass(frozen=True)
class ModeTask:
    """A planned search of all `sectors`. Of those that symmetry relates, one is `solved`.

    If they make up only a `part` of the space, that says which.
    """

    grid: Grid
    liouvillian: Liouvillian
    sectors: list[LabelledSector]
    solved: list[int]
    options: Options
    plan: Plan
    finds_modulus: bool
    keeps_modes: bool
    part: str

    @property
    def warnings(self) -> list[str]:
        only = f"The whole space is too large, so gaps are those of the modes {self.part}."
        return [f"{only} Others may be slower: compare with a smaller model."] * bool(self.part)


def prepare_modes(
    grid: Grid,
    liouvillian: Liouvillian,
    options: Options,
    resources: Resources,
    modulus: bool = False,
    keep_modes: bool = False,
) -> ModeTask:
    sectors, part = _sectors(liouvillian, options)
    solved = sorted({labelled.origin for labelled in sectors})
    largest: Any = max((labelled.sector for labelled in sectors), key=lambda sector: sector.size)
    point_bytes = 300 + 150 * len(sectors) // len(solved)
    work = Workload(grid.count * len(solved), liouvillian.directions, WORK_VECTORS, point_bytes)
    work = replace(work, follows_modes=True, inverts=modulus)
    method = "pointwise" if options.method == "pointwise" or grid.count == 1 else "multipoint"
    planned = replace(options, method=method, order=None)
    chosen, _, _, plan = choose(
        sector_forms(largest), liouvillian, lambda *_: work, planned, resources
    )
    for index in solved if chosen is not largest else ():
        own = sectors[index].sector
        own = chosen if own is largest else sector_forms(own).matrix_free()
        sectors[index] = replace(sectors[index], sector=own)
    return ModeTask(grid, liouvillian, sectors, solved, options, plan, modulus, keep_modes, part)


def _sectors(liouvillian: Liouvillian, options: Options) -> tuple[list[LabelledSector], str]:
    """All of them or, if those are far too large, the ones of a part of the space and its name."""
    lattice, side = liouvillian.model._lattice, liouvillian.model._side
    is_large = side**2 > _MAX_WHOLE * prod(lattice.periods if lattice else ())
    found = reduced_sectors(liouvillian, options.symmetry) if is_large else None
    return found or (all_sectors(liouvillian, options.symmetry), "")


class ModeTable(Table):
    """The `slowest` eigenvalue and the smallest `modulus`, in the Liouvillian's unit.

    The rows run through the points for each solved sector in turn.
    """

    name = "gaps"

    def __init__(self, task: ModeTask) -> None:
        super().__init__(task.grid.count * len(task.solved))
        self.task, side = task, task.liouvillian.model._side * task.keeps_modes
        self.slowest = self.column("slowest", complex(np.nan, np.nan))
        self.modulus = self.column("modulus", np.nan)
        self.errors = self.column("errors", np.nan)
        self.modulus_errors = self.column("modulus_errors", np.nan)
        self.is_zero = self.column("is_zero", False)
        self.is_modulus_zero = self.column("is_modulus_zero", False)
        self.matrices = self.column("matrices", complex(np.nan, np.nan), side, side)

    def update(self, rows: Rows) -> None:
        if "sector" in rows:  # the piece of one sector, as checkpoints of release 0.1 have it
            first = self.task.solved.index(int(rows["sector"])) * self.task.grid.count
            values = rows["slowest"]
            errors = _ASSUMED_CONDITION * (rows["residual"] + EPS * (1 + np.abs(values)))
            rows = rows | {name: rows[name] + first for name in ("points", "flagged")}
            rows |= {"errors": errors, "pending": errors > self.task.options.rtol * -values.real}
        super().update(rows)


def solve_modes(table: ModeTable, is_wanted: np.ndarray, context: Context) -> Run:
    """Leave no wanted point pending, on every rank."""
    task, count = table.task, table.task.grid.count
    with running(table, task.plan, context) as run:
        pending, groups = table.pending.reshape(-1, count), run.group.count
        pending &= is_wanted
        run.is_own[:] = ~table.pending & (run.group.index == 0)
        # A split sector pays twice for its basis, so only spare groups split one.
        parts = max(1, groups // max(1, int(pending.any(axis=1).sum())))
        work = [
            (index, points[region])
            for index, points in enumerate(map(np.flatnonzero, pending))
            for region in geometry.divide(task.grid.scaled_parameters[points], parts)
            if len(region)
        ]
        with run.working():
            for number, (index, points) in enumerate(work):
                # Dealt back and forth, as even and odd sectors alternate and differ in cost.
                if run.group.index in (turn := number % (2 * groups), 2 * groups - 1 - turn):
                    run.is_own[rows := index * count + points] = True
                    with (
                        task.sectors[task.solved[index]].sector.shared_basis(run.team) as basis,
                        basis.operator(task.liouvillian, run.team) as operator,
                    ):
                        _solve_sector(table, index * count, points, basis, run.solver(operator))
                    table.finish(rows)
        run.share(run.own)
    return run


def _solve_sector(
    table: ModeTable, first: int, points: np.ndarray, basis: Basis, solver: Solver
) -> None:
    task, rows, team = table.task, first + points, solver.operator.team
    liouvillian, tol, rtol = task.liouvillian, task.options.tol, task.options.rtol
    trace = None
    for own in basis.traces(solver.operator.rows):
        trace = own / team.norms(own)

    def on_slowest(point: int, mode: RitzPair) -> None:
        row = first + point
        table.slowest[row] = mode.eigenvalue
        table.residual[row] = mode.residual
        table.pending[row] = False
        table.errors[row], table.is_zero[row] = mode.error, mode.is_zero
        if task.keeps_modes:
            whole = team.concatenate(mode.vector)
            table.slowest[row], table.matrices[row] = basis.mode(mode.eigenvalue, whole)

    def on_smallest(point: int, mode: RitzPair) -> None:
        if point in turning or mode.error <= table.modulus_errors[first + point]:
            row = first + point
            table.modulus[row] = abs(mode.eigenvalue)
            table.residual[row] = max(table.residual[row], mode.residual)
            table.modulus_errors[row], table.is_modulus_zero[row] = mode.error, mode.is_zero

    def on_final(done: np.ndarray) -> None:
        if not task.finds_modulus:
            table.finish(first + done)

    def track(kind: type, wanted: np.ndarray, on_answer: Callable[..., None]) -> dict[int, str]:
        capacity = task.plan.budget.basis * (task.plan.method != "pointwise")
        setting = liouvillian.weights, liouvillian.damping, task.grid.scaled_parameters, tol, rtol
        return Tracker(kind(solver, trace), *setting, capacity, on_answer, on_final).track(wanted)

    failures = track(SlowestDecay, points, on_slowest)
    if task.finds_modulus:
        # No |λ| is below the slowest rate, so a slowest mode that does not turn has the least.
        table.modulus[rows], errors = np.abs(table.slowest[rows]), table.errors[rows]
        margin = table.modulus[rows] - np.abs(table.slowest[rows].real)
        table.modulus_errors[rows], is_unresolved = errors + margin, margin <= ZERO_WITHIN * errors
        table.is_modulus_zero[rows] = table.is_zero[rows] & is_unresolved
        turns = margin > tol * liouvillian.damping[points]
        is_rough = (errors + margin > rtol * table.modulus[rows]) & ~is_unresolved
        turning = set(points[turns].tolist())
        found = track(SmallestModulus, points[turns | is_rough], on_smallest)
        # A block that is too singular to invert keeps its rough modulus, with that error.
        failures |= {point: text for point, text in found.items() if point in turning}
    table.reasons |= {first + point: Reason(text) for point, text in failures.items()}
