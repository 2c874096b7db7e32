"""Solving (L + iω) x = Sρ at every point and frequency, in the sector that S leads into."""

import numpy as np

from ...linalg.solvers import Solver
from ...representations.protocol import Basis
from ...runtime.driver import Context, Run, running
from ...runtime.states import States, redistributed
from ...variational.covering import Covering
from ..steady.table import StateTable
from .parametric import Accuracy, ParametricSystem
from .refinement import ResponseRefinement
from .sources import Sources, functionals_of
from .table import ResponseTable


def solve_response(table: ResponseTable, steady: StateTable, context: Context) -> Run:
    """Leave no point pending, on every rank. This uses the states that `steady` holds."""
    task, every = table.task, np.arange(table.count)
    with running(table, task.plan, context) as run:
        wanted = every[~steady.flagged[task.origins(every)]]
        table.pending &= np.isin(every, wanted)
        bases = run.open(task.sector), run.open(task.steady.sector)
        points = run.divide(table.pending, task.grid.scaled_parameters)
        size = task.steady.sector.size
        rows = run.team.share(size)
        states = redistributed(steady.states, size, task.origins(points), rows, run.world)
        with (
            run.working(),
            bases[0].operator(task.steady.liouvillian, run.team, task.shift) as operator,
        ):
            system = _system(table, steady, states, run.solver(operator), run.is_own, *bases)
            Covering(system, task.plan.method, task.plan.budget, run.is_own).cover()
            system.bound_errors(np.intersect1d(run.own, wanted))
        run.share(run.own)
        if len(short := run.world.on_first(lambda: table.imprecise(wanted))):
            short = run.divide(np.isin(every, short))
            with run.working():
                if len(short):
                    ResponseRefinement(table, run, *bases).improve(short)
            run.share(short)
    return run


def _system(
    table: ResponseTable,
    steady: StateTable,
    states: States,
    solver: Solver,
    is_own: np.ndarray,
    basis: Basis,
    steady_basis: Basis,
) -> ParametricSystem:
    task, team, every = table.task, solver.operator.team, np.arange(table.count)
    origins, damping = task.origins(every), task.steady.liouvillian.damping
    sources = Sources(task.question, basis, steady_basis, team)

    def right_sides(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distinct, inverse = np.unique(origins[points], return_inverse=True)
        whole = team.concatenate(np.column_stack([states[point] for point in distinct]))
        columns, scales = sources.with_scales(whole)
        return columns[inverse], scales[inverse]

    with np.errstate(all="ignore"):  # flagged points have no errors, and are not solved
        errors = steady.state_errors(damping, np.arange(steady.count))
        doubts = sources.gains(steady.norm) * errors[:, None]
        least = np.maximum(steady.sensitivities[:, 0], 2 / np.maximum(damping, 1e-3))
    functionals = functionals_of(basis, task.question, solver.operator.rows)
    accuracy = Accuracy(task.steady.options.tol, table.ratios, doubts[origins], least[origins])
    setting = task.weights(every), task.grid.scaled_parameters, right_sides, functionals
    series = task.plan.budget.series
    return ParametricSystem(solver, table, *setting, basis.traces(), accuracy, series, is_own)
