"""Derivatives σ of a steady state ρ, which obey Lσ = −Dρ and Tr σ = 0 for a slope D of L."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from ..linalg.operator import Operator
from ..linalg.solvers import Solver
from .reduced import weighted_sums
from .series import Order, _shifted, monomials
from .subspace import Subspace

_OVERFLOWING = 1e100


def apply_each(
    operator: Operator, weights: np.ndarray, block: np.ndarray, transpose: bool = False
) -> np.ndarray:
    """Σ_k w_k T_k on each column of a block, with its own row w of `weights`."""
    total = np.zeros_like(block)
    for k in np.flatnonzero(weights.any(axis=0)):
        image = operator.apply_term(k, block, transpose)
        image *= weights[:, k]
        total += image
    return total


def solve_reduced(
    space: Subspace, weights: np.ndarray, sources: np.ndarray, allowed: Callable[..., np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Traceless coordinates x with LQx ≈ −s, and ‖LQx + s‖ formed in the full space.

    `sources` has the shape (rows, points, slopes), and the results (points, slopes, ...).
    As for the state, least squares comes first, and the paper's Galerkin equation is tried at
    the points whose residuals are above `allowed(x)`.
    """
    coordinates = _least_squares(space, weights, sources)
    residuals = _residuals(space, weights, sources, coordinates)
    with np.errstate(invalid="ignore"):
        missed = np.flatnonzero(~np.all(residuals <= allowed(coordinates), axis=1))
    if len(missed := space.operator.team.broadcast(missed)):
        other = _galerkin(space, weights[missed], sources[:, missed])
        others = _residuals(space, weights[missed], sources[:, missed], other)
        better = others < residuals[missed]
        coordinates[missed] = np.where(better[..., None], other, coordinates[missed])
        residuals[missed] = np.minimum(others, residuals[missed])
    return coordinates, residuals


def _least_squares(space: Subspace, weights: np.ndarray, sources: np.ndarray) -> np.ndarray:
    each = np.repeat(weights, sources.shape[2], axis=0)
    pulled = apply_each(space.operator, each, sources.reshape(len(sources), len(each)), True)
    gram, (first, second) = space.gram(), np.triu_indices(weights.shape[1])
    terms = [
        gram[j, k] + gram[k, j] if j < k else gram[j, k] for j, k in zip(first, second, strict=True)
    ]

    def solve(matrix: np.ndarray, right_sides: np.ndarray) -> np.ndarray:
        _, found, failed = lapack.dposv(matrix.T, right_sides, lower=True, overwrite_a=True)
        return found * np.nan if failed else found

    return _solved(space, pulled, solve, terms, weights[:, first] * weights[:, second])


def _galerkin(space: Subspace, weights: np.ndarray, sources: np.ndarray) -> np.ndarray:
    def solve(matrix: np.ndarray, right_sides: np.ndarray) -> np.ndarray:
        factors, pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
        return lapack.dgetrs(factors, pivots, right_sides, trans=1)[0]

    flat = sources.reshape(len(sources), len(weights) * sources.shape[2])
    return _solved(space, -flat, solve, list(-space.projected()), weights)


def _solved(
    space: Subspace,
    sources: np.ndarray,
    solve: Callable[[np.ndarray, np.ndarray], np.ndarray],
    terms: list[np.ndarray],
    term_weights: np.ndarray,
) -> np.ndarray:
    """Solve (Σ w_k terms[k] + ττᵀ) x = −Qᵀs + λτ, with the λ that makes the trace τ·x zero."""
    team, trace = space.operator.team, space.readouts[0] / np.linalg.norm(space.readouts[0])
    mine = np.array(team.share(len(term_weights)), int)
    projected = space.basis.overlaps(sources).T.reshape(len(term_weights), -1, space.size)[mine]
    found = np.concatenate([np.tile(trace, (len(mine), 1, 1)), -projected], axis=1)
    bordered = np.c_[term_weights[mine], np.ones(len(mine))]
    with np.errstate(all="ignore"):
        for batch, matrices in weighted_sums(bordered, np.array([*terms, np.outer(trace, trace)])):
            for matrix, block in zip(matrices, found[batch], strict=True):
                block[:] = solve(matrix, block.T).T
        traces = (found @ trace)[..., None]
        return team.concatenate(found[:, 1:] - found[:, :1] * traces[:, 1:] / traces[:, :1])


def _residuals(
    space: Subspace, weights: np.ndarray, sources: np.ndarray, coordinates: np.ndarray
) -> np.ndarray:
    with np.errstate(all="ignore"):
        vectors = space.basis.vectors @ coordinates.reshape(-1, space.size).T
        return residual_norms(space.operator, weights, sources, vectors.reshape(sources.shape))


def residual_norms(
    operator: Operator, weights: np.ndarray, sources: np.ndarray, vectors: np.ndarray
) -> np.ndarray:
    """‖Lσ + s‖ for full vectors shaped like `sources`. The same on every rank, and never NaN."""
    each = np.repeat(weights, sources.shape[2], axis=0)
    images = apply_each(operator, each, vectors.reshape(len(vectors), len(each)))
    norms = operator.team.norms(images.reshape(sources.shape) + sources)
    return operator.team.broadcast(np.nan_to_num(norms, nan=np.inf, posinf=np.inf))


def expand_with_slopes(
    solver: Solver,
    slopes: Operator,
    state: np.ndarray,
    directions: np.ndarray,
    order: Order,
    accuracy: float,
) -> np.ndarray:
    """The paper's ρ⁽ᵅ·⁰⁾ and ρ⁽ᵅ·¹⁾ around the solver's point, with the shape (rows, kinds, α).

    Kind 0 is the series of the state, and kind 1 + t its derivative along term t of `slopes`:
    L₀σ⁽ᵅ⁾ = −Σ_k L_k σ⁽ᵅ⁻ᵉᵏ⁾ − D_t ρ⁽ᵅ⁾. The series ends early if a solve fails.
    """
    operator, levels = solver.operator, monomials(order, len(directions))
    unit = state / operator.team.norms(state)

    def solve(sources: np.ndarray) -> np.ndarray | None:
        if not (norms := operator.team.norms(sources)).max(initial=0) < _OVERFLOWING:
            return None
        vectors, needed = np.zeros_like(sources), norms > 0
        if needed.any():
            solution = solver.solve(-sources[:, needed], accuracy * norms[needed])
            if np.any(solution.residuals > max(1e-4, accuracy) * norms[needed]):
                return None
            vectors[:, needed] = solution.vectors
        return vectors - np.outer(unit, operator.team.sum(unit @ vectors))

    found: list[np.ndarray] = []
    for degree, level in enumerate(levels):
        block = np.zeros((len(state), 1 + slopes.term_count, len(level)))
        for step, direction in zip(np.eye(len(directions), dtype=int), directions, strict=True):
            if degree:
                lower, upper = _shifted(levels[degree - 1], tuple(step), level)
                earlier = found[-1][:, :, lower].reshape(len(state), block.shape[1] * len(lower))
                images = operator.apply(direction, earlier, border=False)
                block[:, :, upper] += images.reshape(*block.shape[:2], len(lower))
        if (corrections := solve(block[:, 0]) if degree else state[:, None]) is None:
            break
        block[:, 0] = corrections
        for term in range(slopes.term_count):
            block[:, 1 + term] += slopes.apply_term(term, corrections)
        sources = block[:, 1:].reshape(len(state), slopes.term_count * len(level))
        if (derivatives := solve(sources)) is None:
            break
        block[:, 1:] = derivatives.reshape(block[:, 1:].shape)
        found.append(block)
    return np.concatenate([np.empty((len(state), 1 + slopes.term_count, 0)), *found], axis=2)
