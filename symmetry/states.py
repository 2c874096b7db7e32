"""The basis states of a lattice, as numbers, and what operators and symmetries do to them.

Site 0 is the most significant digit. A symmetry is a site permutation with two more entries, which
it swaps if it also *flips* every site, turning level n of d into d − 1 − n.
"""

from collections.abc import Iterator, Sequence
from math import prod
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .basis import without_cancelled
from .local import LocalSum, Piece, exchange_signs, on_ascending_sites

MAX_STATES = 1 << 22
IMAGES_AT_A_TIME = 1 << 19


class Entries(NamedTuple):
    """Some matrix elements ⟨row|A|column⟩."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def unflipped(permutations: np.ndarray) -> np.ndarray:
    """Site permutations, one a row, as symmetries."""
    count, sites = permutations.shape
    return np.c_[permutations, np.tile([sites, sites + 1], (count, 1))]


def flips(symmetries: np.ndarray) -> np.ndarray:
    return symmetries[..., -2] > symmetries[..., -1]


def flipped(matrix: sp.csr_array) -> sp.csr_array:
    backwards = np.arange(matrix.shape[0])[::-1]
    return matrix[backwards][:, backwards]


class States:
    """The tensor product of sites with `dims` levels. Those of `fermions` are filled in order.

    A state's *code* is the sum of its levels times their strides. Here that is also its number.
    """

    def __init__(self, dims: Sequence[int], fermions: bool = False) -> None:
        self.dims, self.count, self.fermions = np.array(dims), prod(dims), fermions
        self._strides = np.array([prod(dims[site + 1 :]) for site in range(len(dims))])

    def codes(self, states: np.ndarray) -> np.ndarray:
        return states

    def find(self, codes: np.ndarray) -> np.ndarray:
        """The states with these codes, or −1 for those that are left out."""
        return codes

    def embedding(self) -> tuple[int, np.ndarray]:
        """The size of the model's own space, and where each state is in it."""
        return self.count, np.arange(self.count)

    def digits(self, states: np.ndarray, sites: Sequence[int] | slice = slice(None)) -> np.ndarray:
        """A row for each state, with the level of each site."""
        return states[:, None] // self._strides[sites] % self.dims[sites]

    def levels(self, states: np.ndarray, sites: Sequence[int]) -> np.ndarray:
        """The joint level of some sites in each state."""
        found = np.zeros(len(states), np.int64)
        for site in sites:
            found = found * self.dims[site] + self.digits(states, [site])[:, 0]
        return found

    def steps(self, sites: Sequence[int]) -> np.ndarray:
        """What each joint level of some sites adds to a state's code."""
        found = np.zeros(1, np.int64)
        for site in sites:
            found = np.add.outer(found, self._strides[site] * np.arange(self.dims[site])).ravel()
        return found

    def transitions(self, piece: Piece, states: np.ndarray) -> tuple[np.ndarray, Entries]:
        """The new joint levels of a piece's sites, and its entries with codes for their rows."""
        sites, matrix = piece[0], sp.csc_array(piece[1])
        counts = np.diff(matrix.indptr)[levels := self.levels(states, sites)]
        ends, steps = np.cumsum(counts), self.steps(sites)
        places = np.arange(counts.sum()) + np.repeat(matrix.indptr[levels] - ends + counts, counts)
        new, values = matrix.indices[places], matrix.data[places]
        if self.fermions:  # each mode that changes passes those before it on the other sites
            (others := self.digits(states).astype(np.int64))[:, sites] = 0
            passed = np.cumsum(others, axis=1)[:, sites].repeat(counts, axis=0)
            changed = (new ^ levels.repeat(counts))[:, None] >> np.arange(len(sites))[::-1] & 1
            values = values * (1 - 2 * ((passed * changed).sum(axis=1) % 2))
        codes = np.repeat(self.codes(states) - steps[levels], counts) + steps[new]
        return new, Entries(codes, np.repeat(states, counts), values)

    def entries(self, piece: Piece, states: np.ndarray) -> Entries:
        """The columns of `states` in a matrix that acts on some sites."""
        return self.transitions(piece, states)[1]

    def density(self, piece: Piece) -> float:
        """Its mean number of entries in a column."""
        return piece[1].nnz / piece[1].shape[0]

    def matrix(self, local: LocalSum, states: np.ndarray | None = None) -> sp.csr_array:
        """A sum of pieces on all states, with only the columns of some if they are given."""
        states, shape = np.arange(self.count) if states is None else states, (self.count,) * 2
        if not local:
            return sp.csr_array(shape)
        each = (self.entries(piece, states) for piece in local.items())
        *places, values = map(np.concatenate, zip(*each, strict=True))
        total = sp.csr_array((values, tuple(places)), shape=shape)
        if len(local) == 1:
            return total
        return without_cancelled(total, sp.csr_array((np.abs(values), tuple(places)), shape=shape))

    def images(self, symmetries: np.ndarray, states: np.ndarray) -> Iterator[np.ndarray]:
        """For a few states at a time, a row with each one's image under every symmetry."""
        is_flip = flips(symmetries)
        moves = np.r_[self._strides[symmetries[:, :-2]].T * (1.0 - 2 * is_flip), [is_flip]]
        step = max(1, IMAGES_AT_A_TIME // len(symmetries))
        for start in range(0, len(states), step):
            digits = self.digits(states[start : start + step])
            yield (np.c_[digits, np.full(len(digits), self.count - 1.0)] @ moves).astype(np.int32)

    def image(self, symmetry: np.ndarray) -> np.ndarray:
        """That of every state."""
        moved = self.steps(symmetry[:-2].tolist())
        return self.count - 1 - moved if flips(symmetry) else moved

    def signs(self, symmetries: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The s of g|x⟩ = s|gx⟩ for each state, under one symmetry or each under its own."""
        if not self.fermions:
            return np.ones(len(states), np.int8)
        return exchange_signs(self.digits(states), symmetries[..., : len(self.dims)])

    def moved(self, piece: Piece, symmetry: np.ndarray) -> Piece:
        """gAg†."""
        sites, matrix = piece
        matrix = flipped(matrix) if flips(symmetry) else matrix
        return on_ascending_sites(symmetry[list(sites)], matrix, self.dims, self.fermions)
