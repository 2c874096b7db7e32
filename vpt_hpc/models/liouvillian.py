"""A model at many points as one affine family of real matrices, L = Σ_k w_k L_k."""

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from symmetry import basis
from symmetry.local import LocalSum, Sites, combine, largest

from ..errors import InputError
from ..machine import require_memory
from .coefficients import Values
from .ladders import surely_unique
from .model import Model, Term
from .operators import HERMITIAN


@dataclass(frozen=True)
class Generator:
    """What one term of the model adds to L, and its real weight at each point.

    `make` turns each of the `pieces`, which act on the Hilbert space, into a superoperator.
    """

    label: str
    make: Callable[..., sp.csr_array]
    pieces: tuple[tuple[Sites, sp.csr_array], ...]
    dims: tuple[int, ...]
    weights: np.ndarray

    @cached_property
    def superoperator(self) -> LocalSum:
        return local_superoperator(self.make, self.pieces, self.dims)

    @cached_property
    def in_units(self) -> LocalSum:
        return local_superoperator(self.make, self.pieces, self.dims, units=True)


class Liouvillian:
    """`terms[0]` is what all points share, with weight 1. The others are independent directions.

    All rates are divided by `unit`, a typical damping scale, so that no solver sees the user's
    units. `damping` is each point's own scale, in that unit. `surely_unique` marks the points
    where the jumps alone prove that there is one steady state.
    """

    def __init__(self, model: Model, values: Values, count: int) -> None:
        self.model, self.dims = model, model._site_dims
        _require_room(model)
        self.generators = coherent_generators(model, values, count)
        damping = np.zeros(count)
        all_rates = [_rates(term, values, count) for term in model._jumps]
        self.surely_unique = surely_unique(model, all_rates, count)
        for term, rates in zip(model._jumps, all_rates, strict=True):
            jumps = term.operator.pieces
            self.generators.append(Generator(term.label, basis.dissipator, jumps, self.dims, rates))
            damping = np.maximum(damping, rates * max((_strength(j) for _, j in jumps), default=0))
        self.generators = [g for g in self.generators if g.weights.any() and g.superoperator]
        sizes = (
            abs(g.weights).max() * largest(m)
            for g in self.generators
            for m in g.superoperator.values()
        )
        self.unit = float(
            np.median(damping[damping > 0]) if damping.any() else max(sizes, default=1)
        )
        self.damping = damping / self.unit
        self.weights, self.terms = family(self.generators, count, self.unit)

    def in_units(self) -> "Liouvillian":
        """The same family on matrix units, with each entry right to its own last digits."""
        other = copy(self)
        other.weights, other.terms = family(self.generators, len(self.damping), self.unit, True)
        return other

    def at(self, points: np.ndarray) -> "Liouvillian":
        """The same terms at some of the points."""
        other = copy(self)
        other.weights, other.damping = self.weights[points], self.damping[points]
        other.surely_unique = self.surely_unique[points]
        other.generators = [replace(g, weights=g.weights[points]) for g in self.generators]
        return other


def family(
    generators: list[Generator], count: int, unit: float, units: bool = False
) -> tuple[np.ndarray, list[LocalSum]]:
    """The generators over `unit` as weights, one row a point, and terms. The first is constant."""
    columns = np.reshape([g.weights / unit for g in generators], (len(generators), count)).T
    weights, mixing = _proportional_span(columns) if units else affine_span(columns)
    parts = [g.in_units if units else g.superoperator for g in generators]
    return weights, [combine(zip(row, parts, strict=True), units) for row in mixing]


def local_superoperator(
    make: Callable[..., sp.csr_array],
    pieces: Iterable[tuple[Sites, sp.csr_array]],
    dims: tuple[int, ...],
    units: bool = False,
) -> LocalSum:
    """Σ make(piece), computed once for each distinct matrix, as most bonds share theirs."""
    made: dict[tuple[Any, ...], sp.csr_array] = {}
    parts = []
    for sites, matrix in pieces:
        local_dims = [dims[site] for site in sites]
        key = (
            *local_dims,
            *(array.tobytes() for array in (matrix.data, matrix.indices, matrix.indptr)),
        )
        if key not in made:
            made[key] = make(matrix, local_dims, units)
        parts.append((1, {sites: made[key]}))
    return combine(parts, units)


def _require_room(model: Model) -> None:
    for term in model._hamiltonian + model._jumps:
        for _, matrix in term.operator.pieces:
            size = matrix.shape[0]
            entries = size * (size + matrix.nnz) + (matrix.nnz**2 if term in model._jumps else 0)
            remedy = "Use fewer levels, or describe it as a lattice."
            require_memory(200 * entries, f"The superoperator of {term.label}", remedy)


def coherent_generators(model: Model, values: Values, count: int) -> list[Generator]:
    """Terms need not be Hermitian one by one, as long as their sum is at every point."""
    dims = model._site_dims
    generators, remainders = [], []
    for term in model._hamiltonian:
        coefficient, total = term.coefficient.at(values, count), term.operator.total()
        real = {sites: (matrix + matrix.conj().T) / 2 for sites, matrix in total.items()}
        imaginary = {sites: (matrix - matrix.conj().T) / 2j for sites, matrix in total.items()}
        for part, turned in ((real, coefficient), (imaginary, 1j * coefficient)):
            part = {s: m for s, m in part.items() if largest(m) > HERMITIAN * largest(total[s])}
            if part and turned.real.any():
                pieces = tuple(part.items())
                generators.append(
                    Generator(term.label, basis.commutator, pieces, dims, turned.real)
                )
            if part and np.abs(turned.imag).max() > HERMITIAN * np.abs(turned).max():
                remainders.append((term.label, part, turned.imag))
    if labels := uncancelled(remainders, HERMITIAN):
        raise InputError(
            f"The Hamiltonian is not Hermitian because of {labels}. Add the conjugate term, "
            "and describe losses as jumps."
        )
    return generators


def uncancelled(remainders: list[tuple[str, LocalSum, np.ndarray]], tolerance: float) -> str:
    """The labels of some operators, unless their weighted sum vanishes at every point.

    Real weights are taken as they are. Complex ones give the size, and their imaginary part counts.
    """
    if not remainders:
        return ""
    labels, operators, columns = zip(*remainders, strict=True)
    weights = np.column_stack(columns)
    sizes = [max(map(largest, operator.values())) for operator in operators]
    size = (np.linalg.norm(weights, axis=0) * sizes).max()
    # The rows of R span those of the weights, so they stand for all points.
    for row in np.linalg.qr(weights.imag if np.iscomplexobj(weights) else weights, mode="r"):
        left = combine(zip(row, operators, strict=True))
        if any(largest(matrix) > tolerance * size for matrix in left.values()):
            return ", ".join(dict.fromkeys(labels))
    return ""


def _rates(term: Term, values: Values, count: int) -> np.ndarray:
    rates = term.coefficient.at(values, count)
    for rate in rates[(rates.real < 0) | (rates.imag != 0)][:1]:
        shown = rate if rate.imag else rate.real
        raise InputError(
            f"{term.label} has the rate {shown:g}. Rates must be real and not negative."
        )
    return rates.real


def _strength(jump: sp.csr_array) -> float:
    """The slowest decay out of a level that is not nearly dark: 1 for σ⁻ and for a."""
    decay = (abs(jump) ** 2).sum(axis=0)
    return float(decay[decay >= decay.max() / len(decay)].min())


def affine_span(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factor `columns` as weights @ mixing, where weights is a 1 and a few of the columns.

    Picking columns, rather than rotating them, keeps each direction as sparse as a term.
    """
    count, width = columns.shape
    # Each point is fitted relative to its own size, so that large ones do not swamp small ones.
    sizes = np.linalg.norm(columns, axis=1)
    smallest = columns[sizes.argmin()]
    centred = (columns - smallest) / np.where(sizes > 0, sizes, 1)[:, None]
    spread = np.linalg.norm(centred, axis=0)
    varying = np.flatnonzero(spread > 0)
    slopes = np.zeros((0, width))
    chosen = varying
    if len(varying):
        scaled = centred[:, varying] / spread[varying]
        triangle, pivots = scipy.linalg.qr(scaled, mode="r", pivoting=True)
        picked = np.sort(pivots[: np.count_nonzero(np.abs(triangle.diagonal()) > 1e-14)])
        relative = np.linalg.lstsq(scaled[:, picked], scaled, rcond=0)[0]
        relative[np.abs(relative) < 1e-15] = 0
        relative[:, picked] = np.eye(len(picked))
        chosen = varying[picked]
        slopes = np.zeros((len(chosen), width))
        slopes[:, varying] = relative * (spread[varying] / spread[chosen, None])
    constant = smallest - smallest[chosen] @ slopes
    return np.c_[np.ones(count), columns[:, chosen]], np.vstack([constant, slopes])


def _proportional_span(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Like `affine_span`, but no column is a sum of others: a tiny rate is never 1 − f."""
    kept, mixing = [np.ones(len(columns))], np.zeros((1 + columns.shape[1], columns.shape[1]))
    for index, column in enumerate(columns.T):
        peak = np.abs(column).argmax()
        for row, other in enumerate([*kept, column]):
            ratio = column[peak] / other[peak] if other[peak] else 0
            if np.all(np.abs(column - ratio * other) <= 4e-16 * np.abs(column)):
                mixing[row, index] = ratio
                break
        if row == len(kept):
            kept.append(column)
    return np.column_stack(kept), mixing[: len(kept)]
