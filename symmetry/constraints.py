"""Spaces of some basis states only, which are listed without a look at the others."""

from collections.abc import Iterator, Sequence
from math import prod

import numpy as np

from .hashing import Lookup, hashing
from .local import LocalSum, Piece, adjoint, multiply
from .states import IMAGES_AT_A_TIME, Entries, States

MAX_LISTED = 1 << 18
"""The density matrix of more states has over 10¹⁰ entries."""
_CANCELLED = 4 * np.finfo(float).eps
_ENTRIES_AT_A_TIME, _SAMPLED = 1 << 22, 200


class ListedStates(States):
    """The states in the rows of a `table` of levels, which add up to `limit` at most, if any.

    An operator is its projection on them. Codes are hashes, as the product may outnumber 2⁶⁴.
    """

    def __init__(
        self, dims: Sequence[int], table: np.ndarray, fermions: bool, limit: int | None
    ) -> None:
        self.dims, self.count, self.fermions = np.array(dims), len(table), fermions
        self._table, self._limit, self._strides = table, limit, hashing(len(dims))
        self._codes = table @ self._strides
        self._lookup = Lookup(self._codes)

    def codes(self, states: np.ndarray) -> np.ndarray:
        return self._codes[states]

    def find(self, codes: np.ndarray) -> np.ndarray:
        return self._lookup(codes)

    def embedding(self) -> tuple[int, np.ndarray]:
        if self._limit is None:
            return prod(self.dims.tolist()), self._table @ States(self.dims.tolist())._strides
        whole = at_most(self.dims.tolist(), self._limit, self.fermions)
        return whole.count, whole.find(self._codes)

    def digits(self, states: np.ndarray, sites: Sequence[int] | slice = slice(None)) -> np.ndarray:
        return self._table[:, sites][states]

    def entries(self, piece: Piece, states: np.ndarray) -> Entries:
        codes, columns, values = super().entries(piece, states)
        is_inside = (rows := self.find(codes)) >= 0
        return Entries(rows[is_inside], columns[is_inside], values[is_inside])

    def density(self, piece: Piece) -> float:
        sample = np.random.default_rng(0).integers(self.count, size=_SAMPLED)
        return len(self.entries(piece, sample).rows) / _SAMPLED

    def images(self, symmetries: np.ndarray, states: np.ndarray) -> Iterator[np.ndarray]:
        moves, step = self._strides[symmetries[:, :-2]].T, IMAGES_AT_A_TIME // len(symmetries)
        for start in range(0, len(states), step):
            yield self.find(self._table[states[start : start + step]] @ moves)

    def image(self, symmetry: np.ndarray) -> np.ndarray:
        return self.find(self._table @ self._strides[symmetry[:-2]])

    def with_neighbours(self, operators: Sequence[LocalSum], first: int = 0) -> "ListedStates":
        """These states, and then those that the operators lead to from the `first` on."""
        found, step = self, _ENTRIES_AT_A_TIME // max([16, *map(len, operators)]) // 4 + 1
        for start in range(first, self.count, step):
            some = np.arange(start, min(start + step, self.count))
            for local in filter(None, operators):
                found = found._with(found._outside(local, some))
        return found

    def with_images(self, permutations: np.ndarray) -> "ListedStates":
        """These states, and their images under a whole group."""
        found = self
        for permutation in permutations:
            is_new = found.find(self._table @ self._strides[permutation]) < 0
            found = found._with(self._table[is_new][:, np.argsort(permutation)])
        return found

    def _with(self, table: np.ndarray) -> "ListedStates":
        if self.count + len(table) > MAX_LISTED:
            raise OverflowError
        both = np.vstack([self._table, table]) if len(table) else None
        return (
            self
            if both is None
            else ListedStates(self.dims.tolist(), both, self.fermions, self._limit)
        )

    def _outside(self, local: LocalSum, states: np.ndarray) -> np.ndarray:
        """The levels of what an operator leads to. Its pieces may cancel, as in (1 − n)σˣ."""
        levels, each = zip(
            *(self.transitions(piece, states) for piece in local.items()), strict=True
        )
        codes, columns, values = map(np.concatenate, zip(*each, strict=True))
        if not (is_new := self.find(codes) < 0).any():
            return self._table[:0]
        kinds = np.unique(codes + columns, return_inverse=True)[1]
        real, imaginary, sizes = (
            np.bincount(kinds, part(values)) for part in (np.real, np.imag, abs)
        )
        is_new &= (np.hypot(real, imaginary) > _CANCELLED * sizes)[kinds]
        chosen = np.flatnonzero(is_new)[np.unique(codes[is_new], return_index=True)[1]]
        owners = np.repeat(np.arange(len(local)), list(map(len, levels)))[chosen]
        supports, levels, found = list(local), np.concatenate(levels)[chosen], []
        for owner in np.unique(owners):
            sites, table = list(supports[owner]), self._table[columns[chosen[owners == owner]]]
            table[:, sites] = np.transpose(
                np.unravel_index(levels[owners == owner], self.dims[sites])
            )
            found.append(table if self._limit is None else table[table.sum(axis=1) <= self._limit])
            if self.count + sum(map(len, found)) > MAX_LISTED:
                raise OverflowError
        return np.vstack([self._table[:0], *found])

    def closure(self, energies: Sequence[LocalSum], jumps: Sequence[LocalSum]) -> "ListedStates":
        """All that H, J and J†J lead to, in order. Raises `OverflowError` past `MAX_LISTED`."""
        found, done = self, 0
        # J†J is diagonal if J takes no two states to one.
        shared = [
            j for j in jumps if len(j) > 1 or any(np.diff(m.indptr).max() > 1 for m in j.values())
        ]
        losses = [multiply(adjoint(j), j, self.dims.tolist(), self.fermions) for j in shared]
        while done < found.count:
            found, done = found.with_neighbours([*energies, *jumps, *losses], done), found.count
        table = found._table[np.lexsort(found._table.T[::-1])]
        return ListedStates(self.dims.tolist(), table, self.fermions, self._limit)


def as_table(levels: np.ndarray, dims: Sequence[int]) -> np.ndarray:
    return np.asarray(levels, np.int8 if max(dims) < 128 else np.int32)


def count_at_most(dims: Sequence[int], limit: int | None) -> int:
    """How many states have levels that add up to no more than the limit."""
    if limit is None:
        return prod(dims)
    ways = np.ones(1, object)
    for dim in dims:
        ways = np.convolve(ways, np.ones(min(dim, limit + 1), object))[: limit + 1]
    return int(ways.sum())


def at_most(dims: Sequence[int], limit: int, fermions: bool) -> ListedStates:
    """Those states, in the order of the product."""
    table, totals = as_table(np.zeros((1, 0)), dims), np.zeros(1, int)
    for dim in dims:
        rows, levels = np.nonzero(totals[:, None] + np.arange(min(dim, limit + 1)) <= limit)
        table, totals = np.c_[table[rows], as_table(levels, dims)], totals[rows] + levels
    return ListedStates(dims, table, fermions, limit)
