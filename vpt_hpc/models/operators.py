"""Operators as users give them: QuTiP objects, arrays, sparse matrices, or sums over a lattice."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from math import prod
from numbers import Integral, Number
from operator import mul
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from symmetry.lattice import Lattice
from symmetry.local import LocalSum, Piece, combine, largest, mapped, multiply

from ..errors import InputError, TooLargeError

HERMITIAN = 1e-12
MAX_PIECE, _MAX_TERMS = 1 << 22, 4_000_000


def to_matrix(operator: Any, label: str, is_super: bool = False) -> sp.csr_array:
    """A finite square matrix. `label` names the operator in errors."""
    if hasattr(operator, "isconstant") or (callable(operator) and not is_qobj(operator)):
        raise InputError(
            f"{label} is time-dependent. Move to a frame in which it is constant, or give a "
            "periodic drive as the model's frequency and harmonics."
        )
    if is_qobj(operator):
        if operator.issuper and not is_super:
            raise InputError(f"{label} is a superoperator. List it in a model's superoperators.")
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


class Bond(NamedTuple):
    """A term on two sites, in their order. If it `leaves`, the second is in another cluster."""

    sites: tuple[int, int]
    matrix: sp.csr_array
    leaves: bool


@dataclass(frozen=True, eq=False)
class SiteOperator:
    """Matrices on a few sites each. In a Hamiltonian they add up; as jumps each is a channel.

    If there are `channels`, each of its rows has the pieces' amplitudes in one instead. An ordinary
    matrix is the case of one site and no lattice. `modes` are its tensor factors, if they are
    known, and `space` is QuTiP's description of a space that is no such product.

    On the infinite lattice it is its `bonds` and its `loose` pieces, by default all. The bonds are
    None if weights or a product have hidden them.
    """

    pieces: tuple[Piece, ...]
    dims: tuple[int, ...]
    lattice: Lattice | None = None
    modes: tuple[int, ...] | None = None
    is_sum: bool = False
    space: Any = None
    channels: np.ndarray | None = None
    is_correlated: bool = False
    bonds: tuple[Bond, ...] | None = ()
    loose: tuple[Piece, ...] | None = None

    __array_ufunc__ = None  # so that NumPy scalars defer to __rmul__

    @property
    def statistics(self) -> tuple[bool, int | None]:
        """Whether its sites hold fermions, and how many excitations they may share."""
        return (
            (self.lattice.fermions, self.lattice.max_excitations) if self.lattice else (False, None)
        )

    @cached_property
    def _total(self) -> LocalSum:
        return combine(((1, {sites: matrix}) for sites, matrix in self.pieces), entrywise=True)

    def total(self) -> LocalSum:
        self.require_operator("A correlated jump")
        return self._total

    def require_operator(self, label: str) -> None:
        if self.is_correlated:
            raise InputError(f"{label} has several channels, and is no operator. List it in jumps.")

    def dag(self) -> "SiteOperator":
        """The adjoint, or that of each channel."""
        channels = None if self.channels is None else self.channels.conj()
        return replace(self._mapped(lambda m: sp.csr_array(m.conj().T)), channels=channels)

    def _mapped(self, function: Callable[[sp.csr_array], sp.csr_array]) -> "SiteOperator":
        pieces, loose = tuple(mapped(function, self.pieces)), self.loose
        matrices = mapped(function, (bond[:2] for bond in self.bonds or ()))
        each = zip(self.bonds or (), matrices, strict=True)
        bonds = self.bonds and tuple(bond._replace(matrix=own) for bond, (_, own) in each)
        return replace(
            self, pieces=pieces, bonds=bonds, loose=loose and (*mapped(function, loose),)
        )

    @property
    def unbonded(self) -> tuple[Piece, ...]:
        return self.pieces if self.loose is None else self.loose

    def collective(self) -> "SiteOperator":
        """The same operator, which as a jump is one channel: the whole sum."""
        pieces = tuple(self.total().items())
        return replace(self, pieces=pieces, is_sum=False, channels=np.ones((1, len(pieces))))

    def _of(self, local: LocalSum, *others: "SiteOperator") -> "SiteOperator":
        bonds = () if all(own.bonds == () for own in (self, *others)) else None
        own = replace(self, pieces=tuple(local.items()), bonds=bonds, loose=None)
        return replace(own, is_sum=len(local) > 1, channels=None)

    def _check_partner(self, other: Any, verb: str) -> None:
        if not isinstance(other, SiteOperator):
            raise InputError(
                f"Only numbers and lattice operators can be {verb} one. Place the other with at, "
                "on_sites or on_bonds."
            )
        if (other.dims, other.statistics) != (self.dims, self.statistics):
            raise InputError(f"An operator cannot be {verb} one of a different lattice.")
        for operator in self, other:
            operator.require_operator("A correlated jump")

    def __add__(self, other: "SiteOperator | complex") -> "SiteOperator":
        if not isinstance(other, SiteOperator) and isinstance(other, Number):
            return self._shifted(other) if other else self  # Python's sum starts from 0
        self._check_partner(other, "added to")
        assert isinstance(other, SiteOperator)
        found = replace(self, pieces=self.pieces + other.pieces, is_sum=True, channels=None)
        if self.bonds is None or other.bonds is None:
            return replace(found, bonds=None, loose=None)
        return replace(found, bonds=self.bonds + other.bonds, loose=self.unbonded + other.unbonded)

    __radd__ = __add__

    def _shifted(self, number: Any) -> "SiteOperator":
        """Each piece takes a share of the identity, which keeps the symmetry plain to see."""
        local = self.total() or {(0,): sp.csr_array((self.dims[0],) * 2)}
        ones = dict(mapped(lambda m: sp.eye_array(m.shape[0], format="csr"), local.items()))
        return self._of(combine([(1, local), (_finite(number) / len(ones), ones)], entrywise=True))

    def __sub__(self, other: "SiteOperator | complex") -> "SiteOperator":
        return self + -other

    def __rsub__(self, other: complex) -> "SiteOperator":
        return -self + other

    def __neg__(self) -> "SiteOperator":
        return -1 * self

    def __mul__(self, other: "SiteOperator | complex") -> "SiteOperator":
        if not isinstance(other, SiteOperator) and isinstance(other, Number):
            factor = _finite(other)
            return self._mapped(lambda matrix: factor * matrix)
        self._check_partner(other, "multiplied by")
        assert isinstance(other, SiteOperator)
        sides = self.total(), other.total()
        widest = [max((m.shape[0] for m in side.values()), default=1) for side in sides]
        if min(prod(widest), prod(self.dims)) > MAX_PIECE or prod(map(len, sides)) > _MAX_TERMS:
            raise TooLargeError(
                f"This product has over {_MAX_TERMS:,} terms, or one with over {MAX_PIECE:,} "
                "levels. Use fewer factors. On identical sites, one term stands for all like it."
            )
        found = self._of(multiply(*sides, self.dims, self.statistics[0]), other)
        return found if self.channels is None or other.channels is None else found.collective()

    __rmul__ = __matmul__ = __mul__

    def __pow__(self, power: int) -> "SiteOperator":
        if not isinstance(power, Integral) or power < 0:
            raise InputError(f"An operator's power must be a whole number from 0, not {power}.")
        return reduce(mul, [self] * power) if power else 0 * self + 1

    def __truediv__(self, divisor: complex) -> "SiteOperator":
        if not isinstance(divisor, Number) or not divisor:
            raise InputError("An operator can only be divided by a number other than zero.")
        return self * (1 / divisor)


def identity_like(operator: SiteOperator) -> SiteOperator:
    one = sp.eye_array(operator.dims[0], format="csr")
    return SiteOperator((((0,), one),), operator.dims, operator.lattice)


def _finite(number: Any) -> Any:
    if not np.isfinite(number):
        raise InputError(f"An operator cannot be multiplied by {number}, or added to it.")
    return number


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
