"""Observables as linear functionals on a sector, and where a table holds each."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...models.ladders import top_levels
from ...models.model import Model
from ...models.observables import (
    Expectation,
    Formula,
    LeastEigenvalue,
    Measured,
    Observable,
    OfMatrix,
    Purity,
    StateFunction,
    Truncation,
    leaves_of,
    walk,
)
from ...representations.protocol import Basis, Sector
from .table import StateTable


class Readout:
    """What is `measured` for some observables, and where a table holds it.

    Column 0 of the readouts is the trace. Each expectation value has one more of the `columns`, or
    two if complex, and each function of the density matrix as many `spectral` rows. `cutoffs` has
    the columns of the top-level populations, which are always watched.
    """

    def __init__(self, model: Model, sector: Sector, observables: Mapping[str, Observable]) -> None:
        self.observables = observables
        parts = list(dict.fromkeys(walk(observables.values())))
        self.measured = [kind for kind in parts if isinstance(kind, Measured)]
        self.inputs = leaves_of(kind for kind in parts if isinstance(kind, Formula))
        self._expectations: list[Expectation] = []
        self.count, self.spectral_count = 1, 0
        self.columns = {o: self._add(o) for o in self.measured if isinstance(o, Expectation)}
        self.spectral: dict[Any, slice] = {}
        functions: list[Any] = [kind for kind in self.measured if isinstance(kind, OfMatrix)]
        functions += [k for k in self.measured if isinstance(k, Purity) and not sector.is_isometric]
        functions += [LeastEigenvalue()] * bool(model._superoperators)
        for kind in functions + [Truncation()] * bool(model._drives):
            start = self.spectral_count
            self.spectral_count += 2 if isinstance(kind, StateFunction) else 1
            self.spectral[kind] = slice(start, self.spectral_count)
        self.cutoffs = {
            name: self._add(top).start
            for name, top in top_levels(model).items()
            if sector.representative(sites := top.operator.pieces[0][0]) == sites
        }

    def _add(self, expectation: Expectation) -> slice:
        self._expectations.append(expectation)
        start, self.count = self.count, self.count + (1 if expectation.is_real else 2)
        return slice(start, self.count)

    def table(self, count: int, vector_size: int = 0) -> StateTable:
        return StateTable(count, self.count, self.spectral_count, vector_size, len(self.measured))

    def functionals(self, basis: Basis, rows: range) -> np.ndarray:
        columns = [basis.traces(rows)[0]]
        for expectation in self._expectations:
            harmonic = [expectation.harmonic] * bool(expectation.harmonic)
            column = basis.functional(expectation.operator.total(), rows, *harmonic)
            columns += [column.real.copy()] if expectation.is_real else [column.real, column.imag]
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
