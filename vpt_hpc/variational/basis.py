"""An orthonormal basis that grows a block at a time."""

import numpy as np
import scipy.linalg

from ..linalg import engine
from ..linalg.operator import Operator

DEPENDENT = 1e-13
"""A direction that adds less than this to the span, relative to its norm, is rounding error."""


class Basis:
    """An orthonormal basis, with rows spread like `operator`'s. `capacity` only saves copies."""

    def __init__(self, operator: Operator, capacity: int = 0) -> None:
        self._operator = operator
        self._storage = np.empty((len(operator.rows), capacity), order="F")
        self.size = 0

    @property
    def vectors(self) -> np.ndarray:
        return self._storage[:, : self.size]

    def overlaps(self, block: np.ndarray) -> np.ndarray:
        """Qᵀ @ block."""
        return self._operator.team.sum(self.vectors.T @ block)

    def combine(self, coordinates: np.ndarray) -> np.ndarray:
        """Q @ coordinates, in column-major order. They may predate the latest vectors."""
        return (coordinates.T @ self._storage[:, : len(coordinates)].T).T

    def extend(self, block: np.ndarray) -> np.ndarray:
        """Add what is new in `block`, and return its coordinates in the enlarged basis.

        Block Gram–Schmidt, twice: one pass leaves nearly dependent vectors far from orthogonal.
        """
        team = self._operator.team
        norms = team.norms(block)
        block = block / np.where(norms > 0, norms, 1)
        known = self.overlaps(block)
        block -= self.combine(known)
        new, triangle = engine().qr(team, self._operator.size, block)
        rotation, strengths, mixing = team.broadcast(np.linalg.svd(triangle, full_matrices=False))
        kept = min(np.count_nonzero(strengths > DEPENDENT), self._operator.size - self.size)
        fresh = strengths[:kept, None] * mixing[:kept]
        new = (rotation[:, :kept].T @ new.T).T
        if self.size and kept:
            leaked = self.overlaps(new)
            new -= self.combine(leaked)
            factor = scipy.linalg.cholesky(team.sum(new.T @ new), check_finite=False)
            new = (np.linalg.inv(factor).T @ new.T).T
            known, fresh = known + leaked @ fresh, factor @ fresh
        self.append(new)
        return np.vstack([known, fresh]) * norms

    def append(self, orthonormal: np.ndarray) -> None:
        """Add columns that are known to keep the basis orthonormal."""
        size = self.size + orthonormal.shape[1]
        if size > self._storage.shape[1]:
            larger = np.empty((len(self._storage), size + self.size), order="F")
            larger[:, : self.size] = self.vectors
            self._storage = larger
        self._storage[:, self.size : size] = orthonormal
        self.size = size


def padded(array: np.ndarray, *shape: int) -> np.ndarray:
    """The array with zeros appended along each axis, as when a basis has grown."""
    result = np.zeros(shape)
    result[tuple(map(slice, array.shape))] = array
    return result
