"""Solving by ILU-preconditioned Krylov methods, with no setting left to the user."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from . import batched_bicgstab
from .operator import Iteration, Operator, Preconditioner
from .solvers import ROUNDING, Failure, Solution, Solver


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
CYCLE = 600
"""Iterations in which the residual must fall tenfold, or the solve has stalled."""
_GOOD_DEFECT = 0.15, 0.4
"""The measured range of ‖v − (A − σ)M⁻¹v‖ in which the shift σ gives the fewest iterations."""
_REACH = 0.35
"""Old factors cost few extra iterations while A has moved by less than this much of their shift."""
_SMALL_CACHE = 32
_ROOM_FOR_FILL = 1000
SHORT_ROW = 24
"""Fill of longer rows is nearly dense: ILU(2) of the 3×4 lattice takes over 10 GiB."""
_MARGIN = 0.7
"""An initial guess aims below its target, as its recurrence knows only a transformed residual."""


@dataclass(frozen=True, eq=False)
class _Factors:
    """A preconditioner, with what it has cost so far."""

    preconditioner: Preconditioner
    weights: np.ndarray
    shift: float


class IterativeSolver(Solver):
    """BiCGStab, preconditioned by an ILU of the shifted matrix that is kept while it pays.

    Unshifted ILU of a Liouvillian is unstable, and too large a shift makes it weak. The shift
    starts at the size of what ILU drops, and is corrected by the factors' measured defect.
    `spare_vectors` is the memory left for GMRES and for fill, which only a stall calls on.
    """

    is_direct = False

    def __init__(
        self,
        operator: Operator,
        heartbeat: Callable[[], None] = lambda: None,
        spare_vectors: int = _ROOM_FOR_FILL,
    ) -> None:
        super().__init__(operator, heartbeat)
        is_roomy = spare_vectors >= _ROOM_FOR_FILL
        self._restart = int(np.clip(spare_vectors, 10, 300))
        can_fill = (not operator.is_large or operator.row_length() <= SHORT_ROW) and is_roomy
        self._strategies = [s for s in _ESCALATION if can_fill or not s.fill]
        self._level = 0
        self._shift_per_coupling = 0.95 if operator.is_large else 0.8
        self._uses_batches = True
        # Anchors jump about a region, so small matrices keep the factors of several places.
        is_small = is_roomy and operator.team.size == 1 and not operator.is_large
        self._capacity = _SMALL_CACHE if is_small else 1
        self._kept: list[_Factors] = []

    def move_to(self, weights: np.ndarray) -> None:
        self.weights = weights

    def _remoteness(self, factors: _Factors) -> float:
        return self.operator.row_norm(self.weights - factors.weights) / factors.shift

    def _nearest_factors(self) -> _Factors:
        self._kept.sort(key=self._remoteness)
        if not self._kept or self._remoteness(self._kept[0]) > _REACH:
            self._renew()
        return self._kept[0]

    def _discard(self, keep: int) -> None:
        while len(self._kept) > keep:
            self._kept.pop().preconditioner.close()

    def _renew(self) -> None:
        self._discard(keep=self._capacity - 1)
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
        self._kept.insert(0, _Factors(preconditioner, self.weights, shift))

    def solve(
        self,
        right_sides: np.ndarray,
        target: float | np.ndarray,
        *,
        guess: np.ndarray | None = None,
        transpose: bool = False,
    ) -> Solution:
        vectors = np.zeros(right_sides.shape, order="F") if guess is None else guess.copy("F")
        norms, failure = np.zeros(right_sides.shape[1]), None
        for column, goal in enumerate(target * np.ones(len(norms))):
            self.counts["linear_solves"] += 1
            system = right_sides[:, column], vectors[:, column], float(goal), transpose
            vectors[:, column], norms[column], reason = self._solve_one(*system)
            failure = failure or reason
        return Solution(vectors, norms, failure)

    def _solve_one(
        self, b: np.ndarray, x: np.ndarray, target: float, transpose: bool
    ) -> tuple[np.ndarray, float, Failure | None]:
        residual, norm = self._residual(b, x, transpose)
        first_level = self._level
        while norm > target:
            preconditioner = self._nearest_factors().preconditioner
            start, start_residual = self._made_generic(x, residual, float(norm), transpose)
            restart = self._restart if self._strategies[self._level].uses_gmres else None
            goal = max(0.9 * target, 1e-14 * float(norm))
            settings = Iteration(goal, CYCLE, restart, self.heartbeat)
            system = self.weights, start_residual, settings, transpose
            step, iterations, reason = preconditioner.iterate(*system)
            self.counts["iterations"] += iterations
            new_residual, new_norm = self._residual(b, start + step, transpose)
            has_stalled = new_norm > target and not new_norm < norm / (10 if reason else 2)
            if new_norm < norm:
                x, residual, norm = start + step, new_residual, new_norm
            if has_stalled and norm <= self._rounding_floor(x):
                return x, float(norm), ROUNDING
            if has_stalled and not self._escalate(reason := reason or "false convergence"):
                # Nothing helped, so the point is at fault, and the next one starts afresh.
                self._level = first_level
                self._discard(keep=0)
                return x, float(norm), Failure(f"a stalled iteration ({reason})")
        return x, float(norm), None

    @property
    def has_batches(self) -> bool:
        return self._uses_batches and not self._level and self.operator.has_batches

    def initial_guesses(
        self,
        weights: np.ndarray,
        right_sides: np.ndarray,
        targets: np.ndarray,
        guesses: np.ndarray,
        transpose: bool = False,
    ) -> np.ndarray:
        count, team = len(weights), self.operator.team
        if count < 2 or not self.has_batches:
            return guesses
        # The kernels take a power of two, so some columns may idle on a zero right side.
        columns = np.arange(1 << (count - 1).bit_length()) % count
        residuals, shifts = np.zeros((len(guesses), len(columns))), np.empty(count)
        here = self.weights
        for column in range(count):
            self.move_to(weights[column])
            shifts[column] = self._nearest_factors().shift
            b, x = right_sides[:, column], guesses[:, column]
            residuals[:, column] = self._residual(b, x, transpose)[0]
        self.move_to(here)
        factors = self.operator.diagonal_factors(weights[columns], shifts[columns], transpose)
        residuals = factors.right_side(residuals)
        before = team.broadcast(team.norms(residuals))
        goals = np.maximum(_MARGIN * targets[columns], 1e-13 * before)
        steps, iterations, after = batched_bicgstab.iterate(
            factors.multiply, residuals, self.operator.noise(), goals, CYCLE, team, self.heartbeat
        )
        self.counts["iterations"] += int(iterations.sum())
        ceilings = before * np.where(iterations >= CYCLE, 0.1, batched_bicgstab.DIVERGED)
        # A condition estimate is meant to be unsolvable where there are several steady states.
        if not transpose and (stalled := np.count_nonzero(~(after <= ceilings))):
            self._uses_batches = False
            self._say(f"The solver stalled at {stalled} of {count} points: taking them in turn.")
        steps = factors.solution(steps)
        for column in np.flatnonzero(after < before).tolist():
            guesses[:, column] += steps[:, column]
        return guesses

    def _say(self, message: str) -> None:
        if self.operator.team.rank == 0:
            logging.getLogger("vpt_hpc").warning(message)

    def _rounding_floor(self, x: np.ndarray) -> float:
        """No solver gets far below the rounding error of A x, so none should escalate there."""
        size = self.operator.row_norm(self.weights) + 1
        return float(4 * np.finfo(float).eps * size * self.operator.team.norms(x))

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

    def _escalate(self, reason: str) -> bool:
        """Fresh factors first, then the next strategy. False if there is none."""
        if self._remoteness(self._kept[0]) == 0:
            if self._level + 1 == len(self._strategies):
                return False
            self._level += 1
            self.counts["escalations"] += 1
            # The solvers of one run share their counts, so each step is reported once.
            self.counts[trying := self._strategies[self._level].description] += 1
            if self.counts[trying] == 1:
                self._say(f"The solver stalled ({reason}): trying {trying}.")
        self._discard(keep=0)
        return True
