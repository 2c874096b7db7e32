"""Operators as users give them: QuTiP objects, arrays, sparse matrices, or sums over a lattice."""

from dataclasses import dataclass, replace
from math import prod
from numbers import Number
from typing import Any

import numpy as np
import scipy.sparse as sp

from symmetry.lattice import Lattice
from symmetry.local import LocalSum, Sites, combine, largest, mapped

from ..errors import InputError

HERMITIAN = 1e-12


def to_matrix(operator: Any, label: str) -> sp.csr_array:
    """A finite square matrix. `label` names the operator in errors."""
    if hasattr(operator, "isconstant") or (callable(operator) and not is_qobj(operator)):
        raise InputError(f"{label} is time-dependent. Move to a frame in which it is constant.")
    if is_qobj(operator):
        if operator.issuper:
            raise InputError(f"{label} is a superoperator. Give the Hamiltonian and the jumps.")
        # QuTiP 4 has one format, and holds it as a SciPy matrix.
        is_old = not hasattr(operator, "data_as")
        operator = operator.data if is_old else operator.to("CSR").data_as("csr_matrix")
    try:
        if not sp.issparse(operator):
            operator = np.asarray(operator, complex)
        matrix = sp.csr_array(operator, dtype=complex, copy=True) if operator.ndim == 2 else None
    except (TypeError, ValueError):
        matrix = None
    if matrix is None:
        raise InputError(f"{label} must be a QuTiP operator, a NumPy array or a sparse matrix.")
    if matrix.shape[0] != matrix.shape[1] or matrix.shape[0] < 2:
        raise InputError(f"{label} has shape {matrix.shape}. It must be square, 2×2 or larger.")
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{label} contains NaN or infinity. Check how it was built.")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def is_qobj(operator: Any) -> bool:
    return hasattr(operator, "dims") and hasattr(operator, "issuper")


def is_hermitian(matrix: sp.sparray) -> bool:
    return largest(matrix - matrix.conj().T) <= HERMITIAN * largest(matrix)


def annihilation(levels: int) -> sp.csr_array:
    return sp.csr_array(sp.diags_array(np.sqrt(np.arange(1, levels)), offsets=1))


def on_mode(matrix: sp.sparray, mode: int, modes: tuple[int, ...]) -> sp.csr_array:
    """A matrix on one factor of a tensor product, as one on the whole."""
    before, after = (sp.eye_array(int(np.prod(part))) for part in (modes[:mode], modes[mode + 1 :]))
    return sp.csr_array(sp.kron(sp.kron(before, matrix), after, "csr"))


@dataclass(frozen=True, eq=False)
class SiteOperator:
    """Matrices on a few sites each. In a Hamiltonian they add up; as jumps each is a channel.

    An ordinary matrix is the case of one site and no lattice. `modes` are its tensor factors, if
    they are known, and `space` is QuTiP's description of a space that is no such product.
    """

    pieces: tuple[tuple[Sites, sp.csr_array], ...]
    dims: tuple[int, ...]
    lattice: Lattice | None = None
    modes: tuple[int, ...] | None = None
    is_sum: bool = False
    space: Any = None

    __array_ufunc__ = None  # so that NumPy scalars defer to __rmul__

    def total(self) -> LocalSum:
        return combine(((1, {sites: matrix}) for sites, matrix in self.pieces), entrywise=True)

    def __add__(self, other: "SiteOperator") -> "SiteOperator":
        if not isinstance(other, SiteOperator):
            if isinstance(other, int) and other == 0:  # the start of Python's sum
                return self
            raise InputError(
                "Only lattice operators add to one. Place the other with at, on_sites or on_bonds."
            )
        if other.dims != self.dims:
            raise InputError("Operators of different lattices cannot be added.")
        return replace(self, pieces=self.pieces + other.pieces, is_sum=True)

    __radd__ = __add__

    def __sub__(self, other: "SiteOperator") -> "SiteOperator":
        return self + -other

    def __neg__(self) -> "SiteOperator":
        return -1 * self

    def __mul__(self, factor: complex) -> "SiteOperator":
        if not isinstance(factor, Number):
            return NotImplemented
        if not np.isfinite(factor):
            raise InputError(f"An operator cannot be multiplied by {factor}.")
        return replace(self, pieces=tuple(mapped(lambda m: factor * m, self.pieces)))

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> "SiteOperator":
        return self * (1 / divisor)


def to_site_operator(operator: Any, label: str) -> SiteOperator:
    if isinstance(operator, SiteOperator):
        return operator
    matrix = to_matrix(operator, label)
    pieces, dims = (((0,), matrix),), (matrix.shape[0],)
    if not is_qobj(operator):
        return SiteOperator(pieces, dims)
    if prod(modes := tuple(map(int, operator.dims[0]))) == dims[0]:
        return SiteOperator(pieces, dims, modes=modes)
    # With a restricted number of excitations, `dims` are those of a larger space.
    return SiteOperator(pieces, dims, modes=dims, space=getattr(operator, "_dims", operator.dims))
