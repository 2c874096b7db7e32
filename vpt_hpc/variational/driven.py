"""A(w) X = B over many points, where B varies too, as the covering algorithm sees it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ..linalg.solvers import ROUNDING, Solution, Solver
from . import geometry
from .error_control import EPS, interpolated
from .problem import Attempt
from .subspace import Subspace

Sources = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""For some points: this rank's rows of B as (points, columns, rows), and each column's scale."""

_SNAPSHOT_MARGIN = 0.1
_BATCH_ENTRIES, _MAX_BATCH = 1 << 20, 32
_PROBES = 8
_ITERATIVE_AUDITS = 3
_TIGHTENING, _LEAST_RESIDUAL = 1000, 1e-12


@dataclass(frozen=True)
class Accuracy:
    """`tol` bounds the residuals, and `ratios` gives each readout's error over what is allowed.

    `doubts` are the errors of the sources at each point, and `sensitivities` the least that ‖A⁻¹‖
    is taken to be.
    """

    tol: float
    ratios: Callable[[np.ndarray, np.ndarray], np.ndarray]
    doubts: np.ndarray
    sensitivities: np.ndarray


class DrivenProblem:
    """A column is accepted when its residual is at most `tol` times its scale.

    It is held to less where that brings its readouts within `rtol`. `readouts[point]` is XᵀF for
    the `functionals` F. An LU anchor gives up to `series` vectors.
    """

    def __init__(
        self,
        solver: Solver,
        weights: np.ndarray,
        places: np.ndarray,
        sources: Sources,
        functionals: np.ndarray,
        accuracy: Accuracy,
        series: int,
    ) -> None:
        self._solver, self._operator, self._team = solver, solver.operator, solver.operator.team
        self._weights, self._sources, self._functionals = weights, sources, functionals
        self._accuracy, self._tol, self._series = accuracy, accuracy.tol, series
        self.places, self.resolution = places, accuracy.tol / 100
        self.sought = sought = accuracy.doubts.shape[1]
        self.pending = np.zeros(len(places), bool)
        self.anchors = np.zeros(len(places), bool)
        self.residuals = np.full(len(places), np.nan)
        self.readouts = np.full((len(places), sought, functionals.shape[1]), np.nan)
        self.reasons: dict[int, str] = {}
        self._batch = int(np.clip(_BATCH_ENTRIES // (sought * self._operator.size), 1, _MAX_BATCH))
        self._norms = self._team.norms(functionals)
        self._leftovers = np.full((len(places), sought), np.nan)
        self._sensitivities = accuracy.sensitivities.astype(float)[:, None]
        self._audits: list[int] = []

    def subspace(self, capacity: int) -> Subspace:
        return Subspace(self._operator, self._functionals, capacity)

    def errors(self, points: np.ndarray) -> np.ndarray:
        """Bounds on those of the readouts, once all points are solved."""
        nearby = interpolated(self._sensitivities, np.array(self._audits, int), self.places, points)
        self._sensitivities[points] = np.maximum(self._sensitivities[points], nearby)
        return self._bounds(points, self._leftovers[points] + self._accuracy.doubts[points])

    def _bounds(self, points: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        return np.multiply.outer(self._sensitivities[points] * residuals, self._norms)

    def _store(
        self, points: np.ndarray, sizes: np.ndarray, sources: np.ndarray, leftovers: np.ndarray
    ) -> np.ndarray:
        """From the norms of X, B and the residuals: by what factor those must fall for `rtol`."""
        gains = np.max(sizes / np.maximum(sources, 1e-300), axis=1, keepdims=True)
        self._sensitivities[points] = np.maximum(self._sensitivities[points], gains)
        rows = np.sqrt(np.abs(np.sum((w := self._weights[points]) @ self._operator.metric * w, 1)))
        self._leftovers[points] = leftovers + EPS * rows[:, None] * sizes
        own, given = (
            self._accuracy.ratios(self.readouts[points], self._bounds(points, part))
            for part in (2 * leftovers, self._accuracy.doubts[points])
        )
        limits = np.minimum(_TIGHTENING, self.residuals[points] / _LEAST_RESIDUAL)[:, None, None]
        return self._team.broadcast(
            np.where((own <= limits) & (given < 0.5), own, 0).max(axis=(1, 2))
        )

    def attempt(self, space: Subspace, points: np.ndarray) -> Attempt:
        coordinates, excess = (
            np.empty((len(points), self.sought, space.size)),
            np.empty(len(points)),
        )
        for start in range(0, len(points), self._batch):
            some = points[(batch := slice(start, start + self._batch))]
            sources, scales = self._sources(some)
            coordinates[batch], left, residuals = self._reduced(space, some, (sources, scales))
            excess[batch] = residuals / self._tol
            if len(rows := np.flatnonzero((residuals <= self._tol) & self.pending[some])):
                found, some = coordinates[start + rows], some[rows]
                self.readouts[some], self.residuals[some] = (
                    found @ space.readouts.T,
                    residuals[rows],
                )
                norms = (self._team.norms(part[rows].T).T for part in (sources, left))
                factors = self._store(some, np.linalg.norm(found, axis=2), *norms)
                excess[start + rows] = np.maximum(excess[start + rows], factors)
                self.pending[some[factors <= 1]] = False
            self._solver.heartbeat()
        self._solver.counts["reduced_solves"] += len(points)
        return Attempt(coordinates, excess)

    def _reduced(
        self, space: Subspace, points: np.ndarray, sources: tuple[np.ndarray, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Least squares: coordinates, full-space residuals, and each point's worst relative one."""
        team, weights, images = self._team, self._weights[points], space.images
        remainder, scales = sources
        normal = np.tensordot(weights[:, :, None] * weights[:, None], space.gram(), 2)
        factors = [lapack.dpotrf(matrix.T, lower=True, overwrite_a=True) for matrix in normal]
        coordinates = np.zeros((len(points), self.sought, space.size))
        shape = *coordinates.shape, weights.shape[1]
        # The normal equations square the condition number, and a second pass wins that back.
        for _ in range(2):
            overlaps = team.sum(remainder.reshape(len(points) * self.sought, -1) @ images.T)
            slopes = np.einsum("pcmk,pk->pcm", overlaps.reshape(shape), weights)
            steps = np.zeros_like(coordinates)
            for step, (factor, failed), slope in zip(steps, factors, slopes, strict=True):
                step[:] = 0 if failed else lapack.dpotrs(factor, slope.T, lower=True)[0].T
            steps = team.broadcast(steps)
            mixing = (steps[..., None] * weights[:, None, None]).reshape(-1, len(images))
            remainder = remainder - (mixing @ images).reshape(remainder.shape)
            coordinates += steps
            norms = np.sqrt(team.sum(np.einsum("pcr,pcr->pc", remainder, remainder)))
            worst = team.broadcast((norms / scales).max(axis=1))
            rounding = EPS * _condition(factors)
            if not np.any((worst > self._tol) & (worst < 1e4 * team.broadcast(rounding))):
                break
        return coordinates, remainder, worst

    def anchor(self, point: int, space: Subspace | None, expand: bool) -> np.ndarray:
        solver, only = self._solver, np.array([point])
        solver.heartbeat()
        solver.move_to(self._weights[point])
        (sources,), (scales,) = given = self._sources(only)
        guess = None
        if space is not None and not solver.is_direct:
            guess = space.basis.combine(self._reduced(space, only, given)[0][0].T)
        target = self._tol * scales * (_SNAPSHOT_MARGIN if expand else 1)
        solution = solver.solve(sources.T, target, guess=guess)
        solver.counts["anchors"] += 1
        self.pending[point], self.anchors[point] = False, True
        self.residuals[point] = residual = self._team.broadcast((solution.residuals / scales).max())
        if not residual <= self._tol:
            other = "ilu" if solver.is_direct else "lu"
            remedy = "Raise tol" if solution.failure == ROUNDING else f'Try linear = "{other}"'
            cause = f"is above tol because of {solution.failure}. {remedy}"
            self.reasons[int(point)] = f"the response's residual {residual:.1e} {cause}"
            return sources.T[:, :0]
        if solver.is_direct or len(self._audits) < _ITERATIVE_AUDITS:
            self._audit(point)
        if (factor := self._store_full(point, sources, scales, solution)) > 1:
            target = solution.residuals * (_SNAPSHOT_MARGIN if expand else 0.5) / factor
            solution = solver.solve(sources.T, target, guess=solution.vectors)
            self._store_full(point, sources, scales, solution)
        if not self._team.norms(solution.vectors).any():
            return sources.T[:, :0]
        if expand and solver.is_direct:
            return self._expanded(point, solution.vectors, space or self.subspace(self._series))
        return solution.vectors

    def _store_full(
        self, point: int, sources: np.ndarray, scales: np.ndarray, solution: Solution
    ) -> float:
        self.residuals[point] = self._team.broadcast((solution.residuals / scales).max())
        self.readouts[point] = self._team.sum(solution.vectors.T @ self._functionals)
        norms = self._team.norms(solution.vectors), self._team.norms(sources.T), solution.residuals
        return self._store(np.array([point]), *(norm[None] for norm in norms))[0]

    def _audit(self, point: int) -> None:
        """An adjoint solve shows the slow modes that the readouts see and the sources miss."""
        units = self._functionals / np.where(self._norms > 0, self._norms, np.inf)
        mixed = units.sum(axis=1, keepdims=True)
        found = self._solver.solve(mixed, 0.03, transpose=True)
        self._sensitivities[point] = np.fmax(
            self._sensitivities[point], self._team.norms(found.vectors)
        )
        self._audits.append(point)

    def _expanded(self, point: int, answer: np.ndarray, space: Subspace) -> np.ndarray:
        """The answer, and Krylov vectors for the points around it from the same factors.

        Each step applies them to the worst residuals that `space` leaves there, and adds the
        result to it. Unlike a series, this takes no derivative of the sources.
        """
        space.extend(answer)
        found, others = [answer], np.flatnonzero(self.pending)
        outwards = others[geometry.distances(self.places[others], self.places[point]).argsort()]
        near = outwards[: max(len(others) // 2, _PROBES)]
        dimensions, random = self.places.shape[1], np.random.default_rng(point)
        room = self._series // self.sought - 1
        while room and len(near):
            probes = random.choice(near, min(len(near), _PROBES * dimensions), replace=False)
            _, remainder, worst = self._reduced(space, probes, self._sources(probes))
            chosen = np.argsort(-worst)[: min(room, dimensions**2)]
            if worst.max() <= self._tol:
                break
            found.append(self._solver.solve(np.concatenate(remainder[chosen]).T, np.inf).vectors)
            space.extend(found[-1])
            room -= len(chosen)
        return np.hstack(found)


def _condition(factors: list[tuple[np.ndarray, int]]) -> np.ndarray:
    """A lower bound on that of each matrix, from its Cholesky factor."""
    pivots = np.abs([factor.diagonal() for factor, _ in factors])
    return (pivots.max(axis=1) / np.maximum(pivots.min(axis=1), 1e-100)) ** 2
