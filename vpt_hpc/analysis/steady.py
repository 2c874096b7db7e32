"""The steady-state problem as the covering algorithm sees it: full solves and reduced ones."""

import weakref
from collections.abc import Callable

import numpy as np

from symmetry.sector import Orbits

from ..linalg.iterative import IterativeSolver
from ..linalg.operator import Operator
from ..linalg.solvers import ROUNDING, SINGULAR, DirectSolver, Solver
from ..variational import condition, error_control, geometry, reduced
from ..variational.problem import Attempt
from ..variational.series import Series, expand
from ..variational.subspace import Subspace
from . import estimates, limit, reasons
from .reader import Reader
from .table import Stage, Table
from .task import Task

_SNAPSHOT_MARGIN = 0.3
"""A recycled state must beat the tolerance, or its error fails the points built from it."""
_EARLY_AUDITS, _ADJOINT_POINTS = 16, 3
_NEARLY_SINGULAR = 1e6
_SUSPICIOUS_SENSITIVITY = 30
_TIGHTENING, _ANCHOR_TIGHTENING, _LEAST_RESIDUAL = 30, 1000, 1e-12
"""A value that misses `rtol` by more than these factors is cheaper to get from a scaled state."""


def make_solver(
    task: Task, operator: Operator, heartbeat: Callable[[], None] = lambda: None
) -> Solver:
    if task.plan.linear == "lu":
        return DirectSolver(operator, heartbeat)
    return IterativeSolver(operator, heartbeat, task.plan.spare_vectors)


class SteadyProblem:
    """The steady states of a task, which it writes into `table`.

    Collective over the solver's team, whose heartbeat it calls at each step. The operator has its
    border in row `pin`. `shares` are the parts of `rtol` that the observables may use.
    """

    sought = 1

    def __init__(
        self,
        task: Task,
        orbits: Orbits,
        solver: Solver,
        table: Table,
        scale: np.ndarray | None = None,
        pin: int = 0,
    ) -> None:
        self.task, self.solver, self.table, self._orbits = task, solver, table, orbits
        self.operator, self.team, self._pin = solver.operator, solver.operator.team, pin
        self.weights, self.damping = task.liouvillian.weights, task.liouvillian.damping
        self.places, self.pending = task.grid.places, table.pending
        self.reader = Reader(task, orbits, self.team, scale)
        self.functionals = self.reader.functionals
        self.shares = np.broadcast_to(estimates.usual_shares(task), table.errors.shape)
        self.must_audit = np.zeros(len(self.places), bool)
        self._is_sure = task.liouvillian.surely_unique
        term_weights = [generator.weights for generator in task.liouvillian.generators]
        self.must_audit[error_control.check_points(self.places, term_weights, self._is_sure)] = True
        row_norm = self.operator.row_norm(np.abs(self.weights).mean(axis=0))
        self.resolution = task.options.tol / (8 * max(row_norm, 10))
        self._trace = self.functionals[:, 0]
        self._spans = np.ptp(self.weights, axis=0)
        self._latest_state: np.ndarray | None = None
        self._state_starts: dict[int, np.ndarray] = {}
        self._audit_starts: dict[int, np.ndarray] = {}
        self._latest_attempt: (
            tuple[Callable[[], object], np.ndarray, reduced.ReducedStates] | None
        ) = None
        self._latest_series: tuple[int, Series] | None = None

    def subspace(self, capacity: int) -> Subspace:
        return Subspace(self.operator, self.functionals, capacity)

    def _allowed(self, points: np.ndarray | int, sensitivity: np.ndarray | float = 0) -> np.ndarray:
        known = np.maximum(self.table.sensitivities[points, 0], sensitivity)
        return error_control.allowed_residual(self.task.options.tol, self.damping[points], known)

    def attempt(self, space: Subspace, points: np.ndarray) -> Attempt:
        self.solver.heartbeat()
        states = self.reduced_states(space, points)
        allowed = self._allowed(points, states.sensitivities[:, 0])
        with np.errstate(all="ignore"):
            excess = np.where(allowed > 0, states.residuals / allowed, np.inf)
            # A reduced matrix this near to singular cannot tell one steady state from several.
            excess[states.sensitivities[:, 0] * self.damping[points] > _NEARLY_SINGULAR] = np.inf
        self._latest_attempt = weakref.ref(space), points, states
        if len(rows := np.flatnonzero((excess <= 1) & self.pending[points])):
            self._store_reduced(space, points[rows], states[rows])
            excess[rows] = np.maximum(excess[rows], self.tightening(points[rows], _TIGHTENING))
            accepted = points[rows[excess[rows] <= 1]]
            self.pending[accepted], self.table.changed[accepted] = False, True
        self.solver.counts["reduced_solves"] += len(points)
        return Attempt(states.coordinates[:, None], excess)

    def tightening(self, points: np.ndarray, reach: float = _TIGHTENING) -> np.ndarray:
        """How many times smaller each residual must be for `rtol`, where that is within reach."""
        if self.team.broadcast(estimates.is_plainly_accurate(self.task, self.table, points)):
            return np.zeros(len(points))
        ratios = estimates.ratios(self.task, self.table, points, self.shares[points])
        reach *= max(1, 1e-4 / self.task.options.rtol)
        limits = np.minimum(
            reach, self.table.residual[points] / self.damping[points] / _LEAST_RESIDUAL
        )
        return self.team.broadcast(np.max(ratios * (ratios <= limits[:, None]), 1, initial=0))

    def _store_reduced(
        self, space: Subspace, points: np.ndarray, states: reduced.ReducedStates
    ) -> None:
        table, reader, coordinates = self.table, self.reader, states.coordinates
        table.residual[points], table.norm[points] = (
            states.residuals,
            np.linalg.norm(coordinates, axis=1),
        )
        table.sensitivities[points] = np.maximum(table.sensitivities[points], states.sensitivities)
        table.readouts[points], errors = (
            coordinates @ space.readouts.T,
            self.table.state_errors(self.damping, points),
        )
        table.sizes[points] = reader.sizes(
            coordinates @ reader.populations(space.basis.vectors), errors
        )
        for point, row, error in (
            zip(points, coordinates, errors, strict=True) if reader.needs_vectors else ()
        ):
            reader.keep(table, point, self.team.concatenate(space.basis.combine(row)), error)

    def _store_full(self, point: int, state: np.ndarray) -> None:
        table, reader, error = (
            self.table,
            self.reader,
            self.table.state_errors(self.damping, np.array([point])),
        )
        table.readouts[point] = self.team.sum(state @ self.functionals)
        table.sizes[point] = reader.sizes(reader.populations(state[:, None]), error)
        if reader.needs_vectors:
            reader.keep(table, point, self.team.concatenate(state), error[0])

    def reduced_states(self, space: Subspace, points: np.ndarray) -> reduced.ReducedStates:
        max_error = error_control.AMPLIFICATION * self.task.options.tol
        if self.task.plan.method == "multipoint":
            return reduced.least_squares_first(
                space, self.weights[points], self._allowed(points), max_error
            )
        if self.task.plan.method == "vpt" or self._latest_series is None:
            return reduced.galerkin_first(
                space, self.weights[points], self._allowed(points), max_error
            )
        centre, series = self._latest_series
        steps = (self.weights[points] - self.weights[centre])[:, 1:] / np.maximum(
            self._spans[1:], 1e-300
        )
        terms = space.basis.overlaps(series.basis.vectors) @ series.terms
        return reduced.given_states(
            space, self.weights[points], series.coefficients(steps) @ terms.T
        )

    @property
    def lane_count(self) -> int:
        planned = self.task.plan.budget.lanes
        return planned if planned > 1 and self.solver.has_lanes else 1

    def head_start(self, points: np.ndarray, space: Subspace | None, expand: bool) -> np.ndarray:
        if len(damped := points[self.damping[points] > 0]) > 1:
            guesses = np.empty((len(self._trace), len(damped)), order="F")
            for column, point in enumerate(damped):
                guesses[:, column] = self._guess(point, space)
            right_sides = np.broadcast_to(self._right_side(), guesses.shape)
            targets = self._allowed(damped) * (_SNAPSHOT_MARGIN if expand else 1)
            found = self.solver.head_starts(self.weights[damped], right_sides, targets, guesses)
            self._state_starts = dict(zip(damped.tolist(), found.T, strict=True))
        # The others are stored first, so that a stop during the audits does not lose them.
        return points[np.argsort(self.must_audit[points], kind="stable")]

    def review(self, points: np.ndarray, space: Subspace) -> None:
        table = self.table
        points = points[~table.audited[points] & ~table.pending[points] & ~table.flagged[points]]
        if len(unjudged := points[table.sensitivities[points, 0] == 0]):
            table.sensitivities[unjudged] = self.reduced_states(space, unjudged).sensitivities
        self.must_audit[points] |= self._is_suspicious(points)

    def _is_suspicious(self, points: np.ndarray | int) -> np.ndarray:
        return self.table.sensitivities[points, 0] * self.damping[points] > _SUSPICIOUS_SENSITIVITY

    def anchor(self, point: int, space: Subspace | None, expand: bool) -> np.ndarray:
        if point not in self._state_starts:  # a stop here would lose a solve that is all but done
            self.solver.heartbeat()
        table = self.table
        table.errors[point] = np.nan
        recycles = expand and self.task.plan.method != "pointwise"
        state, reason = self._solve(point, space, _SNAPSHOT_MARGIN if recycles else 1)
        self._audit_starts.pop(point, None)
        table.anchor[point], table.pending[point], table.changed[point] = True, False, True
        self.solver.counts["anchors"] += 1
        if reason:
            is_disproved = self._is_sure[point] and reason.startswith(reasons.SEVERAL)
            table.reasons[int(point)] = reasons.NO_GAP if is_disproved else reason
            return np.empty((len(state), 0))
        self._latest_state = state
        return self._recyclable(point, state, recycles)

    def _recyclable(self, point: int, state: np.ndarray, expands: bool) -> np.ndarray:
        plan = self.task.plan
        if not expands or (plan.budget.series == 1 and plan.method != "pt"):
            return state[:, None]
        accuracy = 1e-9 if self.solver.is_direct else self.task.options.tol / 100
        directions = np.diag(self._spans)[1:]
        series = expand(
            self.solver, state, directions, plan.order, accuracy=accuracy, plain=plan.method == "pt"
        )
        self._latest_series = point, series
        return series.basis.vectors

    def relax(self, points: np.ndarray, initial_state: np.ndarray) -> None:
        """Where the steady state is not unique, take the one that the initial state leads to."""
        table, rows = self.table, self.operator.rows
        points = np.array(
            [
                p
                for p in points[table.flagged[points]]
                if table.reasons[p].startswith(reasons.SEVERAL)
            ]
        )
        if not len(points):
            return
        with limit.stepping_operator(self.task.liouvillian, self._orbits, self.team) as operator:
            solver = make_solver(self.task, operator, self.solver.heartbeat)
            for point in points:
                solver.heartbeat()
                found = limit.long_time_limit(
                    solver, self.weights[point], initial_state[rows.start : rows.stop]
                )
                table.changed[point] = True
                if found is None:
                    table.reasons[point] = reasons.UNSETTLED
                    continue
                del table.reasons[point]
                state, table.residual[point] = found
                table.norm[point] = self.team.norms(state)
                table.sensitivities[point] = (
                    condition.scales(self.team, self.functionals) / limit.STEP_RATE
                )
                table.errors[point], table.stage[point] = np.nan, Stage.GIVEN_UP
                self._store_full(point, state)
            self.solver.counts += solver.counts

    def _solve(
        self, point: int, space: Subspace | None, margin: float
    ) -> tuple[np.ndarray, str | None]:
        """The state, stored with its residual and sensitivities, and any reason to flag it."""
        table, tol = self.table, self.task.options.tol
        if not self.damping[point]:
            return self._trace, reasons.NO_DAMPING
        self.solver.move_to(self.weights[point])
        needs_audit = self._is_due_an_audit(point, is_recycled=space is not None or margin < 1)
        state = self._state_starts.pop(point, None)
        state = self._guess(point, space) if state is None else state
        if space is not None and not self.solver.is_direct:
            needs_audit |= bool(self._is_suspicious(point))

        target = (
            tol * self.damping[point] * (1e-3 if self.solver.is_direct else margin * self.task.aim)
        )
        state, failure = self._converge(point, state, target)
        if failure == SINGULAR:
            table.audited[point], table.sensitivities[point] = True, np.inf
            self._salvage(point, state)
            return state, reasons.NOT_UNIQUE
        if not table.residual[point] <= tol * self.damping[point]:
            remedy = "Raise tol" if failure == ROUNDING else 'Try linear = "lu"'
            reached = table.residual[point] / self.damping[point]
            return state, reasons.above_tol(reached, str(failure), remedy)
        if needs_audit and not self._audit(point, state):
            self._salvage(point, state)
            return state, reasons.NOT_UNIQUE if self.solver.is_direct else reasons.UNVERIFIED
        if table.residual[point] > (allowed := float(self._allowed(point))):
            state, _ = self._converge(point, state, margin * allowed)
        error = table.sensitivities[point, 0] * table.effective_residual(point)
        if not error <= error_control.allowed_state_error(tol):
            self._salvage(point, state)
            gap = 1 / (table.sensitivities[point, 0] * self.damping[point])
            return state, reasons.ill_conditioned(gap, error)
        self._store_full(point, state)
        if (factor := self.tightening(np.array([point]), _ANCHOR_TIGHTENING)[0]) > margin:
            state, _ = self._converge(point, state, margin * table.residual[point] / factor / 2)
            self._store_full(point, state)
        return state, None

    def _salvage(self, point: int, state: np.ndarray) -> None:
        """Store the observables of a flagged point that its slow modes do not change."""
        table, points = self.table, np.array([point])
        if not self.task.readout.columns:
            return
        if self.solver.is_direct:
            self.solver.regularise()
            state, _ = self._converge(point, state, _LEAST_RESIDUAL * self.damping[point])
        elif table.residual[point] > _LEAST_RESIDUAL * self.damping[point]:
            state, _ = self._converge(point, state, 10 * _LEAST_RESIDUAL * self.damping[point])
        if np.isfinite(table.residual[point]):
            table.readouts[point] = self.team.sum(state @ self.functionals)
            table.sizes[point] = self.reader.sizes(self.reader.populations(state[:, None]))
            worst = condition.worst_errors(
                self.solver, state, table.residual[point], self.functionals
            )
            estimates.withhold(
                self.task, table, points, worst[None], self.team.norms(self.functionals)
            )

    def _is_due_an_audit(self, point: int, is_recycled: bool) -> bool:
        """An iterative audit costs half a solve, so most multipoint anchors go without."""
        is_multipoint = is_recycled and self.task.plan.method == "multipoint"
        is_early = self.solver.counts["anchors"] < _EARLY_AUDITS
        is_cheap = self.solver.is_direct or (
            is_early and self.operator.size <= condition.THOROUGH_ROWS
        )
        return is_cheap or self.must_audit[point] or not is_multipoint

    def _guess(self, point: int, space: Subspace | None) -> np.ndarray:
        """Where an iteration starts. Also stores the sensitivities that the subspace shows."""
        if space is not None and not self.solver.is_direct:
            states, row = self._estimate(space, point)
            known = self.table.sensitivities[point]
            np.maximum(known, states.sensitivities[row], out=known)
            if np.isfinite(states.residuals[row]):
                return space.basis.combine(states.coordinates[row])
        if self._latest_state is not None:
            return self._latest_state
        return self._trace / self.team.norms(self._trace) ** 2

    def _right_side(self) -> np.ndarray:
        right_side, rows = np.zeros((len(self._trace), 1)), self.operator.rows
        if self._pin in rows:
            right_side[self._pin - rows.start] = -1 / self._trace[self._pin - rows.start]
        return right_side

    def _estimate(self, space: Subspace, point: int) -> tuple[reduced.ReducedStates, int]:
        """Reduced states that include the point's, and its row. The attempt it failed has them."""
        if self._latest_attempt is not None:
            attempted_in, points, states = self._latest_attempt
            if attempted_in() is space and point in points:
                return states, int(np.argmax(points == point))
        return self.reduced_states(space, np.array([point])), 0

    def _converge(
        self, point: int, state: np.ndarray, target: float
    ) -> tuple[np.ndarray, str | None]:
        """Solve until ‖Lρ‖ at unit trace, which the border can hide, is below the target."""
        right_side, goal = self._right_side(), target
        for _ in range(3):
            solution = self.solver.solve(right_side, goal, guess=state[:, None])
            with np.errstate(all="ignore"):
                state = solution.vectors[:, 0] / self.team.sum(solution.vectors[:, 0] @ self._trace)
                residual = float(
                    self.team.norms(self.operator.apply(self.weights[point], state, border=False))
                )
            if residual <= target or solution.failure or self.solver.is_direct:
                break
            goal = solution.residuals[0] * target / residual / 2
        self.table.residual[point], self.table.norm[point] = residual, self.team.norms(state)
        is_singular = self.solver.is_direct and not np.isfinite(residual)
        return state, SINGULAR if is_singular else solution.failure or ROUNDING

    def _audit(self, point: int, state: np.ndarray) -> bool:
        """Store the sensitivities from adjoint solves. False if the state may not be unique."""
        if point not in self._audit_starts:
            waiting = {p: start for p, start in self._state_starts.items() if self.must_audit[p]}
            self._start_audits({point: state} | waiting)
        found = condition.sensitivities(
            self.solver,
            state,
            self.functionals,
            self.damping[point],
            self._is_sure[point],
            self._audit_starts.get(point),
        )
        self.table.audited[point], self.table.sensitivities[point] = True, found
        return bool(np.isfinite(found[0]))

    def relative_sensitivities(self, points: np.ndarray) -> np.ndarray:
        """The most that each readout's is of the state's, by adjoint solves at a few points."""
        columns = condition.traceless(self.team, self.functionals[:, 1:], self._trace)
        places, found = self.places[points], []
        for point in points[geometry.spread(places, _ADJOINT_POINTS, places[:0], places)]:
            self.solver.move_to(self.weights[point])
            solution = self.solver.solve(columns, 0.03 * self.team.norms(columns), transpose=True)
            norms = self.team.norms(condition.traceless(self.team, solution.vectors, self._trace))
            found.append(norms / self.table.sensitivities[point, 0] + solution.residuals)
        return np.r_[1, np.max(found, axis=0)]

    def _start_audits(self, states: dict[int, np.ndarray]) -> None:
        if len(states) < 2:
            return
        probes = (
            condition.right_sides(self.solver, state, self.functionals, self._is_sure[point])
            for point, state in states.items()
        )
        right_sides, targets = map(np.hstack, zip(*probes, strict=True))
        zeros = np.zeros(right_sides.shape, order="F")
        found = self.solver.head_starts(
            self.weights[list(states)], right_sides, targets, zeros, transpose=True
        )
        self._audit_starts = dict(zip(states, found.T[:, :, None], strict=True))
