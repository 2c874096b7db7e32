"""Solving again the points whose observables miss `rtol`, in scaled unknowns.

A *pass* covers points as the first solve did, in one scale that bounds them all. It settles those
within some decades of that scale, and finds a lower one for the rest. What passes cannot settle,
or is too few for one, is solved point by point as far as rounding allows.
"""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from ...linalg.solvers import Solver
from ...models.observables import Expectation
from ...representations.protocol import Basis
from ...runtime.driver import Run
from ...runtime.table import Stage
from ...runtime.workload import longest_order
from ...variational import geometry
from ...variational.covering import Covering
from ...variational.scaling import Componentwise, Sampled
from ...variational.series import series_size
from . import estimates
from .initial_state import to_vector
from .limit import entrywise_limit
from .reader import Reader, read_sampled
from .scaled import ScaledProblem, Scaling
from .table import StateTable
from .task import Task

_FEW_POINTS, _WORTH_HALVING, _MAX_HALVINGS = 4, 32, 3
_MAX_ADJOINTS = 8
_HOPELESS = 1e6
"""An unscaled pass that has this far to go only finds the scale, and needs no adjoints."""
_PASS_TOLERANCES = 1e-10, 1e-6


def imprecise(task: Task, table: StateTable, points: np.ndarray) -> np.ndarray:
    """Those of `points` that are still to be refined."""
    stages = table.stage[points]
    is_open = (stages == Stage.OPEN) & ~table.flagged[points]
    points = points[is_open | (stages == Stage.DEGENERATE)]
    if not len(points) or not task.readout.measured:
        return points[:0]
    ratios = estimates.ratios(task, table, points, estimates.shares_at(task, table, points))
    return points[(ratios > 1).any(axis=1)]


class Refinement:
    """The second solve of a table's points that miss `rtol`. Collective within the group."""

    def __init__(self, task: Task, basis: Basis, run: Run, table: StateTable) -> None:
        self.task, self.basis, self.table = task.entrywise(), basis.entrywise(), table
        self.team, self._run = run.team, run

    def improve(self, points: np.ndarray) -> None:
        """Leave none of `points` imprecise, or mark it as given up."""
        table = self.table
        table.errors[points] = estimates.errors_of(self.task, table, points)
        if not self.task.has_room(self.team.size):
            table.stage[points], table.changed[points] = Stage.NO_ROOM, True
            return
        self._reader = Reader(self.task, self.basis, self.team, is_whole=True)
        if (is_degenerate := table.stage[points] == Stage.DEGENERATE).any():
            family = self.basis.scalable(self.task.liouvillian, self.team, 1, is_bordered=False)
            with Componentwise(family, self._run.solver) as solver:
                for point in points[is_degenerate]:
                    self._relax_point(solver, point)
        self.family = self.basis.scalable(self.task.liouvillian, self.team)
        points = points[~is_degenerate]
        if self.task.plan.method not in ("pointwise", "krylov"):
            self._passes(points, np.ones(self.family.size), _MAX_HALVINGS)
        if len(points := self._left(points)):
            with Componentwise(self.family, self._run.solver) as solver:
                for point in points:
                    state = solver.solve(self.task.liouvillian.weights[point])
                    self._finish(point, state, self._read(solver, point, state) if state else None)

    def _left(self, points: np.ndarray) -> np.ndarray:
        return self.team.broadcast(imprecise(self.task, self.table, points))

    def _passes(self, points: np.ndarray, scale: np.ndarray, halvings: int) -> None:
        functionals = np.abs(self._reader.functionals[:, 1:])
        while len(points) > _FEW_POINTS:
            envelope = self._pass(points, scale)
            before, points, earlier = len(points), self._left(points), scale
            if len(points) and envelope.any():
                weights = np.abs(self.task.liouvillian.weights[points]).max(axis=0)
                scale = self.family.scale_for(weights, envelope, self._floor(points))
                scale /= scale.max()
            is_lower = np.any(30 * scale @ functionals < earlier @ functionals)
            is_first = earlier.min() == 1 and scale.min() < 1e-3
            if len(points) > 0.7 * before and not is_lower and not is_first:
                if halvings and len(points) > _WORTH_HALVING:
                    for half in geometry.divide(self.task.grid.scaled_parameters[points], 2):
                        self._passes(points[half], scale, halvings - 1)
                return

    def _ratios(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shares = estimates.shares_at(self.task, self.table, points)
        ratios = estimates.ratios(self.task, self.table, points, shares)
        return self.team.broadcast((ratios, shares))

    def _floor(self, points: np.ndarray) -> float:
        """Entries too small to matter to any observable are not worth scaling up."""
        floor, readout, is_short = 1.0, self.task.readout, self._ratios(points)[0] > 1
        leaves = estimates.measure(self.task, self.table, points)
        for (kind, leaf), rows in zip(leaves.items(), is_short.T, strict=True):
            if rows.any() and isinstance(kind, Expectation) and not kind.factor:
                largest = np.abs(self._reader.functionals[:, readout.columns[kind]]).max()
                floor = min(floor, 0.1 * (leaf.sizes + leaf.errors)[rows].max() / largest)
            elif rows.any() and (isinstance(kind, Expectation) or kind in readout.spectral):
                floor = 0
        return self.team.broadcast(floor)

    def _pass(self, points: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Cover the points in one scale, and return the envelope of those that need another."""
        task, (ratios, shares) = self._part(points), self._ratios(points)
        worst_first = np.argsort(-np.count_nonzero(ratios > 1, axis=0), kind="stable")
        kinds = [task.readout.measured[n] for n in worst_first if (ratios[:, n] > 1).any()]
        spans = (task.readout.columns[kind] for kind in kinds if isinstance(kind, Expectation))
        columns = [column for span in spans for column in range(span.start, span.stop)]
        copies = 4 + len(task.liouvillian.mixing)
        room = task.plan.spare_vectors // (copies * task.plan.budget.basis)
        if scale.min() == 1 and np.median(ratios.max(axis=1)) > _HOPELESS:
            room = 0
        shares[ratios <= 1] = np.inf
        chosen = columns[: min(room, _MAX_ADJOINTS)]
        scaling = Scaling(self.family, scale, shares, chosen, 0 < len(chosen) == len(columns))

        def heartbeat() -> None:
            self._adopt(points, problem)
            self._run.heartbeat()

        with ExitStack() as stack:
            solver = self._run.solver(stack.enter_context(self.family.operator(scale)), heartbeat)
            problem = self._pose(task, solver, scaling, stack)
            # The gap is the same in any scale.
            problem.table.sensitivities[:, 0] = self.table.sensitivities[points, 0]
            Covering(problem, task.plan.method, task.plan.budget).cover()
        self._adopt(points, problem)
        return self.team.concatenate(problem.envelope) * scale

    def _part(self, points: np.ndarray) -> Task:
        """The task of a pass. Its series may have more directions, and must be no longer."""
        task, order, tol = self.task.at(points), self.task.plan.order, self.task.options.tol
        if (directions := task.liouvillian.directions) != task.workload.directions:
            order = longest_order(series_size(order, task.workload.directions), directions)
        tol = tol if task.keeps_vectors or task.partials else float(np.clip(tol, *_PASS_TOLERANCES))
        options, plan = replace(task.options, tol=tol), replace(task.plan, order=order)
        return replace(task, options=options, plan=plan)

    def _pose(
        self, task: Task, solver: Solver, scaling: Scaling, stack: ExitStack
    ) -> ScaledProblem:
        return ScaledProblem(task, self.basis, solver, task.table(), scaling)

    def _adopt(self, points: np.ndarray, problem: ScaledProblem) -> None:
        found = problem.table
        if len(rows := np.flatnonzero(found.changed)):
            found.changed[rows] = False
            rows = rows[~found.flagged[rows]]
            # What had met `rtol` may have no adjoint in this pass, and then a rough estimate.
            found.errors[rows] += np.where(np.isinf(problem.shares[rows]), np.inf, 0)
            self._improve(points[rows], found, rows, problem.true_residuals[rows])

    def _improve(
        self, points: np.ndarray, found: StateTable, rows: np.ndarray, residuals: np.ndarray
    ) -> None:
        """Take over each observable that has a smaller error in some rows of another table."""
        table, readout = self.table, self.task.readout
        is_better = self.team.broadcast(found.errors[rows] < table.errors[points])
        for index, kind in enumerate(readout.measured):
            ours, theirs = points[is_better[:, index]], rows[is_better[:, index]]
            table.errors[ours, index] = found.errors[theirs, index]
            np.maximum.at(table.sizes[:, index], ours, found.sizes[theirs, index])
            if isinstance(kind, Expectation):
                table.adopt(ours, readout.columns[kind], found, theirs)
            elif kind not in readout.spectral:
                table.norm[ours] = found.norm[theirs]
            else:
                own = readout.spectral[kind]
                table.spectral[ours, own] = found.spectral[theirs, own]
        table.anchor[points] |= found.anchor[rows]
        table.changed[points] = True
        if self.task.keeps_vectors:
            allowed = self.task.options.tol * self.task.liouvillian.damping[points]
            kept = is_better.any(axis=1) & (residuals <= allowed)
            table.vectors[points[kept]] = found.vectors[rows[kept]]
            table.residual[points[kept]] = residuals[kept]
            table.is_entrywise[points[kept]] = True

    def _relax_point(self, solver: Componentwise, point: int) -> None:
        """Without an initial state, a value is kept if a random one would not change it."""
        task = self._part(points := np.array([point]))
        table = self.table
        trace = self.basis.traces()[0]
        weights, reader = task.liouvillian.weights[0], self._reader.at(task)
        if task.initial_state is not None and point not in table.reasons:
            state = entrywise_limit(solver, weights, to_vector(self.basis, task.initial_state))
            found = read_sampled(reader, task.table(), state) if state else None
            return self._finish(point, state, found)
        starts = trace / (trace @ trace), np.random.default_rng(0).standard_normal(len(trace))
        state, other = (entrywise_limit(solver, weights, start) for start in starts)
        if not state or not other:
            return self._finish(point, None, None)
        rounding = read_sampled(reader, task.table(), state).errors[0]
        state = state.blurred(other.vector - (trace @ other.vector) * state.vector)
        self._finish(point, state, found := read_sampled(reader, task.table(), state))
        is_short = estimates.ratios(self.task, table, points, np.ones(1))[0] > 1
        table.errors[point, is_short & (found.errors[0] > 1e3 * rounding)] = np.nan

    def _finish(self, point: int, state: Sampled | None, found: StateTable | None) -> None:
        if state and found:
            self._improve(np.array([point]), found, np.zeros(1, int), np.array([state.residual]))
        self.table.stage[point] = found.stage[0] if found else Stage.GIVEN_UP
        self.table.changed[point] = True
        self._run.heartbeat()

    def _read(self, solver: Componentwise, point: int, state: Sampled) -> StateTable | None:
        task = self._part(np.array([point]))
        return read_sampled(self._reader.at(task), task.table(), state)
