"""The steady-state problem in a subspace, whose first readout is the trace."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .subspace import Subspace

_BATCH_ENTRIES = 1 << 16


@dataclass(frozen=True)
class ReducedStates:
    """One row a point: coordinates with unit trace, and ‖Lρ‖ in the full space.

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
    trace = space.readouts[0] / np.linalg.norm(space.readouts[0])

    def solve(matrices: np.ndarray, states: np.ndarray) -> np.ndarray:
        adjoints = np.tile(space.readouts, (len(matrices), 1, 1))
        # LAPACK reads a row-major matrix as its transpose, which saves every copy.
        for matrix, state, adjoint in zip(matrices, states, adjoints, strict=True):
            factors, pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
            state[:] = adjoint[0] = lapack.dgetrs(factors, pivots, trace, trans=1)[0]
            lapack.dgetrs(factors, pivots, adjoint.T, overwrite_b=True)
        return _at_least_pivots(adjoints - (adjoints @ trace)[..., None] * trace, matrices, states)

    return _solved(space, weights, solve, [*space.projected(), -np.outer(trace, trace)], weights)


def least_squares(space: Subspace, weights: np.ndarray) -> ReducedStates:
    """Minimise ‖LQq‖ at unit trace τ·q, by solving ((LQ)ᵀLQ + ττᵀ) q ∝ τ."""
    trace = space.readouts[0] / np.linalg.norm(space.readouts[0])

    def solve(matrices: np.ndarray, states: np.ndarray) -> np.ndarray:
        halves = np.tile(space.readouts, (len(matrices), 1, 1))
        traces = np.empty_like(states)
        for matrix, state, half, own in zip(matrices, states, halves, traces, strict=True):
            factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
            own[:] = np.nan if failed else lapack.dtrtrs(factor, trace, lower=True)[0]
            state[:] = half[0] = lapack.dtrtrs(factor, own, lower=True, trans=1)[0]
            lapack.dtrtrs(factor, half.T, lower=True, overwrite_b=True)
        traces /= np.linalg.norm(traces, axis=1, keepdims=True)
        halves -= (halves @ traces[..., None]) * traces[:, None]
        return _at_least_pivots(halves, matrices, states)

    gram, (first, second) = space.gram(), np.triu_indices(weights.shape[1])
    terms = [
        gram[j, k] + gram[k, j] if j < k else gram[j, k] for j, k in zip(first, second, strict=True)
    ]
    return _solved(
        space,
        weights,
        solve,
        [*terms, np.outer(trace, trace)],
        weights[:, first] * weights[:, second],
    )


def _at_least_pivots(adjoints: np.ndarray, factors: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The adjoints' norms. A small pivot shows a slow mode even if ρ does not overlap it."""
    norms = np.linalg.norm(adjoints, axis=2)
    smallest = np.abs(np.einsum("pjj->pj", factors)).min(axis=1)
    norms[:, 0] = np.maximum(norms[:, 0] / np.linalg.norm(states, axis=1), 0.1 / smallest)
    return norms


def _solved(
    space: Subspace,
    weights: np.ndarray,
    solve: Callable[[np.ndarray, np.ndarray], np.ndarray],
    terms: list[np.ndarray],
    term_weights: np.ndarray,
) -> ReducedStates:
    """Share the points among the ranks. The last of the `terms` has weight 1."""
    team = space.operator.team
    mine = np.c_[term_weights, np.ones(len(weights))][np.array(team.share(len(weights)), int)]
    coordinates = np.empty((len(mine), space.size))
    sensitivities = np.empty((len(mine), len(space.readouts)))
    with np.errstate(all="ignore"):
        for batch, matrices in weighted_sums(mine, np.array(terms)):
            sensitivities[batch] = solve(matrices, coordinates[batch])
    states = given_states(space, weights, team.concatenate(coordinates))
    states.sensitivities[:] = np.nan_to_num(
        team.concatenate(sensitivities), nan=np.inf, posinf=np.inf
    )
    return states


def weighted_sums(weights: np.ndarray, terms: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Σ_k w_k terms[k] for each row w, a few rows at a time so that they stay in cache."""
    step = max(4, _BATCH_ENTRIES // terms[0].size)
    for start in range(0, len(weights), step):
        batch = slice(start, start + step)
        yield batch, (weights[batch] @ terms.reshape(len(terms), -1)).reshape(-1, *terms.shape[1:])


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
