"""Diagonal ILU, M = (D + L) D⁻¹ (D + U), for matrices whose cost is their trip through memory.

L and U are the strict triangles of this rank's own block of A, so only D is computed, and nothing
is assembled when the point moves. By Eisenstat's trick (SIAM J. Sci. Stat. Comput. 2, 1, 1981),
the two triangular solves then give the product with A for free: half the work of PETSc's ILU.
PETSc's own version of the trick cannot take a shifted diagonal.

Each column of a block has its own weights, so that one trip serves several points.
"""

import numpy as np

from symmetry.kernels import compiled

from .simd import empty_block, load, prefetch, store
from .triangles import AHEAD, LOWER, UPPER, Triangles

_Entries = tuple[np.ndarray, np.ndarray, np.ndarray, tuple[int, ...]]
"""The columns and codes of the triangles, the codes' table, and a tuple as long as a row of it."""


class DiagonalFactors:
    """The factors of A(w) − shift, in one column for each row w of `weights`."""

    def __init__(
        self, triangles: Triangles, weights: np.ndarray, shifts: np.ndarray, transpose: bool = False
    ) -> None:
        self._triangles, self._starts, halo = triangles, triangles.starts, triangles.halo
        count = triangles.diagonals.shape[1]
        self._pivots, self._remainder, self._work, self._shared = (
            empty_block(rows, len(weights))
            for rows in (count, count, count + halo.ghost_count, halo.shared_count)
        )
        self._own, self._ghosts = self._work[:count], self._work[count:]
        np.matmul(triangles.diagonals.T, weights.T, out=self._own)
        self._own -= shifts
        self._ghosts[:] = np.inf  # entries between ranks add no fill
        _add_fill(self._starts[LOWER], self._weighted(weights), self._work)
        self._pivots[:] = self._own
        self.move_to(weights, transpose)

    def _weighted(self, weights: np.ndarray) -> _Entries:
        triangles = self._triangles
        return triangles.columns, triangles.codes, triangles.table(weights), (0,) * len(weights)

    def move_to(self, weights: np.ndarray, transpose: bool) -> None:
        """Keep D, and take L, U and A from these weights, or from the transposed matrix."""
        self._entries, self._transpose = self._weighted(weights), transpose
        np.matmul(self._triangles.diagonals.T, weights.T, out=self._remainder)
        self._remainder -= np.multiply(2, self._pivots, out=self._own)

    def right_side(self, block: np.ndarray) -> np.ndarray:
        """D(D + L)⁻¹ @ block: the right side of the system that `multiply` stands for."""
        self._ghosts[:] = 0
        return np.multiply(self._pivots, self._solved(LOWER, block), out=empty_block(*block.shape))

    def solution(self, block: np.ndarray) -> np.ndarray:
        """(D + U)⁻¹ @ block, in place: A's solution, from that system's."""
        block[:] = self._solved(UPPER, block)
        return block

    def _solved(self, side: int, block: np.ndarray) -> np.ndarray:
        """(D + T)⁻¹ @ block for one triangle T, in the work array."""
        if self._transpose:
            self._own[:], self._ghosts[:] = block, 0
            _scatter(self._starts[1 - side], self._entries, self._pivots, self._work, side == UPPER)
        else:
            block = np.ascontiguousarray(block)
            starts, is_upper = self._starts[side], side == UPPER
            _gather(starts, self._entries, self._pivots, block, self._work, is_upper)
        return self._own

    def invert(self, vector: np.ndarray, transpose: bool = False) -> np.ndarray:
        """M⁻¹ @ vector, or the same for Mᵀ, where there is one column."""
        self._transpose = transpose
        return self.solution(self.right_side(vector[:, None]))[:, 0]

    def multiply(self, block: np.ndarray, result: np.ndarray) -> None:
        """D(D + L)⁻¹A(D + U)⁻¹ @ block, where A = (D + L) + (D + U) + the rest. Collective."""
        upper, halo = self._solved(UPPER, block), self._triangles.halo
        if self._transpose:
            np.multiply(self._remainder, upper, out=result)
            result += block
            halo.subtract_back(result, self._ghosts, self._shared)
            _scatter(self._starts[UPPER], self._entries, self._pivots, result, False)
            result += upper
            result *= self._pivots
        else:
            # The lower solve subtracts what it reads, so negated ghosts add the other ranks' part.
            halo.fetch_negated(upper, self._ghosts, self._shared)
            diagonals = self._pivots, self._remainder
            starts = self._starts[LOWER]
            _finish_product(starts, self._entries, diagonals, block, self._work, result)


@compiled
def _add_fill(starts: np.ndarray, entries: _Entries, pivots: np.ndarray) -> None:
    """This takes A's off-diagonal part as antisymmetric, as a commutator is."""
    columns, codes, table, batch = entries
    for row in range(len(starts) - 1):
        total = load(pivots, row, batch)
        for entry in range(starts[row], starts[row + 1]):
            prefetch(pivots, columns[entry + np.uint64(AHEAD)], batch)
            value = load(table, codes[entry], batch)
            total = total + value * value / load(pivots, columns[entry], batch)
        store(pivots, row, total)


@compiled
def _gather(
    starts: np.ndarray,
    entries: _Entries,
    pivots: np.ndarray,
    block: np.ndarray,
    result: np.ndarray,
    backwards: bool,
) -> None:
    columns, codes, table, batch = entries
    ahead = np.uint64(-AHEAD if backwards else AHEAD)
    for step in range(len(pivots)):
        row = len(pivots) - 1 - step if backwards else step
        total = load(block, row, batch)
        for entry in range(starts[row], starts[row + 1]):
            prefetch(result, columns[entry + ahead], batch)
            total = total - load(table, codes[entry], batch) * load(result, columns[entry], batch)
        store(result, row, total / load(pivots, row, batch))


@compiled
def _finish_product(
    starts: np.ndarray,
    entries: _Entries,
    diagonals: tuple[np.ndarray, np.ndarray],
    block: np.ndarray,
    work: np.ndarray,
    result: np.ndarray,
) -> None:
    """Row by row, the lower solve takes the place of the upper one in `work`."""
    (columns, codes, table, batch), (pivots, remainder) = entries, diagonals
    for row in range(len(block)):
        upper, pivot = load(work, row, batch), load(pivots, row, batch)
        total = load(block, row, batch) + load(remainder, row, batch) * upper
        for entry in range(starts[row], starts[row + 1]):
            prefetch(work, columns[entry + np.uint64(AHEAD)], batch)
            total = total - load(table, codes[entry], batch) * load(work, columns[entry], batch)
        store(work, row, total / pivot)
        store(result, row, total + pivot * upper)


@compiled
def _scatter(
    starts: np.ndarray, entries: _Entries, pivots: np.ndarray, block: np.ndarray, backwards: bool
) -> None:
    columns, codes, table, batch = entries
    ahead = np.uint64(-AHEAD if backwards else AHEAD)
    for step in range(len(pivots)):
        row = len(pivots) - 1 - step if backwards else step
        known = load(block, row, batch) / load(pivots, row, batch)
        store(block, row, known)
        for entry in range(starts[row], starts[row + 1]):
            prefetch(block, columns[entry + ahead], batch)
            change = load(table, codes[entry], batch) * known
            store(block, columns[entry], load(block, columns[entry], batch) - change)
