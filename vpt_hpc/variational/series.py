"""The perturbation series of a steady state: L₀ρ⁽ᵅ⁾ = −Σ_k L_k ρ⁽ᵅ⁻ᵉᵏ⁾, for any number of k."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from math import comb

import numpy as np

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
    """Term α is `basis.vectors @ terms[:, n]`, where α is `powers[n]`."""

    basis: Basis
    terms: np.ndarray
    powers: np.ndarray

    def coefficients(self, steps: np.ndarray) -> np.ndarray:
        """εᵅ for each row ε of `steps`."""
        return np.prod(steps[:, None, :] ** self.powers, axis=2)


def expand(
    solver: Solver,
    state: np.ndarray,
    directions: np.ndarray,
    order: Order,
    *,
    accuracy: float,
    plain: bool,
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
        used = np.flatnonzero(directions.any(axis=0)).tolist()
        images = {k: operator.apply_term(k, block) for k in used}
        sources = np.zeros((len(block), len(levels[degree])), order="F")
        for direction, step in zip(directions, np.eye(len(directions), dtype=int), strict=True):
            lower, upper = shifted_positions(levels[degree - 1], tuple(step), levels[degree])
            for k in np.flatnonzero(direction).tolist():
                sources[:, upper] -= direction[k] * images[k][:, lower]
        norms = operator.team.norms(sources)
        if not 0 < norms.max() < _OVERFLOWING:
            break
        solution = solver.solve(sources, accuracy * norms)
        # The vectors only propose a basis, so one at the limit of rounding is still of use.
        if np.any(solution.residuals > max(1e-4, accuracy) * norms):
            break
        latest = basis.extend(solution.vectors)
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


def shifted_positions(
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
            lower, upper = shifted_positions(levels[degree - gap], step, levels[degree])
            multiples.append(np.zeros(latest.shape))
            multiples[-1][: len(earlier), upper] = earlier[:, lower]
    if not multiples:
        return latest
    columns = np.reshape(multiples, (len(multiples), -1)).T
    fit = columns @ np.linalg.lstsq(columns, latest.ravel(), rcond=None)[0]
    return latest - fit.reshape(latest.shape)
