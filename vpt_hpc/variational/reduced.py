"""The steady-state problem in a subspace, whose first readout is the trace."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .subspace import Subspace

_BATCH_ENTRIES = 1 << 18


@dataclass(frozen=True)
class ReducedStates:
    """States in a subspace, a row a point: coordinates of unit trace, and the full-space ‖Lρ‖.

    `sensitivities` are ‖L⁻ᵀf‖ within the subspace: how much a unit residual can change f·ρ. The
    first f is ρ/‖ρ‖ and the others are the readouts after the trace.
    """

    coordinates: np.ndarray
    residuals: np.ndarray
    sensitivities: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "ReducedStates":
        return ReducedStates(*(array[rows] for array in vars(self).values()))

    def misses(self, allowed: np.ndarray, max_error: float) -> np.ndarray:
        """The rows whose residual, or the state's error that it may hide, is too large."""
        with np.errstate(invalid="ignore"):
            is_inexact = self.residuals * self.sensitivities[:, 0] > max_error
        return np.flatnonzero((self.residuals > allowed) | is_inexact)

    def improve(self, rows: np.ndarray, other: "ReducedStates") -> None:
        """Take over those of the other's answers, one for each of `rows`, that are better."""
        better = other.residuals < self.residuals[rows]
        for name, array in vars(self).items():
            array[rows[better]] = getattr(other, name)[better]


def galerkin_first(
    space: Subspace, weights: np.ndarray, allowed: np.ndarray, max_error: float = np.inf
) -> ReducedStates:
    """The paper's Galerkin solve at each row of `weights`, then least squares where it fails."""
    states = galerkin(space, weights)
    if len(missed := states.misses(allowed, max_error)):
        states.improve(missed, least_squares(space, weights[missed]))
    return states


def least_squares_first(
    space: Subspace, weights: np.ndarray, allowed: np.ndarray, max_error: float = np.inf
) -> ReducedStates:
    """Least squares, then Galerkin where rounding may be why it fails.

    A Liouvillian is nearly antisymmetric, so in a large basis Galerkin meets spurious poles.
    The normal equations have none and take half the time, but square the condition number.
    """
    states = least_squares(space, weights)
    if len(missed := states.misses(allowed, max_error)):
        largest = np.square(weights[missed]) @ np.einsum("kkjj->kj", space.gram()).max(axis=1)
        rounding = np.finfo(float).eps * largest * states.sensitivities[missed, 0]
        missed = space.operator.team.broadcast(missed[~(rounding < 0.1 * states.residuals[missed])])
    if len(missed):
        states.improve(missed, galerkin(space, weights[missed]))
    return states


def galerkin(space: Subspace, weights: np.ndarray) -> ReducedStates:
    """Solve (QᵀLQ − ττᵀ) q ∝ τ, where τ is the trace."""
    return _states(space, weights, is_galerkin=True)


def least_squares(space: Subspace, weights: np.ndarray) -> ReducedStates:
    """Minimise ‖LQq‖ at unit trace τ·q, by solving ((LQ)ᵀLQ + ττᵀ) q ∝ τ."""
    return _states(space, weights, is_galerkin=False)


def _states(space: Subspace, weights: np.ndarray, is_galerkin: bool) -> ReducedStates:
    trace = space.readouts[0] / np.linalg.norm(space.readouts[0])
    right_sides = np.broadcast_to(trace, (len(weights), 1, space.size))
    found = solve(space, weights, right_sides, is_galerkin, trace, space.readouts[1:])
    states = given_states(space, weights, found.coordinates[:, 0])
    with np.errstate(all="ignore"):
        # A small pivot shows a slow mode even if ρ does not overlap it.
        own = found.adjoints[:, 0] / np.linalg.norm(found.coordinates[:, 0], axis=1)
        found.adjoints[:, 0] = np.maximum(own, 0.1 / found.pivots[:, 0])
    states.sensitivities[:] = np.where(np.isnan(found.adjoints), np.inf, found.adjoints)
    return states


class Solved(NamedTuple):
    """Reduced solutions, one row a point, and NaN where the matrix is singular.

    `pivots` has the smallest and the largest. `adjoints` has the norms of the traceless adjoint
    solutions, for the first solution and then for each functional.
    """

    coordinates: np.ndarray
    pivots: np.ndarray
    adjoints: np.ndarray


def solve(
    space: Subspace,
    weights: np.ndarray,
    right_sides: np.ndarray,
    is_galerkin: bool = False,
    trace: np.ndarray | None = None,
    functionals: np.ndarray | None = None,
    ridge: float = 0,
) -> Solved:
    """Solve with QᵀAQ − ττᵀ, or else with (AQ)ᵀAQ + ττᵀ, sharing the points among the ranks.

    `right_sides` have the shape (points, columns, size). A `ridge` is relative to the diagonal.
    Without `functionals`, τ may have several rows.
    """
    team, size = space.operator.team, space.size
    mine = np.array(team.share(len(weights)), int)
    first, second = np.triu_indices(weights.shape[1])
    terms = space.projected() if is_galerkin else space.normal_terms()
    factors = weights[mine] if is_galerkin else weights[mine][:, first] * weights[mine][:, second]
    if trace is not None:
        border = np.atleast_2d(trace).T @ np.atleast_2d(trace)
        terms = np.concatenate([terms, [-border if is_galerkin else border]])
        factors = np.c_[factors, np.ones(len(mine))]
    given = np.zeros((0, size))
    if functionals is not None and trace is not None:
        given = np.vstack([trace, functionals, trace])
    empty = (np.empty((len(mine), width)) for width in (2, len(given[1:])))
    found = Solved(np.ascontiguousarray(right_sides[mine]), *empty)
    step = max(4, _BATCH_ENTRIES // size**2)  # so that the matrices stay in cache
    for batch in (slice(start, start + step) for start in range(0, len(mine), step)):
        matrices = (factors[batch] @ terms.reshape(len(terms), -1)).reshape(-1, size, size)
        diagonals, adjoints = np.einsum("pjj->pj", matrices), np.tile(given, (len(matrices), 1, 1))
        diagonals *= 1 + ridge
        for arrays in zip(matrices, found.coordinates[batch], adjoints, strict=True):
            (_by_lu if is_galerkin else _by_cholesky)(*arrays)
        found.pivots[batch] = np.c_[np.abs(diagonals).min(axis=1), np.abs(diagonals).max(axis=1)]
        if len(given):
            with np.errstate(all="ignore"):
                own = np.tile(given[-1], (len(matrices), 1)) if is_galerkin else adjoints[:, -1]
                own = own / np.linalg.norm(own, axis=1, keepdims=True)
                adjoints -= (adjoints @ own[..., None]) * own[:, None]
                found.adjoints[batch] = np.linalg.norm(adjoints[:, :-1], axis=2)
    return Solved(*map(np.concatenate, zip(*team.gather(found), strict=True)))


# LAPACK reads a row-major matrix as its transpose, which saves every copy.
def _by_lu(matrix: np.ndarray, x: np.ndarray, adjoints: np.ndarray) -> None:
    factors, pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
    lapack.dgetrs(factors, pivots, x.T, trans=1, overwrite_b=True)
    if len(adjoints):
        adjoints[0] = x[0]
        lapack.dgetrs(factors, pivots, adjoints.T, overwrite_b=True)


def _by_cholesky(matrix: np.ndarray, x: np.ndarray, adjoints: np.ndarray) -> None:
    factor, _, failed = lapack.dposv(matrix.T, x.T, lower=True, overwrite_a=True, overwrite_b=True)
    if failed:
        x[:] = np.nan
    if len(adjoints):  # half a solve gives their norms
        adjoints[0] = x[0]
        lapack.dtrtrs(factor, adjoints.T, lower=True, overwrite_b=True)


def given_states(space: Subspace, weights: np.ndarray, coordinates: np.ndarray) -> ReducedStates:
    """Normalise and check some coordinates. Those that are no numbers get an infinite residual."""
    with np.errstate(all="ignore"):
        coordinates = coordinates / (coordinates @ space.readouts[0])[:, None]
    is_broken = ~(np.abs(coordinates).max(axis=1) < 1e50)
    coordinates[is_broken] = 0
    residuals = np.where(is_broken, np.inf, space.residual_norms(weights, coordinates))
    # Ranks must agree to the last bit, or they take different branches and hang.
    residuals = space.operator.team.broadcast(residuals)
    return ReducedStates(coordinates, residuals, np.zeros((len(weights), len(space.readouts))))
