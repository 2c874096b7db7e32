"""Estimates of time and memory, from counting alone. The constants are fits to measured runs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..linalg import engine
from ..linalg.sparse import LARGE_ROWS
from ..machine import matrix_bytes

INTERPRETER_BYTES = 300 << 20
STIFF = 2000
"""ILU needs far more iterations on modes than on spins."""
_FLOPS_A_SECOND = 3e10
_SECONDS_AN_ENTRY = 5e-9
"""For one BiCGStab iteration: two products and two triangular solves."""
_WORK_VECTORS = 24
_GHOSTS_A_ROW = 8
"""A rank receives the entries of a vector that its rows touch: up to this many for each it has."""


def band_widths(pattern: sp.csr_array) -> np.ndarray:
    """Each row's distance from its first entry to the diagonal, in a banded ordering."""
    graph = sp.csr_matrix(pattern + pattern.T + sp.eye_array(pattern.shape[0]))
    position = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    return 1.0 + position - np.minimum.reduceat(position[graph.indices], graph.indptr[:-1])


@dataclass(frozen=True)
class Costs(ABC):
    """What the planner asks of a sector, which some `solvers` can take. Times are on one core."""

    unknowns: int
    nonzeros: float

    solvers: ClassVar[tuple[str, ...]]

    @property
    @abstractmethod
    def build_seconds(self) -> float: ...

    @property
    @abstractmethod
    def spectrum_seconds(self) -> float:
        """For the eigenvalues of one state."""

    @property
    @abstractmethod
    def spectrum_bytes(self) -> float: ...

    @abstractmethod
    def seconds(self, linear: str) -> float:
        """For one solve from nothing."""

    @abstractmethod
    def solver_bytes(self, linear: str, ranks: int) -> float:
        """What each of `ranks` needs for the terms, the factors and work vectors."""

    @abstractmethod
    def useful_ranks(self, linear: str) -> int:
        """How many can share one solve and all be busy."""

    @property
    def node_bytes(self) -> float:
        """What the ranks of a node share."""
        return 0

    def vector_bytes(self, ranks: int) -> float:
        return 8 * self.unknowns / ranks


@dataclass(frozen=True)
class SparseCosts(Costs):
    """Sizes of one sector's matrix and of its LU factors, for a model of some `states`."""

    factor_entries: float
    factor_flops: float
    iterations: int
    bandwidth: float
    states: int

    solvers = "lu", "ilu"

    @property
    def node_bytes(self) -> float:
        return 16 * self.unknowns

    @property
    def build_seconds(self) -> float:
        return 2e-7 * self.nonzeros

    @property
    def spectrum_seconds(self) -> float:
        return 5e-10 * self.states**2 * (self.states + 300.0)

    @property
    def spectrum_bytes(self) -> float:
        return matrix_bytes([self.states])

    @property
    def banded_seconds(self) -> float:
        """For one point of a batch, with its error estimates."""
        return self.unknowns * (2.5e-7 + 2e-8 * self.bandwidth + 1.2e-9 * self.bandwidth**2)

    def seconds(self, linear: str) -> float:
        if linear == "lu":
            return self.factor_flops / _FLOPS_A_SECOND
        return (
            self.iterations * self.nonzeros * _SECONDS_AN_ENTRY * (1 + (self.unknowns > LARGE_ROWS))
        )

    def useful_ranks(self, linear: str) -> int:
        return max(1, self.unknowns // (40_000 if linear == "ilu" else 5000))

    def solver_bytes(self, linear: str, ranks: int) -> float:
        is_wide = max(engine().largest_index, self.unknowns) >= 1 << 31
        scalar, index = engine().scalar_bytes, 8 if is_wide else 4
        matrix = self.nonzeros * (scalar + index)
        factors = 1.5 * scalar * self.factor_entries if linear == "lu" else matrix
        work = _WORK_VECTORS * scalar * self.unknowns
        exchange = 24 * self.unknowns * min(1, _GHOSTS_A_ROW / ranks) * (ranks > 1)
        return INTERPRETER_BYTES + (2 * matrix + factors + work) / ranks + exchange
