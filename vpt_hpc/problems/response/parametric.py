"""A(w) X = B over many points, where B varies too, as the covering algorithm sees it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...linalg.solvers import Solution, Solver
from ...runtime.table import Table
from ...variational import geometry, reduced
from ...variational.error_control import EPS, interpolated
from ...variational.problem import Anchor, Attempt, Problem
from ...variational.subspace import Subspace
from ..steady.reasons import above_tol

Sources = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""For some points: this rank's rows of B as (points, columns, rows), and each column's scale."""

_SNAPSHOT_MARGIN = 0.1
_BATCH_ENTRIES, _MAX_BATCH = 1 << 20, 32
_TRIAL_POINTS = 8
_ITERATIVE_ESTIMATES = 3
_TIGHTENING, _LEAST_RESIDUAL = 1000, 1e-12


@dataclass(frozen=True)
class Accuracy:
    """What is asked: `tol` bounds the residuals, and `ratios` are errors over what is allowed.

    `doubts` are the errors of the sources at each point, and `sensitivities` the least that ‖A⁻¹‖
    is taken to be.
    """

    tol: float
    ratios: Callable[[np.ndarray, np.ndarray], np.ndarray]
    doubts: np.ndarray
    sensitivities: np.ndarray


class SolutionTable(Table):
    """XᵀF for some functionals F, by point and right side, with what bounds its `errors`."""

    def __init__(self, count: int, right_sides: int, functionals: int) -> None:
        super().__init__(count)
        self.readouts = self.column("readouts", np.nan, right_sides, functionals)
        self.errors = self.column("errors", np.nan, right_sides, functionals)
        self.leftovers = self.column("leftovers", np.nan, right_sides)
        self.sensitivities = self.column("sensitivities", 0.0, 1)
        self.has_condition = self.column("audited", False)


class ParametricSystem(Problem):
    """A parametric linear system. A column passes at a residual of `tol` times its scale.

    It is held to less where that brings its readouts within `rtol`. A direct solve at an anchor
    gives up to `series` vectors. X has none of the `traces`, which are rows: a subspace lacks the
    operator's border, and at ω = 0 would otherwise take any multiple of the steady state.
    """

    def __init__(
        self,
        solver: Solver,
        table: SolutionTable,
        weights: np.ndarray,
        parameters: np.ndarray,
        sources: Sources,
        functionals: np.ndarray,
        traces: np.ndarray,
        accuracy: Accuracy,
        series: int,
        is_own: np.ndarray | bool = True,
    ) -> None:
        self.solver, self._operator, self._team = solver, solver.operator, solver.operator.team
        self.weights, self._sources, self._functionals = weights, sources, functionals
        self._table, self._accuracy, self._tol, self._series = table, accuracy, accuracy.tol, series
        self.parameters = parameters
        self.pending = table.pending
        self.resolution = accuracy.tol / 100
        self.sought, self._norms = accuracy.doubts.shape[1], self._team.norms(functionals)
        self._batch = min(_BATCH_ENTRIES // (self.sought * self._operator.size) or 1, _MAX_BATCH)
        self._is_own, rows = is_own, self._operator.rows
        self._traces = (traces / np.abs(traces).max(axis=1)[:, None])[:, rows.start : rows.stop]
        table.sensitivities[:, 0] = np.fmax(table.sensitivities[:, 0], accuracy.sensitivities)

    def subspace(self, capacity: int) -> Subspace:
        return Subspace(self._operator, np.c_[self._traces.T, self._functionals], capacity)

    def right_sides(self, point: int) -> np.ndarray:
        return self._sources(np.array([point]))[0][0].T

    def bound_errors(self, points: np.ndarray) -> None:
        """Once they are solved, for those that have none."""
        table, known = self._table, np.flatnonzero(self._table.has_condition)
        points = points[np.isnan(table.errors[points, 0, 0])]
        nearby = interpolated(table.sensitivities, known, self.parameters, points)
        table.sensitivities[points] = np.maximum(table.sensitivities[points], nearby)
        residuals = table.leftovers[points] + self._accuracy.doubts[points]
        table.errors[points] = self._bounds(points, residuals)
        table.changed[points] = True

    def _bounds(self, points: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        return np.multiply.outer(self._table.sensitivities[points] * residuals, self._norms)

    def _store(
        self, points: np.ndarray, sizes: np.ndarray, sources: np.ndarray, leftovers: np.ndarray
    ) -> np.ndarray:
        """From the norms of X, B and the residuals: by what factor those must fall for `rtol`."""
        gains = np.max(sizes / np.maximum(sources, 1e-300), axis=1, keepdims=True)
        self._table.sensitivities[points] = np.maximum(self._table.sensitivities[points], gains)
        rows = np.sqrt(np.abs(np.sum((w := self.weights[points]) @ self._operator.metric * w, 1)))
        self._table.leftovers[points] = leftovers + EPS * rows[:, None] * sizes
        own, given = (
            self._accuracy.ratios(self._table.readouts[points], self._bounds(points, part))
            for part in (2 * leftovers, self._accuracy.doubts[points])
        )
        limits = np.minimum(_TIGHTENING, self._table.residual[points, None, None] / _LEAST_RESIDUAL)
        factors = np.where((own <= limits) & (given < 0.5), own, 0)
        return self._team.broadcast(factors.max(axis=(1, 2)))

    def attempt(self, space: Subspace, points: np.ndarray, centre: Anchor | None = None) -> Attempt:
        coordinates = np.empty((len(points), self.sought, space.size))
        ratios = np.empty(len(points))
        for start in range(0, len(points), self._batch):
            some = points[(batch := slice(start, start + self._batch))]
            sources, scales = self._sources(some)
            coordinates[batch], _, left, residuals = self._reduced(space, some, (sources, scales))
            ratios[batch] = residuals / self._tol
            if len(rows := np.flatnonzero((residuals <= self._tol) & self.pending[some])):
                found, some = coordinates[start + rows], some[rows]
                self._table.readouts[some] = found @ space.readouts[len(self._traces) :].T
                self._table.residual[some] = residuals[rows]
                norms = self._team.norms(sources[rows].T).T, left[rows]
                factors = self._store(some, np.linalg.norm(found, axis=2), *norms)
                ratios[start + rows] = np.maximum(ratios[start + rows], factors)
                self._table.finish(some[factors <= 1])
            self.solver.heartbeat()
        self.solver.counts["reduced_solves"] += len(points)
        return Attempt(coordinates, ratios)

    def _reduced(
        self, space: Subspace, points: np.ndarray, sources: tuple[np.ndarray, np.ndarray]
    ) -> tuple[np.ndarray, ...]:
        """Least squares: coordinates, full-space residuals, their norms, and each point's worst.

        The norms count the trace too, and the worst is relative.
        """
        team, weights, (remainder, scales) = self._team, self.weights[points], sources
        coordinates = np.zeros((len(points), self.sought, space.size))
        traces = space.readouts[: len(self._traces)]
        # The normal equations square the condition number, and a second pass wins that back.
        for _ in range(2):
            overlaps = space.image_overlaps(weights, remainder) - coordinates @ traces.T @ traces
            found = reduced.solve(space, weights, overlaps, trace=traces)
            coordinates += (steps := np.nan_to_num(found.coordinates))
            images = space.apply(weights.repeat(self.sought, axis=0), np.concatenate(steps))
            remainder = remainder - images.reshape(remainder.shape)
            left = np.linalg.norm(coordinates @ traces.T, axis=2)
            left = np.hypot(left, team.norms(remainder.T).T)
            worst = team.broadcast((left / scales).max(axis=1))
            rounding = EPS * (found.pivots[:, 1] / np.maximum(found.pivots[:, 0], 1e-100)) ** 2
            if not np.any((worst > self._tol) & (worst < 1e4 * rounding)):
                break
        return coordinates, remainder, left, worst

    def anchors(
        self, points: np.ndarray, space: Subspace | None, recycle: bool
    ) -> Iterator[Anchor]:
        for point in points:
            self.solver.heartbeat()
            yield Anchor(point, self._solve(point, space, recycle))

    def _solve(self, point: int, space: Subspace | None, recycle: bool) -> np.ndarray:
        solver, table, only = self.solver, self._table, np.array([point])
        solver.move_to(self.weights[point])
        (sources,), (scales,) = given = self._sources(only)
        guess = None
        if space is not None and not solver.is_direct:
            guess = space.basis.combine(self._reduced(space, only, given)[0][0].T)
        target = self._tol * scales * (_SNAPSHOT_MARGIN if recycle else 1)
        solution = solver.solve(sources.T, target, guess=guess)
        if not (residual := self._team.broadcast((solution.residuals / scales).max())) <= self._tol:
            remedy, table.residual[point] = solver.remedy(solution.failure), residual
            table.reasons[int(point)] = above_tol(residual, solution.failure, remedy, "response's ")
        else:
            if solver.is_direct or solver.counts["anchors"] < _ITERATIVE_ESTIMATES:
                self._estimate_condition(point)
            if (factor := self._store_full(point, sources, scales, solution)) > 1:
                target = solution.residuals * (_SNAPSHOT_MARGIN if recycle else 0.5) / factor
                solution = solver.solve(sources.T, target, guess=solution.vectors)
                self._store_full(point, sources, scales, solution)
        solver.counts["anchors"] += 1
        table.anchor[point] = True
        table.finish(point)
        if point in table.reasons or not self._team.norms(solution.vectors).any():
            return sources.T[:, :0]
        if recycle and solver.is_direct:
            return self._expanded(point, solution.vectors, space or self.subspace(self._series))
        return solution.vectors

    def _store_full(
        self, point: int, sources: np.ndarray, scales: np.ndarray, solution: Solution
    ) -> float:
        self._table.residual[point] = self._team.broadcast((solution.residuals / scales).max())
        self._table.readouts[point] = self._team.sum(solution.vectors.T @ self._functionals)
        norms = self._team.norms(solution.vectors), self._team.norms(sources.T), solution.residuals
        return self._store(np.array([point]), *(norm[None] for norm in norms))[0]

    def _estimate_condition(self, point: int) -> None:
        """An adjoint solve shows the slow modes that the readouts see and the sources miss."""
        units = self._functionals / np.where(self._norms > 0, self._norms, np.inf)
        mixed = units.sum(axis=1, keepdims=True)
        found = self.solver.solve(mixed, 0.03, transpose=True)
        known = self._table.sensitivities
        known[point] = np.fmax(known[point], self._team.norms(found.vectors))
        self._table.has_condition[point] = True

    def _expanded(self, point: int, answer: np.ndarray, space: Subspace) -> np.ndarray:
        """The answer, and Krylov vectors for the points around it from the same factors.

        Each step applies them to the worst residuals that `space` leaves there, and adds the
        result to it. Unlike a series, this takes no derivative of the sources.
        """
        space.extend(answer)
        found, others = [answer], np.flatnonzero(self.pending & self._is_own)
        distances = geometry.distances(self.parameters[others], self.parameters[point])
        outwards = others[distances.argsort()]
        near = outwards[: max(len(others) // 2, _TRIAL_POINTS)]
        dimensions, random = self.parameters.shape[1], np.random.default_rng(point)
        room = self._series // self.sought - 1
        while room and len(near):
            trials = random.choice(near, min(len(near), _TRIAL_POINTS * dimensions), replace=False)
            _, remainder, _, worst = self._reduced(space, trials, self._sources(trials))
            chosen = np.argsort(-worst)[: min(room, dimensions**2)]
            if worst.max() <= self._tol:
                break
            found.append(self.solver.solve(np.concatenate(remainder[chosen]).T, np.inf).vectors)
            space.extend(found[-1])
            room -= len(chosen)
        return np.hstack(found)
