"""Null vectors of many small matrices, each with componentwise errors.

One population is pinned in place of its own equation, and the solution is refined until each other
equation holds to the rounding of its own terms. The bounds are Skeel's (J. ACM 26, 494, 1979).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .banded import BandedFactors, BandedFamily

_EPS = float(np.finfo(float).eps)
_SHIFT = 1e-15
_LEAST_PIN = 0.05
"""The pinned population is at least this share of the largest, or rounding drowns small ones."""
_CACHED_ENTRIES, LEAST_BATCH = 1 << 17, 32
_TRIES, _STEPS = 8, 3


class NullVectors(NamedTuple):
    """Null vectors of unit trace, one row a point. Column 0 of readouts and errors is their own.

    `errors` hold for this state, and `worst_errors` for any mixture of it with the slowest mode.
    `sensitivities` are the errors that a residual of unit norm can cause.
    """

    vectors: np.ndarray
    residuals: np.ndarray
    readouts: np.ndarray
    errors: np.ndarray
    worst_errors: np.ndarray
    sensitivities: np.ndarray


class NullSolver:
    """A batch solver of Σ_k w_k T_k x = 0, a column a point. The first functional is the trace."""

    def __init__(self, terms: Sequence[sp.csr_array], functionals: np.ndarray) -> None:
        self._family = family = BandedFamily(terms)
        self._functionals = np.ascontiguousarray(functionals[family.order].T)
        self._trace, self._inverse_order = self._functionals[0], np.argsort(family.order)
        self._noise = np.random.default_rng(0).standard_normal((family.size, 1))
        self._pin = np.argmax(self._trace)
        self.batch = max(LEAST_BATCH, _CACHED_ENTRIES // family.entries) // 16 * 16

    def solve(self, weights: np.ndarray) -> NullVectors:
        """At each row of `weights`, whose damping should be about 1."""
        count, (width, size) = len(weights), self._functionals.shape
        found = [np.empty((*shape, count)) for shape in [(size,), (), *[(width,)] * 4]]
        for start in range(0, count, self.batch):
            some = np.ascontiguousarray(weights[start : start + self.batch].T)
            pins, shifts = np.full(some.shape[1], self._pin), np.zeros(some.shape[1])
            with np.errstate(all="ignore"):
                parts = self._attempt(some, pins, shifts, np.ones((size, len(pins))), _TRIES)
            for whole, part in zip(found, parts, strict=True):
                whole[..., start : start + self.batch] = part
            self._pin = np.nan_to_num((np.abs(parts[0][:, -1]) + _EPS) * self._trace).argmax()
        return NullVectors(found[0][self._inverse_order].T, *(array.T for array in found[1:]))

    def _attempt(
        self,
        weights: np.ndarray,
        pins: np.ndarray,
        shifts: np.ndarray,
        scales: np.ndarray,
        tries: int,
    ) -> list[np.ndarray]:
        """Solve, and again with another pin, a shift or scaled pivots wherever that is needed."""
        factors = self._family.factorise(weights, pins, shifts, scales)
        pinned = (pins, np.arange(len(pins)))
        x = np.zeros(scales.shape)
        x[pinned] = 1
        populations = np.abs(factors.solve(x)) * self._trace[:, None]
        is_mispinned = (tries > 3) & (self._trace[pins] < _LEAST_PIN * populations.max(axis=0))
        is_open = factors.regular & ~is_mispinned & (shifts == 0)
        for steps_left in range(_STEPS, -1, -1):
            image, sizes = self._family.multiply(weights, x)
            defect = image.copy()
            defect[pinned] = 0
            is_open &= ~np.all(np.abs(defect) <= 8 * _EPS * sizes + 1e-60, axis=0)
            if not steps_left or not is_open.any():
                break
            x -= factors.solve(defect * is_open)
        found = self._with_errors(factors, weights, pinned, shifts, x, image, sizes)
        if is_open.any():
            is_open &= (scales == 1).all(axis=0)
            sizes[pinned] = 1
            scales = np.where(is_open, 1 / np.maximum(sizes, 1e-60), scales)
        if tries > 1 and len(again := np.flatnonzero(is_open | is_mispinned | ~factors.regular)):
            pins = np.where(is_mispinned[again], populations[:, again].argmax(axis=0), pins[again])
            shifts = np.where(factors.regular, 0, np.maximum(_SHIFT, 1e3 * shifts))[again]
            scales = np.where(is_mispinned, 1, scales).take(again, 1)
            parts = self._attempt(weights.take(again, 1), pins, shifts, scales, tries - 1)
            # Scaled pivots suit the state's small entries, and can spoil solves of order 1.
            parts[-1] = np.where(is_open[again], np.fmin(found[-1][:, again], parts[-1]), parts[-1])
            for whole, part in zip(found, parts, strict=True):
                whole[..., again] = part
        return found

    def _with_errors(
        self,
        factors: BandedFactors,
        weights: np.ndarray,
        pinned: tuple[np.ndarray, np.ndarray],
        shifts: np.ndarray,
        x: np.ndarray,
        image: np.ndarray,
        sizes: np.ndarray,
    ) -> list[np.ndarray]:
        trace = self._trace
        # The slowest mode dominates the solution for a random right side.
        mode = np.repeat(self._noise, x.shape[1], axis=1)
        mode[pinned] = 0
        factors.solve(mode)
        x = x * (inverse := 1 / (trace @ x))
        mode -= (trace @ mode) * x
        mode *= 1 / (np.sqrt(_dots(mode, mode)) + 1e-300)
        defects = (np.abs(image) + _EPS * sizes) * np.abs(inverse)
        mode_defects = _EPS * self._family.multiply(weights, mode)[1]
        if shifts.any():
            defects = defects + shifts * np.abs(x)
            mode_defects = mode_defects + shifts * np.abs(mode)

        readouts, errors = self._functionals @ x, _EPS * np.abs(self._functionals) @ np.abs(x)
        readouts[0], errors[0] = _dots(mode, x), _EPS * _dots(np.abs(mode), np.abs(x))
        worst, squares = np.empty((2, *errors.shape))
        for row, functional in enumerate([mode, *self._functionals[1:, :, None]]):
            adjoint = factors.solve_transposed(functional - trace[:, None] * readouts[row])
            adjoint[pinned] = 0
            squares[row] = _dots(adjoint, adjoint) - (trace @ adjoint) ** 2 / (trace @ trace)
            errors[row] += _dots(np.abs(adjoint, out=adjoint), defects)
            worst[row] = errors[row] + _dots(adjoint, mode_defects)
        readouts[0], residuals = 1, np.sqrt(_dots(image, image)) * np.abs(inverse)
        return [x, residuals, readouts, errors, worst, np.sqrt(np.abs(squares))]


def _dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("np,np->p", left, right)
