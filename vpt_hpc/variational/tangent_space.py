"""Subspaces for a steady state ρ and its derivatives σ, and the reduced equation Lσ = −Dρ."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from ..linalg.operator import Operator
from .basis import padded
from .reduced import weighted_sums
from .subspace import Subspace

_POINTS_AT_A_TIME, _ROWS_AT_A_TIME = 128, 4096


class TangentSpace:
    """What the covering algorithm takes for one subspace: the direct sum of its `parts`.

    One part serves the state and all derivatives, as in the paper, or each has its own. That
    takes more vectors, but k parts are k² times cheaper to solve in than their joint span. The
    columns of a block belong to the parts in turn. The terms of `slopes` make up each D.
    """

    def __init__(self, parts: list[Subspace], slopes: Operator, trace_norm: float) -> None:
        self.parts, self.state, self.operator = parts, parts[0], parts[0].operator
        self._slopes, self._trace_norm = slopes, trace_norm
        self._embeddings = [np.zeros((0, 0)) for _ in parts]
        self._sources = [np.empty((0, len(self.operator.rows))) for _ in range(slopes.term_count)]
        self._crossed: dict[tuple[int, int], np.ndarray] = {}

    @property
    def size(self) -> int:
        return self._embeddings[0].shape[1]

    @property
    def is_tall(self) -> bool:
        return self.state.is_tall

    def part(self, slope: int) -> Subspace:
        return self.parts[(1 + slope) % len(self.parts)]

    def embed(self, kind: int, coordinates: np.ndarray) -> np.ndarray:
        """Rows of coordinates of the state (kind 0) or of a derivative, in the direct sum."""
        return coordinates @ self._embeddings[kind % len(self.parts)]

    def extend(self, block: np.ndarray) -> np.ndarray:
        """Add the columns to their parts, and return their coordinates."""
        count, found = len(self.parts), []
        for index, part in enumerate(self.parts):
            if index and not part.size:  # so that a derivative that vanishes has a basis too
                part.extend(block[:, :1])
            found.append(part.extend(np.asfortranarray(block[:, index::count])))
        start = self.size
        size = start + sum(
            p.size - len(e) for p, e in zip(self.parts, self._embeddings, strict=True)
        )
        coordinates = np.empty((size, block.shape[1]))
        for index, (part, old) in enumerate(zip(self.parts, self._embeddings, strict=True)):
            added = part.size - len(old)
            self._embeddings[index] = padded(old, part.size, size)
            self._embeddings[index][len(old) :, start : start + added] = np.eye(added)
            coordinates[:, index::count] = self.embed(index, found[index].T).T
            start += added
        return coordinates

    def restricted(self, rotation: np.ndarray) -> "TangentSpace":
        """The smallest parts that hold some orthonormal columns, with coordinates along those."""
        parts, embeddings = [], []
        for part, embedding in zip(self.parts, self._embeddings, strict=True):
            block = embedding @ rotation
            found = np.linalg.svd(block, full_matrices=False)
            directions, strengths, _ = self.operator.team.broadcast(found)
            directions = directions[:, : max(1, np.count_nonzero(strengths > 0.1))]
            parts.append(part.restricted(directions))
            embeddings.append(directions.T @ block)
        smaller = TangentSpace(parts, self._slopes, self._trace_norm)
        smaller._embeddings = embeddings
        return smaller

    def _source(self, term: int) -> np.ndarray:
        """Row i is the slope's term applied to basis vector i of the state."""
        known = self._sources[term]
        if len(known) < self.state.size:
            new = self._slopes.apply_term(term, self.state.basis.vectors[:, len(known) :])
            self._sources[term] = np.vstack([known, new.T])
        return self._sources[term]

    def _cross(self, slope: int, term: int) -> np.ndarray:
        """The overlaps of the part's images (rows) with the term's sources (columns)."""
        images, sources, team = self.part(slope).images, self._source(term), self.operator.team
        known = self._crossed.get((slope, term), np.zeros((0, 0)))
        if known.shape != (len(images), len(sources)):
            rows, columns = known.shape
            grown = self._crossed[slope, term] = padded(known, len(images), len(sources))
            grown[rows:] = team.sum(images[rows:] @ sources.T)
            grown[:rows, columns:] = team.sum(images[:rows] @ sources[columns:].T)
        return self._crossed[slope, term]

    def least_squares(
        self, slopes: list[int], weights: np.ndarray, mixtures: list[dict[int, np.ndarray]]
    ) -> np.ndarray:
        """Minimise ‖LQx + Dρ‖² + (τ·x)², where τ is the trace, for slopes that share a part.

        A slope's mixture has, for each term of D, the state's coordinates times its weight. Like
        `weights` they have one row a point. The result has the shape (points, slopes, size).
        """
        part = self.part(slopes[0])
        right_sides = np.zeros((len(weights), len(slopes), part.size))
        for column, (slope, mixture) in enumerate(zip(slopes, mixtures, strict=True)):
            for term, states in mixture.items():
                overlaps = (states @ self._cross(slope, term).T).reshape(len(states), part.size, -1)
                right_sides[:, column] -= np.einsum("pik,pk->pi", overlaps, weights)
        gram, (first, second) = part.gram(), np.triu_indices(weights.shape[1])
        pairs = zip(first, second, strict=True)
        terms = [gram[j, k] + gram[k, j] if j < k else gram[j, k] for j, k in pairs]

        def solve(matrix: np.ndarray, block: np.ndarray) -> np.ndarray:
            factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
            return block * np.nan if failed else lapack.dpotrs(factor, block, lower=True)[0]

        return self._solved(part, solve, terms, weights[:, first] * weights[:, second], right_sides)

    def galerkin(
        self, slopes: list[int], weights: np.ndarray, mixtures: list[dict[int, np.ndarray]]
    ) -> np.ndarray:
        """Solve the paper's (QᵀLQ − ττᵀ) x = −QᵀDρ. The arguments are those of `least_squares`."""
        part = self.part(slopes[0])
        right_sides = np.zeros((len(weights), len(slopes), part.size))
        for column, mixture in enumerate(mixtures):
            for term, states in mixture.items():
                right_sides[:, column] += states @ part.basis.overlaps(self._source(term).T).T

        def solve(matrix: np.ndarray, block: np.ndarray) -> np.ndarray:
            factors, pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
            return lapack.dgetrs(factors, pivots, block, trans=1)[0]

        return self._solved(part, solve, list(part.projected()), -weights, right_sides)

    def _solved(
        self,
        part: Subspace,
        solve: Callable[[np.ndarray, np.ndarray], np.ndarray],
        terms: list[np.ndarray],
        term_weights: np.ndarray,
        right_sides: np.ndarray,
    ) -> np.ndarray:
        """Solve with Σ w_k terms[k] + ττᵀ, sharing the points among the ranks."""
        team, trace = self.operator.team, part.readouts[0] / self._trace_norm
        mine = np.array(team.share(len(right_sides)), int)
        found, weights = right_sides[mine], np.c_[term_weights[mine], np.ones(len(mine))]
        for batch, matrices in weighted_sums(weights, np.array([*terms, np.outer(trace, trace)])):
            for matrix, block in zip(matrices, found[batch], strict=True):
                block[:] = solve(matrix, block.T).T
        found[~(np.abs(found) < 1e50)] = 0
        return team.concatenate(found)

    def residual_norms(
        self, slope: int, weights: np.ndarray, mixture: dict[int, np.ndarray], found: np.ndarray
    ) -> np.ndarray:
        """‖LQx + Dρ‖ formed in the full space, with the trace of Qx as one more component."""
        part, team, squares = self.part(slope), self.operator.team, np.zeros(len(weights))
        images, sources = part.images, {term: self._source(term) for term in mixture}
        for start in range(0, len(weights), _POINTS_AT_A_TIME):
            batch = slice(start, start + _POINTS_AT_A_TIME)
            mixing = (found[batch, :, None] * weights[batch, None]).reshape(-1, len(images))
            for row in range(0, images.shape[1], _ROWS_AT_A_TIME):
                rows = slice(row, row + _ROWS_AT_A_TIME)
                residuals = mixing @ images[:, rows]
                for term, states in mixture.items():
                    residuals += states[batch] @ sources[term][:, rows]
                squares[batch] += np.einsum("pr,pr->p", residuals, residuals)
        traces = found @ part.readouts[0] / self._trace_norm
        return team.broadcast(np.sqrt(team.sum(squares) + traces**2))
