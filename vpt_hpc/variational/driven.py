"""A(w) X = B over many points, where B varies too, as the covering algorithm sees it."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from ..linalg.solvers import ROUNDING, Solver
from . import geometry
from .problem import Attempt
from .subspace import Subspace

Sources = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""For some points: this rank's rows of B as (points, columns, rows), and each column's scale."""

_SNAPSHOT_MARGIN = 0.1
_BATCH_ENTRIES, _MAX_BATCH = 1 << 20, 32
_PROBES = 8


class DrivenProblem:
    """A column is accepted when its residual is at most `tol` times its scale.

    `readouts[point]` is XᵀF for the `functionals` F. An LU anchor gives up to `series` vectors.
    """

    def __init__(
        self,
        solver: Solver,
        weights: np.ndarray,
        places: np.ndarray,
        sources: Sources,
        sought: int,
        functionals: np.ndarray,
        tol: float,
        series: int,
    ) -> None:
        self._solver, self._operator, self._team = solver, solver.operator, solver.operator.team
        self._weights, self._sources, self._functionals = weights, sources, functionals
        self._tol, self._series = tol, series
        self.places, self.sought, self.resolution = places, sought, tol / 100
        self.pending = np.zeros(len(places), bool)
        self.anchors = np.zeros(len(places), bool)
        self.residuals = np.full(len(places), np.nan)
        self.readouts = np.full((len(places), sought, functionals.shape[1]), np.nan)
        self.reasons: dict[int, str] = {}
        self._batch = int(np.clip(_BATCH_ENTRIES // (sought * self._operator.size), 1, _MAX_BATCH))

    def subspace(self, capacity: int) -> Subspace:
        return Subspace(self._operator, self._functionals, capacity)

    def attempt(self, space: Subspace, points: np.ndarray) -> Attempt:
        coordinates = np.empty((len(points), self.sought, space.size))
        residuals = np.empty(len(points))
        for start in range(0, len(points), self._batch):
            batch = slice(start, start + self._batch)
            coordinates[batch], _, residuals[batch] = self._reduced(space, points[batch])
            self._solver.heartbeat()
        passed = (residuals <= self._tol) & self.pending[points]
        accepted = points[passed]
        self.readouts[accepted] = coordinates[passed] @ space.readouts.T
        self.residuals[accepted], self.pending[accepted] = residuals[passed], False
        self._solver.counts["reduced_solves"] += len(points)
        return Attempt(coordinates, residuals / self._tol)

    def _reduced(
        self, space: Subspace, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Least squares: coordinates, full-space residuals, and each point's worst relative one."""
        team, weights, images = self._team, self._weights[points], space.images
        remainder, scales = self._sources(points)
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
            rounding = np.finfo(float).eps * _condition(factors)
            if not np.any((worst > self._tol) & (worst < 1e4 * team.broadcast(rounding))):
                break
        return coordinates, remainder, worst

    def anchor(self, point: int, space: Subspace | None, expand: bool) -> np.ndarray:
        solver, only = self._solver, np.array([point])
        solver.heartbeat()
        solver.move_to(self._weights[point])
        (sources,), (scales,) = self._sources(only)
        guess = None
        if space is not None and not solver.is_direct:
            guess = space.basis.combine(self._reduced(space, only)[0][0].T)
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
        self.readouts[point] = self._team.sum(solution.vectors.T @ self._functionals)
        if not self._team.norms(solution.vectors).any():
            return sources.T[:, :0]
        if expand and solver.is_direct:
            return self._expanded(point, solution.vectors, space or self.subspace(self._series))
        return solution.vectors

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
            _, remainder, worst = self._reduced(space, probes)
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
