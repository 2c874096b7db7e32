"""The baseline of one bare solve a point: this project's solvers, checking only the residual."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from vpt_hpc import Model
from vpt_hpc.linalg.solvers import Solver
from vpt_hpc.parallel import Team
from vpt_hpc.problems.steady.task import prepare
from vpt_hpc.runtime.options import make_options
from vpt_hpc.runtime.plan import Resources


@dataclass(frozen=True)
class PointSolver:
    solver: Solver
    weights: np.ndarray
    trace: np.ndarray
    tol: float

    def solve(self, point: int, guess: np.ndarray | None = None) -> np.ndarray:
        right_side = -np.eye(len(self.trace), 1) / self.trace[0]
        guess = self.trace / (self.trace @ self.trace) if guess is None else guess
        self.solver.move_to(self.weights[point])
        solution = self.solver.solve(right_side, self.tol, guess=guess[:, None])
        if solution.failure:
            raise RuntimeError(f"the baseline failed at point {point}: {solution.failure}")
        return solution.vectors[:, 0]


@contextmanager
def point_solver(
    model: Model, grid: dict[str, Any], linear: str, tol: float
) -> Iterator[PointSolver]:
    """A solver of this rank's own, in the same sector as the sweep, with its matrices built."""
    task = prepare(model, grid, [], make_options({"linear": linear}), Resources.of(Team()))
    with task.sector.basis.operator(task.liouvillian, Team()) as operator:
        trace = task.sector.basis.traces()[0]
        yield PointSolver(task.plan.solver(operator), task.liouvillian.weights, trace, tol)
