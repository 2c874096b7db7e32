"""The unitary irreducible representations of a permutation group, found numerically.

A representation is an array with a matrix for each element. Every choice of basis is a smooth
function of seeded random numbers, so that ranks on different processors make the same.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np

from .hashing import Lookup, hashing

MAX_ORDER = 1536
"""The regular representation is diagonalised, which takes the cube of the order."""

_DEGENERATE = 1e-9


class Group:
    """Permutations, the identity first, with their multiplication table."""

    def __init__(self, elements: np.ndarray) -> None:
        self.elements, self.order = elements, len(elements)
        self._hashing = hashing(elements.shape[1])
        self._lookup = Lookup(elements @ self._hashing)

    def find(self, permutations: np.ndarray) -> np.ndarray:
        """The number of each, or −1."""
        return self._lookup(permutations @ self._hashing)

    @cached_property
    def table(self) -> np.ndarray:
        """The number of gh at [g, h]."""
        return np.array([self.find(element[self.elements]) for element in self.elements])

    @cached_property
    def inverse(self) -> np.ndarray:
        return self.find(np.argsort(self.elements, axis=1))

    @cached_property
    def irreps(self) -> list[np.ndarray]:
        """One of each kind, the trivial one first, and in real numbers if it has such a form."""
        random = np.random.default_rng(0)
        conjugates = self.table[self.table, self.inverse[:, None]]
        central = (random.standard_normal((self.order, 2)) @ [1, 1j])[conjugates.min(axis=0)]
        spaces = list(self._invariant_spaces(random))
        # A central element is a number on each kind, and a random one tells them all apart.
        firsts = np.column_stack([space[:, 0] for space in spaces])
        marks = np.sum(firsts.conj() * (self._from_the_right(central) @ firsts), axis=0)
        is_first = [np.all(np.abs(marks[:n] - mark) > 1e-7) for n, mark in enumerate(marks)]
        bases = (oriented(space) for space, kept in zip(spaces, is_first, strict=True) if kept)
        found = [np.array([basis[row].conj().T @ basis for row in self.table]) for basis in bases]
        found = [irrep.round() if _is_signs(irrep) else irrep for irrep in found]
        if sum(irrep.shape[1] ** 2 for irrep in found) != self.order:
            raise RuntimeError("the irreducible representations do not add up to the group")
        return sorted(found, key=lambda irrep: not np.all(irrep == 1))

    def _from_the_right(self, weights: np.ndarray) -> np.ndarray:
        """Multiplication by an element of the group algebra, which commutes with the left's."""
        return weights[self.table[self.inverse]].T

    def _invariant_spaces(self, random: np.random.Generator) -> Iterator[np.ndarray]:
        """Eigenspaces of a random symmetric multiplication, split again if they are reducible."""
        first, second = map(self._from_the_right, random.standard_normal((2, self.order)))
        turning = second - second.T
        for space in _eigenspaces(first + first.T):
            within = space.T @ (turning @ space)
            if np.abs(within).max() < _DEGENERATE:
                yield space
            else:
                yield from (space @ part for part in _eigenspaces(1j * within))

    def induced(self, members: np.ndarray) -> list[np.ndarray]:
        """The irreps of a subgroup as representations of the group. Theirs is the first coset."""
        if len(members) == self.order:
            return self.irreps
        leaders = np.unique(self.table[:, members].min(axis=1))
        products = self.table[self.inverse[leaders]][:, self.table[:, leaders]]
        (place := np.full(self.order, len(members)))[members] = np.arange(len(members))
        found = []
        for irrep in group_of(self.elements[members]).irreps:
            tiles = np.concatenate([irrep, 0 * irrep[:1]])[place[products]]
            side = len(leaders) * irrep.shape[1]
            found.append(tiles.transpose(1, 0, 3, 2, 4).reshape(self.order, side, side))
        return found


def group_of(elements: np.ndarray) -> Group:
    """The same object for the same elements, as its irreps are worth keeping."""
    return _remembered(elements.astype(np.int64).tobytes(), elements.shape[1])


@lru_cache(8)
def _remembered(elements: bytes, degree: int) -> Group:
    return Group(np.frombuffer(elements, np.int64).reshape(-1, degree))


def _is_signs(irrep: np.ndarray) -> bool:
    return irrep.shape[1] == 1 and np.isrealobj(irrep)


def _eigenspaces(matrix: np.ndarray) -> list[np.ndarray]:
    values, vectors = np.linalg.eigh(matrix)
    return np.split(vectors, 1 + np.flatnonzero(np.diff(values) > _DEGENERATE), axis=1)


def oriented(basis: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the same span that depends on that span alone."""
    targets = np.random.default_rng(0).standard_normal(basis.shape)
    left, _, right = np.linalg.svd(basis.conj().T @ targets)
    return basis @ (left @ right)


def invariants(mean: np.ndarray) -> np.ndarray:
    """The vectors that a representation of a subgroup leaves alone, from its mean matrix."""
    values, vectors = np.linalg.eigh(mean)
    return vectors[:, values > 0.5]
