"""LU of many small banded matrices of one affine family at once.

At a few dozen unknowns a call into LAPACK costs more than its arithmetic, and NumPy's stacked solve
keeps no factors for the refinement and the adjoint solves. So this is LINPACK's banded LU with the
points along the last axis of every array, where the processor's vector units take them.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from symmetry.compiling import compiled


class BandedFamily:
    """Σ_k w_k T_k with its unknowns in an `order` that keeps it banded. Factors have `entries`."""

    def __init__(self, terms: Sequence[sp.csr_array]) -> None:
        self.size = size = terms[0].shape[0]
        pattern = sp.csr_matrix(sum(map(abs, terms), sp.eye_array(size)))
        self.order = order = reverse_cuthill_mckee(pattern + pattern.T, symmetric_mode=True)
        stacked = sp.coo_array(sp.hstack([term[order][:, order] for term in terms], "csr"))
        owners, columns = np.divmod(stacked.col.astype(np.int64), size)
        self._terms = stacked.row.astype(np.int64), columns, owners, stacked.data.astype(float)
        entries = pattern[order][:, order].tocoo()
        depths, ends = np.zeros((2, size), np.int64)
        np.maximum.at(depths, entries.col, entries.row + 1)
        np.maximum.at(ends, entries.row, entries.col + 1)
        depths = np.maximum.accumulate(depths)
        # A row has room for what elimination leaves in it, and for any row that it is swapped with.
        firsts = np.searchsorted(depths, np.arange(size), "right")
        lengths = np.maximum.accumulate(ends)[depths - 1] - firsts
        self._profile = np.cumsum(lengths) - lengths - firsts, depths, ends
        self.entries = int(lengths.sum())

    def multiply(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        """A x, and the sum of the magnitudes of each row's terms."""
        found = np.zeros((2, *x.shape))
        _multiply(self._terms, weights, x, *found)
        return found

    def factorise(
        self, weights: np.ndarray, pins: np.ndarray, shifts: np.ndarray, scales: np.ndarray
    ) -> "BandedFactors":
        """Of A − shift, with row `pin` that of the identity. Pivots are judged times `scales`."""
        band = np.zeros((self.entries, len(pins)))
        _assemble(self._terms, self._profile[0], weights, pins, shifts, band)
        return BandedFactors(band, self._profile, scales.copy())


class BandedFactors:
    """Banded LU factors. Solves overwrite their argument, and need a `regular` matrix."""

    def __init__(self, band: np.ndarray, profile: tuple, scales: np.ndarray) -> None:
        pivots, ends = np.empty(scales.shape, np.int64), profile[2].copy()
        self._factors = band, *profile[:2], ends, pivots
        self.regular = _factorise(*self._factors, scales)

    def solve(self, x: np.ndarray) -> np.ndarray:
        _substitute(*self._factors, x)
        return x

    def solve_transposed(self, x: np.ndarray) -> np.ndarray:
        _substitute_transposed(*self._factors, x)
        return x


Array = np.ndarray
Terms = tuple[Array, Array, Array, Array]


@compiled
def _multiply(terms: Terms, weights: Array, x: Array, image: Array, sizes: Array) -> None:
    rows, columns, owners, values = terms
    for entry in range(len(rows)):
        row, column, owner, value = rows[entry], columns[entry], owners[entry], values[entry]
        for point in range(x.shape[1]):
            term = weights[owner, point] * value * x[column, point]
            image[row, point] += term
            sizes[row, point] += abs(term)


@compiled
def _assemble(
    terms: Terms, starts: Array, weights: Array, pins: Array, shifts: Array, band: Array
) -> None:
    """Entry (row, column) is at starts[row] + column."""
    rows, columns, owners, values = terms
    for entry in range(len(rows)):
        row, owner, value = rows[entry], owners[entry], values[entry]
        place = starts[row] + columns[entry]
        for point in range(len(pins)):
            band[place, point] += weights[owner, point] * value if pins[point] != row else 0.0
    for row in range(len(starts)):
        place = starts[row] + row
        for point in range(len(pins)):
            band[place, point] -= shifts[point] if pins[point] != row else -1.0


@compiled
def _factorise(
    band: Array, starts: Array, depths: Array, ends: Array, pivots: Array, scales: Array
) -> Array:
    """In place, with the inverses of the pivots on the diagonal."""
    count, end = band.shape[1], 0
    regular, largest = np.ones(count, np.bool_), np.empty(count)
    factors, inverses = np.empty(count), np.empty(count)
    for step in range(len(starts)):
        top, best = starts[step], pivots[step]
        largest.fill(0)
        best.fill(step)
        for row in range(step, depths[step]):
            place = starts[row] + step
            for point in range(count):
                size = abs(band[place, point]) * scales[row, point]
                best[point] = row if size > largest[point] else best[point]
                largest[point] = size if size > largest[point] else largest[point]
        end = max(end, ends[step])
        for point in range(count):
            end = max(end, ends[best[point]])
        ends[step] = end
        for point in range(count):
            chosen = best[point]
            if chosen != step:
                scales[chosen, point] = scales[step, point]
                for column in range(step, end):
                    ours, theirs = np.uint64(top + column), np.uint64(starts[chosen] + column)
                    kept = band[ours, point]
                    band[ours, point] = band[theirs, point]
                    band[theirs, point] = kept
        for point in range(count):
            regular[point] &= largest[point] > 0
            inverses[point] = 1 / (band[top + step, point] if largest[point] else np.nan)
            band[top + step, point] = inverses[point]
        pivot_row = band[top + step : top + end]
        for row in range(step + 1, depths[step]):
            place, used = starts[row] + step, 0
            for point in range(count):
                band[place, point] = factors[point] = band[place, point] * inverses[point]
                used += factors[point] != 0
            for column in range(step + 1, end if used else 0):
                ours, theirs = np.uint64(starts[row] + column), np.uint64(column - step)
                for point in range(count):
                    band[ours, point] -= factors[point] * pivot_row[theirs, point]
    return regular


@compiled
def _substitute(
    band: Array, starts: Array, depths: Array, ends: Array, pivots: Array, x: Array
) -> None:
    size, count = x.shape
    for step in range(size):
        _swap(x, step, pivots)
        for row in range(step + 1, depths[step]):
            _subtract(x, row, band, starts[row] + step, step)
    for step in range(size - 1, -1, -1):
        top = starts[step]
        for column in range(step + 1, ends[step]):
            _subtract(x, step, band, top + column, column)
        for point in range(count):
            x[step, point] *= band[top + step, point]


@compiled
def _substitute_transposed(
    band: Array, starts: Array, depths: Array, ends: Array, pivots: Array, x: Array
) -> None:
    size, count = x.shape
    for step in range(size):
        top = starts[step]
        for point in range(count):
            x[step, point] *= band[top + step, point]
        for column in range(step + 1, ends[step]):
            _subtract(x, column, band, top + column, step)
    for step in range(size - 1, -1, -1):
        for row in range(step + 1, depths[step]):
            _subtract(x, step, band, starts[row] + step, row)
        _swap(x, step, pivots)


@compiled
def _swap(x: Array, step: int, pivots: Array) -> None:
    for point in range(x.shape[1]):
        row = np.uint64(pivots[step, point])
        x[step, point], x[row, point] = x[row, point], x[step, point]


@compiled
def _subtract(x: Array, row: int, band: Array, place: int, other: int) -> None:
    for point in range(x.shape[1]):
        x[row, point] -= band[place, point] * x[other, point]
