"""Derivatives of a model's coefficients, and of its Liouvillian, with respect to parameters."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from symmetry import basis
from symmetry.local import LocalSum, combine

from ...errors import InputError
from ...models.coefficients import Coefficient, Values
from ...models.derivatives import ACCURATE, derivative
from ...models.liouvillian import Generator, Liouvillian, family, uncancelled
from ...models.model import Model


class Slopes:
    """∂L/∂φ_j = Σ_t weights[point, j, t] terms[t], in the Liouvillian's unit."""

    def __init__(self, liouvillian: Liouvillian, values: Values, wrt: Sequence[str]) -> None:
        self.wrt, self._count, self._unit = tuple(wrt), len(liouvillian.weights), liouvillian.unit
        self._each = [_generators(liouvillian.model, name, values, self._count) for name in wrt]
        self.generators = [generator for own in self._each for generator in own]
        self.weights, self.terms = self._family(units=False)

    def in_units(self) -> "Slopes":
        """The same on matrix units, as `Liouvillian.in_units` has them."""
        other = copy(self)
        other.weights, other.terms = self._family(units=True)
        return other

    def _family(self, units: bool) -> tuple[np.ndarray, list[LocalSum]]:
        found = []
        for index, generators in enumerate(self._each):
            columns, terms = family(generators, self._count, self._unit, units)
            found += [(index, *pair) for pair in zip(columns.T, terms, strict=True) if pair[1]]
        found = found or [(0, np.zeros(self._count), {})]  # an operator needs a term
        weights = np.zeros((self._count, len(self.wrt), len(found)))
        for position, (index, column, _) in enumerate(found):
            weights[:, index, position] = column
        return weights, [term for *_, term in found]


def _generators(model: Model, name: str, values: Values, count: int) -> list[Generator]:
    """L is linear in the coefficients, so its derivative is L with their slopes in their place."""
    generators, remainders, dims = [], [], model._site_dims
    for term in model._hamiltonian:
        if not (slopes := slope(term.coefficient, name, values, count)).any():
            continue
        label, total = f"{term.label} as {name} varies", term.operator.total()
        adjoint = {sites: matrix.conj().T.tocsr() for sites, matrix in total.items()}
        real = combine([(0.5, total), (0.5, adjoint)])
        imaginary = combine([(-0.5j, total), (0.5j, adjoint)])
        for part, turned in ((real, slopes), (imaginary, 1j * slopes)):
            if part:
                pieces = tuple(part.items())
                generators.append(Generator(label, basis.commutator, pieces, dims, turned.real))
                remainders.append((label, part, turned))
    if labels := uncancelled(remainders, 100 * ACCURATE):
        raise InputError(
            f"The Hamiltonian is not Hermitian because of {labels}. "
            "Give a term and its conjugate the same parameter."
        )
    for term in model._jumps:
        rates = slope(term.coefficient, name, values, count).real
        generators.append(
            Generator(term.label, basis.dissipator, term.operator.pieces, dims, rates)
        )
    return [generator for generator in generators if generator.weights.any()]


def slope(coefficient: Coefficient, name: str, values: Values, count: int) -> np.ndarray:
    """The complex derivative at each point: exact for a name, by differences for a function."""
    names = coefficient.parameters
    if name not in names or isinstance(coefficient._source, str):
        return np.full(count, complex(name in names))
    table = np.column_stack([values[other] for other in names])
    distinct, inverse = np.unique(table, axis=0, return_inverse=True)
    points = [dict(zip(names, row, strict=True)) for row in distinct.tolist()]

    def at(row: int, x: float) -> complex:
        try:
            return coefficient._call(points[row] | {name: x})
        except InputError:  # outside the function's domain
            return np.nan

    found = derivative(
        lambda rows, x: np.array(list(map(at, rows.tolist(), x.tolist()))),
        distinct[:, names.index(name)],
    )
    for row in np.flatnonzero(~np.isfinite(found)):
        raise InputError(
            f"{coefficient._label} has no derivative with respect to {name} at {points[row]}. "
            "Avoid that point, or make the coefficient itself the parameter."
        )
    return found[inverse.ravel()]
