"""Derivatives of a model's coefficients, and of its Liouvillian, with respect to parameters."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ..errors import InputError
from .coefficients import Coefficient, Values
from .derivatives import ACCURATE, derivative
from .liouvillian import Family, Liouvillian, Span, lindblad_terms


class Partials(Family):
    """The derivatives ∂L/∂θ_j = Σ_k weights[point, j, k] D_k, in the Liouvillian's unit.

    L is linear in the coefficients, so each is L with their derivatives in their place.
    """

    def __init__(self, liouvillian: Liouvillian, values: Values, wrt: Sequence[str]) -> None:
        self._count, self._unit = len(liouvillian.weights), liouvillian.unit
        model, self._each = liouvillian.model, []
        for name in wrt:
            at = name, values, self._count
            changes = [partial_of(term.coefficient, *at) for term in model._hamiltonian]
            rates = [
                partial_of(term.coefficient, *at).real
                for term in model._jumps + model._superoperators
            ]
            when = f" as {name} varies"
            self._each.append(lindblad_terms(model, changes, rates, 100 * ACCURATE, when))
        super().__init__([term for own in self._each for term in own], liouvillian.dims)

    def _factor(self, span: Span) -> None:
        columns = (np.reshape([t.weights for t in own], (-1, self._count)) for own in self._each)
        weights, mixings = zip(*(span(own.T / self._unit) for own in columns), strict=True)
        mixing = scipy.linalg.block_diag(*mixings)
        owners = np.repeat(np.arange(len(mixings)), list(map(len, mixings)))
        is_kept = mixing.any(axis=1)
        is_kept[0] |= not is_kept.any()  # an operator needs a term
        belongs = owners[is_kept] == np.arange(len(mixings))[:, None]
        self.weights, self.mixing = np.hstack(weights)[:, None, is_kept] * belongs, mixing[is_kept]


def partial_of(coefficient: Coefficient, name: str, values: Values, count: int) -> np.ndarray:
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

    x = distinct[:, names.index(name)]
    found = derivative(lambda rows, x: np.array(list(map(at, rows.tolist(), x.tolist()))), x)
    for row in np.flatnonzero(~np.isfinite(found)):
        raise InputError(
            f"{coefficient._label} has no derivative with respect to {name} at {points[row]}. "
            "Avoid that point, or make the coefficient itself the parameter."
        )
    return found[inverse.ravel()]
