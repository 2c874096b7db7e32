"""How far a computed eigenvalue of a dense matrix may lie from the true one.

With a residual r = Ax − λx and the left eigenvector y, scaled to yᵀx = 1, that is yᵀr. At an
exceptional point y has no such scaling, and the pseudospectrum's width takes its place.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from .error_control import EPS

_WELL_CONDITIONED = 1e3


def normwise_error(matrix: np.ndarray, value: complex, vector: np.ndarray, size: float) -> float:
    """How far any perturbation of this `size` can move the eigenvalue."""

    def shift(distance: float) -> float:
        return size * _norm(_left(matrix, value - distance, vector))

    error = shift(size)
    if error <= _WELL_CONDITIONED * size:
        return error
    return _width(shift, size, min(100 * error, _norm(matrix) + size))


def corrected(
    matrix: np.ndarray,
    deflated: np.ndarray,
    value: complex,
    vector: np.ndarray,
    separation: float,
    damping: float,
) -> tuple[complex, float]:
    """One of LAPACK's eigenvalues as a two-sided Rayleigh quotient, and its error.

    `deflated` has the steady state moved away, and `separation` is the distance to the next
    eigenvalue. Rounding is taken entry by entry, as slow modes avoid the largest entries.
    """
    residual = matrix @ vector - value * vector
    # A small entry may be what is left of larger ones.
    entries = np.abs(matrix) + damping * (matrix != 0)
    noise = EPS * np.hypot(np.sqrt(entries**2 @ np.abs(vector) ** 2), damping * np.abs(vector))
    extent = float(np.linalg.norm(deflated, 1))
    nearest = 8 * EPS * extent

    def shift(left: np.ndarray | None) -> float:
        return np.inf if left is None else float(abs(left @ residual)) + _norm(left * noise)

    left = _left(deflated, value - nearest, vector)
    error = shift(left)
    if left is None or error > max(separation / 100, _WELL_CONDITIONED * nearest):
        farthest = min(100 * error, extent)
        return value, _width(lambda d: shift(_left(deflated, value - d, vector)), nearest, farthest)
    bound = float(np.abs(left) @ np.abs(residual))
    separation = max(separation, nearest)
    mixing = min(1, (nearest / separation) ** 2 + bound / separation)
    return value + left @ residual, _norm(left * noise) + mixing * bound


def _left(matrix: np.ndarray, shift: complex, vector: np.ndarray) -> np.ndarray | None:
    """By inverse iteration, which also finds the partner of a degenerate vector."""
    if not shift.imag and not vector.imag.any():
        shift, vector = shift.real, vector.real
    shifted = matrix.T - np.diag(np.full(len(matrix), shift))
    factorise, substitute = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), (shifted, vector))
    factors, pivots, _ = factorise(shifted, overwrite_a=True)
    left = vector.conj()
    with np.errstate(all="ignore"):  # a long Jordan chain overflows
        for _ in range(2):
            left = substitute(factors, pivots, left)[0]
            left = left / (left @ vector)
        return left if np.abs(left).max() < 1e100 else None


def _width(shift: Callable[[float], float], inside: float, outside: float) -> float:
    """The distance at which the first-order `shift`, as seen from there, no longer reaches.

    Rounding scatters a Jordan block on a ring. Its slowest point has the centre to its left.
    """

    def bisect(low: float, high: float) -> float:
        while high > 1.5 * low:
            middle = float(np.sqrt(low * high))
            low, high = (middle, high) if shift(middle) > middle / 2 else (low, middle)
        return high

    width = bisect(inside, outside)
    # From nearby, a point of the ring looks like a simple eigenvalue.
    for farther in (16 * width, 8 * width, 4 * width):
        if farther < outside and shift(farther) > 0.75 * width:
            return bisect(farther, outside)
    return width


def _norm(array: np.ndarray | None) -> float:
    return np.inf if array is None else float(np.linalg.norm(array))
