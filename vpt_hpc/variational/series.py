"""The perturbation series of a steady state: L₀ρ⁽ᵅ⁾ = −Σ_k L_k ρ⁽ᵅ⁻ᵉᵏ⁾, for any number of k."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from math import comb

import numpy as np

from ..linalg.operator import Operator
from ..linalg.solvers import Solver
from .basis import Basis, padded

Order = int | tuple[int, ...]
"""A bound on the total degree, or one on each direction."""
Powers = tuple[int, ...]

_MAX_DENOMINATOR_TERMS = 12
_OVERFLOWING = 1e100


@cache
def monomials(order: Order, directions: int) -> list[list[Powers]]:
    """The exponents up to `order`, grouped by total degree."""
    bounds = (order,) * directions if isinstance(order, int) else order
    levels: list[list[Powers]] = [[(0,) * directions]]
    for _ in range((order if isinstance(order, int) else sum(order)) if directions else 0):
        raised = {
            (*powers[:k], powers[k] + 1, *powers[k + 1 :])
            for powers in levels[-1]
            for k in range(directions)
            if powers[k] < bounds[k]
        }
        levels.append(sorted(raised, reverse=True))
    return levels


def series_size(order: Order, directions: int) -> int:
    if isinstance(order, int):
        return comb(order + directions, directions)
    return int(np.prod(np.add(order, 1), dtype=float))


@dataclass(frozen=True)
class Series:
    """A power series of states. Term α is `basis.vectors @ terms[:, n]`, where α is `powers[n]`."""

    basis: Basis
    terms: np.ndarray
    powers: np.ndarray

    def coefficients(self, steps: np.ndarray) -> np.ndarray:
        """εᵅ for each row ε of `steps`."""
        return np.prod(steps[:, None, :] ** self.powers, axis=2)


def perturbation_series(
    solver: Solver,
    state: np.ndarray,
    directions: np.ndarray,
    order: Order,
    *,
    accuracy: float,
    plain: bool = False,
) -> Series:
    """Expand around the solver's point. Row k of `directions` holds the term weights of L_k.

    A `plain` series is the paper's, with every correction orthogonal to the state. Those collapse
    onto the slowest modes as the order grows. Otherwise the series is multiplied, degree by
    degree, by the scalar polynomial that keeps it from collapsing. That leaves the span as it is,
    and is Arnoldi's method if there is one direction. The series ends early if a solve fails.
    """
    operator, levels = solver.operator, monomials(order, len(directions))
    basis = Basis(operator, series_size(order, len(directions)))
    terms = [basis.extend(state[:, None])]
    block = state[:, None]
    for degree in range(1, len(levels)):
        lower, upper = levels[degree - 1 : degree + 1]
        sources = _sources(operator, block[:, None], directions, lower, upper)[:, 0]
        corrections = _solved(solver, sources, accuracy)
        if corrections is None or not operator.team.norms(corrections).any():
            break
        latest = basis.extend(corrections)
        if plain:
            latest[0] = 0
        else:
            latest = operator.team.broadcast(_deflated(latest, terms, levels))
            latest /= np.linalg.norm(latest) or 1
        terms.append(latest)
        block = basis.combine(latest)
    powers = [powers for level in levels[: len(terms)] for powers in level]
    stacked = np.hstack([padded(level, basis.size, level.shape[1]) for level in terms])
    return Series(basis, stacked, np.array(powers, int).reshape(len(powers), len(directions)))


def series_with_derivatives(
    solver: Solver,
    partials: Operator,
    state: np.ndarray,
    directions: np.ndarray,
    order: Order,
    accuracy: float,
    orthogonal: bool,
) -> np.ndarray:
    """The paper's ρ⁽ᵅ·⁰⁾ and ρ⁽ᵅ·¹⁾ around the solver's point, with the shape (rows, kinds, α).

    Kind 0 is the series of the state, and kind 1 + t its derivative along term t of `partials`:
    L₀σ⁽ᵅ⁾ = −Σ_k L_k σ⁽ᵅ⁻ᵉᵏ⁾ − D_t ρ⁽ᵅ⁾. The corrections are traceless, or
    `orthogonal` to the state as in the paper. The series ends early if a solve fails.
    """
    operator, levels = solver.operator, monomials(order, len(directions))
    unit = state / operator.team.norms(state) if orthogonal else None
    found = [np.zeros((len(state), 1 + partials.term_count, 0))]
    for lower, level in pairwise([[], *levels]):
        block = _sources(operator, found[-1], directions, lower, level)
        own = _solved(solver, block[:, 0], accuracy, unit) if lower else state[:, None]
        if own is None:
            break
        block[:, 0] = own
        for term in range(partials.term_count):
            block[:, 1 + term] -= partials.apply_term(term, own)
        sources = block[:, 1:].reshape(len(state), partials.term_count * len(level))
        if (derivatives := _solved(solver, sources, accuracy, unit)) is None:
            break
        block[:, 1:] = derivatives.reshape(block[:, 1:].shape)
        found.append(block)
    return np.concatenate(found, axis=2)


def _sources(
    operator: Operator,
    block: np.ndarray,
    directions: np.ndarray,
    lower: Sequence[Powers],
    upper: Sequence[Powers],
) -> np.ndarray:
    """−Σ_k L_k x⁽ᵅ⁻ᵉᵏ⁾ for the α of `upper`, from those of `lower`, as (rows, kinds, α)."""
    rows, kinds, _ = block.shape
    sources = np.zeros((rows, kinds, len(upper)), order="F")
    flat = block.reshape(rows, kinds * len(lower))
    steps = np.eye(len(directions), dtype=int)
    for term in np.flatnonzero(directions.any(axis=0)).tolist() if lower else ():
        images = operator.apply_term(term, flat).reshape(block.shape)
        for k in np.flatnonzero(directions[:, term]):
            below, above = _shifted_positions(lower, tuple(steps[k]), upper)
            sources[..., above] -= directions[k, term] * images[..., below]
    return sources


def _solved(
    solver: Solver, sources: np.ndarray, accuracy: float, unit: np.ndarray | None = None
) -> np.ndarray | None:
    """L₀⁻¹ on columns, made orthogonal to a `unit` vector if one is given. None if that fails."""
    team = solver.operator.team
    if not (norms := team.norms(sources)).max(initial=0) < _OVERFLOWING:
        return None
    vectors, needed = np.zeros_like(sources), norms > 0
    if needed.any():
        solution = solver.solve(sources[:, needed], accuracy * norms[needed])
        # The vectors only propose a basis, so one at the limit of rounding is still of use.
        if np.any(solution.residuals > max(1e-4, accuracy) * norms[needed]):
            return None
        vectors[:, needed] = solution.vectors
    return vectors if unit is None else vectors - np.outer(unit, team.sum(unit @ vectors))


def _shifted_positions(
    lower: Sequence[Powers], step: Powers, upper: Sequence[Powers]
) -> tuple[list[int], list[int]]:
    """The positions in `lower` and `upper` of the pairs of exponents that differ by `step`."""
    position = {powers: n for n, powers in enumerate(upper)}
    raised = (tuple(map(sum, zip(powers, step, strict=True))) for powers in lower)
    found = {n: position[powers] for n, powers in enumerate(raised) if powers in position}
    return list(found), list(found.values())


def _deflated(
    latest: np.ndarray, terms: list[np.ndarray], levels: list[list[Powers]]
) -> np.ndarray:
    """The newest degree, less its best fit by earlier degrees times monomials."""
    degree = len(terms)
    multiples: list[np.ndarray] = []
    for gap in range(1, degree + 1):
        if len(levels[gap]) > 1 and len(multiples) + len(levels[gap]) > _MAX_DENOMINATOR_TERMS:
            break
        earlier = terms[degree - gap]
        for step in levels[gap]:
            lower, upper = _shifted_positions(levels[degree - gap], step, levels[degree])
            multiples.append(np.zeros(latest.shape))
            multiples[-1][: len(earlier), upper] = earlier[:, lower]
    if not multiples:
        return latest
    columns = np.reshape(multiples, (len(multiples), -1)).T
    fit = columns @ np.linalg.lstsq(columns, latest.ravel(), rcond=None)[0]
    return latest - fit.reshape(latest.shape)
