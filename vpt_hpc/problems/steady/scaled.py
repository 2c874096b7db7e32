"""Steady states in scaled unknowns, with errors from the adjoint-weighted residual."""

from dataclasses import dataclass

import numpy as np

from ...linalg.scalable import ScalableFamily
from ...linalg.solvers import Solver
from ...representations.protocol import Basis
from ...runtime.table import Reason
from ...variational import reduced
from ...variational.adjoint import AdjointBasis, Adjoints
from ...variational.error_control import EPS
from ...variational.subspace import Subspace
from . import estimates
from .problem import SteadyProblem
from .reader import measured_errors
from .table import StateTable
from .task import Task

MARGIN = 0.1
"""A sharp estimate has no slack of its own, and counts only this much of the bound on d·δρ."""
_ENTRIES_AT_A_TIME = 1 << 20


@dataclass(frozen=True)
class Scaling:
    """The setting of a pass: its `scale`, its `shares` of `rtol`, and readouts with adjoints."""

    family: ScalableFamily
    scale: np.ndarray
    shares: np.ndarray
    columns: list[int]
    has_all_adjoints: bool


class ScaledProblem(SteadyProblem):
    """Points that are known to have one steady state, solved again for their small values.

    `envelope` bounds the scaled entries at the points that still miss `rtol`.
    """

    def __init__(
        self, task: Task, basis: Basis, solver: Solver, table: StateTable, scaling: Scaling
    ) -> None:
        family, self._scaling = scaling.family, scaling
        super().__init__(task, basis, solver, table, scaling.scale)
        self.shares, self._scale = MARGIN * scaling.shares, scaling.scale[family.own]
        table.needs_condition[:] = False
        self.envelope = np.zeros(len(self._scale))
        self.true_residuals = np.full(len(self.parameters), np.inf)
        capacity = max(task.plan.budget.basis, 3 * task.plan.budget.series)
        self._adjoints = {
            column: AdjointBasis(solver, self._trace, self.functionals[:, column], capacity)
            for column in scaling.columns
        }
        self._norms = self.team.norms(self.functionals)
        self._latest_adjoints: tuple[int, dict[int, Adjoints]] = -1, {}

    def subspace(self, capacity: int) -> Subspace:
        self.begin_region()
        return super().subspace(capacity)

    def begin_region(self) -> None:
        for basis in self._adjoints.values():
            basis.forget()

    def _is_due_an_estimate(self, point: int, is_recycled: bool) -> bool:
        """Without an adjoint basis, only condition estimates show the sensitivity in this scale."""
        is_unknown = not self._scaling.has_all_adjoints and self._scaling.scale.min() < 1
        return is_unknown and super()._is_due_an_estimate(point, is_recycled)

    def _is_suspicious(self, points: np.ndarray | int) -> np.ndarray:
        return np.zeros(np.shape(points), bool)

    def _salvage(self, point: int, state: np.ndarray, reason: Reason) -> Reason:
        """The point keeps what it had before this pass."""
        return reason

    def _store_reduced(
        self, space: Subspace, points: np.ndarray, states: reduced.ReducedStates
    ) -> None:
        super()._store_reduced(space, points, states)
        step = int(np.clip(_ENTRIES_AT_A_TIME // self.operator.size, 1, 64))
        for start in range(0, len(points), step):
            some = points[start : start + step]
            at = self.parameters, points, self.weights[some]
            adjoints = {column: basis.at(*at) for column, basis in self._adjoints.items()}
            vectors = space.basis.combine(states.coordinates[start : start + step].T)
            self._store_errors(some, vectors, adjoints)

    def _store_full(self, point: int, state: np.ndarray) -> None:
        if self._latest_adjoints[0] != point:
            order, directions = self.task.plan.order, self._directions
            solved = {c: b.solve(point, directions, order) for c, b in self._adjoints.items()}
            self._latest_adjoints = point, solved
        super()._store_full(point, state)
        self._store_errors(np.array([point]), state[:, None], self._latest_adjoints[1])

    def _store_errors(
        self, points: np.ndarray, states: np.ndarray, adjoints: dict[int, Adjoints]
    ) -> None:
        """For states in columns. Their readouts and residuals are taken anew, to round alike."""
        table, team, scaling, weights = self.table, self.team, self._scaling, self.weights[points]
        residuals = sum(self.operator.apply_term(n, states) * w for n, w in enumerate(weights.T))
        whole = team.concatenate(states) * scaling.scale[:, None]
        terms = scaling.family.magnitudes(weights, whole) / self._scale[:, None]
        table.readouts[points] = team.sum(states.T @ self.functionals)
        for column, (vectors, _) in adjoints.items():
            found = team.norms(vectors) / max(self._adjoints[column].norm, 1e-300)
            table.sensitivities[points, 0] = np.maximum(table.sensitivities[points, 0], found)
        state = table.state_errors(self.damping, points)
        errors = np.outer(state, self._norms)
        for column, (vectors, leftovers) in adjoints.items():
            weighted = np.abs(team.sum(np.einsum("np,np->p", vectors, residuals)))
            rounding = EPS * team.norms(vectors * terms)
            errors[:, column] = weighted + rounding + MARGIN * leftovers * state
        errors += EPS * team.sum(np.abs(states.T) @ np.abs(self.functionals))
        # A reduced state's trace is off by its rounding, and so is every readout.
        errors += np.abs(table.readouts[points] * (table.readouts[points, :1] - 1))
        scaled_norms, table.norm[points] = table.norm[points], np.linalg.norm(whole, axis=0)
        whole_error = state + 4 * EPS * scaled_norms
        table.errors[points] = measured_errors(self.task, table, points, errors, whole_error)
        self.true_residuals[points] = team.norms(residuals * self._scale[:, None])
        ratios = estimates.ratios(self.task, table, points, scaling.shares[points])
        is_short = team.broadcast((ratios > 1).any(axis=1)) & (self.tightening(points) <= 1)
        if is_short.any():
            bounds = np.abs(states[:, is_short]) + state[is_short]
            np.maximum(self.envelope, bounds.max(axis=1), out=self.envelope)
