"""What all bases of dense blocks share: their operators, assembled or matrix-free."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from symmetry.states import Entries

from ...linalg import scipy_engine
from ...linalg.blocks.layout import Blocks, Layout
from ...linalg.blocks.operator import BlockOperator
from ...linalg.blocks.scalable import ScalableBlocks
from ...linalg.blocks.terms import Recipe, Terms
from ...linalg.operator import Operator
from ...linalg.scalable import ScalableFamily, ScalableMatrices
from ...models.liouvillian import Family
from ...parallel import Team
from ..protocol import own_mode
from . import assembly


class BlockOperators(ABC):
    """The part of a `protocol.Basis` that follows from a recipe for its terms."""

    sector: Any
    _blocks: Blocks

    @abstractmethod
    def _recipe(self, family: Family) -> Recipe: ...

    @abstractmethod
    def _traces(self) -> sp.csr_array: ...

    @abstractmethod
    def to_matrix(self, vector: np.ndarray, sites: Sequence[int] | None = None) -> np.ndarray: ...

    def _entries(self, family: Family) -> Iterator[list[Entries]]:
        return assembly.term_entries(self._blocks, self._recipe(family))

    def _mirror_images(self) -> np.ndarray:
        return assembly.mirror_images(self._blocks)

    def entrywise(self) -> Self:
        return self

    def _matrices(self, family: Family, rows: range, shift: complex = 0) -> Iterator[sp.csr_array]:
        size = self.sector.dimension
        mirror, every = self._mirror_images() if self.sector.size == size else None, np.arange(size)
        for parts in self._entries(family):
            yield assembly.real_matrix(parts, size, mirror)[rows.start : rows.stop]
        if shift:
            parts = [Entries(every, every, np.full(size, complex(shift)))]
            yield assembly.real_matrix(parts, size, mirror)[rows.start : rows.stop]

    def matrices(self, family: Family) -> list[sp.csr_array]:
        return list(self._matrices(family, range(self.sector.size)))

    def _terms(self, family: Family, team: Team) -> Terms:
        return Terms.built(Layout(team, self._blocks), self._recipe(family))

    def operator(
        self, family: Family, team: Team, shift: complex = 0, is_bordered: bool = True
    ) -> Operator:
        if self.sector.is_assembled:
            own = self.scalable(family, team, shift, is_bordered)
            return own.unscaled()
        traces = self._traces()[: 2 * is_bordered]
        # A border in one row would be far from normal, and take half as many iterations again.
        return BlockOperator(self._terms(family, team), shift, traces, traces)

    def scalable(
        self, family: Family, team: Team, shift: complex = 0, is_bordered: bool = True
    ) -> ScalableFamily:
        traces = self.traces()[: 2 * is_bordered]
        if not self.sector.is_assembled:
            return ScalableBlocks(self._terms(family, team), shift, traces)
        terms = self._matrices(family, team.share(self.sector.size), shift)
        return ScalableMatrices(team, list(terms), traces)

    def private_operator(self, family: Family) -> Operator:
        if self.sector.is_assembled:
            return scipy_engine.ScipyOperator(Team(), self.sector.size, self.matrices(family), None)
        return self.operator(family, Team(), is_bordered=False)

    def traces(self, rows: range | None = None) -> np.ndarray:
        whole = self._traces()
        return (whole if rows is None else whole[:, rows.start : rows.stop]).toarray()

    def mode(self, value: complex, vector: np.ndarray) -> tuple[complex, np.ndarray]:
        real, imaginary = self.to_matrix(vector.real), self.to_matrix(vector.imag)
        return own_mode(value, real + 1j * imaginary, real - 1j * imaginary)
