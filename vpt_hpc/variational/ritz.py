"""Eigenpairs within a subspace, judged by their residuals in the full space.

If the subspace has a functional, that is also its first vector, and every mode is orthogonal to it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from .subspace import Subspace

Ranking = Callable[[np.ndarray], np.ndarray]
"""Maps eigenvalues to rates. The mode with the lowest one *leads*."""

_PLAUSIBLE = 0.2
"""A Ritz pair whose residual is above this much of the damping stands for no mode."""
_CLOSE, _TIED = 0.3, 0.03
_UNCERTAINTY = 0.1
"""The error of a Ritz value, as a share of its residual."""


@dataclass(frozen=True)
class Leader:
    """The leading mode as a unit vector. A `rival` is a rougher one that may be ahead of it.

    `crowd` counts the Ritz values close behind it.
    """

    eigenvalue: complex
    vector: np.ndarray
    residual: float
    crowd: int = 0
    rival: np.ndarray | None = None


def leader(
    space: Subspace, weights: np.ndarray, rank: Ranking, damping: float, allowed: float
) -> Leader:
    """Rayleigh–Ritz, with the leading vector refined if its residual is above `allowed`."""
    team = space.operator.team
    projected, gram = _reduced(space, weights)
    values, vectors, rough = _pairs(space, projected, gram)
    rates = rank(values)
    is_plausible = rough <= max(_PLAUSIBLE * damping, rough.min())
    scores = np.where(is_plausible, rates + _UNCERTAINTY * rough, np.inf)
    best = slowest_turning(values, scores, allowed)
    is_distinct = np.abs(values - values[best]) > rough
    is_ahead = rates - np.where(is_distinct, _UNCERTAINTY, -1) * rough < rates[best] - allowed
    rival = None
    if len(rivals := np.flatnonzero(is_plausible & is_ahead)):
        own = vectors[:, rivals[rough[rivals].argmax()]]
        rival = space.basis.combine(np.column_stack([own.real, own.imag])) @ [1, 1j]

    coordinates = vectors[:, best]
    value, vector, residual = _checked(space, weights, coordinates)
    if (norm := _norm(space, residual)) > allowed and space.size > 1:
        # One Gauss–Newton step on ‖(A − λ)Qq‖, which Galerkin's condition does not minimise.
        normal = gram - value * projected.T - np.conj(value) * projected
        normal += abs(value) ** 2 * np.eye(space.size)
        normal += damping**2 * np.outer(coordinates, coordinates.conj())
        parts = np.column_stack([residual.real, residual.imag])
        slope = weights @ team.sum(space.images @ parts).reshape(space.size, len(weights), 2)
        slope = (slope - np.conj(value) * space.basis.overlaps(parts)) @ [1, 1j]
        first = len(space.readouts)
        step = team.on_first(lambda: _damped_solve(normal[first:, first:], slope[first:]))
        step = np.pad(step, (first, 0))
        refined = _checked(
            space, weights, (coordinates - step) / np.linalg.norm(coordinates - step)
        )
        if (smaller := _norm(space, refined[2])) < norm:
            value, vector, norm = *refined[:2], smaller
    is_close = (rates < rates[best] + _CLOSE * damping) & (rough < damping)
    crowd = int(np.sum(is_close * (1 + (values.imag > 0))))
    return Leader(value, vector, norm, crowd, rival)


def leading_span(
    space: Subspace, weights: np.ndarray, rank: Ranking, damping: float, count: int
) -> np.ndarray:
    """Real vectors that span the first `count` plausible modes, and more if they nearly tie."""
    values, vectors, rough = _pairs(space, *_reduced(space, weights))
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
    space: Subspace, projected: np.ndarray, gram: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One of each conjugate pair of Ritz values, their coordinates, and rough residuals."""
    first = len(space.readouts)

    def solve() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, vectors = np.linalg.eig(projected[first:, first:])
        vectors = np.pad(vectors, [(first, 0), (0, 0)])
        values, vectors = values[values.imag >= 0], vectors[:, values.imag >= 0]
        squares = sum((part * (gram @ part)).sum(axis=0) for part in (vectors.real, vectors.imag))
        rough = np.sqrt(np.abs(squares - np.abs(values) ** 2))
        # The Gram matrix cannot tell residuals apart below its rounding error.
        return values, vectors, np.where(rough > 1e-7 * np.sqrt(gram.diagonal().max()), rough, 0)

    return space.operator.team.on_first(solve)


def slowest_turning(values: np.ndarray, rates: np.ndarray, slack: float) -> int:
    """Of the eigenvalues that tie for the lowest rate, the one with the lowest frequency."""
    return int(np.where(rates <= rates.min() + slack, np.abs(values.imag), np.inf).argmin())


def _damped_solve(normal: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """A degenerate mode makes the normal equations singular, so they get a small ridge."""
    ridge = 1e-12 * np.abs(normal).max() * np.eye(len(normal))
    return scipy.linalg.lu_solve(scipy.linalg.lu_factor(normal + ridge), slope)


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
