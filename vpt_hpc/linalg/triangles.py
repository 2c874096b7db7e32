"""This rank's rows of Σ w_k T_k, for any w, in six bytes an entry.

A lattice's terms have a few dozen distinct values among millions of entries. So an entry holds a
*code* in place of its value and term, and a small table gives each code's weighted value.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from symmetry.kernels import compiled

from ..parallel import Team
from .halo import Halo
from .simd import empty_block

LOWER, UPPER = 0, 1
AHEAD = 128
"""A large vector is out of cache, so its rows are requested this many matrix entries early.

Numba's cache of diagonal_ilu.py holds this number, and is renewed only when that file changes.
"""
SHORT_CODES = 1 << 16
_CHUNK = 1 << 16


class _Coded(NamedTuple):
    """A term in CSR form, with its values and the other ranks' columns numbered on their own."""

    indptr: np.ndarray
    indices: np.ndarray
    codes: np.ndarray
    first_code: int
    ghosts: np.ndarray
    ghost_codes: np.ndarray


class Triangles:
    """The terms' `diagonals`, and the strict triangles of the rank's own block, in CSR form.

    Entries in other ranks' columns are stored with the lower triangle, where the ghosts of `halo`
    count as further columns. `terms` yields CSR arrays with global columns, whose values it
    may overwrite. Collective.
    """

    def __init__(self, terms: Iterable[tuple[np.ndarray, ...]], team: Team, rows: range) -> None:
        counts, coded, diagonals = np.zeros((2, len(rows) + 1), np.uint64), [], []
        values: list[np.ndarray] = []
        for indptr, indices, data in terms:
            diagonals.append(_count(indptr, indices, data.real, rows.start, counts))
            distinct, codes = _numbered(data.real)
            is_outside = (indices < rows.start) | (indices >= rows.stop)
            outside, first_code = _numbered(indices[is_outside]), sum(map(len, values))
            coded.append(_Coded(indptr, indices, codes, first_code, *outside))
            values.append(distinct)
            del indices, data, codes, is_outside  # before the next term is copied out
        self.diagonals, self._values = np.array(diagonals), np.concatenate(values)
        self._terms = np.repeat(np.arange(len(values)), list(map(len, values)))
        self.has_few_values = all(team.gather(len(self._values) <= SHORT_CODES))
        ghosts = np.unique(np.concatenate([term.ghosts for term in coded]))
        self.halo = Halo(team, rows, ghosts)

        counts[LOWER, 0] = AHEAD
        self.starts = np.cumsum(counts, out=counts.ravel()).reshape(counts.shape)
        capacity, cursors = int(self.starts[UPPER, -1]) + AHEAD, self.starts.copy()
        self.columns = np.zeros(capacity, np.uint32)
        self.codes = np.zeros(capacity, _code_type(len(self._values)))
        while coded:
            term = coded.pop(0)
            ghost_columns = (len(rows) + np.searchsorted(ghosts, term.ghosts)).astype(np.uint32)
            _place(term, ghost_columns, rows.start, cursors, self.columns, self.codes)

    def table(self, weights: np.ndarray) -> np.ndarray:
        """Each code's value, with one column for each row of `weights`."""
        table = empty_block(len(self._values), len(weights))
        return np.multiply(self._values[:, None], weights.T[self._terms], out=table)


def _code_type(count: int) -> type[np.unsignedinteger]:
    return np.uint16 if count <= SHORT_CODES else np.uint32


def _numbered(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values and each entry's place among them: np.unique, by hashing."""
    distinct = np.sort(pd.unique(array))
    index, codes = pd.Index(distinct), np.empty(len(array), _code_type(len(distinct)))
    for start in range(0, len(array), _CHUNK):
        codes[start : start + _CHUNK] = index.get_indexer(array[start : start + _CHUNK])
    return distinct, codes


@compiled
def _side(row: int, column: int, count: int) -> int:
    return UPPER if row < column < count else LOWER


@compiled
def _count(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, first: int, counts: np.ndarray
) -> np.ndarray:
    """Add each row's entries to `counts`, by side and one place late.

    Returns the diagonal, and zeroes it in `data`, where its values would use up codes.
    """
    diagonal = np.zeros(len(indptr) - 1)
    for row in range(len(diagonal)):
        for entry in range(indptr[row], indptr[row + 1]):
            if indices[entry] - first == row:
                diagonal[row] += data[entry]
                data[entry] = 0
            else:
                counts[_side(row, indices[entry] - first, len(diagonal)), row + 1] += np.uint64(1)
    return diagonal


@compiled
def _place(
    term: _Coded,
    ghost_columns: np.ndarray,
    first_row: int,
    cursors: np.ndarray,
    columns: np.ndarray,
    codes: np.ndarray,
) -> None:
    """`ghost_columns` has the new column of each of the term's ghosts."""
    indptr, indices = term.indptr, term.indices
    count, passed = len(indptr) - 1, 0
    for row in range(count):
        for entry in range(indptr[row], indptr[row + 1]):
            column = indices[entry] - first_row
            if column != row:
                side = _side(row, column, count)
                if not 0 <= column < count:
                    column, passed = ghost_columns[term.ghost_codes[passed]], passed + 1
                place = np.int64(cursors[side, row])
                cursors[side, row] = place + 1
                columns[place], codes[place] = column, term.first_code + term.codes[entry]
