"""Y += A X B† for sparse A and B and a dense X, in real arithmetic.

Dense matrices are held as *planes*, the real and then the imaginary part, with padded rows. A
Hermitian X is stored as P = Re X + Im X. That is the real part of (1 − i)X = P − iPᵀ, so any
linear map can act on those two planes and keep the first.
"""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from symmetry.compiling import compiled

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
    """Whole runs, and no multiple of four: rows a power of two apart evict each other."""
    runs = -(-columns // LANES)
    return LANES * (runs + (runs % 4 == 0))


Product = tuple[int, float, Split, Split]
"""A target block, a weight, A and B."""


class Sums:
    """Sums of sandwiches in numbers of one `kind`, for some rows of blocks in some `parts`.

    `panels` has each target's rows and width. No source is larger than the `largest` shape.
    """

    def __init__(
        self, panels: dict[int, tuple[range, int]], parts: int, largest: tuple[int, int], kind: Any
    ) -> None:
        shapes = [(parts, width, pitch(len(rows))) for rows, width in panels.values()]
        # Sums are kept transposed. The last two arrays are for the planes of a source and a strip.
        spare = pitch(largest[1]) + LANES
        shapes += [(2, largest[0], spare), (1, LANES, LANES + 2 * spare)]
        ends = np.cumsum(list(map(prod, shapes)))
        *sums, self._planes, self._strip = np.split(aligned_zeros(int(ends[-1]), kind), ends[:-1])
        self._rows = {block: rows for block, (rows, _) in panels.items()}
        self._sums = {
            b: own.reshape(shape) for b, own, shape in zip(panels, sums, shapes, strict=False)
        }

    def add(self, block: np.ndarray, products: list[Product]) -> None:
        """The products of one stored block, whose parts lie along its last axis."""
        height, width, parts = block.shape
        shape = 2, height, pitch(width)
        x = self._planes[: prod(shape)].reshape(shape)
        x[:parts, :, :width] = block.transpose(2, 0, 1)
        if parts == 1 and any(a.is_complex or b.is_complex for _, _, a, b in products):
            np.negative(x[0, :, :width].T, out=x[1, :, :width])
        for target, weight, left, right in products:
            rows, total = self._rows[target], self._sums[target]
            _sandwich(*left, *right, rows.start, len(rows), weight, x, width, self._strip, total)

    def __getitem__(self, block: int) -> np.ndarray:
        return self._sums[block][:, :, : len(self._rows[block])].T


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
