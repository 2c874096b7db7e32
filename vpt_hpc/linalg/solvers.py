"""Solving A(w) x = b by LU or by ILU, with every answer checked on its true residual."""

import logging
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .operator import Iteration, Operator

logger = logging.getLogger("vpt_hpc")

SINGULAR = "the matrix is singular"


@dataclass(frozen=True)
class Solution:
    """`residuals` are true ones, one a column. `failure` says why one is above its target."""

    vectors: np.ndarray
    residuals: np.ndarray
    failure: str | None


class Solver(ABC):
    """`counts` tallies the work. `heartbeat` is called, collectively, during long solves."""

    is_direct: bool

    def __init__(self, operator: Operator, heartbeat: Callable[[], None] = lambda: None) -> None:
        self.operator, self.heartbeat = operator, heartbeat
        self.counts: Counter[str] = Counter()
        self.weights = np.zeros(operator.term_count)

    @abstractmethod
    def move_to(self, weights: np.ndarray) -> None:
        """Prepare to solve with A(weights)."""

    @abstractmethod
    def solve(
        self,
        right_sides: np.ndarray,
        target: float | np.ndarray,
        *,
        guess: np.ndarray | None = None,
        transpose: bool = False,
    ) -> Solution:
        """Bring the residual norm of each column to `target`, or as near as rounding allows."""

    def _residual(self, b: np.ndarray, x: np.ndarray, transpose: bool) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            residual = b - self.operator.apply(self.weights, x, transpose)
            return residual, np.nan_to_num(self.operator.team.norms(residual), nan=np.inf, posinf=np.inf)


class DirectSolver(Solver):
    """One LU factorisation a point serves any number of right sides."""

    is_direct = True
    _is_regular = False

    def move_to(self, weights: np.ndarray) -> None:
        self.weights = weights
        self._is_regular = self.operator.factorise(weights)
        self.counts["factorisations"] += 1

    def solve(
        self,
        right_sides: np.ndarray,
        target: float | np.ndarray,
        *,
        guess: np.ndarray | None = None,
        transpose: bool = False,
    ) -> Solution:
        self.counts["linear_solves"] += right_sides.shape[1]
        if not self._is_regular:
            return Solution(right_sides * np.nan, np.full(right_sides.shape[1], np.inf), SINGULAR)
        vectors, failure = self.operator.substitute(right_sides, transpose)
        residual, norms = self._residual(right_sides, vectors, transpose)
        while not failure and np.any(norms > target) and np.isfinite(norms).all():
            correction, failure = self.operator.substitute(residual, transpose)
            residual, refined = self._residual(right_sides, vectors + correction, transpose)
            if refined.max() > norms.max() / 2:
                break
            vectors, norms = vectors + correction, refined
        if not failure and np.any(norms > target):
            failure = "rounding error"
        return Solution(vectors, norms, failure)


@dataclass(frozen=True)
class _Strategy:
    description: str
    shift_factor: float = 1.0
    fill: int = 0
    uses_gmres: bool = False


_ESCALATION = [
    _Strategy("BiCGStab"),
    _Strategy("BiCGStab with twice the shift", shift_factor=2),
    _Strategy("GMRES", uses_gmres=True),
    _Strategy("BiCGStab with ILU(2)", fill=2),
    _Strategy("GMRES with ILU(2) and a tenth of the shift", 0.1, fill=2, uses_gmres=True),
]
_CYCLE = 600
"""Iterations in which the residual must fall tenfold, or the solve has stalled."""
_GOOD_DEFECT = 0.15, 0.4
"""The measured range of ‖v − (A − σ)M⁻¹v‖ in which the shift σ gives the fewest iterations."""


class IterativeSolver(Solver):
    """BiCGStab, preconditioned by an ILU of the shifted matrix that is kept while it works.

    Unshifted ILU of a Liouvillian is unstable, and too large a shift makes it weak. The shift
    starts at the size of what ILU drops, and is corrected by the factors' measured defect.
    `spare_vectors` is the memory left for GMRES and for fill, which only a stall calls on.
    """

    is_direct = False

    def __init__(
        self,
        operator: Operator,
        heartbeat: Callable[[], None] = lambda: None,
        spare_vectors: int = 1000,
    ) -> None:
        super().__init__(operator, heartbeat)
        self._restart = int(np.clip(spare_vectors, 10, 300))
        self._strategies = [s for s in _ESCALATION if not s.fill or spare_vectors >= 1000]
        self._level = 0
        self._shift_per_coupling = 0.8
        self._shift = self._defect = 0.0
        self._factored_at: np.ndarray | None = None
        self._announced: set[int] = set()

    def move_to(self, weights: np.ndarray) -> None:
        self.weights = weights
        if self._factored_at is None or (
            self._is_stale and self._measure_defect() > 1.3 * self._defect + 0.05
        ):
            self._renew()

    @property
    def _is_stale(self) -> bool:
        return not np.array_equal(self.weights, self._factored_at)

    def _measure_defect(self) -> float:
        noise = self.operator.noise()
        image = self.operator.apply_preconditioner(noise)
        return float(self._residual(noise + self._shift * image, image, False)[1])

    def _renew(self) -> None:
        strategy = self._strategies[self._level]
        coupling = max(self.operator.coupling(self.weights), 1e-3)
        self._factored_at = self.weights
        was_unstable = False
        for _ in range(8):
            self._shift = self._shift_per_coupling * coupling * strategy.shift_factor
            self.operator.precondition(self.weights, self._shift, strategy.fill)
            self.counts["factorisations"] += 1
            self._defect = self._measure_defect()
            if strategy.shift_factor != 1:
                return
            if self._defect > _GOOD_DEFECT[1]:
                self._shift_per_coupling *= 1.4
                was_unstable = True
            elif self._defect < _GOOD_DEFECT[0] and not was_unstable and self._shift > 0.1:
                self._shift_per_coupling /= 2
            else:
                return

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
        for column, goal in enumerate(np.broadcast_to(target, norms.shape)):
            self.counts["linear_solves"] += 1
            vectors[:, column], norms[column], reason = self._solve_one(
                right_sides[:, column], vectors[:, column], float(goal), transpose
            )
            failure = failure or reason
        return Solution(vectors, norms, failure)

    def _solve_one(
        self, b: np.ndarray, x: np.ndarray, target: float, transpose: bool
    ) -> tuple[np.ndarray, float, str | None]:
        team = self.operator.team
        residual, norm = self._residual(b, x, transpose)
        first_level = self._level
        while norm > target:
            # What rounding leaves of A x: no solver gets below it, so none should escalate there.
            floor = np.finfo(float).eps * self._magnitude * float(team.norms(x))
            start, start_residual = self._made_generic(x, residual, float(norm), transpose)
            uses_gmres = self._strategies[self._level].uses_gmres
            goal = max(0.9 * target, floor / 4, 1e-14 * float(norm))
            settings = Iteration(goal, _CYCLE, self._restart if uses_gmres else None, self.heartbeat)
            step, iterations, reason = self.operator.iterate(
                self.weights, start_residual, settings, transpose
            )
            self.counts["iterations"] += iterations
            new_residual, new_norm = self._residual(b, start + step, transpose)
            has_stalled = new_norm > max(norm / 10, target)
            if new_norm < norm:
                x, residual, norm = start + step, new_residual, new_norm
            if has_stalled and norm <= 10 * floor:
                return x, float(norm), "rounding error"
            if has_stalled and not self._escalate(reason):
                # Nothing helped, so the point is at fault, and the next one starts afresh.
                self._level, self._factored_at = first_level, None
                return x, float(norm), f"the iteration stalled ({reason or 'false convergence'})"
        return x, float(norm), None

    @property
    def _magnitude(self) -> float:
        return max(self._shift / self._shift_per_coupling, 1.0)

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

    def _escalate(self, reason: str | None) -> bool:
        if not self._is_stale:
            if self._level + 1 == len(self._strategies):
                return False
            self._level += 1
            self.counts["escalations"] += 1
            if self.operator.team.rank == 0 and self._level not in self._announced:
                self._announced.add(self._level)
                trying = self._strategies[self._level].description
                logger.warning(f"The solver stalled ({reason or 'false convergence'}): trying {trying}.")
        self._renew()
        return True
