"""Derivatives of a model's coefficients, and of its Liouvillian, with respect to parameters."""

from collections.abc import Callable, Sequence

import numpy as np

from symmetry import basis
from symmetry.local import LocalSum, combine, largest

from ...errors import InputError
from ...models.coefficients import Coefficient, Values
from ...models.liouvillian import (
    Generator,
    Liouvillian,
    affine_span,
    local_superoperator,
)
from ...models.model import Model

_OFFSETS = np.array([1, 0.5, 0.25])
_ACCURATE = 1e-10
_MAX_STEPS = 30


class Slopes:
    """∂L/∂φ_j = Σ_t weights[point, j, t] terms[t], in the Liouvillian's unit."""

    def __init__(self, liouvillian: Liouvillian, values: Values, wrt: Sequence[str]) -> None:
        count = len(liouvillian.weights)
        self.wrt = tuple(wrt)
        self.terms: list[LocalSum] = []
        self.generators: list[Generator] = []
        columns = []
        for index, name in enumerate(wrt):
            generators = _generators(liouvillian.model, name, values, count)
            self.generators += generators
            slopes = np.reshape([g.weights for g in generators], (len(generators), count)).T
            weights, mixing = affine_span(slopes / liouvillian.unit)
            for column, row in zip(weights.T, mixing, strict=True):
                if term := combine(zip(row, (g.superoperator for g in generators), strict=True)):
                    self.terms.append(term)
                    columns.append((index, column))
        self.weights = np.zeros((count, len(wrt), len(columns)))
        for position, (index, column) in enumerate(columns):
            self.weights[:, index, position] = column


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
                commutators = local_superoperator(basis.commutator, part.items(), dims)
                generators.append(Generator(label, commutators, turned.real))
                remainders.append(Generator(label, part, turned))
    _check_hermitian(remainders)
    for term in model._jumps:
        if (rates := slope(term.coefficient, name, values, count).real).any():
            jumps = local_superoperator(basis.dissipator, term.operator.pieces, dims)
            generators.append(Generator(term.label, jumps, rates))
    return [generator for generator in generators if generator.weights.any()]


def _check_hermitian(parts: list[Generator]) -> None:
    """The imaginary weights must cancel, as far as differences can tell."""
    if not parts:
        return
    size = max(
        np.linalg.norm(p.weights) * max(map(largest, p.superoperator.values())) for p in parts
    )
    for row in np.linalg.qr(np.column_stack([part.weights.imag for part in parts]), mode="r"):
        left = combine(zip(row, (part.superoperator for part in parts), strict=True))
        if any(largest(matrix) > 100 * _ACCURATE * size for matrix in left.values()):
            labels = ", ".join(dict.fromkeys(part.label for part in parts))
            raise InputError(
                f"The Hamiltonian is not Hermitian because of {labels}. "
                "Give a term and its conjugate the same parameter."
            )


def slope(coefficient: Coefficient, name: str, values: Values, count: int) -> np.ndarray:
    """The complex derivative at each point: exact for a name, by differences for a function."""
    names = coefficient.parameters
    if name not in names or isinstance(coefficient._source, str):
        return np.full(count, complex(name in names))

    def at(row: list[float]) -> complex:
        arguments = dict(zip(names, row, strict=True))
        found = _derivative(lambda x: coefficient._call(arguments | {name: x}), arguments[name])
        if not np.isfinite(found):
            raise InputError(
                f"{coefficient._label} has no derivative with respect to {name} at {arguments}. "
                "Avoid that point, or make the coefficient itself the parameter."
            )
        return found

    rows = np.column_stack([values[other] for other in names])
    distinct, inverse = np.unique(rows, axis=0, return_inverse=True)
    with np.errstate(all="ignore"):
        return np.array([at(row) for row in distinct.tolist()])[inverse.ravel()]


def _derivative(function: Callable[[float], complex], x: float) -> complex:
    """f′(x), or NaN if there is none.

    Nothing tells the scale on which f varies, least of all at x = 0. So the step moves by factors
    of ten to where truncation and rounding errors balance.
    """
    step = 1e-3 * (abs(x) or 1)
    value, truncation, rounding = _difference(function, x, step)
    first_truncation = truncation
    for _ in range(_MAX_STEPS):
        if truncation <= max(_ACCURATE * abs(value), rounding):
            break
        step /= 10
        value, truncation, rounding = _difference(function, x, step)
    else:
        return value if truncation < _ACCURATE * first_truncation else np.nan
    for _ in range(_MAX_STEPS):
        if rounding <= _ACCURATE * abs(value):
            break
        step *= 10
        wider = _difference(function, x, step)
        if not wider[1] + wider[2] < truncation + rounding:
            break
        value, truncation, rounding = wider
    return value


def _difference(
    function: Callable[[float], complex], x: float, step: float
) -> tuple[complex, float, float]:
    """A central difference of fourth order, with its truncation and rounding errors."""
    ends = x + step * np.array([_OFFSETS, -_OFFSETS])
    try:
        samples = np.array([[function(end) for end in side] for side in ends.tolist()])
    except InputError:  # outside the function's domain
        return np.nan, np.inf, 0
    central = (samples[0] - samples[1]) / (ends[0] - ends[1])
    coarse, fine = (4 * central[1:] - central[:-1]) / 3
    return fine, abs(fine - coarse), 10 * np.finfo(float).eps * np.abs(samples).max() / step
