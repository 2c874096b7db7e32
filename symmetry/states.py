"""The basis states of a lattice, as numbers, and what operators and symmetries do to them.

Site 0 is the most significant digit. A symmetry is a site permutation with two more entries, which
it swaps if it also *flips* every site, turning level n of d into d − 1 − n.
"""

from collections.abc import Iterator, Sequence
from math import prod
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .local import Sites, on_ascending_sites

MAX_STATES = 1 << 22
_IMAGES_AT_A_TIME = 1 << 19

Piece = tuple[Sites, sp.csr_array]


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
    """The tensor product of sites with `dims` levels."""

    def __init__(self, dims: Sequence[int]) -> None:
        self.dims, self.count = np.array(dims), prod(dims)
        self._strides = np.array([prod(dims[site + 1 :]) for site in range(len(dims))])

    def levels(self, states: np.ndarray, sites: Sequence[int]) -> np.ndarray:
        """The joint level of some sites in each state."""
        found = np.zeros(len(states), np.int64)
        for site in sites:
            found = found * self.dims[site] + states // self._strides[site] % self.dims[site]
        return found

    def steps(self, sites: Sequence[int]) -> np.ndarray:
        """What each joint level of some sites adds to a state's number."""
        found = np.zeros(1, np.int64)
        for site in sites:
            found = np.add.outer(found, self._strides[site] * np.arange(self.dims[site])).ravel()
        return found

    def entries(self, piece: Piece, states: np.ndarray) -> Entries:
        """The columns of `states` in a matrix that acts on some sites."""
        matrix, levels = sp.csc_array(piece[1]), self.levels(states, piece[0])
        counts = np.diff(matrix.indptr)[levels]
        ends, steps = np.cumsum(counts), self.steps(piece[0])
        places = np.arange(counts.sum()) + np.repeat(matrix.indptr[levels] - ends + counts, counts)
        rows = np.repeat(states - steps[levels], counts) + steps[matrix.indices[places]]
        return Entries(rows, np.repeat(states, counts), matrix.data[places])

    def images(self, symmetries: np.ndarray, states: np.ndarray) -> Iterator[np.ndarray]:
        """For a few states at a time, a row with each one's image under every symmetry."""
        is_flip = flips(symmetries)
        moves = np.r_[self._strides[symmetries[:, :-2]].T * (1.0 - 2 * is_flip), [is_flip]]
        step = max(1, _IMAGES_AT_A_TIME // len(symmetries))
        for start in range(0, len(states), step):
            digits = states[start : start + step, None] // self._strides % self.dims
            yield (np.c_[digits, np.full(len(digits), self.count - 1.0)] @ moves).astype(np.int32)

    def image(self, symmetry: np.ndarray) -> np.ndarray:
        """That of every state."""
        moved = self.steps(symmetry[:-2].tolist())
        return self.count - 1 - moved if flips(symmetry) else moved

    def moved(self, piece: Piece, symmetry: np.ndarray) -> Piece:
        """gAg†."""
        sites, matrix = piece
        matrix = flipped(matrix) if flips(symmetry) else matrix
        return on_ascending_sites(symmetry[list(sites)], matrix, self.dims)
