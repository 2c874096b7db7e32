"""Operators that are stored as sparse matrices, and so can be factorised."""

from abc import abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..parallel import Team
from .operator import Operator, Preconditioner

_SAMPLED_ROWS = 2000
LARGE_ROWS = 50_000
"""Past this size a matrix is out of cache, and takes BiCGStab(2) and fewer copies."""


def identity_rows(rows: range, size: int) -> sp.csr_array:
    entries = np.ones(len(rows)), np.arange(rows.start, rows.stop), np.arange(len(rows) + 1)
    return sp.csr_array(entries, shape=(len(rows), size))


class SparseOperator(Operator):
    """An operator in sparse matrices. It holds one LU factorisation at a time.

    `terms` yields this rank's rows of each T_k, and the `border` is optional.
    """

    def __init__(
        self, team: Team, size: int, terms: Iterable[sp.csr_array], border: sp.csr_array | None
    ) -> None:
        super().__init__(team, size, 0)
        self.is_large = size > LARGE_ROWS
        self._matrices: list[Any] = []
        self._samples: list[sp.csr_array] = []
        self._sampled = np.arange(0, len(self.rows), 1 + len(self.rows) // _SAMPLED_ROWS)
        for term in terms:
            self._samples.append(term[self._sampled])
            self._matrices.append(self._store(term))
            del term  # before the next one is built
        self.term_count = len(self._matrices)
        if border is not None:
            self._matrices.append(self._store(border))

    def _weighted(self, weights: np.ndarray, border: bool = True) -> list[tuple[float, Any]]:
        pairs = zip([*weights.tolist(), float(border)], self._matrices, strict=False)
        return [(weight, matrix) for weight, matrix in pairs if weight]

    def apply_term(self, index: int, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self._multiply(self._matrices[index], block, transpose)

    def apply(
        self, weights: np.ndarray, block: np.ndarray, transpose: bool = False, border: bool = True
    ) -> np.ndarray:
        total = np.zeros_like(block)
        for weight, matrix in self._weighted(weights, border):
            total += weight * self._multiply(matrix, block, transpose)
        return total

    def coupling(self, weights: np.ndarray) -> float:
        """The typical norm of a row, without the diagonal and the largest entry beside it.

        ILU copes with those two, so this is the size of what it drops.
        """
        rows = sp.coo_array(sum(w * s for w, s in zip(weights, self._samples, strict=True)))
        squares = rows.data**2 * (rows.col != self.rows.start + self._sampled[rows.row])
        strongest = np.zeros(len(self._sampled))
        np.maximum.at(strongest, rows.row, squares)
        total, count = self.team.sum([squares.sum() - strongest.sum(), len(strongest)])
        return float(np.sqrt(max(total, 0) / count))

    def row_length(self) -> float:
        """The mean number of entries in a row."""
        entries, count = self.team.sum([sum(s.nnz for s in self._samples), len(self._sampled)])
        return float(entries / count)

    @cached_property
    def metric(self) -> np.ndarray:
        products = [[(left * right).sum() for right in self._samples] for left in self._samples]
        return self.team.sum(products) / self.team.sum(len(self._sampled))

    @abstractmethod
    def _store(self, rows: sp.csr_array) -> Any: ...

    @abstractmethod
    def _multiply(self, matrix: Any, block: np.ndarray, transpose: bool) -> np.ndarray: ...

    @abstractmethod
    def factorise(self, weights: np.ndarray, shift: float = 0) -> bool:
        """Compute the LU factors of A(w) − shift. False if it is singular."""

    @abstractmethod
    def substitute(self, block: np.ndarray, transpose: bool) -> tuple[np.ndarray, str | None]:
        """Solve with the LU factors. Also returns the library's reason if that failed."""

    @abstractmethod
    def precondition(self, weights: np.ndarray, shift: float, fill: int) -> Preconditioner:
        """An incomplete LU of A(w) − shift, with the given level of fill."""
