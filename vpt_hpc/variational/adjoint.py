"""The adjoint-weighted residual, which is the error of an observable and not just a bound.

With Lᵀy = f − d up to a multiple of the trace, the error of f·ρ is y·Lρ + d·δρ. A reduced basis of
the anchors' adjoint solutions leaves d small at other points too, and the second term negligible.
"""

from typing import Any

import numpy as np

from ..linalg.solvers import Solution, Solver
from . import reduced
from .anchors import Anchors
from .series import Order, perturbation_series
from .subspace import Subspace
from .transposed import Transposed, traceless

_ITERATIVE_ACCURACY, _RIDGE = 1e-7, 1e-14

Adjoints = tuple[np.ndarray, np.ndarray]
"""y in a column for each point, and each ‖d‖."""


class _Adjoint:
    """Stands in for a solver, and solves with Lᵀ up to multiples of the trace."""

    def __init__(self, solver: Solver, trace: np.ndarray) -> None:
        self._solver, self._trace, self._team = solver, trace, solver.operator.team
        self.operator = Transposed(solver.operator, trace)

    def solve(self, right_sides: np.ndarray, target: np.ndarray) -> Solution:
        found = self._solver.solve(right_sides, target, transpose=True)
        return Solution(self.traceless(found.vectors), found.residuals, found.failure)

    def traceless(self, block: np.ndarray) -> np.ndarray:
        return traceless(self._team, block, self._trace)


class AdjointBasis:
    """The adjoint solutions for one functional at the anchors, and a subspace of some of them."""

    def __init__(
        self, solver: Solver, trace: np.ndarray, functional: np.ndarray, capacity: int
    ) -> None:
        self._adjoint: Any = _Adjoint(solver, trace)
        self._solver, self._team, self._capacity = solver, solver.operator.team, capacity
        self._functional = self._adjoint.traceless(functional)
        self.norm = float(self._team.norms(self._functional))
        self._anchors = Anchors()
        self._space: Subspace | None = None

    def solve(self, point: int, directions: np.ndarray, order: Order) -> Adjoints:
        """At the solver's point. Its series along `directions` joins the basis."""
        accuracy = 1e-12 if self._solver.is_direct else _ITERATIVE_ACCURACY
        found = self._adjoint.solve(self._functional[:, None], accuracy * self.norm)
        vector = found.vectors[:, 0]
        if 0 < self._team.norms(vector) < np.inf:
            series = perturbation_series(self._adjoint, vector, directions, order, accuracy=1e-7)
            self._anchors.limit = 3 * self._capacity // series.basis.size
            self._anchors.add(point, vectors := series.basis.vectors)
            if self._space is not None and self._space.size < self._capacity:
                self._space.extend(vectors)
            else:
                self.forget()
        return found.vectors, found.residuals

    def forget(self) -> None:
        """Choose the anchors anew, for another region."""
        self._space = None

    def _around(self, parameters: np.ndarray, points: np.ndarray) -> Subspace:
        if self._space is None:
            self._space = Subspace(self._adjoint.operator, np.zeros((len(self._functional), 0)))
            for point in self._anchors.around(parameters, points)[0]:
                if self._space.size < 0.7 * self._capacity:
                    self._space.extend(self._anchors[point])
        return self._space

    def at(self, parameters: np.ndarray, points: np.ndarray, weights: np.ndarray) -> Adjoints:
        """By least squares at each row of `weights`, from the anchors around `points`."""
        space, team = self._around(parameters, points), self._team
        if not space.size:
            return np.zeros((len(self._functional), len(weights))), np.full(len(weights), self.norm)
        overlaps = space.image_overlaps(weights, self._functional[None, None])
        found = reduced.solve(space, weights, overlaps, ridge=_RIDGE).coordinates
        found = np.nan_to_num(found[:, 0])
        leftovers = team.norms((space.apply(weights, found) - self._functional).T)
        return space.basis.combine(found.T), leftovers
