"""Observables as linear functionals on a sector, and where a table holds each."""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np
import scipy.sparse as sp

from symmetry.basis import diagonal_letters, expand, identity_strings, string_strides, to_operator
from symmetry.local import LocalSum
from symmetry.sector import Orbits, Sector

from ..models.ladders import top_levels
from ..models.model import Model
from ..models.observables import (
    Entropy,
    Expectation,
    Measured,
    Observable,
    OfMatrix,
    leaves_of,
)
from .table import Table

_HADAMARD = sp.csr_array([[1, 1], [1, -1]]) / np.sqrt(2)


def functional(orbits: Orbits, operator: LocalSum, rows: range) -> np.ndarray:
    """Some rows of the f with Tr(Oρ) = f·ρ for every ρ in the sector. O need not be symmetric."""
    total = np.zeros(len(rows), complex)
    for sites, matrix in operator.items():
        codes, values = expand(matrix, sites, orbits.sector.dims, orbits.sector.units)
        entries = orbits.isometry(codes).tocoo()
        mine = (entries.col >= rows.start) & (entries.col < rows.stop)
        np.add.at(total, entries.col[mine] - rows.start, (entries.data * values[entries.row])[mine])
    return total


def trace_functional(orbits: Orbits) -> sp.csr_array:
    """The trace as a sparse row."""
    codes, values = identity_strings(orbits.sector.dims, units=orbits.sector.units)
    return sp.csr_array(sp.csr_array(values[None]) @ orbits.isometry(codes))


def _traced(orbits: Orbits, sites: Sequence[int], letters: list[np.ndarray]) -> sp.csr_array:
    """A row for each string of some `letters` on some sites, with the other sites traced out."""
    dims = orbits.sector.dims
    steps = (
        stride * own for stride, own in zip(string_strides(dims)[list(sites)], letters, strict=True)
    )
    own = reduce(np.add.outer, steps).ravel()
    others, weights = identity_strings(dims, sites, orbits.sector.units)
    summing = sp.kron(sp.eye_array(len(own)), weights[None], "csr")
    return sp.csr_array(summing @ orbits.isometry(np.add.outer(own, others).ravel()))


def partial_trace(orbits: Orbits, vector: np.ndarray, sites: Sequence[int]) -> np.ndarray:
    """The reduced density matrix of some sites, without forming the whole one."""
    kept = [orbits.sector.dims[site] for site in sites]
    components = _traced(orbits, sites, [np.arange(dim**2) for dim in kept]) @ vector
    return to_operator(components, kept, orbits.sector.units)


def population_functionals(orbits: Orbits, sites: Sequence[int]) -> sp.csr_array:
    """A row for each level of some sites."""
    kept = [orbits.sector.dims[site] for site in sites]
    has_paulis = not orbits.sector.units
    changes = (_HADAMARD if dim == 2 and has_paulis else sp.eye_array(dim) for dim in kept)
    change = reduce(lambda left, right: sp.kron(left, right, "csr"), changes)
    return sp.csr_array(change @ _traced(orbits, sites, list(map(diagonal_letters, kept))))


class Readout:
    """What is `measured` for some observables, and where a table holds it.

    Column 0 of the readouts is the trace. Each expectation value has one more of the `columns`, or
    two if complex, and each function of the density matrix as many `spectral` rows. `cutoffs` has
    the columns of the top-level populations, which are always watched.
    """

    def __init__(self, model: Model, sector: Sector, observables: Mapping[str, Observable]) -> None:
        self.observables = observables
        self.measured = [
            leaf for leaf in leaves_of(observables.values()) if isinstance(leaf, Measured)
        ]
        self._expectations: list[Expectation] = []
        self.count, self.spectral_count = 1, 0
        self.columns = {o: self._add(o) for o in self.measured if isinstance(o, Expectation)}
        self.spectral: dict[OfMatrix, slice] = {}
        for kind in self.measured:
            if isinstance(kind, OfMatrix):
                start = self.spectral_count
                self.spectral_count += 1 if isinstance(kind, Entropy) else 2
                self.spectral[kind] = slice(start, self.spectral_count)
        self.cutoffs = {
            name: self._add(top).start
            for name, top in top_levels(model).items()
            if (site := top.operator.pieces[0][0][0]) == sector.group[:, site].min()
        }

    def _add(self, expectation: Expectation) -> slice:
        self._expectations.append(expectation)
        start, self.count = self.count, self.count + (1 if expectation.is_real else 2)
        return slice(start, self.count)

    def table(self, count: int, vector_size: int = 0) -> Table:
        return Table(count, self.count, self.spectral_count, vector_size, len(self.measured))

    def functionals(self, orbits: Orbits, rows: range) -> np.ndarray:
        columns = [trace_functional(orbits)[:, rows.start : rows.stop].toarray()[0]]
        for expectation in self._expectations:
            column = functional(orbits, expectation.operator.total(), rows)
            columns += [column.real] if expectation.is_real else [column.real, column.imag]
        return np.array(columns).T

    def expectation(self, kind: Expectation, readouts: np.ndarray) -> np.ndarray:
        """Tr(Oρ), before any factor or offset, from readouts along the last axis."""
        parts = readouts[..., self.columns[kind]]
        return parts[..., 0] if parts.shape[-1] == 1 else parts[..., 0] + 1j * parts[..., 1]

    def by_observable(self, errors: np.ndarray) -> np.ndarray:
        """Errors of the readouts, along the last axis, as those of what is measured, or NaN."""
        found = np.full((*errors.shape[:-1], len(self.measured)), np.nan)
        for index, kind in enumerate(self.measured):
            if isinstance(kind, Expectation):
                found[..., index] = np.abs(self.expectation(kind, np.minimum(errors, 1e300)))
        return found
