"""Subspaces for a steady state ρ and its derivatives σ, and the reduced equation Lσ = −Dρ."""

import numpy as np

from ..linalg.operator import Operator
from . import reduced
from .basis import padded
from .subspace import Subspace

Mixture = dict[int, np.ndarray]
"""Dρ: for each term of D, the state's coordinates times its weight, one row a point."""


class TangentSpace:
    """What the covering algorithm takes for one subspace: the direct sum of its `parts`.

    One part serves the state and all derivatives, as in the paper, or each has its own. That
    takes more vectors, but k parts are k² times cheaper to solve in than their joint span. The
    columns of a block belong to the parts in turn. The terms of `partials` make up each D.
    """

    def __init__(self, parts: list[Subspace], partials: Operator, trace_norm: float) -> None:
        self.parts, self.state, self.operator = parts, parts[0], parts[0].operator
        self._partials, self._trace_norm = partials, trace_norm
        self._embeddings = [np.zeros((0, 0)) for _ in parts]
        self._sources = [np.empty((0, len(self.operator.rows))) for _ in range(partials.term_count)]
        self._crossed: dict[tuple[int, int], np.ndarray] = {}

    @property
    def size(self) -> int:
        return self._embeddings[0].shape[1]

    @property
    def is_tall(self) -> bool:
        return self.state.is_tall

    def part(self, index: int) -> Subspace:
        return self.parts[(1 + index) % len(self.parts)]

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
        size = start + sum(part.size for part in self.parts) - sum(map(len, self._embeddings))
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
        smaller = TangentSpace(parts, self._partials, self._trace_norm)
        smaller._embeddings = embeddings
        return smaller

    def _source(self, term: int) -> np.ndarray:
        """Row i is that term of ∂L applied to basis vector i of the state."""
        known = self._sources[term]
        if len(known) < self.state.size:
            new = self._partials.apply_term(term, self.state.basis.vectors[:, len(known) :])
            self._sources[term] = np.vstack([known, new.T])
        return self._sources[term]

    def _cross(self, index: int, term: int) -> np.ndarray:
        """The overlaps of the part's images (rows) with the term's sources (columns)."""
        images, sources, team = self.part(index).images, self._source(term), self.operator.team
        known = self._crossed.get((index, term), np.zeros((0, 0)))
        if known.shape != (len(images), len(sources)):
            rows, columns = known.shape
            grown = self._crossed[index, term] = padded(known, len(images), len(sources))
            grown[rows:] = team.sum(images[rows:] @ sources.T)
            grown[:rows, columns:] = team.sum(images[:rows] @ sources[columns:].T)
        return self._crossed[index, term]

    def solve(
        self, indices: list[int], weights: np.ndarray, mixtures: list[Mixture], is_galerkin: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Coordinates x and full-space residuals, by point and index, within one part.

        Galerkin is the paper's (QᵀLQ − ττᵀ) x = −QᵀDρ, where τ is the trace. Otherwise x minimises
        the residual, whose square is ‖LQx + Dρ‖² + (τ·x)².
        """
        part, team = self.part(indices[0]), self.operator.team
        trace = part.readouts[0] / self._trace_norm
        right_sides = np.zeros((len(weights), len(indices), part.size))
        for column, (index, mixture) in enumerate(zip(indices, mixtures, strict=True)):
            for term, states in mixture.items():
                if is_galerkin:
                    right_sides[:, column] -= states @ part.basis.overlaps(self._source(term).T).T
                else:
                    found = states @ self._cross(index, term).T
                    found = found.reshape(len(states), part.size, -1)
                    right_sides[:, column] -= np.einsum("pik,pk->pi", found, weights)
        found = reduced.solve(part, weights, right_sides, is_galerkin, trace).coordinates
        found[~(np.abs(found) < 1e50)] = 0
        norms = [
            part.residual_norms(weights, x, *((c, self._source(t)) for t, c in mixture.items()))
            for x, mixture in zip(found.swapaxes(0, 1), mixtures, strict=True)
        ]
        return found, team.broadcast(np.hypot(np.transpose(norms), found @ trace))
