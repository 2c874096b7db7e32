"""What preconditioned solvers share: kept factors, checks of the true residual, and escalation."""

import logging
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .operator import Iteration, Operator, Preconditioner
from .solvers import ROUNDING, Failure, Solution, Solver

CYCLE = 600
"""Iterations in which the residual must fall tenfold, or the solve has stalled."""


class IterativeSolver(Solver):
    """Runs of a Krylov method, each from the true residual. A stall calls on the next strategy.

    The factors of up to `capacity` places are kept, and the nearest serve while they pay.
    """

    is_direct = False

    def __init__(
        self,
        operator: Operator,
        heartbeat: Callable[[], None],
        strategies: Sequence[Any],
        capacity: int,
    ) -> None:
        super().__init__(operator, heartbeat)
        self._strategies, self._level, self._capacity = strategies, 0, capacity
        self._kept: list[Any] = []

    @abstractmethod
    def _factorise(self) -> Preconditioner:
        """At the present weights, by the present strategy."""

    @abstractmethod
    def _remoteness(self, factors: Any) -> float:
        """Past 1, new factors cost less than the iterations that they save."""

    @abstractmethod
    def _cycle(self, transpose: bool) -> tuple[int, int | None]:
        """The iterations of one run, and the restart of GMRES if that is the method."""

    def _lengthen(self) -> bool:
        """Give the next run more vectors, after one that fell short. False if there is no room."""
        return False

    def _made_generic(
        self, x: np.ndarray, residual: np.ndarray, norm: float, transpose: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """A start that suits the Krylov method, with its residual."""
        return x, residual

    def move_to(self, weights: np.ndarray) -> None:
        self.weights = weights

    def move_to_fresh(self, weights: np.ndarray) -> None:
        self.move_to(weights)
        self._discard(keep=0)

    def precondition(self, block: np.ndarray) -> np.ndarray:
        factors = self._kept[0] if self._kept else self._nearest_factors()
        self.counts["iterations"] += block.shape[1]
        return np.column_stack([factors.apply(np.ascontiguousarray(column)) for column in block.T])

    def _nearest_factors(self) -> Any:
        self._kept.sort(key=self._remoteness)
        if not self._kept or self._remoteness(self._kept[0]) > 1:
            self._discard(keep=self._capacity - 1)
            self._kept.insert(0, self._factorise())
        return self._kept[0]

    def _discard(self, keep: int) -> None:
        while len(self._kept) > keep:
            self._kept.pop().close()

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
            preconditioner = self._nearest_factors()
            start, start_residual = self._made_generic(x, residual, float(norm), transpose)
            goal = max(0.9 * target, 1e-14 * float(norm))
            settings = Iteration(goal, *self._cycle(transpose), self.heartbeat)
            system = self.weights, start_residual, settings, transpose
            step, iterations, reason = preconditioner.iterate(*system)
            self.counts["iterations"] += iterations
            new_residual, new_norm = self._residual(b, start + step, transpose)
            has_stalled = new_norm > target and not new_norm < norm / (10 if reason else 2)
            if new_norm < norm:
                x, residual, norm = start + step, new_residual, new_norm
            if has_stalled and norm <= self._rounding_floor(x):
                return x, float(norm), ROUNDING
            if reason and norm > target and self._lengthen():
                continue
            if has_stalled and not self._escalate(
                reason := reason or "false convergence", transpose
            ):
                # Nothing helped, so the point is at fault, and the next one starts afresh.
                self._level = first_level
                self._discard(keep=0)
                return x, float(norm), Failure(f"a stalled iteration ({reason})")
        return x, float(norm), None

    def _say(self, message: str) -> None:
        if self.operator.team.rank == 0:
            logging.getLogger("vpt_hpc").warning(message)

    def _rounding_floor(self, x: np.ndarray) -> float:
        """No solver gets far below the rounding error of A x, so none should escalate there."""
        size = self.operator.row_norm(self.weights) + 1
        return float(4 * np.finfo(float).eps * size * self.operator.team.norms(x))

    def _escalate(self, reason: str, transpose: bool) -> bool:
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
