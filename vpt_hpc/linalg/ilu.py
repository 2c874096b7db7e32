"""Solving by ILU-preconditioned Krylov methods, with no setting left to the user."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import StalledError
from .iterative import CYCLE, IterativeSolver
from .operator import Preconditioner
from .sparse import SparseOperator


@dataclass(frozen=True)
class _Strategy:
    """A preconditioner and a Krylov method to try."""

    description: str
    shift_factor: float = 1.0
    fill: int = 0
    uses_gmres: bool = False


_ESCALATION = [
    _Strategy("BiCGStab"),
    _Strategy("BiCGStab with twice the shift", shift_factor=2),
    _Strategy("BiCGStab with ILU(2)", fill=2),
    _Strategy("GMRES", uses_gmres=True),
    _Strategy("GMRES with ILU(2) and a tenth of the shift", 0.1, fill=2, uses_gmres=True),
]
_GOOD_DEFECT = 0.15, 0.4
"""The measured range of ‖v − (A − σ)M⁻¹v‖ in which the shift σ gives the fewest iterations."""
_REACH = 0.35
"""Old factors cost few extra iterations while A has moved by less than this much of their shift."""
_SMALL_CACHE = 32
_ROOM_FOR_FILL = 1000
SHORT_ROW = 24
"""Fill of longer rows is nearly dense: ILU(2) of the 3×4 lattice takes over 10 GiB."""
_IMPATIENT_CYCLE = 200


class IluSolver(IterativeSolver):
    """BiCGStab, preconditioned by an ILU of the shifted matrix that is kept while it pays.

    Unshifted ILU of a Liouvillian is unstable, and too large a shift makes it weak. The shift
    starts at the size of what ILU drops, and is corrected by the factors' measured defect.
    `spare_vectors` is the memory left for GMRES and for fill, which only a stall calls on. If it
    `hands_over`, a stall raises instead, and sooner.
    """

    operator: SparseOperator

    def __init__(
        self,
        operator: SparseOperator,
        heartbeat: Callable[[], None] = lambda: None,
        spare_vectors: int = _ROOM_FOR_FILL,
        hands_over: bool = False,
    ) -> None:
        is_roomy = spare_vectors >= _ROOM_FOR_FILL
        self._restart = int(np.clip(spare_vectors, 10, 300))
        can_fill = (not operator.is_large or operator.row_length() <= SHORT_ROW) and is_roomy
        strategies = [s for s in _ESCALATION if can_fill or not s.fill]
        self._shift_per_coupling, self._hands_over = 0.8, hands_over and not operator.is_scaled
        # Anchors jump about a region, so small matrices keep the factors of several places.
        is_small = is_roomy and operator.team.size == 1 and not operator.is_large
        super().__init__(operator, heartbeat, strategies, _SMALL_CACHE if is_small else 1)

    def _remoteness(self, factors: Any) -> float:
        return self.operator.row_norm(self.weights - factors.weights) / (_REACH * factors.shift)

    def _cycle(self, transpose: bool) -> tuple[int, int | None]:
        restart = self._restart if self._strategies[self._level].uses_gmres else None
        return _IMPATIENT_CYCLE if self._hands_over and not transpose else CYCLE, restart

    def _escalate(self, reason: str, transpose: bool) -> bool:
        # A condition estimate is meant to be unsolvable where there are several steady states.
        if self._hands_over and not transpose and not self._remoteness(self._kept[0]):
            raise StalledError(f"ILU stalled ({reason})")
        return super()._escalate(reason, transpose)

    def _factorise(self) -> Preconditioner:
        strategy = self._strategies[self._level]
        coupling = max(self.operator.coupling(self.weights), 1e-3)
        noise, was_unstable = self.operator.noise(), False
        for tries_left in reversed(range(8)):
            shift = self._shift_per_coupling * coupling * strategy.shift_factor
            preconditioner = self.operator.precondition(self.weights, shift, strategy.fill)
            self.counts["factorisations"] += 1
            image = preconditioner.apply(noise)
            defect = self._residual(noise + shift * image, image, False)[1]
            is_unstable = defect > _GOOD_DEFECT[1]
            is_weak = defect < _GOOD_DEFECT[0] and shift > 0.1 and not was_unstable
            if strategy.shift_factor != 1 or not tries_left or not (is_unstable or is_weak):
                break
            preconditioner.close()
            self._shift_per_coupling *= 1.4 if is_unstable else 0.5
            was_unstable |= bool(is_unstable)
        preconditioner.weights, preconditioner.shift = self.weights, shift
        return preconditioner

    def _made_generic(
        self, x: np.ndarray, residual: np.ndarray, norm: float, transpose: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """BiCGStab tests against its first residual, and breaks down if that is too sparse."""
        if self.operator.team.sum(np.count_nonzero(residual)) > self.operator.size // 2:
            return x, residual
        noise = self.operator.noise()
        image = self.operator.apply(self.weights, noise, transpose)
        size = norm / max(float(self.operator.team.norms(image)), 1e-300)
        return x + size * noise, residual - size * image
