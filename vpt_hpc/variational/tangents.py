"""The series of a steady state together with those of its derivatives."""

import numpy as np

from ..linalg.operator import Operator
from ..linalg.solvers import Solver
from .series import Order, monomials, shifted_positions

_OVERFLOWING = 1e100


def expand_with_slopes(
    solver: Solver,
    slopes: Operator,
    state: np.ndarray,
    directions: np.ndarray,
    order: Order,
    *,
    accuracy: float,
    orthogonal: bool,
) -> np.ndarray:
    """The paper's ρ⁽ᵅ·⁰⁾ and ρ⁽ᵅ·¹⁾ around the solver's point, with the shape (rows, kinds, α).

    Kind 0 is the series of the state, and kind 1 + t its derivative along term t of `slopes`:
    L₀σ⁽ᵅ⁾ = −Σ_k L_k σ⁽ᵅ⁻ᵉᵏ⁾ − D_t ρ⁽ᵅ⁾. The corrections are traceless, or
    `orthogonal` to the state as in the paper. The series ends early if a solve fails.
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
        if orthogonal:
            vectors -= np.outer(unit, operator.team.sum(unit @ vectors))
        return vectors

    found: list[np.ndarray] = []
    for degree, level in enumerate(levels):
        block = np.zeros((len(state), 1 + slopes.term_count, len(level)))
        for step, direction in zip(np.eye(len(directions), dtype=int), directions, strict=True):
            if degree:
                lower, upper = shifted_positions(levels[degree - 1], tuple(step), level)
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
