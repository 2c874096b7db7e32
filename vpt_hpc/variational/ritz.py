"""Eigenpairs within a subspace, judged by their residuals in the full space.

If the subspace has a functional, that is also its first vector, and every mode is orthogonal to it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from .eigenvalue_errors import normwise_error
from .error_control import EPS
from .subspace import Subspace

Ranking = Callable[[np.ndarray], np.ndarray]
"""Maps eigenvalues to rates. The mode with the lowest one *leads*."""

_PLAUSIBLE = 0.2
"""A Ritz pair whose residual is above this much of the damping stands for no mode."""
_CLOSE, _TIED = 0.3, 0.03
_UNCERTAINTY = 0.1
"""The error of a Ritz value, as a share of its residual."""
_CONTENDING = 1e-4
"""A Ritz pair with a residual below this much of the damping is surely a mode."""
_UNSEEN = 10
"""For the part of the left eigenvector that lies outside a subspace."""


@dataclass(frozen=True)
class RitzPair:
    """The leading mode as a unit vector. A `competitor` is a rougher one that may be ahead of it.

    `cluster_size` counts the Ritz values close behind it. One that ties with it is `lag` ahead.
    `contenders` are the eigenvalues that only a smaller residual can rank.
    `error` is the eigenvalue's, and `is_zero` says that its rate is zero within rounding.
    """

    eigenvalue: complex
    vector: np.ndarray
    residual: float
    cluster_size: int = 0
    competitor: np.ndarray | None = None
    lag: float = 0.0
    contenders: tuple[complex, ...] = ()
    error: float = np.inf
    is_zero: bool = False


def leading_pair(
    space: Subspace, weights: np.ndarray, rank: Ranking, damping: float, allowed: float
) -> RitzPair:
    """Rayleigh–Ritz, with the leading vector refined if its residual is above `allowed`."""
    team = space.operator.team
    projected, gram = _reduced(space, weights)
    values, vectors, rough = _pairs(space, weights, projected, gram)
    rates = rank(values)
    is_plausible = rough <= max(_PLAUSIBLE * damping, rough.min())
    scores = np.where(is_plausible, rates + _UNCERTAINTY * rough, np.inf)
    best = slowest_turning(values, scores, allowed)
    is_distinct = np.abs(values - values[best]) > rough
    is_ahead = rates - np.where(is_distinct, _UNCERTAINTY, -1) * rough < rates[best] - allowed
    competitor = None
    if len(competitors := np.flatnonzero(is_plausible & is_ahead)):
        own = vectors[:, competitors[rough[competitors].argmax()]]
        competitor = space.basis.combine(np.column_stack([own.real, own.imag])) @ [1, 1j]

    coordinates = vectors[:, best]
    value, vector, residual = _checked(space, weights, coordinates)
    if (norm := _norm(space, residual)) > allowed and space.size > 1:
        # One Gauss–Newton step on ‖(A − λ)Qq‖, which Galerkin's condition does not minimise.
        normal = gram - value * projected.T - np.conj(value) * projected
        normal += abs(value) ** 2 * np.eye(space.size)
        normal += damping**2 * np.outer(coordinates, coordinates.conj())
        parts = np.column_stack([residual.real, residual.imag])
        gradient = weights @ team.sum(space.images @ parts).reshape(space.size, len(weights), 2)
        gradient = (gradient - np.conj(value) * space.basis.overlaps(parts)) @ [1, 1j]
        first = len(space.readouts)
        step = team.on_first(lambda: _damped_solve(normal[first:, first:], gradient[first:]))
        step = np.pad(step, (first, 0))
        moved = coordinates - step
        refined = _checked(space, weights, moved / np.linalg.norm(moved))
        if (smaller := _norm(space, refined[2])) < norm:
            value, vector, norm = *refined[:2], smaller
    is_close = (rates < rates[best] + _CLOSE * damping) & (rough < damping)
    cluster_size = int(np.sum(is_close * (1 + (values.imag > 0))))
    contends = (rates - rough < rates[best] + allowed) & (rough <= _CONTENDING * damping)
    lag = float(scores[best] - scores.min())
    return RitzPair(value, vector, norm, cluster_size, competitor, lag, tuple(values[contends]))


def nearest_to(value: complex) -> Ranking:
    """Puts an eigenvalue and its conjugate first."""
    return lambda values: np.hypot(values.real - value.real, np.abs(values.imag) - abs(value.imag))


def ritz_error(space: Subspace, weights: np.ndarray, damping: float, mode: RitzPair) -> float:
    """The residual times the condition number within a subspace that holds the mode."""
    first = len(space.readouts)
    projected = np.tensordot(weights, space.projected(), 1)[first:, first:]
    parts = np.column_stack([mode.vector.real, mode.vector.imag])
    coordinates = space.basis.overlaps(parts)[first:] @ [1, 1j]
    rounding = EPS * (space.operator.row_norm(weights) + damping)
    size = _UNSEEN * (mode.residual + rounding)
    return mode.lag + space.operator.team.on_first(
        lambda: normwise_error(projected, mode.eigenvalue, coordinates, size)
    )


def leading_span(
    space: Subspace, weights: np.ndarray, rank: Ranking, damping: float, count: int
) -> np.ndarray:
    """Real vectors that span the first `count` plausible modes, and more if they nearly tie."""
    values, vectors, rough = _pairs(space, weights, *_reduced(space, weights))
    ranking = np.argsort(rank(values))
    chosen = ranking[rough[ranking] <= _PLAUSIBLE * damping]
    rates = rank(values[chosen])
    ties = np.count_nonzero(rates < rates.min(initial=np.inf) + _TIED * damping)
    chosen = chosen[: np.clip(ties, count, 3 * count)]
    turning = chosen[values[chosen].imag > 0]
    return space.basis.combine(np.hstack([vectors[:, chosen].real, vectors[:, turning].imag]))


def _reduced(space: Subspace, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """QᵀAQ and (AQ)ᵀAQ."""
    gram = np.einsum("j,k,jkmn->mn", weights, weights, space.gram())
    return np.tensordot(weights, space.projected(), 1), gram


def _pairs(
    space: Subspace, weights: np.ndarray, projected: np.ndarray, gram: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One of each conjugate pair of Ritz values, their coordinates, and rough residuals."""
    first = len(space.readouts)
    # The Gram matrix's rounding error follows its terms, which cancel on a slow mode.
    terms = np.abs(weights) @ np.sqrt(np.einsum("kkmm->km", space.gram()))

    def solve() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, vectors = np.linalg.eig(projected[first:, first:])
        vectors = np.pad(vectors, [(first, 0), (0, 0)])
        values, vectors = values[values.imag >= 0], vectors[:, values.imag >= 0]
        squares = sum((part * (gram @ part)).sum(axis=0) for part in (vectors.real, vectors.imag))
        rough = np.sqrt(np.abs(squares - np.abs(values) ** 2))
        return values, vectors, np.where(rough > 1e-7 * terms.max(), rough, 0)

    return space.operator.team.on_first(solve)


def slowest_turning(values: np.ndarray, rates: np.ndarray, slack: float) -> int:
    """Of the eigenvalues that tie for the lowest rate, the one with the lowest frequency."""
    frequencies = np.where(rates <= rates.min() + slack, np.abs(values.imag), np.inf)
    return int(np.where(frequencies <= frequencies.min() + slack, rates, np.inf).argmin())


def _damped_solve(normal: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """A degenerate mode makes the normal equations singular, so they get a small ridge."""
    ridge = 1e-12 * np.abs(normal).max() * np.eye(len(normal))
    return scipy.linalg.lu_solve(scipy.linalg.lu_factor(normal + ridge), gradient)


def _checked(
    space: Subspace, weights: np.ndarray, coordinates: np.ndarray
) -> tuple[complex, np.ndarray, np.ndarray]:
    """The Rayleigh quotient, the vector and its residual."""
    parts = np.column_stack([coordinates.real, coordinates.imag])
    vector = space.basis.combine(parts)
    image = space.operator.apply(weights, vector, border=False) @ [1, 1j]
    vector, team = vector @ [1, 1j], space.operator.team
    value = team.broadcast(complex(team.sum(np.vdot(vector, image))))
    return value, vector, image - value * vector


def _norm(space: Subspace, vector: np.ndarray) -> float:
    team = space.operator.team
    return team.broadcast(float(team.norms(np.abs(vector))))
