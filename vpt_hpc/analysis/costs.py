"""Estimates of time and memory, from counting alone. The constants are fits to measured runs."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from symmetry.local import LocalSum, combine
from symmetry.sector import Sector

from ..linalg import engine

INTERPRETER_BYTES = 300 << 20
_FLOPS_A_SECOND = 3e10
_SECONDS_AN_ENTRY = 5e-9
"""For one BiCGStab iteration: two products and two triangular solves."""
_WORK_VECTORS, _VECTORS_A_LANE = 24, 12
_GHOSTS_A_ROW = 8
"""A rank receives the entries of a vector that its rows touch: up to this many for each it has."""


@dataclass(frozen=True)
class Costs:
    """Sizes of one sector's matrix and of its LU factors."""

    unknowns: int
    nonzeros: float
    factor_entries: float
    factor_flops: float
    iterations: int
    bandwidth: float

    @classmethod
    def of(cls, sector: Sector, terms: list[LocalSum], weights: np.ndarray) -> Self:
        """`weights` has one row a point, in units of the damping."""
        size = sector.size
        absolute = ({sites: abs(matrix) for sites, matrix in term.items()} for term in terms)
        pattern = combine(zip(np.abs(weights).mean(axis=0), absolute, strict=True))
        off_diagonal = (
            (m.nnz - np.count_nonzero(m.diagonal())) / m.shape[0] for m in pattern.values()
        )
        nonzeros = size * (1.0 + sum(off_diagonal))
        if len(sector.dims) > 1 or not pattern:
            # A lattice's graph has no small separators, so its factors are half dense.
            row_norm = np.sqrt(sum(np.square(m.data).sum() / m.shape[0] for m in pattern.values()))
            return cls(
                size, nonzeros, 0.5 * size**2, 0.2 * size**3, int(30 + 3 * row_norm), size / 4
            )
        widths = _envelope(pattern[(0,)])
        share = size / len(widths)
        # Modes are stiff: ILU needs far more iterations on them than on spins.
        entries, flops = share * widths.sum(), share**2 * np.square(widths).sum()
        return cls(size, nonzeros, entries, flops, 2000, entries / size)

    @property
    def lu_seconds(self) -> float:
        return self.factor_flops / _FLOPS_A_SECOND

    @property
    def banded_seconds(self) -> float:
        """For one point of a batch, with its error estimates."""
        return self.unknowns * (2.5e-7 + 2e-8 * self.bandwidth + 1.2e-9 * self.bandwidth**2)

    @property
    def ilu_seconds(self) -> float:
        return self.iterations * self.nonzeros * _SECONDS_AN_ENTRY

    def vector_bytes(self, ranks: int) -> float:
        return 8 * self.unknowns / ranks

    def solver_bytes(self, linear: str, ranks: int) -> float:
        """What each of `ranks` needs for the terms, their sum, its factors and work vectors."""
        is_wide = max(engine().largest_index, self.unknowns) >= 1 << 31
        scalar, index = engine().scalar_bytes, 8 if is_wide else 4
        matrix = self.nonzeros * (scalar + index)
        factors = 1.5 * scalar * self.factor_entries if linear == "lu" else 6 * self.nonzeros
        work = _WORK_VECTORS * scalar * self.unknowns
        exchange = 24 * self.unknowns * min(1, _GHOSTS_A_ROW / ranks) * (ranks > 1)
        return INTERPRETER_BYTES + (2 * matrix + factors + work) / ranks + exchange

    def lane_vectors(self, ranks: int) -> int:
        """What one more lane takes, with the rows that it sends and receives."""
        return _VECTORS_A_LANE + 2 * min(ranks - 1, _GHOSTS_A_ROW)


def _envelope(pattern: sp.csr_array) -> np.ndarray:
    """Each row's distance from its first entry to the diagonal, in a banded ordering."""
    graph = sp.csr_matrix(pattern + pattern.T + sp.eye_array(pattern.shape[0]))
    position = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    return 1.0 + position - np.minimum.reduceat(position[graph.indices], graph.indptr[:-1])
