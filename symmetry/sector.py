"""One symmetry sector of the operator space: its size, its blocks and its vectors."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from math import prod

import numpy as np
import scipy.sparse as sp

from . import kernels
from .basis import from_operator, string_strides, to_operator, without_rounding
from .group import cycles
from .local import LocalSum, largest

ROWS_AT_A_TIME = 1 << 12

Allocate = Callable[[int, Callable[[np.ndarray], None]], np.ndarray]
"""Given a length and a function that fills it, an int64 array. Lets processes share one."""


@dataclass(frozen=True, eq=False)
class Sector:
    """The operators v of one parity with g·v = χ(g) v for each element g of a permutation group.

    `odd` marks the odd letters of each site, and is None when parity is not used. `characters`
    holds χ, and is None for the fully symmetric sector, where steady states live. Strings are
    of matrix `units`, or else of Pauli letters on qubits. The orbits are the same.
    """

    dims: tuple[int, ...]
    group: np.ndarray
    odd: tuple[np.ndarray, ...] | None = None
    parity: int = 0
    characters: np.ndarray | None = None
    units: bool = False
    fermions: bool = False
    max_excitations: int | None = None
    """With either of these two it only names a symmetry, and has neither `size` nor orbits."""

    @cached_property
    def size(self) -> int:
        """The number of unknowns, by Burnside's lemma: no orbit is listed."""
        total = Fraction(0)
        for element, character in zip(self.group, self.phases, strict=True):
            fixed, signed = 1, 1
            for site, length in cycles(element):
                radix = self.dims[site] ** 2
                flips = 0 if self.odd is None or length % 2 == 0 else int(self.odd[site].sum())
                fixed, signed = fixed * radix, signed * (radix - 2 * flips)
            total += Fraction(character.real) * (fixed + (-1) ** self.parity * signed)
        return round(total / (2 * len(self.group)))

    @property
    def odd_levels(self) -> list[np.ndarray]:
        """0 or 1 for each level of each site. An operator is odd between those that differ."""
        if self.odd is None:
            return [np.zeros(dim, int) for dim in self.dims]
        return [o[1:3] if d == 2 else o[:d] for d, o in zip(self.dims, self.odd, strict=True)]

    @cached_property
    def phases(self) -> np.ndarray:
        """χ(g) for each element, as real numbers if all are."""
        if self.characters is None:
            return np.ones(len(self.group))
        if np.abs(self.characters.imag).max() < 1e-12:
            return self.characters.real.round()
        return self.characters

    @property
    def is_real(self) -> bool:
        return not np.iscomplexobj(self.phases)


def private_array(length: int, fill: Callable[[np.ndarray], None]) -> np.ndarray:
    array = np.empty(length, np.int64)
    fill(array)
    return array


class Orbits:
    """The orthonormal basis of a sector: one vector for each orbit of strings.

    The vector of the orbit of r has the component χ(g)*/√(orbit size) on the string g·r.
    """

    def __init__(self, sector: Sector, allocate: Allocate = private_array) -> None:
        self.sector, self.size = sector, sector.size
        string_count = prod(sector.dims) ** 2
        if string_count > kernels.MAX_STRINGS:
            raise OverflowError(f"{string_count} strings exceed the limit {kernels.MAX_STRINGS}")
        word = np.uint32 if string_count <= 1 << 32 else np.uint64
        self._moves = np.ascontiguousarray(string_strides(sector.dims)[sector.group].T, word)
        self._radices = np.square(sector.dims).astype(np.int64)
        # About one bucket an orbit shortens the search in the table to a few cache lines.
        self._shift = (string_count // max(self.size, 1)).bit_length()
        bucket_count = (string_count >> self._shift) + 2
        storage = allocate(self.size + bucket_count, self._fill)
        self._table, self._buckets = storage[: self.size], storage[self.size :]

    def in_units(self) -> "Orbits":
        """The basis of matrix units, which shares this one's table."""
        other = copy(self)
        other.sector = replace(self.sector, units=True)
        return other

    def _fill(self, storage: np.ndarray) -> None:
        sector, table = self.sector, storage[: self.size]
        odd = np.zeros((len(sector.dims), self._radices.max()), np.int64)
        for site, marks in enumerate(sector.odd or ()):
            odd[site, : len(marks)] = marks
        phases = sector.phases.astype(complex)
        found = kernels.list_orbits(self._moves, self._radices, odd, sector.parity, phases, table)
        if found != self.size:
            raise RuntimeError(f"listed {found} orbits where Burnside's lemma counts {self.size}")
        occupied = table >> (kernels.STABILISER_BITS + self._shift)
        storage[self.size :] = np.searchsorted(occupied, np.arange(len(storage) - self.size))

    @property
    def _search(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]:
        return self._moves, self._radices, self._table, self._buckets, self._shift

    def block(
        self, local: LocalSum, rows: range | None = None, source: "Orbits | None" = None
    ) -> sp.csr_array:
        """Some rows of an invariant sum of real superoperators, in this basis.

        With a `source`, a fully symmetric sector, the sum is one that maps it into this sector.
        """
        rows = range(self.size) if rows is None else rows
        source = source or self
        if not local or not rows:
            return sp.csr_array((len(rows), source.size))
        terms = self._flattened(local)
        size = 0 if self.sector.units else min(map(largest, local.values()))
        index_type = np.int32 if source.size < 1 << 31 else np.int64
        has_phases = source.sector.characters is not None
        pieces = []
        for start in rows[::ROWS_AT_A_TIME]:
            entries = self._table[start : min(start + ROWS_AT_A_TIME, rows.stop)]
            indptr, columns, values, elements = kernels.build_rows(
                entries, *source._search, *terms, has_phases
            )
            if has_phases:
                values = values * self.sector.phases[elements]
            if source is not self:
                values *= np.sqrt(len(self.sector.group) / len(source.sector.group))
            arrays = values, columns.astype(index_type), indptr.astype(index_type)
            piece = sp.csr_array(arrays, shape=(len(entries), source.size))
            piece.sum_duplicates()
            pieces.append(without_rounding(piece, size).copy())  # the copy frees the dropped
        return sp.csr_array(sp.vstack(pieces, "csr")) if len(pieces) > 1 else pieces[0]

    def _flattened(self, local: LocalSum) -> tuple[np.ndarray, ...]:
        if any(len(sites) > 2 for sites in local):  # the kernel would read past its arrays
            raise ValueError("orbits take terms on two sites at most")
        supports = np.array([(sites[0], sites[-1]) for sites in local], np.int64)
        matrices = list(local.values())
        first_rows = np.cumsum([0] + [matrix.shape[0] for matrix in matrices])
        starts = np.cumsum(np.concatenate([[0], *(np.diff(m.indptr) for m in matrices)]))
        targets = [
            np.column_stack(np.divmod(matrix.indices, 1 if i == j else self._radices[j]))
            for (i, j), matrix in zip(supports, matrices, strict=True)
        ]
        weights = np.concatenate([matrix.data for matrix in matrices]).astype(float)
        return supports, first_rows, starts, np.concatenate(targets).astype(np.int64), weights

    def isometry(self, codes: np.ndarray) -> sp.csr_array:
        """The components of the basis vectors (columns) on the given strings (rows)."""
        orbits, elements = kernels.locate(np.asarray(codes, np.int64), *self._search)
        inside = orbits >= 0
        orbits, elements = orbits[inside], elements[inside]
        share = (self._table[orbits] & kernels.STABILISER_MASK) / len(self.sector.group)
        values = self.sector.phases[elements] * np.sqrt(share)
        indptr = np.r_[0, np.cumsum(inside)]
        return sp.csr_array((values, orbits, indptr), shape=(len(codes), self.size))

    def to_operator(self, vector: np.ndarray) -> np.ndarray:
        """A vector of the sector as a dense matrix on the whole system."""
        return to_operator(self._whole_isometry @ vector, self.sector.dims, self.sector.units)

    def from_operator(self, operator: np.ndarray) -> np.ndarray:
        """The part in this sector of a dense matrix on the whole system."""
        components = from_operator(operator, self.sector.dims, self.sector.units)
        return self._whole_isometry.conj().T @ components

    def from_product(self, factors: Sequence[np.ndarray]) -> np.ndarray:
        """The same for a symmetric product of Hermitian matrices, one on each site."""
        codes = self._table >> kernels.STABILISER_BITS
        found = np.sqrt(len(self.sector.group) / (self._table & kernels.STABILISER_MASK))
        for own, radix in zip(factors[::-1], self._radices[::-1], strict=True):
            codes, letter = np.divmod(codes, radix)
            found *= from_operator(own, [len(own)], self.sector.units).real[letter]
        return found

    @cached_property
    def _whole_isometry(self) -> sp.csr_array:
        return self.isometry(np.arange(prod(self.sector.dims) ** 2))

    def moved(self, permutation: np.ndarray) -> np.ndarray:
        """The smallest string of each orbit, with its sites permuted."""
        codes, images = self._table >> kernels.STABILISER_BITS, np.zeros(self.size, np.int64)
        strides = string_strides(self.sector.dims)[permutation]
        for site in reversed(range(len(self._radices))):
            codes, letter = np.divmod(codes, self._radices[site])
            images += letter * strides[site]
        return images
