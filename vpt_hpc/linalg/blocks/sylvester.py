"""The no-jump equation of one block, (G + s) X + X G′† = R, for any number s."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.linalg

_LEAF = 32
_CONDITION = {np.dtype(np.complex64): 30.0, np.dtype(complex): 3e4}
"""Eigenvectors enter four times, so rounding errors grow as their condition number squared."""


@dataclass(frozen=True)
class Form:
    """G = `basis` × `core` × `inverse`, where the core is a diagonal, or else triangular."""

    basis: np.ndarray
    core: np.ndarray
    inverse: np.ndarray

    @classmethod
    def of(cls, generator: np.ndarray, is_careful: bool) -> Self:
        """By Schur if it `is_careful` or the eigenvectors are ill-conditioned, else by those."""
        if not is_careful:
            values, vectors = scipy.linalg.eig(generator, check_finite=False)
            getrf, getri = scipy.linalg.get_lapack_funcs(("getrf", "getri"), (vectors,))
            factors, pivots, _ = getrf(vectors)
            inverse, failed = getri(factors, pivots, lwork=64 * len(values), overwrite_lu=True)
            # The columns have unit norm, so this is the mean over the eigenvalues' conditions.
            with np.errstate(all="ignore"):
                condition = np.linalg.norm(inverse) / np.sqrt(len(values))
            if not failed and condition < _CONDITION[generator.dtype]:
                return cls(np.ascontiguousarray(vectors), values, np.ascontiguousarray(inverse))
        triangle, vectors = scipy.linalg.schur(generator, "complex", check_finite=False)
        return cls(np.ascontiguousarray(vectors), triangle, _adjoint(vectors))

    def adjoint(self) -> "Form":
        """That of G†, in reverse order so that the core stays upper triangular."""
        core = np.flip(self.core).conj().T
        return Form(_adjoint(self.inverse[::-1]), core, _adjoint(self.basis[:, ::-1]))


def _adjoint(matrix: np.ndarray) -> np.ndarray:
    return np.conj(matrix.T, order="C")


def unpacked(block: np.ndarray) -> np.ndarray:
    """A stored block as a complex matrix: itself, or (1 − i)X for a Hermitian X."""
    if block.shape[2] == 1:
        both = np.empty((*block.shape[:2], 2), block.dtype)
        both[..., 0] = block[..., 0]
        np.negative(block[..., 0].T, out=both[..., 1])
        block = both
    return block.view(np.result_type(block, np.complex64))[..., 0]


def transformed(left: np.ndarray, matrix: np.ndarray, right: np.ndarray, parts: int) -> np.ndarray:
    """`left` `matrix` `right`† as a stored block. A real part takes half the work."""
    half, kind = left @ matrix, matrix.real.dtype
    if parts == 1:
        return (half.view(kind) @ right.view(kind).T)[..., None]
    whole = np.conj(half, out=half) @ right.T
    return np.conj(whole, out=whole).view(kind).reshape(*whole.shape, 2)


class Cores:
    """The equation in the bases of two forms."""

    def __init__(self, left: Form, right: Form, shift: complex) -> None:
        self._is_hermitian = left is right
        own, other = left.core, right.core
        self._factors = None
        if own.ndim == other.ndim == 1:
            self._factors = 1 / np.add.outer(own + own.dtype.type(shift), other.conj())
        else:
            self._left, self._right = (np.diag(c) if c.ndim == 1 else c for c in (own, other))
            self._left = self._left + np.diag(np.full(len(own), shift, own.dtype))

    def solve(self, matrix: np.ndarray) -> np.ndarray:
        """Overwrites the matrix."""
        if self._factors is not None:
            matrix *= self._factors
        elif self._is_hermitian:
            _solve_half(self._left, self._right, matrix)
        else:
            _solve_triangular(self._left, self._right, matrix)
        return matrix


def _solve_half(left: np.ndarray, right: np.ndarray, x: np.ndarray) -> None:
    """For (1 − i) times a Hermitian matrix, whose lower part follows from the upper."""
    if len(x) <= _LEAF:
        return _solve_triangular(left, right, x)
    top, bottom = slice(len(x) // 2), slice(len(x) // 2, None)
    _solve_half(left[bottom, bottom], right[bottom, bottom], x[bottom, bottom])
    x[top, bottom] -= left[top, bottom] @ x[bottom, bottom]
    _solve_triangular(left[top, top], right[bottom, bottom], x[top, bottom])
    x[bottom, top] = -1j * x[top, bottom].conj().T
    fed = left[top, bottom] @ x[bottom, top]
    x[top, top] -= fed - 1j * fed.conj().T
    _solve_half(left[top, top], right[top, top], x[top, top])


def _solve_triangular(left: np.ndarray, right: np.ndarray, x: np.ndarray) -> None:
    """By halving, which puts the work into matrix products."""
    rows, columns = x.shape
    if max(rows, columns) <= _LEAF:
        (trsyl,) = scipy.linalg.get_lapack_funcs(("trsyl",), (x,))
        found, scale, _ = trsyl(left, right, x, tranb="C")
        x[:] = found / scale
    elif rows >= columns:
        half = rows // 2
        _solve_triangular(left[half:, half:], right, x[half:])
        x[:half] -= left[:half, half:] @ x[half:]
        _solve_triangular(left[:half, :half], right, x[:half])
    else:
        half = columns // 2
        _solve_triangular(left, right[half:, half:], x[:, half:])
        x[:, :half] -= x[:, half:] @ right[:half, half:].conj().T
        _solve_triangular(left, right[:half, :half], x[:, :half])
