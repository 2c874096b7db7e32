"""Diagonal ILU, M = (D + L)D⁻¹(D + U), for the SciPy engine.

SciPy has only a threshold ILU, with which the 3×3 phase diagram takes over three times as long.
"""

import numpy as np
import scipy.sparse as sp

from symmetry.compiling import compiled


class DiagonalIlu:
    """The pivots D give M the diagonal of the matrix, whose own triangles are L and U."""

    def __init__(self, matrix: sp.csr_array) -> None:
        lower, upper = sp.tril(matrix, -1, "csr"), sp.triu(matrix, 1, "csr")
        self._pivots = _pivots(*_arrays(lower.multiply(upper.T)), matrix.diagonal())
        self._triangles = [_arrays(own) for own in (lower, upper, upper.T, lower.T)]

    def solve(self, vector: np.ndarray, transpose: bool) -> np.ndarray:
        lower, upper = self._triangles[2 * transpose : 2 * transpose + 2]
        half = _substituted(*lower, self._pivots, np.array(vector, float), False)
        return _substituted(*upper, self._pivots, half * self._pivots, True)


def _arrays(matrix: sp.sparray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    own = sp.csr_array(matrix)
    return own.indptr.astype(np.uint32), own.indices.astype(np.uint32), own.data


@compiled
def _pivots(
    indptr: np.ndarray, indices: np.ndarray, pairs: np.ndarray, d: np.ndarray
) -> np.ndarray:
    for row in range(len(d)):
        for n in range(indptr[row], indptr[row + 1]):
            d[row] -= pairs[n] / d[indices[n]]
        d[row] = d[row] or 1e-300
    return d


@compiled
def _substituted(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    pivots: np.ndarray,
    x: np.ndarray,
    is_upper: bool,
) -> np.ndarray:
    for step in range(len(x)):
        row = len(x) - 1 - step if is_upper else step
        total = x[row]
        for n in range(indptr[row], indptr[row + 1]):
            total -= data[n] * x[indices[n]]
        x[row] = total / pivots[row]
    return x
