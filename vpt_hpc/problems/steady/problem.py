"""The steady-state problem as the covering algorithm sees it: full solves and reduced ones."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...linalg.solvers import ROUNDING, SINGULAR, Failure, Solver
from ...representations.protocol import Basis
from ...runtime.table import Cause, Reason, Stage
from ...variational import condition, error_control, geometry, reduced
from ...variational.problem import FEW_VECTORS, Anchor, Attempt, Problem
from ...variational.series import perturbation_series
from ...variational.subspace import Subspace
from . import estimates, reasons
from .reader import Reader
from .table import StateTable
from .task import Task

_SNAPSHOT_MARGIN = 0.3
"""A recycled state must beat the tolerance, or its error fails the points built from it."""
_EARLY_ESTIMATES, _ADJOINT_POINTS = 16, 3
_NEARLY_SINGULAR = 1e6
_SUSPICIOUS_SENSITIVITY = 30
_TIGHTENING, _CHEAP_TIGHTENING, _LEAST_RESIDUAL = 30, 1000, 1e-12
"""A value that misses `rtol` by more than these factors is cheaper to get from a scaled state.
The second is for anchors, and for points in the span of LU series, which converge fast."""


class Guess(NamedTuple):
    """An initial guess for a state, and the subspace that it came from."""

    state: np.ndarray | None = None
    space: Any = None


class SteadyProblem(Problem):
    """The steady states of a task, which it writes into `table`.

    Collective over the solver's team, whose heartbeat it calls at each step. `shares` are the
    parts of `rtol` that the observables may use.
    """

    def __init__(
        self,
        task: Task,
        basis: Basis,
        solver: Solver,
        table: StateTable,
        scale: np.ndarray | None = None,
    ) -> None:
        self.task, self.solver, self.table = task, solver, table
        self.operator, self.team = solver.operator, solver.operator.team
        self.weights, self.damping = task.liouvillian.weights, task.liouvillian.damping
        self.parameters, self.pending = task.grid.scaled_parameters, table.pending
        self.reader = Reader(task, basis, self.team, scale)
        self.functionals, self._trace = self.reader.functionals, self.reader.functionals[:, 0]
        self.shares = np.broadcast_to(estimates.usual_shares(task), table.errors.shape)
        self._is_sure = task.liouvillian.surely_unique
        each = [t.weights for t in task.liouvillian.terms]
        checked = error_control.check_points(self.parameters, each, self._is_sure)
        table.needs_condition[checked] = True
        row_norm = self.operator.row_norm(np.abs(self.weights).mean(axis=0))
        self.resolution = task.options.tol / (8 * max(row_norm, 10))
        self._directions = np.diag(np.ptp(self.weights, axis=0))[1:]
        self._warm_start = self._trace / self.team.norms(self._trace) ** 2
        # The border alone, on any state of unit trace.
        self._right_side = self.operator.apply(0 * self.weights[0], self._warm_start[:, None])

    def subspace(self, capacity: int) -> Subspace:
        return Subspace(self.operator, self.functionals, capacity)

    def _states_in(self, space: Any) -> Subspace:
        """The part of a subspace that is for the state."""
        return space

    def _allowed(self, points: np.ndarray | int, sensitivity: np.ndarray | float = 0) -> np.ndarray:
        known = np.maximum(self.table.sensitivities[points, 0], sensitivity)
        return error_control.allowed_residual(self.task.options.tol, self.damping[points], known)

    def attempt(self, space: Subspace, points: np.ndarray, centre: Anchor | None = None) -> Attempt:
        states = self.reduced_states(space, points, centre)
        return Attempt(states.coordinates[:, None], self._accept(space, points, states))

    def reduced_states(
        self, space: Subspace, points: np.ndarray, centre: Anchor | None = None
    ) -> reduced.ReducedStates:
        self.solver.heartbeat()
        weights, method = self.weights[points], self.task.plan.method
        if method == "pt" and centre:
            spans, series = np.maximum(self._directions.sum(axis=1), 1e-300), centre.series
            steps = (weights - self.weights[centre.point])[:, 1:] / spans
            terms = space.basis.overlaps(series.basis.vectors) @ series.terms
            return reduced.given_states(space, weights, series.coefficients(steps) @ terms.T)
        solve = reduced.least_squares_first if method == "multipoint" else reduced.galerkin_first
        max_error = error_control.AMPLIFICATION * self.task.options.tol
        return solve(space, weights, self._allowed(points), max_error)

    def _accept(
        self, space: Subspace, points: np.ndarray, states: reduced.ReducedStates
    ) -> np.ndarray:
        """Store the pending points that pass, and return each residual over its tolerance."""
        allowed = self._allowed(points, states.sensitivities[:, 0])
        with np.errstate(all="ignore"):
            ratios = np.where(allowed > 0, states.residuals / allowed, np.inf)
            # A reduced matrix this near to singular cannot tell one steady state from several.
            ratios[states.sensitivities[:, 0] * self.damping[points] > _NEARLY_SINGULAR] = np.inf
        if len(rows := np.flatnonzero((ratios <= 1) & self.pending[points])):
            self._store_reduced(space, points[rows], states[rows])
            if self.solver.is_direct:  # where every anchor has exact ones
                self._add_nearby_sensitivities(points[rows])
            ratios[rows] = np.maximum(ratios[rows], self.tightening(points[rows]))
            self.table.finish(points[rows[ratios[rows] <= 1]])
        self.solver.counts["reduced_solves"] += len(points)
        return ratios

    def _add_nearby_sensitivities(self, points: np.ndarray) -> None:
        """Heeding them now saves reopening points later."""
        table, known = self.table, np.flatnonzero(self.table.has_condition)
        nearby = error_control.interpolated(table.sensitivities, known, self.parameters, points)
        table.sensitivities[points, 1:] = np.maximum(table.sensitivities[points], nearby)[:, 1:]

    def tightening(self, points: np.ndarray, is_anchor: bool = False) -> np.ndarray:
        """How many times smaller each residual must be for `rtol`, where that is within reach."""
        if self.team.broadcast(estimates.is_plainly_accurate(self.task, self.table, points)):
            return np.zeros(len(points))
        ratios = estimates.ratios(self.task, self.table, points, self.shares[points])
        room = self.table.residual[points] / self.damping[points] / _LEAST_RESIDUAL
        reach = _CHEAP_TIGHTENING if is_anchor or self.solver.is_direct else _TIGHTENING
        limits = np.minimum(reach * max(1, 1e-4 / self.task.options.rtol), room)
        return self.team.broadcast(np.max(ratios * (ratios <= limits[:, None]), 1, initial=0))

    def _store_reduced(
        self, space: Subspace, points: np.ndarray, states: reduced.ReducedStates
    ) -> None:
        table = self.table
        table.residual[points] = states.residuals
        table.raise_sensitivities(points, states.sensitivities)
        self.reader.read(table, points, space.basis.vectors, states.coordinates, space.readouts)

    def _store_full(self, point: int, state: np.ndarray) -> None:
        self.reader.read_one(self.table, point, state)

    def review(self, points: np.ndarray, space: Subspace) -> None:
        table = self.table
        points = points[~(table.has_condition | table.pending | table.flagged)[points]]
        is_open = (table.sensitivities[points, 0] == 0) | (space.size <= FEW_VECTORS)
        if len(unjudged := points[is_open]):
            found = self.reduced_states(self._states_in(space), unjudged)
            table.raise_sensitivities(unjudged, found.sensitivities)
        table.needs_condition[points] |= self._is_suspicious(points)

    def _is_suspicious(self, points: np.ndarray | int) -> np.ndarray:
        return self.table.sensitivities[points, 0] * self.damping[points] > _SUSPICIOUS_SENSITIVITY

    def anchors(
        self, points: np.ndarray, space: Subspace | None, recycle: bool
    ) -> Iterator[Anchor]:
        table, known = self.table, {}
        if space is not None and len(points) and not self.solver.is_direct:
            own = self._states_in(space)
            states = self.reduced_states(own, points)
            table.raise_sensitivities(points, states.sensitivities)
            is_good = np.isfinite(states.residuals)
            known = dict(zip(points[is_good], states.coordinates[is_good], strict=True))
        for point in points:
            self.solver.heartbeat()
            start = own.basis.combine(known[point]) if point in known else None
            yield self.anchor(point, Guess(start, space), recycle)

    def anchor(self, point: int, guess: Guess | None = None, recycle: bool = False) -> Anchor:
        """Solve or flag one point in full."""
        self.table.errors[point], self.table.pending[point] = np.nan, True
        recycles = recycle and self.task.plan.method != "pointwise"
        answer = self._solve(point, guess or Guess(), _SNAPSHOT_MARGIN if recycles else 1)
        self.table.anchor[point] = True
        self.solver.counts["anchors"] += 1
        self.table.finish(point)
        if isinstance(answer, Reason):
            is_disproved = self._is_sure[point] and answer.cause is Cause.SEVERAL_STATES
            self.table.reasons[int(point)] = reasons.NO_GAP if is_disproved else answer
            return Anchor(point, np.empty((len(self._trace), 0)))
        self._warm_start = answer[:, 0]
        return self._expanded(point, answer) if recycles else Anchor(point, answer)

    def _expanded(self, point: int, answer: np.ndarray) -> Anchor:
        plan, is_plain = self.task.plan, self.task.plan.method == "pt"
        if plan.budget.series == 1 and not is_plain:
            return Anchor(point, answer)
        setting = self.solver, answer[:, 0], self._directions, plan.order
        series = perturbation_series(*setting, accuracy=self._series_accuracy, plain=is_plain)
        return Anchor(point, series.basis.vectors, series)

    @property
    def _series_accuracy(self) -> float:
        return 1e-9 if self.solver.is_direct else self.task.options.tol / 100

    def _solve(self, point: int, guess: Guess, margin: float) -> np.ndarray | Reason:
        """The answer in columns, stored with its residual and sensitivities."""
        table, solver, tol = self.table, self.solver, self.task.options.tol
        if not (damping := self.damping[point]):
            return reasons.NO_DAMPING
        solver.move_to(self.weights[point])
        is_due = self._is_due_an_estimate(point, guess.space is not None or margin < 1)
        if guess.space is not None and not solver.is_direct:
            is_due |= bool(self._is_suspicious(point))

        target = tol * damping * (1e-3 if solver.is_direct else margin * self.task.aim)
        start = self._warm_start if guess.state is None else guess.state
        state, failure = self._converge(point, start, target)
        if failure is SINGULAR:
            table.has_condition[point], table.sensitivities[point] = True, np.inf
            return self._salvage(point, state, reasons.NOT_UNIQUE)
        if not table.residual[point] <= tol * damping:
            residual = table.residual[point] / damping
            return reasons.above_tol(residual, failure, solver.remedy(failure))
        if is_due:
            setting = solver, state, self.functionals, damping, self._is_sure[point]
            table.sensitivities[point] = condition.sensitivities(*setting)
            table.has_condition[point] = True
            if not np.isfinite(table.sensitivities[point, 0]):
                reason = reasons.NOT_UNIQUE if solver.is_direct else reasons.UNVERIFIED
                return self._salvage(point, state, reason)
        elif self.operator.size > condition.THOROUGH_ROWS:  # too large to keep and return to
            self._add_nearby_sensitivities(np.array([point]))
        if table.residual[point] > (allowed := float(self._allowed(point))):
            state, _ = self._converge(point, state, margin * allowed)
        error = table.sensitivities[point, 0] * table.effective_residual(point)
        if not error <= error_control.allowed_state_error(tol):
            gap = 1 / (table.sensitivities[point, 0] * damping)
            return self._salvage(point, state, reasons.ill_conditioned(gap, error))
        self._store_full(point, state)
        if (factor := self.tightening(np.array([point]), is_anchor=True)[0]) > margin:
            state, _ = self._converge(point, state, margin * table.residual[point] / factor / 2)
            self._store_full(point, state)
        return state[:, None]

    def _salvage(self, point: int, state: np.ndarray, reason: Reason) -> Reason:
        """Store the observables of a flagged point that its slow modes do not change."""
        table, least = self.table, _LEAST_RESIDUAL * self.damping[point]
        if self.task.readout.columns:
            self.solver.regularise()
            state, _ = self._converge(point, state, least if self.solver.is_direct else 10 * least)
            if np.isfinite(table.residual[point]):
                table.readouts[point] = self.team.sum(state @ self.functionals)
                table.sizes[point] = self.reader.sizes(self.reader.populations(state[:, None]))
                residual = table.residual[point]
                worst = condition.worst_errors(self.solver, state, residual, self.functionals)
                norms = self.team.norms(self.functionals)
                table.stage[point] = Stage.DEGENERATE
                estimates.withhold(self.task, table, np.array([point]), worst[None], norms)
        return reason

    def _is_due_an_estimate(self, point: int, is_recycled: bool) -> bool:
        """An iterative one costs half a solve, so most multipoint anchors go without."""
        is_multipoint = is_recycled and self.task.plan.method == "multipoint"
        is_small = self.operator.size <= condition.THOROUGH_ROWS
        is_early = self.solver.counts["anchors"] < (_EARLY_ESTIMATES if is_small else 1)
        is_cheap = self.solver.is_direct or is_early
        return is_cheap or self.table.needs_condition[point] or not is_multipoint

    def _converge(self, point: int, state: np.ndarray, target: float) -> tuple[np.ndarray, Failure]:
        """Solve until ‖Lρ‖ at unit trace, which the border can hide, is below the target."""
        goal = target
        for _ in range(3):
            solution = self.solver.solve(self._right_side, goal, guess=state[:, None])
            with np.errstate(all="ignore"):
                state = solution.vectors[:, 0] / self.team.sum(solution.vectors[:, 0] @ self._trace)
                image = self.operator.apply(self.weights[point], state, border=False)
                residual = float(self.team.norms(image))
            if residual <= target or solution.failure or self.solver.is_direct:
                break
            goal = solution.residuals[0] * target / residual / 2
        self.table.residual[point], self.table.norm[point] = residual, self.team.norms(state)
        is_singular = self.solver.is_direct and not np.isfinite(residual)
        return state, SINGULAR if is_singular else solution.failure or ROUNDING

    def relative_sensitivities(self, points: np.ndarray) -> np.ndarray:
        """The most that each readout's is of the state's, by adjoint solves at a few points."""
        columns = condition.traceless(self.team, self.functionals[:, 1:], self._trace)
        inside, found = self.parameters[points], []
        for point in points[geometry.spread(inside, _ADJOINT_POINTS, inside[:0], inside)]:
            self.solver.move_to(self.weights[point])
            solution = self.solver.solve(columns, 0.03 * self.team.norms(columns), transpose=True)
            norms = self.team.norms(condition.traceless(self.team, solution.vectors, self._trace))
            found.append(norms / self.table.sensitivities[point, 0] + solution.residuals)
        return np.r_[1, np.max(found, axis=0)]
