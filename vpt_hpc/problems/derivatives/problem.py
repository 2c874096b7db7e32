"""Full solves of a steady state's derivatives, and their fixed-coefficient estimate."""

from typing import Any

import numpy as np

from ...linalg.operator import Operator
from ...linalg.solvers import ROUNDING, Solver
from ...representations.protocol import Basis
from ...runtime.table import Reason
from ...variational.error_control import allowed_state_error
from ...variational.problem import Anchor, Attempt
from ...variational.series import series_with_derivatives
from ...variational.subspace import Subspace
from ..steady.problem import Guess, SteadyProblem
from ..steady.table import StateTable
from ..steady.task import Task

_NEGLIGIBLE = 0.01
"""A derivative below this share of ‖∂L‖ over the damping is held to an absolute residual."""
_MARGIN = 0.1
_REFINED_ACCURACY = 1e-7


class TangentTable(StateTable):
    """The table of steady states, with columns for each derivative σ.

    `tangent_overlaps` is ρ·σ. `tangent_scales` is the size that its residual is relative to.
    `tangent_errors` are those of the readouts that were refined, and else NaN.
    """

    name = "derivatives"

    def __init__(self, task: Task) -> None:
        readout, size = task.readout, task.sector.size * task.keeps_vectors
        super().__init__(
            task.grid.count, readout.count, readout.spectral_count, size, len(readout.measured)
        )
        count = task.workload.derivatives
        self.tangent_errors = self.column("tangent_errors", np.nan, count, readout.count)
        self.tangent_readouts = self.column("tangent_readouts", np.nan, count, readout.count)
        self.tangent_overlaps = self.column("tangent_overlaps", np.nan, count)
        self.tangent_residuals = self.column("tangent_residuals", np.nan, count)
        self.tangent_scales = self.column("tangent_scales", np.nan, count)
        self.tangent_vectors = self.column("tangent_vectors", 0.0, count, size)

    def adopt(self, points: np.ndarray, columns: slice, other: Any, rows: np.ndarray) -> None:
        super().adopt(points, columns, other, rows)
        self.tangent_readouts[points, :, columns] = found = other.tangent_readouts[rows, :, columns]
        usual = np.abs(other.readouts[rows, None, columns]) * other.tangent_scales[rows, :, None]
        self.tangent_errors[points, :, columns] = _REFINED_ACCURACY * (np.abs(found) + usual)
        relative = other.tangent_residuals[rows] / other.tangent_scales[rows]
        residuals = relative * self.tangent_scales[points]
        self.tangent_residuals[points] = np.fmax(self.tangent_residuals[points], residuals)


class TangentProblem(SteadyProblem):
    """Solves each anchor's derivatives σ in full, to ‖Lσ + Dρ‖/‖σ‖ as small as ‖Lρ‖ must be.

    ∂L/∂θ_j at a point is D = Σ_t partial_weights[point, j, t] × term t of `partials`.
    """

    table: TangentTable

    def __init__(
        self,
        task: Task,
        basis: Basis,
        solver: Solver,
        table: TangentTable,
        partials: Operator,
        *more: Any,
    ) -> None:
        super().__init__(task, basis, solver, table, *more)
        assert task.partials is not None
        self._partials, self._partial_weights = partials, (partial_weights := task.partials.weights)
        rows = self.operator.rows
        self._frobenius = basis.frobenius_weights()[rows.start : rows.stop]
        metric = partials.metric.reshape((partials.term_count,) * 2)
        squares = self.team.broadcast(np.sum(partial_weights @ metric * partial_weights, axis=2))
        damping = self.task.liouvillian.residual_scale[:, None]
        self._floors = np.maximum(_NEGLIGIBLE * np.sqrt(np.abs(squares)) / damping, 1e-150)

    def _sources(self, point: int, state: np.ndarray) -> np.ndarray:
        """Dρ for each parameter, one a column."""
        rows = self._partial_weights[point]
        return np.column_stack([self._partials.apply(row, state, border=False) for row in rows])

    def _start(self, point: int, state: np.ndarray, space: Any) -> np.ndarray:
        """A guess at the derivatives, for an iterative solver."""
        return np.zeros((len(state), self._partial_weights.shape[1]))

    def _solve(self, point: int, guess: Guess, margin: float) -> np.ndarray | Reason:
        if isinstance(answer := super()._solve(point, guess, margin * _MARGIN), Reason):
            return answer
        table, state, allowed = self.table, answer[:, 0], margin * float(self._allowed(point))
        sources, vectors = self._sources(point, state), self._start(point, state, guess.space)
        # The target is relative to the answer, so it is only known once there is a rough one.
        sizes = self.team.norms(vectors if self.team.norms(vectors).any() else sources)
        sizes = np.fmax(sizes, self._floors[point])
        for _ in range(3):
            solution = self.solver.solve(-sources, _MARGIN * allowed * sizes, guess=vectors)
            vectors = self._store(point, state, sources, solution.vectors)
            sizes = table.tangent_scales[point]
            worst = np.max(table.tangent_residuals[point] / sizes)
            if worst <= allowed or solution.failure:
                break
        tol, error = self.task.options.tol, worst * table.sensitivities[point, 0]
        is_resolved = error <= allowed_state_error(tol)
        if worst <= tol * self.damping[point] and is_resolved:
            return np.c_[state, vectors]
        self.table.errors[point] = np.nan
        return Reason(
            f"a derivative stops at the residual {worst / self.damping[point]:.1e}, an error of "
            f"about {error:.0e}, because of {solution.failure or ROUNDING}. "
            + self.solver.remedy(solution.failure)
        )

    def _store(
        self, point: int, state: np.ndarray, sources: np.ndarray, vectors: np.ndarray
    ) -> np.ndarray:
        """Make full derivatives traceless, check and record them, and return them."""
        table, team = self.table, self.team
        vectors = vectors - np.outer(state, team.sum(self._trace @ vectors))
        residuals = self.operator.apply(self.weights[point], vectors, border=False) + sources
        table.tangent_residuals[point] = team.norms(residuals)
        table.tangent_scales[point] = np.fmax(team.norms(vectors), self._floors[point])
        table.tangent_readouts[point] = team.sum(vectors.T @ self.functionals)
        table.tangent_overlaps[point] = team.sum(self._frobenius * state @ vectors)
        if self.task.keeps_vectors:
            table.tangent_vectors[point] = team.concatenate(vectors).T
        return vectors

    def _series(self, state: np.ndarray, *, orthogonal: bool) -> np.ndarray:
        setting = self.solver, self._partials, state, self._directions, self.task.plan.order
        return series_with_derivatives(*setting, self._series_accuracy, orthogonal)


class FixedProblem(TangentProblem):
    """The paper's first estimate: σ = Σ c_α ρ⁽ᵅ·¹⁾, with the coefficients c of ρ = Σ c_α ρ⁽ᵅ·⁰⁾.

    Only the state decides whether a point is accepted. Each subspace is one anchor's series.
    """

    def _expanded(self, point: int, answer: np.ndarray) -> Anchor:
        series = self._series(answer[:, 0], orthogonal=True)
        series /= np.maximum(self.team.norms(series[:, 0]), 1e-300)
        return Anchor(point, series[:, 0], series)

    def attempt(self, space: Subspace, points: np.ndarray, centre: Any = None) -> Attempt:
        was_pending = self.pending[points]
        attempt = super().attempt(space, points)
        passed = was_pending & ~self.pending[points]
        terms, found = space.basis.overlaps(centre.vectors), attempt.coordinates[passed, 0]
        coefficients = self.team.broadcast(found @ np.linalg.pinv(terms, 1e-14).T)
        for point, coordinates, row in zip(points[passed], found, coefficients, strict=True):
            state = space.basis.combine(coordinates)
            vectors = centre.series[:, 1:] @ row @ self._partial_weights[point].T
            self._store(point, state, self._sources(point, state), vectors)
        return attempt
