"""The steady state with its derivatives, as one problem for the covering algorithm."""

from collections.abc import Iterator

import numpy as np

from symmetry.sector import Orbits

from ..linalg.operator import Operator
from ..linalg.solvers import Solver
from ..variational import reduced, tangents
from ..variational.basis import Basis
from ..variational.problem import Attempt
from ..variational.subspace import Subspace
from . import trust
from .steady import SteadyProblem
from .table import Rows, Table
from .task import Task

_NEGLIGIBLE = 0.01
"""A derivative below this share of ‖∂L‖ over the damping is held to an absolute residual."""
_MARGIN = 0.1
_ENTRIES_AT_A_TIME = 1 << 19
_COLUMNS = "slope_readouts", "slope_overlaps", "slope_residuals", "slope_scales", "slope_vectors"


class TangentTable(Table):
    """Adds columns for each derivative σ, whose index follows the point's.

    `slope_overlaps` is ρ·σ. `slope_scales` is the size that its residual is relative to.
    """

    def __init__(self, task: Task, slopes: int) -> None:
        count, vector_size = task.grid.count, task.sector.size * task.keeps_vectors
        super().__init__(count, task.readout.count, 0, vector_size)
        self.slope_readouts = np.full((count, slopes, task.readout.count), np.nan)
        self.slope_overlaps = np.full((count, slopes), np.nan)
        self.slope_residuals = np.full((count, slopes), np.nan)
        self.slope_scales = np.full((count, slopes), np.nan)
        self.slope_vectors = np.zeros((count, slopes, vector_size))

    def rows(self, points: np.ndarray) -> Rows:
        return super().rows(points) | {name: getattr(self, name)[points] for name in _COLUMNS}

    def update(self, rows: Rows) -> None:
        super().update(rows)
        for name in _COLUMNS:
            getattr(self, name)[rows["points"]] = rows[name]


class ImplicitProblem(SteadyProblem):
    """Accepts a point once ‖Lσ + Dρ‖/‖σ‖ passes the test of ‖Lρ‖ too, for each derivative σ.

    Slope j at a point is D = Σ_t slope_weights[point, j, t] × term t of `slopes`.
    """

    table: TangentTable

    def __init__(
        self,
        task: Task,
        orbits: Orbits,
        solver: Solver,
        table: TangentTable,
        slopes: Operator,
        slope_weights: np.ndarray,
    ) -> None:
        super().__init__(task, orbits, solver, table)
        self.sought = 1 + slope_weights.shape[1]
        self._slopes, self._slope_weights = slopes, slope_weights
        metric = slopes.metric().reshape((slopes.term_count,) * 2)
        squares = self.team.broadcast(np.sum(slope_weights @ metric * slope_weights, axis=2))
        damping = np.where(self.damping > 0, self.damping, 1)[:, None]
        self._floors = np.maximum(_NEGLIGIBLE * np.sqrt(np.abs(squares)) / damping, 1e-150)
        self._derivatives = np.empty((0, 0))
        self._found = np.empty((0, 0, 0)), np.empty((0, 0))

    def _sources(self, points: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Dρ, with the shape (rows, points, slopes), from one state a column."""
        weights = self._slope_weights[points]
        sources = np.zeros((len(states), *weights.shape[:2]))
        for slope, term in np.argwhere(weights.any(axis=0)):
            sources[:, :, slope] += self._slopes.apply_term(term, states) * weights[:, slope, term]
        return sources

    def _pieces(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Few enough points at a time for their full vectors to take little memory."""
        step = max(1, _ENTRIES_AT_A_TIME // (self.operator.size * self.sought))
        return (rows[start : start + step] for start in range(0, len(rows), step))

    def _scales(self, points: np.ndarray, norms: np.ndarray) -> np.ndarray:
        return np.fmax(norms, self._floors[points])

    def reduced_states(self, space: Subspace, points: np.ndarray) -> reduced.ReducedStates:
        """The states, with a residual that fails where that of a derivative does."""
        states = super().reduced_states(space, points)
        allowed = self._allowed(points, states.sensitivities[:, 0])
        coordinates = np.zeros((len(points), self.sought - 1, space.size))
        residuals = np.full(coordinates.shape[:2], np.inf)
        for rows in self._pieces(np.flatnonzero(states.residuals <= allowed)):

            def limits(found: np.ndarray, rows: np.ndarray = rows) -> np.ndarray:
                scales = self._scales(points[rows], np.linalg.norm(found, axis=2))
                return allowed[rows, None] * scales

            sources = self._sources(points[rows], space.basis.vectors @ states.coordinates[rows].T)
            coordinates[rows], residuals[rows] = tangents.solve_reduced(
                space, self.weights[points[rows]], sources, limits
            )
            with np.errstate(all="ignore"):
                excess = np.max(residuals[rows] / limits(coordinates[rows]), axis=1)
                failing = np.nan_to_num(excess * allowed[rows], nan=np.inf, posinf=np.inf)
            states.residuals[rows] = np.where(excess <= 1, states.residuals[rows], failing)
        self._found = coordinates, residuals
        return states

    def attempt(self, space: Subspace, points: np.ndarray) -> Attempt:
        was_pending = self.pending[points]
        attempt = super().attempt(space, points)
        coordinates, residuals = self._found
        passed, table = was_pending & ~self.pending[points], self.table
        accepted, found = points[passed], coordinates[passed]
        table.slope_readouts[accepted] = found @ space.readouts.T
        table.slope_overlaps[accepted] = np.sum(found * attempt.coordinates[passed], axis=2)
        table.slope_residuals[accepted] = residuals[passed]
        table.slope_scales[accepted] = self._scales(accepted, np.linalg.norm(found, axis=2))
        if self.task.keeps_vectors:
            for point, rows in zip(accepted, found, strict=True):
                table.slope_vectors[point] = self.team.concatenate(space.basis.combine(rows.T)).T
        return Attempt(np.concatenate([attempt.coordinates, coordinates], axis=1), attempt.excess)

    def _solve(
        self, point: int, space: Subspace | None, margin: float
    ) -> tuple[np.ndarray, str | None]:
        state, reason = super()._solve(point, space, margin * _MARGIN)
        if reason:
            return state, reason
        points, table = np.array([point]), self.table
        sources = self._sources(points, state[:, None])
        vectors = np.zeros_like(sources[:, 0])
        if space is not None and not self.solver.is_direct:
            start = tangents.solve_reduced(space, self.weights[points], sources, lambda _: np.inf)
            vectors = space.basis.combine(np.nan_to_num(start[0][0]).T)
        allowed, failure = float(self._allowed(point)), None
        # The target is relative to the answer, so it is only known once there is a rough one.
        sizes = np.maximum(self.team.norms(vectors), self.team.norms(sources[:, 0]))
        for _ in range(3):
            target = margin * _MARGIN * allowed * self._scales(points, sizes)[0]
            solution = self.solver.solve(-sources[:, 0], target, guess=vectors)
            failure = solution.failure
            vectors = solution.vectors - np.outer(
                state, self.team.sum(self._trace @ solution.vectors)
            )
            self._store(points, state[:, None], sources, vectors[:, None])
            sizes = table.slope_scales[point]
            worst = np.max(table.slope_residuals[point] / sizes)
            if worst <= margin * allowed or failure:
                break
        self._derivatives = vectors
        tol, error = self.task.options.tol, worst * table.sensitivities[point, 0]
        if worst <= tol * self.damping[point] and error <= max(
            trust.RESOLVABLE, trust.AMPLIFICATION * tol
        ):
            return state, None
        return state, (
            f"a derivative stops at the residual {worst / self.damping[point]:.1e}, an error of "
            f"about {error:.0e}, because of {failure or 'rounding error'}. Raise tol"
            + ("" if self.solver.is_direct else ', or try linear = "lu"')
        )

    def _store(
        self, points: np.ndarray, states: np.ndarray, sources: np.ndarray, vectors: np.ndarray
    ) -> None:
        """Check and record full derivatives, which are shaped like their sources."""
        table, team = self.table, self.team
        table.slope_residuals[points] = tangents.residual_norms(
            self.operator, self.weights[points], sources, vectors
        )
        table.slope_scales[points] = self._scales(points, team.norms(vectors))
        table.slope_readouts[points] = team.sum(np.tensordot(vectors, self.functionals, (0, 0)))
        table.slope_overlaps[points] = team.sum(np.einsum("rp,rpj->pj", states, vectors))
        if self.task.keeps_vectors:
            table.slope_vectors[points] = team.concatenate(vectors).transpose(1, 2, 0)

    def _series(self, state: np.ndarray) -> np.ndarray:
        accuracy = 1e-9 if self.solver.is_direct else self.task.options.tol / 100
        directions, order = np.diag(self._spans)[1:], self.task.plan.order
        return tangents.expand_with_slopes(
            self.solver, self._slopes, state, directions, order, accuracy
        )

    def _recyclable(self, point: int, state: np.ndarray, expands: bool) -> np.ndarray:
        basis = Basis(self.operator, self.task.plan.budget.series)
        basis.extend(np.column_stack([state, self._derivatives]))
        if expands and self.task.plan.order:
            series = self._series(state)
            if series.shape[2]:
                basis.extend(series.reshape(len(state), series.shape[1] * series.shape[2]))
        return basis.vectors


class FixedProblem(ImplicitProblem):
    """The paper's first estimate: σ = Σ c_α ρ⁽ᵅ·¹⁾, with the coefficients c of ρ = Σ c_α ρ⁽ᵅ·⁰⁾.

    Only the state decides whether a point is accepted. Each subspace is one anchor's series.
    """

    def _recyclable(self, point: int, state: np.ndarray, expands: bool) -> np.ndarray:
        if not expands:
            return state[:, None]
        series = self._series(state)
        self._terms = series / np.maximum(self.team.norms(series[:, 0]), 1e-300)
        return self._terms[:, 0]

    def reduced_states(self, space: Subspace, points: np.ndarray) -> reduced.ReducedStates:
        return SteadyProblem.reduced_states(self, space, points)

    def attempt(self, space: Subspace, points: np.ndarray) -> Attempt:
        was_pending = self.pending[points]
        attempt = SteadyProblem.attempt(self, space, points)
        terms = space.basis.overlaps(self._terms[:, 0])
        for rows in self._pieces(np.flatnonzero(was_pending & ~self.pending[points])):
            coordinates = attempt.coordinates[rows, 0].T
            coefficients = self.team.broadcast(np.linalg.lstsq(terms, coordinates, rcond=None)[0])
            states = space.basis.combine(coordinates)
            vectors = np.einsum(
                "rtp,pjt->rpj", self._terms[:, 1:] @ coefficients, self._slope_weights[points[rows]]
            )
            vectors -= states[..., None] * self.team.sum(np.tensordot(self._trace, vectors, 1))
            self._store(points[rows], states, self._sources(points[rows], states), vectors)
        return attempt
