"""Solving again the points whose observables miss `rtol`, in scaled unknowns.

A *pass* covers points as the first solve did, in one scale that bounds them all. It settles those
within some decades of that scale, and finds a lower one for the rest. What passes cannot settle,
or is too few for one, is solved point by point as far as rounding allows.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from symmetry.sector import Orbits

from ..linalg.operator import Operator
from ..linalg.solvers import Solver
from ..models.observables import Expectation, Purity
from ..parallel import Team
from ..variational import geometry
from ..variational.covering import Covering
from ..variational.scaling import Componentwise, Sampled, ScalableFamily
from ..variational.series import series_size
from . import estimates
from .costs import Costs
from .reader import Reader, read_sampled
from .readout import trace_functional
from .scaled import ScaledProblem, Scaling
from .steady import make_solver
from .table import Stage, Table
from .task import Task

_FEW_POINTS, _WORTH_HALVING, _MAX_HALVINGS = 4, 32, 3
_MAX_ADJOINTS = 8
_HOPELESS = 1e6
"""An unscaled pass that has this far to go only finds the scale, and needs no adjoints."""
_PASS_TOLERANCES = 1e-10, 1e-6


def imprecise(task: Task, table: Table, points: np.ndarray) -> np.ndarray:
    """Those of `points` that are still to be refined."""
    points = points[(table.stage[points] == Stage.OPEN) & ~table.flagged[points]]
    if not len(points) or not task.readout.measured:
        return points[:0]
    ratios = estimates.ratios(task, table, points, estimates.shares_at(task, table, points))
    return points[(ratios > 1).any(axis=1)]


def in_units(task: Task) -> Task:
    return replace(
        task, liouvillian=task.liouvillian.in_units(), sector=replace(task.sector, units=True)
    )


def has_room(task: Task, ranks: int) -> bool:
    """Whether a task on matrix units fits, with a second copy of its terms to scale from."""
    costs = Costs.of(task.sector, task.liouvillian.terms, task.liouvillian.weights)
    plan, before = task.plan, task.costs.solver_bytes(task.plan.linear, ranks)
    extra = costs.solver_bytes(plan.linear, ranks) - before + 48 * costs.nonzeros / ranks
    return plan.memory + extra + 80 * costs.unknowns <= plan.memory_limit


def scalable_family(task: Task, orbits: Orbits, team: Team) -> ScalableFamily:
    blocks = [orbits.block(term, team.share(orbits.size)) for term in task.liouvillian.terms]
    return ScalableFamily(team, blocks, trace_functional(orbits).toarray())


class Refinement:
    """Improves the rows of `table`. Collective over the team of `solver`, whose counts it adds to.

    Its operator is closed, so that the memory is free.
    """

    def __init__(self, task: Task, orbits: Orbits, solver: Solver, table: Table) -> None:
        self.task, self.orbits, self.table = in_units(task), orbits.in_units(), table
        self.team, self._first = solver.operator.team, solver
        self._merge: Callable[[], None] = lambda: None

    def run(self, points: np.ndarray) -> None:
        """Leave none of `points` imprecise, or mark it as given up."""
        if not len(points):
            return
        table = self.table
        table.errors[points] = estimates.errors_of(self.task, table, points)
        if not has_room(self.task, self.team.size):
            table.stage[points], table.changed[points] = Stage.GIVEN_UP, True
            return
        self.family = scalable_family(self.task, self.orbits, self.team)
        self._reader = Reader(self.task, self.orbits, Team())
        if self.task.plan.method != "pointwise":
            self._passes(points, np.ones(self.orbits.size), _MAX_HALVINGS)
        if len(points := self._left(points)):
            with Componentwise(self.family, self._solver) as solver:
                for point in points:
                    self._first.heartbeat()
                    self._solve_point(solver, point)

    def _left(self, points: np.ndarray) -> np.ndarray:
        return self.team.broadcast(imprecise(self.task, self.table, points))

    def _solver(self, operator: Operator) -> Solver:
        def heartbeat() -> None:
            self._merge()
            self._first.heartbeat()

        solver = make_solver(self.task, operator, heartbeat)
        solver.counts = self._first.counts
        return solver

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
                    for half in geometry.divide(self.task.grid.places[points], 2):
                        self._passes(points[half], scale, halvings - 1)
                return

    def _ratios(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shares = estimates.shares_at(self.task, self.table, points)
        return self.team.broadcast(
            (estimates.ratios(self.task, self.table, points, shares), shares)
        )

    def _floor(self, points: np.ndarray) -> float:
        """Entries too small to matter to any observable are not worth scaling up."""
        floor, readout, is_short = 1.0, self.task.readout, self._ratios(points)[0] > 1
        leaves = estimates.measure(self.task, self.table, points)
        for (kind, leaf), rows in zip(leaves.items(), is_short.T, strict=True):
            if rows.any() and isinstance(kind, Expectation) and not kind.factor:
                largest = np.abs(self._reader.functionals[:, readout.columns[kind]]).max()
                floor = min(floor, 0.1 * (leaf.sizes + leaf.errors)[rows].max() / largest)
            elif rows.any() and not isinstance(kind, Purity):
                floor = 0
        return self.team.broadcast(floor)

    def _pass(self, points: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Cover the points in one scale, and return the envelope of those that need another."""
        task, (ratios, shares) = self._part(points), self._ratios(points)
        worst_first = np.argsort(-np.count_nonzero(ratios > 1, axis=0), kind="stable")
        kinds = [task.readout.measured[n] for n in worst_first if (ratios[:, n] > 1).any()]
        spans = (task.readout.columns[kind] for kind in kinds if isinstance(kind, Expectation))
        columns = [column for span in spans for column in range(span.start, span.stop)]
        room = task.plan.spare_vectors // (
            (4 + len(task.liouvillian.terms)) * task.plan.budget.basis
        )
        if scale.min() == 1 and np.median(ratios.max(axis=1)) > _HOPELESS:
            room = 0
        shares[ratios <= 1] = np.inf
        scaling = Scaling(self.family, scale, shares, columns[: min(room, _MAX_ADJOINTS)])
        with ExitStack() as stack:
            solver = self._solver(stack.enter_context(self.family.operator(scale)))
            problem = self._pose(task, points, solver, scaling, stack)
            # The gap is the same in any scale.
            problem.table.sensitivities[:, 0] = self.table.sensitivities[points, 0]
            self._merge = lambda: self._adopt(points, problem)
            try:
                Covering(problem, task.plan.method, task.plan.budget).cover(np.arange(len(points)))
            finally:
                self._merge()
                self._merge = lambda: None
        return self.team.concatenate(problem.envelope) * scale

    def _part(self, points: np.ndarray) -> Task:
        """The task of a pass. Its series may have more directions, and must be no longer."""
        task = self.task
        order, directions = task.plan.order, len(task.liouvillian.terms) - 1
        if directions != task.plan.directions:
            length = series_size(order, task.plan.directions)
            order = max(n for n in range(31) if not n or series_size(n, directions) <= length)
        tol = task.options.tol
        tol = tol if task.returns_states else float(np.clip(tol, *_PASS_TOLERANCES))
        return replace(
            task,
            grid=task.grid.at(points),
            liouvillian=task.liouvillian.at(points),
            factors={kind: factor[points] for kind, factor in task.factors.items()},
            options=replace(task.options, tol=tol),
            plan=replace(task.plan, order=order),
            keeps_vectors=self._replaces_vectors,
        )

    @property
    def _replaces_vectors(self) -> bool:
        """A response is found from vectors of the first basis."""
        return self.task.returns_states and self.task.derived.response is None

    def _pose(
        self, task: Task, points: np.ndarray, solver: Solver, scaling: Scaling, stack: ExitStack
    ) -> ScaledProblem:
        return ScaledProblem(task, self.orbits, solver, task.table(), scaling)

    def _adopt(self, points: np.ndarray, problem: ScaledProblem) -> None:
        found = problem.table
        if len(rows := np.flatnonzero(found.changed)):
            found.changed[rows] = False
            rows = rows[~found.flagged[rows]]
            self._improve(points[rows], found, rows, problem.true_residuals[rows])

    def _improve(
        self, points: np.ndarray, found: Table, rows: np.ndarray, residuals: np.ndarray
    ) -> None:
        """Take over each observable that has a smaller error in some rows of another table."""
        table, readout = self.table, self.task.readout
        is_better = self.team.broadcast(found.errors[rows] < table.errors[points])
        for index, kind in enumerate(readout.measured):
            ours, theirs = points[is_better[:, index]], rows[is_better[:, index]]
            table.errors[ours, index] = found.errors[theirs, index]
            table.sizes[ours, index] = np.maximum(
                found.sizes[theirs, index], table.sizes[ours, index]
            )
            if isinstance(kind, Expectation):
                table.adopt(ours, readout.columns[kind], found, theirs)
            elif isinstance(kind, Purity):
                table.norm[ours] = found.norm[theirs]
            else:
                table.spectral[ours, readout.spectral[kind]] = found.spectral[
                    theirs, readout.spectral[kind]
                ]
        table.anchor[points] |= found.anchor[rows]
        table.changed[points] = True
        if self._replaces_vectors:
            allowed = self.task.options.tol * self.task.liouvillian.damping[points]
            kept = is_better.any(axis=1) & (residuals <= allowed)
            table.vectors[points[kept]], table.residual[points[kept]] = (
                found.vectors[rows[kept]],
                residuals[kept],
            )
            table.in_units[points[kept]] = True

    def _solve_point(self, solver: Componentwise, point: int) -> None:
        points, row = np.array([point]), np.zeros(1, int)
        stage = Stage.GIVEN_UP
        state = solver.solve(self.task.liouvillian.weights[point])
        if state is not None and (found := self._read(solver, point, state)) is not None:
            self._improve(points, found, row, np.array([state.residual]))
            stage = found.stage[0]
        self.table.stage[point], self.table.changed[point] = stage, True

    def _read(self, solver: Componentwise, point: int, state: Sampled) -> Table | None:
        task = self._part(np.array([point]))
        return read_sampled(self._reader.at(task), task.table(), state)
