"""Estimates of time and memory, from counting alone. The constants are fits to measured runs."""

from dataclasses import dataclass

from ..linalg import engine

INTERPRETER_BYTES = 300 << 20
_FLOPS_A_SECOND = 3e10
_SECONDS_AN_ENTRY = 5e-9
"""For one BiCGStab iteration: two products and two triangular solves."""
_WORK_VECTORS, _VECTORS_A_COLUMN = 24, 12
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

    def batch_vectors(self, ranks: int) -> int:
        """What one more point of a batch takes, with the rows that it sends and receives."""
        return _VECTORS_A_COLUMN + 2 * min(ranks - 1, _GHOSTS_A_ROW)
