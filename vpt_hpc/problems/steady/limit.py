"""The long-time limit of a given initial state, for points with several steady states."""

import numpy as np

from ...linalg.solvers import Solver
from ...runtime.driver import Run
from ...runtime.table import Cause, Stage
from ...variational import condition
from ...variational.scaling import Componentwise, Sampled
from . import reasons
from .initial_state import InitialState, to_vector
from .reader import Reader
from .table import StateTable

STEP_RATE = 1e-4
"""One over the time step, in units of the damping. Rounding errors grow as it falls."""
_MAX_STEPS, _MAX_ENTRYWISE_STEPS = 500, 40


def relax(reader: Reader, table: StateTable, initial_state: InitialState, run: Run) -> None:
    """Where the steady state is not unique, take the one that the initial state leads to."""
    liouvillian, team = reader.task.liouvillian, run.team
    several = (p for p, why in table.reasons.items() if why.cause is Cause.SEVERAL_STATES)
    points = [point for point in several if run.is_own[point]]
    if not points:
        return
    with reader.basis.operator(liouvillian, team, shift=1, is_bordered=False) as operator:
        solver = run.solver(operator)
        start = to_vector(reader.basis, initial_state)[operator.rows.start : operator.rows.stop]
        for point in points:
            run.heartbeat()
            found = long_time_limit(solver, liouvillian.weights[point], start)
            table.changed[point] = True
            if found is None:
                table.reasons[point] = reasons.UNSETTLED
                continue
            del table.reasons[point]
            state, table.residual[point] = found
            table.sensitivities[point] = condition.scales(team, reader.functionals) / STEP_RATE
            table.errors[point], table.stage[point] = np.nan, Stage.DEGENERATE
            reader.read_one(table, point, state)


def long_time_limit(
    solver: Solver, weights: np.ndarray, state: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """Take implicit Euler steps until ‖Lρ‖, also returned, is down to rounding, or give None.

    The steps keep every conserved quantity, and average out what oscillates for ever.
    """
    operator, unshifted = solver.operator, np.append(weights, 0)
    floor = 20 * np.finfo(float).eps * (1 + operator.row_norm(unshifted))
    solver.move_to(np.append(weights, -STEP_RATE))
    for _ in range(_MAX_STEPS):
        rate = operator.apply(unshifted, state)
        if (residual := float(operator.team.norms(rate))) <= floor:
            return state, residual
        step = solver.solve(-rate[:, None], 1e-13 * residual)
        if step.residuals[0] > 1e-8 * residual:
            break
        state = state + step.vectors[:, 0]
    return None


def entrywise_limit(
    solver: Componentwise, weights: np.ndarray, start: np.ndarray
) -> Sampled | None:
    """The same steps from a whole vector, each right in every entry, until no entry changes."""
    state, own = Sampled(start, np.zeros((len(start), 1)), 0, True), solver.family.own
    for _ in range(_MAX_ENTRYWISE_STEPS):
        given = (-STEP_RATE * part[own] for part in (state.vector, state.deviations))
        if (found := solver.solve(np.append(weights, -STEP_RATE), *given)) is None:
            return None
        state, change = found, found.vector - state.vector
        if np.all(np.abs(change) <= 1e-10 * np.abs(state.vector) + state.entry_errors() + 1e-55):
            break
    # A mode that is slower than the steps has many more of them to go.
    return state.blurred(30 * change)
