"""Diagonal ILU, M = (D + L) D⁻¹ (D + U), for matrices whose cost is their trip through memory.

L and U are the strict triangles of this rank's own block of A, so only D is computed, and nothing
is assembled when the point moves. By Eisenstat's trick (SIAM J. Sci. Stat. Comput. 2, 1, 1981),
the two triangular solves then give the product with A for free: half the work of PETSc's ILU.
PETSc's own version of the trick cannot take a shifted diagonal.
"""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from symmetry.kernels import compiled

from .prefetch import prefetch

LOWER, UPPER = 0, 1
_AHEAD = 128
"""A large vector is out of cache, so its entries are requested this many matrix entries early."""


class Triangles:
    """The terms' diagonals and triangles, and as `outside` their entries in other ranks' columns.

    `terms` yields CSR arrays with global columns, `capacity` entries in all at the most.
    """

    def __init__(
        self, terms: Iterable[tuple[np.ndarray, ...]], rows: range, size: int, capacity: int
    ) -> None:
        capacity += 2 * _AHEAD
        self._columns, self._values = np.empty(capacity, np.uint32), np.empty(capacity)
        starts, diagonals, filled = [], [], _AHEAD
        self.outside: list[sp.csr_array] = []
        for indptr, indices, data in terms:
            own, diagonal, outside = _split(
                indptr, indices, data.real, rows.start, filled, self._columns, self._values
            )
            filled = int(own[UPPER, -1])
            starts.append(own)
            diagonals.append(diagonal)
            self.outside.append(sp.csr_array(outside, shape=(len(rows), size)))
            del indptr, indices, data  # before the next term is copied out
        self._starts = np.stack(starts, axis=1)
        self.diagonals = np.array(diagonals)

    def pivots(self, weights: np.ndarray, shift: float) -> np.ndarray:
        """D for A − shift, taking A's off-diagonal part as antisymmetric, as a commutator is."""
        pivots = weights @ self.diagonals - shift
        _add_fill(self._starts[LOWER], self._columns, self._values, weights, pivots)
        return pivots

    def invert(
        self, weights: np.ndarray, pivots: np.ndarray, vector: np.ndarray, transpose: bool
    ) -> np.ndarray:
        """M⁻¹ @ vector, or the same for Mᵀ."""
        vector = vector.copy()
        self.solve(LOWER, weights, pivots, vector, transpose)
        vector *= pivots
        self.solve(UPPER, weights, pivots, vector, transpose)
        return vector

    def solve(
        self,
        side: int,
        weights: np.ndarray,
        pivots: np.ndarray,
        vector: np.ndarray,
        transpose: bool,
    ) -> None:
        """Overwrite the vector with (D + T)⁻¹ times it. T is one triangle of A, or of Aᵀ."""
        kernel, stored = (_scatter, 1 - side) if transpose else (_gather, side)
        kernel(
            self._starts[stored],
            self._columns,
            self._values,
            weights,
            pivots,
            vector,
            side == UPPER,
        )


@compiled
def _split(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    first: int,
    filled: int,
    columns: np.ndarray,
    values: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    count = len(indptr) - 1
    starts, diagonal = np.empty((2, count + 1), np.uint64), np.zeros(count)
    outer_starts = np.zeros_like(indptr)
    for side in (LOWER, UPPER):
        for row in range(count):
            starts[side, row] = filled
            low, high = (0, row) if side == LOWER else (row + 1, count)
            for entry in range(indptr[row], indptr[row + 1]):
                if low <= indices[entry] - first < high:
                    columns[filled], values[filled] = indices[entry] - first, data[entry]
                    filled += 1
        starts[side, count] = filled
    capacity = len(indices) - (filled - np.int64(starts[LOWER, 0]))
    outer_columns, outer_values, filled = np.empty(capacity, indices.dtype), np.empty(capacity), 0
    for row in range(count):
        for entry in range(indptr[row], indptr[row + 1]):
            if indices[entry] - first == row:
                diagonal[row] = data[entry]
            elif not 0 <= indices[entry] - first < count:
                outer_columns[filled], outer_values[filled] = indices[entry], data[entry]
                filled += 1
        outer_starts[row + 1] = filled
    return starts, diagonal, (outer_values[:filled], outer_columns[:filled], outer_starts)


@compiled
def _add_fill(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    pivots: np.ndarray,
) -> None:
    for row in range(len(pivots)):
        for term in range(len(weights)):
            for entry in range(starts[term, row], starts[term, row + 1]):
                pivots[row] += (weights[term] * values[entry]) ** 2 / pivots[columns[entry]]


@compiled
def _gather(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    pivots: np.ndarray,
    vector: np.ndarray,
    backwards: bool,
) -> None:
    ahead = np.uint64(-_AHEAD if backwards else _AHEAD)
    for step in range(len(vector)):
        row = len(vector) - 1 - step if backwards else step
        total = vector[row]
        for term in range(len(weights)):
            partial = 0.0
            for entry in range(starts[term, row], starts[term, row + 1]):
                prefetch(vector, columns[entry + ahead])
                partial += values[entry] * vector[columns[entry]]
            total -= weights[term] * partial
        vector[row] = total / pivots[row]


@compiled
def _scatter(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    pivots: np.ndarray,
    vector: np.ndarray,
    backwards: bool,
) -> None:
    ahead = np.uint64(-_AHEAD if backwards else _AHEAD)
    for step in range(len(vector)):
        row = len(vector) - 1 - step if backwards else step
        vector[row] /= pivots[row]
        for term in range(len(weights)):
            known = weights[term] * vector[row]
            for entry in range(starts[term, row], starts[term, row + 1]):
                prefetch(vector, columns[entry + ahead])
                vector[columns[entry]] -= values[entry] * known
