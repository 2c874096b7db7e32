"""An operator restricted to the span of a basis, and full-space residuals of vectors in it."""

import numpy as np

from ..linalg.operator import Operator
from .basis import Basis

_POINTS_AT_A_TIME, _ROWS_AT_A_TIME = 128, 4096
"""The residuals are formed in pieces of this size, which stay in cache."""


class Subspace:
    """A basis Q, with its image under each term T_k and its `readouts` FᵀQ.

    The columns of F are the `functionals`. `capacity` only saves copies.
    """

    def __init__(self, operator: Operator, functionals: np.ndarray, capacity: int = 0) -> None:
        self.operator, self._functionals = operator, functionals
        self.basis = Basis(operator, capacity)
        self.readouts = np.zeros((functionals.shape[1], 0))
        self._image_storage = np.empty((capacity, operator.term_count, len(operator.rows)))
        self._projected = np.zeros((operator.term_count, 0, 0))
        self._gram, self._normal = np.zeros((0, 0)), np.zeros((0, 0, 0))

    @property
    def size(self) -> int:
        return self.basis.size

    @property
    def is_tall(self) -> bool:
        """Whether reduced solves are free beside any work on full vectors."""
        return self.operator.size > 20_000 and self.operator.size > 20 * self.size**2

    @property
    def images(self) -> np.ndarray:
        """Row j·K + k is T_k applied to basis vector j, where K is the number of terms."""
        shape = self.size * self.operator.term_count, len(self.operator.rows)
        return self._image_storage[: self.size].reshape(shape)

    def extend(self, block: np.ndarray) -> np.ndarray:
        """Add the span of a block, and return the block's coordinates."""
        old = self.size
        coordinates = self.basis.extend(block)
        new = self.basis.vectors[:, old:]
        self.readouts = np.c_[self.readouts, self.operator.team.sum(self._functionals.T @ new)]
        if self.size > len(self._image_storage):
            larger = np.empty((2 * self.size, *self._image_storage.shape[1:]))
            larger[:old] = self._image_storage[:old]
            self._image_storage = larger
        for k in range(self.operator.term_count):
            self._image_storage[old : self.size, k] = self.operator.apply_term(k, new).T
        return coordinates

    def restricted(self, rotation: np.ndarray) -> "Subspace":
        """The smaller subspace spanned by Q @ rotation, for orthonormal columns `rotation`."""
        smaller = Subspace(self.operator, self._functionals)
        smaller.basis.append(self.basis.combine(rotation))
        smaller.readouts = self.readouts @ rotation
        smaller._image_storage = np.tensordot(rotation.T, self._image_storage[: self.size], 1)
        gram = rotation.T @ (np.ascontiguousarray(self.gram()) @ rotation)
        smaller._gram = gram.transpose(2, 0, 3, 1).reshape(len(smaller.images), -1)
        return smaller

    def projected(self) -> np.ndarray:
        """QᵀT_kQ for each k."""
        old, terms, team = self._projected.shape[1], self.operator.term_count, self.operator.team
        if old < self.size:
            vectors, images = self.basis.vectors, self.images
            grown = np.empty((self.size, terms, self.size))
            grown[:old, :, :old] = self._projected.transpose(2, 0, 1)
            grown[old:] = team.sum(images[old * terms :] @ vectors).reshape(-1, terms, self.size)
            earlier = team.sum(images[: old * terms] @ vectors[:, old:])
            grown[:old, :, old:] = earlier.reshape(old, terms, self.size - old)
            self._projected = np.ascontiguousarray(grown.transpose(1, 2, 0))
        return self._projected

    def gram(self) -> np.ndarray:
        """(T_jQ)ᵀ(T_kQ) at index [j, k]. Unlike `residual_norms`, it is blind below 1e-8."""
        old, images = len(self._gram), self.images
        if old < len(images):
            grown = np.empty((len(images),) * 2)
            grown[:old, :old] = self._gram
            grown[old:] = self.operator.team.sum(images[old:] @ images.T)
            grown[:old, old:] = grown[old:, :old].T
            self._gram = grown
        return self._gram.reshape((self.size, self.operator.term_count) * 2).transpose(1, 3, 0, 2)

    def normal_terms(self) -> np.ndarray:
        """The coefficients of w_j w_k, for j ≤ k, in (AQ)ᵀAQ."""
        if self._normal.shape[1] != self.size:
            gram, pairs = self.gram(), zip(*np.triu_indices(self.operator.term_count), strict=True)
            self._normal = np.array([gram[j, k] + (j < k) * gram[k, j] for j, k in pairs])
        return self._normal

    def image_overlaps(self, weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(AQ)ᵀb, for b with the shape (points or 1, columns, rows)."""
        overlaps = self.operator.team.sum(rows.reshape(-1, rows.shape[2]) @ self.images.T)
        by_term = overlaps.reshape(*rows.shape[:2], self.size, -1)
        return (by_term @ weights[:, None, :, None])[..., 0]

    def apply(self, weights: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """Σ_k w_k T_k Q q as a row, for each row w and q."""
        return (coordinates[:, :, None] * weights[:, None]).reshape(len(weights), -1) @ self.images

    def residual_norms(
        self, weights: np.ndarray, coordinates: np.ndarray, *sources: tuple[np.ndarray, np.ndarray]
    ) -> np.ndarray:
        """‖Σ_k w_k T_k Q q + b‖, formed in the full space, for each row w and q.

        Each source adds to b its coordinates, one row a point, times its rows.
        """
        squares, images = np.zeros(len(weights)), self.images
        for start in range(0, len(weights), _POINTS_AT_A_TIME):
            batch = slice(start, start + _POINTS_AT_A_TIME)
            mixing = (coordinates[batch, :, None] * weights[batch, None]).reshape(-1, len(images))
            for row in range(0, images.shape[1], _ROWS_AT_A_TIME):
                residuals = mixing @ images[:, row : row + _ROWS_AT_A_TIME]
                for factors, vectors in sources:
                    residuals += factors[batch] @ vectors[:, row : row + _ROWS_AT_A_TIME]
                squares[batch] += np.einsum("pr,pr->p", residuals, residuals)
        return np.sqrt(self.operator.team.sum(squares))
