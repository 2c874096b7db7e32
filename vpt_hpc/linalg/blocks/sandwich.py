"""Y += A X B† for sparse A and B and a dense X, in real arithmetic.

Dense matrices are held as *planes*, the real and then the imaginary part, with padded rows. A
Hermitian X is stored as P = Re X + Im X. That is the real part of (1 − i)X = P − iPᵀ, so any
linear map can act on those two planes and keep the first.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from symmetry.kernels import compiled

from .simd import LANES, aligned_zeros, axpy, load, store, transpose, zeros


class Split(NamedTuple):
    """A CSR matrix with the rows of its real part, and then those of any imaginary part."""

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray
    rows: int

    @property
    def is_complex(self) -> bool:
        return len(self.indptr) > self.rows + 1


def _stacked(matrix: sp.csr_array) -> sp.csr_array:
    both = sp.csr_array(sp.vstack([matrix.real, matrix.imag], "csr"), copy=True)
    both.eliminate_zeros()
    return both


def _split(matrix: sp.csr_array, rows: int, data: np.ndarray) -> Split:
    indptr = matrix.indptr[: None if matrix.indptr[rows] < matrix.nnz else rows + 1]
    indices = (part.astype(np.int32, copy=False) for part in (indptr, matrix.indices))
    return Split(next(indices), next(indices), data, rows)


def split(matrix: sp.csr_array) -> Split:
    parts = _stacked(matrix) if np.iscomplexobj(matrix.data) else matrix
    return _split(parts, matrix.shape[0], parts.data)


def identity(size: int) -> Split:
    steps = np.arange(size + 1, dtype=np.int32)
    return Split(steps, steps[:-1], np.ones(size), size)


def split_alike(matrices: Sequence[sp.csr_array]) -> Split:
    """Square matrices in one pattern, with a row of `data` for each."""
    parts, side = [sp.coo_array(matrix) for matrix in matrices], matrices[0].shape[0]
    keys = [part.row.astype(np.int64) * side + part.col for part in parts]
    keys = [np.r_[own, own + side**2] for own in keys]
    values = [np.r_[part.data.real, part.data.imag] for part in parts]
    places = np.unique(np.concatenate([k[v != 0] for k, v in zip(keys, values, strict=True)]))
    data = np.zeros((len(parts), len(places)))
    for row, own, numbers in zip(data, keys, values, strict=True):
        row[np.searchsorted(places, own[numbers != 0])] = numbers[numbers != 0]
    indptr = np.searchsorted(places, side * np.arange(2 * side + 1))
    return Split(indptr.astype(np.int32), (places % side).astype(np.int32), data, side)


def dense(matrix: Split) -> np.ndarray:
    """Of a square one that has both parts."""
    shape = 2 * matrix.rows, matrix.rows
    parts = sp.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=shape).toarray()
    return parts[: matrix.rows] + 1j * parts[matrix.rows :]


def pitch(columns: int) -> int:
    """An odd number of runs, as rows a power of two apart evict each other from the cache."""
    runs = -(-columns // LANES)
    return LANES * (runs + (runs % 4 == 0))


def planes(block: np.ndarray, kind: Any, is_complex: bool) -> np.ndarray:
    """Those of a stored block: one with real and imaginary parts along a last axis, or Hermitian."""
    rows, columns, parts = block.shape
    found = aligned_zeros((max(parts, 1 + is_complex), rows, pitch(columns)), kind)
    found[:parts, :, :columns] = block.transpose(2, 0, 1)
    if len(found) > parts:
        np.negative(block[..., 0].T, out=found[1, :, :columns], casting="same_kind")
    return found


class Accumulator:
    """A sum of sandwiches in some `rows` of a block, of which it keeps the transposed planes."""

    def __init__(self, rows: range, columns: int, parts: int, kind: Any) -> None:
        self._rows, self._sum = rows, aligned_zeros((parts, columns, pitch(len(rows))), kind)

    def add(
        self,
        weight: float,
        left: Split,
        x: np.ndarray,
        right: Split,
        width: int,
        scratch: np.ndarray,
    ) -> None:
        """`x` has the planes of a block of that `width`."""
        _sandwich(
            *left, *right, self._rows.start, len(self._rows), weight, x, width, scratch, self._sum
        )

    @property
    def block(self) -> np.ndarray:
        return self._sum[:, :, : len(self._rows)].T


def scratch_for(width: int, kind: Any) -> np.ndarray:
    """Enough for any sandwich of a block up to that `width`."""
    return aligned_zeros((LANES * (LANES + 2 * pitch(width)),), kind)


@compiled
def _sandwich(
    left_indptr: np.ndarray,
    left_indices: np.ndarray,
    left_data: np.ndarray,
    left_rows: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    rows: int,
    first: int,
    count: int,
    weight: float,
    x: np.ndarray,
    width: int,
    scratch: np.ndarray,
    total: np.ndarray,
) -> None:
    """For a strip of `LANES` rows of A at a time, form (AX)ᵀ, and add conj(B) times that.

    The strip stays in cache between the two steps.
    """
    left_parts, parts = 1 + (len(left_indptr) > left_rows + 1), 1 + (len(indptr) > rows + 1)
    step, plane = x.shape[2], x.shape[1] * x.shape[2]
    strip, tile = (width + LANES - 1) // LANES * LANES**2, LANES**2
    for top in range(0, count, LANES):
        for part in range(max(parts, len(total))):
            for column in range(0, width, LANES):
                for row in range(min(LANES, count - top)):
                    run = zeros(x)
                    for own in range(left_parts):
                        sign, start = 1 - 2 * (own > part), (part ^ own) * plane + column
                        line = own * left_rows + first + top + row
                        for n in range(
                            np.uint32(left_indptr[line]), np.uint32(left_indptr[line + 1])
                        ):
                            entries = load(x, start + left_indices[n] * step)
                            run = axpy(sign * left_data[n], entries, run)
                    store(scratch, row * LANES, run)
                transpose(scratch, tile + part * strip + column * LANES, LANES, scratch)
        for part in range(len(total)):
            for row in range(rows):
                run = zeros(x)
                for own in range(parts):
                    sign, start = 1 - 2 * (own & part), tile + (part ^ own) * strip
                    line = own * rows + row
                    for n in range(np.uint32(indptr[line]), np.uint32(indptr[line + 1])):
                        run = axpy(sign * data[n], load(scratch, start + indices[n] * LANES), run)
                place = (part * rows + row) * total.shape[2] + top
                store(total, place, axpy(weight, run, load(total, place)))
