"""The leading mode of small changes around a self-consistent state."""

from copy import copy
from typing import Any

import numpy as np

from ..linalg.operator import Action, Operator
from ..linalg.solvers import Solver
from ..variational.eigensolvers import SlowestDecay
from ..variational.ritz import RitzPair, leading_pair

MARGINAL, _ROUGH = 1e-7, 1e-2
"""Beside the damping: a growth rate that counts, and the residual of a mode that is far from it."""
_KEPT, _FILTERS, _MARGIN, _NEAR = 40, 3, 10, 0.1
_ONE = np.ones(1)


class Linearised(Operator):
    """L + Σ_m (L_m ρ) ⟨(KO)_m, ·⟩, which moves small changes of a fixed point. It has one term."""

    def __init__(
        self, inner: Operator, weights: np.ndarray, kicks: np.ndarray, readers: np.ndarray
    ) -> None:
        super().__init__(inner.team, inner.size, 1)
        self._inner, self._weights, self._kicks, self._readers = inner, weights, kicks, readers
        self.metric = np.full((1, 1), inner.row_norm(weights) ** 2)

    metric: Any = None

    def _feedback(self, block: np.ndarray) -> np.ndarray:
        return self._kicks @ self.team.sum(self._readers @ block)

    def apply_term(self, index: int, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self._inner.apply(self._weights, block, border=False) + self._feedback(block)

    def apply(
        self, weights: np.ndarray, block: np.ndarray, transpose: bool = False, border: bool = True
    ) -> np.ndarray:
        return weights[0] * self.apply_term(0, block)

    def repeated(self, weights: np.ndarray) -> Action:
        product = self._inner.repeated(weights[0] * self._weights)
        return lambda vector: product(vector) + weights[0] * self._feedback(vector)

    def close(self) -> None:
        """The inner operator is not its own."""


class Stability:
    """Finds leading modes by *surveys* from a random start, or from the vectors of earlier ones.

    It `has_missed` if a survey has found a growing mode where those showed none. Collective.
    """

    def __init__(self, solver: Solver, trace: np.ndarray) -> None:
        self._solver, self._trace = solver, trace / solver.operator.team.norms(trace)
        self._kept, self.has_missed = np.zeros((len(trace), 0)), False
        self._state, self._growth = np.zeros(len(trace)), 0.0

    def leading(
        self, operator: Linearised, state: np.ndarray, damping: float, must_survey: bool
    ) -> RitzPair:
        solver = copy(self._solver)  # for its counts and heartbeat
        solver.operator = operator
        search = SlowestDecay(solver, self._trace)
        if search.prefers_dense(_ONE, damping):
            return search.dense(_ONE, damping, np.inf, _ROUGH)
        # Earlier modes say nothing of another fixed point, and a jump in the rate shows a lost one.
        change, size = operator.team.broadcast(
            operator.team.norms(np.c_[state - self._state, state])
        )
        recycled, self._state = (
            self._recycled(search, damping) if change < _NEAR * size else None,
            state.copy(),
        )
        if (
            recycled
            and not must_survey
            and abs(recycled.eigenvalue.real - self._growth) < -_NEAR * self._growth
        ):
            self._growth = recycled.eigenvalue.real
            return recycled
        found, vectors = search.leading_modes(_ONE, damping, _ROUGH * damping)
        while _MARGIN * found.residual > abs(found.eigenvalue.real) > MARGINAL * damping:
            target = max(abs(found.eigenvalue.real) / _MARGIN / 2, found.residual / 1000)
            if (closer := search.tighten(_ONE, damping, target, found)) is found:
                break
            found = closer
        self._keep(np.c_[vectors, search.real_span(found.vector)])
        self._growth = found.eigenvalue.real
        self.has_missed |= bool(recycled) and found.eigenvalue.real > MARGINAL * damping
        return found

    def _keep(self, vectors: np.ndarray) -> None:
        self._kept = np.c_[self._kept, vectors][:, -_KEPT:]

    def _recycled(self, search: SlowestDecay, damping: float) -> RitzPair | None:
        """One that clearly decays, if the earlier vectors and a few filters give that."""
        (space := search.subspace(_KEPT + 3 * _FILTERS)).extend(self._kept)
        for left in range(_FILTERS, -1, -1):
            found = leading_pair(space, _ONE, search.rank, damping, _ROUGH * damping)
            allowed = min(_ROUGH * damping, -found.eigenvalue.real / _MARGIN)
            if found.residual <= allowed and found.competitor is None:
                return found
            if allowed <= 0 or not left:
                break
            rough = found.vector if found.competitor is None else found.competitor
            vectors: Any = search.filtered(
                _ONE, damping, rough, max(3 * found.residual / allowed, 3)
            )
            space.extend(vectors)
            self._keep(vectors)
        return None
