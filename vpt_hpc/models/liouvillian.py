"""A model at many points as one affine family, L = Σ_k w_k L_k, still in Hilbert space."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from symmetry.local import LocalSum, Piece, combine, largest, mapped

from ..errors import InputError
from .coefficients import Values
from .ladders import drains
from .model import Model, Term, require_constant
from .operators import HERMITIAN, SiteOperator
from .superoperators import level_decays

Span = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Factors the terms' weights, one row a point, as weights @ mixing."""


@dataclass(frozen=True)
class LindbladTerm:
    """A term with a weight at each point: −i[H, ρ] for the sum of `pieces`, or D[J]ρ for each.

    With `channels`, each J is a row of that times the pieces. A term that `is_superoperator` has
    its matrix as its one piece. Those of one derivative have the same `when`. A jump that has no
    loss is JρJ† alone, and one of a periodic drive has a `harmonic`.
    """

    label: str
    is_jump: bool
    pieces: tuple[Piece, ...]
    weights: np.ndarray
    channels: np.ndarray | None = None
    is_superoperator: bool = False
    when: str = ""
    has_loss: bool = True
    harmonic: int = 0

    def jumps(self) -> list[LocalSum]:
        if self.channels is None:
            return [dict([piece]) for piece in self.pieces if self.is_jump]
        rows = (zip(row, self.pieces, strict=True) for row in self.channels.tolist())
        return [{s: m if a == 1 else a * m for a, (s, m) in row if a} for row in rows]

    def decay(self) -> float:
        """The damping scale at unit weight: the largest of its pieces' slowest decays."""
        if self.is_superoperator:
            return _slowest(level_decays(self.pieces[0][1]))
        decays = [own for _, own in mapped(_slowest_decay, self.pieces * self.is_jump)]
        shares = 1 if self.channels is None else np.sum(np.abs(self.channels) ** 2, axis=0)
        return float(np.max(np.multiply(decays, shares), initial=0))


@dataclass(frozen=True)
class Source:
    """The map ρ ↦ left × Aρ + right × ρA or, with a `partner` B, ρ ↦ left × AρB."""

    operator: SiteOperator
    left: complex
    right: complex
    partner: SiteOperator | None = None

    @property
    def operators(self) -> list[LocalSum]:
        return [own.total() for own in (self.operator, self.partner) if own is not None]

    @property
    def sides(self) -> list[tuple[complex, LocalSum | None, LocalSum | None]]:
        """Its terms, each a factor with the operators before and after ρ."""
        own, partner = (*self.operators, None)[:2]
        return [term for term in ((self.left, own, partner), (self.right, None, own)) if term[0]]


class Family(ABC):
    """Σ_k weights[..., k] L_k, where L_k = Σ_t mixing[k, t] terms[t].

    A representation may keep what it makes of the L_k in `memo`. If it is periodic in time, a
    state has harmonics up to the `highest`. An initial state lends its symmetry as one too, and
    says which levels of each site are `occupied`.
    """

    weights: np.ndarray
    mixing: np.ndarray
    highest = 0
    occupied: list[np.ndarray] | None = None

    def __init__(self, terms: list[LindbladTerm], dims: tuple[int, ...]) -> None:
        self.terms, self.dims = terms, dims
        self.memo: dict[Any, Any] = {}
        self._factor(affine_span)

    @abstractmethod
    def _factor(self, span: Span) -> None: ...

    def generic_weights(self) -> tuple[np.ndarray, ...]:
        """Each term's in a random sum over the points, and the same of their moduli.

        That sum has only the symmetry that all points share.
        """
        mixtures = {
            when: np.random.default_rng(seed).uniform(1, 2, len(self.weights))
            for seed, when in enumerate(dict.fromkeys(term.when for term in self.terms))
        }
        sums = [
            (t.weights @ mixtures[t.when], abs(t.weights) @ mixtures[t.when]) for t in self.terms
        ]
        return tuple(np.reshape(sums, (-1, 2)).T)

    def alone(self, term: LindbladTerm) -> Self:
        """One of its terms as a family, to ask what symmetry that has."""
        other = copy(self)
        other.terms, other.mixing, other.memo = [term], np.ones((1, 1)), {}
        return other

    def entrywise(self) -> Self:
        """The same, factored so that each entry of each L_k is right to its own last digits."""
        other = copy(self)
        other.memo = {}
        other._factor(_proportional_span)
        return other


class Liouvillian(Family):
    """The family of a model. L_0 is what all points share, and the others are independent.

    All rates are divided by `unit`, a typical damping scale, so that no solver sees the user's
    units. `damping` is each point's own scale, in that unit. `surely_unique` marks the points
    where the jumps alone prove that there is one steady state. If it has some population in one
    basis state at all points, `populated` has that state's levels.
    """

    def __init__(self, model: Model, values: Values, count: int) -> None:
        if not self.highest:
            require_constant(model)
        self.model, damping = model, np.zeros(count)
        coefficients = [term.coefficient.at(values, count) for term in model._hamiltonian]
        all_rates = [_rates(term, values, count) for term in model._jumps]
        factors = [_factors(term, values, count) for term in model._superoperators]
        terms = lindblad_terms(model, coefficients, all_rates + factors, HERMITIAN)
        drained = drains(model, all_rates, count) & (not factors)
        self.surely_unique, always = drained.any(axis=1).all(axis=0), drained.all(axis=2)
        self.populated = None
        if model._lattice and always.any(axis=1).all():
            self.populated = np.where(always[:, 0], 0, np.array(model.dims) - 1)
        for term in terms:
            damping = np.maximum(damping, np.abs(term.weights) * term.decay())
        sizes = (abs(term.weights).max() * largest(m) for term in terms for _, m in term.pieces)
        damped = damping[damping > 0]
        self.unit = float(np.median(damped) if len(damped) else max(sizes, default=1))
        self.damping = damping / self.unit
        super().__init__(terms, model._site_dims)

    def _factor(self, span: Span) -> None:
        columns = [term.weights / self.unit for term in self.terms]
        self.weights, self.mixing = span(np.reshape(columns, (len(columns), len(self.damping))).T)

    @property
    def directions(self) -> int:
        """In how many independent ways it varies."""
        return len(self.mixing) - 1

    @property
    def residual_scale(self) -> np.ndarray:
        """What a residual is reported over: the damping, or the unit where there is none."""
        return np.where(self.damping > 0, self.damping, 1)

    def at(self, points: np.ndarray) -> "Liouvillian":
        """The same family at some of the points."""
        other = copy(self)
        other.weights, other.damping = self.weights[points], self.damping[points]
        other.surely_unique = self.surely_unique[points]
        other.terms = [replace(term, weights=term.weights[points]) for term in self.terms]
        return other


def lindblad_terms(
    model: Model,
    coefficients: list[np.ndarray],
    rates: list[np.ndarray],
    tolerance: float,
    when: str = "",
) -> list[LindbladTerm]:
    """Those that act at all. The Hamiltonian's must add up to a Hermitian one at every point.

    `rates` are those of the jumps, and then the superoperators' coefficients.
    """
    terms, remainders = [], []
    for term, coefficient in zip(model._hamiltonian, coefficients, strict=True):
        for part, turned in hermitian_parts(term, coefficient):
            label = term.label + when
            terms.append(LindbladTerm(label, False, (*part.items(),), turned.real, when=when))
            if np.abs(turned.imag).max() > HERMITIAN * np.abs(turned).max():
                remainders.append((label, part, turned))
    if labels := _uncancelled(remainders, tolerance):
        remedy = "Add the conjugate term, and describe losses as jumps"
        remedy = "Give a term and its conjugate the same parameter" if when else remedy
        raise InputError(f"The Hamiltonian is not Hermitian because of {labels}. {remedy}.")
    for n, (term, rate) in enumerate(zip(model._jumps + model._superoperators, rates, strict=True)):
        is_jump, operator = n < len(model._jumps), term.operator
        kind = operator.channels, not is_jump, when
        terms.append(LindbladTerm(term.label + when, is_jump, operator.pieces, rate, *kind))
    return [t for t in terms if t.weights.any() and not all(_is_scalar(m) for _, m in t.pieces)]


def hermitian_parts(term: Term, coefficient: np.ndarray) -> Iterator[tuple[LocalSum, np.ndarray]]:
    """The term as a sum of Hermitian operators, with complex coefficients."""
    total = term.operator.total() if coefficient.any() else {}
    real = dict(mapped(lambda matrix: (matrix + matrix.conj().T) / 2, total.items()))
    imaginary = dict(mapped(lambda matrix: (matrix - matrix.conj().T) / 2j, total.items()))
    sizes = dict(mapped(largest, total.items()))
    for part, turned in ((real, coefficient), (imaginary, 1j * coefficient)):
        own = dict(mapped(largest, part.items()))
        if part := {s: m for s, m in part.items() if own[s] > HERMITIAN * sizes[s]}:
            yield part, turned


def _is_scalar(matrix: sp.csr_array) -> bool:
    diagonal = matrix.diagonal()
    return np.count_nonzero(matrix.data) == np.count_nonzero(diagonal) and not np.ptp(diagonal)


def _uncancelled(remainders: list[tuple[str, LocalSum, np.ndarray]], tolerance: float) -> str:
    """The labels of some operators, unless their sum with the weights' imaginary parts is 0."""
    if not remainders:
        return ""
    labels, operators, columns = zip(*remainders, strict=True)
    weights = np.column_stack(columns)
    sizes = [max(map(largest, operator.values())) for operator in operators]
    size = (np.linalg.norm(weights, axis=0) * sizes).max()
    # The rows of R span those of the weights, so they stand for all points.
    for row in np.linalg.qr(weights.imag, mode="r"):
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


def _factors(term: Term, values: Values, count: int) -> np.ndarray:
    factors = term.coefficient.at(values, count)
    for factor in factors[factors.imag != 0][:1]:
        raise InputError(f"{term.label} has the coefficient {factor:g}. It must be real.")
    return factors.real


def _slowest_decay(jump: sp.csr_array) -> float:
    return _slowest((abs(jump) ** 2).sum(axis=0))


def _slowest(decays: np.ndarray) -> float:
    """The slowest decay out of a level that is not nearly dark: 1 for σ⁻ and for a."""
    return float(decays[decays >= decays.max() / len(decays)].min())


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
    mixing = np.zeros((0, width))
    chosen = varying
    if len(varying):
        scaled = centred[:, varying] / spread[varying]
        triangle, pivots = scipy.linalg.qr(scaled, mode="r", pivoting=True)
        picked = np.sort(pivots[: np.count_nonzero(np.abs(triangle.diagonal()) > 1e-14)])
        relative = np.linalg.lstsq(scaled[:, picked], scaled, rcond=0)[0]
        relative[np.abs(relative) < 1e-15] = 0
        relative[:, picked] = np.eye(len(picked))
        chosen = varying[picked]
        mixing = np.zeros((len(chosen), width))
        mixing[:, varying] = relative * (spread[varying] / spread[chosen, None])
    constant = smallest - smallest[chosen] @ mixing
    return np.c_[np.ones(count), columns[:, chosen]], np.vstack([constant, mixing])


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
