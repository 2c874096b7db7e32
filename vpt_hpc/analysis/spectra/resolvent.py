"""Solving (L + iω) x = Sρ at every point and frequency, in the sector that S leads into."""

from contextlib import ExitStack

import numpy as np

from symmetry.frame import Frame
from symmetry.sector import Orbits

from ...linalg.solvers import Solver
from ...parallel import Team
from ...variational import geometry
from ...variational.covering import Covering
from ...variational.driven import Accuracy, DrivenProblem
from ..grid import Grid
from ..groups import grouped
from ..progress import progress
from ..solve import Journal
from ..table import Table
from ..task import Task, one_blas_thread, shared_orbits
from .blocks import block_operator, solver_for
from .derived_plan import ResponsePlan
from .refinement import ResponseRefinement, weights_at
from .responses import Responses
from .sources import Sources, probe_functionals


def with_frequencies(grid: Grid, omega: np.ndarray | None) -> Grid:
    """The grid with `omega` as its last, and fastest, axis."""
    if omega is None:
        return grid
    values = {name: np.repeat(column, omega.size) for name, column in grid.values.items()}
    return Grid(
        values | {"omega": np.tile(omega, grid.count)},
        grid.sizes | ({"omega": omega.size} if omega.ndim else {}),
        grid.coordinates | {"omega": (("omega",) * omega.ndim, omega)},
    )


def find_responses(
    task: Task, plan: ResponsePlan, table: Table, world: Team, journal: Journal, show_progress: bool
) -> Responses:
    """From the steady states in `table`. Every rank returns the same."""
    grid = with_frequencies(task.grid, plan.omega)
    found = Responses(plan.question, grid, task.options.rtol, task.liouvillian.unit)
    wanted = np.flatnonzero(~np.repeat(table.flagged, grid.count // task.grid.count))
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        show = stack.enter_context(progress(len(wanted), show_progress and world.rank == 0))
        group = stack.enter_context(grouped(world, plan.plan.groups, show, journal.is_stopping))
        orbits, steady = (
            stack.enter_context(shared_orbits(sector, world))
            for sector in (plan.sector, task.sector)
        )
        points = wanted[geometry.divide(grid.places[wanted], group.count)[group.index]]
        pending, team = np.zeros(grid.count, bool), group.team
        pending[points] = True

        def heartbeat() -> None:
            group.report(len(points) - int(np.count_nonzero(pending)))

        def share(points: np.ndarray) -> None:
            for rows in world.gather(found.rows(points[:0] if team.rank else points)):
                found.update(rows)

        with group.working():
            frame = Frame(orbits, doubled=plan.is_complex)
            has_frequency = plan.omega is not None
            with block_operator(
                task.liouvillian, frame, team, with_frequency=has_frequency
            ) as operator:
                solver = solver_for(plan.plan, operator, heartbeat)
                solver.counts = found.counts
                _cover(task, plan, table, found, frame, steady, solver, pending)
        share(points)
        if len(short := world.broadcast(found.imprecise(wanted))):
            short = np.array_split(short, group.count)[group.index]
            with group.working():
                if len(short):
                    ResponseRefinement(task, plan, found, team, heartbeat).run(
                        short, orbits, steady
                    )
            share(short)
    own = (found.reasons, found.counts) if team.rank == 0 else None
    found.counts = type(found.counts)()
    for reasons, counts in filter(None, world.gather(own)):
        found.reasons, found.counts = found.reasons | reasons, found.counts + counts
    return found


def _cover(
    task: Task,
    plan: ResponsePlan,
    table: Table,
    found: Responses,
    frame: Frame,
    steady: Orbits,
    solver: Solver,
    pending: np.ndarray,
) -> None:
    """Solve the pending points in recycled bases, with bounds for their errors."""
    every, points, rows = np.arange(found.grid.count), np.flatnonzero(pending), solver.operator.rows
    origins, damping = every // (found.grid.count // task.grid.count), task.liouvillian.damping
    sources = Sources(plan.question, frame, steady, solver.operator.team)

    def at(some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distinct, inverse = np.unique(origins[some], return_inverse=True)
        columns, scales = sources.with_scales(np.ascontiguousarray(table.vectors[distinct].T))
        return columns[inverse], scales[inverse]

    with np.errstate(all="ignore"):  # flagged points have no errors, and are not solved
        errors = table.state_errors(damping, np.arange(task.grid.count))
        doubts = sources.gains(table.norm) * errors[:, None]
        sensitivities = np.maximum(table.sensitivities[:, 0], 2 / np.maximum(damping, 1e-3))
    problem = DrivenProblem(
        solver,
        weights_at(task, plan, found, every),
        found.grid.places,
        at,
        probe_functionals(frame, plan.question.probes)[rows.start : rows.stop],
        Accuracy(task.options.tol, found.ratios, doubts[origins], sensitivities[origins]),
        plan.plan.budget.series,
    )
    problem.pending = pending
    Covering(problem, plan.plan.method, plan.plan.budget).cover(points)
    found.readouts[points], found.errors[points] = problem.readouts[points], problem.errors(points)
    found.residuals, found.anchors, found.reasons = (
        problem.residuals,
        problem.anchors,
        problem.reasons,
    )
