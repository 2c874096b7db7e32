"""The baseline of one bare solve a point: this project's solvers, checking only the residual."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from symmetry.sector import Orbits
from vpt_hpc import Model
from vpt_hpc.analysis.options import make_options
from vpt_hpc.analysis.plan import Resources
from vpt_hpc.analysis.readout import trace_functional
from vpt_hpc.analysis.steady import make_solver
from vpt_hpc.analysis.task import prepare, steady_operator
from vpt_hpc.linalg.solvers import Solver
from vpt_hpc.parallel import Team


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
    orbits = Orbits(task.sector)
    with steady_operator(task.liouvillian, orbits, Team()) as operator:
        solver = make_solver(task, operator, lambda: None)
        yield PointSolver(
            solver, task.liouvillian.weights, trace_functional(orbits).toarray()[0], tol
        )
