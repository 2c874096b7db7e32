"""Null vectors of many small matrices of one affine family, each with componentwise errors.

At a few dozen unknowns a call into LAPACK costs more than its arithmetic, and NumPy's stacked solve
keeps no factors for the refinement and the adjoint solves. So this is LINPACK's banded LU, compiled
with the loop over points. The error bounds are those of Skeel (J. ACM 26, 494, 1979).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from symmetry.kernels import compiled

_EPS = float(np.finfo(float).eps)
_SHIFT = 1e-15
_LEAST_PIN = 0.05
"""The pinned population is at least this share of the largest, or rounding drowns small ones."""


class NullVectors(NamedTuple):
    """One row a point, of unit trace. Column 0 of `readouts` and the errors is the state's own.

    `errors` hold for this state, and `worst_errors` for any mixture of it with the slowest mode.
    `sensitivities` are the errors that a residual of unit norm can cause.
    """

    vectors: np.ndarray
    residuals: np.ndarray
    readouts: np.ndarray
    errors: np.ndarray
    worst_errors: np.ndarray
    sensitivities: np.ndarray


class BandedFamily:
    """Σ_k w_k T_k in an order that keeps it banded. Column 0 of `functionals` is the trace."""

    def __init__(self, terms: Sequence[sp.csr_array], functionals: np.ndarray) -> None:
        size = len(functionals)
        pattern = sp.csr_matrix(sum(map(abs, terms), sp.eye_array(size)))
        self._order = order = reverse_cuthill_mckee(pattern + pattern.T, symmetric_mode=True)
        stacked = sp.csr_array(sp.hstack([term[order][:, order] for term in terms], "csr"))
        owners, columns = np.divmod(stacked.indices, size)
        indices = (array.astype(np.uint64) for array in (stacked.indptr, columns, owners))
        self._entries = *indices, stacked.data.astype(float)
        entries = pattern[order][:, order].tocoo()
        lowest, ends = np.zeros((2, size), np.int64)
        np.maximum.at(lowest, entries.col, entries.row + 1)
        np.maximum.at(ends, entries.row, entries.col + 1)
        self._profile = np.maximum.accumulate(lowest), ends
        self._functionals = np.ascontiguousarray(functionals[order].T)
        self._noise = np.random.default_rng(0).standard_normal(size)
        self._pin = int(np.argmax(self._functionals[0]))

    def solve(self, weights: np.ndarray) -> NullVectors:
        """At each row of `weights`, whose damping should be about 1."""
        count, (width, size) = len(weights), self._functionals.shape
        shapes = [(count, size), (count,), *[(count, width)] * 4]
        found = NullVectors(*map(np.empty, shapes))
        arguments = self._entries, self._profile, self._functionals, self._noise
        self._pin = _solve_all(*arguments, np.ascontiguousarray(weights), self._pin, *found)
        return found._replace(vectors=found.vectors[:, np.argsort(self._order)])


@compiled
def _factorise(
    entries: tuple, profile: tuple, weights: np.ndarray, pin: int, shift: float, factors: tuple
) -> bool:
    """LU of the matrix less a shift, with row `pin` that of the identity. False if singular.

    The pivot is the entry that is largest beside its row's `scales`.
    """
    (starts, columns, owners, values), (lowest, first_ends) = entries, profile
    upper, lower, pivots, ends, scales = factors
    size = len(pivots)
    first = 0
    for row in range(size):
        while lowest[first] <= row:
            first += 1
        ends[row] = first_ends[row]
        for column in range(np.uint64(first), np.uint64(ends[row])):
            upper[row, column] = 0
        if row == pin:
            upper[row, row] = 1
            continue
        for entry in range(starts[row], starts[row + 1]):
            upper[row, columns[entry]] += weights[owners[entry]] * values[entry]
        upper[row, row] -= shift
    for step in range(size):
        best, largest = step, 0.0
        for row in range(step, lowest[step]):
            if abs(upper[row, step]) * scales[row] > largest:
                best, largest = row, abs(upper[row, step]) * scales[row]
        if not largest > 0:
            return False
        pivots[step], end = best, ends[best]
        if best != step:
            _widen(upper, ends, step, end)
            _widen(upper, ends, best, ends[step])
            for column in range(np.uint64(step), np.uint64(ends[step])):
                upper[step, column], upper[best, column] = upper[best, column], upper[step, column]
            scales[best], ends[step] = scales[step], end
        upper[step, step] = inverse = 1 / upper[step, step]
        for row in range(step + 1, lowest[step]):
            lower[step, row] = factor = upper[row, step] * inverse
            if factor != 0:
                _widen(upper, ends, row, end)
                for column in range(np.uint64(step + 1), np.uint64(end)):
                    upper[row, column] -= factor * upper[step, column]
    return True


@compiled
def _widen(upper: np.ndarray, ends: np.ndarray, row: int, end: int) -> None:
    for column in range(ends[row], end):
        upper[row, column] = 0
    ends[row] = max(ends[row], end)


@compiled
def _substitute(factors: tuple, lowest: np.ndarray, x: np.ndarray) -> None:
    upper, lower, pivots, ends, _ = factors
    for step in range(len(x)):
        known, x[pivots[step]] = x[pivots[step]], x[step]
        x[step] = known
        for row in range(np.uint64(step + 1), np.uint64(lowest[step])):
            x[row] -= lower[step, row] * known
    for step in range(len(x) - 1, -1, -1):
        total = x[step]
        for column in range(np.uint64(step + 1), np.uint64(ends[step])):
            total -= upper[step, column] * x[column]
        x[step] = total * upper[step, step]


@compiled
def _substitute_transposed(factors: tuple, lowest: np.ndarray, x: np.ndarray) -> None:
    upper, lower, pivots, ends, _ = factors
    for step in range(len(x)):
        x[step] = known = x[step] * upper[step, step]
        for column in range(np.uint64(step + 1), np.uint64(ends[step])):
            x[column] -= upper[step, column] * known
    for step in range(len(x) - 1, -1, -1):
        total = x[step]
        for row in range(np.uint64(step + 1), np.uint64(lowest[step])):
            total -= lower[step, row] * x[row]
        x[step] = x[pivots[step]]
        x[pivots[step]] = total


@compiled
def _multiply(
    entries: tuple, weights: np.ndarray, x: np.ndarray, image: np.ndarray, magnitudes: np.ndarray
) -> None:
    """A x, and the sum of the magnitudes of each row's terms."""
    starts, columns, owners, values = entries
    for row in range(len(x)):
        total = size = 0.0
        for entry in range(starts[row], starts[row + 1]):
            term = weights[owners[entry]] * values[entry] * x[columns[entry]]
            total, size = total + term, size + abs(term)
        image[row], magnitudes[row] = total, size


@compiled
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for index in range(len(left)):
        total += left[index] * right[index]
    return total


@compiled
def _solve_all(
    entries: tuple,
    profile: tuple,
    functionals: np.ndarray,
    noise: np.ndarray,
    all_weights: np.ndarray,
    pin: int,
    vectors: np.ndarray,
    residuals: np.ndarray,
    readouts: np.ndarray,
    errors: np.ndarray,
    worst_errors: np.ndarray,
    sensitivities: np.ndarray,
) -> int:
    """One population is pinned, in place of its own equation. Returns the last point's."""
    size, lowest, trace = len(noise), profile[0], functionals[0]
    # An odd length keeps a column's entries out of each other's cache sets.
    upper, lower = np.empty((size, size | 1)), np.empty((size, size | 1))
    scales, x, image, y = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    magnitudes, mode, mode_magnitudes = np.empty(size), np.empty(size), np.empty(size)
    factors = upper, lower, np.empty(size, np.int64), np.empty(size, np.int64), scales
    trace_square = _dot(trace, trace)
    for point in range(len(all_weights)):
        weights, shift, is_scaled = all_weights[point], 0.0, False
        for tries_left in range(7, -1, -1):
            for row in range(size):
                scales[row] = 1 / max(magnitudes[row], 1e-60) if is_scaled else 1.0
            if not _factorise(entries, profile, weights, pin, shift, factors):
                shift = max(_SHIFT, 1e3 * shift)
                x[:] = np.nan
                continue
            for row in range(size):
                x[row] = row == pin
            _substitute(factors, lowest, x)
            largest = pin
            for row in range(size):
                if abs(x[row]) * trace[row] > abs(x[largest]) * trace[largest]:
                    largest = row
            if tries_left > 2 and trace[pin] < _LEAST_PIN * abs(x[largest]) * trace[largest]:
                pin, shift, is_scaled = largest, 0.0, False
                continue
            # Refine until each equation holds to the rounding of its own terms.
            for steps_left in range(3, -1, -1):
                _multiply(entries, weights, x, image, magnitudes)
                is_solved = True
                for row in range(size):
                    y[row] = 0 if row == pin else image[row]
                    is_solved &= abs(y[row]) <= 8 * _EPS * magnitudes[row] + 1e-60
                if is_solved or not steps_left or shift:
                    break
                _substitute(factors, lowest, y)
                for row in range(size):
                    x[row] -= y[row]
            if is_solved or is_scaled or shift:
                break
            is_scaled, magnitudes[pin] = True, 1

        # The slowest mode dominates the solution for a random right side.
        for row in range(size):
            mode[row] = 0 if row == pin else noise[row]
        _substitute(factors, lowest, mode)
        norm, leak = _dot(trace, x), _dot(trace, mode)
        inverse = 1 / norm if norm else np.nan
        for row in range(size):
            vectors[point, row] = x[row] = x[row] * inverse
            mode[row] -= leak * x[row]
        residuals[point] = np.sqrt(_dot(image, image)) * abs(inverse)
        length = 1 / (np.sqrt(_dot(mode, mode)) + 1e-300)
        for row in range(size):
            mode[row] *= length
        _multiply(entries, weights, mode, y, mode_magnitudes)
        for row in range(size):
            magnitudes[row] = (abs(image[row]) + _EPS * magnitudes[row]) * abs(inverse)
            magnitudes[row] += shift * abs(x[row])
            mode_magnitudes[row] = _EPS * mode_magnitudes[row] + shift * abs(mode[row])

        for column in range(len(functionals)):
            functional = functionals[column] if column else mode
            value, rounding = _dot(functional, x), 0.0
            for row in range(size):
                y[row] = functional[row] - value * trace[row]
                rounding += abs(functional[row] * x[row])
            _substitute_transposed(factors, lowest, y)
            y[pin], own, other = 0, _EPS * rounding, 0.0
            for row in range(size):
                own += abs(y[row]) * magnitudes[row]
                other += abs(y[row]) * mode_magnitudes[row]
            readouts[point, column] = value if column else 1
            errors[point, column], worst_errors[point, column] = own, own + other
            square = _dot(y, y) - _dot(y, trace) ** 2 / trace_square
            sensitivities[point, column] = np.sqrt(abs(square))
    return pin
