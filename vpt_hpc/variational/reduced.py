"""The steady-state problem in a subspace, whose first readout is the trace."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .subspace import Subspace

_BATCH_ENTRIES = 1 << 17
_LEAST_SQUARES_ROWS = 300
_LEAST_SQUARES_REACH = 10
"""Least squares costs ten Galerkin solves, and seldom lowers a residual by more than this."""


@dataclass(frozen=True)
class ReducedStates:
    """One row a point: coordinates with unit trace, and ‖Lρ‖ in the full space.

    `sensitivities` are ‖L⁻ᵀf‖ within the subspace: how much a unit residual can change f·ρ. The
    first f is ρ/‖ρ‖ and the others are the readouts after the trace.
    """

    coordinates: np.ndarray
    residuals: np.ndarray
    sensitivities: np.ndarray


def steady_states(space: Subspace, weights: np.ndarray, allowed: np.ndarray) -> ReducedStates:
    """Galerkin at each row of `weights`, then least squares where that misses `allowed`."""
    team = space.operator.team
    mine = np.array(team.share(len(weights)), int)
    coordinates, sensitivities = map(team.concatenate, _galerkin(space, weights[mine]))
    residuals = _checked_residuals(space, weights, coordinates)

    missed = residuals > allowed
    if not space.is_tall:
        is_small = weights.shape[1] * space.size <= _LEAST_SQUARES_ROWS
        is_near = (residuals < _LEAST_SQUARES_REACH * allowed) | np.isinf(residuals)
        missed &= is_small & is_near
    if missed.any():
        factors, retried = space.image_factors(), weights[missed]
        found = [_least_squares(factors, space.readouts[0], retried[n]) for n in team.share(len(retried))]
        coordinates[missed] = team.concatenate(np.reshape(found, (len(found), space.size)))
        residuals[missed] = _checked_residuals(space, retried, coordinates[missed])
    return ReducedStates(coordinates, residuals, sensitivities)


def given_states(space: Subspace, weights: np.ndarray, coordinates: np.ndarray) -> ReducedStates:
    """Normalise and check coordinates found in some other way, which gives no sensitivities."""
    with np.errstate(all="ignore"):
        coordinates = coordinates / (coordinates @ space.readouts[0])[:, None]
    residuals = _checked_residuals(space, weights, coordinates)
    return ReducedStates(coordinates, residuals, np.zeros((len(weights), len(space.readouts))))


def _checked_residuals(space: Subspace, weights: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """Infinite for the rows of `coordinates` that are no numbers, which are set to zero."""
    is_broken = ~(np.abs(coordinates).max(axis=1) < 1e50)
    coordinates[is_broken] = 0
    residuals = np.where(is_broken, np.inf, space.residual_norms(weights, coordinates))
    # Ranks must agree to the last bit, or they take different branches and hang.
    return space.operator.team.broadcast(residuals)


def _galerkin(space: Subspace, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve (QᵀLQ − ττᵀ) q ∝ τ, where τ is the trace, and the adjoint problems beside it."""
    size, trace = space.size, space.readouts[0]
    direction = trace / np.linalg.norm(trace)
    terms = np.vstack([space.projected.reshape(-1, size**2), -np.outer(direction, direction).ravel()])
    weights = np.c_[weights, np.ones(len(weights))]
    coordinates = np.empty((len(weights), size))
    sensitivities = np.empty((len(weights), len(space.readouts)))
    step = max(1, _BATCH_ENTRIES // size**2)
    with np.errstate(all="ignore"):
        for start in range(0, len(weights), step):
            batch = slice(start, start + step)
            matrices = (weights[batch] @ terms).reshape(-1, size, size)
            adjoints = np.tile(space.readouts, (len(matrices), 1, 1))
            # LAPACK reads a row-major matrix as its transpose, which saves every copy.
            for matrix, state, adjoint in zip(matrices, coordinates[batch], adjoints, strict=True):
                factors, pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
                state[:] = adjoint[0] = lapack.dgetrs(factors, pivots, direction, trans=1)[0]
                lapack.dgetrs(factors, pivots, adjoint.T, overwrite_b=True)
            adjoints -= (adjoints @ direction)[..., None] * direction
            sensitivities[batch] = np.linalg.norm(adjoints, axis=2)
        sensitivities[:, 0] /= np.linalg.norm(coordinates, axis=1)
        coordinates /= (coordinates @ trace)[:, None]
    return coordinates, np.nan_to_num(sensitivities, nan=np.inf, posinf=np.inf)


def _least_squares(factors: np.ndarray, trace: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The q with unit trace and the smallest ‖Σ w_k R[k] q‖."""
    stacked = np.vstack([trace, np.tensordot(weights, factors, 1), np.zeros((len(trace),) * 2)])
    stacked = stacked[: max(len(trace), 1 + factors.shape[1])]
    coordinates = lapack.dgels(stacked, np.eye(len(stacked), 1))[1][: len(trace), 0]
    with np.errstate(all="ignore"):
        return coordinates / (coordinates @ trace)
