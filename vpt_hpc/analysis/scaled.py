"""Steady states in scaled unknowns, with errors from the adjoint-weighted residual."""

from dataclasses import dataclass

import numpy as np

from symmetry.sector import Orbits

from ..linalg.solvers import Solver
from ..variational import reduced
from ..variational.adjoint import AdjointBasis
from ..variational.error_control import EPS
from ..variational.scaling import ScalableFamily
from ..variational.subspace import Subspace
from . import estimates
from .reader import measured_errors
from .steady import SteadyProblem
from .table import Table
from .task import Task

MARGIN = 0.1
"""A sharp estimate has no slack of its own, and counts only this much of the bound on d·δρ."""
_ENTRIES_AT_A_TIME = 1 << 20


@dataclass(frozen=True)
class Scaling:
    """The `scale` of a pass, the `shares` of `rtol` that its points may use, and the readouts
    that get an adjoint basis."""

    family: ScalableFamily
    scale: np.ndarray
    shares: np.ndarray
    columns: list[int]


class ScaledProblem(SteadyProblem):
    """Points that are known to have one steady state, solved again for their small values.

    `envelope` bounds the scaled entries at the points that still miss `rtol`.
    """

    def __init__(
        self, task: Task, orbits: Orbits, solver: Solver, table: Table, scaling: Scaling
    ) -> None:
        family, self._scaling = scaling.family, scaling
        super().__init__(task, orbits, solver, table, scaling.scale, family.pins(scaling.scale)[0])
        self.shares, self._scale = MARGIN * scaling.shares, scaling.scale[family.own]
        self.must_audit[:] = False
        self.envelope = np.zeros(len(self._scale))
        self.true_residuals = np.full(len(self.places), np.inf)
        capacity = max(task.plan.budget.basis, 3 * task.plan.budget.series)
        self._adjoints = {
            column: AdjointBasis(solver, self._trace, self.functionals[:, column], capacity)
            for column in scaling.columns
        }
        self._norms = self.team.norms(self.functionals)
        self._latest_adjoints: tuple[int, dict[int, tuple[np.ndarray, float]]] = -1, {}

    def subspace(self, capacity: int) -> Subspace:
        self.begin_region()
        return super().subspace(capacity)

    def begin_region(self) -> None:
        for basis in self._adjoints.values():
            basis.forget()

    def _is_due_an_audit(self, point: int, is_recycled: bool) -> bool:
        """An adjoint basis shows the sensitivity in this scale. Without one, audits must."""
        is_unknown = not self._adjoints and self._scaling.scale.min() < 1
        return is_unknown and super()._is_due_an_audit(point, is_recycled)

    def _is_suspicious(self, points: np.ndarray | int) -> np.ndarray:
        return np.zeros(np.shape(points), bool)

    def _salvage(self, point: int, state: np.ndarray) -> None:
        """The point keeps what it had before this pass."""

    def _store_reduced(
        self, space: Subspace, points: np.ndarray, states: reduced.ReducedStates
    ) -> None:
        super()._store_reduced(space, points, states)
        step = int(np.clip(_ENTRIES_AT_A_TIME // self.operator.size, 1, 64))
        for start in range(0, len(points), step):
            some, coordinates = (
                points[start : start + step],
                states.coordinates[start : start + step],
            )
            weights = self.weights[some]
            residuals = space.apply(weights, coordinates)
            row_norms = np.sqrt(np.abs(np.sum(weights @ self.operator.metric * weights, axis=1)))
            weighted = {}
            for column, basis in self._adjoints.items():
                products, norms, leftovers = basis.weigh(self.places, points, weights, residuals)
                rounding = EPS * norms * row_norms * self.table.norm[some]
                weighted[column] = np.abs(products) + rounding, norms, leftovers
            self._store_errors(some, coordinates @ space.basis.vectors.T, residuals, weighted)

    def _store_full(self, point: int, state: np.ndarray) -> None:
        weights, scaling = self.weights[point], self._scaling
        if self._latest_adjoints[0] != point:
            order, directions = self.task.plan.order, np.diag(self._spans)[1:]
            solved = {c: b.solve(point, directions, order) for c, b in self._adjoints.items()}
            self._latest_adjoints = point, solved
        super()._store_full(point, state)
        residual = self.operator.apply(weights, state, border=False)
        terms = scaling.family.magnitudes(weights, self.team.concatenate(state) * scaling.scale)
        weighted = {}
        for column, (adjoint, leftover) in self._latest_adjoints[1].items():
            product, rounding = self.team.sum(
                [adjoint @ residual, np.abs(adjoint) @ (terms / self._scale)]
            )
            weighted[column] = abs(product) + EPS * rounding, self.team.norms(adjoint), leftover
        self._store_errors(np.array([point]), state[None], residual[None], weighted)

    def _store_errors(
        self, points: np.ndarray, states: np.ndarray, residuals: np.ndarray, weighted: dict
    ) -> None:
        """`weighted` has y·r with its rounding, ‖y‖ and ‖d‖ for each readout with an adjoint."""
        table, team, known = self.table, self.team, self.table.sensitivities[points]
        for column, (_, norms, _) in weighted.items():
            known[:, 0] = np.maximum(known[:, 0], norms / max(self._adjoints[column].norm, 1e-300))
        table.sensitivities[points] = known
        state = self.table.state_errors(self.damping, points)
        errors = np.outer(state, self._norms)
        for column, (sharp, _, leftovers) in weighted.items():
            errors[:, column] = sharp + MARGIN * leftovers * state
        errors += EPS * team.sum(np.abs(states) @ np.abs(self.functionals))
        scaled_norms, table.norm[points] = table.norm[points], team.norms((states * self._scale).T)
        table.errors[points] = measured_errors(
            self.task, table, points, errors, state + 4 * EPS * scaled_norms
        )
        self.true_residuals[points] = team.norms((residuals * self._scale).T)
        ratios = estimates.ratios(self.task, table, points, self._scaling.shares[points])
        if (
            is_short := team.broadcast((ratios > 1).any(axis=1)) & (self.tightening(points) <= 1)
        ).any():
            bounds = np.abs(states[is_short]) + state[is_short, None]
            np.maximum(self.envelope, bounds.max(axis=0), out=self.envelope)
