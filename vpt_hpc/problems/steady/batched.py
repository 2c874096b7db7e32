"""Small models: every point solved in full, many at a time."""

import numpy as np

from ...linalg.null_vectors import NullSolver, NullVectors
from ...linalg.solvers import ROUNDING
from ...parallel import Team
from ...representations.protocol import Basis
from ...runtime.driver import Run
from ...runtime.table import Stage
from ...variational.error_control import EPS, SINGULAR_SENSITIVITY, allowed_state_error
from . import estimates, reasons
from .reader import Reader, measured_errors
from .table import StateTable
from .task import Task

_ENTRIES_A_STEP = 1 << 17
_UNDETERMINED = 0.03
"""Where rounding can mix in this much of the slowest mode, that may be a second steady state."""


def solve_in_batches(
    task: Task, basis: Basis, table: StateTable, points: np.ndarray, run: Run
) -> None:
    """Fill the rows of `points`. Not collective."""
    task, basis = task.entrywise(), basis.entrywise()
    liouvillian, reader = task.liouvillian, Reader(task, basis, Team())
    solver = NullSolver(basis.matrices(liouvillian), reader.functionals)
    step = solver.batch * max(1, _ENTRIES_A_STEP // solver.batch // basis.sector.size)
    for start in range(0, len(points), step):
        batch = points[start : start + step]
        damped = batch[liouvillian.damping[batch] > 0]
        table.reasons |= {
            int(p): reasons.NO_DAMPING for p in batch[liouvillian.damping[batch] == 0]
        }
        found = solver.solve(liouvillian.weights[damped] / liouvillian.damping[damped, None])
        _store(reader, table, damped, found)
        table.pending[batch], table.stage[batch] = False, Stage.AT_ROUNDING
        table.anchor[batch] = table.has_condition[batch] = table.changed[batch] = True
        run.counts.update(factorisations=len(batch), linear_solves=len(batch))
        run.heartbeat()


def _store(reader: Reader, table: StateTable, points: np.ndarray, found: NullVectors) -> None:
    task, vectors = reader.task, found.vectors
    damping = task.liouvillian.damping[points]
    norms = np.sqrt(np.einsum("pn,pn->p", vectors, vectors))
    table.residual[points], table.norm[points] = found.residuals * damping, norms
    table.readouts[points] = found.readouts
    table.sensitivities[points] = found.sensitivities / damping[:, None]
    table.sizes[points] = reader.sizes(reader.populations(vectors.T))
    state = found.errors[:, 0] + 4 * EPS * norms
    is_unique = found.worst_errors[:, 0] < _UNDETERMINED
    is_unique &= found.sensitivities[:, 0] < SINGULAR_SENSITIVITY
    is_resolved = is_unique & (state <= allowed_state_error(task.options.tol))
    is_solved = is_resolved & (found.residuals <= task.options.tol)
    for row in np.flatnonzero(is_solved) if reader.needs_vectors else ():
        vector = vectors[row]
        reader.keep(table, points[row], vector, state[row] / norms[row] * np.abs(vector))
    errors = np.where(found.worst_errors[:, :1] < _UNDETERMINED, found.errors, found.worst_errors)
    table.errors[points] = measured_errors(task, table, points, errors, state)
    for row in np.flatnonzero(~is_solved):
        if is_resolved[row]:
            reason = reasons.above_tol(found.residuals[row], ROUNDING, "Raise tol")
            table.errors[points[row]] = np.nan
        elif is_unique[row]:
            reason = reasons.ill_conditioned(1 / found.sensitivities[row, 0], state[row])
        else:
            is_sure = task.liouvillian.surely_unique[points[row]]
            reason = reasons.NO_GAP if is_sure else reasons.NOT_UNIQUE
        table.reasons[int(points[row])] = reason
    if not is_resolved.all():
        # A gap below rounding leaves open what it sees, however exact the model's own numbers are.
        worst = np.maximum(found.worst_errors, EPS * found.sensitivities * ~is_unique[:, None])
        functionals = 1e-6 * np.linalg.norm(reader.functionals, axis=0)  # these bounds are sharp
        estimates.withhold(task, table, points[~is_resolved], worst[~is_resolved], functionals)
