"""Solving a task: cover the points, compare what the groups found, and refine small values."""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from ...linalg.solvers import Solver
from ...representations.protocol import Basis
from ...runtime.driver import Context, Run, running
from ...runtime.table import Stage
from ...variational import error_control
from . import estimates, limit
from .batched import solve_in_batches
from .problem import SteadyProblem
from .refinement import Refinement, imprecise
from .table import StateTable
from .task import Task

_BENEFIT_OF_DOUBT = 10
"""Interpolated sensitivities are rough, so they reopen a point only if off by this factor."""
_WORTH_ADJOINTS = 8


def solve(
    task: Task,
    table: StateTable,
    context: Context,
    pose: Callable[[Basis, Solver, ExitStack], SteadyProblem] | None = None,
    refinement: Callable[[Task, Basis, Run, StateTable], Refinement] = Refinement,
    needs_state: np.ndarray | bool = False,
) -> Run:
    """Leave no point pending, on every rank. The stack closes what `pose` opens.

    A journal keeps no states, so a point that it has is solved again if one `needs_state`.
    """
    every = np.arange(table.count)
    with running(table, task.plan, context) as run:
        again = every[needs_state & ~table.pending & ~table.flagged]
        table.pending[again], table.errors[again], table.stage[again] = True, np.nan, Stage.OPEN
        basis = run.open(task.sector)
        if task.plan.is_banded:
            table.pending[imprecise(task, table, every[~table.pending])] = True
            with run.working():
                solve_in_batches(task, basis, table, run.divide(table.pending), run)
                estimates.settle_zeros(task, table, run.own)
            run.share(run.own)
            return run
        run.divide(table.pending, task.grid.scaled_parameters)
        with ExitStack() as stack:
            with run.working():
                solver = run.solver(stack.enter_context(basis.operator(task.liouvillian, run.team)))
                problem = pose(basis, solver, stack) if pose else None
                problem = problem or SteadyProblem(task, basis, solver, table)
            run.lap("build")
            _cover(problem, run)
        with run.working():
            if task.initial_state is not None:
                limit.relax(problem.reader, table, task.initial_state, run)
            estimates.settle_zeros(task, table, run.own)
        table.states = {point: rows for point, rows in table.states.items() if run.is_own[point]}
        run.share(run.own)
        if len(short := run.world.on_first(lambda: imprecise(task, table, every))):
            short = run.divide(np.isin(every, short), task.grid.scaled_parameters)
            with run.working():
                if len(short):
                    refinement(task, basis, run, table).improve(short)
            run.share(short)
    return run


def _cover(problem: SteadyProblem, run: Run) -> None:
    """Cover, estimate conditions, and reopen what any group's put in doubt, until nothing is."""
    table = problem.table
    with run.working():
        covering = run.covering(problem, problem.task.sector)
    while True:
        run.cover(covering, problem.parameters)
        with run.working():
            is_due = run.is_own & table.needs_condition & ~table.has_condition & ~table.flagged
            for point in np.flatnonzero(is_due).tolist():
                problem.anchor(point)
        run.share(np.flatnonzero(run.is_own & table.has_condition))
        unknown = np.flatnonzero(run.is_own & ~table.has_condition & ~table.flagged)
        known = np.flatnonzero(table.has_condition)
        nearby = error_control.interpolated(table.sensitivities, known, problem.parameters, unknown)
        if not run.world.sum(_reopen_doubtful(problem, unknown, nearby[:, 0])):
            break
    with run.working():
        _reopen_near_misses(problem, unknown, nearby)
    run.cover(covering, problem.parameters)


def _reopen_doubtful(problem: SteadyProblem, points: np.ndarray, nearby: np.ndarray) -> int:
    """Those beside a failed estimate, or with too large a residual for the sensitivity `nearby`."""
    table, suspects = problem.table, points[:0]
    if len(failed := np.flatnonzero(table.flagged & table.has_condition)):
        suspects = np.intersect1d(error_control.neighbours(problem.parameters, failed), points)
    allowed = error_control.AMPLIFICATION * problem.task.options.tol * _BENEFIT_OF_DOUBT
    fails = nearby * table.residual[points] > allowed * (1 + 1e-9)
    doubted = points[fails]
    table.sensitivities[doubted, 0] = nearby[fails] / _BENEFIT_OF_DOUBT
    table.pending[doubted] = True
    table.needs_condition[suspects] = table.needs_condition[doubted[table.anchor[doubted]]] = True
    return len(suspects) + len(doubted)


def _reopen_near_misses(problem: SteadyProblem, points: np.ndarray, nearby: np.ndarray) -> None:
    """Give points the sensitivities `nearby`, and reopen any that then just miss `rtol`."""
    table, own = problem.table, problem.table.sensitivities.copy()
    table.sensitivities[points], table.changed[points] = np.maximum(own[points], nearby), True
    short = points[problem.tightening(points) > 1]
    if len(short) > _WORTH_ADJOINTS * table.readouts.shape[1] and not problem.solver.is_direct:
        # An iterative estimate takes each observable to be as sensitive as the state. Few are.
        found = table.sensitivities[short]
        bounds = found[:, :1] * problem.relative_sensitivities(short)
        table.sensitivities[short] = np.maximum(own[short], np.minimum(found, bounds))
        short = short[problem.tightening(short) > 1]
    table.pending[short] = True
