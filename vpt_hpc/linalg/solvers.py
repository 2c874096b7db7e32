"""Solving A(w) x = b with every answer checked on its true residual, and doing so by LU."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .operator import Operator
from .sparse import SparseOperator


@dataclass(frozen=True, eq=False)
class Failure:
    """Why a solve ended above its target. Two causes are told apart, by identity."""

    text: str

    def __str__(self) -> str:
        return self.text


SINGULAR, ROUNDING = Failure("a singular matrix"), Failure("rounding error")


@dataclass(frozen=True)
class Solution:
    """The vectors of a solve as columns, with their true residuals."""

    vectors: np.ndarray
    residuals: np.ndarray
    failure: Failure | None


class Solver(ABC):
    """Solves with A(w) at one point after another.

    If it `is_direct`, further right sides at a point are cheap and exact. `counts` has the work,
    and `heartbeat` is called, collectively, during long solves.
    """

    is_direct: bool

    def __init__(self, operator: Operator, heartbeat: Callable[[], None] = lambda: None) -> None:
        self.operator, self.heartbeat = operator, heartbeat
        self.counts: Counter[str] = Counter()
        self.weights = np.zeros(operator.term_count)

    @abstractmethod
    def move_to(self, weights: np.ndarray) -> None:
        """Prepare to solve with A(weights)."""

    def remedy(self, failure: Failure | None) -> str:
        other = "ilu" if self.is_direct else "lu"
        return "Raise tol" if failure in (None, ROUNDING) else f'Try linear = "{other}"'

    def regularise(self) -> None:  # noqa: B027
        """Go on at a point where A is singular, for the right sides that have a solution."""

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

    def move_to_fresh(self, weights: np.ndarray) -> None:  # noqa: B027
        """Have the next solve, which is at these weights, make factors of its own."""

    @abstractmethod
    def precondition(self, block: np.ndarray) -> np.ndarray:
        """Apply the factors of the latest solve, unchecked."""

    def _residual(
        self, b: np.ndarray, x: np.ndarray, transpose: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            residual = b - self.operator.apply(self.weights, x, transpose)
            norms = self.operator.team.norms(residual)
            return residual, np.nan_to_num(norms, nan=np.inf, posinf=np.inf)


class DirectSolver(Solver):
    """One LU factorisation a point serves any number of right sides."""

    operator: SparseOperator
    is_direct = True
    _is_regular = False

    def move_to(self, weights: np.ndarray) -> None:
        self.weights = weights
        self._is_regular = self.operator.factorise(weights)
        self.counts["factorisations"] += 1

    def precondition(self, block: np.ndarray) -> np.ndarray:
        self.counts["linear_solves"] += block.shape[1]
        return self.operator.substitute(block, False)[0]

    def regularise(self) -> None:
        shift = 1e-13 * (1 + self.operator.row_norm(self.weights))
        self._is_regular = self.operator.factorise(self.weights, shift)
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
        cause = Failure(failure) if failure else ROUNDING if np.any(norms > target) else None
        return Solution(vectors, norms, cause)
