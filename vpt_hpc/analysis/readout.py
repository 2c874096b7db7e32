"""Observables as linear functionals on a sector, and their values and errors from those."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse as sp

from symmetry.basis import expand, identity_strings, string_strides, to_operator
from symmetry.local import LocalSum
from symmetry.sector import Orbits, Sector

from ..models.ladders import top_levels
from ..models.model import Model
from ..models.observables import Expectation, Observable, SpectralFunction


def functional(orbits: Orbits, operator: LocalSum, rows: range) -> np.ndarray:
    """Some rows of the f with Tr(Oρ) = f·ρ for every ρ in the sector. O need not be symmetric."""
    total = np.zeros(len(rows), complex)
    for sites, matrix in operator.items():
        codes, values = expand(matrix, sites, orbits.sector.dims)
        entries = orbits.isometry(codes).tocoo()
        mine = (entries.col >= rows.start) & (entries.col < rows.stop)
        np.add.at(total, entries.col[mine] - rows.start, (entries.data * values[entries.row])[mine])
    return total


def trace_functional(orbits: Orbits) -> sp.csr_array:
    """The trace as a sparse row."""
    codes, values = identity_strings(orbits.sector.dims)
    return sp.csr_array(sp.csr_array(values[None]) @ orbits.isometry(codes))


def partial_trace(orbits: Orbits, vector: np.ndarray, sites: Sequence[int]) -> np.ndarray:
    """The reduced density matrix of some sites, without forming the whole one."""
    dims = orbits.sector.dims
    kept = [dims[site] for site in sites]
    letters = np.indices([dim**2 for dim in kept]).reshape(len(kept), -1)
    own = string_strides(dims)[list(sites)] @ letters
    others, weights = identity_strings(dims, without=sites)
    components = orbits.isometry(np.add.outer(own, others).ravel()) @ vector
    return to_operator(components.reshape(len(own), -1) @ weights, kept)


class Readout:
    """Column 0 is the trace. Each expectation value has one more column, or two if complex.

    `cutoffs` has the columns of the top-level populations, which are always watched.
    """

    def __init__(self, model: Model, sector: Sector, observables: Mapping[str, Observable]) -> None:
        self.observables = observables
        self.spectral = {n: o for n, o in observables.items() if isinstance(o, SpectralFunction)}
        self._expectations: list[Expectation] = []
        self.count = 1
        self.columns = {
            n: self._add(o) for n, o in observables.items() if isinstance(o, Expectation)
        }
        self.cutoffs = {
            name: self._add(top).start
            for name, top in top_levels(model).items()
            if (site := top.operator.pieces[0][0][0]) == sector.group[:, site].min()
        }

    def _add(self, expectation: Expectation) -> slice:
        self._expectations.append(expectation)
        start, self.count = self.count, self.count + (1 if expectation.is_real else 2)
        return slice(start, self.count)

    def functionals(self, orbits: Orbits, rows: range) -> np.ndarray:
        columns = [trace_functional(orbits)[:, rows.start : rows.stop].toarray()[0]]
        for expectation in self._expectations:
            column = functional(orbits, expectation.operator.total(), rows)
            columns += [column.real] if expectation.is_real else [column.real, column.imag]
        return np.array(columns).T

    def expectation(self, name: str, readouts: np.ndarray) -> np.ndarray:
        """Tr(Oρ), before any factor or offset, from readouts along the last axis."""
        parts = readouts[..., self.columns[name]]
        return parts[..., 0] if parts.shape[-1] == 1 else parts[..., 0] + 1j * parts[..., 1]
