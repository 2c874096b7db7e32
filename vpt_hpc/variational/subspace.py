"""An operator restricted to the span of a basis, and full-space residuals of vectors in it."""

import numpy as np

from ..linalg.operator import Operator
from .basis import Basis, padded

_BLOCK_ENTRIES = 1 << 19
"""Entries in a temporary block of vectors: small enough to stay in cache, or just one vector."""


class Subspace:
    """`projected[k]` is QᵀT_kQ. `readouts` is FᵀQ, for the columns F of `functionals`."""

    def __init__(self, operator: Operator, functionals: np.ndarray, capacity: int = 0) -> None:
        self.operator, self._functionals = operator, functionals
        self.basis = Basis(operator, capacity)
        self.projected = np.zeros((operator.term_count, 0, 0))
        self.readouts = np.zeros((functionals.shape[1], 0))
        self._images = Basis(operator, operator.term_count * capacity if self.is_tall else 0)
        self._image_coordinates = np.zeros((operator.term_count, 0, 0))
        self._width = max(1, _BLOCK_ENTRIES * operator.team.size // operator.size)

    @property
    def size(self) -> int:
        return self.basis.size

    @property
    def is_tall(self) -> bool:
        """Whether anything done in the reduced space is free beside work on full vectors."""
        return self.operator.size > 20_000 and self.operator.size > 20 * self.size**2

    def extend(self, block: np.ndarray) -> None:
        old, terms = self.size, range(self.operator.term_count)
        self.basis.extend(block)
        new = self.basis.vectors[:, old:]
        self.readouts = np.c_[self.readouts, self.operator.team.sum(self._functionals.T @ new)]
        self.projected = padded(self.projected, len(terms), self.size, self.size)
        for k in terms:
            self.projected[k, :, old:] = self.basis.overlaps(self.operator.apply_term(k, new))
            if old:
                reverse = self.operator.apply_term(k, new, transpose=True)
                earlier = self.basis.vectors[:, :old]
                self.projected[k, old:, :old] = self.operator.team.sum(reverse.T @ earlier)

    def restricted(self, rotation: np.ndarray) -> "Subspace":
        """The smaller subspace spanned by Q @ rotation, for orthonormal columns `rotation`."""
        smaller = Subspace(self.operator, self._functionals, rotation.shape[1])
        smaller.basis.append(self.basis.combine(rotation))
        smaller.projected = rotation.T @ (self.projected @ rotation)
        smaller.readouts = self.readouts @ rotation
        return smaller

    def image_factors(self) -> np.ndarray:
        """R with T_kQ = U R[k] for one orthonormal U, so ‖Σ w_k T_k Q q‖ = ‖Σ w_k R[k] q‖.

        Unlike a Gram matrix, this resolves residuals down to rounding.
        """
        terms = range(self.operator.term_count)
        while (done := self._image_coordinates.shape[2]) < self.size:
            new = self.basis.vectors[:, done : done + self._width]
            found = [self._images.extend(self.operator.apply_term(k, new)) for k in terms]
            shape = len(terms), self._images.size, done + new.shape[1]
            self._image_coordinates = padded(self._image_coordinates, *shape)
            for k, coordinates in enumerate(found):
                self._image_coordinates[k, : len(coordinates), done:] = coordinates
        return self._image_coordinates

    def residual_norms(self, weights: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """‖Σ_k w_k T_k Q q‖ in the full space, for each row w of `weights` and q of `coordinates`."""
        count, term_count = weights.shape
        is_factored = self._image_coordinates.shape[2] == self.size
        if is_factored or self.is_tall or count > 2 * term_count * self.size:
            factors = self.image_factors()
            images = sum(weights[:, [k]] * (coordinates @ factors[k].T) for k in range(term_count))
            return np.linalg.norm(images, axis=1)
        norms = np.empty(count)
        for start in range(0, count, self._width):
            batch = slice(start, start + self._width)
            vectors = self.basis.combine(coordinates[batch].T)
            total = np.zeros_like(vectors)
            for k in range(term_count):
                total += weights[batch, k] * self.operator.apply_term(k, vectors)
            norms[batch] = self.operator.team.norms(total)
        return norms
