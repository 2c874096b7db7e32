"""Planning and solving a sweep with derivatives."""

from collections.abc import Sequence
from contextlib import ExitStack
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from symmetry.sector import Orbits

from ...errors import InputError, unknown_name
from ...linalg import engine
from ...linalg.solvers import Solver
from ...models.formulas import estimate as estimate_of
from ...models.formulas import slope_of
from ...models.model import Model
from ...models.observables import Derived, Entropy, Purity, StateFunction, leaves_of
from ...models.symmetries import steady_sector
from ...parallel import Team
from ...variational.covering import Budget
from ...variational.series import series_size
from ..costs import Costs
from ..estimates import final_leaves
from ..options import Options
from ..plan import USUAL_SERIES, Plan, Resources, Workload, make_plan
from ..readout import Readout
from ..solve import Journal, Outcome, fill_table
from ..task import Task, prepare
from .implicit import ImplicitProblem, has_parts
from .refinement import TangentRefinement
from .slopes import Slopes, slope
from .tangent import FixedProblem, TangentProblem, TangentTable

_ESTIMATES = {"implicit": ImplicitProblem, "fixed": FixedProblem}
_METHODS = {"implicit": ("auto", "multipoint", "vpt", "pointwise"), "fixed": ("auto", "vpt")}
_MAX_ORDER = 8
"""The terms are not orthogonalised as they are made, so higher ones add little."""
_POINTS_AN_ANCHOR_COSTS = 6
_PART, _JOINT = 200, 420
"""The most vectors in each kind's own basis, and in one that all kinds share."""


@dataclass(frozen=True)
class TangentTask:
    """`factor_slopes` has the derivatives of `task.factors`, one column a parameter."""

    task: Task
    slopes: Slopes
    factor_slopes: dict[Any, np.ndarray]
    estimate: str

    def derivatives(self, table: TangentTable) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each observable's derivatives and how large their errors may be, parameters last."""
        task, parameters = self.task, self.task.grid.values
        leaves, found = final_leaves(task, table), {}
        own = {kind: self._of_leaf(table, kind) for kind in leaves}
        for name, kind in task.readout.observables.items():
            slopes, errors = [], []
            for n, wrt in enumerate(self.slopes.wrt):
                known = {leaf: values[:, n] for leaf, (values, _) in own.items()}
                slopes.append(slope_of(kind, leaves, known, parameters, wrt))
                # Errors pass through a function as small ones of the values would.
                small = {leaf: replace(leaves[leaf], errors=own[leaf][1][:, n]) for leaf in leaves}
                errors.append(estimate_of(kind, small, parameters).errors)
            values = np.stack(slopes, axis=-1)
            values[table.flagged] = np.nan
            found[name] = values, np.stack(errors, axis=-1)
        return found

    def _of_leaf(self, table: TangentTable, kind: Any) -> tuple[np.ndarray, np.ndarray]:
        readout, residuals = self.task.readout, table.effective_residual()[:, None]
        with np.errstate(invalid="ignore"):  # flagged points may have infinite sensitivities
            residuals = table.slope_residuals + residuals * table.slope_scales
            if isinstance(kind, Purity):
                return 2 * table.slope_overlaps, 2 * table.sensitivities[:, :1] * residuals
            values = readout.expectation(kind, table.slope_readouts)
            errors = np.fmin(
                table.sensitivities[:, None] * residuals[..., None], table.slope_errors
            )
            errors = np.abs(readout.expectation(kind, errors))
        if kind.factor:
            factor, own = self.task.factors[kind][:, None], self.factor_slopes[kind]
            values = factor * values + own * readout.expectation(kind, table.readouts)[:, None]
            errors = np.abs(factor) * errors
        return values, errors


def prepare_tangents(
    model: Model,
    parameters: Any,
    wrt: Sequence[str],
    observables: Any,
    options: Options,
    resources: Resources,
    *,
    estimate: str = "implicit",
    keep_vectors: bool = False,
) -> TangentTask:
    """Check every input and make the plan. Not collective."""
    if not isinstance(estimate, str) or estimate not in _ESTIMATES:
        raise unknown_name("estimate", estimate, _ESTIMATES)
    if options.method not in _METHODS[estimate]:
        raise InputError(
            f'method = "{options.method}" has no {estimate} gradient. '
            f"Use one of: {', '.join(_METHODS[estimate])}."
        )
    if estimate == "fixed":
        options = replace(options, method="vpt")
    task = prepare(model, parameters, observables, options, resources, keep_vectors=keep_vectors)
    grid, selected = task.grid, task.readout.observables
    for name, kind in selected.items():
        if any(isinstance(leaf, Derived | StateFunction) for leaf in leaves_of([kind])):
            raise InputError(f"Observable {name!r} has no gradient. Leave it out.")
        if any(isinstance(leaf, Entropy) for leaf in leaves_of([kind])):
            raise InputError(
                f"Observable {name!r} has no gradient, as it is not smooth where a population "
                "vanishes. Leave it out; keep_states gives the derivative of the state."
            )
    for name in wrt:
        if name not in grid.values:
            raise unknown_name("parameter", name, grid.values)
    slopes = Slopes(task.liouvillian, grid.values, wrt)
    factor_slopes = {
        kind: np.column_stack([slope(kind.factor, p, grid.values, grid.count) for p in wrt])
        for kind in task.factors
    }
    # A derivative has only the symmetry that the slopes share with the Liouvillian.
    both = copy(task.liouvillian)
    both.terms, both.generators = both.terms + slopes.terms, both.generators + slopes.generators
    sector = steady_sector(both, options.symmetry)
    if sector.size != task.sector.size:
        costs = Costs.of(sector, task.liouvillian.terms, task.liouvillian.weights)
        task = replace(task, sector=sector, readout=Readout(model, sector, selected), costs=costs)
    task = replace(task, plan=_plan(task, slopes, estimate, resources))
    return TangentTask(task, slopes, factor_slopes, estimate)


def is_wasteful(options: Options, plan: Plan, anchors: int, points: int) -> bool:
    """Whether that many anchors cost more than solving every point, and the choice is open."""
    is_open = options.method == "auto" and options.order is None
    return is_open and has_parts(plan) and _POINTS_AN_ANCHOR_COSTS * anchors > points


def _plan(task: Task, slopes: Slopes, estimate: str, resources: Resources) -> Plan:
    """The sweep's plan, with room for the derivatives of each vector."""
    kinds, directions = 1 + max(len(slopes.terms), len(slopes.wrt)), len(task.liouvillian.terms) - 1
    point_bytes = 200 + kinds * (
        64 * task.readout.count + 16 * task.sector.size * task.keeps_vectors
    )
    # Memory for the slopes' matrices, and for the full vectors of one point, counted in vectors.
    extra = int(1.5 * task.costs.nonzeros / task.costs.unknowns) + 6 * kinds
    work = Workload(task.grid.count, directions, task.readout.count + extra, point_bytes)
    plan = make_plan(task.sector, task.costs, work, task.options, resources)
    # A series needs about five anchors a direction before it covers anything.
    if is_wasteful(task.options, plan, 5 ** min(directions, 3), task.grid.count):
        pointwise = replace(task.options, method="pointwise", linear=plan.linear)
        plan = make_plan(task.sector, task.costs, work, pointwise, resources)
    if plan.method == "pointwise":
        return plan
    order = plan.order
    if task.options.order is None and isinstance(order, int):
        # Each term costs a solve for every kind, so more anchors with fewer terms are cheaper.
        wanted = max(series_size(order, directions), USUAL_SERIES) / (
            kinds if has_parts(plan) else 1
        )
        order = min(order, _MAX_ORDER)
        while order > 1 and series_size(order, directions) > wanted:
            order -= 1
    series = kinds * series_size(order, directions)
    if plan.method != "multipoint":
        return replace(plan, order=order, budget=Budget(series, series, 0))
    copies = 3 + directions + (1 if has_parts(plan) else len(slopes.terms))
    room = plan.budget.kept + (2 + directions) * plan.budget.basis
    wanted = max(kinds * _PART, 4 * series) if has_parts(plan) else max(_JOINT, 4 * series)
    basis = max(2 * series, min(wanted, room // copies))
    budget = Budget(series, basis, max(basis, room - (copies - 1) * basis))
    return replace(plan, order=order, budget=budget)


def solve_tangents(
    tangent: TangentTask, world: Team, journal: Journal, *, show_progress: bool
) -> tuple[Outcome, TangentTable]:
    """Leave no point pending. Every rank returns the same outcome."""
    task, slopes = tangent.task, tangent.slopes
    table = TangentTable(task, len(slopes.wrt))

    def pose(orbits: Orbits, solver: Solver, stack: ExitStack) -> TangentProblem:
        team, rows = solver.operator.team, solver.operator.rows
        blocks = (orbits.block(term, rows) for term in slopes.terms)
        derived = stack.enter_context(engine().operator(team, orbits.size, blocks, None))
        return _ESTIMATES[tangent.estimate](task, orbits, solver, table, derived, slopes.weights)

    refinement = partial(TangentRefinement, slopes, tangent.estimate)
    return fill_table(task, table, pose, refinement, world, journal, show_progress), table
