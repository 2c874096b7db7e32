"""Solving a task: groups cover their regions, compare what they found, and merge."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from symmetry.sector import Orbits

from ..linalg.operator import Operator
from ..linalg.solvers import Solver
from ..parallel import Team
from ..variational import error_control, geometry
from ..variational.covering import Covering
from . import estimates
from .batched import solve_in_batches
from .groups import Group, grouped
from .progress import progress
from .refinement import Refinement, imprecise
from .steady import SteadyProblem, make_solver
from .table import Rows, Table
from .task import Task, one_blas_thread, shared_orbits, steady_operator

_BENEFIT_OF_DOUBT = 10
"""Interpolated sensitivities are rough, so they reopen a point only if off by this factor."""
_WORTH_ADJOINTS = 8


class Journal:
    """Where a run keeps its progress. This one keeps nothing, and is never asked to stop."""

    def is_stopping(self) -> bool:
        return False

    def restore(self, table: Table) -> None:
        """Fill in the points that are already done."""

    def save(self, table: Table, at_once: bool) -> None:
        """Offered, on the first rank of each group, the chance to store the changed rows."""

    def anchors(self, operator: Operator) -> Iterator[tuple[int, np.ndarray]]:
        """This rank's rows of the stored anchors. Collective within the group."""
        return iter(())

    def save_anchor(self, operator: Operator, point: int, vectors: np.ndarray) -> None:
        """Collective within the group."""

    def piece(self, name: str) -> Rows | None:
        """A finished piece of work other than steady states, if it is stored. Not collective."""
        return None

    def save_piece(self, name: str, rows: Rows) -> None:
        """Called by one rank."""


@dataclass(frozen=True)
class Outcome:
    table: Table
    counts: Counter[str]
    seconds: dict[str, float]


def solve(task: Task, world: Team, journal: Journal, *, show_progress: bool) -> Outcome:
    """Leave no point pending. Every rank returns the same outcome."""
    table = task.table()

    def pose(orbits: Orbits, solver: Solver, _: ExitStack) -> SteadyProblem:
        return SteadyProblem(task, orbits, solver, table)

    return fill_table(task, table, pose, Refinement, world, journal, show_progress)


def fill_table(
    task: Task,
    table: Table,
    pose: Callable[[Orbits, Solver, ExitStack], SteadyProblem],
    refinement: Callable[[Task, Orbits, Solver, Table], Refinement],
    world: Team,
    journal: Journal,
    show_progress: bool,
) -> Outcome:
    """Solve the problem that `pose` makes in each group. The stack closes what that opens."""
    started = built = perf_counter()
    every, counts = np.arange(task.grid.count), Counter[str]()
    with world.agreeing():
        journal.restore(table)
        resumed = int(np.count_nonzero(~table.pending))
        if task.plan.is_batched:
            table.pending[imprecise(task, table, every[~table.pending])] = True
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        show = stack.enter_context(progress(task.grid.count, show_progress and world.rank == 0))
        group = stack.enter_context(grouped(world, task.plan.groups, show, journal.is_stopping))
        orbits = stack.enter_context(shared_orbits(task.sector, world))
        points, is_own = _region(task, table.pending, group), np.zeros(task.grid.count, bool)
        is_own[points] = True

        def heartbeat() -> None:
            if group.team.size == 1:
                journal.save(table, False)
            else:
                group.team.on_first(lambda: journal.save(table, False))
            group.report(len(points) - int(np.count_nonzero(table.pending & is_own)))

        try:
            if task.plan.is_batched:
                left = points[table.pending[points]]
                with group.working():
                    solve_in_batches(task, orbits, table, left, heartbeat)
                    estimates.settle_zeros(task, table, points)
                counts.update(factorisations=len(left), linear_solves=len(left))
                _share(table, points, group)
            else:
                with ExitStack() as first:
                    with group.working():
                        operator = steady_operator(task.liouvillian, orbits, group.team)
                        solver = make_solver(task, first.enter_context(operator), heartbeat)
                        problem = pose(orbits, solver, first)
                    built, counts = perf_counter(), solver.counts
                    _cover(problem, points, group, journal)
                _share(table, points, group)
                with world.agreeing():
                    short = imprecise(task, table, every)
                if len(short := world.broadcast(short)):
                    short = short[
                        geometry.divide(task.grid.places[short], group.count)[group.index]
                    ]
                    with group.working():
                        refinement(task, orbits, solver, table).run(short)
                    _share(table, short, group)
        finally:
            with world.agreeing():
                if group.team.rank == 0:
                    journal.save(table, True)
        counts = sum(world.gather(counts if group.team.rank == 0 else Counter()), Counter())
    counts["resumed"] = resumed
    seconds = world.broadcast({"build": built - started, "solve": perf_counter() - built})
    return Outcome(table, counts, seconds)


def _region(task: Task, pending: np.ndarray, group: Group) -> np.ndarray:
    """This group's share of the points that are left, and of those that are done."""
    kinds = np.flatnonzero(pending), np.flatnonzero(~pending)
    if task.plan.is_batched:
        return np.concatenate([np.array_split(kind, group.count)[group.index] for kind in kinds])
    parts = (
        kind[geometry.divide(task.grid.places[kind], group.count)[group.index]] for kind in kinds
    )
    return np.sort(np.concatenate(list(parts)))


def _cover(problem: SteadyProblem, points: np.ndarray, group: Group, journal: Journal) -> None:
    """Cover, audit, and reopen what the audits of any group put in doubt, until nothing is."""
    table, plan, operator = problem.table, problem.task.plan, problem.operator
    covering = Covering(
        problem,
        plan.method,
        plan.budget,
        lambda point, vectors: journal.save_anchor(operator, point, vectors),
        lanes=problem,
    )
    with group.working():
        for point, vectors in journal.anchors(operator) if table.pending[points].any() else ():
            covering.remember(point, vectors)
    while True:
        with group.working():
            covering.cover(points)
            for point in points[(problem.must_audit & ~table.audited & ~table.flagged)[points]]:
                problem.anchor(point, None, expand=False)
        _share(table, points[table.audited[points]], group)
        suspects, doubted = _beside_flagged(problem, points), _doubtful(problem, points)
        problem.must_audit[suspects] = problem.must_audit[doubted[table.anchor[doubted]]] = True
        table.pending[doubted] = True
        if not group.world.sum(len(suspects) + len(doubted)):
            break
    with group.working():
        covering.cover(_with_nearby_sensitivities(problem, points))
        if problem.task.initial_state is not None:
            problem.relax(points, problem.task.initial_state)
        estimates.settle_zeros(problem.task, table, points)


def _with_nearby_sensitivities(problem: SteadyProblem, points: np.ndarray) -> np.ndarray:
    """Give every point those of the audits around it, and reopen any that then just miss `rtol`."""
    table = problem.table
    own, unaudited = table.sensitivities.copy(), points[~table.audited[points]]
    nearby = _nearby_sensitivities(problem, unaudited)
    table.sensitivities[unaudited] = np.maximum(own[unaudited], nearby)
    table.changed[unaudited] = True
    short = unaudited[~table.flagged[unaudited]]
    short = short[problem.tightening(short) > 1]
    if len(short) > _WORTH_ADJOINTS * table.readouts.shape[1] and not problem.solver.is_direct:
        # An iterative audit takes each observable to be as sensitive as the state. Few are.
        found = table.sensitivities[short]
        bounds = found[:, :1] * problem.relative_sensitivities(short)
        table.sensitivities[short] = np.maximum(own[short], np.minimum(found, bounds))
        short = short[problem.tightening(short) > 1]
    table.pending[short] = True
    return short


def _beside_flagged(problem: SteadyProblem, points: np.ndarray) -> np.ndarray:
    """Those of `points` that neighbour a failed audit and have not had one themselves."""
    table = problem.table
    if not len(failed := np.flatnonzero(table.flagged & table.audited)):
        return points[:0]
    around = np.intersect1d(error_control.neighbours(problem.places, failed), points)
    return around[~table.audited[around] & ~table.flagged[around]]


def _nearby_sensitivities(problem: SteadyProblem, points: np.ndarray) -> np.ndarray:
    audits = np.flatnonzero(problem.table.audited)
    return error_control.interpolated(problem.table.sensitivities, audits, problem.places, points)


def _doubtful(problem: SteadyProblem, points: np.ndarray) -> np.ndarray:
    """Those of `points` whose residual is too large for the sensitivity of the audits nearby.

    Raises their stored sensitivity, so that they are held to it when solved again.
    """
    table, allowed = problem.table, error_control.AMPLIFICATION * problem.task.options.tol
    points = points[~table.audited[points] & ~table.flagged[points]]
    nearby = _nearby_sensitivities(problem, points)[:, 0] / _BENEFIT_OF_DOUBT
    fails = nearby * table.residual[points] > allowed * (1 + 1e-9)
    table.sensitivities[points[fails], 0] = nearby[fails]
    return points[fails]


def _share(table: Table, points: np.ndarray, group: Group) -> None:
    """Give every rank the rows that each group names."""
    if group.world.size > 1:
        for rows in group.world.gather(table.rows(points if group.team.rank == 0 else points[:0])):
            table.update(rows)
