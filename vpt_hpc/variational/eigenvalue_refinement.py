"""Bringing an eigenvalue to a relative tolerance, with an error from its left eigenvector."""

from dataclasses import dataclass, replace

import numpy as np

from .eigensolvers import LEFT_VECTORS, OTHER_MODE, Eigensolver
from .error_control import EPS
from .ritz import RitzPair, leading_pair, nearest_to, ritz_error
from .subspace import Subspace

_LEFT_RESIDUAL = 1e-10
"""Over the damping. Its product with a usual residual is below rounding."""
_ROUNDS, _MARGIN = 3, 0.1
_SAMPLES = 3
_PARTNERS = 1e-4
"""The least overlap at which a recycled left vector is taken for the mode's own."""


@dataclass(frozen=True)
class _Quotient:
    """A two-sided Rayleigh quotient, λ + `shift`, and the two parts of its error."""

    shift: complex
    rounding: float
    second_order: float


class Refiner:
    """Two-sided refinement of an eigenvalue, with earlier points' left vectors if it `recycles`."""

    def __init__(self, eigensolver: Eigensolver, rtol: float, recycles: bool) -> None:
        self._eigensolver, self._adjoint = eigensolver, eigensolver.transposed()
        self._rtol, self._recycles = rtol, recycles
        self._space = self._adjoint.subspace()

    def refine(
        self, weights: np.ndarray, damping: float, allowed: float, mode: RitzPair, space: Subspace
    ) -> RitzPair:
        """The slowest of a mode and its contenders, which `space` holds, to `rtol` if possible."""
        eigensolver, seen = self._eigensolver, [mode.eigenvalue]
        best = self._refined(weights, damping, allowed, mode)
        for value in sorted(mode.contenders, key=self._rate):
            if best.is_zero or nearest_to(value)(np.array(seen)).min() <= OTHER_MODE * damping:
                continue
            seen.append(value)
            rank = eigensolver.cluster_rank(value, damping)
            other = leading_pair(space, weights, rank, damping, allowed)
            other = replace(other, error=ritz_error(space, weights, damping, other))
            if self._reach(other, best) > self._wanted(best.eigenvalue):
                other = eigensolver.tighten(weights, damping, allowed, other)
                other = self._refined(weights, damping, allowed, other)
            lead = self._rate(best.eigenvalue) - self._rate(other.eigenvalue)
            is_ahead = lead > min(allowed, self._wanted(best.eigenvalue) / 2)
            if is_ahead and other.residual <= allowed:
                best, other = other, best
            best = replace(best, error=max(best.error, self._reach(other, best)))
        return best

    def _reach(self, other: RitzPair, best: RitzPair) -> float:
        """How far ahead of the best mode the other may be."""
        return other.error - (self._rate(other.eigenvalue) - self._rate(best.eigenvalue))

    def _refined(
        self, weights: np.ndarray, damping: float, allowed: float, mode: RitzPair
    ) -> RitzPair:
        """The mode itself if its error meets `rtol`, or else the best that can be had."""
        if mode.error <= self._wanted(mode.eigenvalue):
            return mode
        eigensolver, cheap = self._eigensolver, mode.error
        target = min(_LEFT_RESIDUAL, _MARGIN * self._rtol) * damping
        left = self._left(weights, damping, mode, None, target)
        if np.isinf(left.residual):
            return mode
        for rounds_left in reversed(range(_ROUNDS)):
            quotient = self._two_sided(weights, damping, mode, left)
            value = mode.eigenvalue + quotient.shift
            remainder = quotient.rounding + quotient.second_order
            rate, wanted = abs(self._rate(value)), self._wanted(value)
            moved = _moved(mode, quotient.shift)
            is_settled = quotient.second_order <= quotient.rounding and moved.residual <= allowed
            if is_settled and eigensolver.is_zero(value, remainder, weights, damping):
                return replace(moved, error=remainder, is_zero=True)
            # Modes that are about as slow as this one mix with it in both vectors.
            mixing = left.residual / rate if left.residual < rate else 1
            remainder += mode.lag + mixing * mode.residual
            error = abs(quotient.shift) + remainder
            # A residual hides any mode that is closer than itself.
            if max(error, mode.residual) <= wanted:
                return replace(mode, error=error)
            if not rounds_left:
                break
            target = _MARGIN * mode.residual * wanted / max(error, mode.residual)
            target = max(target, EPS * damping)
            tighter = eigensolver.tighten(weights, damping, target, mode)
            closer = self._left(weights, damping, tighter, left, min(target, left.residual))
            if np.isinf(closer.residual):
                closer = left
            if tighter is mode and closer is left:
                break
            mode, left = tighter, closer

        # The residual is at its floor, but the two-sided quotient is right to second order.
        if remainder < abs(quotient.shift) and moved.residual <= allowed:
            return replace(moved, error=remainder)
        # At an exceptional point the first order diverges, and the error is a root of the residual.
        root = np.sqrt(damping * (max(mode.residual, left.residual) + EPS * damping))
        ceiling = max(cheap, 10 * root, 10 * abs(left.eigenvalue - mode.eigenvalue))
        return replace(mode, error=float(min(error, ceiling)))

    def _wanted(self, value: complex) -> float:
        return self._rtol * abs(self._rate(value))

    def _rate(self, value: complex) -> float:
        return float(self._eigensolver.rank(np.array(value)))

    def _left(
        self,
        weights: np.ndarray,
        damping: float,
        mode: RitzPair,
        known: RitzPair | None,
        target: float,
    ) -> RitzPair:
        """The transpose's mode of the same eigenvalue, with a residual of `target` if possible."""
        adjoint, value = self._adjoint, mode.eigenvalue
        guess = RitzPair(value, mode.vector.conj(), np.inf, mode.cluster_size)
        if known is None and self._space.size > len(self._space.readouts):
            known = leading_pair(self._space, weights, nearest_to(value), damping, target)
            known = _facing(known, value)
        if known is not None and self._is_partner(known, mode, damping):
            guess = known
        if guess.residual <= target:
            return guess
        adjoint.solver.counts["left_solves"] += 1
        found = adjoint.tighten(weights, damping, target, guess)
        if found is not guess and self._recycles:
            if self._space.size + 2 > LEFT_VECTORS:
                self._space = adjoint.subspace()
            self._space.extend(adjoint.real_span(found.vector))
        return _facing(found, value)

    def _is_partner(self, left: RitzPair, mode: RitzPair, damping: float) -> bool:
        """Left and right vectors of different modes are orthogonal, but for their errors."""
        is_near = abs(left.eigenvalue - mode.eigenvalue) <= OTHER_MODE * damping
        return is_near and abs(self._dot(left.vector, mode.vector)) > _PARTNERS

    def _two_sided(
        self, weights: np.ndarray, damping: float, mode: RitzPair, left: RitzPair
    ) -> _Quotient:
        overlap = self._dot(left.vector, mode.vector)
        if abs(overlap) < 1e-50:
            return _Quotient(0, 0, np.inf)
        parts = np.column_stack([mode.vector.real, mode.vector.imag])
        image = self._eigensolver.operator.apply(weights, parts, border=False) @ [1, 1j]
        shift = self._dot(left.vector, image - mode.eigenvalue * mode.vector) / overlap
        condition = 1 / abs(overlap)
        # Near an exceptional point, the reduced resolvent grows as the condition number squared.
        left_error = min(1, condition**2 * left.residual / damping)
        second_order = condition * (mode.residual + left.residual) * left_error
        rounding = condition * self._rounding(weights, damping, left.vector, mode.vector)
        return _Quotient(shift, rounding, second_order)

    def _rounding(
        self, weights: np.ndarray, damping: float, left: np.ndarray, right: np.ndarray
    ) -> float:
        """That of yᵀAx. Random signs on x give the root sum of squares of all its summands."""
        operator = self._eigensolver.operator
        random = np.random.default_rng(operator.rows.start)
        samples = np.abs(right)[:, None] * random.choice([-1.0, 1.0], (len(right), _SAMPLES))
        squares = (damping * samples) ** 2
        for index, weight in enumerate(weights):
            squares += (weight * operator.apply_term(index, samples)) ** 2
        return EPS * self._dot(np.abs(left) ** 2, squares.mean(axis=1)).real ** 0.5

    def _dot(self, left: np.ndarray, right: np.ndarray) -> complex:
        team = self._eigensolver.team
        return team.broadcast(complex(team.sum(complex(left @ right))))


def _moved(mode: RitzPair, shift: complex) -> RitzPair:
    """The residual of a Rayleigh quotient is orthogonal to its vector."""
    residual = float(np.hypot(mode.residual, abs(shift)))
    return replace(mode, eigenvalue=mode.eigenvalue + shift, residual=residual)


def _facing(left: RitzPair, value: complex) -> RitzPair:
    """Of a conjugate pair, the mode on the side of `value`."""
    if left.eigenvalue.imag * value.imag >= 0:
        return left
    return replace(left, eigenvalue=left.eigenvalue.conjugate(), vector=left.vector.conj())
