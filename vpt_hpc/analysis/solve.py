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
from ..variational import geometry
from ..variational.covering import Covering
from . import trust
from .groups import Group, grouped
from .progress import progress
from .steady import SteadyProblem, make_solver
from .table import Rows, Table
from .task import Task, one_blas_thread, shared_orbits, steady_operator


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
    readout, vector_size = task.readout, task.sector.size * task.keeps_vectors
    table = Table(task.grid.count, readout.count, len(readout.spectral), vector_size)

    def pose(orbits: Orbits, solver: Solver, _: ExitStack) -> SteadyProblem:
        return SteadyProblem(task, orbits, solver, table)

    return fill_table(task, table, pose, world, journal, show_progress)


def fill_table(
    task: Task,
    table: Table,
    pose: Callable[[Orbits, Solver, ExitStack], SteadyProblem],
    world: Team,
    journal: Journal,
    show_progress: bool,
) -> Outcome:
    """Solve the problem that `pose` makes in each group. The stack closes what that opens."""
    started = perf_counter()
    with world.agreeing():
        journal.restore(table)
    resumed = int(np.count_nonzero(~table.pending))
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        show = stack.enter_context(progress(task.grid.count, show_progress and world.rank == 0))
        group = stack.enter_context(grouped(world, task.plan.groups, show, journal.is_stopping))
        orbits = stack.enter_context(shared_orbits(task.sector, world))
        points = _region(task.grid.places, table.pending, group)

        def heartbeat() -> None:
            if group.team.size == 1:
                journal.save(table, False)
            else:
                group.team.on_first(lambda: journal.save(table, False))
            group.report(len(points) - int(np.count_nonzero(table.pending[points])))

        with group.working():
            operator = stack.enter_context(steady_operator(task.liouvillian, orbits, group.team))
            problem = pose(orbits, make_solver(task, operator, heartbeat), stack)
        built = perf_counter()
        try:
            _cover(problem, points, group, journal)
        finally:
            with world.agreeing():
                if group.team.rank == 0:
                    journal.save(table, True)
        _share(table, points, group)
        counts = sum(
            world.gather(problem.solver.counts if group.team.rank == 0 else Counter()), Counter()
        )

    unaudited = np.flatnonzero(~table.audited)
    nearby = trust.interpolated_sensitivities(table, problem.places, unaudited)
    table.sensitivities[unaudited] = np.maximum(table.sensitivities[unaudited], nearby)
    counts["resumed"] = resumed
    seconds = world.broadcast({"build": built - started, "solve": perf_counter() - built})
    return Outcome(table, counts, seconds)


def _region(places: np.ndarray, pending: np.ndarray, group: Group) -> np.ndarray:
    """This group's share of the points that are left, and of those that are done."""
    kinds = np.flatnonzero(pending), np.flatnonzero(~pending)
    return np.sort(
        np.concatenate(
            [kind[geometry.divide(places[kind], group.count)[group.index]] for kind in kinds]
        )
    )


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
        suspects = trust.beside_flagged(table, problem.places, points)
        doubted = trust.doubtful(table, problem.places, points, problem.task.options.tol)
        problem.must_audit[suspects] = problem.must_audit[doubted[table.anchor[doubted]]] = True
        table.pending[doubted] = True
        if not group.world.sum(len(suspects) + len(doubted)):
            break
    if problem.task.initial_state is not None:
        with group.working():
            problem.relax(points, problem.task.initial_state)


def _share(table: Table, points: np.ndarray, group: Group) -> None:
    """Give every rank the rows that each group names."""
    if group.world.size > 1:
        for rows in group.world.gather(table.rows(points if group.team.rank == 0 else points[:0])):
            table.update(rows)
