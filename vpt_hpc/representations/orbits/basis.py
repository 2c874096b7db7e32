"""The orbits of a sector as a basis: its sparse blocks, functionals and matrices."""

from collections.abc import Iterator, Sequence
from copy import copy
from functools import reduce

import numpy as np
import scipy.sparse as sp

from symmetry import basis as strings
from symmetry.local import LocalSum, Sites
from symmetry.real_form import RealForm

from ...linalg import engine, scipy_engine
from ...linalg.operator import Operator
from ...linalg.scalable import ScalableFamily, ScalableMatrices
from ...linalg.sparse import identity_rows
from ...machine import require_memory
from ...models.liouvillian import Family, Source
from ...parallel import Team
from ..protocol import Basis, Sector, Spectrum, own_mode
from . import superoperators

_HADAMARD = sp.csr_array([[1, 1], [1, -1]]) / np.sqrt(2)


class OrbitBasis:
    """A `protocol.Basis` with one vector, or two real ones, for each orbit of strings."""

    def __init__(self, sector: Sector, form: RealForm) -> None:
        self.sector, self._form, self.orbits = sector, form, form.orbits
        self._dims, self._units = sector.dims, sector.is_entrywise

    def entrywise(self) -> "OrbitBasis":
        form = copy(self._form)
        form.orbits = self.orbits.in_units()
        return OrbitBasis(self.sector.entrywise(), form)

    def _terms(self, family: Family, rows: range, shift: complex = 0) -> Iterator[sp.csr_array]:
        for term in superoperators.of_family(family, self._units):
            yield self._form.block(term, rows)
        if shift:
            identity = identity_rows(self._form.orbit_rows(rows), self.orbits.size)
            yield self._form.convert(shift * identity, rows)

    def operator(
        self, family: Family, team: Team, shift: complex = 0, is_bordered: bool = True
    ) -> Operator:
        rows, border = team.share(self.sector.size), None
        if is_bordered and self.sector.has_trace:
            first_row = identity_rows(self._form.orbit_rows(rows), self.orbits.size)[:, :1]
            trace = self._trace()
            border = self._form.convert(first_row @ trace / -trace[0, 0], rows)
            border.sort_indices()
        return engine().operator(team, self.sector.size, self._terms(family, rows, shift), border)

    def scalable(
        self, family: Family, team: Team, shift: complex = 0, is_bordered: bool = True
    ) -> ScalableFamily:
        terms = list(self._terms(family, team.share(self.sector.size), shift))
        return ScalableMatrices(team, terms, self.traces()[: 2 * is_bordered])

    def private_operator(self, family: Family) -> Operator:
        return scipy_engine.ScipyOperator(Team(), self.sector.size, self.matrices(family), None)

    def matrices(self, family: Family) -> list[sp.csr_array]:
        return list(self._terms(family, range(self.sector.size)))

    def source(self, source: Source, steady: Basis, rows: range) -> sp.csr_array:
        assert isinstance(steady, OrbitBasis)
        local, own = superoperators.of_source(source, self._units), self._form.orbit_rows(rows)
        parts = (
            {s: sp.csr_array(f(m), copy=True) for s, m in local.items()} for f in (np.real, np.imag)
        )
        kept = ({sites: m for sites, m in part.items() if m.data.any()} for part in parts)
        real, imaginary = (self.orbits.block(part, own, steady.orbits) for part in kept)
        return self._form.read(real + 1j * imaginary, rows)

    def _trace(self) -> sp.csr_array:
        return self._traced((), [])

    def traces(self, rows: range | None = None) -> np.ndarray:
        rows = range(self.sector.size) if rows is None else rows
        if not self.sector.has_trace:
            return np.zeros((0, len(rows)))
        trace = self._form.functional(self._trace().toarray()[0])[rows.start : rows.stop]
        return np.array([trace.real, trace.imag] if self._form.is_doubled else [trace])

    def functional(self, operator: LocalSum, rows: range) -> np.ndarray:
        total = np.zeros(self.orbits.size, complex)
        for sites, matrix in operator.items():
            require_memory(
                128 * matrix.shape[0] ** 2 * (len(sites) > 2),
                "An observable on that many sites",
                'Use linear = "no_jump".',
            )
            codes, values = strings.components(matrix, sites, self._dims, self._units)
            entries = self.orbits.isometry(codes).tocoo()
            np.add.at(total, entries.col, entries.data * values[entries.row])
        return self._form.functional(total)[rows.start : rows.stop].copy()

    def _traced(self, sites: Sequence[int], letters: list[np.ndarray]) -> sp.csr_array:
        """A row for each string of some `letters` on some sites, with the other sites traced."""
        strides = strings.string_strides(self._dims)[list(sites)]
        steps = (stride * own for stride, own in zip(strides, letters, strict=True))
        own = reduce(np.add.outer, steps, np.zeros(1, np.int64)).ravel()
        others, weights = strings.identity_strings(self._dims, sites, self._units)
        summing = sp.kron(sp.eye_array(len(own)), weights[None], "csr")
        return sp.csr_array(summing @ self.orbits.isometry(np.add.outer(own, others).ravel()))

    def populations(self, sites: Sites) -> sp.csr_array:
        kept = [self._dims[site] for site in sites]
        changes = (_HADAMARD if dim == 2 and not self._units else sp.eye_array(dim) for dim in kept)
        change = strings.kron_all(changes)
        return sp.csr_array(change @ self._traced(sites, list(map(strings.diagonal_letters, kept))))

    def frobenius_weights(self) -> np.ndarray:
        return np.broadcast_to(1.0, self.sector.size)

    def eigenvalues(self, vector: np.ndarray) -> Spectrum:
        values = np.linalg.eigvalsh(self.to_matrix(vector))
        return Spectrum(values, np.ones(len(values)))

    def to_matrix(self, vector: np.ndarray, sites: Sequence[int] | None = None) -> np.ndarray:
        if sites is None:
            return self.orbits.to_operator(self._form.on_orbits(vector))
        kept = [self._dims[site] for site in sites]
        components = self._traced(sites, [np.arange(dim**2) for dim in kept]) @ vector
        return strings.to_operator(components, kept, self._units)

    def from_matrix(self, matrix: np.ndarray) -> np.ndarray:
        return self.orbits.from_operator(matrix).real

    def from_product(self, states: Sequence[np.ndarray]) -> np.ndarray:
        return self.orbits.from_product(states)

    def mode(self, value: complex, vector: np.ndarray) -> tuple[complex, np.ndarray]:
        value, own = own_mode(value, *map(self._form.on_orbits, (vector, vector.conj())))
        return value, self.orbits.to_operator(own)
